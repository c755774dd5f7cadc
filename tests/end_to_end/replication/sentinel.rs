//! Failover by three real Sentinels, under a job queue that confirms its jobs with WAIT.

use std::collections::BTreeSet;
use std::process::Command;
use std::sync::Mutex;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;
use std::{env, fs, thread};

use hawker_tests::{Client, Launch, Server, free_port, render, wait_until};
use redis::sentinel::{SentinelClient, SentinelServerType};
use redis::{Connection, RedisResult};
use tempfile::TempDir;

use super::{assert_same_data, wait_for_text};
use crate::tools::{Background, can_unshare, expect, output_of};

const NAME: &str = "jobs";
const OPEN: [&str; 4] = ["--bind", "0.0.0.0", "--protected-mode", "no"];

struct Sentinels {
    ports: [u16; 3],
    _programs: [Background; 3],
    folder: TempDir,
}

impl Sentinels {
    /// Waits until each knows both replicas and the other two.
    fn watch(host: &str, port: u16) -> Sentinels {
        let (folder, ports) = (TempDir::new().unwrap(), [(); 3].map(|()| free_port()));
        let programs = ports.map(|own_port| {
            let bind = if host == "127.0.0.1" { host } else { "0.0.0.0" };
            let settings = format!(
                "port {own_port}\nbind {bind}\nlogfile {own_port}.log\nsentinel monitor {NAME} {host} {port} 2\n\
                 sentinel down-after-milliseconds {NAME} 1500\nsentinel failover-timeout {NAME} 3000\n"
            );
            let path = folder.path().join(format!("{own_port}.conf"));
            fs::write(&path, settings).unwrap();
            let child = Command::new("redis-sentinel").arg(path).current_dir(&folder).spawn();
            Background(child.expect("redis-sentinel is needed, and `make test` installs it"))
        });
        let sentinels = Sentinels { ports, _programs: programs, folder };
        for port in ports {
            wait_until("a Sentinel listens", || std::net::TcpStream::connect(("127.0.0.1", port)).is_ok());
            // Its usual periods would only make the test longer.
            let mut client = Client::connect(port);
            expect(&mut client, "SENTINEL DEBUG info-period 500 publish-period 300 ping-period 200 => +OK");
        }
        for port in ports {
            let mut client = Client::connect(port);
            wait_until("a Sentinel knows everybody", || client.info("master0").ends_with("slaves=2,sentinels=3"));
        }
        sentinels
    }

    /// Does `step` over and over on the primary, which the client library finds anew after any error.
    fn on_primary(&self, is_over: &AtomicBool, mut step: impl FnMut(&mut Connection) -> RedisResult<()>) {
        let urls = self.ports.map(|port| format!("redis://127.0.0.1:{port}"));
        let mut client = SentinelClient::build(urls.into(), NAME, None, SentinelServerType::Master).unwrap();
        while !is_over.load(Relaxed) {
            let outcome = client.get_connection().and_then(|mut connection| {
                connection.set_read_timeout(Some(Duration::from_secs(1)))?;
                while !is_over.load(Relaxed) {
                    step(&mut connection)?;
                }
                Ok(())
            });
            outcome.unwrap_or_else(|_| thread::sleep(Duration::from_millis(20)));
        }
    }

    /// Waits until one of the replicas is the primary, and gives it first.
    fn await_promotion<'a>(&self, replicas: &'a [Server; 2]) -> [&'a Server; 2] {
        let mut client = Client::connect(self.ports[0]);
        let mut is_chosen = |replica: &Server| client.info("master0").contains(&format!(":{},", replica.port));
        wait_until("a replica is promoted", || replicas.iter().any(&mut is_chosen));
        if is_chosen(&replicas[0]) { [&replicas[0], &replicas[1]] } else { [&replicas[1], &replicas[0]] }
    }
}

impl Drop for Sentinels {
    fn drop(&mut self) {
        for port in self.ports.iter().filter(|_| thread::panicking()) {
            eprintln!(
                "A Sentinel's log:\n{}",
                fs::read_to_string(self.folder.path().join(format!("{port}.log"))).unwrap_or_default()
            );
        }
    }
}

#[derive(Default)]
struct Queue {
    last_job: AtomicU64,
    confirmed: Mutex<BTreeSet<u64>>,
    finished: AtomicU64,
    is_over: AtomicBool,
}

impl Queue {
    fn produce(&self, connection: &mut Connection) -> RedisResult<()> {
        let job = self.last_job.fetch_add(1, Relaxed);
        let (_, replicas): (u64, u64) =
            redis::pipe().lpush("queue", job).cmd("WAIT").arg(1).arg(500).query(connection)?;
        self.confirmed.lock().unwrap().extend((replicas > 0).then_some(job));
        Ok(())
    }

    fn work(&self, connection: &mut Connection) -> RedisResult<()> {
        let taken =
            redis::cmd("BLMOVE").arg(&["queue", "active", "RIGHT", "LEFT", "0.2"]).query::<Option<u64>>(connection)?;
        let Some(job) = taken else { return Ok(()) };
        redis::pipe().atomic().lrem("active", 1, job).rpush("done", job).exec(connection)?;
        self.finished.fetch_add(1, Relaxed);
        Ok(())
    }

    /// Waits until more jobs have been confirmed, and more finished.
    #[track_caller]
    fn go_on(&self) {
        let counts = || [self.confirmed.lock().unwrap().len() as u64, self.finished.load(Relaxed)];
        let before = counts();
        wait_until("the queue has gone on", || counts().into_iter().zip(before).all(|(now, then)| now > then + 200));
    }

    /// Runs producers and workers through a failover that `strike` causes, and checks that every confirmed job is still
    /// there, once. Gives the new primary and the other replica.
    fn survive<'a>(sentinels: &Sentinels, replicas: &'a [Server; 2], strike: impl FnOnce()) -> [&'a Server; 2] {
        struct Stop<'q>(&'q Queue);
        impl Drop for Stop<'_> {
            fn drop(&mut self) {
                self.0.is_over.store(true, Relaxed);
            }
        }
        let queue = &Queue::default();
        let survivors = thread::scope(|scope| {
            for step in [Queue::produce, Queue::produce, Queue::work, Queue::work] {
                scope.spawn(move || sentinels.on_primary(&queue.is_over, |connection| step(queue, connection)));
            }
            let _stop = Stop(queue);
            queue.go_on();
            strike();
            let survivors = sentinels.await_promotion(replicas);
            queue.go_on();
            survivors
        });
        // A worker that has given up may have left a move in flight, so the lists are read at one moment.
        let reads = ["MULTI", "LRANGE queue 0 -1", "LRANGE active 0 -1", "LRANGE done 0 -1", "EXEC"];
        let (lists, mut found) = (render(&survivors[0].client().pipeline(&reads)[4]), BTreeSet::new());
        for job in lists.split(|c: char| !c.is_ascii_digit()).filter_map(|job| job.parse::<u64>().ok()) {
            assert!(found.insert(job), "job {job} is there twice");
        }
        let lost: Vec<_> = queue.confirmed.lock().unwrap().difference(&found).copied().collect();
        assert!(lost.is_empty(), "confirmed jobs are lost: {lost:?}");
        survivors
    }
}

fn start_replicas(host: &str, port: u16, flags: &[&str], folder: &TempDir) -> [Server; 2] {
    [1, 3].map(|threads| {
        let path = folder.path().join(format!("{threads}.conf"));
        fs::write(&path, format!("replicaof {host} {port}\n")).unwrap();
        let replica = Launch::hawker(threads).config_file(path).flags(flags).start();
        wait_for_text(&mut replica.client(), "master_link_status", "up");
        replica
    })
}

#[test]
fn killing_the_primary_loses_no_confirmed_job_and_it_rejoins_as_a_replica() {
    let folder = TempDir::new().unwrap();
    let launch = Launch::hawker(2).in_folder(&folder).flags(["--appendonly", "yes"]);
    let primary = launch.start();
    let port = primary.port;
    let replicas = start_replicas("127.0.0.1", port, &[], &folder);
    let sentinels = Sentinels::watch("127.0.0.1", port);
    let [new, other] = Queue::survive(&sentinels, &replicas, || drop(primary));

    let mut old = launch.flags(["--port", &port.to_string()]).start();
    old.port = port;
    // Sentinel closes the ordinary clients of a server whose role it changes.
    wait_until("the old primary is demoted", || old.log().contains("Following"));
    assert_same_data(new, &[&old, other]);
}

/// The kernel may lack the driver, and an unprivileged user cannot load it.
fn can_lay_cables() -> bool {
    let refusal = output_of("unshare -rn ip link add type veth".split(' '));
    hawker_tests::has_or_skips(refusal.is_empty(), &format!("a veth pair cannot be made: {refusal}"))
}

/// The primary has a network of its own, with one cable to everybody else and one to a client that stays on its side.
#[test]
fn a_partition_loses_no_confirmed_job() {
    const INSIDE: &str = "IN_OWN_NETWORK";
    if env::var_os(INSIDE).is_none() {
        if can_unshare() && can_lay_cables() {
            let name = thread::current().name().unwrap().to_owned();
            let mut command = Command::new("unshare");
            command.arg("-rn").arg(env::current_exe().unwrap()).args(["--exact", &name]).env(INSIDE, "1");
            let output = command.env("HAWKER_BINARY", hawker_tests::hawker_binary()).output().unwrap();
            let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
            assert!(output.status.success() && text.contains(" 1 passed"), "{text}");
        }
        return;
    }
    let run = |line: String| assert_eq!(output_of(line.split(' ')), "", "{line}");
    run("ip link set lo up".into());
    let guard = ["--min-replicas-to-write=1", "--min-replicas-max-lag=2"];
    let primary = Launch::hawker(2).under(["unshare", "-n"]).flags(OPEN).flags(guard).start();
    let id = primary.process().0;
    for (cable, network) in [("main", "192.0.2"), ("side", "198.51.100")] {
        run(format!("ip link add name {cable}0 up type veth peer name {cable}1 netns {id}"));
        run(format!("ip address add {network}.1/24 dev {cable}0"));
        run(format!("nsenter -t {id} -n ip address add {network}.2/24 dev {cable}1"));
        run(format!("nsenter -t {id} -n ip link set {cable}1 up"));
    }
    let folder = TempDir::new().unwrap();
    let replicas = start_replicas("192.0.2.2", primary.port, &OPEN, &folder);
    let sentinels = Sentinels::watch("192.0.2.2", primary.port);
    let beside = || Client::connect_to("198.51.100.2", primary.port);
    let (mut stranded, mut waiter) = (beside(), beside());
    waiter.send(&[["BLPOP", "nothing", "0"]]);

    let [new, other] = Queue::survive(&sentinels, &replicas, || {
        run(format!("nsenter -t {id} -n ip link set main1 down"));
        expect(&mut stranded, "SET unconfirmed 1 => +OK \n WAIT 1 100 => 0");
        wait_until("the lone primary refuses writes", || stranded.run("SET unconfirmed 1").starts_with("-NOREPLICAS"));
    });
    run(format!("nsenter -t {id} -n ip link set main1 up"));
    assert!(waiter.read_until_closed()[0].starts_with("-UNBLOCKED"));
    wait_until("the old primary follows the new", || primary.log().contains("Following"));
    assert_same_data(new, &[other]);
    let mut rejoined = beside();
    wait_until("it has the new primary's data", || rejoined.run("LLEN done") == new.client().run("LLEN done"));
    expect(&mut rejoined, "EXISTS unconfirmed => 0 \n SET a 1 => -READONLY...");
}
