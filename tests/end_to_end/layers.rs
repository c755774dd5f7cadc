//! The crates and their modules use only what `docs/architecture.md` allows, and no dependency is unused.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

use toml::Table;

use crate::ROOT;

/// What the crates below `server` may take from outside. None of these does I/O or reads a clock as it is used here.
const WITHOUT_IO: &str = "ahash bitflags boxcar bytes ciborium-ll crc crossbeam-utils either fastrand half hashbrown \
    hdrhistogram indexmap itoa lz4_flex lzf-rust memchr mlua-sys murmur2 regex rustc_apfloat \
    ryu serde serde_json sha1_smol sha2 slab smallvec strsim subtle thiserror tracing triomphe \
    xxhash-rust";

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

/// The first names of the paths that follow `root` in some code: `a` and `c` for `crate::{a::b, c}`.
fn first_names<'a>(code: &'a str, root: &str) -> Vec<&'a str> {
    let name = |path: &'a str| path.trim_start().split(|it: char| !it.is_alphanumeric() && it != '_').next().unwrap();
    let names_in = |path: &'a str| {
        let Some(list) = path.strip_prefix('{') else { return vec![name(path)] };
        let mut depth = 0;
        let is_separator = |it| {
            depth += i32::from(it == '{') - i32::from(it == '}');
            it == ',' && depth == 0
        };
        list[..list.find(';').unwrap()].split(is_separator).map(name).collect()
    };
    code.split(root).skip(1).flat_map(names_in).filter(|name| !name.is_empty()).collect()
}

/// The top-level modules of a crate, each with the others that it uses.
fn module_graph(name: &str) -> BTreeMap<String, BTreeSet<String>> {
    fn visit(path: &Path, depth: usize, used: &mut BTreeSet<String>) {
        if path.is_dir() {
            entries(path).for_each(|inner| visit(&inner, depth + usize::from(!inner.ends_with("mod.rs")), used));
        } else if path.extension().is_some_and(|extension| extension == "rs") {
            let text = fs::read_to_string(path).unwrap();
            let lines = text.split("#[cfg(test)]\nmod tests {").next().unwrap().lines();
            let code: String = lines.filter(|line| !line.trim_start().starts_with("//")).collect();
            let roots = ["crate::".into(), "super::".repeat(depth)];
            used.extend(roots.iter().flat_map(|root| first_names(&code, root)).map(String::from));
        }
    }
    let mut graph: BTreeMap<_, BTreeSet<_>> = BTreeMap::new();
    for path in entries(&Path::new(ROOT).join("crates").join(name).join("src")) {
        let module = path.file_stem().unwrap().to_str().unwrap();
        if !["lib", "main"].contains(&module) {
            let used = graph.entry(module.to_owned()).or_default();
            visit(&path, 1, used);
            used.remove(module);
        }
    }
    graph
}

/// A name that is taken from the crate's root hides its module, so that is refused too.
#[test]
fn modules_form_layers_with_no_ring() {
    for name in ["cluster", "engine", "server", "script", "store"] {
        let (mut graph, mut below) = (module_graph(name), BTreeSet::new());
        assert!(graph.values().any(|used| used.len() > 3), "the imports of {name} were not found");
        while let Some(module) = graph.iter().find(|(_, used)| used.is_subset(&below)).map(|(it, _)| it.clone()) {
            graph.remove(&module);
            below.insert(module);
        }
        graph.values_mut().for_each(|used| used.retain(|module| !below.contains(module)));
        assert!(graph.is_empty(), "these modules of {name} use a ring, or the crate's root: {graph:?}");
    }
}

#[test]
fn the_engines_modules_use_only_what_the_architecture_allows() {
    let page = fs::read_to_string(format!("{ROOT}/docs/architecture.md")).unwrap();
    let table = page.split("### The engine's layers").nth(1).unwrap();
    let graph = module_graph("engine");
    for (module, used) in &graph {
        let row = table.lines().find(|line| line.starts_with(&format!("| `{module}` |")));
        let allowed = row.unwrap_or_else(|| panic!("docs/architecture.md lacks {module}")).split('|').nth(3).unwrap();
        for other in used {
            assert!(allowed.split(',').any(|word| word.trim() == other), "{module} must not use {other}");
        }
    }
    assert!(!graph["shard"].contains("client") && !graph["client"].contains("shard"));
}
