//! Giving up unsent changes, so that nodes are as their bases again. It needs no share.

use std::collections::BTreeSet;
use std::io;
use std::time::Duration;

use super::resolve::refusal;
use crate::cache::{Base, Intent, Node, Scratch, Theirs, Touched};
use crate::replaylog::log::record::Item;
use crate::replaylog::store::Store;
use crate::replaylog::store::state::{By, State};
use crate::types::{Hash, Id, Kind, shown};

/// How long a step that is under way may take to end.
const PATIENCE: Duration = Duration::from_secs(10);
const POLL: Duration = Duration::from_millis(20);

/// A base's content, copied out of history.
type Content = Option<(Scratch, Hash)>;

impl Store {
    /// Takes these nodes back to their bases. What they held stays in history. Replay must be
    /// paused.
    pub fn discard(&self, ids: &[Id]) -> io::Result<()> {
        self.state().discarding.extend(ids);
        let discarded = self
            .await_steps(ids)
            .and_then(|()| self.discard_at_rest(ids));
        let mut state = self.state();
        for id in ids {
            state.discarding.remove(id);
            state.scheduler.recheck(*id);
        }
        discarded
    }

    fn discard_at_rest(&self, ids: &[Id]) -> io::Result<()> {
        self.state().check_discardable(ids)?;
        for id in ids {
            self.secure(*id)?;
        }
        let mut left = self.state().in_order_of_discarding(ids);
        for id in &left {
            self.state().drop_intent(*id)?;
        }
        while !left.is_empty() {
            let mut waiting = Vec::new();
            for id in &left {
                if !self.discard_one(*id)? {
                    waiting.push(*id);
                }
            }
            if waiting.len() == left.len() && !self.state().break_cycle(&waiting)? {
                // What is left are new directories that hold something which is not discarded.
                break;
            }
            left = waiting;
        }
        Ok(())
    }

    fn await_steps(&self, ids: &[Id]) -> io::Result<()> {
        let began = self.clock.elapsed();
        loop {
            let state = self.state();
            let Some(running) = ids.iter().find(|id| state.is_running(**id)) else {
                return Ok(());
            };
            if self.clock.elapsed() > began + PATIENCE {
                let path = shown(&state.tree().path(*running));
                return Err(refusal(format!(
                    "{path} is still being sent; try again in a moment"
                )));
            }
            drop(state);
            self.clock.sleep(POLL);
        }
    }

    /// False if another node has to go first.
    fn discard_one(&self, id: Id) -> io::Result<bool> {
        let Ok(seen) = self.state().node(id) else {
            return Ok(true);
        };
        if let Some(base) = &seen.base
            && !self.state().has_room_for(&seen, base)?
        {
            return Ok(false);
        }
        let needs_content = seen.kind == Kind::File && (seen.place.is_none() || seen.is_edited());
        let content = match &seen.base {
            Some(base) if needs_content => self.copy_of_base(base),
            _ => None,
        };
        let mut state = self.state();
        let _ = state.was_written_unseen(id);
        let node = state.node(id)?;
        let is_busy =
            node.place.is_some() && (node.is_unhashed() || state.open_files.has_writers(node.ino));
        let is_done = match node.base.clone() {
            _ if node != seen || is_busy => {
                return Err(refusal("a program is changing it; close that first"));
            }
            None => state.remove_new(node)?,
            Some(base) if !state.has_room_for(&node, &base)? => false,
            Some(base) if node.place.is_none() => {
                state.revive(node, base, content).map(|()| true)?
            }
            Some(base) => state.revert(node, base, content).map(|()| true)?,
        };
        Ok(is_done)
    }

    /// Without it, the file is fetched when it is next read.
    fn copy_of_base(&self, base: &Base) -> Content {
        let hash = base.hash.filter(|hash| self.holds(hash))?;
        let mut copy = self.scratch().ok()?;
        self.copy_version(&hash, &mut copy.file).ok()?;
        Some((copy, hash))
    }
}

impl State {
    /// These changes, with those that have to be discarded along with them: the deletion of the
    /// directory that one came from, and of the file that one was renamed over.
    pub fn with_dependencies(&self, ids: Vec<Id>) -> Vec<Id> {
        let tree = self.tree();
        let mut all = BTreeSet::from_iter(ids.iter().copied());
        for node in ids.iter().filter_map(|id| tree.get(*id)) {
            let replaced = node.place.as_ref().and_then(|place| tree.owner(place));
            let old_dirs = node
                .base_place()
                .into_iter()
                .flat_map(|old| tree.lineage(old.parent));
            let deleted = old_dirs
                .chain(replaced)
                .filter(|other| other.place.is_none());
            all.extend(deleted.map(|other| other.id));
        }
        all.into_iter().collect()
    }

    /// Fails, with nothing changed, unless each of them can be discarded.
    fn check_discardable(&self, ids: &[Id]) -> io::Result<()> {
        let tree = self.tree();
        let discarded = BTreeSet::from_iter(ids);
        for node in ids.iter().filter_map(|id| tree.get(*id)) {
            let old_place = node
                .base_place()
                .filter(|old| node.place.as_ref() != Some(old));
            let in_the_way = old_place.and_then(|old| tree.at(old));
            let is_half_written = matches!(
                node.intent.as_deref(),
                Some(Intent::Write {
                    temporary: None,
                    ..
                })
            );
            let why = if node.place.is_some() && self.open_files.has_writers(node.ino) {
                "is being written; close it first"
            } else if is_half_written {
                "may be half written on the share; run `stashfs sync` first"
            } else if in_the_way.is_some_and(|other| !discarded.contains(&other.id)) {
                "cannot have its old name, which is taken; discard that too, or rename it"
            } else {
                continue;
            };
            return Err(refusal(format!("{} {why}", shown(&tree.path(node.id)))));
        }
        Ok(())
    }

    /// What is new goes from the bottom up, and then the rest comes back from the top down.
    fn in_order_of_discarding(&self, ids: &[Id]) -> Vec<Id> {
        let tree = self.tree();
        let mut nodes: Vec<&Node> = ids.iter().filter_map(|id| tree.get(*id)).collect();
        nodes.sort_by_cached_key(|node| match node.base {
            None => -(tree.lineage(node.id).count() as isize),
            Some(_) => tree.share_lineage(node.id).count() as isize,
        });
        nodes.iter().map(|node| node.id).collect()
    }

    /// Should the change have landed after all, the next listing shows it.
    fn drop_intent(&mut self, id: Id) -> io::Result<()> {
        let mut node = self.node(id)?;
        if node.intent.take().is_some() {
            self.put(By::Us, node)?;
        }
        Ok(())
    }

    fn remove_new(&mut self, node: Node) -> io::Result<bool> {
        self.load(node.id)?;
        if !self.tree().is_empty(node.id) {
            return Ok(false);
        }
        if node.place.is_some() {
            self.remove(By::Us, node, Vec::new())?;
        }
        Ok(true)
    }

    /// Whether the node can be at its base's place.
    fn has_room_for(&mut self, node: &Node, base: &Base) -> io::Result<bool> {
        if node.place.as_ref() == Some(&base.place) || base.guessed {
            return Ok(true);
        }
        let dir = base.place.parent;
        self.load(dir)?;
        let tree = self.tree();
        let dir_is_shown = tree.get(dir).is_some_and(|dir| dir.place.is_some());
        let is_inside_itself = tree.lineage(dir).any(|above| above.id == node.id);
        Ok(dir_is_shown && !is_inside_itself && tree.at(&base.place).is_none())
    }

    /// Names that were swapped wait for each other, so one of them goes by way of a third. False if
    /// there is no such cycle.
    fn break_cycle(&mut self, waiting: &[Id]) -> io::Result<bool> {
        let tree = self.tree();
        let is_in_the_way = |node: &&Node| {
            let owner = node.place.as_ref().and_then(|place| tree.owner(place));
            owner.is_some_and(|owner| owner.id != node.id && waiting.contains(&owner.id))
        };
        let Some(node) = waiting
            .iter()
            .filter_map(|id| tree.get(*id))
            .find(is_in_the_way)
            .cloned()
        else {
            return Ok(false);
        };
        let place = node.place.as_ref().ok_or(nix::Error::ESTALE)?;
        let aside = self.copy_name(place, node.is_dir(), &self.settings.device);
        self.rename(By::Us, node, aside, Vec::new())?;
        Ok(true)
    }

    /// It comes back as a new node: the kernel may still hold the inode that it unlinked.
    fn revive(&mut self, tombstone: Node, base: Base, content: Content) -> io::Result<()> {
        self.rest.begin(tombstone.id);
        let place = base.place.clone();
        let target = tombstone
            .target
            .clone()
            .filter(|target| base.hash == Some(Hash::of(target)));
        if base.guessed || (tombstone.kind == Kind::Symlink && target.is_none()) {
            self.expire(place.parent);
            let item = self.tombstone_of(Node {
                base: None,
                ..tombstone
            });
            return self.commit(By::Us, vec![item]);
        }
        let id = self.new_id();
        let mut items = self.rehomed(self.tree().claims_in(tombstone.id), tombstone.id, id);
        items.extend([Item::Drop(tombstone.id), Item::Touch(place.parent)]);
        let theirs = Theirs {
            kind: tombstone.kind,
            target,
            base,
        };
        let mut node = self.node_for(id, theirs, None, &mut items);
        node.pin = tombstone.pin;
        node.xattrs = tombstone.xattrs;
        if let Some((content, hash)) = content {
            return self.replace(node, content, hash, items);
        }
        if node.is_dir() {
            // Each entry that the share still has is a tombstone or was renamed, so none is unknown.
            node.listed = tombstone.listed;
            items.push(Item::Begun(id));
        }
        items.push(node.into());
        self.commit(By::Us, items)
    }

    fn revert(&mut self, mut node: Node, base: Base, content: Content) -> io::Result<()> {
        let id = node.id;
        if node.is_displaced() {
            self.rename(By::Us, node, base.place.clone(), Vec::new())?;
            node = self.node(id)?;
        }
        self.expire(base.place.parent);
        let was_edited = node.is_edited();
        if was_edited && node.kind == Kind::Symlink {
            // Only the share knows where it pointed.
            return self.remove(By::Us, Node { base: None, ..node }, Vec::new());
        }
        take_on(&mut node, base);
        match content {
            Some((content, hash)) => self.replace(node, content, hash, Vec::new()),
            None if was_edited => self.evict(node, true),
            None => self.put(By::Us, node),
        }
    }
}

/// Gives the node its base's attributes, and has it forget how it came to differ.
fn take_on(node: &mut Node, base: Base) {
    for name in node.touched.xattrs.iter() {
        node.xattrs.remove(name);
    }
    node.touched = Touched::default();
    node.attrs.mode = base.mode;
    node.attrs.uid = base.uid;
    node.attrs.gid = base.gid;
    node.attrs.mtime = base.stamp.mtime;
    node.version = base.version;
    node.withheld = 0;
    node.conflict = None;
    node.problem = None;
    node.stale = None;
    node.saved_from = None;
    node.forget_how_it_was_saved();
    node.base = Some(Base {
        unconfirmed: None,
        ..base
    });
}
