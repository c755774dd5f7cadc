//! Compiles mimalloc with a size class every 8 bytes up to 64, not every 16, which saves a short key up to an eighth of its memory.
//!
//! `libmimalloc-sys` takes that option only from the environment, which `cargo install --git` does not set. This copy is linked
//! first and whole, so the linker takes nothing from the other.

// `crates/clippy.toml` keeps the environment out of the product, which this is no part of.
#![allow(clippy::disallowed_methods)]

use std::env;
use std::path::PathBuf;

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    let include =
        PathBuf::from(env::var_os("DEP_MIMALLOC_INCLUDE_DIR").expect("libmimalloc-sys says where its source is"));
    cc::Build::new()
        .file(include.join("../src/static.c"))
        .include(&include)
        .define("MI_MAX_ALIGN_SIZE", "8")
        // With huge pages each idle thread takes 8 MB.
        .define("MI_NO_THP", "1")
        .flags(["-DMI_DEBUG=0", "-DMI_BUILD_RELEASE", "-DNDEBUG", "-ftls-model=initial-exec"])
        .opt_level(3)
        .warnings(false)
        .link_lib_modifier("+whole-archive")
        .compile("tuned_mimalloc");
}
