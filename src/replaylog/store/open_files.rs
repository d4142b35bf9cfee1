//! What the kernel holds: lookups, open files, and files that live on without a name.

use std::collections::BTreeSet;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use parking_lot::RwLock;
use rustc_hash::FxHashMap;

use super::state::By;
use crate::cache::{Body, Node, Place, Tree};
use crate::types::Id;

/// The two read-only names beside a conflict.
pub const SIDE_SUFFIXES: [&str; 2] = [":base", ":theirs"];

/// Told what the kernel should no longer believe. It is called under the lock, and must not block.
pub trait Observer: Send + Sync {
    fn inode(&self, ino: Id, pages: bool);
    fn entry(&self, place: &Place);
    /// Asks the kernel to forget those of these inodes that no program uses.
    fn prune(&self, inos: Vec<Id>);
    fn can_prune(&self) -> bool;
}

/// An open inode. Reads and writes go through it without the tree's lock.
pub struct Inode {
    pub ino: Id,
    /// The node that it was opened as, which can still fetch for it after an unlink.
    pub node: Id,
    body: RwLock<Option<Arc<Body>>>,
    /// The kernel's handle on the cache file, while the inode is passed through.
    pub backing: parking_lot::Mutex<Option<Box<dyn std::any::Any + Send>>>,
}

/// How an inode's open files reach its content.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Bypass {
    /// Opens that go through us, and opens that are passed through. One of the two is zero.
    pub cached: u32,
    pub passed: u32,
    /// Those that can write without our knowing, and those of them that can do more than append.
    pub writers: u32,
    pub overwriters: u32,
    /// One of them can write through a mapping; and may still, although it is closed.
    pub maps: bool,
    pub lingering: bool,
    /// It was last written past the kernel's cache of the mount, which therefore has nothing of it.
    pub cold: bool,
}

impl Inode {
    /// `None` until the file is whole.
    pub fn body(&self) -> Option<Arc<Body>> {
        self.body.read().clone()
    }

    pub fn clear_body(&self) {
        *self.body.write() = None;
    }

    pub fn set_body(&self, body: Arc<Body>) {
        *self.body.write() = Some(body);
    }
}

/// An inode that the kernel knows of. Most are only looked up, and need no `Held` of their own.
#[derive(Default)]
struct Known {
    lookups: u64,
    held: Option<Box<Held>>,
}

static UNUSED: LazyLock<Held> = LazyLock::new(Held::default);

impl Known {
    fn held(&self) -> &Held {
        self.held.as_deref().unwrap_or(&UNUSED)
    }

    fn held_mut(&mut self) -> &mut Held {
        self.held.get_or_insert_default()
    }
}

#[derive(Default)]
pub struct Held {
    pub opens: u32,
    pub writers: u32,
    /// The writers that were opened with `O_APPEND`.
    pub appenders: u32,
    pub bypass: Bypass,
    pub inode: Option<Arc<Inode>>,
    /// The node as it last was, once no name leads here.
    pub orphan: Option<Box<Node>>,
    /// The orphan gave way to a newer version: opening it again would lose a write.
    pub superseded: bool,
    pub pages: Pages,
    /// Its attributes were invalidated to see whether anybody asks for them again.
    pub is_prompted: bool,
    /// When the share was last asked about it for a program that follows it.
    pub looked: Option<Duration>,
}

impl Held {
    fn is_unused(&self) -> bool {
        let Self {
            opens,
            writers,
            appenders,
            bypass,
            inode,
            orphan,
            superseded,
            pages,
            is_prompted,
            looked,
        } = self;
        opens + writers + appenders == 0
            && *bypass == Bypass::default()
            && inode.is_none()
            && orphan.is_none()
            && !superseded
            && *pages == Pages::Current
            && !is_prompted
            && looked.is_none()
    }
}

/// What the kernel has cached of an inode's content.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Pages {
    #[default]
    Current,
    Stale,
    /// An open was told to drop them. Until it is closed, another may have overtaken it.
    Dropping,
}

impl Pages {
    /// Says whether an open must not keep them.
    pub fn drop_if_stale(&mut self) -> bool {
        if *self == Self::Stale {
            *self = Self::Dropping;
        }
        *self != Self::Current
    }
}

#[derive(Default)]
pub struct OpenFiles {
    inodes: FxHashMap<Id, Known>,
    /// Inodes that were sealed while writes could bypass us.
    watched: BTreeSet<Id>,
    kernel: Option<Arc<dyn Observer>>,
    can_pass_through: bool,
}

impl OpenFiles {
    pub fn set_kernel(&mut self, kernel: Arc<dyn Observer>, can_pass_through: bool) {
        self.kernel = Some(kernel);
        self.can_pass_through = can_pass_through;
    }

    /// Whether the kernel takes cache files for passthrough.
    pub fn can_pass_through(&self) -> bool {
        self.can_pass_through
    }

    pub fn invalidate_attributes(&self, ino: Id) {
        if let Some(kernel) = &self.kernel {
            kernel.inode(ino, false);
        }
    }

    pub fn invalidate_pages(&self, ino: Id) {
        if let Some(kernel) = &self.kernel {
            kernel.inode(ino, true);
        }
    }

    pub(super) fn can_prune(&self) -> bool {
        self.kernel.as_ref().is_some_and(|it| it.can_prune())
    }

    pub(super) fn prune(&self, inos: impl Iterator<Item = Id>) {
        let known = Vec::from_iter(inos.filter(|ino| self.inodes.contains_key(ino)));
        if let Some(kernel) = &self.kernel
            && !known.is_empty()
        {
            kernel.prune(known);
        }
    }

    /// False if it was watched already.
    pub(super) fn watch(&mut self, ino: Id) -> bool {
        self.watched.insert(ino)
    }

    pub fn unwatch(&mut self, ino: Id) {
        self.watched.remove(&ino);
    }

    pub fn is_watched(&self, ino: Id) -> bool {
        self.watched.contains(&ino)
    }

    pub fn watched(&self) -> Vec<Id> {
        self.watched.iter().copied().collect()
    }

    pub fn get(&self, ino: Id) -> Option<&Held> {
        self.inodes.get(&ino).map(Known::held)
    }

    pub fn get_mut(&mut self, ino: Id) -> Option<&mut Held> {
        self.inodes.get_mut(&ino).map(Known::held_mut)
    }

    /// Keeps the inode's node in memory until a matching `forget`.
    pub fn hold(&mut self, ino: Id) {
        let known = self.inodes.entry(ino).or_default();
        known.lookups += 1;
        if let Some(held) = &mut known.held {
            // An entry brings attributes with it.
            held.is_prompted = false;
        }
    }

    pub fn forget(&mut self, ino: Id, count: u64) {
        if let Some(known) = self.inodes.get_mut(&ino) {
            known.lookups = known.lookups.saturating_sub(count);
            known.held.take_if(|held| held.is_unused());
            if known.lookups == 0 && known.held().opens == 0 {
                self.inodes.remove(&ino);
            }
        }
    }

    /// The inode's shared part, made if need be. It lasts until the last close, or else until the
    /// inode is forgotten.
    pub fn inode(&mut self, node: &Node) -> Arc<Inode> {
        let make = || {
            Arc::new(Inode {
                ino: node.ino,
                node: node.id,
                body: RwLock::default(),
                backing: Default::default(),
            })
        };
        self.inodes
            .entry(node.ino)
            .or_default()
            .held_mut()
            .inode
            .get_or_insert_with(make)
            .clone()
    }

    pub fn open(&mut self, node: &Node, writer: bool) -> Arc<Inode> {
        let held = self.inodes.entry(node.ino).or_default().held_mut();
        held.opens += 1;
        held.writers += u32::from(writer);
        self.inode(node)
    }

    pub fn close(&mut self, ino: Id, writer: bool) {
        if let Some(held) = self.get_mut(ino) {
            held.opens = held.opens.saturating_sub(1);
            held.writers = held.writers.saturating_sub(u32::from(writer));
            if held.opens == 0 && held.pages == Pages::Dropping {
                held.pages = Pages::Current;
            }
            if held.opens == 0 && held.orphan.is_none() {
                held.inode = None;
            }
            self.forget(ino, 0);
        }
    }

    pub fn is_open(&self, ino: Id) -> bool {
        self.get(ino).is_some_and(|held| held.opens > 0)
    }

    pub fn has_writers(&self, ino: Id) -> bool {
        self.get(ino).is_some_and(|held| held.writers > 0)
    }

    pub fn bypass(&self, ino: Id) -> Bypass {
        self.get(ino).map(|held| held.bypass).unwrap_or_default()
    }

    pub fn being_written(&self) -> Vec<Id> {
        self.inodes
            .iter()
            .filter(|(_, known)| known.held().writers > 0)
            .map(|(ino, _)| *ino)
            .collect()
    }

    pub fn body(&self, ino: Id) -> Option<Arc<Body>> {
        self.get(ino)?.inode.as_ref()?.body()
    }

    pub(super) fn orphan(&mut self, node: Box<Node>, by: By) {
        if let Some(held) = self.get_mut(node.ino)
            && (by == By::Program || held.opens > 0)
        {
            held.orphan = Some(node);
            held.superseded = by == By::Us;
        }
    }

    /// Tells the kernel about a change that it did not make.
    pub(super) fn tell_kernel(&self, tree: &Tree, old: Option<&Node>, new: Option<&Node>) {
        fn named(node: Option<&Node>) -> Option<(Id, &Place)> {
            node.and_then(|node| Some((node.ino, node.place.as_ref()?)))
        }
        let Some(kernel) = &self.kernel else { return };
        let conflicted = |node: Option<&Node>| node.is_some_and(|node| node.conflict.is_some());
        let renamed = named(old) != named(new);
        if let Some(old) = old.filter(|old| self.inodes.contains_key(&old.ino))
            && (renamed
                || new.is_some_and(|new| new.attrs != old.attrs || new.target != old.target))
        {
            kernel.inode(old.ino, false);
        }
        if !renamed && conflicted(old) == conflicted(new) {
            return;
        }
        for (_, place) in named(old).into_iter().chain(named(new)) {
            // In a directory that is not listed yet, the kernel has cached no listing and no
            // absence.
            let cached = old.is_some() || tree.get(place.parent).is_some_and(|dir| dir.listed);
            if cached && (place.parent == Id::ROOT || self.inodes.contains_key(&place.parent)) {
                kernel.inode(place.parent, true);
                if renamed {
                    kernel.entry(place);
                }
                if conflicted(old) || conflicted(new) {
                    for suffix in SIDE_SUFFIXES {
                        kernel.entry(&place.sibling([&*place.name, suffix.as_bytes()].concat()));
                    }
                }
            }
        }
    }
}
