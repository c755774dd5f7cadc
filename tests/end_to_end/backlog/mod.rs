//! Long lists and streams, whose middle is compressed and spilled to disk.

mod commands;
mod faults;
mod outgrowing;

use std::ops::Range;
use std::path::PathBuf;

use hawker_tests::{Client, Frame, Launch, wait_until};
use tempfile::TempDir;

/// With these, every chunk of every list and stream goes to the spill file.
pub const SPILL_EVERYTHING: [&str; 4] = ["--queue-spill-limit", "1gb", "--queue-spill-everything", "yes"];
const SPILLING: [&str; 4] = ["--maxmemory", "4mb", "--queue-spill-limit", "1gb"];

fn hawker(threads: usize, folder: &TempDir) -> Launch {
    Launch::hawker(threads).in_folder(folder).flags([
        "--enable-debug-command",
        "yes",
        "--save",
        "",
        "--rdbcompression",
        "no",
    ])
}

/// Waits until all that is cold is on disk, and in no cache but that of the last read.
pub fn wait_for_spilling(client: &mut Client) {
    // The answer to a first request tells that the shards have had a turn since the last write.
    client.info_number("queue_spillable_bytes");
    client.wait_for_info("queue_spillable_bytes", 0);
}

fn spill_files(folder: &TempDir) -> Vec<PathBuf> {
    let paths = folder.path().read_dir().unwrap().map(|entry| entry.unwrap().path());
    paths.filter(|path| path.extension().is_some_and(|extension| extension == "spill")).collect()
}

/// About 250 bytes, which shrink.
fn json_job(number: usize) -> Vec<u8> {
    let id = fastrand::Rng::with_seed(number as u64).u128(..) >> 32;
    let class = "ActiveJob::QueueAdapters::SidekiqAdapter::JobWrapper";
    format!(
        r#"{{"retry":true,"queue":"default","class":"{class}","wrapped":"WelcomeMailerJob","args":[{number}],"jid":"{id:024x}","created_at":1766600000.{number:06},"enqueued_at":1766600001.{number:06}}}"#
    )
    .into()
}

/// 4 KB that do not.
fn random_job(number: usize) -> Vec<u8> {
    let mut job = vec![0; 4096];
    fastrand::Rng::with_seed(number as u64).fill(&mut job);
    job
}

/// A list that is pushed at its head and popped at its tail, or a stream that a group reads.
#[derive(Clone, Copy, Debug)]
struct Queue {
    key: &'static str,
    is_stream: bool,
    job: fn(usize) -> Vec<u8>,
}

const LIST: Queue = Queue { key: "jobs", is_stream: false, job: random_job };
const STREAM: Queue = Queue { key: "events", is_stream: true, job: random_job };

impl Queue {
    fn push_request(self, number: usize) -> Vec<Vec<u8>> {
        let start = if self.is_stream {
            format!("XADD {} {}-1 job", self.key, number + 1)
        } else {
            format!("LPUSH {}", self.key)
        };
        start.split(' ').map(Vec::from).chain([(self.job)(number)]).collect()
    }

    #[track_caller]
    fn push(self, client: &mut Client, numbers: Range<usize>) {
        if self.is_stream && numbers.start == 0 {
            assert_eq!(client.run(&format!("XGROUP CREATE {} workers 0 MKSTREAM", self.key)), "+OK");
        }
        for numbers in numbers.collect::<Vec<_>>().chunks(64) {
            client.send(&numbers.iter().map(|&number| self.push_request(number)).collect::<Vec<_>>());
            for number in numbers {
                let reply = client.read();
                assert!(!matches!(reply, Frame::Error(_)), "job {number}: {reply:?}");
            }
        }
    }

    /// The next jobs, or the error.
    fn take(self, client: &mut Client, count: usize) -> Result<Vec<Vec<u8>>, String> {
        fn items(frame: Frame) -> Vec<Frame> {
            if let Frame::Array(items) = frame { items } else { Vec::new() }
        }
        let last = |frame| items(frame).pop().unwrap_or(Frame::Null);
        let request = match self.is_stream {
            true => format!("XREADGROUP GROUP workers ann COUNT {count} NOACK STREAMS {} >", self.key),
            false => format!("RPOP {} {count}", self.key),
        };
        let jobs = match client.pipeline(&[request]).remove(0) {
            Frame::Error(error) => return Err(error),
            reply if self.is_stream => items(last(last(reply))).into_iter().map(|entry| last(last(entry))).collect(),
            reply => items(reply),
        };
        Ok(jobs.into_iter().map(|job| if let Frame::Bulk(job) = job { job } else { panic!("{job:?}") }).collect())
    }

    #[track_caller]
    fn expect(self, client: &mut Client, numbers: Range<usize>) {
        for numbers in numbers.collect::<Vec<_>>().chunks(37) {
            let jobs = self.take(client, numbers.len()).unwrap();
            assert!(
                jobs.into_iter().eq(numbers.iter().map(|&number| (self.job)(number))),
                "{self:?}, jobs {numbers:?}"
            );
        }
    }
}

#[test]
fn a_backlog_is_compressed_unless_that_is_switched_off() {
    const JOBS: usize = 32_000;
    for (threads, queue) in [(1, LIST), (3, STREAM)] {
        let (server, queue) = (Launch::hawker(threads).start(), Queue { job: json_job, ..queue });
        let mut client = server.client();
        let plain_bytes = (JOBS * json_job(0).len()) as u64;
        assert_eq!(client.run("CONFIG SET queue-compression no"), "+OK");
        queue.push(&mut client, 0..JOBS / 2);
        assert_eq!(client.info_number("queue_compressed_bytes"), 0);
        assert_eq!(client.run("CONFIG SET queue-compression yes"), "+OK");
        queue.push(&mut client, JOBS / 2..JOBS);
        wait_until("the middle is compressed", || client.info_number("used_memory_dataset") < plain_bytes / 2);

        assert_eq!(client.run("CONFIG SET list-compress-depth 1"), "+OK");
        wait_until("all but the ends is", || {
            client.info_number("queue_compressed_original_bytes") > plain_bytes * 19 / 20
        });
        let used_bytes = client.info_number("used_memory_dataset");
        assert!((plain_bytes / 10..plain_bytes / 3).contains(&used_bytes), "{used_bytes}");
        let key_bytes: u64 = client.run(&format!("MEMORY USAGE {}", queue.key)).parse().unwrap();
        assert!(key_bytes.abs_diff(used_bytes) < used_bytes / 10, "{key_bytes} and {used_bytes}");
        queue.expect(&mut client, 0..JOBS);
        client.run("FLUSHALL");
        client.wait_for_info("mem_queue_cold", 0);
    }
}

#[test]
fn a_short_queue_and_data_that_does_not_shrink_stay_as_they_are() {
    let server = Launch::hawker(1).start();
    let mut client = server.client();
    Queue { key: "short", job: json_job, ..LIST }.push(&mut client, 0..6000);
    [LIST, STREAM].into_iter().for_each(|queue| queue.push(&mut client, 0..1500));
    assert_eq!((client.info_number("mem_queue_cold"), client.info("queue_spill_status")), (0, "off".into()));
}
