//! Deciding conflicts and problems: `resolve`, `retry` and `skip`.

use std::io;
use std::path::Path;

use super::sync::drain;
use super::{Commands, Sides};
use crate::cache::Node;
use crate::merge::{Clashes, SIZE_LIMIT, Side};
use crate::overlay::{Choice, Control, Error, Seen};
use crate::replaylog::is_over_delete_limit;
use crate::types::{Bytes, Hash, Id, Kind, shown};

impl Commands {
    /// The three contents of a conflict between two files.
    pub fn sides(&self, path: &Path) -> Result<Sides, Error> {
        let node = self.find_conflict(path)?;
        self.read_sides(&node)
            .map_err(|error| Error::at(path, error))
    }

    fn read_sides(&self, node: &Node) -> io::Result<Sides> {
        let not_files = || {
            io::Error::other(
                "the conflict is not between two files; use --mine, --theirs or --both",
            )
        };
        let theirs_is_file = node
            .conflict
            .as_ref()
            .is_some_and(|conflict| conflict.theirs.kind == Kind::File);
        if !theirs_is_file || node.cached.is_none() {
            return Err(not_files());
        }
        let mine = self.overlay.store.freeze(node.id)?;
        let theirs = &mine
            .node
            .conflict
            .as_ref()
            .ok_or_else(not_files)?
            .theirs
            .base;
        let base = mine.node.conflict_base();
        let base_size = base.map_or(0, |base| base.stamp.size);
        if base_size.max(mine.frozen.size).max(theirs.stamp.size) > SIZE_LIMIT {
            let limit = SIZE_LIMIT >> 20;
            return Err(io::Error::other(format!(
                "it is larger than {limit} MiB; use --mine, --theirs or --both"
            )));
        }
        Ok(Sides {
            base: base
                .and_then(|base| self.overlay.store.version_bytes(&base.hash?).ok())
                .unwrap_or_default(),
            mine: mine.bytes()?,
            theirs: self
                .overlay
                .store
                .version_bytes(&theirs.hash.ok_or_else(not_files)?)?,
            seen: Seen::of(&mine.node),
        })
    }

    /// Returns the path of the copy that `Both` makes.
    pub fn resolve(
        &self,
        path: &Path,
        choice: Choice,
        seen: Option<Seen>,
    ) -> Result<Option<Bytes>, Error> {
        let id = self.find_conflict(path)?.id;
        let copy = self
            .overlay
            .store
            .resolve(id, &choice, seen)
            .map_err(|error| Error::at(path, error))?;
        self.overlay.decided(path)?;
        Ok(copy.as_deref().map(Bytes::from))
    }

    /// Resolves a conflict by a merge in which `clashes` decides the places that both sides changed.
    pub fn merge_conflict(
        &self,
        path: &Path,
        clashes: Clashes,
        seen: Option<Seen>,
    ) -> Result<(), Error> {
        let id = self.find_conflict(path)?.id;
        let merged = self.overlay.store.merge_conflict(id, clashes, seen);
        let (content, seen) = merged.map_err(|error| Error::at(path, error))?;
        self.resolve(path, Choice::Edited(content), Some(seen))?;
        Ok(())
    }

    /// What [`Self::merge_conflict`] would accept. Keeping both sides' lines is left out where it
    /// gives what preferring a side does.
    pub fn ways_to_merge(&self, path: &Path) -> Result<Vec<Clashes>, Error> {
        let id = self.find_conflict(path)?.id;
        let mut ways = Vec::new();
        let mut results = Vec::new();
        for clashes in [
            Clashes::Prefer(Side::Mine),
            Clashes::Prefer(Side::Theirs),
            Clashes::KeepBoth,
        ] {
            let Ok((content, _)) = self.overlay.store.merge_conflict(id, clashes, None) else {
                continue;
            };
            let result = Hash::of(&content);
            if clashes != Clashes::KeepBoth || !results.contains(&result) {
                ways.push(clashes);
            }
            results.push(result);
        }
        Ok(ways)
    }

    pub fn retry(&self, path: &Path) -> Result<(), Error> {
        let overlay = &self.overlay;
        if self.names_deferred_deletions(path) {
            overlay
                .state()
                .release_delete_limit()
                .map_err(|error| Error::at(path, error))?;
            return drain(overlay, &Control::default());
        }
        let id = self.find_problem(path)?;
        overlay
            .state()
            .expedite(Some(id))
            .map_err(|error| Error::at(path, error))?;
        overlay.remote.check().map_err(|_| overlay.unreachable())?;
        drain(overlay, &Control::default())?;
        match overlay
            .state()
            .tree()
            .get(id)
            .and_then(|node| node.problem.as_ref())
        {
            Some(problem) => Err(Error::Failed(format!(
                "{}: {}; mend that, or `stashfs skip` it",
                shown(path),
                problem.error
            ))),
            None => Ok(()),
        }
    }

    pub fn skip(&self, path: &Path) -> Result<String, Error> {
        let outcome = if self.names_deferred_deletions(path) {
            self.cancel_deletions(Path::new(""), &[])?;
            self.overlay.state().reset_delete_limit();
            "nothing is deleted on the share, and the files show here again"
        } else {
            let id = self.find_problem(path)?;
            self.overlay
                .store
                .skip(id)
                .map_err(|error| Error::at(path, error))?
        };
        self.overlay.decided(path)?;
        Ok(outcome.into())
    }

    /// Whether the path names one of the deletions that are over the delete limit, or a directory
    /// above one.
    fn names_deferred_deletions(&self, path: &Path) -> bool {
        let state = self.overlay.state();
        let tree = state.tree();
        tree.pending()
            .any(|node| is_over_delete_limit(node) && tree.path(node.id).starts_with(path))
    }

    fn find_conflict(&self, path: &Path) -> Result<Node, Error> {
        let otherwise = "it is not in conflict; `stashfs conflicts` lists what is";
        let node = self.find_pending(path, |node| node.conflict.is_some(), otherwise)?;
        self.overlay.store.await_close(node.ino);
        Ok(node)
    }

    fn find_problem(&self, path: &Path) -> Result<Id, Error> {
        let otherwise = "it is not a problem; `stashfs problems` lists what is";
        let node = self.find_pending(path, |node| node.problem.is_some(), otherwise)?;
        Ok(node.id)
    }

    /// The pending node at a path, deleted or not, for which `wanted` holds.
    fn find_pending(
        &self,
        path: &Path,
        wanted: fn(&Node) -> bool,
        otherwise: &str,
    ) -> Result<Node, Error> {
        let state = &mut *self.overlay.state();
        let shown_there = state
            .find(path)
            .map_err(|error| Error::at(path, error))?
            .and_then(|id| state.tree().get(id));
        let deleted = || {
            state
                .tree()
                .pending()
                .find(|node| wanted(node) && state.tree().path(node.id) == path)
        };
        let node = shown_there.filter(|node| wanted(node)).or_else(deleted);
        node.cloned()
            .ok_or_else(|| Error::Failed(format!("{}: {otherwise}", shown(path))))
    }
}
