//! The queue of things to get from the share. Each is fetched once, however many wait for it.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use nix::errno::Errno;
use parking_lot::{Condvar, Mutex};

use super::Overlay;
use crate::cache::Place;
use crate::types::Id;

/// Threads beyond `transfers` that only jobs with a waiting program may use.
const SPARE: usize = 8;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Job {
    List(Id),
    Name(Place),
    Whole(Id),
    /// From and to.
    Range(Id, u64, u64),
}

pub type Ticket = Arc<Slot>;

pub struct Slot {
    pub job: Job,
    pub asked: Duration,
    /// A program waits for it.
    pub urgent: AtomicBool,
    taken: AtomicBool,
    result: Mutex<Option<Result<(), Errno>>>,
    done: Condvar,
}

impl Slot {
    pub fn wait(&self, limit: Duration) -> Option<Result<(), Errno>> {
        let mut result = self.result.lock();
        self.done.wait_while_for(&mut result, |result| result.is_none(), limit);
        *result
    }
}

#[derive(Default)]
pub struct Jobs(Mutex<Queue>);

#[derive(Default)]
struct Queue {
    open: BTreeMap<Job, Ticket>,
    urgent: VecDeque<Ticket>,
    background: VecDeque<Ticket>,
    threads: usize,
}

impl Overlay {
    /// Has a job done. It may be called under the tree's lock.
    pub(super) fn want(&self, job: Job, urgent: bool) -> Ticket {
        let mut queue = self.jobs.0.lock();
        let known = queue.open.get(&job).cloned();
        let ticket = known.clone().unwrap_or_else(|| {
            let (urgent, taken) = (AtomicBool::new(false), AtomicBool::new(false));
            Arc::new(Slot {
                job: job.clone(),
                asked: self.clock.elapsed(),
                urgent,
                taken,
                result: Mutex::new(None),
                done: Condvar::new(),
            })
        });
        if urgent && !ticket.urgent.swap(true, Ordering::Relaxed) && !ticket.taken.load(Ordering::Relaxed) {
            queue.urgent.push_back(ticket.clone());
        } else if known.is_none() {
            queue.background.push_back(ticket.clone());
        } else {
            return ticket;
        }
        queue.open.insert(job, ticket.clone());
        if self.crew.get().is_some() && queue.threads < self.settings.transfers + if urgent { SPARE } else { 0 } {
            queue.threads += 1;
            drop(queue);
            self.spawn(|overlay| overlay.work_off_jobs());
        }
        ticket
    }

    /// The ranges of a file that are being fetched.
    pub(super) fn ranges_wanted(&self, id: Id) -> Vec<(u64, u64)> {
        let queue = self.jobs.0.lock();
        let jobs = queue.open.range(Job::Range(id, 0, 0)..=Job::Range(id, u64::MAX, u64::MAX));
        jobs.filter_map(|(job, _)| if let Job::Range(_, from, to) = job { Some((*from, *to)) } else { None }).collect()
    }

    /// Without threads: does every queued job in the caller.
    pub(super) fn run_jobs(&self) {
        self.jobs.0.lock().threads += 1;
        self.work_off_jobs();
    }

    fn work_off_jobs(&self) {
        while let Some(ticket) = self.take_job() {
            let result = self.fetch(&ticket.job);
            self.jobs.0.lock().open.remove(&ticket.job);
            *ticket.result.lock() = Some(result);
            ticket.done.notify_all();
        }
    }

    fn take_job(&self) -> Option<Ticket> {
        let mut queue = self.jobs.0.lock();
        loop {
            let is_spare = queue.threads > self.settings.transfers;
            let next = queue.urgent.pop_front().or_else(|| if is_spare { None } else { queue.background.pop_front() });
            match next {
                // One that became urgent stands in both queues.
                Some(ticket) if ticket.taken.swap(true, Ordering::Relaxed) => {}
                Some(ticket) => return Some(ticket),
                None => {
                    queue.threads -= 1;
                    return None;
                }
            }
        }
    }
}
