//! Passwords, protected mode and ACLs.

use std::collections::BTreeSet;
use std::fs;

use hawker_tests::{Client, Frame, Launch, Server, render};

use crate::tools::{REMOTE_ADDRESS, expect, redis_cli, redis_cli_beside, start_in_own_network};

/// At one shard and at several, where consecutive clients are on different cores.
fn on_each_size(flags: &[&str], test: impl Fn(&Server)) {
    [1, 3].into_iter().for_each(|threads| test(&Launch::hawker(threads).flags(flags).start()));
}

/// A connection as a new user with these rules.
fn user_with(server: &Server, name: &str, rules: &str) -> Client {
    expect(&mut server.client(), &format!("ACL SETUSER {name} on >pw {rules} => +OK"));
    let mut client = server.client();
    expect(&mut client, &format!("AUTH {name} pw => +OK"));
    client
}

#[test]
fn a_password_guards_everything_and_is_never_logged() {
    on_each_size(&["--requirepass", "s3cret", "--loglevel", "debug"], |server| {
        let port = server.port;
        assert_eq!(redis_cli(&format!("-p {port} GET a")), "NOAUTH Authentication required.");
        assert_eq!(redis_cli(&format!("-p {port} -a s3cret SET a 1")), "OK");
        assert_eq!(redis_cli(&format!("-p {port} -3 --user default --pass s3cret GET a")), "1");
        let mut client = server.client();
        expect(
            &mut client,
            r#"
            MULTI => -NOAUTH Authentication required.
            HELLO 3 => -NOAUTH HELLO must be called...
            AUTH s3cret! => -WRONGPASS invalid username-password pair or user is disabled.
            HELLO 3 AUTH nobody s3cret => -WRONGPASS...
            AUTH s3cret => +OK
            GET a => "1"
            RESET => +RESET
            GET a => -NOAUTH...
            HELLO 2 AUTH default s3cret => ["server"...
            CONFIG SET requirepass other => +OK
            GET a => "1"
            "#,
        );
        expect(&mut server.client(), "AUTH s3cret => -WRONGPASS...\nAUTH other => +OK");
        assert_eq!(client.info_number("acl_access_denied_auth"), 3);
        assert!(![server.log(), client.run("ACL LIST"), client.run("ACL LOG")].concat().contains("s3cret"));

        let mut early = server.client();
        expect(&mut early, "PING => -NOAUTH...");
        expect(&mut client, "CONFIG SET requirepass '' => +OK");
        expect(&mut early, "PING => +PONG\nAUTH x => -ERR AUTH <password> called without...");
    });
}

#[test]
fn monitor_and_the_slow_log_show_no_password() {
    let server = Launch::hawker(2).flags(["--slowlog-log-slower-than", "0"]).start();
    let (mut monitor, mut client) = (server.client(), server.client());
    expect(&mut monitor, "MONITOR => +OK");
    client.pipeline(&[
        "CONFIG SET timeout 0 RequirePass s3cret primaryauth s3cret",
        "CONFIG SET tls_key_file_pass s3cret",
        "ACL SETUSER ann >s3cret",
        "AUTH s3cret",
        "HELLO 2 AUTH default s3cret",
        "ECHO end",
    ]);
    let lines = std::iter::repeat_with(|| render(&monitor.read())).take_while(|line| !line.contains("ECHO"));
    for shown in [lines.collect(), client.run("SLOWLOG GET")] {
        assert!(shown.contains("(redacted)") && !shown.contains("s3cret"), "{shown}");
    }
}

#[test]
fn requests_are_small_until_the_password_is_given() {
    on_each_size(&["--requirepass", "pw"], |server| {
        for (request, what) in [("*11\r\n", "multibulk"), ("*1\r\n$16385\r\n", "bulk")] {
            let mut client = server.client();
            client.send_bytes(request.as_bytes());
            assert_eq!(client.read_until_closed(), [format!("-ERR Protocol error: unauthenticated {what} length")]);
        }
        let mut client = server.client();
        let replies = client.pipeline(&["AUTH pw", "MSET a 1 b 2 c 3 d 4 e 5 f 6"]);
        assert_eq!(render(&Frame::Array(replies)), "[+OK +OK]");

        let mut unread = server.client();
        unread.send_bytes("ping\n".repeat(3000).as_bytes());
        client.wait_for_info("client_output_buffer_limit_disconnections", 1);
    });
}

#[test]
fn protected_mode_turns_other_machines_away_until_there_is_a_password() {
    let Some(server) = start_in_own_network(Launch::hawker(2).flags(["--enable-debug-command", "local"])) else {
        return;
    };
    let local = |line: &str| redis_cli_beside(&server, &format!("-p {} {line}", server.port));
    let remote = |line: &str| local(&format!("-h {REMOTE_ADDRESS} {line}"));
    assert!(remote("PING").starts_with("DENIED"));
    assert_eq!(local("CONFIG SET protected-mode no"), "OK");
    assert_eq!(remote("PING"), "PONG");
    assert_eq!(local("CONFIG SET protected-mode yes requirepass pw"), "OK");
    assert_eq!(remote("-a pw PING"), "PONG");
    assert!(remote("-a pw DEBUG SLEEP 0").starts_with("ERR DEBUG command not allowed"));
    assert!(local("-a pw DEBUG SLEEP 0") == "OK");
}

#[test]
fn dir_and_debug_are_protected() {
    let transcript = "
        CONFIG SET dbfilename x.rdb => -ERR CONFIG SET failed (possibly related to argument 'dbfilename') - can't set protected config
        CONFIG SET dir . => -ERR CONFIG SET failed (possibly related to argument 'dir') - can't set protected config
        CONFIG SET enable-debug-command yes => -ERR CONFIG SET failed...
        DEBUG POPULATE 1 => -ERR DEBUG command not allowed...
        DEBUG SLEEP 0 => -ERR DEBUG command not allowed...";
    expect(&mut Server::start(1).client(), transcript);
    let server = Launch::hawker(1).flags(["--enable-protected-configs", "local"]).start();
    expect(
        &mut server.client(),
        "CONFIG SET dbfilename x.rdb dir . => +OK\nCONFIG SET dir log => -ERR CONFIG SET failed...",
    );
}

#[test]
fn commands_keys_and_channels_are_checked() {
    on_each_size(&[], |server| {
        let rules = "+@all -@dangerous +sort ~job:* %R~log:* &news.* (+set %W~drop:*)";
        expect(
            &mut user_with(server, "ann", rules),
            r#"
            ACL WHOAMI => "ann"
            MSET job:1 a job:2 b => +OK
            MSET job:1 x other y => -NOPERM No permissions to access a key
            GET job:1 => "a"
            COPY log:1 job:3 => 0
            COPY job:1 log:1 => -NOPERM No permissions to access a key
            SET drop:1 a => +OK
            SET drop:1 a GET => -NOPERM No permissions to access a key
            FLUSHALL => -NOPERM User ann has no permissions to run the 'flushall' command
            CONFIG GET port => -NOPERM User ann has no permissions to run the 'config|get' command
            PUBLISH news.a x => 0
            SPUBLISH other x => -NOPERM No permissions to access a channel
            PSUBSCRIBE news.a* => -NOPERM No permissions to access a channel
            SORT job:list BY nosort => []
            SORT job:list BY job:* => -ERR BY option of SORT denied due to insufficient ACL permissions.
            SORT job:list GET job:* => -ERR GET option of SORT denied due to insufficient ACL permissions.
            "#,
        );
        let mut admin = server.client();
        expect(
            &mut admin,
            r#"
            ACL DRYRUN ann GET other => "User ann has no permissions to access the 'other' key"
            ACL DRYRUN ann GET log:1 => +OK
            ACL LOG 1 => [["count" 1 "reason" "channel" "context" "toplevel" "object" "news.a*" "username" "ann"...
            ACL LOG RESET => +OK
            ACL SETUSER ann -get +nothing => -ERR Error in ACL SETUSER modifier '+nothing': Unknown command...
            ACL DRYRUN ann GET log:1 => +OK
            ACL SETUSER ann nopass -sort => +OK
            ACL LIST => ["user ann on nopass sanitize-payload ~job:* %R~log:* resetchannels &news.* +@all -@dangerous -sort (%W~drop:* resetchannels -@all +set)" "user default on nopass sanitize-payload ~* &* +@all"]
            "#,
        );
        assert_eq!(server.client().run("ACL LOG"), "[]");
        let passwords = [(); 2].map(|()| admin.run("ACL GENPASS"));
        assert!(passwords[0].len() == 66 && passwords[0] != passwords[1], "{passwords:?}");
    });
}

#[test]
fn a_transaction_is_checked_when_it_is_queued_and_when_it_runs() {
    on_each_size(&[], |server| {
        let (mut ann, mut admin) = (user_with(server, "ann", "+@all ~* &*"), server.client());
        expect(&mut ann, "WATCH w => +OK\nMULTI => +OK\nSET a 1 => +QUEUED\nINCR b => +QUEUED\nSET c 1 => +QUEUED");
        expect(&mut admin, "ACL SETUSER ann -incr => +OK");
        let reply = ann.run("EXEC");
        assert!(reply.starts_with("[+OK -NOPERM ACLs rules changed") && reply.ends_with(" +OK]"), "{reply}");
        expect(&mut admin, r#"ACL LOG 1 => [["count" 1 "reason" "command" "context" "multi" "object" "incr"..."#);
        expect(&mut ann, "MULTI => +OK\nDEL a => +QUEUED\nINCR b => -NOPERM...\nEXEC => -EXECABORT...");

        expect(&mut ann, "WATCH w => +OK\nMULTI => +OK\nDEL a => +QUEUED\nDECR b => +QUEUED");
        expect(&mut admin, "ACL SETUSER ann -decr => +OK\nSET w 1 => +OK");
        expect(&mut ann, "EXEC => nil-array\nMGET a b c => [\"1\" nil \"1\"]");
    });
}

#[test]
fn a_script_has_the_rights_of_its_caller() {
    on_each_size(&[], |server| {
        expect(
            &mut user_with(server, "ann", "+@all -del ~job:*"),
            r#"
            EVAL "return redis.call('set', KEYS[1], 1)" 1 job:1 => +OK
            EVAL "return 1" 1 other => -NOPERM No permissions to access a key
            EVAL "redis.call('del', KEYS[1])" 1 job:1 => -ERR ACL failure in script: User ann has no permissions to run the 'del' command...
            EVAL "return {redis.acl_check_cmd('get', 'job:1'), redis.acl_check_cmd('get', 'x')}" 0 => [1 nil]
            EVAL "redis.call('set', 'other', 1)" 0 => -ERR ACL failure in script: No permissions to access a key...
            ACL LOG 1 => [["count" 1 "reason" "key" "context" "lua" "object" "other" "username" "ann"...
            "#,
        );
        expect(&mut server.client(), "MGET job:1 other => [\"1\" nil]");
    });
}

#[test]
fn clients_that_lose_their_rights_are_closed_or_woken() {
    on_each_size(&[], |server| {
        let [mut kept, mut cut, mut waiter, mut idle] = [(); 4].map(|()| user_with(server, "ann", "+@all ~* &*"));
        let mut admin = server.client();
        expect(&mut kept, "SUBSCRIBE a => [\"subscribe\"...");
        expect(&mut cut, "PSUBSCRIBE a* => [\"psubscribe\"...");
        waiter.send(&[["BLMOVE", "jobs", "taken", "LEFT", "LEFT", "0"]]);
        admin.wait_for_info("blocked_clients", 1);
        expect(
            &mut admin,
            "ACL SETUSER ann resetchannels &a resetkeys ~jobs => +OK\nPUBLISH a x => 1\nRPUSH jobs j => 1\nLLEN jobs => 1",
        );
        assert!(cut.read_until_closed().is_empty());
        assert_eq!(render(&kept.read()), r#"["message" "a" "x"]"#);
        assert_eq!(render(&waiter.read()), "-NOPERM No permissions to access a key");

        expect(&mut idle, "GET a => -NOPERM...\nACL DELUSER default => -ERR The 'default' user cannot be removed");
        expect(&mut idle, "ACL DELUSER ann nobody => 1");
        assert!([kept, waiter, idle].iter_mut().all(|client| client.read_until_closed().is_empty()));

        let mut bob = user_with(server, "bob", "");
        expect(&mut admin, "CLIENT KILL USER bob => 1");
        assert!(bob.read_until_closed().is_empty());
    });
}

#[test]
fn racing_changes_to_one_user_leave_every_core_with_all_of_them() {
    let server = Server::start(3);
    let mut clients = [(); 3].map(|()| server.client());
    std::thread::scope(|scope| {
        for (index, client) in clients.iter_mut().enumerate() {
            let changes: Vec<_> = (0..100).map(|n| format!("ACL SETUSER ann ~{index}:{n}")).collect();
            scope.spawn(move || client.pipeline(&changes));
        }
    });
    let views = clients.map(|mut client| client.run("ACL GETUSER ann"));
    assert!(views[0].matches('~').count() == 300 && views.iter().all(|view| *view == views[0]), "{views:?}");
}

#[test]
fn the_acl_file_is_loaded_whole_or_not_at_all_and_saved() {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, "\u{feff}# Workers\r\nuser\tann on >pw ~* +get (+set ~a)\r\n").unwrap();
    let launch = Launch::hawker(3).flags(["--aclfile", file.path().to_str().unwrap(), "--requirepass", "root"]);
    let server = launch.start();
    let (mut admin, mut ann) = (server.client(), server.client());
    expect(&mut ann, "GET a => -NOAUTH...\nAUTH ann pw => +OK\nSET a 1 => +OK");
    expect(&mut admin, "AUTH root => +OK\nACL SETUSER bob on >pw +ping => +OK\nACL SAVE => +OK");
    let list = admin.run("ACL LIST");
    assert_eq!(render(&launch.start().client().pipeline(&["AUTH root", "ACL LIST"])[1]), list);

    fs::write(&file, "user cy on\nuser dee on hunter2\n").unwrap();
    let refusal = admin.run("ACL LOAD");
    assert!(refusal.contains(":2: Syntax error (rule 2).") && !refusal.contains("hunter2"), "{refusal}");
    assert_eq!(admin.run("ACL LIST"), list);
    assert!(launch.try_start().unwrap_err().1.contains(":2: Syntax error (rule 2)."));

    fs::write(&file, "user cy on\n").unwrap();
    expect(&mut admin, "ACL LOAD => +OK\nACL USERS => [\"cy\" \"default\"]");
    assert!(ann.read_until_closed().is_empty());
}

fn names(client: &mut Client, command: &str) -> BTreeSet<String> {
    client.run(command).split(['[', ']', '"', ' ']).filter(|name| !name.is_empty()).map(String::from).collect()
}

#[test]
fn the_categories_and_the_names_in_rules_are_those_of_redis() {
    let servers = [Server::start(1), Launch::redis().start()];
    let [mut hawker, mut redis] = [0, 1].map(|index| servers[index].client());
    let shared = &names(&mut hawker, "COMMAND LIST") & &names(&mut redis, "COMMAND LIST");
    let categories = names(&mut redis, "ACL CAT");
    // Redis 7.0 has none of these types.
    let newer = ["array", "bloom", "json"].map(String::from).into();
    assert_eq!(names(&mut hawker, "ACL CAT"), &categories | &newer);
    let mut differences = Vec::new();
    for category in categories {
        let [ours, theirs] = [&mut hawker, &mut redis].map(|client| names(client, &format!("ACL CAT {category}")));
        differences.extend((&(&ours ^ &theirs) & &shared).iter().map(|name| format!("{name} in @{category}")));
    }
    assert!(differences.is_empty(), "{differences:?}");

    let is_refused = |name: &String| hawker.run(&format!("ACL SETUSER u +{name} -{name}")) != "+OK";
    let refused: Vec<_> = names(&mut redis, "COMMAND LIST").into_iter().filter(is_refused).collect();
    assert!(refused.is_empty(), "rules cannot name {refused:?}");
}

#[test]
fn random_rules_allow_what_they_allow_in_redis() {
    const RULES: &str = "+@all,-@all,+@read,+@write,-@write,-@slow,+@pubsub,-@list,+get,-set,+config,-config|set,+select|1,\
        ~a*,%R~b*,%W~b*,%W~c,allkeys,resetkeys,&a*,&b,resetchannels,(+@write ~b* ~c),(+@all %R~* &b*),clearselectors,reset";
    const REQUESTS: &str = "GET _,SET _ v,SET _ v GET,LMOVE _ _ LEFT LEFT,BLPOP _ _ 0,RPUSH _ v,STRLEN _,DEL _ _,COPY _ _,\
        ZUNIONSTORE _ 2 _ _,SORT _ STORE _,BITFIELD _ GET u8 0,BITFIELD _ SET u8 0 1,XREAD STREAMS _ 0,EVAL s 1 _,WATCH _,\
        GEORADIUS _ 0 0 1 m STORE _,PUBLISH _ m,SSUBSCRIBE _,PSUBSCRIBE _,CONFIG GET a,CONFIG SET a b,SELECT 1,SELECT 2,PFMERGE _ _";
    let servers = [Server::start(2), Launch::redis().start()];
    let (mut clients, mut rng) = ([0, 1].map(|index| servers[index].client()), fastrand::Rng::with_seed(7));
    let [rules, requests] = [RULES, REQUESTS].map(|list| list.split(',').collect::<Vec<_>>());
    let mut allowed_count = 0;
    for _ in 0..400 {
        let mut commands = vec![format!("ACL SETUSER u {}", rng.choice(&rules).unwrap())];
        commands.extend(requests.iter().map(|request| {
            let mut name = || rng.choice(["a", "a*", "b", "c"]).unwrap();
            let words: Vec<_> = request.split(' ').map(|word| if word == "_" { name() } else { word }).collect();
            format!("ACL DRYRUN u {}", words.join(" "))
        }));
        let [ours, theirs] = clients.each_mut().map(|client| client.pipeline(&commands));
        for ((command, ours), theirs) in commands.iter().zip(&ours).zip(&theirs) {
            let is_allowed = render(ours) == "+OK";
            assert_eq!(is_allowed, render(theirs) == "+OK", "{command} with {}", clients[0].run("ACL LIST"));
            allowed_count += usize::from(is_allowed);
        }
    }
    assert!(allowed_count > 1500, "only {allowed_count} requests were allowed");
}
