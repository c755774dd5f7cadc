//! A load of job queues for any RESP server: producers and blocked workers, all on one epoll thread.

mod ledger;
mod wire;
mod workload;

use std::io::{Error, Result};
use std::net::SocketAddr;
use std::num::NonZeroU32;
use std::time::{Duration, Instant};

use hawker_resp::Frame;
use hdrhistogram::Histogram;
use nix::errno::Errno;
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags};
use nix::sys::timerfd::{ClockId, Expiration, TimerFd, TimerFlags, TimerSetTimeFlags};

use self::ledger::{Ledger, Pushed};
use self::wire::Wire;
pub use self::workload::Workload;

/// After so long without a reply, the missing jobs count as lost.
const PATIENCE: Duration = Duration::from_secs(10);
const TIMER: u64 = u64::MAX;

#[derive(Clone, Copy, Debug)]
pub enum Pace {
    /// Each producer pushes again when its last job has been answered and delivered, until the time is up.
    Closed { limit: Duration },
    /// Jobs are due at even intervals whatever the server does, so a stall delays every job that it should.
    Open { jobs_per_s: NonZeroU32 },
}

pub struct Outcome {
    pub job_count: usize,
    pub elapsed: Duration,
    /// From when a job was due until a worker had it.
    pub latencies_ns: Histogram<u64>,
}

struct Producer {
    wire: Wire,
    /// The replies and deliveries that have yet to come.
    awaited: usize,
}

struct Worker {
    wire: Wire,
    take: Vec<u8>,
    is_finishing: bool,
}

/// One call of [`Load::run`].
struct Run {
    pace: Pace,
    start: Instant,
    job_count: usize,
    pushed_count: usize,
    /// The replies and deliveries that have yet to come, on all connections.
    awaited: usize,
    latencies_ns: Histogram<u64>,
}

/// Connected producers and blocked workers. All keys begin with `queue-load:`.
pub struct Load {
    workload: Workload,
    queues: Vec<String>,
    control: Wire,
    /// Their epoll tokens follow the workers'.
    producers: Vec<Producer>,
    workers: Vec<Worker>,
    epoll: Epoll,
    timer: TimerFd,
    ledger: Ledger,
    random: fastrand::Rng,
    request: Vec<u8>,
}

impl Load {
    pub fn connect(
        address: SocketAddr,
        workload: Workload,
        producer_count: usize,
        worker_count: usize,
    ) -> Result<Self> {
        let mut load = Self {
            workload,
            queues: workload.queues(),
            control: Wire::connect(address)?,
            producers: Vec::new(),
            workers: Vec::new(),
            epoll: Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?,
            timer: TimerFd::new(ClockId::CLOCK_MONOTONIC, TimerFlags::TFD_CLOEXEC)?,
            ledger: Ledger::default(),
            random: fastrand::Rng::with_seed(0),
            request: Vec::new(),
        };
        load.expect_no_lists(worker_count, "exist already")?;
        load.epoll.add(&load.timer, EpollEvent::new(EpollFlags::EPOLLIN | EpollFlags::EPOLLET, TIMER))?;
        for token in 0..worker_count + producer_count {
            let mut wire = Wire::connect(address)?;
            // A full accept queue would cost a second for each connection that it drops.
            if token % 64 == 0 || token >= worker_count {
                wire.call(&["PING"])?;
            }
            load.epoll.add(&wire.socket, EpollEvent::new(EpollFlags::EPOLLIN, token as u64))?;
            if token < worker_count {
                let take = workload.take(token);
                wire.send(&take)?;
                load.workers.push(Worker { wire, take, is_finishing: false });
            } else {
                load.producers.push(Producer { wire, awaited: 0 });
            }
        }
        load.wait_until_blocked()?;
        Ok(load)
    }

    /// Pushes so many jobs, and returns when each has been delivered and finished.
    pub fn run(&mut self, job_count: usize, pace: Pace) -> Result<Outcome> {
        let latencies_ns = Histogram::new(3).map_err(Error::other)?;
        let mut run = Run { pace, start: Instant::now(), job_count, pushed_count: 0, awaited: 0, latencies_ns };
        (0..self.producers.len()).try_for_each(|producer| self.push_if_free(&mut run, producer))?;
        self.push_due(&mut run)?;
        let (mut events, mut replies) = ([EpollEvent::empty(); 256], Vec::new());
        while run.pushed_count < run.job_count || run.awaited > 0 {
            let ready_count = match self.epoll.wait(&mut events, PATIENCE.as_millis() as u16) {
                Ok(0) => {
                    let lost = self.ledger.undelivered_count();
                    return Err(Error::other(format!("the server fell silent with {lost} jobs undelivered")));
                }
                Err(Errno::EINTR) => 0,
                ready_count => ready_count?,
            };
            for event in &events[..ready_count] {
                match event.data() {
                    TIMER => self.push_due(&mut run)?,
                    token => self.receive(&mut run, token as usize, &mut replies)?,
                }
            }
        }
        Ok(Outcome { job_count: run.job_count, elapsed: run.start.elapsed(), latencies_ns: run.latencies_ns })
    }

    /// Checks that no second copy of a job is on its way or left behind, and removes the load's keys.
    pub fn finish(mut self) -> Result<()> {
        self.wait_until_blocked()?;
        self.expect_no_lists(self.workers.len(), "still hold jobs after all were delivered")?;
        self.epoll.delete(&self.timer)?;
        if self.epoll.wait(&mut [EpollEvent::empty()], 1u8)? > 0 {
            return Err(Error::other("a reply came after all jobs were delivered"));
        }
        self.control.call(&Workload::clean_up()).map(drop)
    }

    fn receive(&mut self, run: &mut Run, token: usize, replies: &mut Vec<Frame>) -> Result<()> {
        if let Some(producer) = token.checked_sub(self.workers.len()) {
            self.producers[producer].wire.receive(replies)?;
            return replies.drain(..).try_for_each(|_| self.count_off(run, producer));
        }
        self.workers[token].wire.receive(replies)?;
        replies.drain(..).try_for_each(|reply| self.work(run, token, &reply))
    }

    fn work(&mut self, run: &mut Run, index: usize, reply: &Frame) -> Result<()> {
        let worker = &mut self.workers[index];
        let last = if let Frame::Array(parts) = reply { parts.last() } else { Some(reply) };
        let job = match last {
            Some(Frame::Bulk(job)) if !worker.is_finishing => job,
            Some(Frame::Integer(1)) if worker.is_finishing => {
                worker.is_finishing = false;
                run.awaited -= 1;
                return worker.wire.send(&worker.take);
            }
            _ => return Err(Error::other(format!("a worker was told {reply:?}"))),
        };
        let Pushed { due, producer } = self.ledger.deliver(job)?;
        run.latencies_ns.record(due.elapsed().as_nanos() as u64).map_err(Error::other)?;
        self.request.clear();
        self.workload.finish(&mut self.request, index, job);
        worker.is_finishing = !self.request.is_empty();
        run.awaited += usize::from(worker.is_finishing);
        worker.wire.send(if worker.is_finishing { &self.request } else { &worker.take })?;
        self.count_off(run, producer)
    }

    fn count_off(&mut self, run: &mut Run, producer: usize) -> Result<()> {
        let awaited = &mut self.producers[producer].awaited;
        *awaited = awaited.checked_sub(1).ok_or_else(|| Error::other("a producer got a reply too many"))?;
        run.awaited -= 1;
        self.push_if_free(run, producer)
    }

    fn push_if_free(&mut self, run: &mut Run, producer: usize) -> Result<()> {
        let Pace::Closed { limit } = run.pace else { return Ok(()) };
        if self.producers[producer].awaited > 0 || run.pushed_count == run.job_count {
            return Ok(());
        }
        let now = Instant::now();
        self.push(run, producer, now)?;
        if now - run.start > limit {
            run.job_count = run.pushed_count;
        }
        Ok(())
    }

    fn push_due(&mut self, run: &mut Run) -> Result<()> {
        let Pace::Open { jobs_per_s } = run.pace else { return Ok(()) };
        while run.pushed_count < run.job_count {
            let due = run.start + Duration::from_secs(run.pushed_count as u64) / jobs_per_s.get();
            let wait = due.saturating_duration_since(Instant::now());
            if !wait.is_zero() {
                return Ok(self.timer.set(Expiration::OneShot(wait.into()), TimerSetTimeFlags::empty())?);
            }
            self.push(run, run.pushed_count % self.producers.len(), due)?;
        }
        Ok(())
    }

    fn push(&mut self, run: &mut Run, producer: usize, due: Instant) -> Result<()> {
        let job = self.ledger.add(Pushed { due, producer });
        let queue = &self.queues[self.random.usize(..self.queues.len())];
        self.request.clear();
        let awaited = self.workload.push(&mut self.request, queue, &job) + 1;
        run.pushed_count += 1;
        run.awaited += awaited;
        self.producers[producer].awaited += awaited;
        self.producers[producer].wire.send(&self.request)
    }

    fn expect_no_lists(&mut self, worker_count: usize, fault: &str) -> Result<()> {
        match self.control.call(&[vec!["EXISTS".into()], self.workload.lists(worker_count)].concat())? {
            Frame::Integer(0) => Ok(()),
            _ => Err(Error::other(format!("lists named queue-load:* {fault}"))),
        }
    }

    /// A server whose INFO does not count blocked clients is taken to be ready.
    fn wait_until_blocked(&mut self) -> Result<()> {
        let deadline = Instant::now() + PATIENCE;
        while let Frame::Bulk(info) = self.control.call(&["INFO", "clients"])? {
            let info = String::from_utf8_lossy(&info);
            let blocked = info.lines().find_map(|line| line.strip_prefix("blocked_clients:")?.parse::<usize>().ok());
            if blocked.is_none_or(|count| count >= self.workers.len()) {
                break;
            }
            if Instant::now() > deadline {
                return Err(Error::other("some workers are not blocked, although the queues should be empty"));
            }
            std::thread::sleep(Duration::from_millis(1));
        }
        Ok(())
    }
}
