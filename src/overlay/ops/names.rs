//! Operations that make, remove and rename names.

use std::time::Duration;

use nix::errno::Errno;

use super::files::Opened;
use super::lookup::{Entry, NAME_LIMIT, directory};
use super::wait::{Halt, Op, Turn};
use crate::cache::{Attrs, Cached, Node, Place, Process};
use crate::overlay::Overlay;
use crate::overlay::fetch::jobs::{Job, Priority};
use crate::overlay::views::past::is_past;
use crate::overlay::views::sides::Side;
use crate::replaylog::{By, Item, State};
use crate::types::{Bytes, Id, Kind};

/// A change to a file is logged once for each of its names.
const LINK_LIMIT: u32 = 32_000;

/// A larger file is not fetched when it is removed while open. Its removal from the share waits for
/// the close instead.
const FETCHED_FOR_READER: u64 = 64 << 20;

/// Who makes a node, and with what mode.
#[derive(Clone, Copy)]
pub struct Maker {
    pub uid: u32,
    pub gid: u32,
    /// Before the umask.
    pub mode: u32,
    pub umask: u32,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Renaming {
    Replace,
    NoReplace,
    Exchange,
}

/// Fails unless something could be given this name.
fn check_name(state: &mut State, place: &Place) -> Op<()> {
    directory(state, place.parent)?;
    if place.name.is_reserved() || Side::named(state.tree(), place.parent, &place.name).is_some() {
        Err(Errno::EPERM.into())
    } else if place.name.len() > NAME_LIMIT {
        Err(Errno::ENAMETOOLONG.into())
    } else {
        Ok(())
    }
}

fn check_free(state: &mut State, place: &Place) -> Op<()> {
    check_name(state, place)?;
    if state.tree().at(place).is_some() {
        return Err(Errno::EEXIST.into());
    }
    Ok(state.ready_to_grow()?)
}

/// Whether a program moves the temporary file of a save, which has been sent already, to the name
/// that it has vacated.
fn is_late_save(state: &State, node: &Node, to: &Place, process: Option<Process>) -> bool {
    let is_its_own = node.base.as_ref().is_some_and(|base| base.own)
        && !node.is_displaced()
        && node.intent.is_none();
    let is_backed_up = state
        .tree()
        .owner(to)
        .is_some_and(|old| old.is_displaced() && old.cached.is_some());
    let has_written = node
        .place
        .as_ref()
        .is_some_and(|place| state.readers.has(process, place));
    is_its_own
        && is_backed_up
        && has_written
        && node.cached.is_some()
        && state.tree().at(to).is_none()
}

/// Whether the share has the node, or something below it.
fn touches_share(state: &mut State, id: Id) -> Op<bool> {
    state.load(id)?;
    if state
        .tree()
        .get(id)
        .is_some_and(|node| node.base.is_some() || node.intent.is_some())
    {
        return Ok(true);
    }
    for child in state.tree().child_ids(id) {
        if touches_share(state, child)? {
            return Ok(true);
        }
    }
    Ok(false)
}

impl Overlay {
    pub fn new_node(&self, state: &mut State, place: &Place, kind: Kind, maker: Maker) -> Op<Node> {
        self.drop_hidden_at(state, place)?;
        check_free(state, place)?;
        self.check_granted(&state.node(place.parent)?)?;
        if kind == Kind::Dir && state.tree().is_too_deep(place.parent) {
            return Err(Errno::ENAMETOOLONG.into());
        }
        let parent = state.node(place.parent)?.attrs;
        let now = self.clock.now();
        let inherits = parent.mode & libc::S_ISGID != 0;
        let mut mode = maker.mode & !maker.umask & 0o7777;
        if inherits && kind == Kind::Dir {
            mode |= libc::S_ISGID;
        }
        let gid = if inherits { parent.gid } else { maker.gid };
        let size = if kind == Kind::Dir { 4096 } else { 0 };
        let attrs = Attrs {
            mode,
            uid: maker.uid,
            gid,
            size,
            atime: now,
            mtime: now,
            ctime: now,
            ..Attrs::default()
        };
        let mut node = Node::new(state.new_id(), kind, place.clone(), attrs);
        // Sent by itself, git's lock would only stop colleagues, and for good if the link broke.
        let is_git_lock = kind == Kind::File && state.tree().is_git_lock(place);
        if is_git_lock || state.is_local(place, kind == Kind::Dir) {
            node.local = true;
        }
        // On the share it would otherwise belong to whoever runs the mount.
        node.touched.owner = maker.uid != self.user;
        node.withheld = (maker.mode & maker.umask & 0o777) as u16;
        node.used = now;
        Ok(node)
    }

    fn add(&self, state: &mut State, node: Node, mut items: Vec<Item>) -> Op<Entry> {
        let id = node.id;
        let place = node.place.clone().ok_or(Errno::EIO)?;
        items.extend([Item::Touch(place.parent), node.into()]);
        state.commit(By::Program, items)?;
        state.fold(&place)?;
        self.lend(state, id)
    }

    pub(in crate::overlay) fn create(
        &self,
        turn: &Turn,
        place: &Place,
        maker: Maker,
        flags: i32,
    ) -> Op<(Entry, Opened)> {
        let process = self.process(turn);
        let state = &mut *self.state();
        let mut node = match self.new_node(state, place, Kind::File, maker) {
            // It came from the share since the kernel looked. This makes the kernel look again, and
            // open it.
            Err(Halt::Error(Errno::EEXIST)) if flags & libc::O_EXCL == 0 => {
                return Err(Errno::ESTALE.into());
            }
            node => node?,
        };
        state.before_replacing(place, &mut node, process)?;
        let body = self
            .store
            .home
            .bodies
            .of(state.disk().create(place, &node.attrs)?)?;
        let seal = body.stamp()?;
        node.cached = Some(Cached {
            seal,
            hash: None,
            writing: true,
            mapped: false,
        });
        node.attrs.mtime = seal.mtime;
        let entry = self.add(state, node.clone(), Vec::new())?;
        body.mark();
        // Whatever it was opened for, its first close ends the spell of writing that its creation
        // began.
        let inode = state.open_files.open(&node, true);
        inode.set_body(body);
        Ok((entry, self.hand_out(state, inode, flags, true, true)))
    }

    pub(in crate::overlay) fn mknod(
        &self,
        turn: &Turn,
        place: &Place,
        maker: Maker,
        rdev: u32,
    ) -> Op<Entry> {
        let kind = Kind::of_mode(maker.mode);
        if kind == Kind::File {
            let (entry, opened) = self.create(turn, place, maker, libc::O_EXCL)?;
            return self.release(opened.handle).map(|()| entry);
        }
        let state = &mut *self.state();
        let mut node = self.new_node(state, place, kind, maker)?;
        node.attrs.rdev = rdev;
        self.add(state, node, Vec::new())
    }

    pub(in crate::overlay) fn mkdir(&self, place: &Place, maker: Maker) -> Op<Entry> {
        let state = &mut *self.state();
        let node = self.new_node(state, place, Kind::Dir, maker)?;
        state.disk().mkdir(node.id, place, &node.attrs)?;
        state.listings.load(node.id);
        let begun = Item::Begun(node.id);
        self.add(
            state,
            Node {
                listed: true,
                ..node
            },
            vec![begun],
        )
    }

    pub(in crate::overlay) fn symlink(
        &self,
        place: &Place,
        target: &Bytes,
        maker: Maker,
    ) -> Op<Entry> {
        let state = &mut *self.state();
        let mut node = self.new_node(
            state,
            place,
            Kind::Symlink,
            Maker {
                mode: 0o777,
                umask: 0,
                ..maker
            },
        )?;
        state.disk().symlink(place, target)?;
        node.attrs.size = target.len() as u64;
        node.target = Some(target.clone());
        self.add(state, node, Vec::new())
    }

    pub(in crate::overlay) fn link(&self, turn: &Turn, ino: Id, place: &Place) -> Op<Entry> {
        let process = self.process(turn);
        let state = &mut *self.state();
        self.drop_hidden_at(state, place)?;
        check_free(state, place)?;
        let missing = if Side::of(ino).is_some() || is_past(ino) {
            Errno::EPERM
        } else {
            Errno::ENOENT
        };
        let mut source = state.tree().first_name(ino).cloned().ok_or(missing)?;
        if state.tree().link_count(ino) >= LINK_LIMIT {
            return Err(Errno::EMLINK.into());
        }
        match (source.kind, &source.place, &source.target) {
            (Kind::File, ..) if source.cached.is_none() => {
                return Err(self.fetcher.need_whole(&source));
            }
            (Kind::File, Some(from), _) => state.disk().link(from, place)?,
            (_, _, Some(target)) => state.disk().symlink(place, target)?,
            _ => {}
        }
        source.attrs.ctime = self.clock.now();
        let Node {
            target,
            xattrs,
            cached,
            version,
            touched,
            withheld,
            ..
        } = source.clone();
        let mut node = Node {
            ino,
            touched,
            withheld,
            used: source.attrs.ctime,
            target,
            xattrs,
            cached,
            version,
            ..Node::new(state.new_id(), source.kind, place.clone(), source.attrs)
        };
        if state.is_local(place, false) {
            node.local = true;
        }
        node.problem = source.problem.clone().filter(|problem| problem.is_doubt());
        state.before_replacing(place, &mut node, process)?;
        self.add(state, node, vec![source.into()])
    }

    pub(in crate::overlay) fn unlink(&self, turn: &Turn, place: &Place, is_dir: bool) -> Op<()> {
        let mut state = self.state();
        directory(&mut state, place.parent)?;
        if let Some(side) = Side::named(state.tree(), place.parent, &place.name) {
            drop(state);
            return self.remove_side(side);
        }
        let id = state.tree().at(place).ok_or(Errno::ENOENT)?.id;
        let node = self.removable(&mut state, turn, id, is_dir)?;
        let mut items = self.links_lose_one(&state, &node);
        items.extend(state.guesses(id, false)?);
        Ok(state.remove(By::Program, node, items)?)
    }

    /// The node, if it is of the right kind and holds nothing.
    fn removable(&self, state: &mut State, turn: &Turn, id: Id, is_dir: bool) -> Op<Node> {
        let node = state.node(id)?;
        if node.is_dir() != is_dir {
            return Err(if is_dir {
                Errno::ENOTDIR
            } else {
                Errno::EISDIR
            }
            .into());
        }
        if !is_dir {
            self.fetch_for_readers(state, turn, &node)?;
            return Ok(node);
        }
        state.load(id)?;
        self.drop_hidden_in(state, id)?;
        if state.tree().is_empty(id) && !node.listed {
            self.list(state, turn, id)?;
        }
        if state.tree().is_empty(id) {
            Ok(state.node(id)?)
        } else {
            Err(Errno::ENOTEMPTY.into())
        }
    }

    /// Once the share has removed a file, a reader could fetch no more. A failed fetch does not
    /// stop the call.
    fn fetch_for_readers(&self, state: &State, turn: &Turn, node: &Node) -> Op<()> {
        let job = Job::Whole(node.id);
        let is_needed =
            node.kind == Kind::File && node.cached.is_none() && state.open_files.is_open(node.ino);
        if is_needed
            && node.attrs.size <= FETCHED_FOR_READER
            && self.remote.is_online()
            && !turn.has_waited(&job)
        {
            return Err(Halt::Wait(
                self.fetcher.want(job, Priority::Program),
                Some(Duration::MAX),
            ));
        }
        Ok(())
    }

    fn links_lose_one(&self, state: &State, lost: &Node) -> Vec<Item> {
        let Some(other) = state
            .tree()
            .names(lost.ino)
            .find(|other| other.id != lost.id)
        else {
            return Vec::new();
        };
        let mut other = other.clone();
        other.attrs.ctime = self.clock.now();
        vec![other.into()]
    }

    pub(in crate::overlay) fn rename(
        &self,
        turn: &Turn,
        from: &Place,
        to: &Place,
        how: Renaming,
    ) -> Op<()> {
        let process = self.process(turn);
        let state = &mut *self.state();
        directory(state, from.parent)?;
        check_name(state, to)?;
        self.drop_hidden_at(state, to)?;
        let missing = if Side::named(state.tree(), from.parent, &from.name).is_some() {
            Errno::EPERM
        } else {
            Errno::ENOENT
        };
        let node = state.tree().at(from).ok_or(missing)?.clone();
        self.check_move(state, &node, to, how == Renaming::Exchange)?;
        let mut items = Vec::new();
        match (state.tree().at(to).cloned(), how) {
            (Some(_), Renaming::NoReplace) => return Err(Errno::EEXIST.into()),
            (None, Renaming::Exchange) => return Err(Errno::ENOENT.into()),
            (Some(other), _) if other.ino == node.ino => return Ok(()),
            (Some(other), Renaming::Exchange) => {
                self.check_move(state, &other, from, true)?;
                return Ok(state.exchange(state.node(node.id)?, state.node(other.id)?)?);
            }
            (Some(other), Renaming::Replace) => {
                let other = self.removable(state, turn, other.id, node.is_dir())?;
                items = self.links_lose_one(state, &other);
                // Somebody may have looked the old file up just now, and must still be able to open
                // it.
                if other.cached.is_some()
                    && state.open_files.get(other.ino).is_some()
                    && items.is_empty()
                {
                    let body = state.body(&other)?;
                    state.open_files.inode(&other).set_body(body);
                }
                items.extend(state.guesses(other.id, false)?);
            }
            (None, _) => {}
        }
        if is_late_save(state, &node, to, process) {
            state.split(node.clone())?;
        }
        items.extend(state.guesses(node.id, true)?);
        let mut node = state.node(node.id)?;
        if node.kind == Kind::File {
            state.before_replacing(to, &mut node, process)?;
        }
        Ok(state.rename(By::Program, node, to.clone(), items)?)
    }

    fn check_move(&self, state: &mut State, node: &Node, to: &Place, exchange: bool) -> Op<()> {
        if node.is_dir() && state.tree().lineage(to.parent).any(|dir| dir.id == node.id) {
            return Err(Errno::EINVAL.into());
        }
        if node.is_dir() && state.tree().is_too_deep(to.parent) {
            return Err(Errno::ENAMETOOLONG.into());
        }
        // What stays on this device is like another file system, except for files that are wholly
        // here.
        let crosses = state.is_local(to, node.is_dir()) || (node.local && !node.kind.is_special());
        let whole =
            (node.cached.is_some() || node.target.is_some()) && node.intent.is_none() && !exchange;
        if crosses && !whole && touches_share(state, node.id)? {
            return Err(Errno::EXDEV.into());
        }
        Ok(())
    }
}
