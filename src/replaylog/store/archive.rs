//! Moving old versions from `Kept` into history, in the background.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;

use super::Store;
use super::state::By;
use super::upkeep::{AFTER_FAILURE, SYNC_AFTER};
use crate::cache::Kept;
use crate::history::{self, History};
use crate::types::Hash;

const BATCH: usize = 256;

/// All that takes content out of `Kept`. It is behind a lock, so that nothing is stored just after
/// it was erased.
pub struct Archiver {
    kept: Arc<Kept>,
    history: Arc<History>,
}

impl Archiver {
    pub fn new(kept: Arc<Kept>, history: Arc<History>) -> Self {
        Self { kept, history }
    }

    /// What cannot be stored stays kept, and does not hold up the rest.
    fn store(&self, batch: Vec<Hash>) -> io::Result<()> {
        let mut result = Ok(());
        let mut done = Vec::new();
        for hash in batch {
            match self.store_one(&hash) {
                Ok(()) => done.push(hash),
                Err(error) => result = Err(error),
            }
        }
        self.history.sync()?;
        self.release(&done)?;
        result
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

    fn release<'a>(&self, hashes: impl IntoIterator<Item = &'a Hash>) -> io::Result<()> {
        for hash in hashes {
            self.kept.release(hash)?;
        }
        Ok(())
    }
}

impl Store {
    pub(super) fn tend_kept(self: &Arc<Self>) {
        while !self.is_stopped() {
            std::thread::sleep(SYNC_AFTER);
            let stored = self.report("cannot store old versions", self.store_kept());
            if stored {
                self.signals.keeping.wait(None);
            } else {
                // A deletion notifies, and on a full disk it must not wait to free its space.
                self.signals.keeping.wait(Some(AFTER_FAILURE));
            }
        }
    }

    /// Chunks what was kept into history.
    pub fn store_kept(&self) -> io::Result<()> {
        let archiver = self.archiver.lock();
        loop {
            let batch = self.kept.some(BATCH);
            if batch.is_empty() || self.is_stopped() {
                return Ok(());
            }
            let stored = archiver.store(batch);
            self.signals.growing.notify();
            if let Err(error) = stored {
                if error.raw_os_error() == Some(libc::ENOSPC) {
                    self.drop_unneeded_kept(&archiver)?;
                }
                return Err(error);
            }
        }
    }

    /// On a full disk, deleting a file has to free its space.
    fn drop_unneeded_kept(&self, archiver: &Archiver) -> io::Result<()> {
        // Listed first: what is kept after that may be needed by a change that is later still.
        let mut spare = self.kept.some(usize::MAX);
        let needed = self.needed_content(false);
        spare.retain(|hash| !needed.contains(hash) && !self.history.is_held(hash).unwrap_or(true));
        if spare.is_empty() {
            return Ok(());
        }
        archiver.release(&spare)?;
        let dropped = spare.len();
        let detail = format!("the disk is full: {dropped} old versions were not kept");
        let mut state = self.state();
        let event = state.event("space", "".as_ref(), detail);
        state.commit(By::Us, vec![event])
    }

    /// Removes these contents from history, and from what is on its way there.
    pub fn erase(&self, hashes: &BTreeSet<Hash>) -> io::Result<()> {
        let archiver = self.archiver.lock();
        archiver.release(hashes)?;
        match self.history.forget(hashes) {
            // The log takes its reserve back out of whatever is freed.
            Err(history::Error::TracesRemain { to_free }) => {
                let to_free = to_free + self.settings.reserve;
                Err(history::Error::TracesRemain { to_free }.into())
            }
            forgotten => Ok(forgotten?),
        }
    }

    /// Content that a pending change or a conflict cannot do without. With `deleted`, also the
    /// bases of unsent deletions, which a new file of that name would inherit.
    pub fn needed_content(&self, deleted: bool) -> BTreeSet<Hash> {
        let state = self.state();
        let mut needed = BTreeSet::new();
        let pending = state
            .tree()
            .pending()
            .filter(|node| deleted || node.place.is_some() || node.intent.is_some());
        for node in pending.chain(
            state
                .open_files
                .watched()
                .into_iter()
                .filter_map(|ino| state.tree().first_name(ino)),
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
}
