//! `sync`, `disconnect` and `reconnect`.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, mpsc};
use std::time::Duration;

use parking_lot::Mutex;

use super::fetch::jobs::Priority;
use super::fetch::pins::Tally;
use super::{EndHold, Error, Overlay, Progress, Synced};
use crate::remote::Link;
use crate::types::Id;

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

impl Overlay {
    pub fn sync(&self, watch: Watch) -> Result<Synced, Error> {
        self.watched(watch, |overlay, control| {
            overlay.remote.check().map_err(|_| overlay.unreachable())?;
            overlay.sync_all(control)
        })
    }

    pub fn disconnect(&self) -> Result<(), Error> {
        self.remote.disconnect();
        Ok(())
    }

    /// Ends all calls on the share, and waits a moment for them to leave the kernel.
    pub fn fall_asleep(&self) {
        self.remote.fall_asleep();
        // Unlike a mere sleep, a battery that runs out during it would lose what is not synced.
        let _ = self.durable.sync();
    }

    pub fn wake_up(&self) {
        self.remote.wake_up();
    }

    /// Whether nothing has shown yet that the share's path is more than an empty mount point.
    pub fn doubts_share(&self) -> bool {
        self.remote.fs_type().is_none() || self.remote.is_provisional()
    }

    pub fn reconnect(&self, hold: Option<EndHold>, watch: Watch) -> Result<Synced, Error> {
        self.watched(watch, move |overlay, control| {
            let refill = |on| overlay.state().set_metadata(|metadata| metadata.refilling = on).map_err(failed);
            let was_refilling = overlay.state().metadata.refilling;
            // Set first: once the share is accepted, any listing would take what it lacks as deleted.
            refill(hold.map_or(was_refilling, |hold| hold == EndHold::Refill))?;
            if overlay.remote.reconnect(hold.is_some()).is_err() {
                return refill(was_refilling).and(Err(overlay.unreachable()));
            }
            overlay.sync_all(control)
        })
    }

    /// Runs `work` aside while `watch` is kept informed. What has been set going goes on if the watcher gives up.
    pub fn watched<T: Send + 'static>(
        &self,
        watch: Watch,
        work: impl FnOnce(&Self, &Control) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        let counts = || {
            let fetched = [&self.jobs.files_fetched, &self.jobs.bytes_fetched, &self.bytes_sent]
                .map(|it| it.load(Ordering::Relaxed));
            [fetched[0], fetched[1], self.state().tally.sent, fetched[2]]
        };
        let (before, control, (done, result)) = (counts(), Arc::new(Control::default()), mpsc::channel());
        let shared = control.clone();
        self.spawn(move |overlay| _ = done.send(work(overlay, &shared)));
        let mut most_owed = 0;
        loop {
            let (now, owed, planned) = (counts(), self.state().urgent_work(), *control.planned.lock());
            let [files, bytes, sent, bytes_sent] = std::array::from_fn(|index| now[index] - before[index]);
            most_owed = owed.bytes.max(most_owed);
            let go_on = watch(&Progress {
                files_done: sent + files.min(planned.files),
                files_left: owed.files + planned.files.saturating_sub(files),
                bytes_done: bytes_sent + bytes.min(planned.bytes),
                bytes_left: most_owed.saturating_sub(bytes_sent).min(owed.bytes) + planned.bytes.saturating_sub(bytes),
            });
            match result.recv_timeout(if go_on { TICK } else { Duration::ZERO }) {
                Ok(result) => return result,
                Err(mpsc::RecvTimeoutError::Timeout) if go_on => {}
                Err(_) => {
                    control.given_up.store(true, Ordering::Relaxed);
                    return Err(gave_up());
                }
            }
        }
    }

    fn sync_all(&self, control: &Control) -> Result<Synced, Error> {
        let (began, before) = (self.clock.elapsed(), self.state().tally);
        let scanned = self.scan();
        self.collect_writes();
        if self.state().metadata.refilling {
            self.refresh_all(began, control)?;
        }
        self.state().expedite(None).map_err(failed)?;
        self.drain(control)?;
        self.refresh_all(began, control)?;
        self.state().set_metadata(|metadata| metadata.refilling = false).map_err(failed)?;
        self.kernel.get().inspect(|kernel| kernel.catch_up());
        scanned.map_err(|error| Error::Failed(format!("cannot search the cache directory for changes: {error}")))?;
        let (status, after) = (self.status(), self.state().tally);
        if self.settings.read_only && status.pending > 0 {
            return Err(Error::Failed(
                "the mount is read-only, so what is pending was not sent; mount without `ro`".into(),
            ));
        }
        Ok(Synced {
            sent: after.sent - before.sent,
            merged: after.merged - before.merged,
            brought_back: after.brought_back - before.brought_back,
            conflicts: status.conflicts,
            problems: status.problems,
        })
    }

    /// Takes in what programs have written through mappings, or past us.
    pub(super) fn collect_writes(&self) {
        self.look_for_writes(true);
        if let Some(kernel) = self.kernel.get() {
            let written = self.state().inodes.being_written();
            written.into_iter().for_each(|ino| kernel.collect_pages(ino));
        }
    }

    /// Waits until all that was urged is on the share, or waits for a decision.
    pub(super) fn drain(&self, control: &Control) -> Result<(), Error> {
        loop {
            if self.pool.get().is_none() {
                self.run_ready();
            }
            let (seen, owed) = (self.drained.get(), self.state().urgent_work());
            if owed.active == 0 {
                return Ok(());
            } else if !self.is_online() || self.is_stopped() {
                return Err(self.unreachable());
            } else if owed.blocked.is_some_and(|since| self.clock.elapsed() > since + 2 * self.settings.timeout) {
                let why = "an earlier call is still stuck on the share, and may yet land; nothing is lost, so try again later";
                return Err(Error::Unreachable(why.into()));
            } else if control.is_given_up() {
                return Err(gave_up());
            }
            match self.pool.get() {
                Some(_) => self.drained.wait_past(seen, TICK),
                None if self.await_due() => {}
                None => return Err(gave_up()),
            }
        }
    }

    /// Lists every known directory that we have not made since `began`, and fetches the cached files that changed.
    fn refresh_all(&self, began: Duration, control: &Control) -> Result<(), Error> {
        let going = || self.is_online() && !control.is_given_up();
        let walked = self.walk(Id::ROOT, self.throttle.transfers(), &|dir| {
            let (known, seen) = {
                let mut state = self.state();
                state.load(dir)?;
                let known = dir == Id::ROOT
                    || state.tree.get(dir).is_some_and(|dir| dir.listed)
                    || !state.tree.is_empty(dir)
                    || state.tree.is_pinned(dir);
                (known, state.listings.dir(dir).is_some_and(|dir| dir.made.is_some_and(|at| at >= began)))
            };
            // A directory that the share refuses to list keeps what is known of it.
            if known && !seen && going() && self.persist(|| self.refresh(dir)).is_err() {
                self.state().expire(dir);
            }
            Ok(known && going())
        });
        let tops = self.pin_tops();
        let missing = self.survey(&tops, None).map_err(failed)?.missing;
        control.plan(missing);
        *self.pins.missing.lock() = missing;
        let tickets = self.want_outdated(Priority::Command);
        if missing.files > 0 && self.disk_room().map_err(failed)? >= missing.bytes {
            self.fetch_pinned(&tops, Priority::Command, Some(control)).map_err(failed)?;
        }
        self.run_jobs_if_threadless();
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
