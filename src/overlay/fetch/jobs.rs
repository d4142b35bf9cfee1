//! The queue of things to get from the share. Each is fetched once, however many wait for it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use nix::errno::Errno;
use parking_lot::{Condvar, Mutex};

use super::Fetcher;
use crate::cache::Place;
use crate::overlay::TICK;
use crate::overlay::ops::wait::Halt;
use crate::types::Id;

/// Smaller files come first. Within this many bytes of size, they keep their order.
const SIZE_CLASS: u64 = 64 << 10;

/// Threads beyond `transfers` that only jobs with a waiting program may use.
const SPARE: usize = 8;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Job {
    List(Id),
    Name(Place),
    Whole(Id),
    /// Ask about one file, and keep what is here of it if it has only grown.
    Follow(Id),
    /// From and to.
    Range(Id, u64, u64),
}

/// Who wants a job done. Within each, small goes before large.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Priority {
    /// A program is waiting.
    Program,
    /// A program is about to.
    Ahead,
    Command,
    /// Nobody asked, so it is not done while paused.
    Background,
}

pub type Ticket = Arc<Slot>;

/// Priority, size, and order of arrival.
type Rank = (Priority, u64, u64);

pub struct Slot {
    pub job: Job,
    pub asked: Duration,
    rank: Mutex<Rank>,
    result: Mutex<Option<Result<(), Errno>>>,
    done: Condvar,
}

impl Slot {
    pub fn wait(&self, limit: Duration) -> Option<Result<(), Errno>> {
        let mut result = self.result.lock();
        self.done
            .wait_while_for(&mut result, |result| result.is_none(), limit);
        *result
    }

    /// Waits for the result, and gives up once `going` says no.
    pub fn wait_while(&self, going: impl Fn() -> bool) -> Option<Result<(), Errno>> {
        loop {
            let result = self.wait(TICK);
            if result.is_some() || !going() {
                return result;
            }
        }
    }

    /// It can rise while the job runs.
    pub fn priority(&self) -> Priority {
        self.rank.lock().0
    }
}

#[derive(Default)]
pub struct Jobs {
    queue: Mutex<Queue>,
    pub files_fetched: AtomicU64,
    pub bytes_fetched: AtomicU64,
}

#[derive(Default)]
struct Queue {
    open: BTreeMap<Job, Ticket>,
    waiting: BTreeMap<Rank, Ticket>,
    arrivals: u64,
    threads: usize,
}

impl Fetcher {
    /// Has a job done. It may be called under the tree's lock.
    pub(in crate::overlay) fn want(&self, job: Job, priority: Priority) -> Ticket {
        self.want_sized(job, priority, 0)
    }

    /// The operation cannot go on without this job.
    pub(in crate::overlay) fn need(&self, job: Job) -> Halt {
        if self.can_fetch() {
            Halt::Wait(self.want(job, Priority::Program), None)
        } else {
            Errno::EHOSTDOWN.into()
        }
    }

    pub(in crate::overlay) fn want_sized(&self, job: Job, priority: Priority, size: u64) -> Ticket {
        let mut queue = self.jobs.queue.lock();
        queue.arrivals += 1;
        let rank = (priority, size / SIZE_CLASS, queue.arrivals);
        let ticket = match queue.open.get(&job).cloned() {
            Some(ticket) if ticket.priority() <= priority => return ticket,
            Some(ticket) => {
                let old = std::mem::replace(&mut *ticket.rank.lock(), rank);
                if queue.waiting.remove(&old).is_none() {
                    return ticket;
                }
                ticket
            }
            None => {
                let ticket = Arc::new(Slot {
                    job: job.clone(),
                    asked: self.store.clock.elapsed(),
                    rank: Mutex::new(rank),
                    result: Mutex::new(None),
                    done: Condvar::new(),
                });
                queue.open.insert(job, ticket.clone());
                ticket
            }
        };
        queue.waiting.insert(rank, ticket.clone());
        if queue.threads < self.most_threads(priority)
            && let Some(pool) = self.store.pool.get()
            && let Some(fetcher) = self.this.upgrade()
        {
            queue.threads += 1;
            drop(queue);
            pool.run(move || fetcher.work_off_jobs());
        }
        ticket
    }

    fn most_threads(&self, priority: Priority) -> usize {
        self.throttle.transfers()
            + if priority == Priority::Program {
                SPARE
            } else {
                0
            }
    }

    /// The ranges of a file that are being fetched.
    pub(super) fn ranges_wanted(&self, id: Id) -> Vec<(u64, u64)> {
        let queue = self.jobs.queue.lock();
        let jobs = queue
            .open
            .range(Job::Range(id, 0, 0)..=Job::Range(id, u64::MAX, u64::MAX));
        jobs.filter_map(|(job, _)| {
            if let Job::Range(_, from, to) = job {
                Some((*from, *to))
            } else {
                None
            }
        })
        .collect()
    }

    pub(in crate::overlay) fn run_jobs_if_threadless(&self) {
        if !self.store.has_threads() {
            self.jobs.queue.lock().threads += 1;
            self.work_off_jobs();
        }
    }

    fn work_off_jobs(&self) {
        while let Some(ticket) = self.take_job() {
            let result = self.fetch(&ticket);
            if matches!(ticket.job, Job::Whole(_)) {
                self.jobs.files_fetched.fetch_add(1, Ordering::Relaxed);
            }
            self.jobs.queue.lock().open.remove(&ticket.job);
            *ticket.result.lock() = Some(result);
            ticket.done.notify_all();
        }
    }

    /// A thread that gets none is counted out under the same lock, so that no job is left without a
    /// thread.
    fn take_job(&self) -> Option<Ticket> {
        let mut queue = self.jobs.queue.lock();
        match queue.waiting.keys().next().copied() {
            Some(rank) if queue.threads <= self.most_threads(rank.0) => queue.waiting.remove(&rank),
            _ => {
                queue.threads -= 1;
                None
            }
        }
    }
}
