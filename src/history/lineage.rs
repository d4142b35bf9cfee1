//! Which versions belong in the log of a path.
//!
//! The lock is taken for one step at a time, so that a long log holds up no writer.

use std::cmp::Reverse;
use std::collections::{BTreeSet, BinaryHeap, VecDeque};
use std::path::{Path, PathBuf};

use rustc_hash::{FxHashMap, FxHashSet};

use super::timeline::{self, END_OF_TIME, Place};
use super::versions::{self, Rank};
use super::{Error, History, Version};
use crate::types::{Id, Time, VersionId};

/// Versions that lie further back than this count as unrelated.
pub const MOST_ANCESTORS: usize = 1024;

/// Nodes, each with the last moment at which it was at or below some path. What entered a directory
/// after that moment never was.
type Reach = FxHashMap<Id, Time>;

type Found = Vec<(Rank, PathBuf, Version)>;

impl History {
    pub fn version(&self, id: VersionId) -> Result<Option<Version>, Error> {
        self.database.read(|db| match versions::rank(db, id)? {
            Some(rank) => versions::load(db, rank).map(Some),
            None => Ok(None),
        })
    }

    /// A version and its ancestors, nearest first. It is empty if the version is not known.
    pub fn ancestry(&self, head: Option<VersionId>) -> Result<Vec<Version>, Error> {
        let mut waiting = VecDeque::from_iter(head);
        let mut seen = FxHashSet::default();
        let mut found = Vec::new();
        while found.len() < MOST_ANCESTORS
            && let Some(id) = waiting.pop_front()
        {
            if seen.insert(id)
                && let Some(version) = self.version(id)?
            {
                waiting.extend(&version.parents);
                found.push(version);
            }
        }
        Ok(found)
    }

    /// The newest `limit` versions, newest first, each once.
    ///
    /// For a file: those of every node that has had the path, and their ancestors, all under
    /// `path`. For a directory: those of every file that is or was below it, each under its last
    /// path.
    pub fn versions(&self, path: &Path, limit: usize) -> Result<Vec<(PathBuf, Version)>, Error> {
        let names = timeline::names(path)?;
        let mut found = if names.is_empty() {
            self.of_all(limit)?
        } else {
            let named = self.named(&names)?;
            let mut found = self.merge(named.keys().copied(), true, limit, |_| {
                Ok(Some(path.into()))
            })?;
            found.extend(
                self.merge(self.below(named)?.into_keys(), false, limit, |node| {
                    self.last_path(node)
                })?,
            );
            found
        };
        found.sort_by_key(|(rank, ..)| Reverse(*rank));
        found.dedup_by_key(|(rank, ..)| *rank);
        Ok(found
            .into_iter()
            .take(limit)
            .map(|(_, path, version)| (path, version))
            .collect())
    }

    fn of_all(&self, limit: usize) -> Result<Found, Error> {
        let mut found = Vec::new();
        let mut last = Rank::TOP;
        while found.len() < limit
            && let Some((rank, node)) = self.database.read(|db| versions::any_before(db, last))?
            && rank < last
        {
            if let Some(path) = self.last_path(node)? {
                found.push((
                    rank,
                    path,
                    self.database.read(|db| versions::load(db, rank))?,
                ));
            }
            last = rank;
        }
        Ok(found)
    }

    /// Merges the nodes' versions from the newest down, so that the cost follows `limit` and not
    /// their number.
    fn merge(
        &self,
        nodes: impl Iterator<Item = Id>,
        with_ancestors: bool,
        limit: usize,
        path_of: impl Fn(Id) -> Result<Option<PathBuf>, Error>,
    ) -> Result<Found, Error> {
        // The flag tells a node's own version, which leads on to its next older one, from an
        // ancestor.
        let next_of = |node, rank| {
            let next = self
                .database
                .read(|db| versions::held_before(db, node, rank))?;
            Ok::<_, Error>(
                next.filter(|next| *next < rank)
                    .map(|next| (next, node, true)),
            )
        };
        let mut queue = BinaryHeap::new();
        for node in nodes {
            if let Some(newest) = next_of(node, Rank::TOP)? {
                queue.push(newest);
            }
        }
        let mut found = Vec::new();
        let mut seen = BTreeSet::new();
        while found.len() < limit
            && let Some((rank, node, is_own)) = queue.pop()
        {
            if is_own && let Some(older) = next_of(node, rank)? {
                queue.push(older);
            }
            if !seen.insert(rank) {
                continue;
            }
            let version = self.database.read(|db| versions::load(db, rank))?;
            if with_ancestors {
                for parent in &version.parents {
                    if let Some(rank) = self.database.read(|db| versions::rank(db, *parent))? {
                        queue.push((rank, node, false));
                    }
                }
            }
            if let Some(path) = path_of(node)? {
                found.push((rank, path, version));
            }
        }
        Ok(found)
    }

    /// The nodes that have had a path.
    fn named(&self, names: &[&[u8]]) -> Result<Reach, Error> {
        let mut reach = Reach::from_iter([(Id::ROOT, END_OF_TIME)]);
        for name in names {
            for (parent, until) in std::mem::take(&mut reach) {
                for place in self
                    .database
                    .read(|db| Place::all_named(db, parent, name, until))?
                {
                    widen(&mut reach, &place, until);
                }
            }
        }
        Ok(reach)
    }

    /// The nodes that have been below any of `tops`.
    fn below(&self, tops: Reach) -> Result<Reach, Error> {
        let mut reach = Reach::default();
        let mut queue = Vec::from_iter(tops);
        while let Some((parent, until)) = queue.pop() {
            for place in self.database.read(|db| Place::all_in(db, parent, until))? {
                if let Some(until) = widen(&mut reach, &place, until) {
                    queue.push((place.node, until));
                }
            }
        }
        Ok(reach)
    }

    /// A deleted file follows its directory's later renames. `None` where the timeline does not
    /// lead to the root.
    pub(super) fn last_path(&self, mut node: Id) -> Result<Option<PathBuf>, Error> {
        self.database.read(|db| {
            let mut names = Vec::new();
            let mut seen = FxHashSet::default();
            while node != Id::ROOT {
                let Some(place) = Place::last_of(db, node)? else {
                    return Ok(None);
                };
                if !seen.insert(node) {
                    return Ok(None);
                }
                node = place.parent;
                names.push(place.name);
            }
            Ok(Some(
                names.iter().rev().map(|name| name.as_path()).collect(),
            ))
        })
    }
}

/// Adds a stay in a directory that was in reach up to `until`. Gives the node's new last moment, if
/// that moved.
fn widen(reach: &mut Reach, place: &Place, until: Time) -> Option<Time> {
    let until = place.until.map_or(until, |left| left.min(until));
    let is_wider = reach.get(&place.node).is_none_or(|known| *known < until);
    if !is_wider {
        return None;
    }
    reach.insert(place.node, until);
    Some(until)
}
