//! Taking in another device's changes: new names, renames and modes, and the order of all of them.

use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};

use rustc_hash::{FxHashMap, FxHashSet};

use super::survey::leave_trail;
use super::survivors::Holdings;
use super::twins::Twins;
use super::{Exchange, Supply, Taken, dir_of, plain_mode};
use crate::cache::{Attrs, Node, Place};
use crate::history::carrier::Manifest;
use crate::history::{Change, Key, LIST_LIMIT, Row, Tick, top_down};
use crate::replaylog::record::Item;
use crate::replaylog::state::{By, State};
use crate::types::{Bytes, Id, Kind};

pub struct Intake<'a, 'b> {
    pub exchange: &'a mut Exchange<'b>,
    pub offer: &'a Manifest,
    pub device: &'a str,
    pub supply: &'a dyn Supply,
    pub twins: Twins,
    pub taken: &'a mut Taken,
    /// Their living changes, by their paths on the share.
    pub sent: FxHashMap<&'a Bytes, &'a Change>,
    /// Their directories with something below that we know the share to have, and they do not.
    pub lagging: FxHashSet<Key>,
    /// Rows that are under a copy's name, with the place and tick that they should have.
    waiting: Vec<(Key, Place, Tick)>,
    /// Names that rows have left since the book was saved.
    vacated: FxHashSet<Place>,
    /// Their keys and ours, of clean files that give way to a version which does not descend from them.
    pub deferred: BTreeMap<Key, Key>,
    pub holdings: Holdings<'a>,
    /// Their keys and ours, of files whose content may be about to arrive under another name.
    pub postponed: BTreeMap<Key, Key>,
    pub has_new_files: bool,
    /// Their files that were made only because another file here is losing their content.
    pub kept: Vec<&'a Change>,
}

/// Why one change has to wait. Errors from the system end the whole intake instead.
pub fn held(why: &str) -> io::Error {
    io::Error::other(why.to_owned())
}

fn is_held(error: &io::Error) -> bool {
    error.raw_os_error().is_none_or(|errno| [libc::ESTALE, libc::ENODATA].contains(&errno))
}

pub fn busy() -> io::Error {
    held("it is being written or sent here, or waits in `stashfs problems`")
}

impl Exchange<'_> {
    /// The book must be up to date, and is again afterwards.
    pub fn take_in(
        &mut self,
        offer: &Manifest,
        device: &str,
        supply: &dyn Supply,
        taken: &mut Taken,
    ) -> io::Result<()> {
        let (mut paths, mut changes) = (FxHashMap::<Key, usize>::default(), Vec::<(&Change, PathBuf)>::new());
        for change in top_down(offer.changes.values()).iter().filter_map(|key| offer.changes.get(key)) {
            let above = paths.get(&change.parent).map(|at| &changes[*at]);
            let is_in_dir = above
                .is_some_and(|(dir, path)| dir.kind == Kind::Dir && path.iter().count() < crate::cache::MAX_DEPTH / 2);
            if is_in_dir || change.parent == Key::TOP {
                let path = above.map_or_else(PathBuf::new, |(_, path)| path.clone()).join(change.name.as_path());
                paths.insert(change.key, changes.len());
                changes.push((change, path));
            }
        }
        let twins = self.find_twins(offer, &changes)?;
        let living = offer.changes.values().filter(|change| change.is_alive());
        let sent = living.filter_map(|change| Some((&change.base.as_ref()?.path, change))).collect();
        let lagging = self.lagging_dirs(offer, &twins);
        let (waiting, vacated, deferred, postponed, has_new_files, kept) = Default::default();
        let holdings = Holdings::of(offer, &changes);
        self.learn_given_up(offer)?;
        let done = Intake {
            exchange: self,
            offer,
            device,
            supply,
            twins,
            taken,
            sent,
            lagging,
            waiting,
            vacated,
            deferred,
            holdings,
            postponed,
            has_new_files,
            kept,
        }
        .run(&changes);
        self.take_stock(&[]).and(done)
    }
}

impl Intake<'_, '_> {
    fn run(&mut self, changes: &[(&Change, PathBuf)]) -> io::Result<()> {
        let torn = self.torn_databases(changes)?;
        let before: Vec<_> = changes.iter().map(|(change, _)| self.standing(change)).collect();
        let (mut living, dead): (Vec<_>, Vec<_>) = changes.iter().partition(|(change, _)| change.is_alive());
        // New files come last, when renames have freed their names.
        living.sort_by_key(|(change, _)| change.kind == Kind::File && !self.twins.contains_key(&change.key));
        living.iter().try_for_each(|(change, path)| self.apply(change, path, torn.contains(&change.key)))?;
        self.has_new_files = true;
        if !self.deferred.is_empty() {
            self.unsay_deferred()?;
        }
        for (change, path) in living {
            if let Some(key) = self.postponed.remove(&change.key).or(self.deferred.get(&change.key).copied()) {
                let done = self.update_file(key, change);
                self.note_held(path, done)?;
            }
        }
        dead.iter().rev().try_for_each(|(change, path)| self.apply(change, path, torn.contains(&change.key)))?;
        dead.into_iter().try_for_each(|(change, _)| self.remember_deletion(change))?;
        for (key, wanted, tick) in std::mem::take(&mut self.waiting) {
            let row = self.make_way(key, &wanted, changes).and_then(|()| self.row(key));
            match row.and_then(|row| self.move_to(key, row.change.parent, wanted.clone(), tick)) {
                Err(error) if !is_held(&error) => return Err(error),
                Err(_) => self.waiting.push((key, wanted, tick)),
                Ok(()) => {}
            }
        }
        for change in std::mem::take(&mut self.kept) {
            if let Some(key) = self.twins.get(&change.key).copied().flatten() {
                self.adopt_base(key, change, None)?;
            }
        }
        for ((change, path), before) in changes.iter().zip(before) {
            if self.standing(change) != before {
                self.guess_old_name(change, path)?;
            }
        }
        let state = self.exchange.engine.state();
        let aside = self.waiting.iter().filter_map(|(key, ..)| self.exchange.book.get(*key));
        self.taken.aside.extend(aside.map(|row| state.tree.path(row.node)));
        Ok(())
    }

    fn apply(&mut self, change: &Change, path: &Path, is_torn: bool) -> io::Result<()> {
        let done = match self.twins.get(&change.key).copied() {
            _ if is_torn => Err(held(super::databases::TORN)),
            Some(None) => Err(busy()),
            Some(Some(key)) if change.is_alive() => self.update(key, change),
            Some(Some(key)) => self.delete(key, change),
            None if change.is_alive() && self.is_wanted(change, path)? => self.create(change).map(drop),
            None => Ok(()),
        };
        self.note_held(path, done)
    }

    fn note_held(&mut self, path: &Path, done: io::Result<()>) -> io::Result<()> {
        match done {
            Err(error) if is_held(&error) => {
                let why = match error.raw_os_error() {
                    Some(libc::ENODATA) => {
                        held("this device's copy of a version of it is damaged; see `stashfs check`")
                    }
                    Some(_) => busy(),
                    None => error,
                };
                self.taken.held.push((path.into(), why.to_string()));
                Ok(())
            }
            done => done,
        }
    }

    /// Whether the row of a change lives, and its last rename.
    fn standing(&self, change: &Change) -> Option<(bool, Tick)> {
        let row = self.exchange.book.get(self.twins.get(&change.key).copied()??)?;
        Some((row.change.is_alive(), row.change.moved))
    }

    pub fn row(&self, key: Key) -> io::Result<Row> {
        self.exchange.book.get(key).cloned().ok_or_else(busy)
    }

    /// The node of a living row, unless it was renamed or has come into doubt since stock was taken.
    pub fn node(&self, state: &State, key: Key) -> io::Result<Node> {
        let Row { change, node, .. } = self.row(key)?;
        let place = dir_of(&self.exchange.book, change.parent).map(|dir| Place::new(dir, change.name));
        let is_steady =
            |node: &Node| node.place == place && !node.is_in_doubt() && state.mishaps == self.exchange.mishaps;
        Some(state.node(node)?).filter(is_steady).ok_or_else(busy)
    }

    pub fn event(&mut self, state: &State, path: &Path, what: &str) -> Item {
        self.taken.changed += 1;
        state.event("pulled", path, format!("{what} by {}", Bytes::from(self.device)))
    }

    pub(super) fn link_up(&mut self, key: Key, change: &Change) {
        self.exchange.book.update(key, |Row { change: ours, .. }| {
            let new: Vec<Key> = change.keys().filter(|new| ours.keys().all(|known| known != *new)).collect();
            ours.aliases.extend(new.into_iter().take(LIST_LIMIT.saturating_sub(ours.aliases.len())));
            if ours.is_alive() == change.is_alive() {
                ours.life = ours.life.max(change.life);
            }
        });
    }

    fn update(&mut self, key: Key, change: &Change) -> io::Result<()> {
        self.link_up(key, change);
        let ours = self.row(key)?.change;
        if !ours.is_alive() {
            return if self.outlives(&ours, change)? { self.create(change).map(drop) } else { Ok(()) };
        }
        if change.moved > ours.moved
            && let Some((parent, wanted)) = self.reach(change)?
        {
            self.move_to(key, parent, wanted, change.moved)?;
        }
        if change.chmodded > ours.chmodded {
            self.chmod(key, change)?;
        }
        if change.kind == Kind::File { self.update_file(key, change) } else { self.adopt_base(key, change, None) }
    }

    /// The row and the place that a change goes into, with the directories above it made if need be. `None` if what is
    /// there stays on this device.
    fn reach(&mut self, change: &Change) -> io::Result<Option<(Key, Place)>> {
        let living = self
            .twins
            .get(&change.parent)
            .copied()
            .flatten()
            .filter(|key| self.row(*key).is_ok_and(|it| it.change.is_alive()));
        let parent = match self.offer.changes.get(&change.parent) {
            None => Some(Key::TOP),
            Some(_) if living.is_some() => living,
            Some(dir) => self.create(dir)?,
        };
        let Some((parent, dir)) = parent.and_then(|key| Some((key, dir_of(&self.exchange.book, key)?))) else {
            return Ok(None);
        };
        let place = Place::new(dir, change.name.clone());
        let is_local = self.exchange.engine.state().is_local(&place, change.kind == Kind::Dir);
        Ok((!is_local).then_some((parent, place)))
    }

    /// `wanted`, or else a copy's name beside it.
    fn vacancy(&self, state: &mut State, wanted: &Place, is_dir: bool) -> io::Result<Place> {
        state.load(wanted.parent)?;
        state.tree.get(wanted.parent).filter(|dir| dir.place.is_some()).ok_or_else(busy)?;
        if is_dir && state.tree.is_too_deep(wanted.parent) {
            return Err(held("it would be too many directories deep"));
        }
        Ok(if state.tree.at(wanted).is_none() { wanted.clone() } else { state.copy_name(wanted, is_dir, self.device) })
    }

    /// Records where a row has got to. Under a copy's name it waits, since what is in its way may be about to go.
    fn arrive(&mut self, state: &mut State, key: Key, (parent, at): (Key, &Place), wanted: Place, tick: Tick) {
        let moved = if *at == wanted { tick } else { state.tick_after(tick) };
        self.waiting.extend((*at != wanted).then_some((key, wanted, tick)));
        self.exchange.book.update(key, |Row { change, .. }| {
            (change.parent, change.name, change.moved) = (parent, at.name.clone(), moved)
        });
    }

    /// Saves the book before a name that was just left is used again. After a kill, the new file would else count as an
    /// edit of the one that left.
    fn record_leaving(&mut self, place: &Place) -> io::Result<()> {
        if self.vacated.contains(place) {
            self.exchange.engine.sync_disk()?;
            self.exchange.engine.history.save(&mut self.exchange.book)?;
            self.vacated.clear();
        }
        Ok(())
    }

    fn move_to(&mut self, key: Key, parent: Key, wanted: Place, tick: Tick) -> io::Result<()> {
        self.record_leaving(&wanted)?;
        let state = &mut *self.exchange.engine.state();
        let node = self.node(state, key)?;
        let (from, mut at) = (state.tree.path(node.id), node.place.clone().ok_or_else(busy)?);
        if state.tree.lineage(wanted.parent).any(|dir| dir.id == node.id) {
            // Each device moved one directory into the other. Ours stays, and the other device follows.
            self.exchange.book.update(key, |row| row.change.moved = state.tick_after(tick));
            return Ok(());
        }
        let is_aside = self.row(key)?.change.moved > tick;
        if at != wanted && !(is_aside && state.tree.at(&wanted).is_some()) {
            self.vacated.extend((node.kind == Kind::File).then(|| at.clone()));
            at = self.vacancy(state, &wanted, node.is_dir())?;
            let event = (!is_aside).then(|| self.event(state, &state.tree.path_of(&wanted), "renamed"));
            let items = state.guesses(node.id, true)?.into_iter().chain(event).collect();
            state.rename(By::Us, node, at.clone(), items)?;
            self.exchange.book.update(key, |row| leave_trail(row, &from));
        }
        self.arrive(state, key, (parent, &at), wanted, tick);
        Ok(())
    }

    fn chmod(&mut self, key: Key, change: &Change) -> io::Result<()> {
        let (state, mode) = (&mut *self.exchange.engine.state(), plain_mode(change.kind, change.mode));
        let mut node = self.node(state, key)?;
        let own = plain_mode(node.kind, node.attrs.mode);
        let theirs = change.base.as_ref().map(|base| plain_mode(node.kind, base.mode));
        // What they have sent is not sent again, and what the share was given since they saw it stays.
        let is_clean = node.base.is_some() && !node.touched.mode && self.row(key)?.change.chmodded == Tick::default();
        let is_sent = is_clean && theirs == Some(mode);
        let mode = if is_clean && theirs.is_some_and(|theirs| theirs != own && theirs != mode) { own } else { mode };
        if own != mode && node.kind != Kind::Symlink {
            node.base.iter_mut().filter(|_| is_sent).for_each(|base| base.mode = mode);
            (node.attrs.mode, node.attrs.ctime, node.touched.mode) = (mode, state.shared.clock.now(), !is_sent);
            let event = self.event(state, &state.tree.path(node.id), "given another mode");
            state.commit(By::Us, [state.with_links(node), vec![event]].concat())?;
        }
        self.exchange.book.update(key, |row| (row.change.mode, row.change.chmodded) = (mode, change.chmodded));
        Ok(())
    }

    /// Makes what this device lacks or has deleted. Returns its row.
    pub fn create(&mut self, change: &Change) -> io::Result<Option<Key>> {
        let engine = self.exchange.engine;
        let dead = self.twins.get(&change.key).copied().flatten().map(|key| self.row(key)).transpose()?;
        let Some((parent, wanted)) = self.reach(change)? else { return Ok(None) };
        self.record_leaving(&wanted)?;
        let id = engine.state().new_id();
        let file = (change.kind == Kind::File).then(|| self.fetch_new(id, dead.as_ref(), change)).transpose()?;

        let mut state = engine.state();
        state.ready_to_grow()?;
        let at = self.vacancy(&mut state, &wanted, change.kind == Kind::Dir)?;
        let mut node = state.arrival(id, at.clone(), change.kind, change.mode)?;
        let mut items = vec![Item::Touch(at.parent), self.event(&state, &state.tree.path_of(&wanted), "made")];
        let import = match (file, &change.target) {
            (Some((content, hash, mtime, import)), _) => {
                (node.version, node.attrs.mtime) = (change.version, mtime);
                state.replace(node, content, hash, items)?;
                Some(import)
            }
            (None, target) => {
                let State { disk, tree, .. } = &mut *state;
                match target {
                    Some(target) => disk.symlink(tree, &at, target)?,
                    None if node.is_dir() => disk.mkdir(tree, id, &at, &node.attrs)?,
                    None => return Err(held("the other device did not say where the link points")),
                }
                node.attrs.size = target.as_ref().map_or(4096, |target| target.len() as u64);
                (node.target, node.listed) = (target.clone(), node.is_dir());
                items.extend(node.is_dir().then_some(Item::Begun(id)));
                items.push(node.into());
                state.commit(By::Us, items)?;
                state.load(id)?;
                None
            }
        };
        // A file that has only left the name keeps its base for the rest of this pull. The planner folds it afterwards.
        if state.tree.owner(&at).is_none_or(|old| old.place.is_none()) {
            state.fold(&at)?;
        }
        let key = dead.as_ref().map_or_else(|| self.free_key(&mut state, change), |row| row.change.key);
        let mut ours = Change { key, parent, aliases: Vec::new(), shared: false, base: None, ..change.for_book() };
        if let Some(dead) = &dead {
            (ours.aliases, ours.life) = (dead.change.aliases.clone(), dead.change.life.max(change.life));
            // We saw the share lose it, which they may not have.
            ours.shared = dead.change.shared && dead.change.version == change.version;
        }
        ours.mode = plain_mode(change.kind, change.mode);
        ours.set_alive(true);
        self.exchange.book.put(Row::new(ours, id));
        self.twins.insert(change.key, Some(key));
        self.link_up(key, change);
        self.arrive(&mut state, key, (parent, &at), wanted, change.moved);
        drop(state);
        self.adopt_base(key, change, import.as_ref())?;
        dead.map_or(Ok(()), |dead| self.recall_deleted(key, change, &dead.change)).map(|()| Some(key))
    }

    pub(super) fn free_key(&self, state: &mut State, change: &Change) -> Key {
        if self.exchange.book.get(change.key).is_none() { change.key } else { state.new_key() }
    }
}

impl State {
    /// A new node for something from another device. It belongs to whoever runs the mount, or for root to its directory's
    /// owner.
    pub fn arrival(&self, id: Id, place: Place, kind: Kind, mode: u32) -> io::Result<Node> {
        let (above, now, user) = (self.node(place.parent)?.attrs, self.shared.clock.now(), nix::unistd::geteuid());
        let (uid, mode) = (if user.is_root() { above.uid } else { user.as_raw() }, plain_mode(kind, mode));
        let attrs = Attrs { mode, uid, gid: above.gid, atime: now, mtime: now, ctime: now, ..Attrs::default() };
        Ok(Node { used: now, ..Node::new(id, kind, place, attrs) })
    }
}
