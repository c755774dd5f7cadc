//! The help, the manual page and the shells' completions, which clap makes from the settings table.
//!
//! clap does not read the flags, since Redis's grammar for them is not one that it can express. `flags.rs` does.

use clap::{Arg, ArgAction, Command, ValueHint};
use clap_complete::Shell;
use hawker_config::{Config, SETTINGS, Setting, find};

const USAGE: &str = "hawker [CONFIG_FILE] [--name value]...";
const NOTES: &str = "\
Every setting is a flag, a line in the file, and a variable such as HAWKER_REQUIREPASS.
Flags override variables, which override the file. In names, - and _ are alike.";

/// A setting's name, what its value is, and a few words about it.
type Brief = (&'static str, &'static str, &'static str);

/// What `--help` shows.
const COMMON: &[(&str, &[Brief])] = &[
    (
        "Network",
        &[
            ("port", "PORT", "The TCP port"),
            ("bind", "ADDRESS", "Where to listen; loopback until there is a password"),
            ("unixsocket", "PATH", "A Unix socket to listen on too"),
            ("tls-port", "PORT", "The port for TLS"),
            ("requirepass", "PASSWORD", "The default user's password"),
            ("cluster-mode", "MODE", "emulated serves cluster clients"),
        ],
    ),
    (
        "Data",
        &[
            ("dir", "FOLDER", "The data folder"),
            ("save", "SCHEDULE", "When to take snapshots; \"\" is never"),
            ("appendonly", "yes|no", "Log every write to disk"),
            ("maxmemory", "SIZE", "The memory limit, such as 2gb"),
            ("maxmemory-policy", "POLICY", "What to evict at that limit"),
        ],
    ),
    (
        "Shards",
        &[
            ("threads", "COUNT", "Threads, each with a shard; 0 is one for each CPU"),
            ("io", "DRIVER", "uring, epoll or auto"),
            ("multi_exec_squash", "yes|no", "Run an EXEC on its shards in parallel"),
        ],
    ),
    (
        "Monitoring",
        &[
            ("http-port", "PORT", "Serve /metrics, probes and a live page"),
            ("logfile", "PATH", "Log there, not to standard output"),
            ("loglevel", "LEVEL", "debug, verbose, notice, warning or nothing"),
        ],
    ),
];

pub fn short() -> String {
    command().render_help().to_string()
}

pub fn long() -> String {
    command().render_long_help().to_string()
}

/// The manual page, or a shell's completions.
pub fn generate(what: &str) -> Option<Vec<u8>> {
    let mut text = Vec::new();
    if what == "man" {
        clap_mangen::Man::new(command()).render(&mut text).expect("writing to a Vec cannot fail");
    } else {
        clap_complete::generate(what.parse::<Shell>().ok()?, &mut command(), "hawker", &mut text);
    }
    Some(text)
}

fn command() -> Command {
    let common = COMMON.iter().flat_map(|&(heading, briefs)| {
        briefs.iter().map(move |&(name, value, brief)| {
            let setting = find(name).expect("the help names only settings");
            flag(setting).help_heading(heading).value_name(value).value_hint(hint(value)).help(brief)
        })
    });
    let is_common = |name| COMMON.iter().any(|(_, briefs)| briefs.iter().any(|brief| brief.0 == name));
    let others = SETTINGS.iter().filter(|setting| setting.has_effect() && !is_common(setting.name));
    let own = |name| Arg::new(name).long(name).action(ArgAction::SetTrue);
    Command::new("hawker")
        .version(env!("CARGO_PKG_VERSION"))
        .about(env!("CARGO_PKG_DESCRIPTION"))
        .override_usage(USAGE)
        .after_help(NOTES)
        .disable_help_flag(true)
        .disable_version_flag(true)
        .arg(Arg::new("CONFIG_FILE").value_hint(ValueHint::FilePath).help("A redis.conf, or - for standard input"))
        .args([
            own("help").short('h').help("Show the common settings"),
            own("help-all").help("Show every setting"),
            own("version").short('v').help("Show the version"),
            own("probe")
                .help("As the first argument: succeed if the server with these settings is ready")
                .hide_short_help(true),
            Arg::new("flagfile").long("flagfile").value_name("PATH").help("Read flags from a file, one to a line"),
            Arg::new("generate")
                .long("generate")
                .value_name("WHAT")
                .value_parser(["man", "bash", "zsh", "fish"])
                .help("Print the manual page, or a shell's completions")
                .hide_short_help(true),
        ])
        .args(common)
        .args(others.map(|setting| flag(setting).help_heading("Further settings").hide_short_help(true)))
}

fn flag(setting: &Setting) -> Arg {
    let default = Some(setting.get(&Config::default())).filter(|text| !text.is_empty());
    let help = setting.help().collect::<Vec<_>>().join("\n");
    let first_sentence = help.replace('\n', " ").split(". ").next().unwrap_or_default().to_owned();
    Arg::new(setting.name)
        .long(setting.name)
        .value_name("VALUE")
        .help(first_sentence)
        .long_help(help)
        .default_values(default)
        // The one that applies depends on the password.
        .hide_default_value(setting.name == "bind")
}

fn hint(value: &str) -> ValueHint {
    match value {
        "PATH" => ValueHint::FilePath,
        "FOLDER" => ValueHint::DirPath,
        _ => ValueHint::Other,
    }
}
