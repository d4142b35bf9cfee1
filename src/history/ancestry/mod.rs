//! How two versions are related, also where each device gave its own id to a version that it saw on the share.

mod descent;
mod import;

use std::collections::{BTreeMap, VecDeque};

use rustc_hash::FxHashMap;

pub use self::import::Import;
use super::{Error, History, Origin, Version, versions};
use crate::types::{Hash, VersionId};

/// Versions that lie further back than this count as unrelated.
const DEPTH: usize = 1024;

pub type Versions = BTreeMap<VersionId, Version>;

/// A version, and then its ancestors.
#[derive(Default)]
pub struct Ancestry {
    versions: Vec<Version>,
    index: FxHashMap<VersionId, usize>,
}

/// Where one version stands to another.
#[derive(Clone, Debug, PartialEq)]
pub enum Order {
    Same,
    Ahead,
    /// With the hash that the other side has for this version.
    Behind(Option<Hash>),
    /// With the newest common ancestors, if there are any.
    Apart(Vec<Version>),
}

impl Order {
    pub fn covers(&self) -> bool {
        matches!(self, Self::Same | Self::Ahead)
    }

    pub fn is_related(&self) -> bool {
        *self != Self::Apart(Vec::new())
    }
}

impl Version {
    pub fn is_sighted(&self) -> bool {
        self.origin == Origin::Share
    }

    /// Whether the share showed it after its parent. One with several is a file that somebody put in another's place.
    pub fn is_later_sighting(&self) -> bool {
        self.is_sighted() && self.parents.len() == 1
    }

    fn is_merge(&self) -> bool {
        match self.origin {
            Origin::Peer => self.id == Self::joint_id(&self.parents, self.hash),
            origin => origin == Origin::Merge,
        }
    }

    /// The id of a version that joins others. Devices that make the same join agree on it, so joins come to an end.
    pub fn joint_id(parents: &[VersionId], hash: Option<Hash>) -> VersionId {
        let (mut sorted, mut id) = (parents.to_vec(), [0; 16]);
        sorted.sort_unstable();
        let mut hasher = blake3::Hasher::new_derive_key("stashfs joint version");
        sorted.iter().for_each(|parent| _ = hasher.update(&parent.0));
        hasher.update(&hash.map_or([0; 32], |hash| hash.0)).finalize_xof().fill(&mut id);
        VersionId(id)
    }

    /// Whether one of the two is what the share showed of the other.
    pub fn is_sighting_of(&self, other: &Self) -> bool {
        let same = match self.hash.zip(other.hash) {
            Some((ours, theirs)) => ours == theirs,
            None => (self.is_sighted() && other.is_sighted()) || self.mtime == other.mtime,
        };
        (self.is_sighted() || other.is_sighted())
            && same
            && self.size == other.size
            && self.mtime.rounds_to(other.mtime)
    }
}

impl Ancestry {
    pub fn head(&self) -> Option<&Version> {
        self.versions.first()
    }

    pub fn versions(&self) -> &[Version] {
        &self.versions
    }

    pub fn get(&self, id: VersionId) -> Option<&Version> {
        self.index.get(&id).map(|at| &self.versions[*at])
    }

    /// Marks these and all their ancestors.
    fn closure(&self, from: impl Iterator<Item = usize>) -> Vec<bool> {
        let (mut marked, mut waiting) = (vec![false; self.versions.len()], from.collect::<Vec<_>>());
        while let Some(at) = waiting.pop() {
            if !std::mem::replace(&mut marked[at], true) {
                waiting.extend(self.parents(at));
            }
        }
        marked
    }

    fn parents(&self, at: usize) -> impl Iterator<Item = usize> {
        self.versions[at].parents.iter().filter_map(|parent| self.index.get(parent).copied())
    }

    /// If a version only puts a file in the place of others, that file's. It was not made from its other parents.
    fn moved(&self, at: usize) -> Option<usize> {
        let version = &self.versions[at];
        let first = *self.index.get(version.parents.first().filter(|_| version.parents.len() > 1)?)?;
        let is_unchanged = version.hash.zip(self.versions[first].hash).is_none_or(|(new, old)| new == old);
        (is_unchanged && !version.is_merge()).then_some(first)
    }

    /// Whether the version at `here` put a file back over one that the other side has, and not below `there`.
    fn puts_back(&self, other: &Self, (here, there): (usize, usize), pairs: &[(usize, usize)]) -> bool {
        let Some(moved) = self.moved(here) else { return false };
        let below = other.closure([there].into_iter());
        self.parents(here).filter(|at| *at != moved).any(|replaced| {
            let theirs: Vec<_> = pairs.iter().filter(|pair| pair.0 == replaced).map(|pair| pair.1).collect();
            !theirs.is_empty() && theirs.iter().all(|at| !below[*at])
        })
    }

    /// The positions, here and there, of what is one version.
    fn pairs(&self, other: &Self) -> Vec<(usize, usize)> {
        let same_id = |(at, ours): (usize, &Version)| Some((at, *other.index.get(&ours.id)?));
        let mut pairs: Vec<_> = self.versions.iter().enumerate().filter_map(same_id).collect();
        // Content that comes back after a common version is a revert, not the old version again.
        let (old_here, old_there) =
            (self.closure(pairs.iter().map(|it| it.0)), other.closure(pairs.iter().map(|it| it.1)));
        let is_only = |side: &Self, hash| side.versions.iter().filter(|version| version.hash == hash).count() == 1;
        for (here, ours) in self.versions.iter().enumerate().filter(|(at, _)| !old_here[*at]) {
            for (there, theirs) in other.versions.iter().enumerate().filter(|(at, _)| !old_there[*at]) {
                let touched =
                    ours.is_sighted() && theirs.is_sighted() && ours.hash.is_some() && ours.hash == theirs.hash;
                if ours.is_sighting_of(theirs) || (touched && is_only(self, ours.hash) && is_only(other, ours.hash)) {
                    pairs.push((here, there));
                }
            }
        }
        // What came back to the share after a version that both know is not what the other had before that.
        let is_below = |side: &Self, low: usize, high: usize| side.closure(side.parents(high))[low];
        let turned: Vec<_> = pairs.iter().map(|&(here, there)| (there, here)).collect();
        let came_back = |(side, far): (&Self, &Self), (late, old): (usize, usize), pairs: &[(usize, usize)]| {
            let is_between = |early: usize, &(here, there): &(usize, usize)| {
                is_below(side, early, here) && is_below(side, here, late) && is_below(far, old, there)
            };
            let mut earlier = pairs.iter().filter(|pair| pair.1 == old && pair.0 != late);
            earlier.any(|early| pairs.iter().any(|pair| is_between(early.0, pair)))
        };
        let is_in_order = |&(here, there): &(usize, usize)| {
            old_here[here]
                || !(came_back((self, other), (here, there), &pairs)
                    || came_back((other, self), (there, here), &turned))
        };
        let ordered: Vec<_> = pairs.iter().copied().filter(is_in_order).collect();
        // A stale listing can show one device two versions in the wrong order. Then neither is known to be the later.
        let is_crossed = |&(here, there): &(usize, usize)| match (here, there) {
            _ if old_here[here] => false,
            (0, 1..) => other.closure(ordered.iter().filter(|it| it.0 > 0).flat_map(|it| other.parents(it.1)))[there],
            (1.., 0) => self.closure(ordered.iter().filter(|it| it.1 > 0).flat_map(|it| self.parents(it.0)))[here],
            _ => false,
        };
        let pairs: Vec<_> = ordered.iter().copied().filter(|pair| !is_crossed(pair)).collect();
        // A backup that was put back looks like the version that it was made of.
        let turned: Vec<_> = pairs.iter().map(|&(here, there)| (there, here)).collect();
        let is_one = |&(here, there): &(usize, usize)| {
            old_here[here]
                || !(self.puts_back(other, (here, there), &pairs) || other.puts_back(self, (there, here), &turned))
        };
        let mut pairs: Vec<_> = pairs.iter().copied().filter(is_one).collect();
        // Each device may have made the same join, of its own sighting.
        for (here, ours) in
            self.versions.iter().enumerate().rev().filter(|(at, it)| it.parents.len() > 1 && !old_here[*at])
        {
            let is_alike = |(at, it): &(usize, &Version)| {
                !old_there[*at] && (it.hash, it.parents.len()) == (ours.hash, ours.parents.len())
            };
            for (there, _) in other.versions.iter().enumerate().filter(is_alike) {
                let is_one = |one: usize, at: usize| {
                    pairs.contains(&(one, at)) || self.versions[one].is_sighting_of(&other.versions[at])
                };
                let is_paired = |one: &usize| other.parents(there).any(|at| is_one(*one, at));
                let has_sighting = self.parents(here).any(|at| self.versions[at].is_sighted());
                if has_sighting && self.parents(here).filter(is_paired).count() == ours.parents.len() {
                    pairs.push((here, there));
                }
            }
        }
        pairs
    }

    pub fn order(&self, other: &Self) -> Order {
        let pairs = self.pairs(other);
        if pairs.contains(&(0, 0)) {
            return Order::Same;
        } else if pairs.iter().any(|pair| pair.1 == 0) {
            return Order::Ahead;
        } else if let Some((_, there)) = pairs.iter().find(|pair| pair.0 == 0) {
            return Order::Behind(other.versions[*there].hash);
        }
        let below_here = self.closure(pairs.iter().flat_map(|pair| self.parents(pair.0)));
        let below_there = other.closure(pairs.iter().flat_map(|pair| other.parents(pair.1)));
        let depth = |(here, there): &(usize, usize)| u8::from(below_here[*here]) + u8::from(below_there[*there]);
        let least = pairs.iter().map(depth).min();
        let mut bases: Vec<Version> = Vec::new();
        for (here, there) in pairs.iter().filter(|pair| Some(depth(pair)) == least) {
            let base =
                Some(&self.versions[*here]).filter(|ours| ours.hash.is_some()).unwrap_or(&other.versions[*there]);
            if bases.iter().all(|known| known.hash != base.hash) {
                bases.push(base.clone());
            }
        }
        Order::Apart(bases)
    }

    /// The versions that are neither `other` nor one of its ancestors.
    pub fn beyond(&self, other: &Self) -> impl Iterator<Item = &Version> {
        let old = self.closure(self.pairs(other).into_iter().map(|pair| pair.0));
        self.versions.iter().zip(old).filter(|(_, old)| !old).map(|(version, _)| version)
    }
}

impl History {
    pub fn version(&self, id: VersionId) -> Result<Option<Version>, Error> {
        self.database.read(|db| versions::rank(db, id)?.map(|rank| versions::load(db, rank)).transpose())
    }

    /// It is empty if the version is not known.
    pub fn ancestry(&self, head: Option<VersionId>) -> Result<Ancestry, Error> {
        self.ancestry_with(head, &Versions::new())
    }

    /// As `ancestry`, looking among `offered` first.
    pub fn ancestry_with(&self, head: Option<VersionId>, offered: &Versions) -> Result<Ancestry, Error> {
        let (mut found, mut waiting) = (Ancestry::default(), VecDeque::from_iter(head));
        while let Some(id) = waiting.pop_front().filter(|_| found.versions.len() < DEPTH) {
            if !found.index.contains_key(&id)
                && let Some(version) = offered.get(&id).map_or_else(|| self.version(id), |it| Ok(Some(it.clone())))?
            {
                waiting.extend(&version.parents);
                found.index.insert(id, found.versions.len());
                found.versions.push(version);
            }
        }
        Ok(found)
    }
}
