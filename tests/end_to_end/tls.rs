//! TLS, with certificates from `openssl` and with `redis-cli` as the client.

use std::fs;
use std::process::Command;

use hawker_tests::{Client, Launch, Server};
use tempfile::TempDir;

use crate::available_drivers;
use crate::tools::{REMOTE_ADDRESS, expect, free_port, output_of, redis_cli, redis_cli_beside, start_in_own_network};

/// Two authorities. `ca` has signed `server` and `client`, and `other-ca` has signed `stranger`.
pub struct Certificates(TempDir);

impl Certificates {
    pub fn new() -> Self {
        let folder = TempDir::new().unwrap();
        for (name, signer) in
            [("ca", ""), ("other-ca", ""), ("server", "ca"), ("client", "ca"), ("stranger", "other-ca")]
        {
            let mut line = format!(
                "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN={name} -keyout {name}.key -out {name}.crt"
            );
            if !signer.is_empty() {
                line += &format!(" -CA {signer}.crt -CAkey {signer}.key -addext basicConstraints=CA:FALSE");
                line += &format!(" -addext subjectAltName=URI:spiffe://test/other,URI:spiffe://test/{name}");
            }
            let output = Command::new("openssl").args(line.split(' ')).current_dir(&folder).output().unwrap();
            assert!(output.status.success(), "{output:?}");
        }
        Self(folder)
    }

    /// Puts the folder in the place of each `@`.
    pub fn fill(&self, line: &str) -> String {
        line.replace('@', &format!("{}/", self.0.path().display()))
    }

    fn launch(&self, port: u16, flags: &str) -> Launch {
        let files = "--tls-cert-file @server.crt --tls-key-file @server.key --tls-ca-cert-file @ca.crt";
        Launch::hawker(2).flags(self.fill(&format!("--tls-port {port} {files} {flags}")).split_whitespace())
    }

    fn start(&self, flags: &str) -> (Server, u16) {
        let port = free_port();
        (self.launch(port, flags).start(), port)
    }

    fn cli(&self, port: u16, arguments: &str) -> String {
        redis_cli(&self.fill(&format!("-p {port} --tls --cacert @ca.crt {arguments}")))
    }
}

const CLIENT: &str = "--cert @client.crt --key @client.key";
const STRANGER: &str = "--cert @stranger.crt --key @stranger.key";

#[test]
fn both_drivers_carry_large_pipelined_and_blocking_traffic() {
    let certificates = Certificates::new();
    for driver in available_drivers() {
        let (server, port) = certificates.start(&format!("--io {driver}"));
        let (mut plain, cli) = (server.client(), |line: &str| certificates.cli(port, &format!("{CLIENT} {line}")));
        let large = "0123456789".repeat(1_000_000);
        plain.call(&["SET", "large", &large]);
        assert!(cli("GET large") == large);

        let requests = certificates.fill("@requests");
        fs::write(
            &requests,
            format!("*3\r\n$3\r\nSET\r\n$4\r\ncopy\r\n$10000000\r\n{large}\r\n{}", "INCR n\r\n".repeat(20_000)),
        )
        .unwrap();
        let line =
            certificates.fill(&format!("redis-cli -p {port} --tls --cacert @ca.crt {CLIENT} --pipe < @requests"));
        crate::packing::while_shards_move(&server, || {
            assert!(output_of(["sh", "-c", &line]).ends_with("errors: 0, replies: 20001"));
        });
        assert!(plain.run("MGET n copy") == format!(r#"["20000" "{large}"]"#));

        std::thread::scope(|scope| {
            let waiter = scope.spawn(|| cli("BLPOP jobs 0"));
            plain.wait_for_info("blocked_clients", 1);
            expect(&mut plain, "RPUSH jobs j => 1");
            assert_eq!(waiter.join().unwrap(), "jobs\nj");
        });
        assert_eq!(cli("QUIT"), "OK");

        let mut mistaken = Client::connect(port);
        mistaken.send(&[["SET", "plain", "1"]]);
        plain.wait_for_info("connected_clients", 1);
        expect(&mut plain, "EXISTS plain => 0");
    }
}

#[test]
fn client_certificates_are_required_optional_or_not_asked_for() {
    let certificates = Certificates::new();
    let (server, port) = certificates.start("");
    let admitted = || [CLIENT, "", STRANGER].map(|who| certificates.cli(port, &format!("{who} PING")) == "PONG");
    assert_eq!(admitted(), [true, false, false]);
    expect(&mut server.client(), "CONFIG SET tls-auth-clients optional => +OK");
    assert_eq!(admitted(), [true, true, false]);
    expect(&mut server.client(), "CONFIG SET tls-auth-clients no => +OK");
    assert_eq!(admitted(), [true, true, true]);

    fs::create_dir(certificates.fill("@trusted")).unwrap();
    fs::copy(certificates.fill("@other-ca.crt"), certificates.fill("@trusted/other.pem")).unwrap();
    output_of(["openssl", "rehash", &certificates.fill("@trusted")]);
    let line = "CONFIG SET tls-auth-clients yes tls-ca-cert-file '' tls-ca-cert-dir @trusted => +OK";
    expect(&mut server.client(), &certificates.fill(line));
    assert_eq!(admitted(), [false, false, true]);
}

#[test]
fn certificates_versions_and_suites_change_while_it_runs() {
    let certificates = Certificates::new();
    let (server, port) = certificates.start("--tls-auth-clients no");
    let run = |transcript: &str| expect(&mut server.client(), &certificates.fill(transcript));
    let handshake = |flags: &str| {
        output_of(format!("openssl s_client -brief -connect 127.0.0.1:{port} {flags}").split_whitespace())
    };
    run(
        "CONFIG SET tls-cert-file @client.crt => -ERR CONFIG SET failed (possibly related to argument 'tls-cert-file') - Unable...",
    );
    assert!(handshake("").replace(' ', "").contains("CN=server"));
    run("CONFIG SET tls-cert-file @client.crt tls-key-file @client.key => +OK");
    assert!(handshake("").replace(' ', "").contains("CN=client"));

    run("CONFIG SET tls-ciphers HIGH:!aNULL:!AESGCM tls-ciphersuites TLS_AES_128_GCM_SHA256 => +OK");
    assert!(handshake("-tls1_2").contains("Ciphersuite: ECDHE-ECDSA-CHACHA20-POLY1305"));
    assert!(handshake("-tls1_3").contains("Ciphersuite: TLS_AES_128_GCM_SHA256"));
    run("CONFIG SET tls-ciphers ECDHE-ECDSA-AES128-GCM-SHA256 => +OK\nCONFIG SET tls-ciphers RC4 => -ERR...");
    assert!(handshake("-tls1_2").contains("Ciphersuite: ECDHE-ECDSA-AES128-GCM-SHA256"));
    run("CONFIG SET tls-protocols TLSv1.3 => +OK");
    assert!(!handshake("-tls1_2").contains("CONNECTION ESTABLISHED"));
}

#[test]
fn a_client_that_protected_mode_turns_away_is_told_so() {
    let certificates = Certificates::new();
    let Some(server) = start_in_own_network(certificates.launch(6380, "")) else { return };
    let arguments = certificates.fill(&format!("-h {REMOTE_ADDRESS} -p 6380 --tls --cacert @ca.crt {CLIENT} PING"));
    let reply = redis_cli_beside(&server, &arguments);
    assert!(reply.starts_with("DENIED"), "{reply}");
}

#[test]
fn a_bad_file_stops_the_start() {
    let certificates = Certificates::new();
    for (flags, explanation) in [
        ("--tls-key-file @client.key", "does not belong to the certificate"),
        ("--tls-cert-file @server.key", "has no certificate in PEM"),
        ("--tls-ca-cert-file=", "tls-auth-clients needs an authority"),
    ] {
        let (_, output) = certificates.launch(free_port(), flags).try_start().unwrap_err();
        assert!(output.contains(explanation), "{output}");
    }
}

#[test]
fn a_replica_follows_over_tls_only_a_primary_that_its_authority_has_signed() {
    let (certificates, redis_port) = (Certificates::new(), free_port());
    let files =
        "--tls-cert-file @server.crt --tls-key-file @server.key --tls-ca-cert-file @ca.crt --tls-replication yes";
    let (primary, port) = certificates.start("");
    let flags = format!("--tls-port {redis_port} {files} --repl-diskless-sync-delay 0 --replicaof 127.0.0.1 {port}");
    let middle = Launch::redis().flags(certificates.fill(&flags).split(' ')).start();
    let flags =
        format!("--tls-client-cert-file @client.crt --tls-client-key-file @client.key {files} --replicaof 127.0.0.1");
    let launch = |port: u16| Launch::hawker(2).flags(certificates.fill(&format!("{flags} {port}")).split(' '));
    let (direct, chained) = (launch(port).start(), launch(redis_port).start());
    for (key, len) in [("before", 3_000_000), ("after", 4_000_000)] {
        primary.client().call(&["SET", key, &"x".repeat(len)]);
        for mut client in [&middle, &direct, &chained].map(Server::client) {
            hawker_tests::wait_until("the replica has it", || client.run(&format!("STRLEN {key}")) == len.to_string());
        }
    }

    let wary = launch(port).flags(["--tls-ca-cert-file", &certificates.fill("@other-ca.crt")]).start();
    hawker_tests::wait_until("the certificate is refused", || wary.log().contains("UnknownIssuer"));
    assert_eq!(wary.client().run("DBSIZE"), "0");
}

#[test]
fn migrate_uses_tls_and_trusts_only_its_authority() {
    let certificates = Certificates::new();
    let (target, port) = certificates.start("");
    let (source, _) =
        certificates.start("--tls-cluster yes --tls-client-cert-file @client.crt --tls-client-key-file @client.key");
    let (mut client, migrate) = (source.client(), |key| format!("MIGRATE 127.0.0.1 {port} {key} 0 30000"));
    client.call(&["SET", "a", &"x".repeat(3_000_000)]);
    assert_eq!(client.run(&migrate("a")), "+OK");
    assert_eq!(target.client().run("STRLEN a"), "3000000");

    let (wary, _) = certificates.start("--tls-cluster yes --tls-ca-cert-file @other-ca.crt");
    let mut client = wary.client();
    client.run("SET c 1");
    assert!(client.run(&migrate("c")).starts_with("-IOERR"));
    assert_eq!([client.run("EXISTS c"), target.client().run("EXISTS c")], ["1", "0"]);
}

#[test]
fn a_certificate_logs_in_as_the_user_that_it_names() {
    let certificates = Certificates::new();
    let (server, port) = certificates.start("--tls-auth-clients-user CN --requirepass secret");
    let (mut admin, whoami) = (server.client(), || certificates.cli(port, &format!("{CLIENT} ACL WHOAMI")));
    expect(&mut admin, "AUTH secret => +OK \n ACL SETUSER client off +@all => +OK");
    assert!(whoami().starts_with("NOAUTH"));
    assert!(admin.run("ACL LOG").contains(r#""tls-cert" "context" "toplevel" "object" "" "username" "client""#));
    expect(&mut admin, "ACL SETUSER client on => +OK \n ACL SETUSER spiffe://test/client on +@all => +OK");
    assert_eq!(whoami(), "client");
    expect(&mut admin, "CONFIG SET tls-auth-clients-user URI => +OK");
    assert_eq!(whoami(), "spiffe://test/client");
    expect(&mut admin, "CONFIG SET tls-auth-clients-user off => +OK");
    assert!(whoami().starts_with("NOAUTH"));
}

#[test]
fn new_files_are_read_after_the_reload_interval() {
    let certificates = Certificates::new();
    let (_server, port) = certificates.start("--tls-auto-reload-interval 1");
    let ping = || certificates.cli(port, &format!("{STRANGER} PING"));
    assert_ne!(ping(), "PONG");
    let authorities = ["@ca.crt", "@other-ca.crt"].map(|name| fs::read(certificates.fill(name)).unwrap());
    fs::write(certificates.fill("@ca.crt"), authorities.concat()).unwrap();
    hawker_tests::wait_until("the new authority is trusted", || ping() == "PONG");
}
