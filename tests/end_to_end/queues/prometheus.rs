//! The queues in /metrics and the alert rules, with Debian's Prometheus.

use std::fs;

use hawker_tests::wait_until;

use crate::ROOT;
use crate::http::start;
use crate::tools::{Background, curl, free_port, metric, output_of};

#[test]
fn promtool_passes_the_alert_rules() {
    let report = output_of(["promtool", "test", "rules", &format!("{ROOT}/tests/prometheus/alerts.yml")]);
    assert!(report.contains("SUCCESS") && !report.contains("FAILED"), "{report}");
}

#[test]
fn prometheus_scrapes_every_series_that_the_rules_use() {
    let (server, port) = start(3, &["--queue-stall-seconds", "1"]);
    let (replica, replica_port) = start(1, &["--replicaof", "127.0.0.1", &server.port.to_string()]);
    let client = &mut server.client();
    client.call(&[&b"RPUSH"[..], b"a\"} 1\n\\\xff", b"1", b"2", b"3"]);
    client.pipeline(&["RPUSH q 1 2", "LPOP q", "XADD s * a 1", "XGROUP CREATE s g 0"]);
    wait_until("the replica follows", || replica.client().info("master_link_status") == "up");

    let (folder, own_port) = (tempfile::tempdir().unwrap(), free_port());
    let (rules_path, path) = (format!("{ROOT}/config/alerts.yml"), folder.path().display());
    let job = format!(
        "{{job_name: hawker, static_configs: [{{targets: ['127.0.0.1:{port}', '127.0.0.1:{replica_port}']}}]}}"
    );
    let config = format!("{{global: {{scrape_interval: 1s}}, rule_files: ['{rules_path}'], scrape_configs: [{job}]}}");
    fs::write(format!("{path}/prometheus.yml"), config).unwrap();
    let _prometheus = Background::start(&format!(
        "prometheus --config.file={path}/prometheus.yml --storage.tsdb.path={path}/data --web.listen-address=127.0.0.1:{own_port}"
    ));
    let ask = |query: &str| curl(own_port, "/api/v1/query", &["--data-urlencode", &format!("query={query}")]).1;
    let rules = fs::read_to_string(rules_path).unwrap();
    let words = rules.split(|c: char| !(c.is_ascii_alphanumeric() || c == '_'));
    let names: std::collections::BTreeSet<_> = words.filter(|word| word.starts_with("hawker_")).collect();
    assert!(names.len() > 10);
    for name in names {
        wait_until(&format!("Prometheus has {name}"), || ask(name).contains("\"value\""));
    }
    let found = ask(r#"hawker_queue_length{db="0",key="a\"} 1\\n\\\\\\xff"} == 3"#);
    assert!(found.contains("\"value\""), "{found}");
}

#[test]
fn the_series_are_capped_and_name_only_keys_that_the_user_may_read() {
    let (server, port) = start(3, &[]);
    let client = &mut server.client();
    client.pipeline(&(0..300).map(|n| format!("RPUSH short:{n} 1")).collect::<Vec<_>>());
    client.pipeline(&["RPUSH own 1 2 3 4 5", "LPOP own", "LPOP own"]);
    client.pipeline(&["ACL SETUSER some on >pw +info +queues %R~own", "ACL SETUSER none on >pw +info ~*"]);
    let scrape = |path, options: &[&str]| {
        let text = curl(port, path, options).1;
        (text.matches("\nhawker_queue_length{").count(), text)
    };
    let (count, text) = scrape("/metrics", &[]);
    assert_eq!((count, metric(&text, "hawker_queue_series_capped")), (250, 1.0));
    for (name, value) in [("length", 3.0), ("jobs_in_total", 5.0), ("jobs_out_total", 2.0), ("wait_seconds_count", 2.0)]
    {
        assert_eq!(metric(&text, &format!(r#"hawker_queue_{name}{{key="own",db="0"}}"#)), value, "{name}");
    }
    assert_eq!(scrape("/metrics?match=short%3A1?", &[]).0, 10);
    let (count, text) = scrape("/metrics", &["-u", "some:pw"]);
    assert!(count == 1 && !text.contains("short:") && metric(&text, "hawker_queue_series_capped") == 0.0);
    for options in [["-u", "none:pw"], ["-H", "Host: other.example"]] {
        let (count, text) = scrape("/metrics", &options);
        assert_eq!((count, metric(&text, "hawker_queue_series_ok")), (0, 0.0));
    }
    assert_eq!(client.run("ACL LOG"), "[]");
}
