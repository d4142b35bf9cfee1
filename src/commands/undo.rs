//! Taking things back: `discard`, `deleted` and `unmerge`.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::path::{Path, PathBuf};

use nix::errno::Errno;

use super::status::pending_row;
use super::{Commands, DeletedBy, DeletedRow, Pending};
use crate::cache::{Node, Tree};
use crate::history::{Deletion, Gone};
use crate::overlay::{Choice, Error, changes, unreadable};
use crate::replaylog::By;
use crate::types::{Bytes, Id, Kind, common_ancestor, shown};

/// Whether the node is at or below `path`, or was before it was renamed or deleted.
fn concerns(tree: &Tree, node: &Node, path: &Path) -> bool {
    tree.path(node.id).starts_with(path)
        || node
            .base_place()
            .is_some_and(|old| tree.path_of(old).starts_with(path))
}

impl Commands {
    /// Returns the changes that were given up.
    pub fn discard(&self, paths: &[Bytes]) -> Result<Vec<Pending>, Error> {
        let paths: Vec<&Path> = paths.iter().map(Bytes::as_path).collect();
        let top = common_ancestor(&paths);
        self.overlay.make_versions().map_err(unreadable)?;
        let _paused = self.overlay.engine.pause_replay();
        let mut ids = Vec::new();
        for path in paths {
            let found = self.changes_where(|tree, node| concerns(tree, node, path));
            if found.is_empty() {
                self.overlay.node_at(path)?;
            }
            ids.extend(found);
        }
        self.discard_nodes(ids, &top)
    }

    /// Cancels the unsent deletions at or below `path`, and those that are part of `deletions`.
    /// Returns what is back, by the id that it had.
    pub(super) fn cancel_deletions(
        &self,
        path: &Path,
        deletions: &[Deletion],
    ) -> Result<BTreeMap<Id, Node>, Error> {
        let mut kept_hashes = BTreeMap::new();
        for gone in deletions.iter().flat_map(Deletion::names) {
            let hash = gone.version.as_ref().and_then(|version| version.hash);
            kept_hashes.insert(gone.entry.node, hash.filter(|_| self.is_kept(gone)));
        }
        let _paused = self.overlay.engine.pause_replay();
        let ids = self.changes_where(|tree, node| {
            let (None, Some(base)) = (&node.place, &node.base) else {
                return false;
            };
            // Where its name has been taken since, it was replaced and not deleted.
            let is_free = tree.at(&base.place).is_none();
            match kept_hashes.get(&node.id) {
                // Its unsent edit comes back from history, and takes over the base as any save does.
                Some(Some(hash)) if base.hash != Some(*hash) => false,
                Some(_) => is_free,
                None => is_free && concerns(tree, node, path),
            }
        });
        let state = self.overlay.state();
        let paths: Vec<(Id, PathBuf)> =
            ids.iter().map(|id| (*id, state.tree().path(*id))).collect();
        drop(state);
        self.discard_nodes(ids, path)?;
        let revived =
            |(id, path): (Id, PathBuf)| Some((id, self.overlay.resolve_path(&path).ok()?));
        Ok(paths.into_iter().filter_map(revived).collect())
    }

    fn changes_where(&self, wanted: impl Fn(&Tree, &Node) -> bool) -> Vec<Id> {
        let state = self.overlay.state();
        let found = changes(state.tree()).filter(|node| wanted(state.tree(), node));
        found.map(|node| node.id).collect()
    }

    fn discard_nodes(&self, ids: Vec<Id>, top: &Path) -> Result<Vec<Pending>, Error> {
        let store = &self.overlay.store;
        let state = store.state();
        let ids = state.with_dependencies(ids);
        let nodes = ids.iter().filter_map(|id| state.tree().get(*id));
        let mut rows: Vec<(Id, Pending)> = nodes
            .map(|node| (node.id, pending_row(state.tree(), node)))
            .collect();
        drop(state);
        if ids.is_empty() {
            return Ok(Vec::new());
        }
        let discard = || {
            let conflicts = self.share_conflicts(&ids);
            let others: Vec<Id> = ids
                .iter()
                .copied()
                .filter(|id| !conflicts.contains(id))
                .collect();
            store.discard(&others)?;
            for id in conflicts {
                store.resolve(id, &Choice::Theirs, None)?;
            }
            let mut state = store.state();
            let event = state.event("discarded", top, "unsent changes were given up");
            state.commit(By::Us, vec![event])
        };
        discard().map_err(|error: io::Error| Error::at(top, error))?;
        self.overlay.decided(top)?;
        let state = store.state();
        rows.retain(|(id, _)| state.tree().get(*id).is_none_or(|node| !node.is_pending()));
        rows.sort_by(|(_, one), (_, other)| one.path.cmp(&other.path));
        Ok(rows.into_iter().map(|(_, row)| row).collect())
    }

    /// Giving these up means taking the share's side, which is newer than their base.
    fn share_conflicts(&self, ids: &[Id]) -> Vec<Id> {
        let state = self.overlay.state();
        let nodes = ids.iter().filter_map(|id| state.tree().get(*id));
        let in_conflict = nodes.filter(|node| node.conflict.is_some() && !node.has_peer_conflict());
        in_conflict.map(|node| node.id).collect()
    }

    pub fn deleted(&self, path: &Path) -> Result<Vec<DeletedRow>, Error> {
        let deletions = self.deletions(path)?;
        if deletions.is_empty() {
            self.overlay.node_at(path)?;
        }
        let unsent = BTreeSet::from_iter(self.changes_where(|_, node| node.place.is_none()));
        let row = |deletion: &Deletion| {
            let is_file = |gone: &&Gone| gone.entry.look.kind != Kind::Dir;
            DeletedRow {
                path: deletion.top.path.as_path().into(),
                time: deletion.top.time,
                by: if deletion.is_by_share {
                    DeletedBy::Share
                } else {
                    DeletedBy::Here
                },
                kept: deletion.names().all(|gone| self.is_kept(gone)),
                kind: deletion.top.entry.look.kind,
                files: deletion.names().filter(is_file).count() as u64,
                pending: deletion
                    .names()
                    .any(|gone| unsent.contains(&gone.entry.node)),
            }
        };
        Ok(deletions.iter().map(row).collect())
    }

    pub(super) fn deletions(&self, path: &Path) -> Result<Vec<Deletion>, Error> {
        let store = &self.overlay.store;
        store.catch_up_history().map_err(unreadable)?;
        store.history.deletions(path).map_err(unreadable)
    }

    fn is_kept(&self, gone: &Gone) -> bool {
        match gone.entry.look.kind {
            Kind::File => {
                let hash = gone.version.as_ref().and_then(|version| version.hash);
                hash.is_some_and(|hash| self.overlay.store.content(&hash, None).is_ok())
            }
            Kind::Dir => gone.entry.look.listed,
            _ => true,
        }
    }

    pub fn unmerge(&self, path: &Path) -> Result<(), Error> {
        if self.overlay.settings.read_only {
            return Err(Error::at(path, Errno::EROFS));
        }
        let node = self.overlay.node_at(path)?;
        if node.kind != Kind::File {
            let path = shown(path);
            return Err(Error::Failed(format!(
                "{path}: it is not a file; `stashfs events` lists merges"
            )));
        }
        let _paused = self.overlay.engine.pause_replay();
        self.overlay
            .store
            .unmerge(node.id)
            .map_err(|error| Error::at(path, error))?;
        self.overlay.decided(path)
    }
}
