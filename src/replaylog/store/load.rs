//! Bringing a directory into memory, with whatever changed in DIR behind our back.

use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use rustc_hash::FxHashSet;

use super::state::{By, State};
use super::yielding::Stored;
use crate::cache::status::{self, Loaded};
use crate::cache::{Attrs, Base, Disk, Found, Node, Place, Problem, holes_of, stamp_of};
use crate::replaylog::log::record::Item;
use crate::types::{Id, Kind, Stamp, Time};

/// Nodes in one record, where many change at once.
pub(in crate::replaylog) const BATCH: usize = 1000;

impl State {
    pub fn load(&mut self, dir: Id) -> io::Result<()> {
        self.load_without(dir, &FxHashSet::default())
    }

    /// The node at a path in the mount, as far as it is known here.
    pub fn find(&mut self, path: &Path) -> io::Result<Option<Id>> {
        let mut id = Id::ROOT;
        for name in path {
            self.load(id)?;
            match self.tree().child(id, name.as_encoded_bytes()) {
                Some(child) => id = child.id,
                None => return Ok(None),
            }
        }
        Ok(Some(id))
    }

    pub(super) fn needs_loading(&self, id: Id) -> bool {
        let is_live = |dir: &Node| dir.is_dir() && dir.place.is_some();
        self.listings.dir(id).is_none() && self.tree().get(id).is_some_and(is_live)
    }

    /// Loads a directory, leaving out the entries that the log has overtaken.
    pub(in crate::replaylog) fn load_without(
        &mut self,
        id: Id,
        overtaken: &FxHashSet<Id>,
    ) -> io::Result<()> {
        if !self.needs_loading(id) {
            return Ok(());
        }
        let Stored { status, found } = self.stored(id)?;
        let mut dir = self.node(id)?;
        let items = self.take_status(&mut dir, status, !found.is_empty(), overtaken);
        self.listings.load(id);
        let taken = self
            .commit(By::Us, items)
            .and_then(|()| self.take_up(&dir, found));
        if taken.is_err() {
            self.listings.unload(id);
        }
        self.notify_if_crowded();
        taken
    }

    /// Takes in a status file's entries. If the directory should have one and has not, returns what
    /// begins it anew.
    fn take_status(
        &mut self,
        dir: &mut Node,
        saved: Loaded,
        has_files: bool,
        overtaken: &FxHashSet<Id>,
    ) -> Vec<Item> {
        let damaged = matches!(saved, Loaded::Damaged);
        if let Loaded::Whole(status) = saved
            && status.dir == dir.id
        {
            self.take_entries(status.entries, overtaken);
            return Vec::new();
        }
        let was_in_use = dir.listed || damaged || has_files;
        if self.journal.needs_no_status_file(dir.id) || !was_in_use {
            return Vec::new();
        }
        let mut items = Vec::new();
        if damaged {
            items.push(self.event_on("damage", dir.id, "its status file is rebuilt"));
        }
        // Without a base, all that the directory held was pending, and so is in the log.
        if dir.base.is_some() {
            dir.listed = false;
        }
        items.extend([Item::Begun(dir.id), dir.clone().into()]);
        items
    }

    fn take_entries(
        &mut self,
        entries: impl IntoIterator<Item = Box<Node>>,
        overtaken: &FxHashSet<Id>,
    ) {
        for node in entries {
            let free = node
                .place
                .as_ref()
                .is_some_and(|place| self.tree().at(place).is_none());
            let hangs = node
                .places()
                .all(|place| self.tree().get(place.parent).is_some_and(Node::is_dir));
            if free && hangs && !overtaken.contains(&node.id) && self.tree().get(node.id).is_none()
            {
                if node.is_pending() {
                    self.scheduler
                        .changed(node.id, Some(&node), By::Us, self.clock.elapsed());
                }
                self.namespace.load(node);
            }
        }
    }

    /// Compares the entries with what is on disk.
    fn take_up(&mut self, dir: &Node, found: Vec<Found>) -> io::Result<()> {
        let mut missing = FxHashSet::from_iter(self.tree().child_ids(dir.id));
        let mut items = Vec::new();
        for found in found {
            let known = self.tree().child(dir.id, &found.name).cloned();
            if let Some(node) = &known {
                missing.remove(&node.id);
            }
            let changed = match known {
                Some(node) if node.kind == found.kind => self.compare(node, &found),
                other => {
                    if let Some(node) = other {
                        self.disown(node.id)?;
                    }
                    Some(self.newcomer(dir, &found))
                }
            };
            if let Some(node) = changed {
                items.push(node.into());
            }
            if items.len() >= BATCH {
                self.commit(By::Us, std::mem::take(&mut items))?;
            }
        }
        self.commit(By::Us, items)?;
        for id in missing {
            self.missing(id)?;
        }
        Ok(())
    }

    fn in_doubt(&self, found: &Found) -> bool {
        let changed = Time::new(found.about.ctime(), found.about.ctime_nsec());
        self.metadata()
            .doubt_before
            .is_some_and(|before| changed < before)
    }

    /// Whether a file of the same size and mtime may have been renamed over the node's just as
    /// power was lost.
    fn is_suspect(&self, node: &Node, found: &Found) -> bool {
        // File times are coarser than our clock.
        let changed = Time::new(found.about.ctime() + 2, found.about.ctime_nsec());
        let since = self.metadata().doubt_since;
        let is_recent = self.in_doubt(found) && since.is_some_and(|since| changed >= since);
        is_recent && node.hash().is_some() && !node.local && !node.is_in_doubt()
    }

    /// The node as the disk has it, if that differs.
    fn compare(&mut self, old: Node, found: &Found) -> Option<Node> {
        let mut node = old.clone();
        if found.kind == Kind::Symlink && !self.in_doubt(found) {
            node.target.clone_from(&found.target);
        } else if found.kind == Kind::File {
            let stamp = stamp_of(&found.about);
            let differs = old.cached.is_none_or(|cached| cached.seal != stamp);
            if differs
                || old
                    .cached
                    .is_some_and(|cached| cached.writing || cached.mapped)
            {
                node.seal_written(&found.about);
            }
            if old.cached.is_none() {
                // Whoever put it here had not seen the share's file.
                node.base = None;
                node.version = None;
            }
            if differs && self.in_doubt(found) {
                node.problem = Some(Problem::torn());
            } else if self.is_suspect(&node, found) {
                node.problem = Some(Problem::unverified());
            }
            let mode = found.about.mode() & 0o777;
            if Disk::mode(Kind::File, mode) != Disk::mode(Kind::File, node.attrs.mode)
                && !self.in_doubt(found)
            {
                node.attrs.mode = mode;
                node.touched.mode = true;
            }
            self.join_links(&mut node, found);
        }
        (node != old).then_some(node)
    }

    /// Names of one file on disk must be one inode here, or a write to one would change the other
    /// unseen.
    fn join_links(&mut self, node: &mut Node, found: &Found) {
        if found.about.nlink() < 2 {
            return;
        }
        let first = *self.disk_links.entry(found.about.ino()).or_insert(node.ino);
        // Inode numbers on disk are used again, so the first name must still be that file. One that
        // is not in the tree yet is from this same pass.
        let place = self
            .tree()
            .first_name(first)
            .and_then(|other| other.place.clone());
        let same = match place {
            Some(place) => self
                .disk()
                .inode(&place)
                .is_ok_and(|inode| inode == Some(found.about.ino())),
            None => self.journal.is_unlogged(first),
        };
        if same {
            node.ino = first;
        } else {
            self.disk_links.insert(found.about.ino(), node.ino);
        }
    }

    fn newcomer(&mut self, dir: &Node, found: &Found) -> Node {
        let about = &found.about;
        let place = Place::new(dir.id, found.name.clone());
        let stamp @ Stamp { size, mtime } = stamp_of(about);
        let mode = about.mode() & 0o7777;
        let uid = about.uid();
        let gid = about.gid();
        let rdev = about.rdev() as u32;
        let attrs = Attrs {
            mode,
            uid,
            gid,
            size,
            atime: mtime,
            mtime,
            ctime: self.clock.now(),
            rdev,
            holes: holes_of(about),
        };
        let mut node = Node::new(self.new_id(), found.kind, place.clone(), attrs);
        node.target.clone_from(&found.target);
        if self.is_local(&place, node.is_dir()) {
            node.local = true;
        }
        match found.kind {
            Kind::File => {
                node.seal(stamp, None);
                if self.in_doubt(found) && !node.local {
                    node.problem = Some(Problem::torn());
                }
                self.join_links(&mut node, found);
            }
            // Its parent's status file was lost. It came from the share, which may hold more than
            // is here.
            Kind::Dir
                if !dir.listed && dir.base.is_some() && !node.local && self.has_status(&place) =>
            {
                node.base = Some(Base::bare(place, stamp, (mode, uid, gid)));
            }
            Kind::Dir => node.listed = true,
            _ => {}
        }
        node
    }

    fn has_status(&mut self, place: &Place) -> bool {
        let parent = self.disk().existing(place.parent).ok().flatten();
        let path = parent.as_ref().map(|dir| {
            crate::cache::fd_path(dir)
                .join(place.name.as_path())
                .join(status::NAME)
        });
        self.tree().owner(place).is_none() && path.is_some_and(|path| path.exists())
    }

    /// A file that is missing from DIR is not cached. It is never taken as deleted.
    fn missing(&mut self, id: Id) -> io::Result<()> {
        let mut node = self.node(id)?;
        if node.cached.is_none() {
            return Ok(());
        }
        if node.is_edited() && !node.local {
            let lost = self.event_on(
                "damage",
                id,
                "its unsent content is no longer in the cache directory",
            );
            self.commit(By::Us, vec![lost])?;
        }
        if node.base.is_none() {
            return self.disown(id);
        }
        node.uncache();
        node.conflict = None;
        node.problem = None;
        node.intent
            .take_if(|intent| matches!(**intent, crate::cache::Intent::Write { .. }));
        if self.tree().is_linked(node.ino) {
            node.ino = self.new_id();
        }
        self.put(By::Us, node)
    }

    /// Forgets a node and all below it, with no effect on the share or on DIR.
    fn disown(&mut self, id: Id) -> io::Result<()> {
        for child in self.tree().child_ids(id) {
            self.disown(child)?;
        }
        let item = self.tombstone_of(Node {
            base: None,
            intent: None,
            ..self.node(id)?
        });
        self.commit(By::Us, vec![item])
    }
}
