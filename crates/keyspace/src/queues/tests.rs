use std::collections::VecDeque;

use hawker_collections::List;

use super::register::RECORDS_MAX;
use super::*;
use crate::View;

const DB: DbIndex = DbIndex(0);
const START_MS: u64 = 1_800_000_000_000;

struct Rig {
    keyspace: Keyspace,
    journal: Journal,
    now_ms: u64,
}

impl Rig {
    fn new() -> Rig {
        Rig { keyspace: Keyspace::new(1), journal: Journal::default(), now_ms: START_MS }
    }

    fn edit(&mut self, key: &str, how: QueueUse, change: impl FnOnce(&mut List)) {
        let mut view = View::new(std::slice::from_mut(&mut self.keyspace), &mut self.journal, DB, self.now_ms);
        let mut list = view.write_or_create::<List>(key.as_bytes()).unwrap();
        change(&mut list);
        list.used_as(how);
    }

    fn push(&mut self, key: &str, end: End, count: usize) {
        self.edit(key, QueueUse::Push(end), |list| (0..count).for_each(|_| list.push(end, b"job")));
    }

    fn pop(&mut self, key: &str, end: End, count: usize) {
        self.edit(key, QueueUse::Pop(end), |list| (0..count).for_each(|_| _ = list.pop(end, |_| ())));
    }

    fn record(&mut self, key: &str) -> Option<&QueueRecord> {
        self.keyspace.refresh_queue_records(self.now_ms, &self.journal.queue_rules, |_, _| true, |_, _| false);
        self.keyspace.queue_record(DB, key.as_bytes())
    }
}

#[test]
fn counts_are_exact_and_an_age_is_never_low_or_a_quarter_high() {
    for seed in 0..8 {
        let (rng, mut rig, mut model) = (&mut fastrand::Rng::with_seed(seed), Rig::new(), VecDeque::new());
        let (mut jobs_in, pause_ms) = (0, [3, 50, 4000][seed as usize % 3]);
        for step in 0..3000 {
            rig.now_ms += rng.u64(..pause_ms);
            let (count, len) = (rng.usize(1..4), model.len());
            // Half of the seeds use the list as a queue, and the others use both ends.
            let is_odd = seed % 2 == 1 && rng.u8(..4) == 0;
            match rng.u8(..20) {
                _ if len < 4 || rng.u32(..3000) > step => {
                    rig.push("q", if is_odd { End::Front } else { End::Back }, count);
                    (0..count).for_each(|_| model.insert(if is_odd { 0 } else { model.len() }, rig.now_ms));
                    jobs_in += count as u64;
                }
                0 => {
                    let index = rng.usize(..len);
                    rig.edit("q", QueueUse::Insert(index as u64), |list| {
                        list.insert(index, End::Front, b"job").unwrap()
                    });
                    model.insert(index, rig.now_ms);
                    jobs_in += 1;
                }
                1 => {
                    let skipped = rng.usize(..len);
                    let how = QueueUse::Remove { from: End::Back, skipped: skipped as u64 };
                    rig.edit("q", how, |list| _ = list.pop(End::Back, |_| ()));
                    model.remove(len - 1 - skipped);
                }
                2 => {
                    rig.edit("q", QueueUse::Trim { front: 2 }, |list| list.trim(2..len - 1).unwrap());
                    model = model.range(2..len - 1).copied().collect();
                }
                _ => {
                    rig.pop("q", if is_odd { End::Back } else { End::Front }, count);
                    (0..count).for_each(|_| _ = if is_odd { model.pop_back() } else { model.pop_front() });
                }
            }
            let (now_ms, backlog) = (rig.now_ms, model.len() as u64);
            let record = rig.record("q").unwrap();
            assert_eq!(record.counts(), Counts { backlog, jobs_in, jobs_out: jobs_in - backlog });
            assert_eq!(record.runs().map(|run| run.count).sum::<u64>(), backlog);
            let age_ms = now_ms - model.iter().min().unwrap();
            let known_ms = now_ms - record.runs().map(|run| run.first_ms).min().unwrap();
            assert!((age_ms..=age_ms + age_ms / 4).contains(&known_ms), "seed {seed}: {known_ms} for {age_ms}");
            assert!(record.heap_bytes() < 12 << 10);
        }
    }
}

#[test]
fn rates_waits_and_the_chart_follow_a_steady_backlog() {
    let mut rig = Rig::new();
    for _ in 0..2 * 3600 {
        rig.now_ms += 1000;
        rig.push("q", End::Front, 10);
        rig.pop("q", End::Back, 5);
    }
    let now_ms = rig.now_ms;
    let record = rig.record("q").unwrap();
    let ([rate_in, rate_out], chart) = (record.rates(now_ms), record.chart(now_ms));
    assert!((rate_in - 10.0).abs() < 0.3 && (rate_out - 5.0).abs() < 0.2, "{rate_in} {rate_out}");
    assert_eq!((chart.len(), chart[1].1.backlog - chart[0].1.backlog, chart[60].1.backlog), (61, 300, 36_000));
    let (waits, hour_ms) = (record.waits(), 3_600_000);
    assert!((hour_ms * 9 / 10..hour_ms * 5 / 4).contains(&waits.recent_ms.unwrap()[0]), "{waits:?}");
    assert!(waits.count == 36_000 && record.heap_bytes() < 12 << 10);

    rig.now_ms += 660_000;
    let now_ms = rig.now_ms;
    let record = rig.record("q").unwrap();
    assert_eq!((record.rates(now_ms), record.waits().recent_ms), ([0.0; 2], None));
}

#[test]
fn an_emptied_queue_is_kept_for_an_hour_and_a_reply_list_for_a_minute() {
    let mut rig = Rig::new();
    for key in ["q", "q", "reply"] {
        rig.push(key, End::Front, 1);
        rig.pop(key, End::Back, 1);
    }
    rig.now_ms += 3_500_000;
    assert!(rig.record("q").is_some() && rig.record("reply").is_none());
    rig.now_ms += 200_000;
    assert!(rig.record("q").is_none() && rig.keyspace.databases[0].queues.bytes == 0);
}

#[test]
fn many_short_lists_neither_displace_a_queue_nor_keep_one_out() {
    let mut rig = Rig::new();
    for _ in 0..2 {
        rig.push("served", End::Front, 1);
        rig.pop("served", End::Back, 1);
    }
    for index in 0..40_000 {
        rig.now_ms += 1;
        rig.push(&format!("reply:{index}"), End::Front, 1 + index % 20);
        if index >= 30_000 && index % 10 == 0 {
            rig.push("stalled", End::Front, 1);
        }
    }
    assert_eq!(rig.keyspace.queue_records().count(), RECORDS_MAX);
    assert!(rig.record("served").is_some());
    assert_eq!(rig.record("stalled").unwrap().counts().backlog, 1000);
}

#[test]
fn a_capped_log_is_no_queue_until_it_outgrows_its_cap() {
    let mut rig = Rig::new();
    rig.push("log", End::Front, 60);
    assert!(rig.record("log").unwrap().looks_like_queue());
    rig.edit("log", QueueUse::Trim { front: 0 }, |list| list.trim(0..50).unwrap());
    rig.push("log", End::Front, 1);
    assert!(!rig.record("log").unwrap().looks_like_queue());
    rig.push("log", End::Front, 500);
    assert!(rig.record("log").unwrap().looks_like_queue());
}
