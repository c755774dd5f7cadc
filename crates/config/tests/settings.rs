// One test compares the example file on disk.
#![allow(clippy::disallowed_methods)]

use hawker_config::{Config, Reader, SETTINGS, example_file, find, read_lines, rewrite};

fn apply_file(config: &mut Config, text: &[u8]) -> Result<(), String> {
    let mut reader = Reader::new(config.clone());
    for line in read_lines(text).map_err(|error| error.to_string())? {
        let line = line.map_err(|error| error.to_string())?;
        reader.apply(line.words.args()).map_err(|problem| format!("line {}: {problem}", line.number))?;
    }
    *config = reader.config;
    Ok(())
}

/// What CONFIG GET shows after a CONFIG SET on the defaults, or the reason for the refusal.
fn set_then_get(name: &str, value: &str) -> String {
    let (setting, mut config) = (find(name).unwrap(), Config::default());
    match setting.set(&mut config, value.as_bytes()) {
        Ok(()) => setting.get(&config),
        Err(reason) => {
            assert_eq!(config, Config::default(), "a refused {name} changed something");
            format!("! {reason}")
        }
    }
}

#[test]
fn values_are_read_and_shown_as_in_redis() {
    const LIMIT: &str = "client-output-buffer-limit";
    for (name, value, expected) in [
        ("PORT", "7000", "7000"),
        ("port", "65536", "! argument must be between 0 and 65535 inclusive"),
        ("port", "07", "! argument couldn't be parsed into an integer"),
        ("multi-exec-squash", "False", "no"),
        ("shard_by_hashtag", "maybe", "! argument must be 'yes' or 'no'"),
        ("proto-max-bulk-len", "2MB", "2097152"),
        ("proto-max-bulk-len", "2m", "2000000"),
        ("proto-max-bulk-len", "1k", "! argument must be between 1048576 and 9223372036854775807 inclusive"),
        ("proto-max-bulk-len", "99999999999gb", "! argument must be a memory value"),
        ("loglevel", "loud", "! argument(s) must be one of the following: debug, verbose, notice, warning, nothing"),
        ("bind", "0.0.0.0 -::* 10.0.0.1", "* -::* 10.0.0.1"),
        ("bind", "1.2.3", "! argument(s) must be IP addresses or host names"),
        ("bind", "redis -cache_1.internal", "redis -cache_1.internal"),
        ("notify-keyspace-events", "KA", "AK"),
        ("notify-keyspace-events", "EKlg$", "g$lKE"),
        ("notify-keyspace-events", "Q", "! Invalid event class character. Use 'Ag$lshzxeKEtmdnocaSTIV'."),
        ("latency-tracking-info-percentiles", "0.0 50.50 100", "0 50.5 100"),
        ("latency-tracking-info-percentiles", "", ""),
        (LIMIT, "pubsub 1kb 2 3 replica 4 5 6", "normal 0 0 0 slave 4 5 6 pubsub 1024 2 3"),
        (LIMIT, "normal 1 2 3 master 1 2 3", "! Invalid client class specified in buffer limit configuration."),
        (LIMIT, "normal 1 2", "! Wrong number of arguments in buffer limit configuration."),
        ("list-max-ziplist-size", "-5", "-5"),
        ("save", "", ""),
        ("save", "900 1 60", "! Invalid save parameters"),
        ("dbfilename", "../dump.rdb", "! argument can't be a path, just a filename"),
    ] {
        assert_eq!(set_then_get(name, value), expected, "{name} {value}");
    }
}

#[test]
fn every_name_finds_its_own_setting() {
    for setting in SETTINGS {
        assert!(setting.names().all(|name| std::ptr::eq(find(name).unwrap(), setting)), "{}", setting.name);
        let needs_help = !setting.is_ignored() && !setting.is_refused();
        assert!(!needs_help || setting.help().next().is_some(), "{} has no help", setting.name);
    }
}

#[test]
fn pipeline_squash_follows_multi_exec_squash_until_it_is_set() {
    let mut config = Config::default();
    assert!(config.pipeline_squash());
    apply_file(&mut config, b"multi_exec_squash no").unwrap();
    assert!(!config.pipeline_squash());
    apply_file(&mut config, b"pipeline_squash yes").unwrap();
    assert!(config.pipeline_squash());
}

#[test]
fn a_bad_line_is_named() {
    for (text, expected) in [
        ("\u{feff}# it's fine\r\n\r\n\tport 1\r\nprot 2", "line 4: unknown setting 'prot'; did you mean 'port'?"),
        ("\"a\\nb\" 1", "line 1: unknown setting 'a\\nb'"),
        ("port", "line 1: port needs a value"),
        ("port \"1", "line 1: port: unbalanced quotes"),
        ("correct-horse-battery", "line 1: a word that is no setting, and has no value"),
        ("port 1 2", "line 1: port takes one value; quote it if it has spaces"),
        ("requirepass a # why", "line 1: requirepass takes one value; a comment needs a line of its own"),
        ("requirepass \"\\xe9\"", "line 1: requirepass: argument must be valid UTF-8"),
        ("SLAVEOF 127.0.0.1 65536", "line 1: replicaof: Invalid master port"),
        ("import-mode yes", "line 1: import-mode: not supported, argument must be 'no'"),
        ("loadmodule a.so", "line 1: loadmodule: modules are not supported"),
        ("rename-command a", "line 1: rename-command takes a command and its new name"),
    ] {
        assert_eq!(apply_file(&mut Config::default(), text.as_bytes()).unwrap_err().to_string(), expected);
    }
}

#[test]
fn the_example_file_is_current_and_holds_the_defaults() {
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/../../config/hawker.conf");
    if std::env::var_os("UPDATE_EXPECT").is_some() {
        std::fs::write(path, example_file()).unwrap();
    }
    let text = std::fs::read_to_string(path).unwrap();
    assert!(text == example_file(), "config/hawker.conf is stale: run UPDATE_EXPECT=1 cargo test -p hawker-config");

    let mut config = Config { port: 1, threads: 9, pipeline_squash: Some(false), ..Config::default() };
    apply_file(&mut config, text.as_bytes()).unwrap();
    assert_eq!(config, Config::default());
}

#[test]
fn rewriting_keeps_comments_and_order_and_reads_back_the_same() {
    let old = "# Mine\nPORT 1\nuser old on\ninclude more.conf\nslave-priority 5\nport 2\nrename-command keys \"\"\n";
    let config = Config { port: 3, requirepass: "a \"b\"\n".into(), ..Config::default() };
    let new = rewrite(old.as_bytes(), &config, &[b"user new on ~a'b".to_vec()]).unwrap();
    let expected = r#"# Mine
port 3
include more.conf
replica-priority 100
rename-command keys ""
# Generated by CONFIG REWRITE
requirepass "a \"b\"\n"
user new on "~a'b"
"#;
    assert_eq!(String::from_utf8_lossy(&new), expected);
    assert_eq!(rewrite(&new, &config, &[b"user new on ~a'b".to_vec()]).unwrap(), new);

    let mut read_back = Config::default();
    apply_file(&mut read_back, expected.replace("include", "#").as_bytes()).unwrap();
    assert_eq!((read_back.port, read_back.requirepass), (3, config.requirepass));
}
