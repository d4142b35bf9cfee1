//! Long work, and whoever waits for it.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, mpsc};
use std::time::Duration;

use parking_lot::Mutex;

use super::fetch::pins::Tally;
use super::{Error, Overlay, Progress};

/// How often a wait looks up, to report or to give up.
pub const TICK: Duration = Duration::from_millis(100);

/// Told how far a long command is. It returns false to stop waiting.
pub type Watch<'a> = &'a mut dyn FnMut(&Progress) -> bool;

/// What a long command and whoever waits for it know of each other.
#[derive(Default)]
pub struct Control {
    given_up: AtomicBool,
    /// What it is going to fetch.
    planned: Mutex<Tally>,
}

impl Control {
    pub fn is_given_up(&self) -> bool {
        self.given_up.load(Ordering::Relaxed)
    }

    pub fn plan(&self, fetching: Tally) {
        *self.planned.lock() = fetching;
    }
}

struct Traffic {
    fetched: Tally,
    sent: Tally,
}

impl Traffic {
    fn since(&self, before: &Self) -> Self {
        Self {
            fetched: self.fetched.less(before.fetched),
            sent: self.sent.less(before.sent),
        }
    }
}

impl Overlay {
    /// Runs `work` aside while `watch` is kept informed. What has been set going goes on if the
    /// watcher gives up.
    pub fn watched<T: Send + 'static>(
        &self,
        watch: Watch,
        work: impl FnOnce(&Self, &Control) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        let before = self.traffic();
        let control = Arc::new(Control::default());
        let (done, result) = mpsc::channel();
        let shared = control.clone();
        self.spawn(move |overlay| {
            // The watcher may have given up.
            let _ = done.send(work(overlay, &shared));
        });
        let mut most_to_send = 0;
        loop {
            let Traffic { fetched, sent } = self.traffic().since(&before);
            let backlog = self.state().urgent_work();
            let planned = *control.planned.lock();
            most_to_send = backlog.bytes.max(most_to_send);
            let bytes_to_send = most_to_send.saturating_sub(sent.bytes).min(backlog.bytes);
            let to_fetch = planned.less(fetched);
            let go_on = watch(&Progress {
                files_done: sent.files + fetched.files.min(planned.files),
                files_left: backlog.files + to_fetch.files,
                bytes_done: sent.bytes + fetched.bytes.min(planned.bytes),
                bytes_left: bytes_to_send + to_fetch.bytes,
            });
            match result.recv_timeout(if go_on { TICK } else { Duration::ZERO }) {
                Ok(result) => return result,
                Err(mpsc::RecvTimeoutError::Timeout) if go_on => {}
                Err(_) => {
                    control.given_up.store(true, Ordering::Relaxed);
                    return Err(Error::gave_up());
                }
            }
        }
    }

    /// Since the mount began.
    fn traffic(&self) -> Traffic {
        let fetched = Tally {
            files: self.fetcher.jobs.files_fetched.load(Ordering::Relaxed),
            bytes: self.fetcher.jobs.bytes_fetched.load(Ordering::Relaxed),
        };
        let bytes = self.engine.throttle.bytes_sent();
        let files = self.state().tally.sent;
        Traffic {
            fetched,
            sent: Tally { files, bytes },
        }
    }
}
