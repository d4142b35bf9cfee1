//! Commands that decide: `resolve`, `retry`, `skip` and `rule`.

use std::io;
use std::path::Path;

use super::{Choice, Error, Overlay, Rule, Seen, Sides};
use crate::cache::{ConflictKind, Node};
use crate::merge::SIZE_LIMIT;
use crate::types::{Bytes, Id, Kind, shown};

impl Overlay {
    /// The pending node at a path, deleted or not, for which `wanted` holds.
    fn waiting(&self, path: &Path, wanted: fn(&Node) -> bool, otherwise: &str) -> Result<Node, Error> {
        let state = &mut *self.state();
        let shown_there = state.find(path).map_err(|error| Error::at(path, error))?.and_then(|id| state.tree.get(id));
        let deleted = || state.tree.pending().find(|node| wanted(node) && state.tree.path(node.id) == path);
        let node = shown_there.filter(|node| wanted(node)).or_else(deleted);
        node.cloned().ok_or_else(|| Error::Failed(format!("{}: {otherwise}", shown(path))))
    }

    fn conflicted(&self, path: &Path) -> Result<Node, Error> {
        let node = self.waiting(
            path,
            |node| node.conflict.is_some(),
            "it is not in conflict; `stashfs conflicts` lists what is",
        )?;
        self.await_close(node.ino);
        Ok(node)
    }

    fn refused(&self, path: &Path) -> Result<Id, Error> {
        Ok(self
            .waiting(path, |node| node.problem.is_some(), "it is not a problem; `stashfs problems` lists what is")?
            .id)
    }

    /// The three contents of a conflict between two files.
    pub fn sides(&self, path: &Path) -> Result<Sides, Error> {
        let node = self.conflicted(path)?;
        let read = || {
            let not_files =
                || io::Error::other("the conflict is not between two files; use --mine, --theirs or --both");
            let is_file = |node: &Node| {
                node.conflict.as_ref().is_some_and(|it| it.theirs.kind == Kind::File) && node.cached.is_some()
            };
            let mine = if is_file(&node) { self.freeze(node.id)? } else { return Err(not_files()) };
            let conflict = mine.node.conflict.as_ref().ok_or_else(not_files)?;
            let base = mine.node.base.as_ref().filter(|_| conflict.kind == ConflictKind::Edit);
            if base.map_or(0, |base| base.stamp.size).max(mine.frozen.size).max(conflict.theirs.base.stamp.size)
                > SIZE_LIMIT
            {
                return Err(io::Error::other(format!(
                    "it is larger than {} MiB; use --mine, --theirs or --both",
                    SIZE_LIMIT >> 20
                )));
            }
            Ok(Sides {
                base: base.and_then(|base| self.version_bytes(&base.hash?).ok()).unwrap_or_default(),
                mine: mine.bytes()?,
                theirs: self.version_bytes(&conflict.theirs.base.hash.ok_or_else(not_files)?)?,
                seen: Seen::of(&mine.node),
            })
        };
        read().map_err(|error| Error::at(path, error))
    }

    /// Returns the path of the copy that `Both` makes.
    pub fn resolve(&self, path: &Path, choice: Choice, seen: Option<Seen>) -> Result<Option<Bytes>, Error> {
        let copy =
            self.engine.resolve(self.conflicted(path)?.id, &choice, seen).map_err(|error| Error::at(path, error))?;
        self.decided(path)?;
        Ok(copy.as_deref().map(Bytes::from))
    }

    /// Makes a decision durable, and visible in the mount.
    pub(super) fn decided(&self, path: &Path) -> Result<(), Error> {
        self.kernel.get().inspect(|kernel| kernel.catch_up());
        self.make_durable(None).map_err(|error| Error::at(path, error))
    }

    pub fn retry(&self, path: &Path) -> Result<(), Error> {
        let id = self.refused(path)?;
        self.state().urge(Some(id)).map_err(|error| Error::at(path, error))?;
        self.remote.check().map_err(|_| self.unreachable())?;
        self.drain(&false.into())?;
        match self.state().tree.get(id).and_then(|node| node.problem.as_ref()) {
            Some(problem) => {
                Err(Error::Failed(format!("{}: {}; mend that, or `stashfs skip` it", shown(path), problem.error)))
            }
            None => Ok(()),
        }
    }

    pub fn skip(&self, path: &Path) -> Result<String, Error> {
        let outcome = self.engine.skip(self.refused(path)?).map_err(|error| Error::at(path, error))?;
        self.decided(path).map(|()| outcome.into())
    }

    pub fn rules(&self) -> Vec<Rule> {
        self.state().rules.list()
    }

    pub fn set_rule(&self, glob: &str, settings: &[(String, String)]) -> Result<(), Error> {
        let mut state = self.state();
        let mut rules = state.rules.clone();
        rules.set(glob, settings).map_err(Error::Usage)?;
        rules
            .save(&self.home.path(), &self.home.scratch())
            .map_err(|error| Error::Failed(format!("cannot save the rules: {error}")))?;
        state.rules = rules;
        Ok(())
    }
}
