//! `restore`: bringing back a file or a tree as a new change. What it replaces stays in history.

use std::io;
use std::path::Path;

use nix::errno::Errno;

use super::ops::names::Maker;
use super::snapshots::unreadable;
use super::{Error, Overlay, Restored};
use crate::cache::{Node, Place};
use crate::history::{Entry, Look, Origin, Version};
use crate::replaylog::{By, Item};
use crate::types::{Id, Kind, Stamp, Time, shown};

struct Restoring<'a> {
    fs: &'a Overlay,
    time: Time,
    /// What was not there then is removed.
    exact: bool,
    done: Restored,
    failures: Vec<Error>,
}

impl Overlay {
    pub fn restore(&self, path: &Path, when: &str, exact: bool) -> Result<Restored, Error> {
        if self.settings.read_only {
            return Err(Error::at(path, Errno::EROFS));
        }
        let moment = self.moment(path, when)?;
        self.make_versions().map_err(unreadable)?;
        let _no_eviction = self.space.hold();
        let mut restoring =
            Restoring { fs: self, time: moment.time, exact, done: Restored::default(), failures: Vec::new() };
        let unknown =
            || Error::Failed(format!("{}: it is not known at {when:?}; `stashfs log` lists its versions", shown(path)));
        let (entry, version) = match moment.version {
            Some(version) => (self.entry_of(path, &version)?, Some(version)),
            None => self.entry_at(path, moment.time)?.ok_or_else(unknown)?,
        };
        let mut parents: Vec<_> = path.ancestors().skip(1).collect();
        parents.reverse();
        for parent in parents.into_iter().filter(|parent| self.resolve_path(parent).err() == Some(Errno::ENOENT)) {
            let look =
                self.entry_at(parent, moment.time)?.map(|(entry, _)| entry.look).filter(|look| look.kind == Kind::Dir);
            let look = look.unwrap_or_else(|| Look { kind: Kind::Dir, mode: 0o755, ..entry.look.clone() });
            restoring.make(parent, &look, None).map_err(|error| Error::at(parent, error))?;
        }
        restoring.bring_back(path, entry, version);
        self.flush_notes().map_err(unreadable)?;
        self.decided(path)?;
        let (count, mut failures) = (restoring.failures.len(), restoring.failures.into_iter());
        match failures.next() {
            None => Ok(restoring.done),
            Some(only) if count == 1 && restoring.done.restored == 0 => Err(only),
            Some(first) => Err(Error::Failed(format!(
                "{first}. In all, {count} could not be restored, and {} were",
                restoring.done.restored
            ))),
        }
    }

    /// How a file looked with this version, or else how it looks now.
    fn entry_of(&self, path: &Path, version: &Version) -> Result<Entry, Error> {
        let look = self.history.last_look(&version.id).map_err(unreadable)?.unwrap_or_else(|| {
            let (mode, uid, gid) =
                self.resolve_path(path).map_or((0o600, self.user, 0), |it| (it.attrs.mode, it.attrs.uid, it.attrs.gid));
            Look {
                parent: Id::ROOT,
                name: Default::default(),
                kind: Kind::File,
                mode,
                uid,
                gid,
                version: None,
                target: None,
                listed: false,
            }
        });
        Ok(Entry { node: Id::ROOT, look, since: version.time })
    }
}

impl Restoring<'_> {
    /// One that fails does not stop the others.
    fn bring_back(&mut self, path: &Path, entry: Entry, version: Option<Version>) {
        let restored = self.make(path, &entry.look, version.as_ref());
        let filled =
            restored.and_then(|()| if entry.look.kind == Kind::Dir { self.fill(path, &entry) } else { Ok(()) });
        self.failures.extend(filled.err().map(|error| Error::at(path, error)));
    }

    fn fill(&mut self, path: &Path, dir: &Entry) -> io::Result<()> {
        let then = self.fs.history.children(dir.node, self.time)?;
        if dir.look.listed {
            let now = self.fs.ls(path).map_err(|error| io::Error::other(error.to_string()))?;
            let was_there = |name: &[u8]| then.binary_search_by(|(entry, _)| (*entry.look.name).cmp(name)).is_ok();
            for newer in now.iter().filter(|row| row.state != "local").map(|row| row.path.as_path()) {
                if !newer.file_name().is_some_and(|name| was_there(name.as_encoded_bytes())) {
                    let removed = if self.exact { self.remove(newer) } else { Ok(()) };
                    self.done.newer += u64::from(!self.exact);
                    self.failures.extend(removed.err().map(|error| Error::at(newer, error)));
                }
            }
        }
        then.into_iter()
            .for_each(|(entry, version)| self.bring_back(&path.join(entry.look.name.as_path()), entry, version));
        if dir.look.listed {
            Ok(())
        } else {
            Err(io::Error::other("it had not been listed then, so what it held is not known"))
        }
    }

    /// The node at `path`, with its content safe to replace.
    fn replaceable(&self, path: &Path) -> io::Result<Node> {
        let node = self.fs.resolve_path(path)?;
        if node.kind == Kind::File { self.fs.current_version(path) } else { Ok(node) }
    }

    fn remove(&mut self, path: &Path) -> io::Result<()> {
        let node = self.replaceable(path)?;
        for row in if node.is_dir() {
            self.fs.ls(path).map_err(|error| io::Error::other(error.to_string()))?
        } else {
            Vec::new()
        } {
            self.remove(row.path.as_path())?;
        }
        let mut state = self.fs.state();
        let node = unchanged(&state, &node)?;
        if !state.tree.is_empty(node.id) {
            return Err(Errno::ENOTEMPTY.into());
        }
        self.done.removed += 1;
        let items = state.guesses(node.id, false)?;
        state.remove(By::Us, node, items)
    }

    /// Gives one name its old kind, mode and content.
    fn make(&mut self, path: &Path, look: &Look, version: Option<&Version>) -> io::Result<()> {
        let fs = self.fs;
        let mut now = match fs.resolve_path(path) {
            Err(Errno::ENOENT) => None,
            node => Some(node?),
        };
        let hash = version.and_then(|version| version.hash);
        let is_same = |node: &Node| match look.kind {
            Kind::File => {
                !node.is_unhashed()
                    && (node.version == version.map(|it| it.id) || (hash.is_some() && node.hash() == hash))
            }
            _ => node.target == look.target,
        };
        if let Some(node) = now.as_ref().filter(|node| node.kind == look.kind && is_same(node)) {
            return self.set_mode(node.id, look.mode);
        }
        // The old content comes first: nothing is touched for a gap.
        let content = (look.kind == Kind::File).then(|| {
            let (hash, mut scratch) = (hash.ok_or(Errno::ENODATA)?, fs.scratch()?);
            fs.copy_content(&hash, &mut scratch.file).map(|()| (scratch, hash))
        });
        let content = content.transpose()?;
        if now.take_if(|node| node.kind != Kind::File || look.kind != Kind::File).is_some() {
            if fs.resolve_path(path)?.is_dir() && !self.exact {
                return Err(io::Error::other("a directory has this name now; move it away, or use --exact"));
            }
            self.remove(path)?;
        }
        let now = now.map(|_| self.replaceable(path)).transpose()?;
        let place =
            Place::new(fs.resolve_path(path.parent().unwrap_or(path))?.id, path.file_name().unwrap_or_default());
        let state = &mut *fs.state();
        let maker =
            Maker { uid: if fs.user == 0 { look.uid } else { fs.user }, gid: look.gid, mode: look.mode, umask: 0 };
        let mut node = match now {
            Some(node) => unchanged(state, &node)?,
            None => fs.new_node(state, &place, look.kind, maker).map_err(super::ops::wait::Halt::errno)?,
        };
        node.touched.mode |= node.attrs.mode != look.mode;
        (node.attrs.mode, node.attrs.mtime, node.used) = (look.mode, fs.clock.now(), fs.clock.now());
        node.problem = None;
        node.stale = None;
        let mut items = vec![Item::Touch(place.parent)];
        if let Some((content, hash)) = content {
            let stamp = Stamp { size: content.file.metadata()?.len(), mtime: node.attrs.mtime };
            let new = state.version(Some(hash), stamp, Origin::Local, &[node.version, version.map(|it| it.id)]);
            (node.version, node.replaced) = (Some(new.id), true);
            items.push(Item::Version(node.id, new));
            let id = node.id;
            state.replace(node, content, hash, items)?;
            let mut node = state.node(id)?;
            if node.travelled {
                node.withdraw(fs.clock.now());
                state.put(By::Us, node)?;
            }
        } else {
            if let Some(target) = &look.target {
                state.disk.symlink(&state.tree, &place, target)?;
                (node.attrs.size, node.target) = (target.len() as u64, Some(target.clone()));
            } else if node.is_dir() {
                state.disk.mkdir(&state.tree, node.id, &place, &node.attrs)?;
                node.listed = true;
                items.push(Item::Begun(node.id));
            }
            items.push(node.into());
            state.commit(By::Us, items)?;
        }
        self.done.restored += u64::from(look.kind != Kind::Dir);
        state.fold(&place)
    }

    fn set_mode(&mut self, id: Id, mode: u32) -> io::Result<()> {
        let mut state = self.fs.state();
        let mut node = state.node(id)?;
        if node.attrs.mode == mode || node.kind == Kind::Symlink {
            return Ok(());
        }
        (node.attrs.mode, node.attrs.ctime, node.touched.mode) = (mode, self.fs.clock.now(), true);
        self.done.restored += 1;
        let items = state.with_links(node);
        state.commit(By::Us, items)
    }
}

/// The node as it is now, unless a program is writing to it.
fn unchanged(state: &crate::replaylog::State, node: &Node) -> io::Result<Node> {
    let now = state.node(node.id)?;
    if now.place != node.place || now.is_unhashed() || state.inodes.has_writers(now.ino) {
        return Err(io::Error::other("a program is writing to it; close it first"));
    }
    Ok(now)
}
