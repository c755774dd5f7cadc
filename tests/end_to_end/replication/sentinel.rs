//! Failover by three real Sentinels, under a job queue that confirms its jobs with WAIT.

mod upgrade;

use std::process::Command;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;
use std::{fs, thread};

use hawker_tests::{Client, Launch, Server, free_port, wait_until};
use redis::sentinel::{SentinelClient, SentinelServerType};
use redis::{Connection, RedisResult};
use tempfile::TempDir;

use super::{assert_same_data, wait_for_text};
use crate::confirmed_queue::Queue;
use crate::tools::{Background, expect, is_in_own_network, lay_cables, set_main_cable};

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

/// Runs a queue through a failover that `strike` causes, and checks that every confirmed job is still there, once. Gives the
/// new primary and the other replica.
fn survive<'a>(sentinels: &Sentinels, replicas: &'a [Server; 2], strike: impl FnOnce()) -> [&'a Server; 2] {
    let queue = Queue::default();
    let survivors = queue.run_through(&|is_over, step| sentinels.on_primary(is_over, step), || {
        strike();
        sentinels.await_promotion(replicas)
    });
    queue.assert_none_is_lost(&mut survivors[0].client());
    survivors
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
    let [new, other] = survive(&sentinels, &replicas, || drop(primary));

    let mut old = launch.flags(["--port", &port.to_string()]).start();
    old.port = port;
    // Sentinel closes the ordinary clients of a server whose role it changes.
    wait_until("the old primary is demoted", || old.log().contains("Following"));
    assert_same_data(new, &[&old, other]);
}

/// The primary has a network of its own, with one cable to everybody else and one to a client that stays on its side.
#[test]
fn a_partition_loses_no_confirmed_job() {
    if !is_in_own_network() {
        return;
    }
    let guard = ["--min-replicas-to-write=1", "--min-replicas-max-lag=2"];
    let primary = Launch::hawker(2).under(["unshare", "-n"]).flags(OPEN).flags(guard).start();
    lay_cables(&primary);
    let folder = TempDir::new().unwrap();
    let replicas = start_replicas("192.0.2.2", primary.port, &OPEN, &folder);
    let sentinels = Sentinels::watch("192.0.2.2", primary.port);
    let beside = || Client::connect_to("198.51.100.2", primary.port);
    let (mut stranded, mut waiter) = (beside(), beside());
    waiter.send(&[["BLPOP", "nothing", "0"]]);

    let [new, other] = survive(&sentinels, &replicas, || {
        set_main_cable(&primary, "down");
        expect(&mut stranded, "SET unconfirmed 1 => +OK \n WAIT 1 100 => 0");
        wait_until("the lone primary refuses writes", || stranded.run("SET unconfirmed 1").starts_with("-NOREPLICAS"));
    });
    set_main_cable(&primary, "up");
    assert!(waiter.read_until_closed()[0].starts_with("-UNBLOCKED"));
    wait_until("the old primary follows the new", || primary.log().contains("Following"));
    assert_same_data(new, &[other]);
    let mut rejoined = beside();
    wait_until("it has the new primary's data", || rejoined.run("LLEN done") == new.client().run("LLEN done"));
    expect(&mut rejoined, "EXISTS unconfirmed => 0 \n SET a 1 => -READONLY...");
}
