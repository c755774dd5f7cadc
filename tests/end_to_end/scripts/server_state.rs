//! What a script can learn about the server. Each test is played on Redis too.

use hawker_tests::{Launch, Peer};

use super::{clients, eval, run};

fn on_hawker_and_redis(test: impl Fn(&Launch)) {
    [1, 3].map(Launch::hawker).into_iter().chain(Peer::Redis.launch()).for_each(|launch| test(&launch));
}

#[test]
fn info_covers_every_core_and_the_scripts_own_writes() {
    on_hawker_and_redis(|launch| {
        let server = launch.start();
        let mut clients = clients(&server);
        clients.iter_mut().for_each(|client| assert_eq!(client.run("ECHO a"), "\"a\""));
        let field = "local function field(name) return tonumber(redis.call('INFO', 'all'):match(name .. '(%d+)')) end";
        for (n, client) in clients.iter_mut().enumerate() {
            let script = format!(
                "{field} local before = field('used_memory:')
                for i = 1, 10 do redis.call('set', {n} .. ':' .. i, string.rep('x', 100000)) end
                return {{field('used_memory:') - before > 900000, field('db0:keys='), field('connected_clients:'),
                    field('cmdstat_echo:calls='), field('cmdstat_set:calls='), field('latency_percentiles_usec_echo:p')}}"
            );
            assert_eq!(run(client, &script), format!("[1 {0} 3 3 {0} 50]", 10 * (n + 1)));
        }
        let mut newcomer = server.client();
        let by_argument = "return redis.call(ARGV[1], 'clients'):match('connected_clients:(%d+)')";
        assert_eq!(eval(&mut newcomer, by_argument, &["k"], &["info"]), "\"4\"");
    });
}

#[test]
fn a_script_reads_the_slow_log_the_command_table_and_memory() {
    on_hawker_and_redis(|launch| {
        let server = launch.start();
        let mut clients = clients(&server);
        let last_save = clients[0].run("LASTSAVE");
        assert_eq!(run(&mut clients[1], "return redis.call('lastsave')"), last_save);
        assert_eq!(
            run(&mut clients[1], "return redis.call('command', 'getkeys', 'mset', 'a', 1, 'b', 2)"),
            r#"["a" "b"]"#
        );
        assert_eq!(run(&mut clients[1], "return redis.call('command', 'info', 'get')[1][2]"), "2");
        clients[0].run("MSET a 1 b 2 c 3");
        let keys = "redis.setresp(3) return redis.call('memory', 'stats').map['keys.count']";
        assert_eq!(run(&mut clients[2], keys), "3");

        clients[0].run("CONFIG SET slowlog-log-slower-than 0");
        clients.iter_mut().enumerate().for_each(|(n, client)| _ = client.run(&format!("ECHO {n}")));
        clients[0].run("CONFIG SET slowlog-log-slower-than 10000000");
        let echoes = "local seen = {} for _, entry in ipairs(redis.call('slowlog', 'get', -1)) do
            if entry[4][1] == 'ECHO' then table.insert(seen, entry[4][2]) end end return seen";
        assert_eq!(run(&mut clients[1], echoes), r#"["2" "1" "0"]"#);
        let reset =
            "return {redis.call('slowlog', 'len') >= 3, redis.call('slowlog', 'reset'), redis.call('slowlog', 'len')}";
        assert_eq!(run(&mut clients[2], reset), "[1 +OK 0]");
        assert_eq!(clients[0].run("SLOWLOG LEN"), "0");
    });
}
