//! redis-rs: a reliable queue of BLMOVE and a script, and an optimistic transaction.

use std::thread;

use redis::{Client, Commands, Direction, RedisResult, Script};

const WORKERS: usize = 3;
const FINISH: &str = "redis.call('LREM', KEYS[1], 1, ARGV[1]) return redis.call('HINCRBY', 'done', ARGV[1], 1)";

pub fn run(port: u16, jobs: usize) -> RedisResult<()> {
    let client = Client::open(("127.0.0.1", port))?;
    let mut connection = client.get_connection()?;
    thread::scope(|scope| {
        let workers: Vec<_> = (0..WORKERS).map(|_| scope.spawn(|| work(&client))).collect();
        let mut pipeline = redis::pipe();
        for job in (0..jobs).map(|job| job.to_string()).chain(vec!["stop".into(); WORKERS]) {
            pipeline.rpush("waiting", job);
        }
        pipeline.exec(&mut connection)?;
        workers.into_iter().try_for_each(|worker| worker.join().expect("a worker panicked"))
    })?;
    assert_eq!(connection.get::<_, usize>("count")?, jobs);
    assert_eq!(connection.lrange::<_, Vec<String>>("active", 0, -1)?, ["stop"; WORKERS]);
    Ok(())
}

fn work(client: &Client) -> RedisResult<()> {
    let (mut connection, finish) = (client.get_connection()?, Script::new(FINISH));
    loop {
        let job: String = connection.blmove("waiting", "active", Direction::Left, Direction::Right, 30.0)?;
        if job == "stop" {
            return Ok(());
        }
        finish.key("active").arg(job).invoke::<()>(&mut connection)?;
        redis::transaction::<_, _, (), _>(&mut connection, &["count"], |connection, pipeline| {
            let count: Option<usize> = connection.get("count")?;
            pipeline.set("count", count.unwrap_or(0) + 1).ignore().query(connection)
        })?;
    }
}
