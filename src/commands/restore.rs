//! `restore`: bringing back a file or a tree as a new change. What it replaces stays in history.

use std::io;
use std::path::{Path, PathBuf};
use std::time::Duration;

use nix::errno::Errno;

use super::{Commands, Restored};
use crate::cache::{Node, Place, Scratch};
use crate::history::{Deletion, Entry, Gone, Look, Loss, Origin, Version};
use crate::overlay::{self, Error, Halt, Maker, Overlay, unreadable};
use crate::replaylog::{By, Item, State};
use crate::types::{Hash, Id, Kind, Stamp, Time, shown};

struct Restoring<'a> {
    commands: &'a Commands,
    overlay: &'a Overlay,
    time: Time,
    /// What was not there then is removed.
    exact: bool,
    done: Restored,
    failures: Vec<Error>,
}

/// A copy of an old version, ready to take a file's place.
struct OldContent<'a> {
    copy: Scratch,
    hash: Hash,
    version: &'a Version,
}

impl Commands {
    pub fn restore(&self, path: &Path, when: &str, exact: bool) -> Result<Restored, Error> {
        let overlay = &*self.overlay;
        if overlay.settings.read_only {
            return Err(Error::at(path, Errno::EROFS));
        }
        let moment = overlay::moment(&overlay.store, path, when)?;
        overlay.make_versions().map_err(unreadable)?;
        let _no_eviction = overlay.space.hold();
        let unknown = || {
            Error::Failed(format!(
                "{}: it is not known at {when:?}; `stashfs log` lists its versions",
                shown(path)
            ))
        };
        let (entry, version) = match moment.version {
            Some(version) => (self.entry_of(path, &version)?, Some(version)),
            None => self.entry_at(path, moment.time)?.ok_or_else(unknown)?,
        };
        let mut restoring = Restoring::new(self, moment.time, exact);
        restoring.make_parents(path, &entry.look)?;
        restoring.bring_back(path, entry, version);
        restoring.finish(path)
    }

    /// Brings back only what the share has removed or put back since `when`. Whatever anybody has
    /// done since stays.
    pub fn restore_lost(&self, path: &Path, when: &str) -> Result<Restored, Error> {
        let overlay = &*self.overlay;
        if overlay.settings.read_only {
            return Err(Error::at(path, Errno::EROFS));
        }
        let time = overlay::moment(&overlay.store, path, when)?.time;
        overlay.make_versions().map_err(unreadable)?;
        let _no_eviction = overlay.space.hold();
        let losses = overlay.store.history.last_losses(time, Duration::MAX);
        let mut losses = losses.map_err(unreadable)?;
        losses.retain(|loss| loss.path.starts_with(path));
        if losses.is_empty() {
            return Err(Error::Failed(format!(
                "{}: the share has lost nothing there since {when:?}; without --lost, all of it is restored",
                shown(path)
            )));
        }
        losses.sort_by(|one, other| one.path.cmp(&other.path));
        let mut restoring = Restoring::new(self, time, false);
        for loss in &losses {
            if let Some((entry, version)) = self.entry_at(&loss.path, time)?
                && self.is_as_lost(loss)?
            {
                restoring.make_parents(&loss.path, &entry.look)?;
                restoring.try_to_make(&loss.path, &entry.look, version.as_ref());
            }
        }
        restoring.finish(path)
    }

    fn is_as_lost(&self, loss: &Loss) -> Result<bool, Error> {
        let Ok(node) = self.overlay.resolve_path(&loss.path) else {
            return Ok(!loss.went_back);
        };
        let then = self.entry_at(&loss.path, loss.time)?;
        let is_same = then.is_some_and(|(entry, _)| entry.look.version == node.version);
        Ok(loss.went_back && is_same && !node.is_unhashed())
    }

    /// Brings back what was deleted at `path`. In a directory that is still there, that is what was
    /// last deleted below it.
    pub fn undelete(&self, path: &Path) -> Result<Restored, Error> {
        let overlay = &*self.overlay;
        if overlay.settings.read_only {
            return Err(Error::at(path, Errno::EROFS));
        }
        let deletions = last_deleted(self.deletions(path)?, path);
        let cancelled = self.cancel_deletions(path, &deletions)?;
        if deletions.is_empty() && cancelled.is_empty() {
            let why = match overlay.resolve_path(path) {
                Ok(_) => "nothing was deleted there; for an earlier version, add --at WHEN",
                Err(_) => "it is not known to have been deleted; `stashfs deleted` lists what was",
            };
            return Err(Error::Failed(format!("{}: {why}", shown(path))));
        }
        let mut restoring = Restoring::new(self, Time::default(), false);
        restoring.done.restored = cancelled.values().filter(|node| !node.is_dir()).count() as u64;
        for deletion in &deletions {
            restoring.time = Time(deletion.began().0 - 1);
            restoring.make_parents(&deletion.top.path, &deletion.top.entry.look)?;
            for gone in deletion.names() {
                restoring.make_if_missing(gone, cancelled.get(&gone.entry.node));
            }
        }
        restoring.finish(path)
    }

    /// How a file looked with this version, or else how it looks now.
    fn entry_of(&self, path: &Path, version: &Version) -> Result<Entry, Error> {
        let look = self
            .overlay
            .store
            .history
            .last_look(&version.id)
            .map_err(unreadable)?;
        let look = look.unwrap_or_else(|| self.present_look(path));
        Ok(Entry {
            node: Id::ROOT,
            look,
            since: version.time,
        })
    }

    fn present_look(&self, path: &Path) -> Look {
        let attrs = self.overlay.resolve_path(path).ok().map(|node| node.attrs);
        Look {
            parent: Id::ROOT,
            name: Default::default(),
            kind: Kind::File,
            mode: attrs.map_or(0o600, |attrs| attrs.mode),
            uid: attrs.map_or(self.overlay.user, |attrs| attrs.uid),
            gid: attrs.map_or(0, |attrs| attrs.gid),
            version: None,
            target: None,
            listed: false,
        }
    }
}

/// Of the deletions at or below `path`, newest first: its own, or else the last run of them.
fn last_deleted(deletions: Vec<Deletion>, path: &Path) -> Vec<Deletion> {
    const GAP: Duration = Duration::from_secs(60);
    if let Some(own) = deletions.iter().find(|deletion| deletion.top.path == path) {
        return vec![own.clone()];
    }
    let mut run: Vec<Deletion> = Vec::new();
    for deletion in deletions {
        if run
            .last()
            .is_some_and(|later| later.began().distance(deletion.top.time) > GAP)
        {
            break;
        }
        run.push(deletion);
    }
    run
}

impl<'a> Restoring<'a> {
    fn new(commands: &'a Commands, time: Time, exact: bool) -> Self {
        Self {
            commands,
            overlay: &commands.overlay,
            time,
            exact,
            done: Restored::default(),
            failures: Vec::new(),
        }
    }

    /// `revived` is its node if the deletion was cancelled, which brings it back under the name
    /// that the share has.
    fn make_if_missing(&mut self, gone: &Gone, revived: Option<&Node>) {
        if self.overlay.resolve_path(&gone.path).is_ok() {
            return;
        }
        let Some(node) = revived else {
            return self.try_to_make(&gone.path, &gone.entry.look, gone.version.as_ref());
        };
        if let Err(error) = self.rename(node.id, &gone.path) {
            self.failures.push(Error::at(&gone.path, error));
        }
    }

    fn try_to_make(&mut self, path: &Path, look: &Look, version: Option<&Version>) {
        if let Err(error) = self.make(path, look, version) {
            self.failures.push(Error::at(path, error));
        }
    }

    fn rename(&self, id: Id, to: &Path) -> io::Result<()> {
        let parent = self.overlay.resolve_path(to.parent().unwrap_or(to))?;
        let to = Place::new(parent.id, to.file_name().unwrap_or_default());
        let mut state = self.overlay.state();
        let is_inside_itself = state.tree().lineage(to.parent).any(|dir| dir.id == id);
        if is_inside_itself || state.tree().at(&to).is_some() {
            return Err(Errno::EEXIST.into());
        }
        let items = state.guesses(id, true)?;
        let node = state.node(id)?;
        state.rename(By::Us, node, to, items)
    }

    fn finish(self, path: &Path) -> Result<Restored, Error> {
        let mut state = self.overlay.state();
        if state
            .setback()
            .is_some_and(|setback| setback.path.as_path().starts_with(path))
        {
            state.end_setback().map_err(Error::of_cache)?;
        }
        drop(state);
        self.overlay.store.flush_notes().map_err(unreadable)?;
        self.overlay.decided(path)?;
        let failed = self.failures.len();
        let restored = self.done.restored;
        match self.failures.into_iter().next() {
            None => Ok(self.done),
            Some(only) if failed == 1 && restored == 0 => Err(only),
            Some(first) => Err(Error::Failed(format!(
                "{first}. In all, {failed} failed, and {restored} came back"
            ))),
        }
    }

    /// A missing directory that history does not know gets the owner of `inner`, which is being
    /// restored into it.
    fn make_parents(&mut self, path: &Path, inner: &Look) -> Result<(), Error> {
        let parents: Vec<_> = path.ancestors().skip(1).collect();
        for parent in parents.into_iter().rev() {
            if self.overlay.resolve_path(parent).err() != Some(Errno::ENOENT) {
                continue;
            }
            let look = match self.commands.entry_at(parent, self.time)? {
                Some((entry, _)) if entry.look.kind == Kind::Dir => entry.look,
                _ => Look {
                    kind: Kind::Dir,
                    mode: 0o755,
                    ..inner.clone()
                },
            };
            self.make(parent, &look, None)
                .map_err(|error| Error::at(parent, error))?;
        }
        Ok(())
    }

    /// One that fails does not stop the others.
    fn bring_back(&mut self, path: &Path, entry: Entry, version: Option<Version>) {
        let mut result = self.make(path, &entry.look, version.as_ref());
        if result.is_ok() && entry.look.kind == Kind::Dir {
            result = self.fill(path, &entry);
        }
        if let Err(error) = result {
            self.failures.push(Error::at(path, error));
        }
    }

    fn fill(&mut self, path: &Path, dir: &Entry) -> io::Result<()> {
        let then = self.overlay.store.history.children(dir.node, self.time)?;
        if dir.look.listed {
            self.deal_with_newer(path, &then)?;
        }
        for (entry, version) in then {
            self.bring_back(&path.join(entry.look.name.as_path()), entry, version);
        }
        if !dir.look.listed {
            return Err(io::Error::other(
                "it had not been listed then, so what it held is not known",
            ));
        }
        Ok(())
    }

    /// Removes or counts what a directory holds now and did not hold `then`.
    fn deal_with_newer(&mut self, dir: &Path, then: &[(Entry, Option<Version>)]) -> io::Result<()> {
        let was_there = |name: &[u8]| {
            then.binary_search_by(|(entry, _)| (*entry.look.name).cmp(name))
                .is_ok()
        };
        for (path, is_local) in &self.list(dir)? {
            if *is_local
                || path
                    .file_name()
                    .is_some_and(|name| was_there(name.as_encoded_bytes()))
            {
                continue;
            }
            if !self.exact {
                self.done.newer += 1;
            } else if let Err(error) = self.remove(path) {
                self.failures.push(Error::at(path, error));
            }
        }
        Ok(())
    }

    /// The paths in a directory, each with whether it is local by rule.
    fn list(&self, dir: &Path) -> io::Result<Vec<(PathBuf, bool)>> {
        let entries = self.commands.entries(dir).map_err(io::Error::other)?;
        let row = |node: &Node| {
            let path = dir.join(node.place.as_ref()?.name.as_path());
            Some((path, overlay::state_of(node) == "local"))
        };
        Ok(entries.iter().filter_map(row).collect())
    }

    /// The node at `path`, with its content safe to replace.
    fn replaceable(&self, path: &Path) -> io::Result<Node> {
        let node = self.overlay.resolve_path(path)?;
        if node.kind == Kind::File {
            self.commands.current_version(path)
        } else {
            Ok(node)
        }
    }

    fn remove(&mut self, path: &Path) -> io::Result<()> {
        let node = self.replaceable(path)?;
        if node.is_dir() {
            for (inside, _) in self.list(path)? {
                self.remove(&inside)?;
            }
        }
        let mut state = self.overlay.state();
        let node = unchanged(&state, &node)?;
        if !state.tree().is_empty(node.id) {
            return Err(Errno::ENOTEMPTY.into());
        }
        self.done.removed += 1;
        let items = state.guesses(node.id, false)?;
        state.remove(By::Us, node, items)
    }

    /// Gives one name its old kind, mode and content.
    fn make(&mut self, path: &Path, look: &Look, version: Option<&Version>) -> io::Result<()> {
        let overlay = self.overlay;
        let present = match overlay.resolve_path(path) {
            Err(Errno::ENOENT) => None,
            node => Some(node?),
        };
        if let Some(node) = &present
            && has_same_content(node, look, version)
        {
            return self.set_mode(node.id, look.mode);
        }
        // The old content comes first: nothing is touched for a gap.
        let content = if look.kind == Kind::File {
            Some(self.copy_out(version)?)
        } else {
            None
        };
        let overwritten = match present {
            Some(node) => self.make_way(path, node.kind, look.kind)?,
            None => None,
        };
        let parent = overlay.resolve_path(path.parent().unwrap_or(path))?;
        let place = Place::new(parent.id, path.file_name().unwrap_or_default());

        let state = &mut *overlay.state();
        let mut node = match overwritten {
            Some(node) => unchanged(state, &node)?,
            None => overlay
                .new_node(state, &place, look.kind, self.maker(look))
                .map_err(Halt::errno)?,
        };
        if node.attrs.mode != look.mode {
            node.attrs.mode = look.mode;
            node.touched.mode = true;
        }
        node.attrs.mtime = overlay.clock.now();
        node.used = overlay.clock.now();
        node.problem = None;
        node.stale = None;
        match content {
            Some(content) => self.commit_file(state, node, &place, content)?,
            None => commit_other(state, node, &place, look)?,
        }
        if look.kind != Kind::Dir {
            self.done.restored += 1;
        }
        state.fold(&place)
    }

    fn copy_out<'v>(&self, version: Option<&'v Version>) -> io::Result<OldContent<'v>> {
        let version = version.ok_or(Errno::ENODATA)?;
        let hash = version.hash.ok_or(Errno::ENODATA)?;
        let mut copy = self.overlay.store.scratch()?;
        self.overlay.store.copy_content(&hash, &mut copy.file)?;
        Ok(OldContent {
            copy,
            hash,
            version,
        })
    }

    /// A file is written over by a file, and is returned for that. Anything else is removed.
    fn make_way(&mut self, path: &Path, present: Kind, wanted: Kind) -> io::Result<Option<Node>> {
        if present == Kind::File && wanted == Kind::File {
            return self.replaceable(path).map(Some);
        }
        if self.overlay.resolve_path(path)?.is_dir() && !self.exact {
            return Err(io::Error::other(
                "a directory has this name now; move it away, or use --exact",
            ));
        }
        self.remove(path)?;
        Ok(None)
    }

    /// Only root can give it back to its old owner.
    fn maker(&self, look: &Look) -> Maker {
        let uid = if self.overlay.user == 0 {
            look.uid
        } else {
            self.overlay.user
        };
        Maker {
            uid,
            gid: look.gid,
            mode: look.mode,
            umask: 0,
        }
    }

    fn commit_file(
        &self,
        state: &mut State,
        mut node: Node,
        place: &Place,
        old: OldContent,
    ) -> io::Result<()> {
        let id = node.id;
        let stamp = Stamp {
            size: old.copy.file.metadata()?.len(),
            mtime: node.attrs.mtime,
        };
        let version = state.version(
            Some(old.hash),
            stamp,
            Origin::Local,
            &[node.version, Some(old.version.id)],
        );
        node.version = Some(version.id);
        node.replaced = true;
        state.replace(
            node,
            old.copy,
            old.hash,
            vec![Item::Touch(place.parent), Item::Version(id, version)],
        )?;
        let mut node = state.node(id)?;
        if node.travelled {
            node.withdraw(self.overlay.clock.now());
            state.put(By::Us, node)?;
        }
        Ok(())
    }

    fn set_mode(&mut self, id: Id, mode: u32) -> io::Result<()> {
        let mut state = self.overlay.state();
        let mut node = state.node(id)?;
        if node.attrs.mode == mode || node.kind == Kind::Symlink {
            return Ok(());
        }
        node.attrs.mode = mode;
        node.attrs.ctime = self.overlay.clock.now();
        node.touched.mode = true;
        self.done.restored += 1;
        let items = state.with_links(node);
        state.commit(By::Us, items)
    }
}

/// Makes a symbolic link, a directory or a special file.
fn commit_other(state: &mut State, mut node: Node, place: &Place, look: &Look) -> io::Result<()> {
    let mut items = vec![Item::Touch(place.parent)];
    if let Some(target) = &look.target {
        state.disk().symlink(place, target)?;
        node.attrs.size = target.len() as u64;
        node.target = Some(target.clone());
    } else if node.is_dir() {
        state.disk().mkdir(node.id, place, &node.attrs)?;
        node.listed = true;
        items.push(Item::Begun(node.id));
    }
    items.push(node.into());
    state.commit(By::Us, items)
}

fn has_same_content(node: &Node, look: &Look, version: Option<&Version>) -> bool {
    if node.kind != look.kind {
        return false;
    }
    if look.kind != Kind::File {
        return node.target == look.target;
    }
    let same_version = node.version == version.map(|version| version.id);
    let same_hash = version
        .and_then(|version| version.hash)
        .is_some_and(|hash| node.hash() == Some(hash));
    !node.is_unhashed() && (same_version || same_hash)
}

/// The node as it is now, unless a program is writing to it.
fn unchanged(state: &State, node: &Node) -> io::Result<Node> {
    let now = state.node(node.id)?;
    if now.place != node.place || now.is_unhashed() || state.open_files.has_writers(now.ino) {
        return Err(io::Error::other(
            "a program is writing to it; close it first",
        ));
    }
    Ok(now)
}
