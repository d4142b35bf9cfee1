//! Making the tree show a revision. To replay, that is a change like any program's.

use std::io;
use std::path::Path;

use super::found::{Found, plain_mode};
use super::hearsay::{believe_dir, note_arrival_in};
use super::intake::{Hold, Intake};
use super::stock::shows;
use crate::cache::{Attrs, Node, Place, Scratch};
use crate::devices::model::{Known, Mode, Value};
use crate::replaylog::{By, Item, State};
use crate::types::{Bytes, Id, Kind, VersionId};

/// A file's content, and what history is to learn along with it.
pub struct Arrival {
    /// `None` where the file has that content already, or its base has.
    pub content: Option<Scratch>,
    pub version: VersionId,
    pub items: Vec<Item>,
}

/// A node for something that arrives. It belongs to whoever runs the mount, and under root to its
/// directory's owner.
pub fn new_node(state: &mut State, place: Place, value: &Value) -> io::Result<Node> {
    let kind = value.kind().ok_or(io::ErrorKind::InvalidInput)?;
    let parent = state.node(place.parent)?.attrs;
    let user = nix::unistd::geteuid();
    let now = state.now();
    let mut attrs = Attrs {
        mode: value
            .mode()
            .map_or(0o777, |mode| plain_mode(kind, mode.bits)),
        uid: if user.is_root() {
            parent.uid
        } else {
            user.as_raw()
        },
        gid: parent.gid,
        size: 4096,
        atime: now,
        mtime: now,
        ctime: now,
        ..Attrs::default()
    };
    let mut target = None;
    match value {
        Value::File(file) => {
            attrs.size = file.size;
            attrs.mtime = file.mtime;
        }
        Value::Symlink { target: path } => {
            attrs.size = path.len() as u64;
            target = Some(path.clone());
        }
        _ => {}
    }
    Ok(Node {
        used: now,
        target,
        ..Node::new(state.new_id(), kind, place, attrs)
    })
}

pub fn make_dir(state: &mut State, node: Node, mut items: Vec<Item>) -> io::Result<()> {
    let place = node.place.clone().ok_or(io::ErrorKind::NotFound)?;
    state.disk().mkdir(node.id, &place, &node.attrs)?;
    state.listings.load(node.id);
    items.extend([
        Item::Touch(place.parent),
        Item::Begun(node.id),
        Node {
            listed: true,
            ..node
        }
        .into(),
    ]);
    state.commit(By::Us, items)?;
    state.fold(&place)
}

impl Intake<'_, '_> {
    /// Makes `known` the path's current revision. False if a directory is in the way that still
    /// holds something.
    pub(super) fn show(
        &mut self,
        path: &Bytes,
        known: &Known,
        arrival: Option<Arrival>,
    ) -> Result<bool, Hold> {
        let found = self.exchange.find(&mut self.fs.state(), path)?;
        let mut known = known.clone();
        let is_shown = shows(&found, known.value()) && !known.value().changes(&found.value());
        if *known.value() == Value::Absent {
            self.check_moved(&known)?;
        } else {
            // A change of mode alone needs no content.
            if arrival.is_none() && !known.value().may_be_same(&found.value()) {
                self.check_content(&known)?;
            }
            self.make_parents(path, true)?;
            let state = &mut *self.fs.state();
            let parent = self.place_of(state, path)?.parent;
            note_arrival_in(state, parent)?;
        }
        let arrival = match arrival {
            None if known.value().file().is_some() => Some(self.arrival(&found, &known)?),
            arrival => arrival,
        };
        known.version = arrival.as_ref().map(|arrival| arrival.version);
        if !self.install(path, &known, arrival)? {
            let below = self.exchange.mount_path(path);
            return if self.taken.held.keys().any(|held| held.starts_with(&below)) {
                Err(Hold::Waiting)
            } else {
                Ok(false)
            };
        }
        let entry = self.exchange.ledger.entry(path);
        entry.rival = None;
        entry.was_pending = false;
        entry.current = Some(entry.graph.insert(known.clone()));
        if *known.value() == Value::Absent && self.exchange.is_for_share() {
            self.exchange.leave_tombstone(path)?;
        }
        self.taken.changed += u64::from(!is_shown);
        Ok(true)
    }

    /// The old name of a renamed file goes only once the new one is here.
    fn check_moved(&self, deletion: &Known) -> Result<(), Hold> {
        let new_name = deletion
            .revision
            .moved_to
            .as_ref()
            .map(|to| self.exchange.mount_path(to));
        if new_name.is_some_and(|path| self.taken.held.contains_key(&path)) {
            Err(Hold::Waiting)
        } else {
            Ok(())
        }
    }

    pub(super) fn check_content(&self, known: &Known) -> Result<(), Hold> {
        let is_at_hand = known
            .value()
            .file()
            .is_none_or(|file| file.hash.is_some_and(|hash| self.spool.has(&hash)));
        if is_at_hand {
            Ok(())
        } else {
            Err(Hold::NoContent)
        }
    }

    pub(super) fn arrival(&self, found: &Found, known: &Known) -> io::Result<Arrival> {
        let file = found.node.as_ref().filter(|node| node.kind == Kind::File);
        let hash = known.value().hash();
        let mut content = None;
        if let Some(hash) =
            hash.filter(|hash| file.and_then(Node::hash) != Some(*hash) && self.spool.has(hash))
        {
            let scratch = content.insert(self.fs.store.scratch()?);
            self.spool.copy(&hash, &mut scratch.file)?;
            // What it replaces may be the only other copy of somebody's work.
            scratch.sync()?;
        }
        let (version, items) = self.import(Id::ROOT, found.version(), known)?;
        Ok(Arrival {
            content,
            version,
            items,
        })
    }

    /// What is at the path, unless it has changed since stock was taken or cannot be changed now.
    pub(super) fn check_idle(&self, state: &mut State, path: &Bytes) -> Result<Found, Hold> {
        let found = self.exchange.find(state, path)?;
        let current = self
            .exchange
            .ledger
            .entries
            .get(path)
            .and_then(|entry| entry.shown());
        if found.is_busy(state) || current.is_some_and(|current| !shows(&found, current.value())) {
            return Err(Hold::Busy);
        }
        match &found.node {
            Some(node) if node.conflict.is_some() && !node.has_peer_conflict() => {
                Err(Hold::InConflict)
            }
            _ => Ok(found),
        }
    }

    fn install(&self, path: &Bytes, known: &Known, arrival: Option<Arrival>) -> Result<bool, Hold> {
        let state = &mut *self.fs.state();
        let found = self.check_idle(state, path)?;
        let value = known.value();
        let earlier = self
            .exchange
            .ledger
            .entries
            .get(path)
            .and_then(|entry| entry.shown())
            .map(Known::value);
        let replaces_pending_mode =
            found.value().changes_mode_of(value) && self.inherits_mode(path, known);
        let sets_mode =
            value.changes_mode_of(earlier.unwrap_or(&Value::Absent)) || replaces_pending_mode;
        let mut event = Vec::new();
        if value.changes(&found.value()) {
            let author = known
                .revision
                .author
                .as_deref()
                .map_or("another device".into(), Bytes::from);
            let path = state
                .tree()
                .path(self.exchange.scope.anchor())
                .join(self.exchange.local_path(path));
            event.push(state.event("pulled", &path, format!("from {author}")));
        }
        let mut kept = found.node;
        let must_go = |node: &mut Node| {
            Some(node.kind) != value.kind() || node.target.is_some() && node.hash() != value.hash()
        };
        if let Some(old) = kept.take_if(must_go) {
            state.load(old.id)?;
            if !state.tree().is_empty(old.id) {
                return Ok(false);
            }
            let mut items = state.guesses(old.id, false)?;
            items.append(&mut event);
            state.remove(By::Us, old, items)?;
        }
        if *value == Value::Absent {
            return Ok(true);
        }
        let is_new = kept.is_none();
        let mut node = match kept {
            Some(node) => node,
            None => {
                let place = self.place_of(state, path)?;
                new_node(state, place, value)?
            }
        };
        if let Some(mode) = value.mode().filter(|_| sets_mode && !is_new) {
            set_mode(&mut node, mode);
        }
        node.conflict = None;
        match (value, arrival) {
            (Value::File(_), Some(arrival)) => install_file(state, node, known, arrival, event)?,
            (Value::Dir { .. }, _) if is_new => make_dir(state, node, event)?,
            (Value::Symlink { target }, _) if is_new => {
                let place = self.place_of(state, path)?;
                state.disk().symlink(&place, target)?;
                event.extend([Item::Touch(place.parent), node.into()]);
                state.commit(By::Us, event)?;
                state.fold(&place)?;
            }
            _ => {
                event.push(node.into());
                state.commit(By::Us, event)?;
            }
        }
        Ok(true)
    }

    /// Whether its mode was chosen in a revision that this device skips. Once that one is sent,
    /// those after it no longer say that the mode is a choice.
    fn inherits_mode(&self, path: &Bytes, known: &Known) -> bool {
        let (Some(entry), Some(mode)) =
            (self.exchange.ledger.entries.get(path), known.value().mode())
        else {
            return false;
        };
        let graph = &entry.graph;
        let chosen = Mode {
            is_set: true,
            ..mode
        };
        let seen = entry
            .current
            .map(|current| graph.ancestry(current))
            .unwrap_or_default();
        let mut ancestors = known
            .revision
            .parents
            .iter()
            .flat_map(|parent| graph.ancestry(*parent));
        ancestors.any(|id| graph[id].value().mode() == Some(chosen) && !seen.contains(&id))
    }

    /// Where something at this path is shown.
    pub(super) fn place_of(&self, state: &mut State, path: &Bytes) -> Result<Place, Hold> {
        let path = self.exchange.local_path(path);
        let dir = Found::at(
            state,
            self.exchange.scope.anchor(),
            path.parent().unwrap_or(Path::new("")),
        )?
        .node;
        let (dir, name) = dir
            .filter(Node::is_dir)
            .zip(path.file_name())
            .ok_or(Hold::Busy)?;
        if state.tree().is_too_deep(dir.id) {
            return Err(io::Error::from(nix::Error::ENAMETOOLONG).into());
        }
        Ok(Place::new(dir.id, name))
    }

    /// Makes sure of the directories above a path. Only with `revive` does one come back that was
    /// deleted or replaced here.
    pub(super) fn make_parents(&mut self, path: &Bytes, revive: bool) -> Result<(), Hold> {
        let mut dirs: Vec<&Path> = path
            .as_path()
            .ancestors()
            .skip(1)
            .filter(|dir| !dir.as_os_str().is_empty())
            .collect();
        dirs.reverse();
        for dir in dirs.into_iter().map(Bytes::from) {
            let found = self.exchange.find(&mut self.fs.state(), &dir)?;
            if found.node.as_ref().is_some_and(Node::is_dir) {
                continue;
            }
            let entry = self.exchange.ledger.entries.get(&dir);
            let last = entry.and_then(|entry| entry.shown()).cloned();
            let is_in_ledger = last.is_some();
            let was_here = found.node.is_some() || found.owner.is_some() || is_in_ledger;
            if was_here && !revive {
                return Ok(());
            }
            if found.node.is_some() {
                self.move_aside(&dir)?;
            } else if let Some(last) = &last {
                self.note_kept_folder(last);
            }
            let state = &mut *self.fs.state();
            let place = self.place_of(state, &dir)?;
            let parent = state.node(place.parent)?;
            if was_here || parent.base.is_none() || !self.exchange.is_for_share() {
                let bits = found
                    .owner
                    .filter(Node::is_dir)
                    .unwrap_or(parent)
                    .attrs
                    .mode;
                let node = new_node(
                    state,
                    place,
                    &Value::Dir {
                        mode: Mode { bits, is_set: true },
                    },
                )?;
                make_dir(state, node, Vec::new())?;
            } else {
                believe_dir(state, place)?;
            }
        }
        Ok(())
    }
}

fn set_mode(node: &mut Node, mode: Mode) {
    node.attrs.mode = plain_mode(node.kind, mode.bits);
    node.touched.mode = true;
    node.withheld = 0;
}

fn install_file(
    state: &mut State,
    mut node: Node,
    known: &Known,
    arrival: Arrival,
    mut items: Vec<Item>,
) -> Result<(), Hold> {
    let (Some(file), Some(place)) = (known.value().file(), node.place.clone()) else {
        return Err(Hold::Busy);
    };
    let is_new = state.tree().get(node.id).is_none();
    items.extend(arrival.items.into_iter().map(|item| match item {
        Item::Version(_, version) => Item::Version(node.id, version),
        item => item,
    }));
    if is_new {
        items.push(Item::Touch(place.parent));
    }
    // With the base's content, the time is all that makes it a change.
    let is_restamped = node
        .base
        .as_ref()
        .is_some_and(|base| base.hash == file.hash && !base.stamp.mtime.rounds_to(file.mtime));
    match (arrival.content, file.hash) {
        (Some(content), Some(hash)) => {
            node.stale = state.stale_after(&node);
            node.attrs.mtime = file.mtime;
            node.version = Some(arrival.version);
            node.touched.mtime = is_restamped;
            node.problem = None;
            state.replace(node, content, hash, items)?;
        }
        _ if is_new => return Err(Hold::NoContent),
        _ => {
            if node.cached.is_some() && node.hash() == file.hash {
                node.touched.mtime |= is_restamped || !node.attrs.mtime.rounds_to(file.mtime);
                node.attrs.mtime = file.mtime;
                node.version = Some(arrival.version);
            }
            items.extend(state.with_links(node));
            state.commit(By::Us, items)?;
        }
    }
    Ok(state.fold(&place)?)
}
