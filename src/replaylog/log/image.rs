//! What the log adds up to. The same code applies a record when it is written and when it is
//! recovered.

use std::collections::BTreeSet;
use std::path::Path;
use std::{fs, io};

use rustc_hash::{FxHashMap, FxHashSet};

use super::record::{self, Item, MountMetadata, Record, Totals};
use crate::cache::{Node, Place, Tree, is_lock_name};
use crate::history::{Event, Look, Note, Notes};
use crate::replaylog::log;
use crate::types::{Id, Kind, Time};

/// A node's id, and what it was before a record.
pub type Before = (Id, Option<Box<Node>>);

/// Applies a record's items to the tree, and returns what history should learn from them.
pub fn apply(
    tree: &mut Tree,
    metadata: &mut MountMetadata,
    record: Record,
    before: &mut Vec<Before>,
) -> Vec<Note> {
    let mut notes = Vec::new();
    let mut saved_at = FxHashMap::default();
    for item in record.items {
        match item {
            Item::Put(node) => {
                let id = node.id;
                let look = look_of(&node);
                let time = node
                    .version
                    .and_then(|version| saved_at.get(&version))
                    .copied()
                    .unwrap_or(record.time);
                let old = tree.put(node);
                let looks_different = old.as_deref().and_then(look_of) != look;
                if looks_different || is_gone(tree, id, &old) {
                    notes.push(Note::Look {
                        node: id,
                        time,
                        look,
                    });
                }
                before.push((id, old));
            }
            Item::Drop(id) => {
                let old = tree.remove(id);
                if old.as_deref().is_some_and(leaves_with_the_share) {
                    notes.push(Note::RemovedOnShare {
                        node: id,
                        time: record.time,
                    });
                }
                if old.as_deref().is_none_or(|old| look_of(old).is_some()) {
                    notes.push(Note::Look {
                        node: id,
                        time: record.time,
                        look: None,
                    });
                }
                before.push((id, old));
            }
            Item::Touch(id) => {
                if let Some(mut dir) = tree.get(id).cloned() {
                    dir.attrs.mtime = record.time;
                    dir.attrs.ctime = record.time;
                    dir.touched.mtime = false;
                    tree.put(dir);
                }
            }
            Item::Version(node, version) => {
                saved_at.insert(version.id, version.time);
                notes.push(Note::Version { node, version });
            }
            Item::Event(event) if is_about_lock_file(&event) => {}
            Item::Event(event) => notes.push(Note::Event(event)),
            Item::MountMetadata(new) => *metadata = new,
            Item::Begun(_) | Item::Rename { .. } | Item::Install { .. } | Item::Unlink { .. } => {}
        }
    }
    notes
}

/// What is deleted here becomes a tombstone first, unless the share never had it.
fn leaves_with_the_share(node: &Node) -> bool {
    node.place.is_some() && !node.local && (node.base.is_some() || node.removed_on_share)
}

/// They come and go whenever a document is opened.
fn is_about_lock_file(event: &Event) -> bool {
    let name = event.path.as_path().file_name().unwrap_or_default();
    event.kind != "problem" && is_lock_name(name.as_encoded_bytes())
}

/// A tombstone met in recovery, where what it was before is in a status file.
fn is_gone(tree: &Tree, id: Id, old: &Option<Box<Node>>) -> bool {
    old.is_none() && tree.get(id).is_some_and(|node| node.place.is_none())
}

/// A file enters the timeline with its first version, so that short-lived ones cost history
/// nothing.
fn look_of(node: &Node) -> Option<Look> {
    if node.kind == Kind::File && node.version.is_none() {
        return None;
    }
    if node.is_lock_file() {
        return None;
    }
    let place = node.place.as_ref()?;
    Some(Look {
        parent: place.parent,
        name: place.name.clone(),
        kind: node.kind,
        mode: node.attrs.mode,
        uid: node.attrs.uid,
        gid: node.attrs.gid,
        version: node.version,
        target: node.target.clone(),
        listed: node.listed,
    })
}

/// The log as read from disk.
#[derive(Default)]
pub struct Image {
    pub tree: Tree,
    pub metadata: MountMetadata,
    pub totals: Totals,
    pub notes: Vec<Notes>,
    /// Nodes for which the log, not a status file, has the last word.
    pub logged: FxHashSet<Id>,
    /// Nodes that changed since the last checkpoint began.
    pub changed: FxHashSet<Id>,
    pub outdated: BTreeSet<Id>,
    pub begun: FxHashSet<Id>,
    /// The last record's rename, which a kill may have cut off.
    pub rename: Option<Item>,
    /// Of the last record.
    pub number: u64,
    pub time: Time,
    /// The last file, and where its last good record ends.
    pub generation: u64,
    pub end: u64,
    /// Files with damage before the tail.
    pub damaged: Vec<u64>,
}

impl Image {
    /// Reads the log in `dir`, changing nothing.
    pub fn read(dir: &Path) -> io::Result<Self> {
        let mut image = Self {
            generation: 1,
            ..Self::default()
        };
        let mut gap_after = None;
        for generation in log::generations(dir)? {
            let bytes = fs::read(log::path(dir, generation))?;
            let follows_records = image.number > 0;
            let mut skipped = false;
            let scanned = record::scan(&bytes, |record| {
                if follows_records && record.number > image.number + 1 {
                    skipped = true;
                }
                image.take(record);
            })?;
            if scanned.damaged || skipped {
                if let Some(earlier) = gap_after {
                    image.damaged.push(earlier);
                }
                image.damaged.push(generation);
            }
            // A file that a kill left without its first record was never in use.
            if scanned.end > 0 || image.number == 0 {
                image.generation = generation;
                image.end = scanned.end as u64;
            }
            gap_after = (scanned.end < bytes.len()).then_some(generation);
        }
        image.drop_strays();
        Ok(image)
    }

    pub fn take(&mut self, mut record: Record) {
        self.number = record.number;
        self.time = record.time;
        self.totals = record.totals;
        for node in std::mem::take(&mut record.context) {
            self.logged.insert(node.id);
            self.tree.put(node);
        }
        self.outdated.extend(&record.outdates);
        self.rename = record
            .items
            .iter()
            .find(|item| item.moves_a_file())
            .cloned();
        for item in &record.items {
            if let Item::Begun(id) = item {
                self.begun.insert(*id);
            }
        }
        let mut before = Vec::new();
        let notes = apply(&mut self.tree, &mut self.metadata, record, &mut before);
        if !notes.is_empty() {
            self.notes.push((self.number, notes.into()));
        }
        self.logged.extend(before.iter().map(|(id, _)| *id));
        self.changed.extend(before.iter().map(|(id, _)| *id));
    }

    /// Makes a tree of what damage has left: every node hangs from the root, and no name has two
    /// nodes. The files of the nodes dropped here are still in DIR, and are taken up from there.
    pub fn drop_strays(&mut self) {
        loop {
            let strays = self
                .tree
                .nodes()
                .filter(|node| node.id != Id::ROOT && !fits(&self.tree, node));
            let strays: Vec<Id> = strays.map(|node| node.id).collect();
            if strays.is_empty() {
                return;
            }
            if self.damaged.is_empty() {
                self.damaged.push(self.generation);
            }
            for id in strays {
                self.tree.remove(id);
            }
        }
    }
}

/// Whether the node hangs from the root, and is the only one with its name, both here and on the
/// share.
fn fits(tree: &Tree, node: &Node) -> bool {
    let is_shown_at = |place: &Place| {
        let parent_lives = tree
            .get(place.parent)
            .is_some_and(|dir| dir.place.is_some());
        parent_lives && tree.at(place).is_some_and(|first| first.id == node.id)
    };
    let owns = |place: &Place| tree.owner(place).is_some_and(|first| first.id == node.id);
    node.places()
        .all(|place| hangs_from_root(tree, place.parent))
        && node.place.as_ref().is_none_or(is_shown_at)
        && node.base_place().is_none_or(owns)
}

fn hangs_from_root(tree: &Tree, dir: Id) -> bool {
    let is_dir = tree.get(dir).is_some_and(Node::is_dir);
    let rooted_here = tree
        .lineage(dir)
        .last()
        .is_none_or(|top| top.parent() == Id::ROOT);
    let top_on_share = tree.share_lineage(dir).last().and_then(Node::base_place);
    let rooted_on_share = top_on_share.is_none_or(|place| place.parent == Id::ROOT);
    is_dir && rooted_here && rooted_on_share
}
