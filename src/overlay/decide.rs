//! Commands that decide: `resolve`, `retry`, `skip`, `rule`, `pause` and `set`.

use std::io;
use std::path::Path;

use super::fetch::jobs::Priority;
use super::sync::Control;
use super::{Choice, Error, Limits, Overlay, Rule, Seen, Sides};
use crate::cache::Node;
use crate::merge::SIZE_LIMIT;
use crate::replaylog::is_over_delete_limit;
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

    /// Whether the path names the batch of deletions that the brake holds: one of them, or a directory above one.
    fn names_batch(&self, path: &Path) -> bool {
        let tree = &self.state().tree;
        tree.pending().any(|node| is_over_delete_limit(node) && tree.path(node.id).starts_with(path))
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
            let base = mine.node.conflict_base();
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
    pub fn decided(&self, path: &Path) -> Result<(), Error> {
        self.kernel.get().inspect(|kernel| kernel.catch_up());
        self.make_durable(None).map_err(|error| Error::at(path, error))
    }

    pub fn retry(&self, path: &Path) -> Result<(), Error> {
        if self.names_batch(path) {
            self.state().release_delete_limit().map_err(|error| Error::at(path, error))?;
            return self.drain(&Control::default());
        }
        let id = self.refused(path)?;
        self.state().expedite(Some(id)).map_err(|error| Error::at(path, error))?;
        self.remote.check().map_err(|_| self.unreachable())?;
        self.drain(&Control::default())?;
        match self.state().tree.get(id).and_then(|node| node.problem.as_ref()) {
            Some(problem) => {
                Err(Error::Failed(format!("{}: {}; mend that, or `stashfs skip` it", shown(path), problem.error)))
            }
            None => Ok(()),
        }
    }

    pub fn skip(&self, path: &Path) -> Result<String, Error> {
        if self.names_batch(path) {
            self.state().undo_deletions().map_err(|error| Error::at(path, error))?;
            return self
                .decided(path)
                .map(|()| "nothing is deleted on the share, and the files show here again".into());
        }
        let outcome = self.engine.skip(self.refused(path)?).map_err(|error| Error::at(path, error))?;
        self.decided(path).map(|()| outcome.into())
    }

    pub fn rules(&self) -> Vec<Rule> {
        self.state().rules.list()
    }

    pub fn set_rule(&self, glob: &str, settings: &[(String, String)]) -> Result<(), Error> {
        let failed = |error| Error::Failed(format!("cannot save the rule: {error}"));
        let _alone = self.ruling.lock();
        let old = self.state().rules.clone();
        let mut rules = old.clone();
        rules.set(glob, settings).map_err(Error::Usage)?;
        rules.save(&self.home.path(), &self.home.scratch()).map_err(failed)?;
        self.state().rules = rules;
        if settings.iter().any(|(key, _)| key == "sync") {
            self.apply_sync_rules(&old).and_then(|()| self.durable.sync()).map_err(failed)?;
        }
        Ok(())
    }

    /// Changes what is given, until the mount ends. A `bwlimit` of zero is none.
    pub fn set_limits(&self, bwlimit: Option<u64>, transfers: Option<usize>) -> Limits {
        bwlimit.inspect(|limit| self.throttle.set_limit(Some(*limit)));
        transfers.inspect(|transfers| self.set_transfers((*transfers).clamp(1, 256)));
        Limits { bwlimit: self.throttle.limit(), transfers: self.throttle.transfers() }
    }

    pub fn pause(&self, paused: bool) -> Result<(), Error> {
        self.set_paused(paused).map_err(|error| Error::Failed(format!("cannot record it: {error}")))?;
        if !paused {
            self.want_outdated(Priority::Background);
        }
        Ok(())
    }
}
