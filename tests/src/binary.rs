//! Finds the server under test.

use std::env;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

/// `HAWKER_BINARY` if that is set. Otherwise the workspace's binary, brought up to date in the caller's own profile,
/// because Cargo does not build one package's binary for another's tests.
pub fn hawker_binary() -> &'static Path {
    static BINARY: LazyLock<PathBuf> = LazyLock::new(|| match env::var_os("HAWKER_BINARY") {
        Some(path) => std::fs::canonicalize(path).expect("HAWKER_BINARY must name a file"),
        None => build(),
    });
    &BINARY
}

fn build() -> PathBuf {
    let caller = env::current_exe().unwrap();
    let profile_folder = caller.ancestors().skip(1).find(|folder| !folder.ends_with("deps")).unwrap();
    let profile = profile_folder.file_name().unwrap();
    let mut cargo = Command::new(env!("CARGO"));
    cargo.args(["build", "--package", "hawker", "--package", "hawker-move", "--profile"]).arg(if profile == "debug" {
        "dev".as_ref()
    } else {
        profile
    });
    cargo.arg("--target-dir").arg(profile_folder.parent().unwrap()).current_dir(env!("CARGO_MANIFEST_DIR"));
    // Build scripts watch these, and would run again because the caller's package set them.
    for (name, _) in env::vars_os() {
        if ["CARGO_PKG_", "CARGO_MANIFEST_"].iter().any(|prefix| name.to_string_lossy().starts_with(prefix)) {
            cargo.env_remove(name);
        }
    }
    let output = cargo.output().expect("cannot run cargo");
    assert!(output.status.success(), "cannot build hawker:\n{}", String::from_utf8_lossy(&output.stderr));
    profile_folder.join("hawker")
}
