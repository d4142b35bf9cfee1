//! How an operation waits for the share: it gives up its locks, says what it needs, and is run
//! again.

use std::io;
use std::time::Duration;

use nix::errno::Errno;
use parking_lot::Mutex;

use crate::cache::Process;
use crate::overlay::Overlay;
use crate::overlay::fetch::jobs::{Job, Priority, Ticket};
use crate::replaylog::State;
use crate::types::Id;

/// The longest that the share may hold up something that the cache could answer.
const GRACE: Duration = Duration::from_millis(250);
/// A wait this short is not counted against the grace: a near share may be asked about any number
/// of directories.
const FREE: Duration = Duration::from_millis(15);
/// Spent grace comes back at this fraction of the time that passes.
const RECOVERY: u32 = 8;
const SIGNAL_CHECK: Duration = Duration::from_millis(100);
const PAUSE: Duration = Duration::from_millis(2);
/// Waits for one operation. More mean that the file changes faster than it can be fetched.
const ROUNDS: usize = 64;

pub type Op<T> = Result<T, Halt>;

pub enum Halt {
    Error(Errno),
    /// Run the operation again when the job is done, or after this long if the cache can answer
    /// without it.
    Wait(Ticket, Option<Duration>),
    /// Run it again in a moment: a step is about to take its view of the file.
    Pause,
}

impl Halt {
    /// Of an operation that never waits for the share.
    pub fn errno(self) -> Errno {
        if let Self::Error(errno) = self {
            errno
        } else {
            Errno::EIO
        }
    }
}

impl From<Errno> for Halt {
    fn from(errno: Errno) -> Self {
        Self::Error(errno)
    }
}

impl From<io::Error> for Halt {
    fn from(error: io::Error) -> Self {
        Self::Error(errno_of(&error))
    }
}

pub fn errno_of(error: &io::Error) -> Errno {
    error.raw_os_error().map_or(Errno::EIO, Errno::from_raw)
}

/// One operation's runs so far.
#[derive(Default)]
pub struct Turn {
    /// The calling thread, if it is a program's.
    pub caller: Option<u32>,
    /// Set where the caller's process is known without asking the kernel.
    process: Option<Process>,
    waited: Vec<Job>,
}

impl Turn {
    pub fn of(caller: u32) -> Self {
        Self {
            caller: Some(caller),
            ..Self::default()
        }
    }

    #[cfg(test)]
    pub fn by(process: Option<Process>) -> Self {
        Self {
            process,
            ..Self::default()
        }
    }

    pub fn has_waited(&self, job: &Job) -> bool {
        self.waited.contains(job)
    }
}

/// The grace is shared, because one path lookup is many operations. This is when all of it will be
/// back.
#[derive(Default)]
pub struct Patience(Mutex<Duration>);

impl Patience {
    fn left(&self, now: Duration) -> Duration {
        GRACE.saturating_sub(self.0.lock().saturating_sub(now) / RECOVERY)
    }

    fn spend(&self, waited: Duration, now: Duration) {
        if waited > FREE {
            let mut whole_at = self.0.lock();
            *whole_at = ((*whole_at).max(now - waited) + waited * (RECOVERY + 1))
                .min(now + GRACE * RECOVERY);
        }
    }
}

impl Overlay {
    /// It may read from `/proc`, so it is asked before the tree is locked.
    pub(in crate::overlay) fn process(&self, turn: &Turn) -> Option<Process> {
        turn.process
            .or_else(|| self.callers.process_of(turn.caller?))
    }

    /// The operation would like this job done first, if that takes no longer than the grace.
    pub(super) fn prefer(&self, job: Job, turn: &Turn) -> Op<()> {
        if turn.has_waited(&job) || !self.remote.is_online() {
            return Ok(());
        }
        let ticket = self.fetcher.want(job, Priority::Program);
        let now = self.clock.elapsed();
        if self.settings.fresh.is_zero() {
            return Err(Halt::Wait(ticket, Some(Duration::MAX)));
        }
        let late = self
            .remote
            .silent_for()
            .max(now.saturating_sub(ticket.asked));
        let limit = self.patience.left(now).min(GRACE.saturating_sub(late));
        if limit < Duration::from_millis(1) {
            Ok(())
        } else {
            Err(Halt::Wait(ticket, Some(limit)))
        }
    }

    pub(super) fn prefer_listing_from_nearby(&self, dir: Id, turn: &Turn) -> Op<()> {
        let job = Job::List(dir);
        if turn.has_waited(&job) || !self.fetcher.can_fetch() {
            return Ok(());
        }
        let ticket = self.fetcher.want(job, Priority::Program);
        Err(Halt::Wait(ticket, Some(GRACE)))
    }

    /// How long what is known of a directory is still trusted. Zero if the share should be asked.
    pub(in crate::overlay) fn trust(&self, state: &State, dir: Id) -> Duration {
        let known = state.tree().get(dir).is_some_and(|dir| {
            dir.base.is_some() && (dir.listed || !state.tree().is_empty(dir.id))
        });
        if !known || !self.remote.is_online() {
            return self.settings.fresh.max(Duration::from_millis(100));
        }
        state.listings.dir(dir).map_or(Duration::ZERO, |dir| {
            dir.fresh_until.saturating_sub(self.clock.elapsed())
        })
    }

    pub(super) fn revalidate(&self, state: &State, dir: Id, turn: &Turn) -> Op<()> {
        if self.trust(state, dir).is_zero() {
            self.prefer(Job::List(dir), turn)
        } else {
            Ok(())
        }
    }

    /// Returns once a step that is about to take its view of the file has done so.
    pub(super) fn await_view(&self, ino: Id) {
        while self.store.has_threads() && self.state().must_pause(ino) {
            self.clock.sleep(PAUSE);
        }
    }

    /// Runs an operation to its end in this thread.
    pub fn block<T>(&self, op: impl FnMut(&Self, &Turn) -> Op<T>) -> Result<T, Errno> {
        self.resume(Turn::default(), None, op)
    }

    /// Goes on with an operation whose first run, if any, ended in `halt`.
    pub(in crate::overlay) fn resume<T>(
        &self,
        mut turn: Turn,
        mut halt: Option<Halt>,
        mut op: impl FnMut(&Self, &Turn) -> Op<T>,
    ) -> Result<T, Errno> {
        while turn.waited.len() < ROUNDS {
            let result = match halt.take() {
                Some(halt) => Err(halt),
                None => op(self, &turn),
            };
            match result {
                Ok(done) => return Ok(done),
                Err(Halt::Error(errno)) => return Err(errno),
                Err(Halt::Pause) => self.clock.sleep(PAUSE),
                Err(Halt::Wait(ticket, limit)) => {
                    self.wait(&ticket, limit, turn.caller)?;
                    turn.waited.push(ticket.job.clone());
                }
            }
        }
        Err(Errno::EIO)
    }

    pub(in crate::overlay) fn wait(
        &self,
        ticket: &Ticket,
        limit: Option<Duration>,
        caller: Option<u32>,
    ) -> Result<(), Errno> {
        self.fetcher.run_jobs_if_threadless();
        let began = self.clock.elapsed();
        let result = loop {
            let left = limit.map_or(Duration::MAX, |limit| {
                limit.saturating_sub(self.clock.elapsed() - began)
            });
            match ticket.wait(left.min(SIGNAL_CHECK)) {
                Some(result) => break result,
                None if left <= SIGNAL_CHECK => break Ok(()),
                None if caller.is_some_and(is_being_ended) => return Err(Errno::EINTR),
                None => {}
            }
        };
        if limit.is_none() {
            return result;
        }
        let now = self.clock.elapsed();
        self.patience.spend(now - began, now);
        Ok(())
    }
}

/// The kernel lets a caller go only when we answer, and `fuser` does not pass its INTERRUPT on.
pub fn is_being_ended(thread: u32) -> bool {
    let status = std::fs::read_to_string(format!("/proc/{thread}/status")).unwrap_or_default();
    let mask = |key: &str| {
        let value = status.lines().find_map(|line| line.strip_prefix(key));
        value
            .and_then(|value| u64::from_str_radix(value.trim(), 16).ok())
            .unwrap_or(0)
    };
    let ending = [
        libc::SIGHUP,
        libc::SIGINT,
        libc::SIGQUIT,
        libc::SIGKILL,
        libc::SIGTERM,
    ]
    .map(|signal| 1 << (signal - 1));
    let pending = mask("SigPnd:") | mask("ShdPnd:");
    let deliverable = pending & !mask("SigBlk:");
    deliverable & ending.iter().sum::<u64>() != 0
}
