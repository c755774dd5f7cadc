//! Builds Lua 5.1.5 from the sources in the `lua-src` crate, with a few patches. `docs/scripting.md` lists the fixes.
#![allow(clippy::disallowed_methods, reason = "a build script works on files")]

use std::path::{Path, PathBuf};
use std::{env, fs};

/// The file, a piece of text that occurs once in it, and what takes its place.
const PATCHES: &[(&str, &str, &str)] = &[
    // Lua hashes at most 32 bytes of a string, so long ones that are alike fall into one chain. Up to 64 bytes the hash
    // is Redis's, so that `pairs` and `cjson.encode` go through a table in the same order. Beyond that it is a faster one.
    ("lstring.c", "(l>>5)+1;", "1; extern unsigned int hawker_hash_long_string(const char *, size_t);"),
    ("lstring.c", "for (l1=l;", "if (l > 64) h = hawker_hash_long_string(str, l); else for (l1=l;"),
    // The count of `unpack` does not fit an `int` when its ends are far apart.
    ("lbaselib.c", "e - i + 1;", "(long long)e - i < INT_MAX ? e - i + 1 : 0;"),
    // These two would count up to billions in one call, which no kill can interrupt, to do next to nothing.
    ("lstrlib.c", "(n-- > 0)", "(l > 0 && n-- > 0)"),
    ("ltablib.c", "if (pos > e)", "luaL_argcheck(L, pos >= -(1 << 20), 2, \"position out of bounds\"); if (pos > e)"),
];

/// The libraries that reach the machine or the interpreter's insides are not even linked.
const LEFT_OUT: [&str; 5] = ["ldblib.c", "linit.c", "liolib.c", "loadlib.c", "loslib.c"];

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    let out = PathBuf::from(env::var_os("OUT_DIR").expect("Cargo sets OUT_DIR"));
    let patched = out.join("patched");
    fs::create_dir_all(&patched).unwrap();

    let mut sources = Vec::new();
    for original in files_in(&stock_sources(&out.join("stock"))) {
        let name = original.file_name().unwrap().to_str().unwrap();
        let mut text = fs::read_to_string(&original).unwrap();
        for (_, old, new) in PATCHES.iter().filter(|patch| patch.0 == name) {
            assert_eq!(text.matches(old).count(), 1, "the patch at `{old}` no longer fits {name}");
            text = text.replace(old, new);
        }
        fs::write(patched.join(name), text).unwrap();
        if name.ends_with(".c") && !LEFT_OUT.contains(&name) {
            sources.push(patched.join(name));
        }
    }

    let mut build = cc::Build::new();
    // Lua's checks for overflow assume that integers wrap. Without this flag a compiler may drop them.
    build.files(sources).flag("-fwrapv").define("LUA_USE_POSIX", None).warnings(false);
    if env::var_os("CARGO_CFG_DEBUG_ASSERTIONS").is_some() {
        // Unoptimized, Lua makes the tests of scripts crawl.
        build.define("LUA_USE_APICHECK", None).opt_level(1);
    }
    // `mlua-sys` calls it too, and comes later on the linker's command line.
    build.link_lib_modifier("+whole-archive").compile("lua");
}

/// `lua-src` does not say where its sources are, so it is made to build them while the compiler lists what it reads.
#[allow(unsafe_code)]
fn stock_sources(scratch: &Path) -> PathBuf {
    let flags = env::var("CFLAGS").unwrap_or_default();
    // SAFETY: no other thread is running.
    unsafe { env::set_var("CFLAGS", format!("{flags} -MMD")) };
    let stock = lua_src::Build::new().out_dir(scratch).opt_level("0").debug(false).build(lua_src::Lua51);
    // SAFETY: the compiler's runs have ended.
    unsafe { env::set_var("CFLAGS", flags) };

    let list = files_in(stock.lib_dir()).into_iter().find(|path| path.to_string_lossy().ends_with("lstring.d"));
    let rule = fs::read_to_string(list.expect("the compiler lists what it reads")).unwrap();
    // It is a rule for Make, in which a backslash continues a line or escapes the next character of a name.
    let rule = rule.replace("\\\n", " ").replace("\\ ", "\0").replace("\\#", "#").replace("$$", "$");
    let source = rule.split_whitespace().find_map(|word| word.strip_suffix("lstring.c"));
    source.expect("the rule names its source").replace('\0', " ").into()
}

fn files_in(folder: &Path) -> Vec<PathBuf> {
    let mut paths: Vec<_> = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()).collect();
    paths.sort();
    paths
}
