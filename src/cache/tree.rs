//! The nodes in memory, indexed as two trees: the one that the mount shows, and the one on the
//! share.

use std::collections::BTreeSet;
use std::hash::{DefaultHasher, Hasher};
use std::path::PathBuf;

use rustc_hash::FxHashMap;

use super::{Node, Place};
use crate::types::{Id, Name, Stamp, Time};

const LAST: Id = Id(u64::MAX);

/// No chain of parents is longer. It bounds every walk, also over damaged state.
pub const MAX_DEPTH: usize = 2048;

/// A smaller file is fetched again as quickly as it is looked for.
const WORTH_FINDING: u64 = 32 << 10;

#[derive(Default)]
struct Entries {
    /// By cookie, so that a reader can go on from any offset while the directory changes.
    children: BTreeSet<(u64, Id)>,
    subdirs: u32,
}

#[derive(Default)]
pub struct Tree {
    nodes: FxHashMap<Id, Box<Node>>,
    dirs: FxHashMap<Id, Entries>,
    /// Names on the share that belong to a node shown elsewhere or nowhere, or that an intent may
    /// have taken.
    claims: BTreeSet<(Place, Id)>,
    /// By parent.
    pending: BTreeSet<(Id, Id)>,
    /// Live nodes whose inode number is not their id.
    aliases: FxHashMap<Id, Vec<Id>>,
    /// Nodes with a pin of their own.
    pins: BTreeSet<Id>,
    /// Cached files by the size and time of their base.
    stamps: BTreeSet<(u64, Time, Id)>,
    deleted_files: usize,
}

impl Tree {
    /// The offset of a name in its directory. The two low bits are left for the names beside a
    /// conflict.
    pub fn cookie(name: &[u8]) -> u64 {
        let mut hasher = DefaultHasher::new();
        hasher.write(name);
        (hasher.finish() >> 3).max(1) << 2
    }

    /// The cookie of the name that an offset belongs to.
    pub fn cookie_at(offset: u64) -> u64 {
        offset & !3
    }

    pub fn get(&self, id: Id) -> Option<&Node> {
        self.nodes.get(&id).map(Box::as_ref)
    }

    pub fn nodes(&self) -> impl Iterator<Item = &Node> {
        self.nodes.values().map(Box::as_ref)
    }

    pub fn len(&self) -> usize {
        self.nodes.len()
    }

    pub fn count_children(&self, dir: Id) -> usize {
        self.dirs
            .get(&dir)
            .map_or(0, |entries| entries.children.len())
    }

    pub fn put(&mut self, node: impl Into<Box<Node>>) -> Option<Box<Node>> {
        let node = node.into();
        let old = self.remove(node.id);
        if node.id != Id::ROOT
            && let Some(place) = &node.place
        {
            let entries = self.dirs.entry(place.parent).or_default();
            entries
                .children
                .insert((Self::cookie(&place.name), node.id));
            entries.subdirs += u32::from(node.is_dir());
            if node.ino != node.id {
                self.aliases.entry(node.ino).or_default().push(node.id);
            }
        }
        if node.pin.is_some() && node.place.is_some() {
            self.pins.insert(node.id);
        }
        self.deleted_files += usize::from(is_deleted_file(&node));
        self.claims.extend(claims_of(&node));
        self.stamps.extend(stamp_of(&node));
        if node.is_pending() {
            self.pending.insert((node.parent(), node.id));
        }
        self.nodes.insert(node.id, node);
        old
    }

    pub fn remove(&mut self, id: Id) -> Option<Box<Node>> {
        let node = self.nodes.remove(&id)?;
        if id != Id::ROOT
            && let Some(place) = &node.place
            && let Some(entries) = self.dirs.get_mut(&place.parent)
        {
            entries.children.remove(&(Self::cookie(&place.name), id));
            entries.subdirs -= u32::from(node.is_dir());
            if entries.children.is_empty() {
                self.dirs.remove(&place.parent);
            }
        }
        if let Some(ids) = self.aliases.get_mut(&node.ino) {
            ids.retain(|other| *other != id);
            if ids.is_empty() {
                self.aliases.remove(&node.ino);
            }
        }
        for claim in claims_of(&node) {
            self.claims.remove(&claim);
        }
        if let Some(stamp) = stamp_of(&node) {
            self.stamps.remove(&stamp);
        }
        self.pins.remove(&id);
        self.deleted_files -= usize::from(is_deleted_file(&node));
        self.pending.remove(&(node.parent(), id));
        Some(node)
    }

    pub fn child(&self, dir: Id, name: &[u8]) -> Option<&Node> {
        let cookie = Self::cookie(name);
        let alike = self
            .dirs
            .get(&dir)?
            .children
            .range((cookie, Id(0))..=(cookie, LAST));
        alike
            .filter_map(|(_, id)| self.get(*id))
            .find(|node| node.place.as_ref().is_some_and(|at| *at.name == *name))
    }

    pub fn at(&self, place: &Place) -> Option<&Node> {
        self.child(place.parent, &place.name)
    }

    pub fn children(&self, dir: Id) -> impl Iterator<Item = &Node> {
        self.children_from(dir, 0).map(|(_, node)| node)
    }

    pub fn child_ids(&self, dir: Id) -> Vec<Id> {
        self.entries_from(dir, 0).map(|(_, id)| id).collect()
    }

    /// Up to `most` entries from a cookie on, and the cookie of the next.
    pub fn batch_from(&self, dir: Id, cookie: u64, most: usize) -> (Vec<Id>, Option<u64>) {
        let mut entries = self.entries_from(dir, cookie);
        let ids = entries.by_ref().take(most).map(|(_, id)| id).collect();
        (ids, entries.next().map(|(cookie, _)| cookie))
    }

    fn entries_from(&self, dir: Id, cookie: u64) -> impl Iterator<Item = (u64, Id)> {
        let entries = self.dirs.get(&dir).into_iter();
        entries.flat_map(move |dir| dir.children.range((cookie, Id(0))..).copied())
    }

    pub fn children_from(&self, dir: Id, cookie: u64) -> impl Iterator<Item = (u64, &Node)> {
        self.entries_from(dir, cookie)
            .filter_map(|(cookie, id)| Some((cookie, self.get(id)?)))
    }

    pub fn is_empty(&self, dir: Id) -> bool {
        !self.dirs.contains_key(&dir)
    }

    pub fn subdirs(&self, dir: Id) -> u32 {
        self.dirs.get(&dir).map_or(0, |entries| entries.subdirs)
    }

    /// The live nodes of one inode: more than one for hard links.
    pub fn names(&self, ino: Id) -> impl Iterator<Item = &Node> {
        let first = self
            .get(ino)
            .filter(|node| node.ino == ino && node.place.is_some());
        first.into_iter().chain(
            self.aliases
                .get(&ino)
                .into_iter()
                .flatten()
                .filter_map(|id| self.get(*id)),
        )
    }

    /// A live node of the inode, if it still has a name.
    pub fn first_name(&self, ino: Id) -> Option<&Node> {
        self.names(ino).next()
    }

    pub fn link_count(&self, ino: Id) -> u32 {
        let own = self
            .get(ino)
            .is_some_and(|node| node.ino == ino && node.place.is_some());
        u32::from(own) + self.aliases.get(&ino).map_or(0, |ids| ids.len() as u32)
    }

    pub fn is_linked(&self, ino: Id) -> bool {
        self.link_count(ino) > 1
    }

    /// Every node that is one of several hard links.
    pub fn linked(&self) -> impl Iterator<Item = &Node> {
        self.aliases
            .keys()
            .filter(|ino| self.is_linked(**ino))
            .flat_map(|ino| self.names(*ino))
    }

    pub fn pins(&self) -> impl Iterator<Item = &Node> {
        self.pins.iter().filter_map(|id| self.get(*id))
    }

    pub fn is_pinned(&self, id: Id) -> bool {
        !self.pins.is_empty()
            && self
                .lineage(id)
                .chain(self.get(Id::ROOT))
                .find_map(|node| node.pin)
                == Some(true)
    }

    /// The cached files, unless they are small, that the share had with this stamp.
    pub fn cached_with(&self, Stamp { size, mtime }: Stamp) -> impl Iterator<Item = &Node> {
        self.stamps
            .range((size, mtime, Id(0))..=(size, mtime, LAST))
            .filter_map(|(.., id)| self.get(*id))
    }

    /// How many files are deleted here and still on the share.
    pub fn deleted_files(&self) -> usize {
        self.deleted_files
    }

    /// Returns when it was used before.
    pub fn set_used(&mut self, id: Id, time: Time) -> Option<Time> {
        Some(std::mem::replace(&mut self.nodes.get_mut(&id)?.used, time))
    }

    pub fn pending(&self) -> impl Iterator<Item = &Node> {
        self.pending.iter().filter_map(|(_, id)| self.get(*id))
    }

    pub fn pending_ids(&self) -> impl Iterator<Item = Id> {
        self.pending.iter().map(|(_, id)| *id)
    }

    pub fn pending_in(&self, dir: Id) -> impl DoubleEndedIterator<Item = &Node> {
        self.pending
            .range((dir, Id(0))..=(dir, LAST))
            .filter_map(|(_, id)| self.get(*id))
    }

    pub fn claims_on(&self, place: &Place) -> impl Iterator<Item = &Node> {
        self.claims
            .range((place.clone(), Id(0))..=(place.clone(), LAST))
            .filter_map(|(_, id)| self.get(*id))
    }

    pub fn claims_in(&self, dir: Id) -> impl DoubleEndedIterator<Item = &Node> {
        let bound = |dir| (Place::new(dir, Name::default()), Id(0));
        self.claims
            .range(bound(dir)..bound(Id(dir.0.saturating_add(1))))
            .filter_map(|(_, id)| self.get(*id))
    }

    /// The node whose base is this name on the share.
    pub fn owner(&self, place: &Place) -> Option<&Node> {
        self.at(place)
            .into_iter()
            .chain(self.claims_on(place))
            .find(|node| node.base_place() == Some(place))
    }

    /// A node and the directories above it in the mount, without the root. A tombstone stands where
    /// its base is.
    pub fn lineage(&self, id: Id) -> impl Iterator<Item = &Node> {
        self.chain(id, |node| node.place.as_ref().or(node.base_place()))
    }

    /// A node and the directories above it on the share, without the root. It ends early at one
    /// that has no base.
    pub fn share_lineage(&self, id: Id) -> impl Iterator<Item = &Node> {
        self.chain(id, Node::base_place)
    }

    fn chain(&self, id: Id, up: fn(&Node) -> Option<&Place>) -> impl Iterator<Item = &Node> {
        let chain = std::iter::successors(self.get(id), move |node| self.get(up(node)?.parent));
        chain.take_while(|node| node.id != Id::ROOT).take(MAX_DEPTH)
    }

    pub fn is_too_deep(&self, dir: Id) -> bool {
        self.lineage(dir).count() >= MAX_DEPTH / 2
    }

    /// The path in the mount, for people and for rules.
    pub fn path(&self, id: Id) -> PathBuf {
        let places: Vec<_> = self
            .lineage(id)
            .filter_map(|node| node.place.as_ref().or(node.base_place()))
            .collect();
        places
            .iter()
            .rev()
            .map(|place| place.name.as_path())
            .collect()
    }

    pub fn path_of(&self, place: &Place) -> PathBuf {
        self.path(place.parent).join(place.name.as_path())
    }

    /// The path on the share, unless the node or a directory above it is not there.
    pub fn share_path(&self, id: Id) -> Option<PathBuf> {
        let places = self
            .share_lineage(id)
            .map(Node::base_place)
            .collect::<Option<Vec<_>>>()?;
        let rooted = places.last().map_or(id, |top| top.parent) == Id::ROOT;
        rooted.then(|| {
            places
                .iter()
                .rev()
                .map(|place| place.name.as_path())
                .collect()
        })
    }

    pub fn share_path_of(&self, place: &Place) -> Option<PathBuf> {
        Some(self.share_path(place.parent)?.join(place.name.as_path()))
    }
}

fn claims_of(node: &Node) -> impl Iterator<Item = (Place, Id)> {
    let left = if node.is_displaced() {
        node.base_place()
    } else {
        None
    };
    let taking = node.intent.as_ref().and_then(|intent| intent.place());
    left.into_iter()
        .chain(taking)
        .map(|place| (place.clone(), node.id))
}

fn stamp_of(node: &Node) -> Option<(u64, Time, Id)> {
    let Stamp { size, mtime } = node.base.as_ref()?.stamp;
    (node.cached.is_some() && size >= WORTH_FINDING).then_some((size, mtime, node.id))
}

fn is_deleted_file(node: &Node) -> bool {
    node.place.is_none() && node.base.is_some() && !node.is_dir()
}
