//! Taking in what was appended to a file on the share. The file keeps its inode, so that whoever has
//! it open reads on, and a run of appends makes one event and few versions.
//!
//! The first append of a run is an ordinary update. Later ones share an *open* version, which
//! history has without a hash until it is closed with the content that the file has by then.

use std::fs;
use std::io;
use std::os::unix::fs::FileExt;
use std::time::Duration;

use nix::errno::Errno;
use rustc_hash::FxHashMap;

use super::state::{By, State};
use crate::cache::{Base, Body, Node, Scratch, fd_path};
use crate::history::{Origin, Version};
use crate::replaylog::log::record::Item;
use crate::types::{Id, Stamp, Time, VersionId};

/// A run's first open version lasts this long, and each further one four times as long.
const FIRST_SPAN: Duration = Duration::from_secs(30);
/// No version stays open longer, and a run ends after a pause this long.
const LONGEST_SPAN: Duration = Duration::from_secs(600);
/// Up to this size, what a program has read is kept as the base of its save, version or not.
const KEPT_FOR_READERS: u64 = 4 << 20;

struct Run {
    last_append: Duration,
    /// The node's version after it. With any other, something else has happened to the file.
    version: VersionId,
    span: Duration,
    /// As it would be closed now, and when it is.
    open: Option<(Version, Duration)>,
}

#[derive(Default)]
pub struct Appends(FxHashMap<Id, Run>);

impl Run {
    fn close(&mut self, id: Id) -> Option<Item> {
        let (version, _) = self.open.take()?;
        version.hash.map(|_| Item::Version(id, version))
    }

    fn goes_on_with(&self, node: &Node, now: Duration) -> bool {
        node.version == Some(self.version) && now < self.last_append + LONGEST_SPAN
    }

    /// Whether the node's next append goes into the version that it has.
    fn is_open_for(&self, node: &Node, now: Duration) -> bool {
        let hash = node.base.as_ref().and_then(|base| base.hash);
        let open = self.open.as_ref();
        self.goes_on_with(node, now)
            && open.is_some_and(|(version, until)| version.hash == hash && now < *until)
    }
}

impl State {
    /// Whether the file was last changed by an append on the share, and not long ago.
    pub fn is_growing(&self, node: &Node) -> bool {
        let run = self.appends.0.get(&node.id);
        run.is_some_and(|run| run.goes_on_with(node, self.clock.elapsed()))
    }

    fn has_open_version(&self, node: &Node) -> bool {
        let run = self.appends.0.get(&node.id);
        run.is_some_and(|run| run.is_open_for(node, self.clock.elapsed()))
    }

    /// Gives a version to `base`, which is longer than the node's. Returns what history is told.
    pub(in crate::replaylog) fn version_of_append(
        &mut self,
        node: &Node,
        base: &mut Base,
    ) -> Vec<Item> {
        let id = node.id;
        let now = self.clock.elapsed();
        let is_open = self.has_open_version(node);
        let mut version = self.version(base.hash, base.stamp, Origin::Share, &[node.version]);
        let mut run = self.appends.0.remove(&id);
        let mut items = Vec::new();
        if is_open {
            version.id = node.version.unwrap_or(version.id);
        } else {
            items.extend(run.as_mut().and_then(|run| run.close(id)));
        }
        base.version = Some(version.id);
        let mut next = Run {
            last_append: now,
            version: version.id,
            span: FIRST_SPAN,
            open: None,
        };
        match run.filter(|run| run.goes_on_with(node, now)) {
            Some(Run {
                span,
                open: Some((_, until)),
                ..
            }) => {
                next.span = span;
                next.open = Some((version, until));
            }
            Some(run) => {
                let unhashed = Version {
                    hash: None,
                    ..version.clone()
                };
                items.push(Item::Version(id, unhashed));
                next.span = LONGEST_SPAN.min(4 * run.span);
                next.open = Some((version, now + run.span));
            }
            None => {
                items.push(Item::Version(id, version));
                items.push(self.event_on("updated", id, "on the share"));
            }
        }
        self.appends.0.insert(id, next);
        self.signals.following.notify();
        items
    }

    /// Closes the open versions that are due, or `all`. Returns how long it is until the next.
    pub fn close_versions(&mut self, all: bool) -> io::Result<Option<Duration>> {
        let now = self.clock.elapsed();
        let runs = &mut self.appends.0;
        let mut items = Vec::new();
        for (id, run) in runs.iter_mut() {
            if all || run.open.as_ref().is_some_and(|(_, until)| *until <= now) {
                items.extend(run.close(*id));
            }
        }
        runs.retain(|_, run| run.open.is_some() || now < run.last_append + LONGEST_SPAN);
        let open = runs.values().filter_map(|run| run.open.as_ref());
        let next = open.map(|(_, until)| *until - now).min();
        self.commit(By::Us, items)?;
        Ok(next)
    }

    /// Adds `tail` to a clean cached file that nobody has open for writing, which makes it `base`.
    pub fn append_from_share(
        &mut self,
        mut node: Node,
        mut base: Base,
        tail: &[u8],
    ) -> io::Result<()> {
        self.ready_to_grow()?;
        let (Some(place), Some(cached)) = (node.place.clone(), node.cached) else {
            return Err(Errno::ESTALE.into());
        };
        let stale = self.stale_after(&node);
        let was_read = stale != node.stale && cached.seal.size <= KEPT_FOR_READERS;
        if was_read || !self.has_open_version(&node) {
            self.keep_live(&node)?;
        }
        let id = node.id;
        let body = self.body(&node)?;

        // While the file differs from its record it is out of DIR. After a kill it is then uncached,
        // where it would otherwise pass for an edit.
        let dir = self.disk().dir(place.parent)?;
        let path = fd_path(&dir).join(place.name.as_path());
        let aside = Scratch::link(&path, &self.home.scratch())?;
        self.disk().unlink(&place)?;
        let appended = append(&body, cached.seal.size, tail, base.stamp.mtime).and_then(|seal| {
            let mut items = self.version_of_append(&node, &mut base);
            node.stale = stale;
            node.version = base.version;
            node.seal(seal, base.hash);
            node.attrs.mtime = base.stamp.mtime;
            node.attrs.ctime = self.clock.now();
            node.touched.mtime = false;
            node.rebase(base);
            items.push(node.into());
            items.push(Item::Install {
                file: aside.name(),
                to: place.clone(),
                over: None,
            });
            self.commit_rename(By::Us, items)
        });
        if appended.is_ok() || self.signals.is_stopped() {
            // Once the log may speak of the file, recovery needs it.
            aside.keep();
            return appended;
        }
        let put_back = || {
            if body.stamp()? != cached.seal {
                body.file.set_len(cached.seal.size)?;
                body.file.set_modified(cached.seal.mtime.into())?;
            }
            aside.rename(dir, place.name.as_path())
        };
        if put_back().is_err() {
            self.evict(self.node(id)?, false)?;
        }
        appended
    }

    /// Gives a partly fetched file a longer base, of which its ranges are a part too.
    pub fn lengthen(&mut self, mut node: Node, mut base: Base) -> io::Result<()> {
        let partial = self.home.partial_file(node.id);
        let aside = Scratch::link(&partial, &self.home.scratch())?;
        let size = base.stamp.size;
        let mut items = self.version_of_append(&node, &mut base);
        node.stale = self.stale_after(&node);
        let ranges = node.ranges.clone();
        node.rebase(base);
        node.uncache();
        node.attrs.ctime = self.clock.now();
        node.touched.mtime = false;
        // A new stamp removes the partial file, and no record may claim ranges while that is away.
        items.push(node.clone().into());
        self.commit(By::Us, items)?;
        aside.file.set_len(size)?;
        fs::hard_link(self.home.scratch().join(aside.name().as_path()), partial)?;
        self.put(By::Us, Node { ranges, ..node })
    }
}

/// Returns the file's new seal.
fn append(body: &Body, end: u64, tail: &[u8], mtime: Time) -> io::Result<Stamp> {
    body.mark();
    let written = body.modify(end..u64::MAX, body.written(), |file| {
        file.write_all_at(tail, end)?;
        file.set_modified(mtime.into())
    });
    body.unmark()?;
    written.ok_or(Errno::EIO)??;
    body.stamp()
}
