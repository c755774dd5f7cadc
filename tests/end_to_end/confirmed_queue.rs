//! A reliable queue whose producers ask WAIT to confirm each job, for the tests of failover. Its keys are in one slot.

use std::collections::BTreeSet;
use std::sync::Mutex;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::thread;

use hawker_tests::{Client, render, wait_until};
use redis::{Connection, RedisResult};

/// One turn of a producer or a worker.
pub type Step<'a> = &'a dyn Fn(&mut Connection) -> RedisResult<()>;

#[derive(Default)]
pub struct Queue {
    /// A push counts as confirmed without WAIT.
    trusts_replies: bool,
    last_job: AtomicU64,
    confirmed: Mutex<BTreeSet<u64>>,
    finished: AtomicU64,
}

impl Queue {
    pub fn without_wait() -> Queue {
        Queue { trusts_replies: true, ..Queue::default() }
    }

    fn produce(&self, connection: &mut Connection) -> RedisResult<()> {
        let job = self.last_job.fetch_add(1, Relaxed);
        let mut push = redis::pipe();
        push.lpush("{done}queue", job);
        if !self.trusts_replies {
            push.cmd("WAIT").arg(1).arg(500);
        }
        let replies: Vec<u64> = push.query(connection)?;
        self.confirmed.lock().unwrap().extend((replies.last() > Some(&0)).then_some(job));
        Ok(())
    }

    fn work(&self, connection: &mut Connection) -> RedisResult<()> {
        let taken = redis::cmd("BLMOVE")
            .arg(&["{done}queue", "{done}active", "RIGHT", "LEFT", "0.2"])
            .query::<Option<u64>>(connection)?;
        let Some(job) = taken else { return Ok(()) };
        redis::pipe().atomic().lrem("{done}active", 1, job).rpush("done", job).exec(connection)?;
        self.finished.fetch_add(1, Relaxed);
        Ok(())
    }

    /// Waits until more jobs have been confirmed, and more finished.
    #[track_caller]
    pub fn go_on(&self) {
        let counts = || [self.confirmed.lock().unwrap().len() as u64, self.finished.load(Relaxed)];
        let before = counts();
        wait_until("the queue has gone on", || counts().into_iter().zip(before).all(|(now, then)| now > then + 200));
    }

    /// Runs producers and workers through a failover. `on_primary` repeats a step until it is told that all is over.
    pub fn run_through<T>(&self, on_primary: &(dyn Fn(&AtomicBool, Step) + Sync), fail_over: impl FnOnce() -> T) -> T {
        struct Stop<'a>(&'a AtomicBool);
        impl Drop for Stop<'_> {
            fn drop(&mut self) {
                self.0.store(true, Relaxed);
            }
        }
        let is_over = &AtomicBool::new(false);
        thread::scope(|scope| {
            for step in [Queue::produce, Queue::produce, Queue::work, Queue::work] {
                scope.spawn(move || on_primary(is_over, &|connection| step(self, connection)));
            }
            let _stop = Stop(is_over);
            self.go_on();
            let outcome = fail_over();
            self.go_on();
            outcome
        })
    }

    /// Checks that the new primary has every confirmed job, once.
    pub fn assert_none_is_lost(&self, primary: &mut Client) {
        // A worker that has given up may have left a move in flight, so the lists are read at one moment.
        let reads = ["MULTI", "LRANGE {done}queue 0 -1", "LRANGE {done}active 0 -1", "LRANGE done 0 -1", "EXEC"];
        let (lists, mut found) = (render(&primary.pipeline(&reads)[4]), BTreeSet::new());
        for job in lists.split(|c: char| !c.is_ascii_digit()).filter_map(|job| job.parse::<u64>().ok()) {
            assert!(found.insert(job), "job {job} is there twice");
        }
        let lost: Vec<_> = self.confirmed.lock().unwrap().difference(&found).copied().collect();
        assert!(lost.is_empty(), "confirmed jobs are lost: {lost:?}");
    }
}
