//! What follows here when the share no longer has something, or has what we meant to delete.

use std::io;

use parking_lot::MutexGuard;

use super::state::{By, State};
use crate::cache::{Node, Theirs};
use crate::replaylog::log::record::Item;
use crate::types::Id;

/// Entries that are removed before others get a turn at the tree's lock.
pub(in crate::replaylog) const REMOVED_AT_ONCE: usize = 50;

impl State {
    /// Does the bulk of `on_removed` for a large directory without keeping others waiting: removes
    /// what is below it and is only a copy of the share's, for as long as `is_gone` holds.
    pub(in crate::replaylog) fn remove_clean_entries(
        state: &mut MutexGuard<Self>,
        top: Id,
        is_gone: impl Fn(&Self) -> bool,
    ) -> io::Result<()> {
        // A directory comes up twice: to be opened, and when its entries are done.
        let mut waiting = vec![(top, false)];
        let mut looked_at = 0;
        while let Some((id, is_emptied)) = waiting.pop() {
            looked_at += 1;
            if looked_at % REMOVED_AT_ONCE == 0 || state.needs_loading(id) {
                MutexGuard::bump(state);
                Self::load_yielding(state, id)?;
                if !is_gone(state) {
                    break;
                }
            }
            let Some(node) = state
                .tree()
                .get(id)
                .filter(|node| state.is_mere_copy(node, top))
            else {
                continue;
            };
            if node.is_dir() && !is_emptied {
                waiting.push((id, true));
                waiting.extend(
                    state
                        .tree()
                        .child_ids(id)
                        .into_iter()
                        .map(|child| (child, false)),
                );
            } else if id != top && state.tree().is_empty(id) {
                state.on_removed(id)?;
            }
        }
        Ok(())
    }

    /// Whether it is still at or below `top`, and nothing here depends on it or on what is above it.
    fn is_mere_copy(&self, node: &Node, top: Id) -> bool {
        let tree = self.tree();
        let is_plain = |node: &Node| node.base.is_some() && !node.is_pending();
        let end = tree
            .lineage(node.id)
            .find(|above| above.id == top || !is_plain(above));
        // A repository stays or goes as a whole.
        let is_of_repository = tree.is_in_repository(if node.is_dir() {
            node.id
        } else {
            node.parent()
        });
        end.is_some_and(is_plain) && !self.metadata().refilling && !is_of_repository
    }

    /// The share no longer has this node. Unsent work in or below it stays, for its own step to
    /// deal with.
    pub fn on_removed(&mut self, id: Id) -> io::Result<()> {
        self.on_removed_unless_busy(id, self.metadata().refilling)
    }

    fn on_removed_unless_busy(&mut self, id: Id, keep_cached: bool) -> io::Result<()> {
        let _ = self.was_written_unseen(id);
        let Ok(node) = self.node(id) else {
            return Ok(());
        };
        if node.base.is_none() || node.intent.is_some() {
            return Ok(());
        }
        if !node.is_dir() && (node.is_edited() || node.is_displaced() || node.conflict.is_some()) {
            self.scheduler.recheck(id);
            return Ok(());
        }
        let renamed = node.is_displaced() && node.place.is_some();
        let is_needed = self.tree().is_needed_by_unsent_refs(&node);
        self.detach(node, keep_cached || renamed || is_needed)
    }

    /// Parts a node from a base that is gone. With `keep_cached`, what is held here becomes new;
    /// otherwise it goes.
    pub(in crate::replaylog) fn detach(
        &mut self,
        mut node: Node,
        keep_cached: bool,
    ) -> io::Result<()> {
        let id = node.id;
        if node.is_dir() {
            self.mislead_running_steps();
            self.load(id)?;
            for child in self.tree().child_ids(id) {
                if self
                    .tree()
                    .get(child)
                    .is_some_and(|child| !child.is_displaced())
                {
                    self.on_removed_unless_busy(child, keep_cached)?;
                }
            }
            node = self.node(id)?;
        }
        let whole =
            node.cached.is_some() || node.target.is_some() || (node.is_dir() && node.listed);
        // A program that has it open for writing must not write into nothing.
        let kept = (keep_cached && whole)
            || (node.cached.is_some() && self.open_files.has_writers(node.ino));
        let inhabited = node.is_dir() && !self.tree().is_empty(id);
        if !kept {
            self.remember_vanished(&node);
        }
        node.take_base();
        node.conflict = None;
        node.problem.take_if(|problem| !problem.is_doubt());
        if node.place.is_none() {
            let item = self.tombstone_of(node);
            self.commit(By::Us, vec![item])
        } else if kept || inhabited {
            node.removed_on_share = node.is_dir() && !keep_cached;
            node.listed = node.is_dir();
            let mut items = if node.is_dir() {
                vec![Item::Begun(id)]
            } else {
                Vec::new()
            };
            let place = node.place.clone();
            items.push(node.into());
            self.commit(By::Us, items)?;
            if let Some(place) = place {
                self.fold(&place)?;
            }
            Ok(())
        } else {
            self.remove_with_pin(node)
        }
    }

    /// Removes what the share has lost. Whoever pinned it counts on having it, and is told.
    fn remove_with_pin(&mut self, node: Node) -> io::Result<()> {
        let mut items = Vec::new();
        if node.pin == Some(true) {
            let detail =
                "it is gone from the share, and its pin with it; if it was moved, pin it again";
            items.push(self.event_on("unpinned", node.id, detail));
        }
        self.remove(By::Us, node, items)
    }

    /// Nothing that was sent has reached the share, which was not mounted then. All that is here is
    /// sent again.
    pub(in crate::replaylog) fn start_over(&mut self) -> io::Result<()> {
        self.load(Id::ROOT)?;
        for id in self.tree().child_ids(Id::ROOT) {
            self.on_removed_unless_busy(id, true)?;
        }
        let detail = "the share is now mounted over the directory that was taken for it, so all work is sent again";
        let event = self.event_on("revived", Id::ROOT, detail);
        self.commit(By::Us, vec![event])
    }

    /// Gives up a deletion. The name shows again at once if it is free, and otherwise when its
    /// directory is listed.
    pub(in crate::replaylog) fn reappear(
        &mut self,
        tombstone: Node,
        theirs: Theirs,
        mut items: Vec<Item>,
    ) -> io::Result<()> {
        let place = theirs.base.place.clone();
        self.load(place.parent)?;
        let free = self
            .tree()
            .get(place.parent)
            .is_some_and(|dir| dir.place.is_some())
            && self.tree().at(&place).is_none();
        // It comes back as a new node: the kernel may still hold the inode that it unlinked, and
        // never revives one.
        let id = self.new_id();
        let claimed = self.tree().claims_in(tombstone.id).next().is_some();
        if free && !claimed && !theirs.base.guessed && !theirs.kind.is_special() {
            let node = self.node_for(id, theirs, tombstone.version, &mut items);
            items.push(node.into());
        }
        items.push(self.tombstone_of(Node {
            base: None,
            intent: None,
            ..tombstone
        }));
        self.commit(By::Us, items)?;
        let live = self
            .tree()
            .lineage(place.parent)
            .find(|dir| dir.place.is_some())
            .map_or(Id::ROOT, |dir| dir.id);
        self.expire(live);
        Ok(())
    }
}
