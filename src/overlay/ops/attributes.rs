//! Modes, owners, sizes, times and extended attributes.

use nix::errno::Errno;

use super::lookup::{Entry, node_of};
use super::wait::{Op, Turn, is_being_ended};
use crate::cache::Node;
use crate::overlay::views::past::is_past;
use crate::overlay::views::sides::Side;
use crate::overlay::{Error, Overlay};
use crate::replaylog::{By, State};
use crate::types::{Bytes, Id, Kind, Time};

/// Of all the names and values of one file.
const XATTR_LIMIT: usize = 64 << 10;
/// Reads as the entry's state, and pins or uncaches when written. It is not listed, so that it is
/// not copied.
pub const STATE: &str = "user.stashfs.state";

#[derive(Clone, Copy, Default)]
pub struct SetAttrs {
    pub mode: Option<u32>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub size: Option<u64>,
    pub atime: Option<Time>,
    pub mtime: Option<Time>,
    /// The change takes away the set-user and set-group bits.
    pub unprivileged: bool,
}

/// The word that `STATE` and `stashfs ls` show.
pub fn state_of(node: &Node) -> &'static str {
    match node {
        _ if node.conflict.is_some() => "conflict",
        _ if node.local && (node.base.is_none() || node.is_edited()) => "local",
        _ if node.is_pending() => "pending",
        _ if node.cached.is_some() || node.listed || node.kind == Kind::Symlink => "cached",
        _ if !node.ranges.is_empty() => "partial",
        _ => "remote",
    }
}

/// Takes away the bits that a change by an ordinary user must not leave, and says whether there
/// were any.
pub fn without_privilege(node: &mut Node) -> bool {
    let group_runs = node.attrs.mode & libc::S_IXGRP != 0;
    let privileges = if group_runs {
        libc::S_ISUID | libc::S_ISGID
    } else {
        libc::S_ISUID
    };
    if node.attrs.mode & privileges == 0 {
        return false;
    }
    node.attrs.mode &= !privileges;
    node.touched.mode = true;
    true
}

/// ACLs and security labels are not stored: a program that sets one would take it to be enforced.
fn storable(name: &[u8]) -> Result<&str, Errno> {
    str::from_utf8(name)
        .ok()
        .filter(|name| name.starts_with("user.") || name.starts_with("trusted."))
        .ok_or(Errno::EOPNOTSUPP)
}

impl Overlay {
    pub(in crate::overlay) fn setattr(&self, turn: &Turn, ino: Id, set: SetAttrs) -> Op<Entry> {
        if Side::of(ino).is_some() {
            return Err(Errno::EPERM.into());
        }
        let Some(size) = set.size else {
            return self.set_rest(&mut self.state(), ino, set);
        };
        // As a writer, so that no version from the share comes in between.
        let inode = {
            let state = &mut *self.state();
            let node = node_of(state, ino)?.clone();
            state.open_files.open(&node, true)
        };
        let cut = self.truncate(&inode, size, set.unprivileged, self.process(turn));
        let state = &mut *self.state();
        let entry = cut.and_then(|()| self.set_rest(state, ino, set));
        self.close(state, ino, true).and(entry)
    }

    fn set_rest(&self, state: &mut State, ino: Id, set: SetAttrs) -> Op<Entry> {
        let only_size = set.size.is_some()
            && (set.mode, set.uid, set.gid, set.atime, set.mtime) == Default::default();
        if only_size
            && state
                .open_files
                .get(ino)
                .is_some_and(|held| held.writers > 1)
        {
            return Ok(self.entry(state, node_of(state, ino)?));
        }
        self.change(state, ino, |state, node| self.apply_attrs(state, node, set))?;
        Ok(self.entry(state, node_of(state, ino)?))
    }

    fn apply_attrs(&self, state: &mut State, node: &mut Node, set: SetAttrs) -> Op<()> {
        let old = node.attrs;
        if set.unprivileged && !node.is_dir() {
            without_privilege(node);
        }
        if let Some(mtime) = set.mtime {
            if let Some(mut cached) = node.cached {
                let body = state.body(node)?;
                body.file.set_modified(mtime.into())?;
                cached.seal = body.stamp()?;
                node.cached = Some(cached);
            }
            node.attrs.mtime = mtime;
            node.touched.mtime = true;
        }
        if let Some(atime) = set.atime {
            node.attrs.atime = atime;
        }
        if let Some(mode) = set.mode {
            if node.base.is_none() || node.withheld != 0 {
                // The share's directory may give it another mode than it shows here.
                node.touched.mode = true;
                node.withheld = 0;
            }
            node.attrs.mode = mode & 0o7777;
        }
        // Where owners are shown as others, giving a file to the one shown changes nothing.
        if let Some(uid) = set.uid
            && uid != self.shown_owner(node)
        {
            node.attrs.uid = uid;
        }
        if let Some(gid) = set.gid
            && Some(gid) != self.settings.gid
        {
            node.attrs.gid = gid;
        }
        if node.attrs.mode != old.mode {
            node.touched.mode = true;
        }
        if node.attrs.uid != old.uid || node.attrs.gid != old.gid {
            node.touched.owner = true;
        }
        Ok(())
    }

    /// Changes an inode's attributes under all its names, or in memory alone if it has none.
    fn change(
        &self,
        state: &mut State,
        ino: Id,
        change: impl FnOnce(&mut State, &mut Node) -> Op<()>,
    ) -> Op<()> {
        state.ready()?;
        if state.open_files.is_watched(ino) {
            self.notice_writes(state, ino, false)?;
        }
        let mut node = node_of(state, ino)?.clone();
        if let Some(body) = state
            .open_files
            .body(ino)
            .filter(|body| node.is_writing() || body.is_marked())
            && state.open_files.bypass(ino).writers == 0
        {
            node.seal_written(&body.unmark()?);
        }
        let changed = change(state, &mut node);
        if changed.is_ok() {
            node.attrs.ctime = self.clock.now();
        }
        node.problem.take_if(|problem| !problem.is_doubt());
        if state.tree().first_name(ino).is_some() {
            state.commit(By::Program, state.with_links(node))?;
        } else if let Some(held) = state.open_files.get_mut(ino) {
            held.orphan = Some(Box::new(node));
        }
        changed
    }

    pub(in crate::overlay) fn getxattr(&self, ino: Id, name: &[u8]) -> Op<Bytes> {
        let name = storable(name).map_err(|errno| {
            if name.starts_with(b"security.") {
                Errno::ENODATA
            } else {
                errno
            }
        })?;
        if Side::of(ino).is_some() || is_past(ino) {
            return Err(Errno::ENODATA.into());
        }
        if name == STATE {
            return Ok(state_of(node_of(&self.state(), ino)?).into());
        }
        Ok(node_of(&self.state(), ino)?
            .xattrs
            .get(name)
            .cloned()
            .ok_or(Errno::ENODATA)?)
    }

    /// A write to `STATE`. A directory is fetched in the background: its caller holds a lock that
    /// all inside need.
    pub(in crate::overlay) fn set_state(
        &self,
        ino: Id,
        value: &[u8],
        caller: u32,
    ) -> Result<(), Errno> {
        let (node, path) = {
            let state = self.state();
            let tree = state.tree();
            tree.first_name(ino)
                .map(|node| (node.clone(), tree.path(node.id)))
                .ok_or(Errno::EPERM)?
        };
        let began = self.clock.elapsed();
        match value.trim_ascii_end() {
            b"pinned" => {
                let patient = || {
                    !node.is_dir()
                        || self.clock.elapsed() < began + std::time::Duration::from_millis(200)
                };
                match self.pin(vec![path], None, &mut |_| {
                    patient() && !is_being_ended(caller)
                }) {
                    Ok(_) | Err(Error::Unreachable(_)) => Ok(()),
                    Err(_) => Err(Errno::ENOSPC),
                }
            }
            b"remote" => {
                if node.pin == Some(true) {
                    self.unpin(&path).map_err(|_| Errno::EBUSY)?;
                }
                self.uncache(&path).map_err(|_| Errno::EBUSY)?;
                Ok(())
            }
            _ => Err(Errno::EINVAL),
        }
    }

    /// Each name, followed by a zero byte.
    pub(in crate::overlay) fn listxattr(&self, ino: Id) -> Op<Bytes> {
        if Side::of(ino).is_some() || is_past(ino) {
            return Ok(Bytes::default());
        }
        let state = self.state();
        Ok(node_of(&state, ino)?
            .xattrs
            .keys()
            .flat_map(|name| name.bytes().chain([0]))
            .collect::<Vec<_>>()
            .into())
    }

    /// Without a value, removes it.
    pub(in crate::overlay) fn setxattr(
        &self,
        ino: Id,
        name: &[u8],
        value: Option<&[u8]>,
        flags: i32,
    ) -> Op<()> {
        let name = storable(name)?;
        let state = &mut *self.state();
        if Side::of(ino).is_some() || name.starts_with("user.stashfs.") {
            return Err(Errno::EPERM.into());
        }
        let xattrs = &node_of(state, ino)?.xattrs;
        let others: usize = xattrs
            .iter()
            .filter(|(other, _)| *other != name)
            .map(|(k, v)| k.len() + v.len())
            .sum();
        match (xattrs.contains_key(name), value) {
            (true, Some(_)) if flags & libc::XATTR_CREATE != 0 => return Err(Errno::EEXIST.into()),
            (false, _) if value.is_none() || flags & libc::XATTR_REPLACE != 0 => {
                return Err(Errno::ENODATA.into());
            }
            (_, Some(value)) if others + name.len() + value.len() > XATTR_LIMIT => {
                return Err(Errno::ENOSPC.into());
            }
            _ => {}
        }
        self.change(state, ino, |_, node| {
            match value {
                Some(value) => node.xattrs.insert(name.into(), value.into()),
                None => node.xattrs.remove(name),
            };
            if !node.touched.xattrs.iter().any(|touched| touched == name) {
                node.touched.xattrs.push(name.into());
            }
            Ok(())
        })
    }
}
