//! The example configuration file.

use crate::rewrite::directive;
use crate::{Config, SETTINGS};

const EXAMPLE_HEADER: &str = "\
# Hawker's settings, each with its default. Generated from crates/config/src/table.rs.
#
#     hawker config/hawker.conf --port 7000
#
# Every setting is also a flag, and a flag overrides the file. In names, `-` and `_` are alike.
# Sizes take the units k, m, g (powers of 1000) and kb, mb, gb (powers of 1024).
";

const FOOTER: &str = "
# Redis's other settings are accepted, so that existing files and tools work, and have no effect.
# docs/compatibility.md lists them.
";

/// The text of `config/hawker.conf`: every setting with its help and default.
pub fn example_file() -> String {
    let defaults = Config::default();
    let mut text = String::from(EXAMPLE_HEADER);
    for setting in SETTINGS.iter().filter(|setting| setting.has_effect()) {
        text.push('\n');
        text.extend(setting.help().map(|line| format!("# {line}\n")));
        if !setting.is_mutable() {
            text.push_str("# CONFIG SET cannot change it.\n");
        }
        text.push_str(&directive(setting, &defaults));
        text.push('\n');
    }
    text.push_str(FOOTER);
    text
}
