//! Bringing a book's names up to date with the tree: what is new, renamed or gone.
//!
//! A row follows its node through a rename, except that a cached file which takes or leaves a name that another file has
//! is an edit of that name. That is what a save is, and unlike a swap it can be done twice without harm.

use std::io;

use rustc_hash::FxHashSet;

use super::{dir_of, fits, link_of, plain_mode};
use crate::cache::{Base, Node, Place};
use crate::history::{Book, Change, History, Key, LIST_LIMIT, Row, Shelf, Vanished};
use crate::replaylog::database;
use crate::replaylog::state::{By, State};
use crate::types::{Id, Kind, Name, Stamp};

/// In a row whose node has gone on under another row.
pub const NO_NODE: Id = Id(0);

pub struct Survey<'a> {
    pub state: &'a mut State,
    pub book: &'a mut Book,
    pub history: &'a History,
}

/// It keeps its row wherever it goes.
fn is_bound(node: &Node) -> bool {
    node.kind != Kind::File || node.cached.is_none()
}

impl Survey<'_> {
    /// `extra` get rows even if they have not changed. With `doubt`, what is gone may not have been deleted by anybody.
    pub fn run(&mut self, extra: &[Id], doubt: bool) -> io::Result<()> {
        for Row { change, node, .. } in self.living() {
            let is_local = self.state.tree.get(node).is_some_and(|it| it.local && it.place == self.place(&change));
            if is_local || (doubt && change.kind != Kind::Dir && self.live(node).is_none()) {
                self.book.remove(change.key);
            } else if change.kind == Kind::Dir && self.live(node).is_none() {
                self.hand_on(&change);
            } else if self.deletes_another(node, &change) {
                self.book.update(change.key, |row| row.node = NO_NODE);
            } else if !doubt && self.live(node).is_some_and(|node| self.is_put_there(node, &change)) {
                self.book.update(change.key, |row| row.change.version = None);
            }
        }
        let mut subjects = self.seeded_subjects(extra);
        let parted = self.part_replaced()?;
        if !parted.is_empty() {
            // Even if they have been sent, other devices must learn that they live on.
            subjects = self.seeded_subjects(&[extra, &parted].concat());
        }
        for Row { change, node, .. } in self.living() {
            let is_doubted = self.state.tree.get(node).is_some_and(Node::is_in_doubt);
            if self.live(node).is_some() || is_doubted {
                continue;
            }
            // A renamed file that is replaced has yet to leave its old name on the share.
            let dead = if self.hand_on(&change) { self.seed_old_name(node, &change) } else { Some(change.key) };
            dead.into_iter().for_each(|key| self.book.update(key, |row| row.change.set_alive(false)));
        }
        self.follow_moves();
        let dead = self.book.rows().filter(|row| !row.change.is_alive() && !row.closed);
        let returned: Vec<Id> = dead.filter_map(|row| self.heir(&row.change)).collect();
        subjects.into_iter().chain(returned).for_each(|id| _ = self.enter(id));
        Ok(())
    }

    /// Ends the rows of files that the share has lost, so that a new file under such a name cannot replace them elsewhere.
    pub fn close(&mut self, vanished: &Vanished) {
        let places = vanished.values().flatten().map(|(dir, name)| Place::new(*dir, name.clone()));
        let places: FxHashSet<Place> = places.collect();
        // A save may have given the file another node since its row was written.
        let was_saved = |Row { change, node, .. }: &Row| {
            let is_there = self.place(change).is_some_and(|place| places.contains(&place));
            change.is_alive() && is_there && self.state.tree.get(*node).is_none()
        };
        let is_back = |change: &Change| {
            let base = self.state.tree.get(self.heir(change)?)?.base.as_ref()?;
            let last = self.history.version(change.version?).ok()??;
            let is_alike = base.hash.zip(last.hash).is_none_or(|(now, last)| now == last);
            Some(is_alike && base.stamp.rounds_to(Stamp { size: last.size, mtime: last.mtime }))
        };
        let files = self.book.rows().filter(|row| row.change.kind == Kind::File);
        let over = files.filter(|row| vanished.contains_key(&row.node) || was_saved(row));
        for key in over.filter(|row| is_back(&row.change) != Some(true)).map(|row| row.change.key).collect::<Vec<_>>() {
            self.book.update(key, |row| {
                row.change.set_alive(false);
                (row.change.shared, row.change.base, row.node, row.closed) = (true, None, NO_NODE, true);
            });
        }
    }

    /// A file that has lost its base where it stands may have been put into DIR by somebody who never saw its version.
    fn is_put_there(&self, node: &Node, change: &Change) -> bool {
        let is_parted = change.base.is_some() && node.base.is_none();
        is_parted && node.kind == Kind::File && node.cached.is_some() && node.place == self.place(change)
    }

    /// A file that was renamed over another and then deleted has become the other's tombstone, which needs a row too.
    fn deletes_another(&self, id: Id, change: &Change) -> bool {
        let is_tombstone = |node: &&Node| node.kind == Kind::File && node.place.is_none();
        let tombstone = self.state.tree.get(id).filter(is_tombstone).filter(|_| self.book.shelf == Shelf::Share);
        tombstone.is_some_and(|node| node.base_place() != self.place(change).as_ref())
            && self.state.agreed(id).is_some_and(|now| change.base.as_ref().is_none_or(|last| last.path != now.path))
    }

    fn living(&self) -> Vec<Row> {
        let rows = self.book.top_down().into_iter().filter_map(|key| self.book.get(key));
        rows.filter(|row| row.change.is_alive()).cloned().collect()
    }

    /// The node, if it has a name that the book covers.
    fn live(&self, id: Id) -> Option<&Node> {
        let node = self.state.tree.get(id).filter(|node| !node.local && id != Id::ROOT)?;
        let place = node.place.as_ref()?;
        let is_covered = match &self.book.shelf {
            Shelf::Share | Shelf::Tree(Id::ROOT) => true,
            Shelf::Tree(top) => self.state.tree.lineage(place.parent).any(|dir| dir.id == *top),
            Shelf::File(dir, name) => (place.parent, &place.name) == (*dir, name) && !node.is_dir(),
        };
        is_covered.then_some(node)
    }

    fn place(&self, change: &Change) -> Option<Place> {
        Some(Place::new(dir_of(self.book, change.parent)?, change.name.clone()))
    }

    fn living_key(&self, id: Id) -> Option<Key> {
        let row = self.book.of_node(id).filter(|row| row.change.is_alive());
        row.map(|row| row.change.key).or((id == self.book.shelf.anchor()).then_some(Key::TOP))
    }

    /// What has a row's name now, if that is of its kind and has no row.
    fn heir(&self, change: &Change) -> Option<Id> {
        let node = self.live(self.state.tree.at(&self.place(change)?)?.id)?;
        // A directory that was renamed to here brings what is in it, which only its own row can tell.
        let is_moved = node.is_dir() && node.is_displaced() && self.book.shelf == Shelf::Share;
        (fits(node, change.kind, change.link) && self.living_key(node.id).is_none() && !is_moved).then_some(node.id)
    }

    fn hand_on(&mut self, change: &Change) -> bool {
        let Some(heir) = self.heir(change) else { return false };
        let is_overtaken = self.book.get(change.key).is_some_and(|row| self.is_overtaken(row, heir));
        self.book.update(change.key, |row| {
            row.node = heir;
            row.change.version.take_if(|_| is_overtaken);
        });
        true
    }

    /// What `heir` replaced is a later file on the share than the row's, which may only have been moved from there.
    fn is_overtaken(&self, Row { change, node, .. }: &Row, heir: Id) -> bool {
        // One that is as its base may take a change back, which only descent from the row's version can tell.
        let differs = |heir: &Node, base: &Base| heir.hash().is_some_and(|hash| Some(hash) != base.hash);
        if !self.state.tree.get(heir).is_some_and(|it| it.base.as_ref().is_none_or(|base| differs(it, base))) {
            return false;
        }
        let unedited = change.base.as_ref().filter(|base| change.kind == Kind::File && base.version == change.version);
        let tombstone = self.state.tree.get(*node).filter(|node| node.place.is_none() && !node.is_guess());
        unedited
            .zip(tombstone.and_then(|node| node.base.as_ref()))
            .is_some_and(|(last, now)| last.version != now.version)
    }

    fn seeded_subjects(&mut self, extra: &[Id]) -> Vec<Id> {
        let subjects = self.subjects(extra);
        if self.book.shelf == Shelf::Share {
            let above = |id: &Id| self.state.tree.lineage(*id).map(|node| node.id).collect::<Vec<_>>();
            subjects.iter().flat_map(above).collect::<Vec<_>>().into_iter().for_each(|id| _ = self.seed(id));
        }
        subjects
    }

    fn subjects(&self, extra: &[Id]) -> Vec<Id> {
        let tree = &self.state.tree;
        let mut ids = extra.to_vec();
        if self.book.shelf == Shelf::Share {
            for node in tree.pending().filter(|node| !node.ghost && !node.local && !node.is_in_doubt()) {
                ids.push(node.id);
                // A journal is of use only with the very database that it belongs to.
                let place = node.place.as_ref().or(node.base_place()).filter(|_| node.kind == Kind::File);
                ids.extend(place.into_iter().flat_map(|place| database::group(tree, place)).map(|member| member.id));
            }
        } else {
            let mut dirs = vec![self.book.shelf.anchor()];
            while let Some(dir) = dirs.pop() {
                for node in tree.children(dir).filter(|node| self.live(node.id).is_some()) {
                    dirs.extend(node.is_dir().then_some(node.id));
                    ids.push(node.id);
                }
            }
        }
        ids
    }

    /// Gives a node that has no row one that shows its base, so that what was done to it since is seen as a change.
    fn seed(&mut self, id: Id) -> Option<Key> {
        if let Some(key) = self.book.of_node(id).map(|row| row.change.key).or(self.living_key(id)) {
            return Some(key);
        }
        let node = self.state.tree.get(id).filter(|node| !node.local)?.clone();
        let (base, agreed) = (node.base.as_ref()?, self.state.agreed(id)?);
        let link = base.hash.filter(|_| node.kind == Kind::Symlink);
        let (parent, name) = (self.seed(base.place.parent)?, &base.place.name);
        let known = self.row_at(parent, name, node.kind, link).cloned();
        let owner = known.as_ref().filter(|row| row.change.is_alive()).and_then(|row| self.live(row.node));
        if owner.is_some_and(|owner| owner.place.as_ref() == Some(&base.place))
            || (link.is_none() && node.kind == Kind::Symlink)
        {
            return None;
        }
        let mut row = known.filter(|_| owner.is_none()).unwrap_or_else(|| {
            let mode = plain_mode(node.kind, if node.touched.mode { base.mode } else { node.attrs.mode });
            let change = Change {
                origin: Some(agreed.path.clone()),
                dated: node.is_dir().then_some(agreed.stamp.mtime),
                version: base.version.filter(|_| node.kind == Kind::File),
                link,
                target: node.target.clone().filter(|_| link_of(&node) == link),
                shared: true,
                base: Some(agreed),
                ..Change::new(self.state.new_key(), parent, name.clone(), node.kind, mode)
            };
            Row::new(change, id)
        });
        if row.change.is_alive() && self.is_overtaken(&row, id) {
            row.change.version = None;
        }
        row.revived |= !row.change.is_alive() && node.kind == Kind::File;
        row.change.set_alive(true);
        let key = row.change.key;
        self.book.put(Row { node: id, ..row });
        Some(key)
    }

    fn seed_old_name(&mut self, id: Id, change: &Change) -> Option<Key> {
        let tombstone = self.state.tree.get(id).filter(|node| node.kind == Kind::File && node.place.is_none())?;
        let is_apart = tombstone.base_place() != self.place(change).as_ref() && self.book.shelf == Shelf::Share;
        is_apart.then(|| self.seed(id)).flatten()
    }

    /// A living row comes before a dead one.
    fn row_at(&self, parent: Key, name: &Name, kind: Kind, link: Option<crate::types::Hash>) -> Option<&Row> {
        let rows = self.book.at(parent, name).filter(|row| (row.change.kind, row.change.link) == (kind, link));
        rows.filter(|row| !row.closed).max_by_key(|row| row.change.is_alive())
    }

    /// Takes their rows from links that point elsewhere, and from cached files that replaced another or were replaced.
    /// Returns their nodes.
    fn part_replaced(&mut self) -> io::Result<Vec<Id>> {
        let mut parted = Vec::new();
        for Row { change, node, .. } in self.living() {
            let Some(node) = self.live(node) else { continue };
            let (old, Some(new)) = (self.place(&change), &node.place) else { continue };
            let is_free = node.intent.is_none() && !node.is_in_doubt() && !self.state.is_running(node.id);
            let takes_over = || {
                let row = self.living_key(new.parent).and_then(|dir| self.row_at(dir, &new.name, Kind::File, None));
                row.is_some_and(|row| row.change.is_alive() && !self.live(row.node).is_some_and(is_bound))
            };
            let gives_way = || old.as_ref().and_then(|old| self.state.tree.at(old)).is_some_and(|it| !is_bound(it));
            let is_moved = !is_bound(node) && old.as_ref() != Some(new);
            if !fits(node, change.kind, change.link) || (is_moved && is_free && (takes_over() || gives_way())) {
                // Nobody here has moved the row's version if the share had replaced that before.
                let ancestry = |id| self.history.ancestry(id).unwrap_or_default();
                let is_lost =
                    node.version != change.version && ancestry(node.version).has_only_lost(&ancestry(change.version));
                parted.push((change.key, node.id, is_moved, is_lost));
            }
        }
        for &(key, id, is_moved, is_lost) in &parted {
            self.book.update(key, |row| {
                row.node = NO_NODE;
                row.change.version.take_if(|_| is_lost);
            });
            if is_moved && self.book.shelf == Shelf::Share {
                self.state.leave_base_behind(id)?;
            }
            self.book.update(key, |row| row.change.base = None);
        }
        Ok(parted.into_iter().map(|(_, id, ..)| id).collect())
    }

    fn follow_moves(&mut self) {
        let is_moved = |row: &Row| self.live(row.node).is_some_and(|node| node.place != self.place(&row.change));
        let moved = self.living().into_iter().filter(is_moved);
        for (mut row, path) in moved.map(|row| (row.clone(), self.path(row.change.key))).collect::<Vec<_>>() {
            let Some(place) = self.live(row.node).and_then(|node| node.place.clone()) else { continue };
            let Some(parent) = self.enter(place.parent) else { continue };
            if (parent, &place.name) != (row.change.parent, &row.change.name) {
                (row.change.parent, row.change.name) = (parent, place.name);
                row.change.moved = self.state.tick_after(row.change.moved);
                // A rename outlives a deletion that did not know of it.
                row.change.life = row.change.life.wrapping_add(2);
                leave_trail(&mut row, &path);
                self.book.put(row);
            }
        }
    }

    fn path(&self, key: Key) -> std::path::PathBuf {
        let rows = std::iter::successors(self.book.get(key), |row| self.book.get(row.change.parent));
        rows.take(crate::cache::MAX_DEPTH)
            .collect::<Vec<_>>()
            .iter()
            .rev()
            .map(|row| row.change.name.as_path())
            .collect()
    }

    /// The living row of a node, made if need be. What has a dead row's name carries that row on.
    fn enter(&mut self, id: Id) -> Option<Key> {
        if let Some(key) = self.living_key(id) {
            return Some(key);
        }
        let node = self.live(id).filter(|node| node.is_dir() || !(node.is_unhashed() || node.is_in_doubt()))?.clone();
        let (place, link) = (node.place.clone()?, link_of(&node));
        let parent = self.enter(place.parent).filter(|_| link.is_some() || node.kind != Kind::Symlink)?;
        let dead = self.row_at(parent, &place.name, node.kind, link).filter(|row| !row.change.is_alive());
        let revived = dead.is_some() && node.kind == Kind::File;
        let mut change = dead.map(|row| row.change.clone()).unwrap_or_else(|| {
            Change::new(self.state.new_key(), parent, place.name, node.kind, plain_mode(node.kind, node.attrs.mode))
        });
        change.set_alive(true);
        (change.link, change.target, change.shared, change.base) = (link, node.target.clone(), false, None);
        change.made = node.is_dir() && node.base.is_none() && !node.ghost;
        let key = change.key;
        self.book.put(Row { revived, ..Row::new(change, id) });
        Some(key)
    }
}

pub fn leave_trail(row: &mut Row, path: &std::path::Path) {
    row.trail.insert(0, path.into());
    row.trail.truncate(LIST_LIMIT);
}

impl State {
    /// Makes a renamed file a new one, and its old name a deletion, each folded with whatever else has that name.
    fn leave_base_behind(&mut self, id: Id) -> io::Result<()> {
        let mut node = self.node(id)?;
        let (Some(old), Some(new)) = (node.base_place().cloned(), node.place.clone()) else { return Ok(()) };
        if old == new {
            return Ok(());
        }
        self.keep_live(&node)?;
        let left = Node::new(self.new_id(), node.kind, old.clone(), node.attrs);
        // With no version, so that a new file under the name does not pass for an edit of this one.
        let left = self.bury(Node { base: node.base.take(), replaced: true, travelled: node.travelled, ..left });
        node.conflict.take_if(|conflict| conflict.peer.is_none());
        self.commit(By::Us, vec![left, node.into()])?;
        [old, new].iter().try_for_each(|place| self.fold(place))
    }
}
