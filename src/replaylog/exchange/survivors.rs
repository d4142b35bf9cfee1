//! Keeping a file that was only moved out of the way, when a pull is about to replace or delete it here.

use std::collections::BTreeMap;
use std::io;
use std::ops::RangeInclusive;
use std::path::PathBuf;

use super::files::is_sent;
use super::intake::{Intake, busy};
use crate::cache::Node;
use crate::history::carrier::Manifest;
use crate::history::{Change, Key, Print, Version};
use crate::types::Kind;

type Survivor<'a> = (&'a Change, &'a Version);

/// Their living files.
pub struct Holdings<'a>(BTreeMap<(Print, Key), Survivor<'a>>);

impl<'a> Holdings<'a> {
    pub fn of(offer: &'a Manifest) -> Self {
        let living = offer.changes.values().filter(|change| change.is_alive());
        let heads = living.filter_map(|change| Some((change, offer.versions.get(&change.version?)?)));
        Self(heads.filter(|it| it.1.size > 0).map(|it| ((it.1.print(), it.0.key), it)).collect())
    }

    fn like(&self, print: Print) -> impl Iterator<Item = Survivor<'a>> {
        let keys = |near: RangeInclusive<Print>| (*near.start(), Key(0))..=(*near.end(), Key(u64::MAX));
        let near = print.near().flat_map(move |near| self.0.range(keys(near)));
        near.filter(move |((other, _), _)| other.is_like(&print)).map(|(_, held)| *held)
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

    fn spared_print(&self, node: &Node) -> io::Result<Option<Print>> {
        let spared = &self.exchange.spared;
        let own = node.version.filter(|_| !spared.is_empty()).map(|id| self.exchange.engine.history.version(id));
        Ok(own.transpose()?.flatten().map(|own| own.print()).filter(|own| spared.has(*own)))
    }

    /// Keeps a node's content in another file, if `change` would else take what nobody gave up. What the share has is
    /// looked after when the change is sent.
    pub(super) fn spare(&mut self, key: Key, node: &Node, change: &Change) -> io::Result<()> {
        let (engine, survivors) = (self.exchange.engine, self.survivors(node, change)?);
        for (other, head) in &survivors {
            if self.has_elsewhere(node, other, head)? {
                return Ok(());
            }
        }
        let is_last = node.kind == Kind::File
            && node.is_edited()
            && (!survivors.is_empty() || self.has_outlived(key, node, change)?);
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
        let own = self.theirs(node.version)?.head().map(Version::print);
        // Giving it up also keeps a change that is then held back from making a copy at every pull.
        let own = own.filter(|own| is_last && !self.exchange.spared.is_given_up(*own));
        let Some((own, hash)) = own.zip(node.hash()) else { return Ok(()) };
        let content = self.fetch(&hash)?;
        content.file.sync_data()?;
        let state = &mut *engine.state();
        state.ready_to_grow()?;
        let node = self.settled(state, key)?;
        let aside = state.copy_name(node.place.as_ref().ok_or_else(busy)?, false, &engine.settings.device);
        let path = state.tree.path_of(&aside);
        let event = state.event("pulled", &path, "kept beside what replaced it, because it had only been renamed");
        state.copy_aside(&node, aside, (content, hash), vec![event])?;
        self.exchange.spared.add(own);
        self.exchange.spared.give_up(own);
        self.taken.changed += 1;
        Ok(())
    }

    /// Where they saw the share go on from our base under another name, nobody has given that up under ours.
    pub(super) fn spare_base(&mut self, node: &Node, change: &Change) -> io::Result<()> {
        let engine = self.exchange.engine;
        let Some(base) = node.base.as_ref().filter(|_| self.exchange.is_for_share()) else { return Ok(()) };
        let path = engine.state().tree.share_path(node.id);
        let is_same = change.base.as_ref().is_some_and(|theirs| Some(theirs.path.as_path()) == path.as_deref());
        if !is_same && self.theirs(change.version)?.has_only_lost(&self.theirs(base.version)?) {
            self.exchange.spared.add(Print::new(base.stamp, base.hash));
            engine.history.save_spared(&mut self.exchange.spared)?;
        }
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
            return Ok(twin.is_some());
        }
        let is_new = |it: &Version| !it.is_sighted() && !self.offer.versions.contains_key(&it.id);
        Ok(ours.line_from(&self.theirs(other.version)?).is_some_and(|line| line.into_iter().all(is_new)))
    }

    /// Whether `change` only comes after the node's unsent content, under a name that the node had left.
    fn has_outlived(&self, key: Key, node: &Node, change: &Change) -> io::Result<bool> {
        let (row, spared) = (self.row(key)?, self.spared_print(node)?);
        let is_moved = spared.is_some() || node.is_displaced() || (node.base.is_none() && row.change.shared);
        if !is_moved || !self.exchange.is_for_share() {
            return Ok(false);
        } else if self.theirs(change.version)?.has_only_lost(&self.theirs(node.version)?) {
            // Under its own row and name, that was a colleague's doing after somebody had sent it.
            return Ok(!(change.key == key && (change.is_gone() || self.has_same_place(&row, node, change))));
        }
        let is_theirs = |print: &Print| self.holdings.like(*print).any(|(other, _)| other.key != change.key);
        let Some(print) = spared.filter(|print| !is_theirs(print)) else { return Ok(false) };
        let tree = &self.exchange.engine.state().tree;
        let others = self.exchange.book.rows().filter(|row| row.node != node.id).filter_map(|row| tree.get(row.node));
        Ok(!others.filter_map(Node::print).any(|other| other.is_like(&print)))
    }
}
