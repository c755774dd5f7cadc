//! The commands about connections and the server that come from Valkey. Each transcript is played on Valkey too.

use hawker_tests::{Launch, Peer, Server, wait_until};

use crate::tools::expect;

fn on_hawker_and_valkey(test: impl Fn(&Launch)) {
    [1, 3].map(Launch::hawker).into_iter().chain(Peer::Valkey.launch()).for_each(|launch| test(&launch));
}

#[test]
fn a_user_is_kept_to_its_databases() {
    on_hawker_and_valkey(|launch| {
        let server = launch.start();
        let (mut admin, mut client) = (server.client(), server.client());
        let transcript = r#"
            ACL SETUSER u db=1,x => -ERR Error in ACL SETUSER modifier 'db=1,x': Syntax error
            ACL SETUSER u db=-1 => -ERR Error in ACL SETUSER modifier 'db=-1': The provided database ID is out of range
            ACL SETUSER u on nopass ~* +@all DB=2,1,1 (+get +select ~* db=5) => +OK
            ACL DRYRUN u select 3 => "User u has no permissions to access database 3"
            AUTH u x => +OK
            PING => +PONG
            GET a => -NOPERM No permissions to access database
            DBSIZE => -NOPERM No permissions to access database
            WATCH a => -NOPERM No permissions to access database
            EVAL "return 1" 0 => -NOPERM No permissions to access database
            SELECT 3 => -NOPERM No permissions to access database
            SELECT 5 => +OK
            GET a => nil
            SET a 1 => -NOPERM...
            SELECT 1 => +OK
            SET a 1 => +OK
            MOVE a 3 => -NOPERM No permissions to access database
            COPY a b DB 3 => -NOPERM No permissions to access database
            SWAPDB 1 3 => -NOPERM No permissions to access database
            FLUSHALL => -NOPERM No permissions to access database
            MOVE a 2 => 1
            SWAPDB 1 2 => +OK
            EVAL "redis.call('select', 3)" 0 => -ERR ACL failure in script: No permissions to access database...
            EVAL "redis.call('select', 5) redis.call('set', 'a', 1)" 0 => -ERR ACL failure in script...
            MULTI => +OK
            SELECT 5 => +QUEUED
            SET a 1 => -NOPERM...
            DISCARD => +OK
            MULTI => +OK
            SELECT 2 => +QUEUED
            SET a 1 => +QUEUED"#;
        expect(&mut client, transcript);
        assert!(
            admin.run("ACL LIST").contains("~* resetchannels db=1,2 +@all (~* resetchannels db=5 -@all +get +select)")
        );
        assert!(admin.run("ACL GETUSER u").contains(r#""channels" "" "databases" "db=1,2" "selectors""#));
        assert!(admin.run("ACL LOG").contains(r#""reason" "database" "context" "lua" "object" "3""#));

        expect(&mut admin, "ACL SETUSER u resetdbs => +OK");
        expect(&mut client, "EXEC => [-NOPERM...");
        expect(&mut admin, "SELECT 2 => +OK \n EXISTS a => 0 \n ACL SETUSER u alldbs => +OK");
        expect(&mut client, "FLUSHALL => +OK");
    });
}

#[test]
fn clients_are_listed_and_killed_by_filters() {
    on_hawker_and_valkey(|launch| {
        let server = launch.start();
        let [mut admin, mut a, mut b] = [(); 3].map(|()| server.client());
        admin.pipeline(&["CLIENT SETNAME admin"]);
        a.pipeline(&["CLIENT SETNAME a", "CLIENT SETINFO lib-name rq", "CLIENT SETINFO lib-ver 2", "SELECT 4"]);
        b.pipeline(&["CLIENT SETNAME b", "CLIENT CAPA other redirect", "CLIENT NO-TOUCH ON", "CLIENT NO-EVICT ON"]);
        let ids = [&mut a, &mut b].map(|client| client.run("CLIENT ID")).join(" ");
        for (filters, expected) in [
            ("NAME a", "a"),
            ("NOT-NAME a SKIPME yes", "b"),
            ("LIB-NAME rq LIB-VER 2 DB 4", "a"),
            ("NOT-LIB-NAME rq NOT-LIB-VER 2 NOT-DB 4", "admin b"),
            ("FLAGS Te", "b"),
            ("NOT-FLAGS T CAPA r", ""),
            ("NOT-CAPA r IP 127.0.0.1 TYPE normal USER default", "admin a"),
            ("NOT-IP 127.0.0.1", ""),
            ("IDLE 1000", ""),
            ("NOT-TYPE pubsub NOT-ADDR x:1 NOT-LADDR x:1", "admin a b"),
            (&format!("ID {ids} NOT-NAME b"), "a"),
            (&format!("NOT-ID {ids}"), "admin"),
        ] {
            let list = admin.run(&format!("CLIENT LIST {filters}"));
            let mut names: Vec<_> = list.split(' ').filter_map(|field| field.strip_prefix("name=")).collect();
            // Cores may number clients that connect together in either order.
            names.sort_unstable_by_key(|&name| (name != "admin", name));
            assert!(names.join(" ") == expected && list.starts_with('"'), "{filters}: {list}");
        }
        let transcript = "
            CLIENT LIST FLAGS z => -ERR Unknown flags found in the provided filter: z
            CLIENT LIST CAPA z => -ERR Unknown capa found in the provided filter: z
            CLIENT LIST DB 99 => -ERR DB number should be between 0 and 15
            CLIENT KILL IDLE 0 => -ERR idle should be greater than 0
            CLIENT KILL MAXAGE x => -ERR maxage is not an integer or out of range
            CLIENT KILL NOT-ID 0 => -ERR client-id should be greater than 0
            CLIENT KILL NOT-USER nobody => -ERR No such user 'nobody'
            CLIENT KILL NOT-IDLE 1 => -ERR syntax error
            CLIENT KILL NOT-NAME b => 1";
        expect(&mut admin, transcript);
        assert_eq!((a.read_until_closed().len(), b.run("PING")), (0, "+PONG".into()));
    });
}

#[test]
fn a_replica_redirects_a_client_that_asks_for_that() {
    on_hawker_and_valkey(|launch| {
        let primary = Server::start(1);
        let replica = launch.clone().flags(["--replicaof", "127.0.0.1", &primary.port.to_string()]).start();
        wait_until("the replica follows", || replica.client().info("master_link_status") == "up");
        let transcript = "
            GET a => nil
            CLIENT CAPA redirect => +OK
            GET a => -REDIRECT
            SET a 1 => -REDIRECT
            PING => +PONG
            READONLY => +OK
            GET a => nil
            SET a 1 => -REDIRECT
            READWRITE => +OK
            GET a => -REDIRECT";
        expect(
            &mut replica.client(),
            &transcript.replace("-REDIRECT", &format!("-REDIRECT 127.0.0.1:{}", primary.port)),
        );
    });
}

#[test]
fn large_requests_and_replies_are_logged() {
    on_hawker_and_valkey(|launch| {
        let server = launch.start();
        let mut client = server.client();
        client.run("CONFIG SET commandlog-request-larger-than 1030 commandlog-reply-larger-than 1010");
        let [fits, exceeds] = [1000, 1001].map(|len| "x".repeat(len));
        client.pipeline(&[&format!("SET a {fits}"), "GET a", &format!("SET b {exceeds}"), "GET b"]);
        for (log, entry) in
            [("large-request", r#" 1030 ["SET" "b" "xxx"#), ("large-reply", r#" 1010 ["GET" "b"] "127."#)]
        {
            let entries = client.run(&format!("COMMANDLOG GET -1 {log}"));
            assert!(entries.starts_with("[[0 ") && entries.contains(entry), "{entries}");
        }
        let transcript = "
            COMMANDLOG RESET large-reply => +OK
            COMMANDLOG LEN large-reply => 0
            COMMANDLOG LEN large-request => 1
            COMMANDLOG LEN other => -ERR type should be one of the following: slow, large-request, large-reply
            COMMANDLOG GET -2 slow => -ERR count should be greater than or equal to -1
            CONFIG SET commandlog-execution-slower-than 0 commandlog-slow-execution-max-len 1 => +OK
            COMMANDLOG LEN slow => 1
            SLOWLOG LEN => 1
            BGSAVE CANCEL => -ERR Background saving is currently not in progress or scheduled
            SHUTDOWN FAILOVER => -ERR SHUTDOWN FAILOVER is only supported in cluster mode.
            SHUTDOWN SAFE ABORT => -ERR syntax error";
        expect(&mut client, transcript);
        client.send(&[["SHUTDOWN", "SAFE", "NOSAVE"]]);
        assert!({ server }.wait_for_exit().success());
    });
}

#[test]
fn a_cancelled_save_leaves_no_file_and_is_no_failure() {
    let folder = tempfile::tempdir().unwrap();
    let server = Launch::hawker(2).in_folder(&folder).flags(["--enable-debug-command", "yes"]).start();
    let mut client = server.client();
    expect(&mut client, "DEBUG POPULATE 50000 => +OK");
    // A save that is nearly done ends as usual.
    wait_until("a save is cancelled in time", || {
        _ = std::fs::remove_file(folder.path().join("dump.rdb"));
        let reply = hawker_tests::render(&client.pipeline(&["BGSAVE", "BGSAVE CANCEL"])[1]);
        client.wait_for_info("rdb_bgsave_in_progress", 0);
        reply == "+Background saving cancelled" && std::fs::read_dir(&folder).unwrap().count() == 0
    });
    expect(
        &mut client,
        "SET a hello => +OK \n SAVE => +OK \n DEBUG OBJECT a => +Value at:0x0 refcount:1 encoding:embstr serializedlength:6 ...",
    );
}
