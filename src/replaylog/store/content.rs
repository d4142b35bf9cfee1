//! Content in the cache: keeping it before it goes, replacing it, and making versions of it.

use std::io::{self, Read};
use std::sync::Arc;

use super::open_files::Bypass;
use super::state::{By, State};
use crate::cache::{Body, Fate, Frozen, Node, Scratch, UndoStore};
use crate::history::Origin;
use crate::replaylog::log::record::Item;
use crate::replaylog::store::Store;
use crate::types::{Hash, Id, Stamp};

/// A file's content at one moment, and its node as of then.
pub struct Mine {
    pub node: Node,
    pub hash: Hash,
    pub frozen: Frozen,
}

impl State {
    /// The open cache file of a cached node.
    pub fn body(&mut self, node: &Node) -> io::Result<Arc<Body>> {
        if let Some(body) = self.open_files.body(node.ino) {
            return Ok(body);
        }
        let (Some(place), Some(_)) = (&node.place, &node.cached) else {
            return Err(nix::Error::ESTALE.into());
        };
        let file = self.disk().open(place)?;
        self.home.bodies.of(file)
    }

    /// A cached node's content as it is now, whatever is written later.
    pub fn view(&mut self, node: &Node) -> io::Result<Frozen> {
        self.body(node)?
            .freeze(UndoStore::Unnamed(self.home.scratch()))
    }

    /// Keeps the version that a file holds, before it loses its name.
    pub(super) fn keep_going(&mut self, node: &Node) -> io::Result<()> {
        let reachable = self.open_files.body(node.ino).is_some() || self.tree().is_linked(node.ino);
        if reachable {
            self.keep_live(node)
        } else {
            self.keep(node, None)
        }
    }

    /// Keeps the version that a file holds, before it is written.
    pub fn keep_live(&mut self, node: &Node) -> io::Result<()> {
        // What is sealed while writes bypass us goes into history at once, and may not be in the
        // file any more.
        if node.cached.is_none() || node.is_unhashed() || self.open_files.is_watched(node.ino) {
            return Ok(());
        }
        let body = self.body(node)?;
        self.keep(node, Some(&body))
    }

    fn keep(&mut self, node: &Node, body: Option<&Arc<Body>>) -> io::Result<()> {
        let (Some(place), Some(hash)) = (&node.place, node.cached.and_then(|cached| cached.hash))
        else {
            return Ok(());
        };
        if node.is_lock_file() && !node.is_displaced() && node.copy_of.is_none() {
            return Ok(());
        }
        let dir = self.disk().dir(place.parent)?;
        self.kept
            .keep(hash, &dir, &place.name, body.map_or(Fate::Gone, Fate::Live))?;
        self.signals.keeping.notify();
        Ok(())
    }

    /// Prepares a node for other content: whoever has the old one open, or under another name,
    /// keeps it.
    pub fn part_from_content(&mut self, node: &mut Node) {
        let has_content = self
            .tree()
            .get(node.id)
            .is_some_and(|old| old.cached.is_some() || !old.ranges.is_empty());
        let old_content_is_open = has_content && self.open_files.is_open(node.ino);
        if old_content_is_open || self.tree().is_linked(node.ino) || node.target.is_some() {
            node.ino = self.new_id();
        } else if let Some(held) = self.open_files.get_mut(node.ino) {
            held.pages = crate::replaylog::Pages::Stale;
        }
    }

    /// A huge file that is whole is passed through from now on. The kernel would free its pages of
    /// the mount during the next open, which for 1 GiB takes longer than reading it.
    pub fn drop_second_copy(&self, ino: Id) {
        const HUGE: u64 = 64 << 20;
        let node = self.tree().first_name(ino);
        let is_huge = node.is_some_and(|node| node.cached.is_some() && node.attrs.size >= HUGE);
        let is_unused = self
            .open_files
            .get(ino)
            .is_some_and(|held| held.bypass.cached == 0);
        if is_huge && is_unused && self.open_files.can_pass_through() {
            self.open_files.invalidate_pages(ino);
        }
    }

    /// Makes `content` the node's, with the mtime in its attributes. Nobody may have it open for
    /// writing.
    pub fn replace(
        &mut self,
        mut node: Node,
        content: Scratch,
        hash: Hash,
        mut items: Vec<Item>,
    ) -> io::Result<()> {
        self.ready()?;
        let old = self.node(node.id).unwrap_or_else(|_| node.clone());
        let place = node.place.clone().ok_or(nix::Error::ESTALE)?;
        self.keep_going(&old)?;
        let file = content.file.try_clone()?;
        node.attrs.holes = crate::cache::holes_of(&file.metadata()?);
        let mtime = node.attrs.mtime;
        let seal = self.disk().finish(&content, &node.attrs)?;
        if old.cached.is_some() || old.version != node.version {
            self.part_from_content(&mut node);
            node.attrs.ctime = self.clock.now();
        }
        node.seal(seal, Some(hash));
        node.attrs.mtime = mtime;
        let ino = node.ino;
        let body = self.home.bodies.of(file)?;
        if node.is_edited() {
            self.journal.needs_sync(place.parent);
        }
        items.extend([
            node.into(),
            Item::Install {
                file: content.name(),
                to: place,
                over: old.cached.map(|it| it.seal),
            },
        ]);
        let installed = self.commit_rename(By::Us, items);
        // Once the log may speak of the file, recovery needs it.
        if installed.is_ok() || self.signals.is_stopped() {
            content.keep();
        }
        installed?;
        if let Some(held) = self.open_files.get(ino)
            && let Some(inode) = &held.inode
        {
            inode.set_body(body);
        }
        Ok(())
    }

    /// Removes a node's content from the cache, with or without keeping it in history.
    pub fn evict(&mut self, mut node: Node, keep: bool) -> io::Result<()> {
        self.ready()?;
        if keep {
            self.keep_going(&node)?;
        }
        self.disk().remove(&node)?;
        self.part_from_content(&mut node);
        let mtime = node.attrs.mtime;
        let was_edited = node.is_edited();
        node.uncache();
        if !was_edited {
            node.attrs.mtime = mtime;
        }
        self.put(By::Us, node)
    }

    /// Takes up a write that nothing told us of, before the file is let go as clean. A program that
    /// had it passed through keeps writing to it when the daemon is killed.
    pub fn was_written_unseen(&mut self, id: Id) -> io::Result<bool> {
        let mut node = self.node(id)?;
        let Some(cached) = node.cached.filter(|cached| !cached.writing) else {
            return Ok(false);
        };
        let about = self.body(&node)?.file.metadata()?;
        if crate::cache::stamp_of(&about) == cached.seal {
            return Ok(false);
        }
        node.seal_written(&about);
        self.commit(By::Us, self.with_links(node))?;
        Ok(true)
    }

    /// Ends a file's spell of writing in the log. Its next write begins another.
    pub fn seal(&mut self, by: By, mut node: Node) -> io::Result<Node> {
        if node.is_writing() {
            node.seal_written(&self.body(&node)?.unmark()?);
            if let Some(cached) = &mut node.cached {
                cached.mapped = self.open_files.bypass(node.ino).maps;
            }
            self.commit(by, self.with_links(node.clone()))?;
        }
        Ok(node)
    }
}

impl Store {
    /// The file as it is now, made a version if it is not one yet.
    pub fn freeze(&self, id: Id) -> io::Result<Mine> {
        let (mut node, frozen, bypassed) = self.still_view(id)?;
        if let Some(hash) = node.hash() {
            return Ok(Mine { node, hash, frozen });
        }
        let hash = frozen.hash()?;
        let is_still_in_file = self.record_hash(&mut node, &frozen, hash)?;
        // It was overwritten before it had a hash to be kept under, or may be without our knowing.
        if bypassed || !is_still_in_file {
            let stored = self.history.store(&mut frozen.reader())?;
            if stored != hash {
                return Err(nix::Error::ESTALE.into());
            }
        }
        Ok(Mine { node, hash, frozen })
    }

    /// A view of the file, its node as of then, and whether writes can bypass us.
    fn still_view(&self, id: Id) -> io::Result<(Node, Frozen, bool)> {
        let mut tries = 0;
        loop {
            let (mut node, frozen, bypass) = self.sealed_view(id)?;
            if bypass.overwriters > 0 {
                frozen.detach()?;
            }
            let bypassed = bypass.writers > 0;
            // A file that never holds still is copied as `cp` would, and again when it is next
            // looked at.
            let still = !bypassed || node.cached.map(|it| it.seal) == Some(frozen.stamp()?);
            tries += 1;
            if still || bypass.overwriters == 0 || tries == 3 {
                if bypassed && let Some(cached) = &mut node.cached {
                    // It may be of content that has changed since.
                    cached.hash = None;
                }
                return Ok((node, frozen, bypassed));
            }
        }
    }

    fn sealed_view(&self, id: Id) -> io::Result<(Node, Frozen, Bypass)> {
        let mut state = self.state();
        state.was_written_unseen(id)?;
        let node = state.node(id)?;
        let node = state.seal(By::Us, node)?;
        let bypass = state.open_files.bypass(node.ino);
        if bypass.writers > 0 {
            state.watch_writes(node.ino);
        }
        let frozen = state.view(&node)?;
        Ok((node, frozen, bypass))
    }

    /// Makes a version of `frozen`, whose node was `node`. Returns whether the file still has that
    /// content.
    fn record_hash(&self, node: &mut Node, frozen: &Frozen, hash: Hash) -> io::Result<bool> {
        let mut state = self.state();
        let mut now = state.node(node.id)?;
        let current = frozen.is_current() && now.ino == node.ino && now.is_unhashed();
        let mut items = Vec::new();
        let is_base = node
            .base
            .as_ref()
            .is_some_and(|base| base.hash == Some(hash) && base.version == node.version);
        if !is_base && now.version == node.version {
            let stamp = Stamp {
                size: frozen.size,
                mtime: node.attrs.mtime,
            };
            let mut version = state.version(Some(hash), stamp, Origin::Local, &[node.version]);
            version.time = version.time.min(node.attrs.ctime);
            now.version = Some(version.id);
            items.push(Item::Version(node.id, version));
        }
        node.version = now.version;
        if let Some(cached) = &mut node.cached {
            cached.hash = Some(hash);
        }
        if current && let Some(cached) = &mut now.cached {
            cached.hash = Some(hash);
        }
        now.withdraw(self.clock.now());
        let is_still_in_file = current || now.hash() == Some(hash);
        items.extend(state.with_links(now));
        state.commit(By::Us, items)?;
        Ok(is_still_in_file)
    }

    /// Waits a moment for the file's last writer. The kernel tells us of a `close` only after it
    /// has returned.
    pub fn await_close(&self, ino: Id) {
        if !self.has_threads() {
            return;
        }
        for _ in 0..20 {
            if !self.state().open_files.has_writers(ino) {
                return;
            }
            std::thread::sleep(std::time::Duration::from_millis(5));
        }
    }

    pub fn scratch(&self) -> io::Result<Scratch> {
        Scratch::create(&self.home.scratch())
    }

    /// A new file with this content, and its hash.
    pub fn scratch_of(&self, mut content: impl Read) -> io::Result<(Scratch, Hash)> {
        let mut scratch = self.scratch()?;
        io::copy(&mut content, &mut scratch.file)?;
        io::Seek::rewind(&mut scratch.file)?;
        let hash = blake3::Hasher::new()
            .update_reader(&scratch.file)?
            .finalize()
            .into();
        Ok((scratch, hash))
    }
}

impl Mine {
    pub fn bytes(&self) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; self.frozen.size as usize];
        self.frozen.read_exact_at(&mut bytes, 0).map(|()| bytes)
    }
}
