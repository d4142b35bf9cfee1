//! Learning from another device what the share has, so that work which it has sent is not sent again.

use std::io;

use super::intake::Intake;
use crate::cache::{Base, Node};
use crate::history::{Agreed, Change, Import, Key, Order, Tick};
use crate::replaylog::state::{By, State};
use crate::types::{Kind, Stamp, VersionId};

/// Their base at the place of ours. Modes and owners stay as this device sees them.
pub fn like(ours: &Base, theirs: &Agreed, version: Option<VersionId>) -> Base {
    let bare = Base::bare(ours.place.clone(), theirs.stamp, (ours.mode, ours.uid, ours.gid));
    Base { hash: theirs.hash, version, unsettled: theirs.unsettled, ..bare }
}

impl Intake<'_, '_> {
    /// The node and the base that it would have at `path`, if its base may change.
    fn rebasable(&self, state: &State, key: Key, theirs: &Agreed) -> Option<(Node, Base)> {
        let node = self.node(state, key).ok().filter(|node| node.intent.is_none() && !state.is_running(node.id))?;
        let base = match (&node.base, &node.place) {
            (Some(base), _) if node.cached.is_some() => base.clone(),
            // If the share has had it and we have no base, it has lost it since, and it is to be sent again.
            (None, Some(place))
                if state.tree.claims_on(place).next().is_none() && !self.row(key).ok()?.change.shared =>
            {
                Base::bare(place.clone(), theirs.stamp, (theirs.mode & 0o7777, node.attrs.uid, node.attrs.gid))
            }
            _ => return None,
        };
        let is_there = state.tree.share_path_of(&base.place).is_some_and(|path| path == theirs.path.as_path());
        (is_there && !node.ghost && node.conflict.as_ref().is_none_or(|it| it.journals.is_none()))
            .then_some((node, base))
    }

    /// Takes their base if it is later than ours. What the row has must cover their version.
    pub(super) fn adopt_base(&mut self, key: Key, change: &Change, import: Option<&Import>) -> io::Result<()> {
        let engine = self.exchange.engine;
        let Some(theirs) = &change.base else { return Ok(()) };
        let Some((planned, ours)) = self.rebasable(&engine.state(), key, theirs) else { return Ok(()) };
        if planned.base.is_some() {
            let is_same = (ours.hash, ours.stamp) == (theirs.hash, theirs.stamp);
            if is_same
                || !matches!(
                    engine.history.ancestry(ours.version)?.order(&self.theirs(theirs.version)?),
                    Order::Behind(_)
                )
            {
                return Ok(());
            }
        }
        let version = match import {
            Some(import) => theirs.version.map(|id| import.id_of(id)),
            None => self.learn(planned.id, planned.version, theirs.version, false).map(|_| theirs.version)?,
        };
        if let Some(hash) = theirs.hash.filter(|hash| planned.kind == Kind::File && planned.hash() != Some(*hash)) {
            self.keep(&hash)?;
        }
        let state = &mut *engine.state();
        let Some((mut node, _)) = self.rebasable(state, key, theirs).filter(|(node, _)| node.base == planned.base)
        else {
            return Ok(());
        };
        if node.base.is_none() {
            node.touched.mode = change.chmodded != Tick::default() && node.attrs.mode != ours.mode;
            // Of a directory that the share had before, only what was changed in it has come along.
            node.listed &= change.made || !state.tree.is_empty(node.id);
        }
        state.set_base(node, like(&ours, theirs, version))
    }

    /// Our unsent version has been overtaken on the share by one that did not come along. It is now an old copy.
    pub(super) fn retire(&mut self, key: Key, change: &Change) -> io::Result<()> {
        let state = &mut *self.exchange.engine.state();
        let node = self.settled(state, key)?;
        let rebasable = change.base.as_ref().and_then(|theirs| self.rebasable(state, key, theirs));
        let Some((_, ours)) =
            rebasable.filter(|_| node.is_edited() && node.conflict.as_ref().is_none_or(|it| it.peer.is_none()))
        else {
            return Ok(());
        };
        let stamp = Stamp { size: node.attrs.size, mtime: node.attrs.mtime };
        let bare = Base::bare(ours.place, stamp, (ours.mode, ours.uid, ours.gid));
        let base = Base { hash: node.hash(), version: node.version, unsettled: true, ..bare };
        state.set_base(node, base)
    }
}

impl State {
    fn set_base(&mut self, mut node: Node, base: Base) -> io::Result<()> {
        node.base = Some(base);
        node.replaced &= node.is_edited();
        // If it still stands, the next step finds it again.
        node.conflict.take_if(|conflict| conflict.peer.is_none());
        self.expire(node.parent());
        self.put(By::Us, node)
    }
}
