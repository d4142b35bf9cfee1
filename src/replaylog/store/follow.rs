//! Moving a node to where a colleague has moved it on the share. It stays the same node, so its
//! content, its pin, its history and all that is pending in it go along.

use std::io;
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::state::{By, State};
use crate::cache::{Node, Place};
use crate::replaylog::log::record::Item;
use crate::types::{Id, Kind, Safeguard, shown};

impl State {
    /// The node that stands for a path on the share, as far as it is in memory.
    pub(in crate::replaylog) fn on_share(&self, path: &Path) -> Option<&Node> {
        let tree = self.tree();
        path.iter().try_fold(tree.get(Id::ROOT)?, |dir, name| {
            tree.owner(&Place::new(dir.id, name))
        })
    }

    /// The share's path of a directory, or of the nearest above it that has one.
    pub(in crate::replaylog) fn nearest_on_share(&self, dir: Id) -> PathBuf {
        let tree = self.tree();
        let nearest = tree.lineage(dir).find_map(|dir| tree.share_path(dir.id));
        nearest.unwrap_or_default()
    }

    /// Since when something at or below a node has been pending. That is always in memory.
    pub(in crate::replaylog) fn work_below(&self, top: Id) -> Option<Duration> {
        let tree = self.tree();
        let below = self.in_memory_below(top);
        let left = below.iter().flat_map(|node| tree.claims_in(node.id));
        let pending = below
            .iter()
            .copied()
            .chain(left)
            .filter(|it| it.is_pending());
        let since = |node: &Node| self.scheduler.get(node.id).map(|entry| entry.since);
        pending.map(|node| since(node).unwrap_or_default()).min()
    }

    fn in_memory_below(&self, top: Id) -> Vec<&Node> {
        let mut below = Vec::from_iter(self.tree().get(top));
        let mut next = 0;
        while let Some(id) = below.get(next).map(|node| node.id) {
            below.extend(self.tree().children(id));
            next += 1;
        }
        below
    }

    /// Whether the share has all that there is at and below a node.
    fn is_replaceable(&self, top: Id) -> bool {
        let is_local = |node: &&Node| node.local;
        self.work_below(top).is_none() && !self.in_memory_below(top).iter().any(is_local)
    }

    /// Says whether it could go there.
    pub(in crate::replaylog) fn follow(&mut self, node: Node, to: Place) -> io::Result<bool> {
        let id = node.id;
        let from = node.place.clone().ok_or(nix::Error::ESTALE)?;
        let detail = format!("renamed on the share from {}", shown(&self.tree().path(id)));
        let event = self.event("followed", &self.tree().path_of(&to), detail);
        let has_pin = node.pin == Some(true);
        if !self.relocate(node, to)? {
            return Ok(false);
        }
        if has_pin {
            self.listings.unpinned(from, self.clock.elapsed());
        }
        self.commit(By::Us, vec![event])?;
        Ok(true)
    }

    fn relocate(&mut self, mut node: Node, to: Place) -> io::Result<bool> {
        self.load(to.parent)?;
        if !self.may_go(&node, &to) {
            return Ok(false);
        }
        if let Some(theirs) = self.tree().at(&to).cloned() {
            // Programs may be at work in theirs already.
            if theirs.is_dir() && self.is_replaceable(node.id) {
                return self.empty_into(node, theirs).map(|()| true);
            }
            if !self.may_displace(&node, &theirs) {
                if self.is_replaceable(node.id) {
                    self.hand_pin_on(&node, theirs)?;
                }
                return Ok(false);
            }
            node.pin = node.pin.or(theirs.pin);
            self.put(
                By::Us,
                Node {
                    pin: None,
                    ..theirs.clone()
                },
            )?;
            self.detach(self.node(theirs.id)?, false)?;
            if self.tree().at(&to).is_some() {
                return Ok(false);
            }
        }
        if node.is_dir() {
            self.mislead_running_steps();
            self.expire(node.id);
        } else {
            // Their program may be saving it, and about to write the old name anew.
            self.remember_vanished(&node);
        }
        if let Some(base) = &mut node.base {
            base.place = to.clone();
        }
        if let Some(conflict) = &mut node.conflict {
            conflict.theirs.base.place = to.clone();
        }
        self.rename(By::Us, node, to, Vec::new())?;
        Ok(true)
    }

    fn may_go(&self, node: &Node, to: &Place) -> bool {
        let tree = self.tree();
        let is_dir_shown = tree.get(to.parent).is_some_and(|dir| dir.place.is_some());
        let is_ours = |there: &Node| there.kind != node.kind || there.base_place() != Some(to);
        let is_taken = tree.claims_on(to).next().is_some()
            || tree
                .at(to)
                .is_some_and(|there| is_ours(there) || there.id == node.id);
        let mut above = tree.lineage(to.parent).chain(tree.share_lineage(to.parent));
        let is_inside_itself = above.any(|dir| dir.id == node.id);
        // What went into the trash was deleted.
        let is_trashed = tree.is_in_trash(to.parent)
            && !tree.is_in_trash(node.parent())
            && Safeguard::VacatedName.is_on();
        let is_local = node.local || self.is_local(to, node.is_dir());
        is_dir_shown
            && !is_taken
            && !is_inside_itself
            && !is_trashed
            && !is_local
            && !tree.is_closed_to_listings(to)
    }

    /// Whether the node that a listing has made at the new name can give way.
    fn may_displace(&self, node: &Node, theirs: &Node) -> bool {
        let is_own = theirs.base.as_ref().is_some_and(|base| base.own);
        if is_own || !self.is_replaceable(theirs.id) || self.open_files.has_writers(theirs.ino) {
            return false;
        }
        if node.is_dir() {
            let below = self.in_memory_below(theirs.id);
            let is_held = |it: &&Node| it.pin.is_some() || self.open_files.is_open(it.ino);
            return !below.iter().skip(1).any(is_held);
        }
        let is_better = theirs.cached.is_some() && theirs.hash() != node.hash();
        let is_in_use = self.open_files.is_open(theirs.ino);
        node.is_pending() || (node.kind == Kind::File && !is_better && !is_in_use)
    }

    /// Moves a clean directory's entries into the node that stands for it already.
    fn empty_into(&mut self, ours: Node, theirs: Node) -> io::Result<()> {
        self.load(ours.id)?;
        self.load(theirs.id)?;
        let theirs = self.node(theirs.id)?;
        let is_listed = theirs.listed;
        let dir = theirs.id;
        self.hand_pin_on(&ours, theirs)?;
        let mut has_all = ours.listed;
        for id in self.tree().child_ids(ours.id) {
            let child = self.node(id)?;
            let Some(place) = &child.place else { continue };
            let to = Place::new(dir, place.name.clone());
            let is_gone = is_listed && self.tree().at(&to).is_none();
            if !is_gone && !self.relocate(child, to)? {
                has_all = false;
            }
        }
        if has_all && !is_listed {
            let listed = Node {
                listed: true,
                ..self.node(dir)?
            };
            self.commit(By::Us, vec![Item::Begun(dir), listed.into()])?;
            self.expire(dir);
        }
        self.on_removed(ours.id)
    }

    fn hand_pin_on(&mut self, ours: &Node, theirs: Node) -> io::Result<()> {
        if ours.pin.is_none() {
            return Ok(());
        }
        let id = theirs.id;
        let pin = theirs.pin.or(ours.pin);
        let ours = Node {
            pin: None,
            ..self.node(ours.id)?
        };
        self.commit(By::Us, vec![ours.into(), Node { pin, ..theirs }.into()])?;
        self.pin_is_behind(id);
        Ok(())
    }

    /// A directory is leaving its path, so what the running steps have found missing may not be.
    pub(super) fn mislead_running_steps(&mut self) {
        let running = self.scheduler.running.keys();
        let nodes = running.filter_map(|id| self.tree().get(*id));
        self.listings.misled = nodes.flat_map(Node::places).cloned().collect();
    }
}
