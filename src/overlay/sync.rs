//! `sync`, `disconnect` and `reconnect`.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, mpsc};
use std::time::Duration;

use super::jobs::Job;
use super::{EndHold, Error, Overlay, Progress, Synced};
use crate::remote::Link;
use crate::types::Id;

const TICK: Duration = Duration::from_millis(100);

/// Told how far a long command is. It returns false to stop waiting.
pub type Watch<'a> = &'a mut dyn FnMut(&Progress) -> bool;

impl Overlay {
    pub fn sync(&self, watch: Watch) -> Result<Synced, Error> {
        self.watched(watch, |overlay, given_up| {
            overlay.remote.check().map_err(|_| overlay.unreachable())?;
            overlay.sync_all(given_up)
        })
    }

    pub fn disconnect(&self) -> Result<(), Error> {
        self.remote.disconnect();
        Ok(())
    }

    pub fn reconnect(&self, hold: Option<EndHold>, watch: Watch) -> Result<Synced, Error> {
        self.watched(watch, move |overlay, given_up| {
            let refill = |on| overlay.state().set_facts(|facts| facts.refilling = on).map_err(failed);
            let was_refilling = overlay.state().facts.refilling;
            // Set first: once the share is accepted, any listing would take what it lacks as deleted.
            refill(hold.map_or(was_refilling, |hold| hold == EndHold::Refill))?;
            if overlay.remote.reconnect(hold.is_some()).is_err() {
                return refill(was_refilling).and(Err(overlay.unreachable()));
            }
            overlay.sync_all(given_up)
        })
    }

    /// Runs `work` aside while `watch` is kept informed. What has been set going goes on if the watcher gives up.
    pub(super) fn watched(
        &self,
        watch: Watch,
        work: impl FnOnce(&Self, &AtomicBool) -> Result<(), Error> + Send + 'static,
    ) -> Result<Synced, Error> {
        let (before, bytes_before) = (self.state().tally, self.bytes_sent.load(Ordering::Relaxed));
        let (given_up, (done, result)) = (Arc::new(AtomicBool::new(false)), mpsc::channel());
        let flag = given_up.clone();
        self.spawn(move |overlay| _ = done.send(work(overlay, &flag)));
        let mut most_bytes = 0;
        loop {
            let (owed, tally) = {
                let state = self.state();
                (state.owed(), state.tally)
            };
            let bytes_done = self.bytes_sent.load(Ordering::Relaxed) - bytes_before;
            most_bytes = owed.bytes.max(most_bytes);
            let bytes_left = most_bytes.saturating_sub(bytes_done).min(owed.bytes);
            let go_on = watch(&Progress {
                files_done: tally.sent - before.sent,
                files_left: owed.files,
                bytes_done,
                bytes_left,
            });
            match result.recv_timeout(if go_on { TICK } else { Duration::ZERO }) {
                Ok(result) => break result?,
                Err(mpsc::RecvTimeoutError::Timeout) if go_on => {}
                Err(_) => {
                    given_up.store(true, Ordering::Relaxed);
                    return Err(gave_up());
                }
            }
        }
        let (status, after) = (self.status(), self.state().tally);
        Ok(Synced {
            sent: after.sent - before.sent,
            merged: after.merged - before.merged,
            brought_back: after.brought_back - before.brought_back,
            conflicts: status.conflicts,
            problems: status.problems,
        })
    }

    fn sync_all(&self, given_up: &AtomicBool) -> Result<(), Error> {
        let began = self.clock.elapsed();
        let scanned = self.scan();
        if let Some(kernel) = self.kernel.get() {
            let written = self.state().inodes.being_written();
            written.into_iter().for_each(|ino| kernel.collect_pages(ino));
        }
        if self.state().facts.refilling {
            self.refresh_all(began, given_up)?;
        }
        self.state().urge(None).map_err(failed)?;
        self.drain(given_up)?;
        self.refresh_all(began, given_up)?;
        self.state().set_facts(|facts| facts.refilling = false).map_err(failed)?;
        self.kernel.get().inspect(|kernel| kernel.catch_up());
        scanned.map_err(|error| Error::Failed(format!("cannot search the cache directory for changes: {error}")))
    }

    /// Waits until all that was urged is on the share, or waits for a decision.
    pub(super) fn drain(&self, given_up: &AtomicBool) -> Result<(), Error> {
        loop {
            if self.crew.get().is_none() {
                self.run_ready();
            }
            let (seen, owed) = (self.drained.get(), self.state().owed());
            if owed.active == 0 {
                return Ok(());
            } else if !self.is_online() || self.is_stopped() {
                return Err(self.unreachable());
            } else if owed.blocked.is_some_and(|since| self.clock.elapsed() > since + 2 * self.settings.timeout) {
                let why = "an earlier call is still stuck on the share, and may yet land; nothing is lost, so try again later";
                return Err(Error::Unreachable(why.into()));
            } else if given_up.load(Ordering::Relaxed) || self.crew.get().is_none() {
                return Err(gave_up());
            }
            self.drained.wait_past(seen, TICK);
        }
    }

    /// Lists every known directory that we have not made since `began`, and fetches the cached files that changed.
    fn refresh_all(&self, began: Duration, given_up: &AtomicBool) -> Result<(), Error> {
        let going = || self.is_online() && !given_up.load(Ordering::Relaxed);
        let walked = self.walk(Id::ROOT, self.settings.transfers, &|dir| {
            let (known, seen) = {
                let mut state = self.state();
                state.load(dir)?;
                let known =
                    dir == Id::ROOT || state.tree.get(dir).is_some_and(|dir| dir.listed) || !state.tree.is_empty(dir);
                (known, state.sight.dir(dir).is_some_and(|dir| dir.made.is_some_and(|at| at >= began)))
            };
            // A directory that the share refuses to list keeps what is known of it.
            if known && !seen && going() && self.persist(|| self.refresh(dir)).is_err() {
                self.state().expire(dir);
            }
            Ok(known && going())
        });
        let outdated: Vec<Id> = self.state().sight.outdated.iter().copied().collect();
        let tickets: Vec<_> = outdated.into_iter().map(|id| self.want(Job::Whole(id), false)).collect();
        if self.crew.get().is_none() {
            self.run_jobs();
        }
        for ticket in tickets {
            while going() && ticket.wait(TICK).is_none() {}
        }
        match going() {
            true => walked.map_err(failed),
            false if self.is_online() => Err(gave_up()),
            false => Err(self.unreachable()),
        }
    }

    pub(super) fn unreachable(&self) -> Error {
        let why = self.remote.why();
        Error::Unreachable(match self.remote.link() {
            Link::Disconnected => {
                "the share is disconnected; nothing is lost, and `stashfs reconnect` goes online".into()
            }
            Link::Held => format!(
                "the share is held: {why}; mount the right one, or use `stashfs reconnect --accept` or `--refill`"
            ),
            Link::Offline | Link::Online => {
                format!("the share is out of reach: {why}; nothing is lost, so try again later")
            }
        })
    }
}

fn gave_up() -> Error {
    Error::Unreachable("the time ran out; nothing is lost, and sending goes on in the background".into())
}

fn failed(error: std::io::Error) -> Error {
    Error::Failed(format!("the cache cannot be used: {error}; see `stashfs status`"))
}
