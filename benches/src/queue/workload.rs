//! What the producers and the workers of each workload say.

use hawker_resp::encode_request;

const PREFIX: &str = "queue-load:";
/// The set in which a transaction notes its queue.
const REGISTRY: &str = "queue-load:names";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Workload {
    /// LPUSH and BRPOP on one queue.
    Single,
    /// Thousands of workers, each blocked on the same 20 queues.
    Wide,
    /// BLMOVE to a list for each worker, then LREM.
    Reliable,
    /// `MULTI, SADD, LPUSH, EXEC` on a few hot queues, as Sidekiq pushes.
    Transaction,
}

impl Workload {
    pub const ALL: [Self; 4] = [Self::Single, Self::Wide, Self::Reliable, Self::Transaction];

    pub const fn name(self) -> &'static str {
        match self {
            Self::Single => "single",
            Self::Wide => "wide",
            Self::Reliable => "reliable",
            Self::Transaction => "transaction",
        }
    }

    pub fn default_worker_count(self) -> usize {
        if self == Self::Wide { 4000 } else { 100 }
    }

    pub(super) fn queues(self) -> Vec<String> {
        let count = match self {
            Self::Single | Self::Reliable => 1,
            Self::Wide => 20,
            Self::Transaction => 4,
        };
        (0..count).map(|index| format!("{PREFIX}{index}")).collect()
    }

    /// Every list that holds a job at some time.
    pub(super) fn lists(self, worker_count: usize) -> Vec<String> {
        let own = (0..worker_count).filter(|_| self == Self::Reliable).map(own_list);
        self.queues().into_iter().chain(own).collect()
    }

    /// Writes the commands that push a job, and returns their number.
    pub(super) fn push(self, out: &mut Vec<u8>, queue: &str, job: &[u8]) -> usize {
        let push = [b"LPUSH", queue.as_bytes(), job];
        if self != Self::Transaction {
            encode_request(out, push);
            return 1;
        }
        encode_request(out, ["MULTI"]);
        encode_request(out, ["SADD", REGISTRY, queue]);
        encode_request(out, push);
        encode_request(out, ["EXEC"]);
        4
    }

    /// The command by which a worker waits for a job.
    pub(super) fn take(self, worker: usize) -> Vec<u8> {
        let (queues, mut out) = (self.queues(), Vec::new());
        if self == Self::Reliable {
            encode_request(&mut out, ["BLMOVE", &queues[0], &own_list(worker), "RIGHT", "LEFT", "0"]);
        } else {
            encode_request(&mut out, [&["BRPOP".into()], &queues[..], &["0".into()]].concat());
        }
        out
    }

    /// Writes the command by which a worker finishes a job, if there is one. Its reply is 1.
    pub(super) fn finish(self, out: &mut Vec<u8>, worker: usize, job: &[u8]) {
        if self == Self::Reliable {
            encode_request(out, [b"LREM", own_list(worker).as_bytes(), b"1", job]);
        }
    }

    pub(super) fn clean_up() -> [&'static str; 2] {
        ["DEL", REGISTRY]
    }
}

fn own_list(worker: usize) -> String {
    format!("{PREFIX}worker:{worker}")
}
