//! The parts of the manual that are generated from the tables. `UPDATE_EXPECT=1` rewrites them.

use std::collections::BTreeMap;

use hawker_config::SETTINGS;

/// Checks the text between `<!-- name -->` and the next `<!-- end -->`.
fn check_section(page: &str, name: &str, expected: &str) {
    // Tests run in parallel, and two of them may rewrite one page.
    static PAGES: std::sync::Mutex<()> = std::sync::Mutex::new(());
    let _pages = PAGES.lock();
    let (path, opening) = (format!("{}/../docs/{page}", env!("CARGO_MANIFEST_DIR")), format!("<!-- {name} -->\n"));
    let text = std::fs::read_to_string(&path).unwrap();
    let (before, rest) = text.split_once(&opening).expect("the page has the section");
    let (found, after) = rest.split_once("<!-- end -->").expect("the section has an end");
    if std::env::var_os("UPDATE_EXPECT").is_some() {
        std::fs::write(path, format!("{before}{opening}{expected}<!-- end -->{after}")).unwrap();
    } else {
        assert!(found == expected, "docs/{page} is stale: run UPDATE_EXPECT=1 cargo test -p hawker-tests docs::");
    }
}

#[test]
fn the_command_list_is_current() {
    let table = hawker_engine::command_table();
    let mut groups: BTreeMap<&str, Vec<String>> = BTreeMap::new();
    for row in table.rows().iter().filter(|row| !row.name.contains('|')) {
        let mut subcommands: Vec<_> = row.subcommands.iter().map(|&id| &table[id].name[row.name.len() + 1..]).collect();
        subcommands.sort_unstable();
        let suffix = if subcommands.is_empty() { String::new() } else { format!(" ({})", subcommands.join(" ")) };
        groups.entry(row.group).or_default().push(format!("{}{suffix}", row.name).to_uppercase());
    }
    let mut text = "| Group | Commands |\n|---|---|\n".to_owned();
    for (group, mut names) in groups {
        names.sort_unstable();
        text += &format!("| {group} | {} |\n", names.join(", "));
    }
    check_section("compatibility.md", "commands", &text);
}

#[test]
fn the_ignored_settings_are_listed() {
    let ignored = SETTINGS.iter().filter(|setting| setting.is_ignored());
    let names: Vec<_> = ignored.map(|setting| format!("`{}`", setting.name)).collect();
    let lines: Vec<_> = names.chunks(4).map(|line| line.join(", ")).collect();
    check_section("compatibility.md", "ignored settings", &(lines.join(",\n") + ".\n"));
}
