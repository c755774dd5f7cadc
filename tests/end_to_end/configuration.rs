//! Taking Redis's place: its files, its flags, and its ways of running as a service.

use std::net::TcpListener;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixDatagram;
use std::path::Path;
use std::process::Command;
use std::{fs, thread};

use hawker_tests::{Client, Launch, PATIENCE, Server, hawker_binary, wait_until};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use tempfile::TempDir;

use crate::on_each_driver;
use crate::tools::{expect, free_port, output_of, redis_cli};

struct Folder(TempDir);

impl Folder {
    fn new() -> Self {
        Self(TempDir::new().unwrap())
    }

    fn path(&self, name: &str) -> String {
        self.0.path().join(name).to_str().unwrap().into()
    }

    fn write(&self, name: &str, contents: impl AsRef<[u8]>) -> String {
        fs::write(self.path(name), contents).unwrap();
        self.path(name)
    }

    fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap_or_default()
    }
}

/// Ends a daemon if its test fails.
struct Daemon(Pid);

impl Drop for Daemon {
    fn drop(&mut self) {
        if thread::panicking() {
            let _ = kill(self.0, Signal::SIGKILL);
        }
    }
}

#[test]
fn the_stock_file_of_debian_starts_a_daemon() {
    const STOCK: &str = "/etc/redis/redis.conf";
    let (folder, port) = (Folder::new(), free_port());
    // Only root and the redis user may read it.
    let stock = fs::read_to_string(STOCK).unwrap_or_else(|_| output_of(["sudo", "-n", "cat", STOCK]));
    let reason = format!("{STOCK} is not Debian's, or this user cannot read it");
    if !hawker_tests::has_or_skips(stock.contains("\ndaemonize yes"), &reason) {
        return;
    }
    let mut command = Command::new(hawker_binary());
    command.arg(folder.write("redis.conf", stock)).args(["--port", &port.to_string(), "--dir", &folder.path("")]);
    let output = command.args(["--pidfile", "pid", "--logfile", "log", "--threads", "2"]).output().unwrap();
    assert!(output.status.success() && output.stdout.is_empty(), "{output:?}");

    wait_until("the pidfile is written", || folder.read("pid").ends_with('\n'));
    let daemon = Daemon(Pid::from_raw(folder.read("pid").trim().parse().unwrap()));
    wait_until("the daemon is ready", || folder.read("log").contains("Ready to accept connections"));
    assert_eq!(Client::connect(port).info("process_id"), daemon.0.to_string());
    assert_eq!(redis_cli(&format!("-p {port} SET a 1")), "OK");
    assert_eq!(folder.read("log").matches("activerehashing").count(), 1);

    fs::rename(folder.path("log"), folder.path("log.1")).unwrap();
    kill(daemon.0, Signal::SIGTERM).unwrap();
    wait_until("the pidfile is removed", || !Path::new(&folder.path("pid")).exists());
    assert!(folder.read("log").contains("Shutting down") && Path::new(&folder.path("dump.rdb")).exists());
}

#[test]
fn systemd_hears_of_the_start_and_the_stop() {
    let folder = Folder::new();
    let systemd = UnixDatagram::bind(folder.path("notify")).unwrap();
    systemd.set_read_timeout(Some(PATIENCE)).unwrap();
    let launch = Launch::hawker(2).under(["env", &format!("NOTIFY_SOCKET={}", folder.path("notify"))]);
    let mut server = launch.flags(["--supervised", "systemd", "--daemonize", "yes"]).start();
    let hear = |state: &str| {
        let mut buffer = [0; 256];
        while !systemd.recv(&mut buffer).map(|len| String::from_utf8_lossy(&buffer[..len]).contains(state)).unwrap() {}
    };
    hear("READY=1");
    server.signal(Signal::SIGTERM);
    hear("STOPPING=1");
    assert!(server.wait_for_exit().success());
}

#[test]
fn a_file_means_the_same_in_every_encoding() {
    let folder = Folder::new();
    let text = "# Größe\r\n\tRequirePass\t\"pä ss\\x21\"\r\nSLAVE-PRIORITY 7\r\nproto-max-bulk-len 2MB\r\nsave 9 1\r\nsave 8 2";
    let utf16 = |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect::<Vec<_>>();
    let marked = format!("\u{feff}{text}");
    for bytes in [
        marked.clone().into_bytes(),
        text.replace("\r\n", "\r").into_bytes(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(text, u16::to_le_bytes),
    ] {
        let server = Launch::hawker(1).config_file(folder.write("a.conf", bytes)).start();
        let transcript = r#"
            AUTH "pä ss!" => +OK
            CONFIG GET replica-priority proto-max-* save => ["replica-priority" "7" "proto-max-bulk-len" "2097152" "save" "9 1 8 2"]"#;
        expect(&mut server.client(), transcript);
    }
}

#[test]
fn includes_variables_and_flag_files_apply_in_order() {
    let folder = Folder::new();
    folder.write("1.part", "databases 2\ntimeout 100\ntcp-keepalive 1\nacllog-max-len 1");
    folder.write("2.part", "databases 3");
    let file = folder.write("main.conf", format!("dir {}\ninclude *.part", folder.path("")));
    let flags =
        folder.write("flags", "# Dragonfly's\n--proactor_threads=3\n--tcp_keepalive=3\n--user=ann on >pw +@all\n");
    let variables = ["env", "HAWKER_TIMEOUT=200", "HAWKER_tcp_keepalive=2", "HAWKER_PORT=tcp://127.0.0.1:1"];
    let server = Launch::hawker(1).under(variables).config_file(file).flags(["--flagfile", &flags]).start();
    let transcript = r#"
        AUTH ann pw => +OK
        CONFIG GET acllog-max-len databases timeout tcp-keepalive threads => ["acllog-max-len" "1" "databases" "3" "timeout" "200" "tcp-keepalive" "3" "threads" "3"]"#;
    expect(&mut server.client(), transcript);
}

#[test]
fn a_mistake_or_an_unsafe_directive_stops_the_start() {
    let folder = Folder::new();
    let file = folder.write("main.conf", format!("\ninclude {}", folder.path("part.conf")));
    for (text, explanation) in [
        ("\n\nrequirepas hunter2", "part.conf\", line 3: unknown setting 'requirepas'; did you mean 'requirepass'?"),
        ("requirepass hunter2 x", "requirepass takes one value"),
        ("user ann on hunter2", "Error in user declaration 'ann': Syntax error"),
        ("user ann\naclfile x", "not both"),
        ("import-mode yes", "import-mode: not supported"),
        ("rename-command get set", "the new name is taken"),
        (&format!("include {file}"), "the files include each other"),
    ] {
        folder.write("part.conf", text);
        let (_, output) = Launch::hawker(1).config_file(&file).try_start().unwrap_err();
        assert!(output.contains(explanation) && !output.contains("hunter2"), "{output}");
    }
    let (_, output) = Launch::hawker(1).under(["env", "HAWKER_REQUIREPAS=x"]).try_start().unwrap_err();
    assert!(output.contains("HAWKER_REQUIREPAS: unknown setting"), "{output}");
}

#[test]
fn a_rewritten_file_brings_the_settings_and_users_back() {
    expect(&mut Server::start(1).client(), "CONFIG REWRITE => -ERR The server is running without a config file");
    let folder = Folder::new();
    let file = folder.write("a.conf", "# Mine\ntimeout 50\nrename-command flushall \"\"\n");
    fs::set_permissions(&file, fs::Permissions::from_mode(0o640)).unwrap();
    let launch = Launch::hawker(3).config_file(&file);
    let transcript = r#"
        CONFIG SET timeout 60 databases 1 => -ERR CONFIG SET failed...
        CONFIG GET timeout => ["timeout" "50"]
        ACL SETUSER ann on >pw "(+get ~it's)" => +OK
        MULTI => +OK
        CONFIG SET timeout 70 requirepass "a b" save "5 5 6 6" => +QUEUED
        CONFIG REWRITE => +QUEUED
        CLIENT KILL TYPE normal => +QUEUED
        EXEC => [+OK +OK 0]"#;
    expect(&mut launch.start().client(), transcript);
    assert!(folder.read("a.conf").starts_with("# Mine\ntimeout 70\n"), "{}", folder.read("a.conf"));
    assert_eq!(fs::metadata(&file).unwrap().permissions().mode() & 0o777, 0o640);

    let transcript = r#"
        AUTH "a b" => +OK
        CONFIG GET save => ["save" "5 5 6 6"]
        FLUSHALL => -ERR unknown command...
        AUTH ann pw => +OK
        GET "it's" => nil"#;
    expect(&mut launch.flags(["--dir", &folder.path("")]).start().client(), transcript);
}

#[test]
fn a_renamed_command_keeps_its_rules_and_loses_its_name_in_scripts_too() {
    let flags = "--rename-command CONFIG setup --rename-command get fetch --user ann on nopass ~* +@all -get";
    let transcript = r#"
        CONFIG GET port => -ERR unknown command 'CONFIG'...
        SETUP GET timeout => ["timeout" "0"]
        FETCH a => nil
        EVAL "return redis.call('get', 'a')" 0 => -ERR Unknown Redis command...
        AUTH ann x => +OK
        FETCH a => -NOPERM User ann has no permissions to run the 'get' command"#;
    expect(&mut Launch::hawker(2).flags(flags.split(' ')).start().client(), transcript);
}

#[test]
fn the_append_only_file_is_replayed_whatever_the_names_and_the_users_have_become() {
    let folder = Folder::new();
    let launch = Launch::hawker(2).flags(["--dir", &folder.path(""), "--appendonly", "yes", "--appendfsync", "always"]);
    let server = launch.clone().flags(["--rename-command", "incr", "add"]).start();
    expect(&mut server.client(), "ADD a => 1\nSET b 2 => +OK");
    drop(server);
    let flags = ["--rename-command", "set", "", "--requirepass", "pw", "--user", "default on >pw ~* +mget"];
    expect(&mut launch.flags(flags).start().client(), "AUTH pw => +OK\nMGET a b => [\"1\" \"2\"]");
}

#[test]
fn each_signal_has_its_own_way_of_shutting_down() {
    for (signal, is_saved) in [(Signal::SIGTERM, false), (Signal::SIGINT, true)] {
        let folder = Folder::new();
        let flags = ["--dir", &folder.path(""), "--save", "900 1", "--shutdown-on-sigterm", "nosave", "now"];
        let mut server = Launch::hawker(1).flags(flags).start();
        server.signal(signal);
        assert!(server.wait_for_exit().success());
        assert_eq!(Path::new(&folder.path("dump.rdb")).exists(), is_saved);
    }
}

#[test]
fn it_serves_a_unix_socket_and_ipv6() {
    let folder = Folder::new();
    let path = folder.path("socket");
    on_each_driver(&["--unixsocket", &path, "--unixsocketperm", "660", "--bind", "127.0.0.1", "-::1"], |server| {
        let info = redis_cli(&format!("-s {path} CLIENT INFO"));
        assert!(info.contains(&format!(" addr={path}:0 ")) && info.contains(" flags=U "), "{info}");
        assert_eq!(fs::metadata(&path).unwrap().permissions().mode() & 0o777, 0o660);
        if TcpListener::bind("[::1]:0").is_ok() {
            assert!(redis_cli(&format!("-h ::1 -p {} CLIENT INFO", server.port)).contains(" addr=[::1]:"));
        }
    });
    let mut server = Launch::hawker(1).flags(["--unixsocket", &path, "--port", "0"]).start();
    assert_eq!(redis_cli(&format!("-s {path} SHUTDOWN")), "");
    assert!(server.wait_for_exit().success() && !Path::new(&path).exists());
}

#[test]
fn the_port_and_the_addresses_change_while_it_runs_or_stay_as_they_were() {
    let (server, taken, new_port) = (Server::start(2), TcpListener::bind("127.0.0.3:0").unwrap(), free_port());
    let (mut client, taken_port) = (server.client(), taken.local_addr().unwrap().port());
    let pings = |places: [(u8, u16); 2]| {
        places.map(|(host, port)| redis_cli(&format!("-h 127.0.0.{host} -p {port} PING")) == "PONG")
    };
    let transcript = format!(
        r#"CONFIG SET timeout 99 port {taken_port} bind "127.0.0.2 127.0.0.3" => -ERR CONFIG SET failed (possibly related to argument 'port') - Unable to listen...
        CONFIG GET timeout => ["timeout" "0"]"#
    );
    expect(&mut client, &transcript);
    assert_eq!(pings([(1, server.port), (2, taken_port)]), [true, false]);
    expect(&mut client, &format!("CONFIG SET bind 127.0.0.2 => +OK\nCONFIG SET port {new_port} => +OK"));
    assert_eq!(pings([(2, server.port), (2, new_port)]), [false, true]);
}

#[test]
fn the_timeout_closes_idle_clients_but_not_waiting_ones() {
    let server = Server::start(3);
    let [mut waiter, mut subscriber, mut idle] = [(); 3].map(|()| server.client());
    waiter.send(&[["BLPOP", "jobs", "0"]]);
    expect(&mut subscriber, "SUBSCRIBE a => [\"subscribe\"...");
    // It has been silent for the shortest time, so the others are past the limit when it is closed.
    expect(&mut idle, "CONFIG SET timeout 1 => +OK");
    assert!(idle.read_until_closed().is_empty());
    expect(&mut server.client(), "PUBLISH a x => 1\nRPUSH jobs j => 1");
    assert_eq!(waiter.read_until_closed(), [r#"["jobs" "j"]"#]);
}

#[test]
fn all_of_a_file_s_problems_are_reported_at_once_and_without_its_secrets() {
    let folder = Folder::new();
    let inner = folder
        .write("inner.conf", "maxmemory lots\ninclude inner.conf\n".replace("inner.conf", &folder.path("inner.conf")));
    let text = format!(
        "prot 1\nrequirepass \"hunter2\nport 1\nuser a on hunter2 +gett\nhunter2\ninclude {inner}\nrename-command nosuch x\n\
         masterauth hunter2 x\nloadmodule search.so\n"
    );
    let (_, output) = Launch::hawker(1).config_file(folder.write("redis.conf", text)).try_start().unwrap_err();
    let expected = [
        "hawker: 9 problems in the settings:",
        "redis.conf\", line 1: unknown setting 'prot'",
        "line 2: requirepass: unbalanced quotes",
        "line 4: Error in user declaration 'a': Syntax error (rule 2); Error in applying operation '+gett'",
        "line 5: a word that is no setting",
        "inner.conf\", line 1: maxmemory: ",
        "inner.conf\", line 2: the files include each other",
        "line 7: rename-command \"nosuch\": no such command",
        "line 8: masterauth takes one value",
        "line 9: loadmodule: ",
        "Correct that",
    ];
    assert!(output.lines().count() == expected.len() && !output.contains("hunter2"), "{output}");
    output.lines().zip(expected).for_each(|(line, part)| assert!(line.contains(part), "{line}\nlacks {part}"));
}

#[test]
fn the_settings_of_each_peer_and_the_file_that_it_rewrites_start_the_server() {
    for (peer, launch) in hawker_tests::Peer::each() {
        let folder = Folder::new();
        // Conda-forge's Redis comes with the stock file.
        let stock = fs::read_to_string(peer.program("server").with_file_name("../etc/redis.conf")).unwrap_or_default();
        let retired = "list-max-ziplist-entries 512\nlist-max-ziplist-value 64\nlua-replicate-commands yes\n";
        let file = folder.write("redis.conf", stock.replace("\ndir ", "\n# dir ") + retired);
        let launch = launch.flags(["--pidfile", ""]);
        let ours = || Launch::hawker(2).config_file(&file).flags(["--pidfile", ""]).start();
        assert_eq!(ours().client().run("PING"), "+PONG");

        let theirs = launch.config_file(&file).start();
        let mut client = theirs.client();
        expect(
            &mut client,
            "ACL SETUSER app on >secret ~app:* +@all -@admin (+get %R~*) => +OK \n CONFIG REWRITE => +OK",
        );
        let server = ours();
        expect(&mut server.client(), "AUTH app secret => +OK \n SET other 1 => -NOPERM...");

        let hawker_tests::Frame::Array(settings) = client.call(&["CONFIG", "GET", "*"]) else { panic!("a list") };
        for pair in settings.chunks(2) {
            let [name, value] = [0, 1].map(|at| hawker_tests::render(&pair[at]).trim_matches('"').to_owned());
            let setting = hawker_config::find(&name).unwrap_or_else(|| panic!("{name} of {peer:?} is unknown"));
            assert_eq!(setting.set(&mut Default::default(), value.as_bytes()), Ok(()), "{name} {value}");
        }

        // Rules may name whatever the peer has.
        let categories = client.run("ACL CAT").replace(['[', ']', '"'], "");
        let categories = categories.split(' ').chain(["search", "json"]).map(|name| format!("-@{name}"));
        let commands = crate::differential::Vocabulary::of(&mut client).0.into_keys().map(|name| format!("-{name}"));
        let mut client = server.client();
        for rule in categories.chain(commands) {
            assert_eq!(client.run(&format!("ACL SETUSER app {rule}")), "+OK");
        }
    }
}

#[test]
fn bind_takes_a_host_name() {
    if !crate::tools::can_unshare() {
        return;
    }
    // Only the server sees this file, and it has no network but its own.
    let folder = Folder::new();
    let hosts = folder.write("hosts", "127.0.0.9 cache\n");
    let setup = format!(r#"mount --bind {hosts} /etc/hosts && ip link set lo up && exec "$@""#);
    let launch = Launch::hawker(1).under(["unshare", "-rmn", "sh", "-c", &setup, "sh"]);
    let server = launch.clone().flags(["--bind", "cache", "-absent.invalid"]).start();
    let reply = crate::tools::redis_cli_beside(&server, &format!("-h 127.0.0.9 -p {} CONFIG GET bind", server.port));
    assert_eq!(reply, "bind\ncache -absent.invalid");
    let (_, output) = launch.flags(["--bind", "absent.invalid"]).try_start().unwrap_err();
    assert!(output.contains("cannot listen on absent.invalid: "), "{output}");
}

#[test]
fn the_log_is_written_as_json_and_sent_to_syslog() {
    if !crate::tools::can_unshare() {
        return;
    }
    let folder = Folder::new();
    let daemon = UnixDatagram::bind(folder.path("log")).unwrap();
    daemon.set_read_timeout(Some(PATIENCE)).unwrap();
    // Only the server sees this /dev.
    let setup = format!(r#"mount -t tmpfs none /dev && ln -s {} /dev/log && exec "$@""#, folder.path("log"));
    let flags = "--log-format json --syslog-enabled yes --syslog-ident queue --syslog-facility local1";
    let server = Launch::hawker(1).under(["unshare", "-rm", "sh", "-c", &setup, "sh"]).flags(flags.split(' ')).start();
    let (pid, mut buffer) = (server.process().0, [0; 1024]);
    let len = daemon.recv(&mut buffer).unwrap();
    assert!(buffer[..len].starts_with(format!("<141>queue[{pid}]: ").as_bytes()), "{}", buffer[..len].escape_ascii());

    let mut client = server.client();
    let decode = "return cjson.decode(ARGV[1]).pid";
    for line in server.log().lines() {
        assert_eq!(client.call(&["EVAL", decode, "0", line]), hawker_tests::Frame::Integer(pid.into()), "{line}");
    }
    expect(&mut client, "CONFIG SET log-format logfmt => +OK \n EVAL \"redis.log(3, 'a b')\" 0 => nil");
    assert!(server.log().ends_with("level=warning message=\"a b\"\n"), "{}", server.log());
}
