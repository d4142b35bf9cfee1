//! Changes to names in the mount, for programs and for our own decisions alike.

use std::io;

use super::state::{By, State};
use crate::cache::{ConflictKind, Disk, Node, Place};
use crate::replaylog::log::record::Item;
use crate::replaylog::plan;
use crate::types::{Id, Kind};

impl State {
    /// What becomes of a node that loses its name: a tombstone while the share may hold something
    /// of it.
    pub fn tombstone_of(&self, mut node: Node) -> Item {
        if node.local && node.intent.is_none() {
            // Not even the deletion of something local is sent.
            node.base = None;
        }
        let claimed = node.is_dir() && self.tree().claims_in(node.id).next().is_some();
        if node.base.is_none() && node.intent.is_none() && !claimed {
            return Item::Drop(node.id);
        }
        Node {
            place: None,
            cached: None,
            removed_on_share: false,
            conflict: None,
            problem: None,
            touched: Default::default(),
            ..node
        }
        .into()
    }

    /// Removes a file, or an empty directory.
    pub fn remove(&mut self, by: By, node: Node, mut items: Vec<Item>) -> io::Result<()> {
        self.ready()?;
        let shown = self.node(node.id)?;
        self.keep_going(&shown)?;
        self.disk().remove(&shown)?;
        self.uncover(&shown);
        if by == By::Program {
            self.note_vacated(&shown);
        }
        items.extend([Item::Touch(shown.parent()), self.tombstone_of(node)]);
        self.commit(by, items)?;
        if let Some(place) = shown.base_place() {
            self.fold(place)?;
        }
        Ok(())
    }

    /// Gives a node another name. What is there, a file or an empty directory, is replaced.
    pub fn rename(
        &mut self,
        by: By,
        mut node: Node,
        to: Place,
        mut items: Vec<Item>,
    ) -> io::Result<()> {
        self.ready()?;
        let from = node.place.clone().ok_or(nix::Error::ENOENT)?;
        let inode = self.disk().inode(&from)?;
        let target = self.tree().at(&to).cloned();
        let urgent = target
            .as_ref()
            .and_then(|target| self.scheduler.get(target.id)?.urgent);
        let freed = target
            .as_ref()
            .and_then(|target| target.base_place().cloned());
        if by == By::Program {
            self.note_vacated(&node);
            if let Some(target) = &target {
                self.note_vacated(target);
            }
        }
        let stays_unsent = self.is_unsent_trash(&node, &to)?;
        if let Some(target) = target {
            node.pin = node.pin.or(target.pin);
            self.clear_target(target, &to, inode.is_some(), &mut items)?;
        }
        self.uncover(&node);
        let is_idle_share_file = !node.is_dir() && node.base.is_some() && node.intent.is_none();
        if is_idle_share_file && (node.local || self.is_local(&to, false)) {
            self.part_from_share(&mut node, &from, &mut items)?;
        }
        if let Some(inode) = inode {
            items.push(Item::Rename {
                from: from.clone(),
                to: to.clone(),
                inode,
                exchange: false,
            });
        }
        let id = node.id;
        items.extend([
            Item::Touch(from.parent),
            Item::Touch(to.parent),
            self.moved(node, to.clone()).into(),
        ]);
        self.commit_rename(by, items)?;
        self.scheduler.hand_on(id, urgent);
        if stays_unsent {
            self.keep_trash_here(id)?;
        } else {
            self.settle_locality(id)?;
        }
        self.fold(&to)?;
        if let Some(freed) = &freed {
            self.fold(freed)?;
        }
        Ok(())
    }

    /// Makes way for a rename onto `target`. If what is renamed is on disk, the rename itself
    /// removes a file there.
    fn clear_target(
        &mut self,
        target: Node,
        at: &Place,
        source_is_on_disk: bool,
        items: &mut Vec<Item>,
    ) -> io::Result<()> {
        self.keep_going(&target)?;
        if target.is_dir() {
            self.disk().remove(&target)?;
        } else if !source_is_on_disk && let Some(inode) = self.disk().inode(at)? {
            items.push(Item::Unlink {
                at: at.clone(),
                inode,
            });
        }
        let replaced = target.replaced || target.is_displaced();
        items.push(self.tombstone_of(Node { replaced, ..target }));
        Ok(())
    }

    /// A file that is local after its rename leaves its base behind at `from`.
    fn part_from_share(
        &mut self,
        node: &mut Node,
        from: &Place,
        items: &mut Vec<Item>,
    ) -> io::Result<()> {
        let base = node.base.take();
        let left = Node {
            base,
            local: node.local,
            version: node.version,
            ..Node::new(self.new_id(), node.kind, from.clone(), node.attrs)
        };
        self.keep_live(node)?;
        if let tombstone @ Item::Put(_) = self.tombstone_of(left) {
            items.push(tombstone);
        }
        node.conflict = None;
        Ok(())
    }

    pub fn exchange(&mut self, one: Node, other: Node) -> io::Result<()> {
        self.ready()?;
        let (Some(here), Some(there)) = (one.place.clone(), other.place.clone()) else {
            return Err(nix::Error::ENOENT.into());
        };
        let inode_here = self.disk().inode(&here)?;
        let inode_there = self.disk().inode(&there)?;
        let rename = match (inode_here, inode_there) {
            (Some(inode), _) => Some(Item::Rename {
                from: here.clone(),
                to: there.clone(),
                inode,
                exchange: inode_there.is_some(),
            }),
            (None, Some(inode)) => Some(Item::Rename {
                from: there.clone(),
                to: here.clone(),
                inode,
                exchange: false,
            }),
            (None, None) => None,
        };
        let ids = [one.id, other.id];
        let mut items = vec![Item::Touch(here.parent), Item::Touch(there.parent)];
        for id in ids {
            items.extend(self.guesses(id, true)?);
        }
        items.extend([
            self.moved(one, there).into(),
            self.moved(other, here).into(),
        ]);
        if let Some(rename) = rename {
            items.push(rename);
        }
        self.commit_rename(By::Program, items)?;
        for id in ids {
            self.settle_locality(id)?;
        }
        Ok(())
    }

    fn moved(&self, mut node: Node, to: Place) -> Node {
        node.conflict
            .take_if(|conflict| conflict.kind != ConflictKind::Edit && conflict.peer.is_none());
        node.problem.take_if(|problem| !problem.is_doubt());
        node.attrs.ctime = self.clock.now();
        if node.withheld != 0 && node.parent() != to.parent {
            // A default ACL overrides the umask only in the directory where something is made.
            node.withheld = 0;
            node.touched.mode = true;
        }
        if node.base.is_none() {
            // A guess stands for it under its old name.
            node.forget_travel();
        }
        Node {
            place: Some(to),
            removed_on_share: false,
            ..node
        }
    }

    /// The record comes first: a rename that the log lacked would make a whole tree look new, and
    /// their content look like our edit.
    pub(super) fn commit_rename(&mut self, by: By, items: Vec<Item>) -> io::Result<()> {
        let rename = items.iter().find(|item| item.moves_a_file()).cloned();
        let Some(
            rename @ (Item::Rename { to, .. }
            | Item::Install { to, .. }
            | Item::Unlink { at: to, .. }),
        ) = &rename
        else {
            return self.commit(by, items);
        };
        self.disk().dir(to.parent)?;
        let changed = items.iter().filter_map(|item| match item {
            Item::Put(node) => self.tree().get(node.id),
            Item::Drop(id) => self.tree().get(*id),
            _ => None,
        });
        let undo = changed.cloned().map(Item::from).collect();
        self.commit(by, items)?;
        #[cfg(test)]
        self.signals.crash_point()?;
        let renamed = self.rename_on_disk(rename);
        if renamed.is_err() && self.commit(By::Us, undo).is_err() {
            self.journal.durable().fail();
        }
        renamed
    }

    pub(in crate::replaylog) fn rename_on_disk(&mut self, item: &Item) -> io::Result<()> {
        if let Item::Install { file, to, .. } = item {
            let from = std::fs::File::open(self.home.scratch())?;
            let dir = self.disk().dir(to.parent)?;
            return Disk::rename((&from, file), (&dir, &to.name), false);
        }
        if let Item::Unlink { at, inode } = item
            && self.disk().inode(at)? == Some(*inode)
        {
            return self.disk().unlink(at);
        }
        let Item::Rename {
            from,
            to,
            inode,
            exchange,
        } = item
        else {
            return Ok(());
        };
        if self.disk().inode(from)? != Some(*inode) {
            return Ok(());
        }
        let source = self.disk().dir(from.parent)?;
        let target = self.disk().dir(to.parent)?;
        Disk::rename((&source, &from.name), (&target, &to.name), *exchange)
    }

    /// A node is leaving its name. If it hid something of the share's, the directory must be looked
    /// at again.
    fn uncover(&mut self, node: &Node) {
        let Some(place) = &node.place else { return };
        let hides_its_base = node.local && node.base.is_some();
        let shadows_a_name = self
            .listings
            .dir(place.parent)
            .is_some_and(|dir| dir.shadowed.contains(&place.name));
        if node.conflict.is_some() || hides_its_base || shadows_a_name {
            self.expire(place.parent);
        }
    }

    /// Stops trusting the directory's last listing.
    pub fn expire(&mut self, id: Id) {
        if let Some(dir) = self.listings.dir_mut(id) {
            dir.made = None;
            dir.fresh_until = std::time::Duration::ZERO;
        }
        self.open_files.invalidate_attributes(id);
    }

    /// Folds "the old one went and a new one came" at this name into one change.
    pub fn fold(&mut self, place: &Place) -> io::Result<()> {
        let Some(replacement) = self.tree().at(place) else {
            return Ok(());
        };
        let Some(replaced) = plan::replaced_by(self.tree(), replacement) else {
            return self.hand_on_conflict(place);
        };
        self.inherit(replacement.id, replaced.id)
    }

    /// Moves a base to the node that now has its name.
    pub(in crate::replaylog) fn inherit(
        &mut self,
        replacement_id: Id,
        replaced_id: Id,
    ) -> io::Result<()> {
        let urgent = self
            .scheduler
            .get(replaced_id)
            .and_then(|entry| entry.urgent);
        let replacement = self.node(replacement_id)?;
        let replaced = self.node(replaced_id)?;
        let place = replacement.place.clone();
        if replaced.is_guess() {
            self.inherit_guess(replacement, replaced)?;
        } else {
            self.inherit_base(replacement, replaced)?;
        }
        self.scheduler.hand_on(replacement_id, urgent);
        match place {
            Some(place) => self.hand_on_conflict(&place),
            None => Ok(()),
        }
    }

    /// The replacement meets on the share whatever was guessed to be there.
    fn inherit_guess(&mut self, mut replacement: Node, guess: Node) -> io::Result<()> {
        let mut items = self.rehomed(self.tree().claims_in(guess.id), guess.id, replacement.id);
        replacement.version = replacement.version.or(guess.version);
        replacement.travelled = true;
        replacement.superseded = guess.superseded;
        items.extend([Item::Drop(guess.id), replacement.into()]);
        self.commit(By::Us, items)
    }

    fn inherit_base(&mut self, mut replacement: Node, mut replaced: Node) -> io::Result<()> {
        replacement.touched.mode = must_send_mode(&replacement, &replaced);
        if replacement.attrs.mode == replaced.attrs.mode {
            replacement.withheld = 0;
        }
        let old_path = self.tree().share_path(replaced.id);
        replacement.base = replaced.take_base();
        if replaced.travelled {
            replacement.travelled = true;
        }
        replacement.superseded.extend(replaced.superseded.iter());
        replaced.forget_travel();
        replacement.rewind();
        replacement.copy_of = None;
        replacement.copied_to = if replaced.place.is_some() {
            Some(Box::new(replaced.id))
        } else {
            replaced.copied_to.take()
        };
        replacement.stale = replacement.stale.or(replaced.stale.take());
        replacement.version = replacement.version.or(replaced.version);
        replacement.pin = replacement.pin.or(replaced.pin.take());
        replacement.replaced = true;
        replacement.removed_on_share = false;
        replacement.conflict = None;
        replacement.withdraw(self.clock.now());
        replacement.problem.take_if(|problem| !problem.is_doubt());
        let mut items = self.rehomed(
            self.tree().claims_in(replaced.id),
            replaced.id,
            replacement.id,
        );
        if replaced.place.is_some() {
            // A backup is now a new file. Its content is the replacement's base, wherever the
            // backup goes from here.
            self.keep_live(&replaced)?;
            replaced.copy_of = old_path.map(|path| Box::new(path.as_path().into()));
            replaced.problem.take_if(|problem| !problem.is_doubt());
            items.push(
                Node {
                    conflict: None,
                    ..replaced
                }
                .into(),
            );
        } else {
            items.push(Item::Drop(replaced.id));
        }
        items.push(replacement.into());
        self.commit(By::Program, items)
    }

    /// Makes the node a new one. A tombstone takes over its base, with whatever is in that on the
    /// share.
    pub(in crate::replaylog) fn leave_base(&mut self, node: &mut Node) -> Vec<Item> {
        let Some(old) = node.base.take() else {
            return Vec::new();
        };
        let id = self.new_id();
        let unmoved = self
            .tree()
            .children(node.id)
            .filter(|child| !child.is_displaced());
        let mut items = self.rehomed(unmoved.chain(self.tree().claims_in(node.id)), node.id, id);
        let tombstone = Node {
            place: None,
            travelled: node.travelled,
            superseded: std::mem::take(&mut node.superseded),
            copied_to: Some(Box::new(node.id)),
            ..Node::new(id, node.kind, old.place.clone(), node.attrs)
        };
        items.push(
            Node {
                base: Some(old),
                ..tombstone
            }
            .into(),
        );
        items
    }

    /// Has a file, or a directory's entries one by one, reach its place as a copy. The original is
    /// deleted afterwards.
    pub fn split(&mut self, mut node: Node) -> io::Result<()> {
        let original = if node.kind == Kind::File {
            self.tree().share_path(node.id)
        } else {
            None
        };
        // A new file under its old name may have to be merged from this content.
        self.keep_live(&node)?;
        let vacated = if node.is_displaced() {
            node.base_place().cloned()
        } else {
            None
        };
        let mut items = self.leave_base(&mut node);
        node.copy_of = original.map(|path| Box::new(path.as_path().into()));
        node.touched.mode = node.kind != Kind::Symlink;
        node.conflict = None;
        items.push(node.into());
        self.commit(By::Us, items)?;
        if let Some(place) = vacated {
            self.fold(&place)?;
        }
        Ok(())
    }

    /// These nodes, with the bases that are in the directory `from` said to be in `to`.
    pub(in crate::replaylog) fn rehomed<'a>(
        &self,
        nodes: impl Iterator<Item = &'a Node>,
        from: Id,
        to: Id,
    ) -> Vec<Item> {
        let mut items = Vec::new();
        for mut node in nodes.cloned() {
            if let Some(base) = &mut node.base
                && base.place.parent == from
            {
                base.place.parent = to;
                items.push(node.into());
            }
        }
        items
    }
}

/// Whether a file that is saved in another's place has a mode that somebody set, and that the share
/// lacks.
fn must_send_mode(replacement: &Node, replaced: &Node) -> bool {
    let mode = replacement.attrs.mode;
    let share_lacks_it = replaced.base.as_ref().is_some_and(|base| base.mode != mode);
    // A mode that only a umask gave it is not one to set: the share's directory may give it
    // another.
    let was_set = replacement.touched.mode || replacement.withheld == 0;
    let was_set_before = replaced.touched.mode && replaced.attrs.mode == mode;
    replacement.target.is_none() && share_lacks_it && (was_set || was_set_before)
}
