//! The parts of the manual that are generated from the tables. `UPDATE_EXPECT=1` rewrites them.

use std::collections::BTreeMap;

use hawker_config::{Config, SETTINGS, Setting};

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

fn list_of_settings(is_listed: fn(&Setting) -> bool) -> String {
    let names: Vec<_> = SETTINGS.iter().filter(|it| is_listed(it)).map(|it| format!("`{}`", it.name)).collect();
    names.chunks(4).map(|line| line.join(", ")).collect::<Vec<_>>().join(",\n") + ".\n"
}

#[test]
fn the_settings_are_listed() {
    let mut table = "| Setting | Default | CONFIG SET | Meaning |\n|---|---|---|---|\n".to_owned();
    for setting in SETTINGS.iter().filter(|setting| setting.has_effect()) {
        let names = setting.names().map(|name| format!("`{name}`")).collect::<Vec<_>>().join(", ");
        let default = Some(setting.get(&Config::default())).filter(|text| !text.is_empty()).unwrap_or("\"\"".into());
        let help = setting.help().collect::<Vec<_>>().join(" ").replace('|', "\\|");
        table += &format!("| {names} | `{default}` | {} | {help} |\n", if setting.is_mutable() { "yes" } else { "no" });
    }
    check_section("configuration.md", "settings", &table);
    check_section("configuration.md", "refused settings", &list_of_settings(Setting::is_refused));
    check_section("compatibility.md", "ignored settings", &list_of_settings(Setting::is_ignored));
}
