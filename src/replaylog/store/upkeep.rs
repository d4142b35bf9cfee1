//! Background work on this device: syncing the log, feeding history, checkpoints, and the search of
//! DIR.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use super::state::State;
use crate::history;
use crate::replaylog::store::Store;
use crate::replaylog::threads::ThreadPool;
use crate::types::{Hash, Id};

pub(super) const SYNC_AFTER: Duration = Duration::from_millis(500);
const IDLE_AFTER: Duration = Duration::from_secs(10);
pub(super) const AFTER_FAILURE: Duration = Duration::from_secs(30);
const PAUSE_AFTER_COST: u32 = 20;
const BETWEEN_TRIMS: Duration = Duration::from_millis(300);
const NOTES_BACKLOG: usize = 8192;
/// Nodes that bulk work may add to memory before it has to free some.
const NODES_BACKLOG: usize = 50_000;

impl Store {
    pub(in crate::replaylog) fn start(self: &Arc<Self>) {
        let pool = self.pool.get_or_init(|| Arc::new(ThreadPool::default()));
        let run = |pool: &Arc<ThreadPool>, task: fn(&Arc<Self>)| {
            let store = self.clone();
            pool.run(move || task(&store));
        };
        // These two have to keep up with programs. All else can wait for the processor.
        run(pool, Self::tend_log);
        run(pool, Self::tend_memory);
        run(&self.background, Self::tend_kept);
        run(&self.background, |store| {
            store.report(
                "cannot search the cache directory for changes",
                store.scan(),
            );
        });
    }

    pub(super) fn report(&self, what: &str, result: io::Result<()>) -> bool {
        let mut warning = self.warning.lock();
        match &result {
            Err(error) if !self.is_stopped() => {
                tracing::warn!("{what}: {error}");
                *warning = Some(format!("{what}: {error}"));
            }
            _ => {
                warning.take_if(|warning| warning.starts_with(what));
            }
        }
        result.is_ok()
    }

    fn tend_log(self: &Arc<Self>) {
        let mut limit = Some(IDLE_AFTER);
        // Feeding history and checkpoints can be slow, so they never delay the next sync.
        let next_chores = Arc::new(parking_lot::Mutex::new(Duration::ZERO));
        while !self.is_stopped() {
            let busy = self.signals.logged.wait(limit);
            let are_put_off = next_chores
                .try_lock()
                .is_none_or(|next| self.clock.elapsed() < *next);
            limit = (busy || are_put_off).then_some(IDLE_AFTER);
            if busy {
                std::thread::sleep(SYNC_AFTER);
                self.report("cannot sync the log", self.durable.sync());
            }
            let store = self.clone();
            let next_chores = next_chores.clone();
            self.background.run(move || {
                let Some(mut next) = next_chores.try_lock() else {
                    return;
                };
                let began = store.clock.elapsed();
                if began < *next {
                    return;
                }
                let succeeded = store.chores(!busy);
                let now = store.clock.elapsed();
                // Each round rewrites much of history's indexes, so a slow one is not soon repeated.
                let by_cost = ((now - began) * PAUSE_AFTER_COST).min(IDLE_AFTER / 2);
                *next = now + if succeeded { by_cost } else { AFTER_FAILURE };
            });
        }
    }

    fn chores(&self, idle: bool) -> bool {
        let noted = self.report("cannot write history", self.flush_notes());
        self.report(
            "cannot count what the share has lost",
            self.notice_setback(),
        );
        if idle {
            State::trim_if_large(&mut self.state());
        }
        let state = self.state();
        let due = state.journal.checkpoint_is_due(state.tree(), idle);
        drop(state);
        if noted && due {
            return self.report("cannot write status files", self.checkpoint());
        }
        noted
    }

    /// Frees memory behind a program that goes through a large tree.
    fn tend_memory(self: &Arc<Self>) {
        let count = || self.state().tree().len();
        let mut least = 0;
        while self.signals.crowded.wait(None) && !self.is_stopped() {
            least = count().min(least);
            // A tree that cannot shrink is not searched again until it has grown.
            if count() > least + least / 16 {
                State::trim_if_large(&mut self.state());
                State::prune_if_crowded(&mut self.state());
                self.keep_memory_down();
                least = count();
            }
            std::thread::sleep(BETWEEN_TRIMS);
        }
    }

    /// Bulk work that outruns history helps to feed it, so that notes do not pile up in memory.
    pub(in crate::replaylog) fn keep_history_abreast(&self) {
        if self.state().journal.new_notes() > NOTES_BACKLOG {
            self.report("cannot write history", self.flush_notes());
        }
    }

    /// Bulk work that outruns checkpoints waits for one, so that what it is done with can leave memory.
    pub(super) fn keep_memory_down(&self) {
        let count = || self.state().tree().len();
        let mut least = self.least_nodes.lock();
        *least = count().min(*least);
        // If little could be freed, wait until the tree has grown by half.
        let allowance = NODES_BACKLOG.max(*least / 2);
        if count() <= *least + allowance {
            return;
        }
        State::trim_if_large(&mut self.state());
        if count() > *least + allowance / 2 && self.state().would_checkpoint_free_memory() {
            self.report("cannot write status files", self.checkpoint());
        }
        *least = count();
    }

    /// Brings history's tables up to date with the log.
    pub fn flush_notes(&self) -> io::Result<()> {
        let mut notes = self.unapplied_notes.lock();
        notes.extend(self.state().journal.take_notes());
        self.follow_clock(&notes);
        if notes.is_empty() {
            return Ok(());
        }
        // History must never be ahead of the log that survives a loss of power.
        self.durable.sync()?;
        self.apply_notes(&notes)?;
        *notes = Vec::new();
        self.follow_clock(&notes);
        Ok(())
    }

    /// As `flush_notes`, for whoever is about to read history: a file that grows on the share gets
    /// a version of what it has so far.
    pub fn catch_up_history(&self) -> io::Result<()> {
        // A full disk must not stop a look at the past.
        let _ = self.state().close_versions(true);
        self.flush_notes()
    }

    fn follow_clock(&self, coming: &[history::Notes]) {
        let boot = self.state().metadata().boot.id.clone();
        let present = history::Present {
            now: self.clock.now(),
            elapsed: self.clock.elapsed(),
            coming,
            boot: &boot,
            is_confirmed: self.clock.is_confirmed(),
        };
        if let Err(error) = self.history.follow_clock(&present) {
            tracing::debug!("cannot check history's dates: {error}");
        }
    }

    fn apply_notes(&self, notes: &[history::Notes]) -> io::Result<()> {
        match self.history.apply(notes) {
            Err(history::Error::Full) => {
                self.state().journal.release_reserve();
                Ok(self.history.apply(notes)?)
            }
            Err(error @ history::Error::Damaged { .. }) => {
                // They would pile up for ever, and hold back every checkpoint.
                *self.warning.lock() = Some(format!("{error}"));
                Ok(())
            }
            other => Ok(other?),
        }
    }

    /// Whether all of DIR has been searched, after waiting up to `limit` for that.
    pub fn has_scanned(&self, limit: Duration) -> bool {
        if !self.has_threads() {
            return self.scan().is_ok();
        }
        self.scanned
            .try_lock_for(limit)
            .is_some_and(|scanned| *scanned)
    }

    /// Takes up whatever changed in DIR while it was unmounted. Only the first call has anything to
    /// do.
    pub fn scan(&self) -> io::Result<()> {
        let mut scanned = self.scanned.lock();
        if !*scanned {
            self.walk(Id::ROOT, 1, &|_| Ok(true))?;
            self.state().set_metadata(|metadata| {
                metadata.doubt_before = None;
                metadata.doubt_since = None;
            })?;
            self.verify_suspects()?;
            *scanned = true;
        }
        Ok(())
    }

    /// Makes a file, its base and the log survive a loss of power. The caller has synced the file's
    /// data.
    pub fn make_durable(&self, base: Option<Hash>) -> io::Result<()> {
        let mut dirs = self.unsynced_dirs.lock();
        dirs.extend(self.state().journal.take_unsynced());
        self.sync_dirs(&dirs, base)?;
        dirs.clear();
        Ok(())
    }

    fn sync_dirs(&self, ids: &BTreeSet<Id>, base: Option<Hash>) -> io::Result<()> {
        if ids.len() > 64 {
            return self.sync_disk();
        }
        for id in ids {
            let dir = self.state().disk().existing(*id)?;
            if let Some(dir) = dir {
                dir.sync_all()?;
            }
        }
        self.kept.sync(base)?;
        self.durable.sync()
    }
}

impl State {
    /// On a full disk, the walk may be the one that finds what to evict.
    fn would_checkpoint_free_memory(&mut self) -> bool {
        self.journal.is_any_status_file_behind()
            && !self.scheduler.is_held()
            && self.journal.reclaim_reserve()
    }
}
