//! Background work on this device: syncing the log, feeding history, checkpoints, and the search of
//! DIR.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use super::state::By;
use crate::history;
use crate::replaylog::engine::Engine;
use crate::replaylog::threads::ThreadPool;
use crate::types::{Hash, Id};

const SYNC_AFTER: Duration = Duration::from_millis(500);
const IDLE_AFTER: Duration = Duration::from_secs(10);
const AFTER_FAILURE: Duration = Duration::from_secs(30);
const KEPT_BATCH: usize = 256;
const NOTES_BACKLOG: usize = 8192;

impl Engine {
    pub fn start(self: &Arc<Self>) {
        let pool = self.pool.get_or_init(|| Arc::new(ThreadPool::default()));
        let run = |pool: &Arc<ThreadPool>, task: fn(&Arc<Self>)| {
            let engine = self.clone();
            pool.run(move || task(&engine));
        };
        // The log's sync has a deadline. All else can wait for the processor.
        run(pool, Self::tend_log);
        run(&self.background, Self::tend_kept);
        run(&self.background, Self::dispatch);
        run(&self.background, |engine| {
            engine.report(
                "cannot search the cache directory for changes",
                engine.scan(),
            );
        });
        self.remote.start();
    }

    fn report(&self, what: &str, result: io::Result<()>) -> bool {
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
            let busy = self.logged.wait(limit);
            limit = (busy || next_chores.is_locked()).then_some(IDLE_AFTER);
            if busy {
                std::thread::sleep(SYNC_AFTER);
                self.report("cannot sync the log", self.durable.sync());
            }
            let engine = self.clone();
            let next_chores = next_chores.clone();
            self.background.run(move || {
                let Some(mut next) = next_chores.try_lock() else {
                    return;
                };
                if engine.clock.elapsed() < *next {
                    return;
                }
                let succeeded = engine.chores(!busy);
                if !succeeded {
                    *next = engine.clock.elapsed() + AFTER_FAILURE;
                }
            });
        }
    }

    fn chores(&self, idle: bool) -> bool {
        let noted = self.report("cannot write history", self.flush_notes());
        if idle {
            self.state().trim_if_large();
        }
        let due = self.state().checkpoint_is_due(idle);
        if noted && due {
            return self.report("cannot write status files", self.checkpoint());
        }
        noted
    }

    /// Bulk work that outruns history helps to feed it, so that notes do not pile up in memory.
    pub(in crate::replaylog) fn keep_history_abreast(&self) {
        if self.state().new_notes > NOTES_BACKLOG {
            self.report("cannot write history", self.flush_notes());
        }
    }

    /// Brings history's tables up to date with the log.
    pub fn flush_notes(&self) -> io::Result<()> {
        let _in_order = self.noting.lock();
        let mut notes = {
            let mut state = self.state();
            state.new_notes = 0;
            std::mem::take(&mut state.notes)
        };
        if notes.is_empty() {
            return Ok(());
        }
        // History must never be ahead of the log that survives a loss of power.
        let applied = self.durable.sync().and_then(|()| self.apply_notes(&notes));
        if applied.is_err() {
            let mut state = self.state();
            notes.append(&mut state.notes);
            state.notes = notes;
        }
        applied
    }

    fn apply_notes(&self, notes: &[history::Notes]) -> io::Result<()> {
        match self.history.apply(notes) {
            Err(history::Error::Full) => {
                self.state().log.release_reserve();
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

    fn tend_kept(self: &Arc<Self>) {
        while !self.is_stopped() {
            std::thread::sleep(SYNC_AFTER);
            let stored = self.report("cannot store old versions", self.store_kept());
            if stored {
                self.keeping.wait(None);
            } else {
                // A deletion rings, and on a full disk it must not wait to free its space.
                self.keeping.wait(Some(AFTER_FAILURE));
            }
        }
    }

    /// Chunks what was kept into history.
    pub fn store_kept(&self) -> io::Result<()> {
        let _alone = self.storing.lock();
        loop {
            let batch = self.kept.some(KEPT_BATCH);
            if batch.is_empty() || self.is_stopped() {
                return Ok(());
            }
            let mut failure = None;
            let mut done = Vec::new();
            for hash in batch {
                match self.store_one(&hash) {
                    Ok(()) => done.push(hash),
                    Err(error) => failure = Some(error),
                }
            }
            self.history.sync()?;
            for hash in &done {
                self.kept.release(hash)?;
            }
            self.growing.notify();
            if let Some(error) = failure {
                if error.raw_os_error() == Some(libc::ENOSPC) {
                    self.drop_unneeded_kept()?;
                }
                return Err(error);
            }
        }
    }

    fn store_one(&self, hash: &Hash) -> io::Result<()> {
        if let Some(kept) = self.kept.get(hash)? {
            // Also if history has it already: storing checks that copy, and mends it.
            match self.history.store(&mut kept.reader()) {
                // Cut short by a loss of power, or by an edit while unmounted: it is not that
                // version any more.
                Err(history::Error::Io(error)) if error.kind() == io::ErrorKind::UnexpectedEof => {}
                stored => {
                    stored?;
                }
            }
        }
        Ok(())
    }

    /// Removes these contents from history, and from what is on its way there.
    pub fn erase(&self, hashes: &BTreeSet<Hash>) -> io::Result<()> {
        let _alone = self.storing.lock();
        for hash in hashes {
            self.kept.release(hash)?;
        }
        match self.history.forget(hashes) {
            // The log takes its reserve back out of whatever is freed.
            Err(history::Error::TracesRemain { to_free }) => Err(history::Error::TracesRemain {
                to_free: to_free + self.settings.reserve,
            }
            .into()),
            forgotten => Ok(forgotten?),
        }
    }

    /// Content that a pending change or a conflict cannot do without. With `deleted`, also the
    /// bases of unsent deletions, which a new file of that name would inherit.
    pub fn needed_content(&self, deleted: bool) -> BTreeSet<Hash> {
        let state = self.state();
        let mut needed = BTreeSet::new();
        let pending = state
            .tree
            .pending()
            .filter(|node| deleted || node.place.is_some() || node.intent.is_some());
        for node in pending.chain(
            state
                .watched
                .iter()
                .filter_map(|ino| state.tree.first_name(*ino)),
        ) {
            let theirs = node
                .conflict
                .iter()
                .flat_map(|it| it.journals.iter().flatten().chain([&it.theirs]));
            let bases = theirs
                .map(|theirs| &theirs.base)
                .chain(&node.base)
                .chain(node.conflict_base());
            needed.extend(bases.filter_map(|base| base.hash));
            if let Some(base) = &node.base
                && let Some(unconfirmed) = base.unconfirmed.as_deref()
            {
                needed.insert(*unconfirmed);
            }
            if let Some(crate::cache::Intent::Write { hash, .. }) = node.intent.as_deref() {
                needed.insert(*hash);
            }
        }
        needed
    }

    /// On a full disk, deleting a file has to free its space.
    fn drop_unneeded_kept(&self) -> io::Result<()> {
        let mut spare = self.kept.some(usize::MAX);
        let needed = self.needed_content(false);
        spare.retain(|hash| !needed.contains(hash) && !self.history.is_held(hash).unwrap_or(true));
        if spare.is_empty() {
            return Ok(());
        }
        for hash in &spare {
            self.kept.release(hash)?;
        }
        let mut state = self.state();
        let event = state.event(
            "space",
            "".as_ref(),
            format!(
                "the disk is full: {} old versions were not kept",
                spare.len()
            ),
        );
        state.commit(By::Us, vec![event])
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
            *scanned = true;
        }
        Ok(())
    }

    /// Makes a file, its base and the log survive a loss of power. The caller has synced the file's
    /// data.
    pub fn make_durable(&self, base: Option<Hash>) -> io::Result<()> {
        let _in_turn = self.fsyncing.lock();
        let ids = std::mem::take(&mut self.state().backlog.unsynced);
        let synced = self.sync_dirs(&ids, base);
        if synced.is_err() {
            self.state().backlog.unsynced.extend(ids);
        }
        synced
    }

    fn sync_dirs(&self, ids: &BTreeSet<Id>, base: Option<Hash>) -> io::Result<()> {
        if ids.len() > 64 {
            return self.sync_disk();
        }
        for id in ids {
            let dir = {
                let state = &mut *self.state();
                state.disk.existing(&state.tree, *id)?
            };
            if let Some(dir) = dir {
                dir.sync_all()?;
            }
        }
        self.kept.sync(base)?;
        self.durable.sync()
    }
}
