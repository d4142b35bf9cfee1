//! Looking after history: `gc`, `forget` and `check`.

use std::io;
use std::path::{Path, PathBuf};

use nix::errno::Errno;
use parking_lot::Mutex;

use super::{Checked, Commands, Damaged, Forgotten};
use crate::history::{self, Cleaned};
use crate::overlay::{self, Error, obstacle, unreadable};
use crate::types::{Hash, Id, shown};

impl Commands {
    /// Finishes chunking, and applies retention now.
    pub fn gc(&self) -> Result<Cleaned, Error> {
        let stored = self.overlay.store.store_kept();
        let cleaned = self.overlay.space.clean().map_err(unreadable)?;
        // On a full disk, cleaning is what lets the rest be stored.
        if stored.is_err() {
            self.overlay.store.store_kept().map_err(unreadable)?;
        }
        Ok(cleaned)
    }

    /// Erases the content of every version of what is or was at `path`, here alone.
    pub fn forget_content(&self, path: &Path) -> Result<Forgotten, Error> {
        let overlay = &self.overlay;
        let failed = |error: io::Error| Error::at(path, error);
        let refuse = |path: &Path, why: &str| {
            Error::Failed(format!("{}: {why}, so nothing is forgotten", shown(path)))
        };
        if overlay.space.may_be_only_copy() {
            return Err(overlay.unreachable());
        }
        overlay.make_versions().map_err(failed)?;
        let history::Forgotten { hashes, others } =
            overlay.store.history.to_forget(path).map_err(unreadable)?;
        let top = overlay.state().find(path).map_err(failed)?;
        if top.is_none()
            && overlay::versions(&overlay.store, path)
                .map_err(failed)?
                .is_empty()
        {
            return Err(Error::at(path, Errno::ENOENT));
        }
        if let Some(top) = top
            && let Some((file, why)) = self.file_that_must_stay(top).map_err(failed)?
        {
            return Err(refuse(&file, why));
        }
        if !overlay.store.needed_content(false).is_disjoint(&hashes) {
            let why =
                "a pending change or a conflict needs one of its versions; sync or resolve first";
            return Err(refuse(path, why));
        }
        if let Some(top) = top {
            self.evict_below(top).map_err(failed)?;
        }
        overlay
            .store
            .erase(&hashes)
            .map_err(|error| match error.kind() {
                io::ErrorKind::StorageFull => Error::Failed(format!("{}: {error}", shown(path))),
                _ => unreadable(error),
            })?;
        let others = others.iter().map(|path| path.as_path().into()).collect();
        Ok(Forgotten {
            contents: hashes.len() as u64,
            others,
        })
    }

    /// A file at or below `top` whose content may not leave the cache, and why.
    fn file_that_must_stay(&self, top: Id) -> io::Result<Option<(PathBuf, &'static str)>> {
        let found = Mutex::new(None);
        self.overlay.store.each_file(top, &|state, node| {
            if let Some(why) = obstacle(state, &node)
                && (node.cached.is_some() || node.is_pending())
            {
                *found.lock() = Some((state.tree().path(node.id), why));
            }
            Ok(())
        })?;
        Ok(found.into_inner())
    }

    fn evict_below(&self, top: Id) -> io::Result<()> {
        self.overlay.store.each_file(top, &|state, node| {
            let has_content = node.cached.is_some() || !node.ranges.is_empty();
            if obstacle(state, &node).is_some() || !has_content {
                return Ok(());
            }
            if state.was_written_unseen(node.id)? {
                return Err(io::Error::other(
                    "a program is writing to it; close it first",
                ));
            }
            state.evict(node, false)
        })
    }

    /// Verifies every hash, in history and in the cache.
    pub fn check(&self, repair: bool) -> Result<Checked, Error> {
        let overlay = &self.overlay;
        overlay.store.flush_notes().map_err(unreadable)?;
        overlay.store.store_kept().map_err(unreadable)?;
        let stored = overlay
            .store
            .history
            .check(&|| overlay.store.is_stopped())
            .map_err(unreadable)?;
        let mut checked = Checked {
            contents: stored.contents,
            bytes: stored.bytes,
            damaged: Vec::new(),
        };
        for (path, hash) in self.hashed_files().map_err(unreadable)? {
            self.check_cached(&path, hash, repair, &mut checked)?;
        }
        for history::Damage { hash, versions } in stored.damaged {
            let repaired = repair && self.repair_stored(&hash).unwrap_or(false);
            for (path, version) in versions {
                let version = format!("{:.12}", version.id);
                checked.damaged.push(Damaged {
                    path: path.as_path().into(),
                    version,
                    repaired,
                });
            }
        }
        Ok(checked)
    }

    fn hashed_files(&self) -> io::Result<Vec<(PathBuf, Hash)>> {
        let files = Mutex::new(Vec::new());
        self.overlay.store.each_file(Id::ROOT, &|state, node| {
            if let Some(hash) = node.cached.and_then(|cached| cached.hash) {
                files.lock().push((state.tree().path(node.id), hash));
            }
            Ok(())
        })?;
        Ok(files.into_inner())
    }

    fn check_cached(
        &self,
        path: &Path,
        hash: Hash,
        repair: bool,
        checked: &mut Checked,
    ) -> Result<(), Error> {
        let Some((node, view)) = self.view_of(path).map_err(|error| Error::at(path, error))? else {
            return Ok(());
        };
        if node.hash() != Some(hash) {
            return Ok(());
        }
        checked.contents += 1;
        checked.bytes += view.size;
        if view.hash().ok() == Some(hash) {
            return Ok(());
        }
        let may_be_written =
            !view.is_current() || self.overlay.state().open_files.is_watched(node.ino);
        if may_be_written {
            return Ok(());
        }
        let version = node
            .version
            .map(|id| format!("{id:.12}"))
            .unwrap_or_default();
        let repaired = repair && self.repair_cached(path, hash).is_ok();
        checked.damaged.push(Damaged {
            path: path.into(),
            version,
            repaired,
        });
        Ok(())
    }

    /// From history or the carrier, or else by fetching it again.
    fn repair_cached(&self, path: &Path, hash: Hash) -> io::Result<()> {
        let overlay = &self.overlay;
        let mut copy = overlay.store.scratch()?;
        let content = match overlay.store.copy_version(&hash, &mut copy.file) {
            Ok(()) => Some(copy),
            Err(_) => overlay
                .fetcher
                .nearby()
                .and_then(|nearby| nearby.content(&hash)),
        };
        let mut state = overlay.state();
        let node = state
            .find(path)?
            .and_then(|id| state.node(id).ok())
            .ok_or(Errno::EBUSY)?;
        if node.hash() != Some(hash) || state.open_files.has_writers(node.ino) {
            return Err(Errno::EBUSY.into());
        }
        if let Some(content) = content {
            // Kept as it is, the damaged file is dropped: history has that hash already.
            return state.replace(node, content, hash, Vec::new());
        }
        if node.is_edited() || !overlay.remote.is_online() {
            return Err(Errno::ENODATA.into());
        }
        state.evict(node, false)?;
        drop(state);
        self.current_version(path)?;
        Ok(())
    }

    /// From the carrier, from a cached file, or from one that the share still has.
    fn repair_stored(&self, hash: &Hash) -> io::Result<bool> {
        let overlay = &self.overlay;
        if let Some(mut content) = overlay
            .fetcher
            .nearby()
            .and_then(|nearby| nearby.content(hash))
        {
            return Ok(overlay.store.history.store(&mut content.file)? == *hash
                && overlay.store.history.sync().is_ok());
        }
        for id in overlay.store.history.holders(hash)? {
            overlay.store.recall(id)?;
            if let Some(path) = self.path_if_only_on_share(id, hash) {
                self.current_version(&path)?;
            }
        }
        let Some(view) = overlay.store.cached_content(hash)? else {
            return Ok(false);
        };
        Ok(overlay.store.history.store(&mut view.reader())? == *hash
            && overlay.store.history.sync().is_ok())
    }

    fn path_if_only_on_share(&self, id: Id, hash: &Hash) -> Option<PathBuf> {
        let state = self.overlay.state();
        let tree = state.tree();
        let node = tree.get(id)?;
        let is_on_share = node
            .base
            .as_ref()
            .is_some_and(|base| base.hash == Some(*hash));
        if is_on_share && node.cached.is_none() {
            Some(tree.path(id))
        } else {
            None
        }
    }
}
