//! redis-rs's cluster client: reliable queues in a cluster that changes.

use std::thread;
use std::time::Duration;

use hawker_tests::wait_until;
use redis::cluster::{ClusterClient, ClusterConnection};
use redis::{Commands, Direction, RedisResult};

const FINISH: &str = "redis.call('LREM', KEYS[1], 1, ARGV[1]) return redis.call('HINCRBY', KEYS[2], ARGV[1], 1)";

struct Session<'a> {
    client: &'a ClusterClient,
    connection: Option<ClusterConnection>,
}

impl Session<'_> {
    /// Repeats what a failover has broken off, on a new connection, since the library's own keeps dialling a node that has
    /// died. It follows redirections by itself.
    fn call<T>(&mut self, call: impl Fn(&mut ClusterConnection) -> RedisResult<T>) -> T {
        let mut value = None;
        wait_until("the cluster is within reach", || {
            let connection = self.connection.take().map_or_else(|| self.client.get_connection(), Ok);
            match connection.and_then(|mut connection| Ok((call(&mut connection)?, connection))) {
                Ok((reply, connection)) => (value, self.connection) = (Some(reply), Some(connection)),
                Err(error) if error.is_io_error() || error.code() == Some("UNBLOCKED") => {
                    thread::sleep(Duration::from_millis(50))
                }
                Err(error) => panic!("{error}"),
            }
            value.is_some()
        });
        value.unwrap()
    }
}

pub fn run(port: u16, tags: &[String]) {
    let client = ClusterClient::builder([("127.0.0.1", port)]).min_retry_wait(20).max_retry_wait(200).retries(30);
    let client = &client.build().unwrap();
    let session = &mut Session { client, connection: None };
    let push = |session: &mut Session, tag: &str, job: &str| {
        session.call(|it| it.rpush::<_, _, ()>(format!("{tag}waiting"), job));
    };
    thread::scope(|scope| {
        tags.iter().for_each(|tag| _ = scope.spawn(move || work(client, tag)));
        let mut added = 0;
        while !session.call(|it| it.exists::<_, bool>(format!("{}stop", tags[0]))) {
            push(session, &tags[added % tags.len()], &added.to_string());
            added += 1;
            thread::sleep(Duration::from_millis(5));
        }
        tags.iter().for_each(|tag| push(session, tag, "stop"));
        session.call(|it| it.set::<_, _, ()>(format!("{}added", tags[0]), added));
    });
}

fn work(client: &ClusterClient, tag: &str) {
    let session = &mut Session { client, connection: None };
    let [waiting, active, done] = &["waiting", "active", "done"].map(|name| format!("{tag}{name}"));
    loop {
        let job: String = session.call(|it| it.blmove(waiting, active, Direction::Left, Direction::Right, 0.0));
        if job == "stop" {
            return;
        }
        session.call(|it| redis::cmd("EVAL").arg(FINISH).arg(2).arg(&[active, done, &job]).exec(it));
    }
}
