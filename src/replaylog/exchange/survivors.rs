//! Keeping a file that was only moved out of the way, when a pull is about to replace or delete it here.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::ops::RangeInclusive;
use std::path::PathBuf;

use super::files::is_sent;
use super::intake::{Intake, busy};
use crate::cache::Node;
use crate::history::carrier::Manifest;
use crate::history::{Change, Key, Print, Version};
use crate::replaylog::state::By;
use crate::types::Hash;

type Survivor<'a> = (&'a Change, &'a Version);

/// What their changes say of where contents are.
pub struct Holdings<'a> {
    living: BTreeMap<(Print, Key), Survivor<'a>>,
    /// The share has these, or has gone on from them by a colleague's doing.
    delivered: BTreeSet<Hash>,
}

impl<'a> Holdings<'a> {
    /// `changes` are those that hang from the top.
    pub fn of(offer: &'a Manifest, changes: &[(&'a Change, PathBuf)]) -> Self {
        let heads = || changes.iter().filter_map(|(it, _)| Some((*it, offer.versions.get(&it.version?)?)));
        let living = heads().filter(|(change, head)| change.is_alive() && head.size > 0);
        let sent = heads().filter(|&(it, head)| if it.is_alive() { is_sent(it, Some(head)) } else { it.is_gone() });
        let sightings = offer.versions.values().filter(|version| version.is_later_sighting());
        let overtaken = sightings.filter_map(|version| offer.versions.get(version.parents.first()?));
        Self {
            living: living.map(|(change, head)| ((head.print(), change.key), (change, head))).collect(),
            delivered: sent.map(|(_, head)| head).chain(overtaken).filter_map(|version| version.hash).collect(),
        }
    }

    fn like(&self, print: Print) -> impl Iterator<Item = Survivor<'a>> {
        let keys = |near: RangeInclusive<Print>| (*near.start(), Key(0))..=(*near.end(), Key(u64::MAX));
        let near = print.near().into_iter().flat_map(move |near| self.living.range(keys(near)));
        near.filter(move |((other, _), _)| other.has_bytes_of(&print)).map(|(_, held)| *held)
    }
}

impl<'a> Intake<'a, '_> {
    /// Where taking `change` in would have this device remove the node's content from the share.
    fn doomed_path(&self, node: &Node, change: &Change) -> Option<PathBuf> {
        let path = self.exchange.engine.state().tree.share_path(node.id).filter(|_| !node.is_edited())?;
        let head = change.version.and_then(|id| self.offer.versions.get(&id));
        let is_there = change.base.as_ref().is_some_and(|base| base.path.as_path() == path);
        let is_done = if change.is_alive() { is_there && is_sent(change, head) } else { change.is_gone() };
        (!is_done).then_some(path)
    }

    /// Their other files with the spared content that `change` is about to take from `node`, unless that is the share's
    /// affair.
    pub(super) fn survivors(&self, node: &Node, change: &Change) -> io::Result<Vec<Survivor<'a>>> {
        let Some(own) = self.spared_print(node)? else { return Ok(Vec::new()) };
        let others = self.holdings.like(own).filter(|(other, _)| other.key != change.key);
        let doomed = self.doomed_path(node, change);
        let is_doomed =
            |other: &Change| other.base.as_ref().is_some_and(|it| Some(it.path.as_path()) == doomed.as_deref());
        Ok(others.filter(|(other, head)| is_doomed(other) || !is_sent(other, Some(*head))).collect())
    }

    /// A file's content, unless somebody has given it up.
    fn spared_print(&self, node: &Node) -> io::Result<Option<Print>> {
        let engine = self.exchange.engine;
        let Some(print) = node.print().filter(|_| self.exchange.is_for_share()) else { return Ok(None) };
        if engine.is_given_up(print, node.version)? || engine.is_given_up_below(print, &[node.version])? {
            return Ok(None);
        }
        let version = node.version.map(|id| engine.history.version(id)).transpose()?.flatten();
        Ok(Some(version.map_or(print, |version| version.print())))
    }

    /// Whether we took the node's unsent content off the share. Word that the share has it may then be out of date.
    pub(super) fn is_owed(&self, node: &Node) -> io::Result<bool> {
        let is_listed = node.is_edited() && node.hash().is_some_and(|hash| self.exchange.owed.contains(&hash));
        Ok(is_listed && self.spared_print(node)?.is_some())
    }

    /// Whether the node's content would be lost with it: nobody gave it up, the share has not taken charge of it, and no
    /// other file here has it.
    pub(super) fn is_last_copy(&self, node: &Node) -> io::Result<bool> {
        let Some(hash) = node.hash().filter(|_| node.is_edited()) else { return Ok(false) };
        let is_base = node.base.as_ref().is_some_and(|base| base.hash == Some(hash));
        let is_delivered = (is_base || self.holdings.delivered.contains(&hash)) && !self.exchange.owed.contains(&hash);
        if is_delivered || self.spared_print(node)?.is_none() {
            return Ok(false);
        }
        Ok(!self.has_copy(node))
    }

    fn has_copy(&self, node: &Node) -> bool {
        let is_owed = node.hash().is_some_and(|hash| self.exchange.owed.contains(&hash));
        let holds =
            |other: &Node| other.id != node.id && other.hash() == node.hash() && (other.is_edited() || !is_owed);
        self.exchange.engine.state().tree.nodes().any(holds)
    }

    /// Keeps a node's content in another file, if `change` would else take what nobody gave up. What the share has is
    /// looked after when the change is sent.
    pub(super) fn spare(&mut self, key: Key, node: &Node, change: &Change) -> io::Result<()> {
        let engine = self.exchange.engine;
        if !self.exchange.is_for_share() {
            // To graft is to ask for this.
            return engine.state().commit(By::Us, node.given_up());
        }
        let survivors = self.survivors(node, change)?;
        for (other, head) in &survivors {
            if self.has_elsewhere(node, other, head)? {
                return Ok(());
            }
        }
        let is_last = self.is_last_copy(node)? || self.has_outlived(key, node, change)?;
        if is_last || !survivors.is_empty() {
            engine.state().keep_live(node)?;
        }
        let mut whole = survivors.iter().filter(|(_, head)| head.hash.is_some_and(|hash| self.can_fetch(&hash)));
        if let Some((other, _)) = whole.find(|(other, _)| !self.twins.contains_key(&other.key)) {
            // Its base can count only once ours has left that place.
            self.kept.push(other);
            if self.create(&Change { base: None, ..(*other).clone() })?.is_some() {
                return Ok(());
            }
        }
        let Some(hash) = node.hash().filter(|_| is_last) else { return Ok(()) };
        let content = self.fetch(&hash)?;
        content.sync()?;
        let state = &mut *engine.state();
        state.ready_to_grow()?;
        let node = self.settled(state, key)?;
        let aside = state.copy_name(node.place.as_ref().ok_or_else(busy)?, false, &engine.settings.device);
        let path = state.tree.path_of(&aside);
        let event = state.event("pulled", &path, "kept beside what replaced it, because it had only been renamed");
        state.copy_aside(&node, aside, (content, hash), vec![event])?;
        self.taken.changed += 1;
        Ok(())
    }

    /// Whether the twin of their file has its content, or an edit of it that was made here.
    fn has_elsewhere(&self, node: &Node, other: &Change, head: &Version) -> io::Result<bool> {
        // In a swap, it is next in turn.
        if self.postponed.contains_key(&other.key) {
            return Ok(true);
        }
        let row = self.twins.get(&other.key).copied().flatten().and_then(|key| self.exchange.book.get(key));
        let Some(row) = row.filter(|row| row.node != node.id) else { return Ok(false) };
        let twin = self.exchange.engine.state().node(row.node).ok().filter(|twin| twin.place.is_some());
        let conflict = twin.as_ref().and_then(|twin| twin.conflict.as_ref());
        if conflict.is_some_and(|it| it.peer.is_some() && it.theirs.base.hash == head.hash) {
            return Ok(true);
        }
        let ours = self.theirs(row.change.version)?;
        if ours.head().is_some_and(|own| own.print().is_like(&head.print())) {
            let is_owed = self.is_owed(node)?;
            return Ok(twin.is_some_and(|twin| twin.is_edited() || !is_owed));
        }
        let is_new = |it: &Version| !it.is_sighted() && !self.offer.versions.contains_key(&it.id);
        Ok(ours.line_from(&self.theirs(other.version)?).is_some_and(|line| line.into_iter().all(is_new)))
    }

    /// Whether `change` only comes after the node's unsent content, under a name that the node had left.
    fn has_outlived(&self, key: Key, node: &Node, change: &Change) -> io::Result<bool> {
        let row = self.row(key)?;
        let is_moved = node.is_displaced() || (node.base.is_none() && row.change.shared);
        // Under its own row and name, that was a colleague's doing after somebody had sent it.
        let is_own = change.key == key && (change.is_gone() || self.has_same_place(&row, node, change));
        if !is_moved || is_own || !node.is_edited() || node.target.is_some() {
            return Ok(false);
        }
        Ok(self.theirs(change.version)?.has_only_lost(&self.theirs(node.version)?) && !self.has_copy(node))
    }
}
