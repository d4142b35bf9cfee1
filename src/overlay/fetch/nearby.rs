//! Sources of the share's files that are closer than the share: a carrier, and neighbours.
//!
//! A copy is taken for the share's file if it has that file's size and time. The carrier is asked
//! whenever the share is online. Neighbours are asked when it is slow, and stand in for it when it
//! is gone.

use std::collections::BTreeSet;
use std::io::{self, Write};
use std::ops::Range;
use std::path::Path;
use std::sync::{Arc, Weak};

use super::{Arrived, Fetcher, WHOLE_LIMIT};
use crate::cache::{Base, Place, Scratch};
use crate::replaylog::{Fault, PathLease};
use crate::types::{Hash, Id, Kind, Stamp, Xattrs};

/// A neighbour reads all of a file before it gives a part, which a glance is not worth while the
/// share is there.
const SMALL_READ: u64 = 256 << 10;

/// Paths are those on the share.
pub trait NearbySource: Send + Sync {
    fn copies_on_carrier(&self, path: &Path) -> Vec<Box<dyn NearbyCopy>>;
    /// Any content that the carrier has, verified.
    fn content(&self, hash: &Hash) -> Option<Scratch>;
    /// It never waits, and may be called under the tree's lock.
    fn has_neighbours(&self) -> bool;
    fn copies_at_neighbours(&self, path: &Path) -> Vec<Box<dyn NearbyCopy>>;
    /// Adds to the tree what they know of a directory that was never listed here.
    fn list_from_neighbours(&self, dir: &Path) -> io::Result<()>;
    /// What the user should know.
    fn warnings(&self) -> Vec<String>;
}

/// A version that the share has had. What it gives is verified, and `None` if that fails.
pub trait NearbyCopy {
    fn stamp(&self) -> Stamp;
    fn hash(&self) -> Hash;
    fn write_to(&self, out: &mut dyn Write) -> Option<()>;
    fn range(&self, range: Range<u64>) -> Option<Vec<u8>>;
}

type Copies = Vec<Box<dyn NearbyCopy>>;

impl Fetcher {
    pub fn set_nearby(&self, source: Weak<dyn NearbySource>) {
        let _ = self.nearby.set(source);
    }

    pub fn nearby(&self) -> Option<Arc<dyn NearbySource>> {
        self.nearby.get()?.upgrade()
    }

    /// Whether there is anybody to ask.
    pub fn can_fetch(&self) -> bool {
        self.remote.is_online() || self.has_neighbours()
    }

    pub(super) fn has_neighbours(&self) -> bool {
        self.nearby().is_some_and(|nearby| nearby.has_neighbours())
    }

    /// `is_bulk` says that enough is wanted to be worth asking neighbours in place of a slow share.
    fn copies(&self, path: &Path, is_bulk: bool) -> Copies {
        let Some(nearby) = self.nearby() else {
            return Vec::new();
        };
        if !self.remote.is_online() {
            return nearby.copies_at_neighbours(path);
        }
        let copies = nearby.copies_on_carrier(path);
        if copies.is_empty() && is_bulk && self.remote.is_slow() {
            return nearby.copies_at_neighbours(path);
        }
        copies
    }

    /// The whole file as the share has it, or while that is gone, as it was last seen.
    pub(super) fn fetch_near(
        &self,
        lease: &PathLease,
        old: &Base,
    ) -> Result<Option<Arrived>, Fault> {
        // A large file that is partly here is completed range by range.
        if !lease.node.ranges.is_empty() {
            return Ok(None);
        }
        // So does one come from a neighbour, since that survives a broken link.
        let is_by_ranges = old.stamp.size > WHOLE_LIMIT && lease.node.cached.is_none();
        let is_online = self.remote.is_online();
        if is_by_ranges && !is_online {
            return Ok(None);
        }
        let copies = self.copies(&lease.path, !is_by_ranges);
        if copies.is_empty() {
            return Ok(None);
        }
        let mut base = newest(old, &copies);
        if is_online {
            let stat = self.remote.stat(&lease.path)?;
            let Some(stat) = stat.filter(|stat| stat.kind == Kind::File) else {
                return Ok(None);
            };
            base = Base::new(old.place.clone(), &stat, lease.began);
        }
        // One that is fetched because its stamp proves nothing has to come from the share.
        let is_doubted = lease.node.cached.is_some() || (old.unsettled && is_online);
        if old.stamp == base.stamp && is_doubted {
            return Ok(None);
        }
        for copy in matching(&copies, old, base.stamp) {
            let mut content = self.store.scratch()?;
            if copy.write_to(&mut content.file).is_some() {
                self.count_fetched(base.stamp.size);
                return Ok(Some(Arrived {
                    content,
                    hash: copy.hash(),
                    base,
                    xattrs: Xattrs::new(),
                }));
            }
        }
        Ok(None)
    }

    /// A range, and the version that it is of.
    pub(super) fn range_near(
        &self,
        lease: &PathLease,
        old: &Base,
        range: Range<u64>,
    ) -> Option<(Vec<u8>, Base)> {
        let is_online = self.remote.is_online();
        if old.unsettled && is_online {
            return None;
        }
        let copies = self.copies(&lease.path, range.end - range.start > SMALL_READ);
        let base = if is_online || !lease.node.ranges.is_empty() {
            old.clone()
        } else {
            newest(old, &copies)
        };
        let bytes =
            matching(&copies, old, base.stamp).find_map(|copy| copy.range(range.clone()))?;
        Some((bytes, base))
    }

    /// Asks neighbours about a directory. It is enough if they know of `wanted` in it.
    pub(super) fn list_near(&self, dir: Id, wanted: Option<&Place>) -> Result<(), Fault> {
        if !self.has_neighbours() {
            return Err(Fault::Unreachable);
        }
        let path = self.store.state().tree().share_path(dir);
        let (path, nearby) = path.zip(self.nearby()).ok_or(Fault::Unreachable)?;
        let is_known = || {
            let state = self.store.state();
            let has_name = wanted.is_some_and(|place| state.tree().owner(place).is_some());
            has_name || state.tree().get(dir).is_some_and(|dir| dir.listed)
        };
        if !is_known() {
            nearby.list_from_neighbours(&path)?;
        }
        let shows_part = self
            .store
            .state()
            .tree()
            .get(dir)
            .is_some_and(|it| it.has_arrivals);
        if is_known() || (wanted.is_none() && shows_part) {
            Ok(())
        } else {
            Err(Fault::Unreachable)
        }
    }
}

/// The base to go by with no share to ask. A neighbour may have seen it later than this device.
fn newest(old: &Base, copies: &Copies) -> Base {
    let stamps = copies.iter().map(|copy| copy.stamp());
    match stamps.max_by_key(|stamp| stamp.mtime) {
        Some(stamp) if stamp.mtime > old.stamp.mtime && !stamp.rounds_to(old.stamp) => {
            Base::bare(old.place.clone(), stamp, (old.mode, old.uid, old.gid))
        }
        _ => old.clone(),
    }
}

/// Those with this stamp, unless devices disagree on what that version is.
fn matching<'a>(
    copies: &'a Copies,
    old: &Base,
    stamp: Stamp,
) -> impl Iterator<Item = &'a dyn NearbyCopy> + use<'a> {
    let mut found: Vec<&dyn NearbyCopy> = copies.iter().map(Box::as_ref).collect();
    found.retain(|copy| copy.stamp().rounds_to(stamp));
    let mut hashes = BTreeSet::from_iter(found.iter().map(|copy| copy.hash()));
    if old.stamp == stamp {
        hashes.extend(old.hash);
    }
    if hashes.len() > 1 {
        found.clear();
    }
    found.into_iter()
}
