//! Learning from another device what the share has, so that work which it has sent is not sent again.

use std::io;
use std::path::{Path, PathBuf};

use rustc_hash::FxHashSet;

use super::Exchange;
use super::intake::Intake;
use super::locate::Source;
use super::twins::Twins;
use crate::cache::{Attrs, Base, Node, Place};
use crate::history::carrier::Manifest;
use crate::history::{Agreed, Change, Import, Key, Order, Tick};
use crate::replaylog::guess::guess;
use crate::replaylog::state::{By, State};
use crate::types::{Kind, Stamp, VersionId};

/// Their base at the place of ours. Modes and owners stay as this device sees them.
pub fn like(ours: &Base, theirs: &Agreed, version: Option<VersionId>) -> Base {
    let bare = Base::bare(ours.place.clone(), theirs.stamp, (ours.mode, ours.uid, ours.gid));
    Base { hash: theirs.hash, version, unsettled: theirs.unsettled, ..bare }
}

impl Exchange<'_> {
    pub(super) fn lagging_dirs(&self, offer: &Manifest, twins: &Twins) -> FxHashSet<Key> {
        let is_sent = |key: &Key| self.book.get(*key).is_some_and(|row| row.change.base.is_some());
        let mut dirs = FxHashSet::default();
        for change in offer.changes.values().filter(|change| change.is_alive() && change.base.is_none()) {
            let mut below = Some(change).filter(|it| twins.get(&it.key).is_some_and(|twin| twin.iter().any(is_sent)));
            while let Some(dir) = below.map(|it| it.parent).filter(|dir| dirs.insert(*dir)) {
                below = offer.changes.get(&dir);
            }
        }
        dirs
    }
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

    /// They have sent the rename that is pending here. A name that it had before proves nothing: they may not know that
    /// it ever left that.
    fn adopt_rename(&self, key: Key, change: &Change, theirs: &Agreed) -> io::Result<()> {
        let row = self.row(key)?;
        // Their base under the new name may be that of the file which the rename is to replace.
        let ours = {
            let state = self.exchange.engine.state();
            state.tree.get(row.node).filter(|node| node.is_displaced()).and_then(|node| state.agreed(node.id))
        };
        let Some(ours) = ours else { return Ok(()) };
        if change.kind == Kind::File
            && !ours.is_like(theirs)
            && !self.theirs(theirs.version)?.order(&self.theirs(ours.version)?).covers()
        {
            return Ok(());
        }
        let state = &mut *self.exchange.engine.state();
        let is_idle = |node: &Node| node.intent.is_none() && node.conflict.is_none() && !state.is_running(node.id);
        let node = self.node(state, key).ok().filter(|node| node.is_displaced() && is_idle(node));
        let Some((mut node, place)) = node.and_then(|node| node.place.clone().map(|place| (node, place))) else {
            return Ok(());
        };
        let is_old = row.trail.iter().chain(&row.change.origin).chain(&change.origin).any(|path| *path == theirs.path);
        let is_there = state.tree.share_path_of(&place).is_some_and(|path| path == theirs.path.as_path());
        let is_free = state.tree.claims_on(&place).all(|other| other.place.is_none() && is_idle(other));
        let is_inside = state.tree.share_lineage(place.parent).any(|dir| dir.id == node.id);
        // They may have made a new directory again under its new name, without what we have sent into it.
        let may_be_double = change.origin.is_none() && self.lagging.contains(&change.key);
        if row.change.moved != change.moved || may_be_double || is_old || !is_there || !is_free || is_inside {
            return Ok(());
        }
        state.expire(node.base_place().map_or(place.parent, |old| old.parent));
        let items = state.drop_tombstone_at(&place);
        node.base.iter_mut().for_each(|base| base.place = place.clone());
        state.commit(By::Us, [items, vec![node.into()]].concat())
    }

    /// Takes their base if it is later than ours. What the row has must cover their version.
    pub(super) fn adopt_base(&mut self, key: Key, change: &Change, import: Option<&Import>) -> io::Result<()> {
        let engine = self.exchange.engine;
        let Some(theirs) = &change.base else { return Ok(()) };
        self.adopt_rename(key, change, theirs)?;
        let Some((planned, ours)) = self.rebasable(&engine.state(), key, theirs) else { return Ok(()) };
        if theirs.hash == planned.hash() && self.is_owed(&planned)? {
            return Ok(());
        } else if planned.base.is_some() {
            if (ours.hash, ours.stamp) == (theirs.hash, theirs.stamp) {
                return Ok(());
            }
            let (old, new) = (engine.history.ancestry(ours.version)?, self.theirs(change.version)?);
            let is_later = match old.order(&self.theirs(theirs.version)?) {
                Order::Behind(_) => true,
                // Another file has taken the name on the share.
                order if !order.is_related() && new.head().is_some_and(|head| head.hash == theirs.hash) => {
                    theirs.hash.is_some() && matches!(old.order(&new), Order::Behind(_))
                }
                _ => false,
            };
            if !is_later {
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

    /// They have yet to delete or rename something on the share that we did not know to be there.
    pub(super) fn guess_old_name(&self, change: &Change, path: &Path) -> io::Result<()> {
        let engine = self.exchange.engine;
        let is_left = |base: &&Agreed| !change.is_alive() || base.path.as_path() != path;
        let is_known = |base: &&Agreed| base.hash.is_some() || change.kind == Kind::Dir;
        let Some(base) = change.base.as_ref().filter(is_left).filter(is_known) else { return Ok(()) };
        let row = self.twins.get(&change.key).copied().flatten().and_then(|key| self.exchange.book.get(key));
        // The old name may be the only one that has their content.
        if let Some(row) = row.filter(|_| change.is_alive() && change.kind == Kind::File)
            && !self.order(row, change)?.covers()
        {
            return Ok(());
        }
        let (Some(above), Some(name)) = (base.path.as_path().parent(), base.path.as_path().file_name()) else {
            return Ok(());
        };
        let dir =
            engine.locate(above, Source::Nothing)?.map_or_else(|| engine.state().find(above), |it| Ok(Some(it)))?;
        let (state, Some(dir)) = (&mut *engine.state(), dir) else { return Ok(()) };
        state.load(dir)?;
        let (place, node) = (Place::new(dir, name), row.and_then(|row| state.tree.get(row.node)));
        let is_free = state.tree.owner(&place).is_none() && state.tree.claims_on(&place).next().is_none();
        let is_open = state.tree.get(dir).is_some_and(|dir| dir.is_dir() && !dir.local && !dir.ghost);
        if is_free
            && is_open
            && node.is_none_or(|it| it.base.is_none())
            && !state.is_local(&place, change.kind == Kind::Dir)
        {
            let attrs = Attrs { size: base.stamp.size, mtime: base.stamp.mtime, ..Attrs::default() };
            let guess = guess(state.new_id(), change.kind, place.clone(), attrs, base.hash);
            state.put(By::Us, Node { replaced: change.is_alive() && change.kind != Kind::Dir, ..guess })?;
            state.fold(&place)?;
        }
        Ok(())
    }

    /// Removes what is as the share showed it, if theirs was renamed over that, or is there on the share now.
    pub(super) fn make_way(&self, key: Key, wanted: &Place, changes: &[(&Change, PathBuf)]) -> io::Result<()> {
        let engine = self.exchange.engine;
        let theirs = changes.iter().find(|(change, _)| self.twins.get(&change.key) == Some(&Some(key)));
        let is_clean = |node: &&Node| !node.is_pending() && !node.local && (node.kind == Kind::File || node.listed);
        let old = engine.state().tree.at(wanted).filter(is_clean).cloned();
        let Some(((change, path), old)) = theirs.zip(old).filter(|(theirs, old)| theirs.0.kind == old.kind) else {
            return Ok(());
        };
        // What has moved on here is not what they put there.
        if self.order(&self.row(key)?, change)? != Order::Same {
            return Ok(());
        }
        let base = change.base.as_ref().filter(|base| base.path.as_path() == path);
        let shown = engine.history.ancestry(old.version)?;
        let order = self.theirs(change.version)?.order(&shown);
        // The same version may be this very file, which a third device has renamed already.
        let is_sent = base.is_some() || (!old.is_dir() && order == Order::Same);
        // Theirs also descends from a file whose earlier name it took. Only its base shows what it replaced here.
        let is_base = self.theirs(base.and_then(|base| base.version))?.order(&shown).covers();
        let is_replaced = old.is_dir() || (order == Order::Ahead && is_base);
        let state = &mut *engine.state();
        state.was_written_unseen(old.id)?;
        state.load(old.id)?;
        let is_idle =
            state.tree.get(old.id) == Some(&old) && state.tree.is_empty(old.id) && !state.inodes.has_writers(old.ino);
        if !is_idle || self.exchange.book.of_node(old.id).is_some() || !(is_sent || is_replaced) {
            return Ok(());
        }
        // With no base, it is only dropped from the cache.
        state.remove(By::Us, Node { base: old.base.clone().filter(|_| is_replaced), ..old }, Vec::new())
    }

    /// Our unsent version has been overtaken on the share by one that did not come along. It is now an old copy.
    pub(super) fn retire(&mut self, key: Key, change: &Change) -> io::Result<()> {
        let planned = self.settled(&mut self.exchange.engine.state(), key)?;
        if self.is_last_copy(&planned)? {
            return Ok(());
        }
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
