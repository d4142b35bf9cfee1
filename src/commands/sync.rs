//! `sync`, `disconnect` and `reconnect`.

use super::status::{setback_row, status_of};
use super::{Commands, EndHold, Synced};
use crate::overlay::{Control, Error, Overlay, TICK, Watch};

impl Commands {
    pub fn sync(&self, watch: Watch) -> Result<Synced, Error> {
        let synced = self.overlay.watched(watch, |overlay, control| {
            overlay.remote.check().map_err(|_| overlay.unreachable())?;
            sync_all(overlay, control)
        })?;
        Ok(self.with_news(synced))
    }

    /// Adds what the user has to act on outside stashfs, also if it happened in the background.
    fn with_news(&self, synced: Synced) -> Synced {
        let since = std::mem::replace(&mut *self.shown_until.lock(), self.overlay.clock.now());
        let diverged = self.overlay.store.history.events_of_kind("diverged", since);
        Synced {
            diverged: diverged.unwrap_or_default(),
            ..synced
        }
    }

    pub fn disconnect(&self) -> Result<(), Error> {
        self.overlay.remote.disconnect();
        Ok(())
    }

    pub fn reconnect(&self, hold: Option<EndHold>, watch: Watch) -> Result<Synced, Error> {
        let synced = self.overlay.watched(watch, move |overlay, control| {
            let was_refilling = overlay.state().metadata().refilling;
            // Set first: once the share is accepted, any listing would take what it lacks as
            // deleted.
            set_refilling(
                overlay,
                hold.map_or(was_refilling, |hold| hold == EndHold::Refill),
            )?;
            if overlay.remote.reconnect(hold.is_some()).is_err() {
                set_refilling(overlay, was_refilling)?;
                return Err(overlay.unreachable());
            }
            let synced = sync_all(overlay, control)?;
            if hold == Some(EndHold::Accept) && synced.setback.is_none() {
                overlay.state().end_setback().map_err(Error::of_cache)?;
            }
            Ok(synced)
        })?;
        Ok(self.with_news(synced))
    }
}

fn set_refilling(overlay: &Overlay, refilling: bool) -> Result<(), Error> {
    overlay
        .state()
        .set_metadata(|metadata| metadata.refilling = refilling)
        .map_err(Error::of_cache)
}

fn sync_all(overlay: &Overlay, control: &Control) -> Result<Synced, Error> {
    let began = overlay.clock.elapsed();
    let before = overlay.state().tally;
    let known_setback = setback_row(&overlay.state());
    // If the search fails, what is known of is still sent.
    let scanned = overlay.store.scan();
    overlay.collect_writes();
    if overlay.state().metadata().refilling {
        overlay.refresh_all(began, control)?;
    }
    overlay.state().expedite(None).map_err(Error::of_cache)?;
    drain(overlay, control)?;
    overlay.refresh_all(began, control)?;
    set_refilling(overlay, false)?;
    overlay.await_kernel();
    scanned.map_err(|error| {
        Error::Failed(format!(
            "cannot search the cache directory for changes: {error}"
        ))
    })?;

    // A sync must not fail because history is full or damaged, which `status` reports.
    if overlay.store.flush_notes().is_ok() {
        let _ = overlay.store.notice_setback();
    }
    let status = status_of(overlay);
    let after = overlay.state().tally;
    if overlay.settings.read_only && status.pending > 0 {
        let why = "the mount is read-only, so what is pending was not sent; mount without `ro`";
        return Err(Error::Failed(why.into()));
    }
    Ok(Synced {
        sent: after.sent - before.sent,
        merged: after.merged - before.merged,
        brought_back: after.brought_back - before.brought_back,
        conflicts: status.conflicts,
        problems: status.problems,
        local: status.local,
        doubt: status.doubt,
        diverged: Vec::new(),
        setback: status
            .setback
            .filter(|setback| known_setback.as_ref() != Some(setback)),
    })
}

/// Waits until all that was expedited is on the share, or waits for a decision.
pub(super) fn drain(overlay: &Overlay, control: &Control) -> Result<(), Error> {
    loop {
        if overlay.store.pool.get().is_none() {
            overlay.engine.run_ready();
        }
        let seen = overlay.store.signals.drained.get();
        let backlog = overlay.state().urgent_work();
        if backlog.active == 0 {
            return Ok(());
        }
        if !overlay.remote.is_online() || overlay.store.is_stopped() {
            return Err(overlay.unreachable());
        }
        if backlog
            .blocked
            .is_some_and(|since| overlay.clock.elapsed() > since + 2 * overlay.settings.timeout)
        {
            let why = "an earlier call is still stuck on the share, and may yet land; nothing is lost, so try again later";
            return Err(Error::Unreachable(why.into()));
        }
        if control.is_given_up() {
            return Err(Error::gave_up());
        }
        if overlay.store.pool.get().is_some() {
            overlay.store.signals.drained.wait_past(seen, TICK);
        } else if !overlay.engine.await_due() {
            return Err(Error::gave_up());
        }
    }
}
