//! Operations that only look: names, attributes, listings and links.

use std::path::Path;
use std::time::Duration;

use nix::errno::Errno;

use super::wait::{Op, Turn};
use crate::cache::{Attrs, Node, Place, Tree};
use crate::overlay::Overlay;
use crate::overlay::fetch::jobs::{Job, Priority};
use crate::overlay::views::past::{View, is_past};
use crate::overlay::views::sides::Side;
use crate::replaylog::State;
use crate::types::{Bytes, Id, Kind, Name, RESERVED};

pub const NAME_LIMIT: usize = 255;
/// The kernel may believe it until told otherwise.
const UNTIL_TOLD: Duration = Duration::from_secs(86_400);

/// An inode as the kernel sees it.
#[derive(Clone, Debug)]
pub struct Entry {
    pub ino: Id,
    pub kind: Kind,
    pub attrs: Attrs,
    pub links: u32,
    /// How long its attributes and its name may be believed.
    pub attrs_for: Duration,
    pub name_for: Duration,
}

pub enum Lookup {
    Found(Entry),
    /// With how long that may be believed.
    Absent(Duration),
}

/// The node behind an inode number, or what it last was while the kernel still uses it.
pub fn node_of(state: &State, ino: Id) -> Result<&Node, Errno> {
    // Whatever only reads a past view has turned off before here.
    if is_past(ino) {
        return Err(Errno::EROFS);
    }
    let orphan = || state.open_files.get(ino)?.orphan.as_deref();
    state
        .tree()
        .first_name(ino)
        .or_else(orphan)
        .ok_or(Errno::ESTALE)
}

/// A live directory, loaded.
pub fn directory(state: &mut State, ino: Id) -> Op<&Node> {
    match node_of(state, ino)? {
        node if !node.is_dir() => return Err(Errno::ENOTDIR.into()),
        _ if state.tree().first_name(ino).is_none() => return Err(Errno::ENOENT.into()),
        _ => state.load(ino)?,
    }
    Ok(node_of(state, ino)?)
}

impl Overlay {
    pub fn entry(&self, state: &State, node: &Node) -> Entry {
        let mut entry = Entry {
            ino: node.ino,
            kind: node.kind,
            attrs: node.attrs,
            links: state.tree().link_count(node.ino),
            attrs_for: UNTIL_TOLD,
            name_for: if self.settings.fresh.is_zero() {
                Duration::ZERO
            } else {
                UNTIL_TOLD
            },
        };
        if state.tree().is_colleagues_lock(node) {
            // It is hidden as soon as the link is lost.
            entry.name_for = Duration::ZERO;
        }
        if entry.links > 1 {
            // Making and removing links changes the time under the first name only.
            entry.attrs.ctime = state
                .tree()
                .first_name(node.ino)
                .map_or(node.attrs.ctime, |first| first.attrs.ctime);
        }
        if node.is_dir() {
            // A path walk checks each directory's mode, so this is what brings the kernel back once
            // `fresh` is over.
            entry.attrs_for = self.trust(state, node.id);
            if entry.links > 0 && node.listed && state.listings.dir(node.id).is_some() {
                entry.links = 2 + state.tree().subdirs(node.id);
            }
        } else if let Some(body) = state.open_files.body(node.ino)
            && (node.is_writing() || state.open_files.is_watched(node.ino) || body.is_marked())
            && let Ok(about) = body.file.metadata()
        {
            let stamp = crate::cache::stamp_of(&about);
            entry.attrs.size = stamp.size;
            entry.attrs.mtime = stamp.mtime;
            entry.attrs.ctime = entry.attrs.ctime.max(stamp.mtime);
            entry.attrs.holes = crate::cache::holes_of(&about);
        }
        entry.attrs.uid = self.shown_owner(node);
        entry.attrs.gid = self.settings.gid.unwrap_or(entry.attrs.gid);
        entry
    }

    /// The kernel goes by modes alone. In a mount that only one user can enter, what the share
    /// opens to them by an ACL or under another id is therefore shown as theirs.
    pub(super) fn shown_owner(&self, node: &Node) -> u32 {
        let owner = if self.granted(node).is_some() {
            self.user
        } else {
            node.attrs.uid
        };
        self.settings.uid.unwrap_or(owner)
    }

    fn granted(&self, node: &Node) -> Option<u8> {
        let base = node.base.as_ref()?;
        if self.settings.allow_other || base.uid != node.attrs.uid || base.granted == 0 {
            return None;
        }
        Some(base.granted)
    }

    /// Fails for what is shown as the user's own, and is open to them only for reading.
    pub(super) fn check_granted(&self, node: &Node) -> Result<(), Errno> {
        const WRITE: u8 = 2;
        if self.granted(node).is_some_and(|rights| rights & WRITE == 0) {
            Err(Errno::EACCES)
        } else {
            Ok(())
        }
    }

    /// An entry that the kernel is about to be given, and will `forget`.
    pub(super) fn lend(&self, state: &mut State, id: Id) -> Op<Entry> {
        let entry = self.entry(state, state.tree().get(id).ok_or(Errno::ESTALE)?);
        state.open_files.hold(entry.ino);
        Ok(entry)
    }

    pub(in crate::overlay) fn lookup(&self, turn: &Turn, parent: Id, name: &Name) -> Op<Lookup> {
        if let Some(folder) = self.past.side_folder(parent) {
            return self.lookup_side(folder, name);
        }
        if is_past(parent) {
            return self.past.lookup(parent, name);
        }
        if **name == *RESERVED.as_bytes() {
            return Ok(Lookup::Found(self.past.lend(View::door(parent))));
        }
        let mut state = self.state();
        State::load_yielding(&mut state, parent)?;
        if let Some(id) = self.find_child(&mut state, turn, parent, name)? {
            let tree = state.tree();
            if tree.get(id).is_some_and(|node| self.is_hidden(tree, node)) {
                return Ok(Lookup::Absent(Duration::ZERO));
            }
            return self.lend(&mut state, id).map(Lookup::Found);
        }
        if let Some(side) = Side::named(state.tree(), parent, name) {
            return Ok(Lookup::Found(self.side_entry(&state, side)?));
        }
        if name.len() > NAME_LIMIT {
            return Err(Errno::ENAMETOOLONG.into());
        }
        let listed = state.tree().get(parent).is_some_and(|dir| dir.listed)
            && !self.settings.fresh.is_zero();
        Ok(Lookup::Absent(if listed {
            self.trust(&state, parent)
        } else {
            Duration::ZERO
        }))
    }

    fn find_child(
        &self,
        state: &mut State,
        turn: &Turn,
        parent: Id,
        name: &Name,
    ) -> Op<Option<Id>> {
        let dir = directory(state, parent)?;
        let listed = dir.listed;
        let on_share = dir.base.is_some();
        let found = state.tree().child(parent, name).map(|node| node.id);
        let place = || Place::new(parent, name.clone());
        let ask = || Job::Name(place());
        let is_side = found.is_none() && Side::named(state.tree(), parent, name).is_some();
        if !on_share || name.is_reserved() || is_side {
            return Ok(found);
        }
        let is_unknown = found.is_none() && !listed && name.len() <= NAME_LIMIT;
        if is_unknown && state.tree().owner(&place()).is_none() {
            if !turn.has_waited(&ask()) {
                // One name does not wait for a huge directory.
                let halt = self.fetcher.need(ask());
                if self.remote.is_online()
                    && state
                        .listings
                        .dir(parent)
                        .is_some_and(|dir| dir.fresh_until <= self.clock.elapsed())
                {
                    self.fetcher.want(Job::List(parent), Priority::Ahead);
                }
                return Err(halt);
            }
        } else if self.settings.fresh.is_zero() {
            self.prefer(ask(), turn)?;
        } else if !turn.has_waited(&ask()) {
            self.revalidate(state, parent, turn)?;
        }
        Ok(found)
    }

    /// The node at a path, asking the share where the cache does not know.
    pub fn resolve_path(&self, path: &Path) -> Result<Node, Errno> {
        let mut node = self.state().node(Id::ROOT).map_err(|_| Errno::EIO)?;
        for name in path {
            let parent = node.ino;
            self.state().open_files.hold(parent);
            let found = self.block(|overlay, turn| {
                let mut state = overlay.state();
                State::load_yielding(&mut state, parent)?;
                let id = overlay.find_child(&mut state, turn, parent, &name.into())?;
                let node = state.node(id.ok_or(Errno::ENOENT)?)?;
                if overlay.is_hidden(state.tree(), &node) {
                    return Err(Errno::ENOENT.into());
                }
                Ok(node)
            });
            self.forget(parent, 1);
            node = found?;
        }
        Ok(node)
    }

    pub(in crate::overlay) fn forget(&self, ino: Id, count: u64) {
        if is_past(ino) {
            self.past.forget(ino, count)
        } else {
            self.state().open_files.forget(ino, count)
        }
    }

    pub(in crate::overlay) fn getattr(&self, turn: &Turn, ino: Id) -> Op<Entry> {
        if is_past(ino) {
            return self.past.getattr(ino);
        }
        let mut state = self.state();
        if let Some(side) = Side::of(ino) {
            return Ok(self.side_entry(&state, side)?);
        }
        if !node_of(&state, ino)?.is_dir() || self.settings.fresh.is_zero() {
            return Ok(self.entry(&state, node_of(&state, ino)?));
        }
        State::load_yielding(&mut state, ino)?;
        self.revalidate(&state, ino, turn)?;
        let mut entry = self.entry(&state, node_of(&state, ino)?);
        if entry.attrs_for.is_zero() {
            // A listing is under way, and the kernel will be told of whatever it changes.
            entry.attrs_for = self.settings.fresh;
        }
        Ok(entry)
    }

    /// Makes sure that every entry of a directory is known, and as fresh as the grace allows.
    pub fn list(&self, state: &mut State, turn: &Turn, dir: Id) -> Op<()> {
        let node = directory(state, dir)?;
        if node.listed || node.base.is_none() {
            self.revalidate(state, dir, turn)
        } else if turn.has_waited(&Job::List(dir)) && state.tree().share_path(dir).is_none() {
            Err(Errno::ENOENT.into())
        } else if turn.has_waited(&Job::List(dir)) && !self.remote.is_online() {
            Err(Errno::EHOSTDOWN.into())
        } else {
            Err(self.fetcher.need(Job::List(dir)))
        }
    }

    /// Offers the entries after `offset` to `add`, with the offset of each, until it has no room
    /// for one.
    pub(in crate::overlay) fn readdir(
        &self,
        turn: &Turn,
        dir: Id,
        offset: u64,
        add: &mut dyn FnMut(&[u8], u64, &Entry) -> bool,
    ) -> Op<()> {
        if let Some(folder) = self.past.side_folder(dir) {
            return self.list_sides(dir, folder, offset, add);
        }
        if is_past(dir) {
            return self.past.readdir(dir, offset, add);
        }
        let mut state = self.state();
        State::load_yielding(&mut state, dir)?;
        let node = directory(&mut state, dir)?.clone();
        let listed = node.listed;
        if offset == 0 && turn.caller.is_some() {
            self.fetcher.saw_listing(&mut state, &node);
        }
        if !listed && node.has_arrivals && !self.remote.is_online() {
            // What has come from other devices is shown, with or without the rest.
            self.prefer_listing_from_nearby(dir, turn)?;
        } else if offset == 0 || !listed {
            self.list(&mut state, turn, dir)?;
        }
        let node = node_of(&state, dir)?;
        let dots = [(".", 1, node), ("..", 2, node_of(&state, node.parent())?)];
        for (name, at, node) in dots {
            if at > offset && !add(name.as_bytes(), at, &self.entry(&state, node)) {
                return Ok(());
            }
        }
        let mut lent = Vec::new();
        // Git takes every name that it finds for its own.
        let lists_sides =
            |node: &Node| node.conflict.is_some() && !state.tree().is_in_repository(dir);
        'entries: for (cookie, node) in state.tree().children_from(dir, Tree::cookie_at(offset)) {
            let Some(place) = &node.place else { continue };
            if self.is_hidden(state.tree(), node) {
                continue;
            }
            for (side, name) in Side::beside(state.tree(), node) {
                let at = cookie + side.index();
                if at > offset
                    && lists_sides(node)
                    && !add(&name, at, &self.side_entry(&state, side)?)
                {
                    break 'entries;
                }
            }
            if cookie + 2 > offset {
                if !add(&place.name, cookie + 2, &self.entry(&state, node)) {
                    break;
                }
                lent.push(node.ino);
            }
        }
        for ino in lent {
            state.open_files.hold(ino);
        }
        Ok(())
    }

    pub(in crate::overlay) fn readlink(&self, ino: Id) -> Op<Bytes> {
        if is_past(ino) {
            return self.past.readlink(ino);
        }
        let state = self.state();
        let target = match Side::of(ino) {
            Some(side) => side.theirs(state.tree())?.target,
            None => node_of(&state, ino)?.target.clone(),
        };
        // The kernel asks only about links, so this is one whose target the share hides.
        Ok(target.ok_or(Errno::EPERM)?)
    }
}
