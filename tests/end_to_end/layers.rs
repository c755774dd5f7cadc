//! The crates' dependencies: only those that `docs/architecture.md` allows, and none unused.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

use toml::Table;

use crate::ROOT;

/// What the crates below `server` may take from outside. None of these does I/O or reads a clock as it is used here.
const WITHOUT_IO: &str = "ahash bitflags boxcar bytes crc crossbeam-utils either fastrand hashbrown hdrhistogram indexmap itoa lzf-rust memchr mlua-sys \
    murmur2 rustc_apfloat ryu sha1_smol sha2 slab smallvec strsim subtle thiserror tracing xxhash-rust";

fn entries(folder: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path())
}

fn manifest(folder: &Path) -> Table {
    fs::read_to_string(folder.join("Cargo.toml")).unwrap().parse().unwrap()
}

fn names(table: &Table, section: &str) -> Vec<String> {
    table.get(section).into_iter().flat_map(|section| section.as_table().unwrap().keys().cloned()).collect()
}

/// The packages that a crate is built with, on any target, under their own names.
fn packages(manifest: &Table) -> Vec<&str> {
    let targets = manifest.get("target").into_iter().flat_map(|targets| targets.as_table().unwrap().values());
    let sections = targets.map(|target| target.get("dependencies")).chain([manifest.get("dependencies")]).flatten();
    let dependencies = sections.flat_map(|section| section.as_table().unwrap());
    dependencies.map(|(name, how)| how.get("package").and_then(|package| package.as_str()).unwrap_or(name)).collect()
}

/// All the Rust of a package, without that of the packages inside it.
fn source(folder: &Path) -> String {
    let text = |path: PathBuf| match path.extension() {
        Some(extension) if extension == "rs" => fs::read_to_string(path).unwrap(),
        _ if path.is_dir() && !path.join("Cargo.toml").exists() => source(&path),
        _ => String::new(),
    };
    entries(folder).map(text).collect()
}

#[test]
fn crates_use_only_what_the_architecture_allows() {
    let page = fs::read_to_string(format!("{ROOT}/docs/architecture.md")).unwrap();
    for folder in entries(&Path::new(ROOT).join("crates")).filter(|path| path.is_dir()) {
        let name = folder.file_name().unwrap().to_str().unwrap();
        let row = page.lines().find(|line| line.starts_with(&format!("| `{name}` |")));
        let allowed = row.unwrap_or_else(|| panic!("docs/architecture.md lacks {name}")).split('|').nth(3).unwrap();
        for dependency in packages(&manifest(&folder)) {
            let is_allowed = match dependency.strip_prefix("hawker-") {
                Some(own) => allowed.split(',').any(|word| word.trim() == own),
                None => matches!(name, "server" | "move") || WITHOUT_IO.split(' ').any(|known| known == dependency),
            };
            assert!(is_allowed, "{name} must not use {dependency}");
        }
    }
}

#[test]
fn every_dependency_is_used() {
    let root = Path::new(ROOT);
    let crates = entries(&root.join("crates")).filter(|path| path.is_dir());
    let (mut declared, mut unused) = (BTreeSet::new(), Vec::new());
    for folder in crates.chain(["benches", "tests", "tests/clients"].map(|name| root.join(name))) {
        let (manifest, source) = (manifest(&folder), source(&folder));
        for name in [names(&manifest, "dependencies"), names(&manifest, "dev-dependencies")].concat() {
            let path = name.replace('-', "_");
            if !source.contains(&format!("{path}::")) && !source.contains(&format!("use {path} as ")) {
                unused.push(format!("{name} in {}", folder.display()));
            }
            declared.insert(name);
        }
    }
    let shared = names(manifest(root)["workspace"].as_table().unwrap(), "dependencies");
    unused.extend(shared.into_iter().filter(|name| !declared.contains(name)));
    assert_eq!(unused, [""; 0]);
}
