//! Taking stock: what has become of each row of a book since it was last exchanged.

use std::io;

use super::survey::Survey;
use super::{Exchange, dir_of, plain_mode};
use crate::cache::{Node, Place};
use crate::history::{Key, Order, Origin, Row, Tick, Vanished, Version};
use crate::replaylog::database;
use crate::replaylog::record::Item;
use crate::replaylog::state::By;
use crate::types::{Hash, Id, Kind, Stamp, VersionId};

impl Exchange<'_> {
    /// Brings the book up to date, and makes both it and what it describes durable.
    pub fn take_stock(&mut self, extra: &[Id]) -> io::Result<()> {
        let engine = self.engine;
        self.mishaps = engine.state().mishaps;
        engine.flush_notes()?;
        let mishap = engine.history.last_mishap()?;
        let vanished = if self.is_for_share() { engine.history.vanished()? } else { Vanished::default() };
        // After a mishap, a row that its node does not carry on is dropped, and says nothing to anybody.
        let doubt = mishap != self.book.mishap;
        for doubt in [true, false].into_iter().filter(|pass| doubt || !pass) {
            self.load_rows()?;
            let mut state = engine.state();
            let is_doubtful = doubt || state.mishaps != self.mishaps;
            let mut survey = Survey { state: &mut state, book: &mut self.book, history: &engine.history };
            if !is_doubtful {
                survey.close(&vanished);
            }
            survey.run(extra, is_doubtful)?;
            drop(state);
            self.book.top_down().into_iter().try_for_each(|key| self.review(key, doubt))?;
        }
        self.review_debts()?;
        if !self.book.is_saved() || doubt {
            self.book.mishap = mishap;
            engine.sync_disk()?;
            engine.history.save(&mut self.book)?;
        }
        // On a full disk they stay, which must not stop a push. At worst a deleted name then comes back.
        let _ = engine.history.forget_vanished(&vanished);
        Ok(())
    }

    fn load_rows(&self) -> io::Result<()> {
        self.engine.state().load(self.book.shelf.anchor())?;
        for row in self.book.top_down().into_iter().filter_map(|key| self.book.get(key)) {
            if row.change.is_alive() {
                self.engine.recall(row.node)?;
                self.engine.state().load(row.node)?;
            }
        }
        Ok(())
    }

    /// Updates a row's mode, base and version.
    fn review(&mut self, key: Key, doubt: bool) -> io::Result<()> {
        let row = self.book.get(key).filter(|row| !row.closed).cloned();
        let Some(Row { mut change, node: id, trail, closed, revived }) = row else { return Ok(()) };
        let mut state = self.engine.state();
        let doubt = (doubt || state.mishaps != self.mishaps) && change.kind == Kind::File && change.is_alive();
        let place = dir_of(&self.book, change.parent).map(|dir| Place::new(dir, change.name.clone()));
        let tombstone = || place.as_ref().and_then(|place| state.tree.owner(place));
        let stands_for_it =
            |node: &&Node| node.place.is_some() == change.is_alive() && node.kind == change.kind && !node.is_guess();
        let node = state.tree.get(id).filter(stands_for_it).or_else(|| tombstone().filter(stands_for_it));
        let node = node.filter(|node| node.id == id || !change.is_alive()).cloned();
        let is_busy = |node: &Node| {
            let mut group = node.place.iter().flat_map(|place| database::group(&state.tree, place));
            node.is_in_doubt() || node.is_unhashed() || group.any(Node::is_unhashed)
        };
        if node.as_ref().map_or(change.is_alive(), is_busy) {
            doubt.then(|| self.book.remove(key));
            return Ok(());
        }
        change.base = node.as_ref().filter(|_| self.is_for_share()).and_then(|node| state.agreed(node.id));
        let mode = node.as_ref().map(|node| plain_mode(node.kind, node.attrs.mode)).filter(|_| change.is_alive());
        if let Some(mode) = mode.filter(|mode| *mode != change.mode) {
            (change.mode, change.chmodded) = (mode, state.tick_after(change.chmodded));
        }
        // It has come back from a name whose base it took. Whoever goes by that base must follow.
        if self.is_for_share()
            && change.is_alive()
            && change.moved == Tick::default()
            && node.as_ref().is_some_and(Node::is_displaced)
        {
            change.moved = state.tick_after(change.moved);
        }
        let is_abroad =
            |node: &&Node| self.is_for_share() && (node.is_edited() || node.base_place() != node.place.as_ref());
        if let Some(node) = node.as_ref().filter(is_abroad).filter(|node| !node.travelled) {
            state.commit(By::Us, vec![Node { travelled: true, ..node.clone() }.into()])?;
        }
        drop(state);
        match &node {
            Some(node) if node.kind == Kind::File => {
                let mut version = self.carry_on(node, change.version, doubt)?;
                if revived && let Some(own) = version.take() {
                    version = self.mark_revival(node, own, change.version)?;
                }
                let Some(version) = version else {
                    doubt.then(|| self.book.remove(key));
                    return Ok(());
                };
                change.set_version(version.id);
                let is_base = change.base.as_ref().is_some_and(|base| base.hash == version.hash);
                change.shared |= is_base || (version.is_sighted() && self.is_for_share());
            }
            _ => change.shared |= change.base.is_some(),
        }
        self.book.put(Row { change, node: id, trail, closed, revived: false });
        Ok(())
    }

    /// The version of a file, or of what its deletion covers, made to descend from its base and from `last`: whoever
    /// replaced those knew of them. `None` if the file has changed meanwhile, or with `doubt` if it does not carry
    /// `last` on by itself.
    fn carry_on(&self, node: &Node, last: Option<VersionId>, doubt: bool) -> io::Result<Option<Version>> {
        let (engine, history) = (self.engine, &self.engine.history);
        let base = node.base.as_ref().map(|it| self.recorded(node, it.version, it.hash, it.stamp, Origin::Share));
        let base = base.transpose()?;
        let own = match (&base, node.hash()) {
            (_, Some(hash)) => {
                let stamp = Stamp { size: node.attrs.size, mtime: node.attrs.mtime };
                self.recorded(node, node.version, Some(hash), stamp, Origin::Local)?
            }
            (Some(base), None) => base.clone(),
            (None, None) => return Ok(history.ancestry(last)?.head().cloned()),
        };
        let (ancestry, mut version, mut parents) = (history.ancestry(Some(own.id))?, own.clone(), vec![own.id]);
        // Nobody here has seen a base that the share was seen to go on from.
        let mut replaced = base.as_ref().map(|base| base.id).filter(|id| *id != own.id);
        if replaced.is_some() && last.is_some() && last != replaced && last != Some(own.id) {
            let is_lost = history.ancestry(last)?.has_only_lost(&history.ancestry(replaced)?);
            replaced.take_if(|_| is_lost);
        }
        for other in [last, replaced].into_iter().filter(|id| id.is_some_and(|id| id != own.id)) {
            let other = history.ancestry(other)?;
            match (ancestry.order(&other), other.head()) {
                // A moved file looks like what it was under its old name, which may be an ancestor for another reason.
                (Order::Ahead, Some(moved))
                    if Some(moved.id) == last
                        && moved.is_sighted()
                        && moved.parents.len() > 1
                        && !own.is_sighted()
                        && ancestry.versions().iter().all(|it| it.id != moved.id) =>
                {
                    parents.push(moved.id)
                }
                (Order::Same | Order::Ahead, _) | (_, None) => {}
                // It is a join that this content was given before.
                (Order::Behind(_), Some(later))
                    if parents == [own.id] && (later.hash == own.hash || node.place.is_none()) =>
                {
                    (version, parents) = (later.clone(), vec![later.id]);
                    break;
                }
                (_, Some(other)) if doubt && Some(other.id) == last => return Ok(None),
                (_, Some(other)) if !parents.contains(&other.id) => parents.push(other.id),
                _ => {}
            }
        }
        let mut items = Vec::new();
        if parents.len() > 1 {
            // To put a file in another's place is this device's own act, even if another device did the same.
            let is_own_act = !own.is_sighted() && last.is_some_and(|last| parents[1..].contains(&last));
            let id =
                if is_own_act { VersionId(engine.state().unique()) } else { Version::joint_id(&parents, own.hash) };
            version = Version { id, time: engine.clock.now(), parents, ..own };
            if is_own_act {
                (version.origin, version.device) = (Origin::Local, engine.settings.device.clone());
            }
            items.push(Item::Version(node.id, version.clone()));
        }
        let mut state = engine.state();
        let is_same = |now: &Node| (now.version, now.hash(), &now.base) == (node.version, node.hash(), &node.base);
        let Some(mut now) = state.node(node.id).ok().filter(|now| is_same(now) && !now.is_unhashed()) else {
            return Ok(None);
        };
        if now.place.is_some() {
            now.version = Some(version.id);
        }
        now.base.iter_mut().for_each(|it| it.version = base.as_ref().map(|base| base.id));
        if (now.version, &now.base) != (node.version, &node.base) {
            items.extend(state.with_links(now));
        }
        state.commit(By::Us, items).map(|()| Some(version))
    }

    /// The version with this id and content. History may have lost it, and then learns it again.
    fn recorded(
        &self,
        node: &Node,
        id: Option<VersionId>,
        hash: Option<Hash>,
        stamp: Stamp,
        origin: Origin,
    ) -> io::Result<Version> {
        let find = || io::Result::Ok(id.map(|id| self.engine.history.version(id)).transpose()?.flatten());
        let known = find()?.map_or_else(|| self.engine.flush_notes().and_then(|()| find()), |it| Ok(Some(it)))?;
        let is_it =
            |known: &&Version| known.hash == hash || (known.hash.zip(hash).is_none() && origin == Origin::Share);
        if let Some(known) = known.as_ref().filter(is_it) {
            return Ok(known.clone());
        }
        let mut state = self.engine.state();
        let mut version = state.version(hash, stamp, origin, &[known.as_ref().map(|known| known.id)]);
        version.id = id.filter(|_| known.is_none_or(|known| known.hash.is_none())).unwrap_or(version.id);
        state.commit(By::Us, vec![Item::Version(node.id, version.clone())])?;
        drop(state);
        self.engine.flush_notes().map(|()| version)
    }
}
