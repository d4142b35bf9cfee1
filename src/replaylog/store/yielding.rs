//! Loading a directory and going through it, which for a large one takes too long for one hold of
//! the tree's lock.

use std::fs::File;
use std::io;
use std::sync::{Arc, OnceLock};

use parking_lot::{Mutex, MutexGuard};

use super::load::BATCH;
use super::state::State;
use crate::cache::status::{self, Loaded};
use crate::cache::{Disk, Found, Node, Tree};
use crate::types::{Id, Kind};

/// A directory's status file, and what is really in it.
#[derive(Default)]
pub(super) struct Stored {
    pub status: Loaded,
    /// In the tree's order, in which they are compared fastest.
    pub found: Vec<Found>,
}

impl Stored {
    fn read(dir: &File) -> io::Result<Self> {
        let status = status::read(dir)?;
        let mut found = Disk::list(dir)?;
        found.sort_by_cached_key(|found| Tree::cookie(&found.name));
        Ok(Self { status, found })
    }
}

/// One reading of a directory, for all who wait for it. Nothing changes a directory without loading
/// it, so it holds until then.
pub(super) type Reading = Arc<OnceLock<Mutex<Option<Stored>>>>;

impl State {
    /// As `load`, but others may take the lock while the disk is read.
    pub fn load_yielding(state: &mut MutexGuard<Self>, id: Id) -> io::Result<()> {
        if state.needs_loading(id)
            && let Some(dir) = state.disk().existing(id)?
        {
            let reading = state.listings.reading(id);
            // After a failure, `load` tries again and reports it.
            let read = || Mutex::new(Stored::read(&dir).ok());
            MutexGuard::unlocked(state, || reading.get_or_init(read));
        }
        state.load(id)
    }

    /// Picks from a directory's entries, and lets others take the lock in between. An entry that
    /// arrives meanwhile is passed over.
    pub fn pick_entries<T>(
        state: &mut MutexGuard<Self>,
        dir: Id,
        mut pick: impl FnMut(&Self, &Node) -> Option<T>,
    ) -> io::Result<Vec<T>> {
        Self::load_yielding(state, dir)?;
        state.listings.enter(dir);
        let mut picked = Vec::new();
        for (index, ids) in state.tree().child_ids(dir).chunks(BATCH).enumerate() {
            if index > 0 {
                MutexGuard::bump(state);
            }
            picked.extend(
                state
                    .tree()
                    .still_in(dir, ids)
                    .filter_map(|node| pick(state, node)),
            );
        }
        state.listings.leave(dir);
        Ok(picked)
    }

    /// As `pick_entries`, from the files in `top`, or from `top` if that is a file.
    pub fn pick_files<T>(
        state: &mut MutexGuard<Self>,
        top: Id,
        mut pick: impl FnMut(&Self, &Node) -> Option<T>,
    ) -> io::Result<Vec<T>> {
        match state.tree().get(top) {
            Some(file) if file.kind == Kind::File => Ok(Vec::from_iter(pick(state, file))),
            _ => Self::pick_entries(state, top, |state, node| {
                (node.kind == Kind::File).then(|| pick(state, node))?
            }),
        }
    }

    pub(super) fn stored(&mut self, id: Id) -> io::Result<Stored> {
        let reading = self.listings.take_reading(id);
        if let Some(stored) = reading.and_then(|reading| reading.get()?.lock().take()) {
            return Ok(stored);
        }
        match self.disk().existing(id)? {
            Some(dir) => Stored::read(&dir),
            None => Ok(Stored::default()),
        }
    }
}
