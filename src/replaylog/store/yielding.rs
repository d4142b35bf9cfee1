//! Reading a directory from DIR and going through its entries, which for a large one take too long
//! for one hold of the tree's lock.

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
/// it, so what was read stays valid until then.
pub(super) type Reading = Arc<OnceLock<Mutex<Option<Stored>>>>;

impl State {
    /// As `load`, but others may take the lock while the disk is read. What was read still enters the
    /// tree in one hold.
    pub fn load_yielding(state: &mut MutexGuard<Self>, id: Id) -> io::Result<()> {
        if state.needs_loading(id)
            && let Some(dir) = state.disk().existing(id)?
        {
            let reading = state.listings.reading(id);
            // After a failure, `load` tries again and reports it.
            let read = || Mutex::new(Stored::read(&dir).ok());
            state.open_files.hold(id);
            MutexGuard::unlocked(state, || reading.get_or_init(read));
            state.open_files.forget(id, 1);
        }
        state.load(id)
    }

    /// Visits a directory's entries, and lets others take the lock between batches. As with `readdir`,
    /// a name that is there all along is met, and one that comes or goes may not be.
    fn each_entry(
        state: &mut MutexGuard<Self>,
        dir: Id,
        mut visit: impl FnMut(&mut Self, Id) -> io::Result<()>,
    ) -> io::Result<()> {
        Self::load_yielding(state, dir)?;
        state.listings.enter(dir);
        let mut from = 0;
        let visited = loop {
            let (ids, next) = state.tree().batch_from(dir, from, BATCH);
            let visited = ids.into_iter().try_for_each(|id| visit(state, id));
            match next {
                Some(cookie) if visited.is_ok() => from = cookie,
                _ => break visited,
            }
            MutexGuard::bump(state);
        };
        state.listings.leave(dir);
        visited
    }

    /// As `each_entry`, for the files in `top`, or for `top` if that is a file.
    pub(super) fn each_file_in(
        state: &mut MutexGuard<Self>,
        top: Id,
        mut visit: impl FnMut(&mut Self, Node) -> io::Result<()>,
    ) -> io::Result<()> {
        let mut visit_file = |state: &mut Self, id| match state.tree().get(id) {
            Some(node) if node.kind == Kind::File => visit(state, node.clone()),
            _ => Ok(()),
        };
        visit_file(state, top)?;
        Self::each_entry(state, top, visit_file)
    }

    /// Collects what `pick` makes of the nodes that `each_entry` meets.
    pub fn pick_entries<T>(
        state: &mut MutexGuard<Self>,
        dir: Id,
        mut pick: impl FnMut(&Self, &Node) -> Option<T>,
    ) -> io::Result<Vec<T>> {
        let mut picked = Vec::new();
        Self::each_entry(state, dir, |state, id| {
            picked.extend(state.tree().get(id).and_then(|node| pick(state, node)));
            Ok(())
        })?;
        Ok(picked)
    }

    /// Likewise for `each_file_in`.
    pub fn pick_files<T>(
        state: &mut MutexGuard<Self>,
        top: Id,
        mut pick: impl FnMut(&Self, &Node) -> Option<T>,
    ) -> io::Result<Vec<T>> {
        let mut picked = Vec::new();
        Self::each_file_in(state, top, |state, file| {
            picked.extend(pick(state, &file));
            Ok(())
        })?;
        Ok(picked)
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
