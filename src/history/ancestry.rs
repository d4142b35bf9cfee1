//! How two versions are related, also where each device gave its own id to a version that it saw on the share.

use std::collections::{BTreeMap, VecDeque};

use rustc_hash::{FxHashMap, FxHashSet};

use super::{Error, History, Origin, Version, versions};
use crate::types::{Hash, Time, VersionId};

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

/// How a version came after one of its parents.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Step {
    /// By an edit, a merge or a choice.
    Made,
    /// It was put under the parent's name. The parent was discarded, or moved away.
    Replaced,
    /// The share showed it under the parent's name.
    Seen,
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
        let pairs: Vec<_> = pairs.iter().copied().filter(is_in_order).collect();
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

    /// Whether somebody put `old`, unchanged, in the place of another file, and `other` does not know of that.
    /// Unless `counts_return`, it is nothing that `old` was put back in its own place.
    pub fn moves_in(&self, old: &Version, other: &Self, counts_return: bool) -> bool {
        let is_return = |at: &usize| {
            let hash = self.versions[*at].hash;
            !self.versions[*at].is_sighted() && self.parents(*at).all(|parent| self.versions[parent].hash == hash)
        };
        let later = self.beyond(other).map(|it| self.index[&it.id]).filter(|at| counts_return || !is_return(at));
        let moved = later.filter_map(|at| self.moved(at));
        moved.map(|at| &self.versions[at]).any(|it| it.id == old.id || it.is_sighting_of(old))
    }

    /// Whether the head put `old` back in the place of a device's work that `old` knows nothing of.
    pub fn returns_to(&self, old: &Self) -> bool {
        let is_same = self.head().zip(old.head()).is_some_and(|(new, old)| new.hash.is_some() && new.hash == old.hash);
        let Some(moved) = is_same.then(|| self.moved(0)).flatten() else { return false };
        let mut replaced = self.parents(0).filter(|at| *at != moved).map(|at| &self.versions[at]);
        old.moved(0).is_none()
            && replaced
                .any(|it| !old.index.contains_key(&it.id) && !old.versions.iter().any(|known| known.is_sighting_of(it)))
    }

    /// The positions here of the other's head.
    fn positions_of(&self, other: &Self) -> Vec<usize> {
        self.pairs(other).into_iter().filter(|pair| pair.1 == 0).map(|pair| pair.0).collect()
    }

    /// The versions that it was made through since `old`, newest first. `None` if it only took the name of `old`.
    pub fn line_from(&self, old: &Self) -> Option<Vec<&Version>> {
        let own = self.positions_of(old);
        let (mut line, mut is_found) = (Vec::new(), false);
        let (mut seen, mut waiting) = (self.closure(own.iter().copied()), VecDeque::from_iter(self.head().map(|_| 0)));
        while let Some(at) = waiting.pop_front() {
            is_found |= own.contains(&at);
            if !std::mem::replace(&mut seen[at], true) {
                line.push(&self.versions[at]);
                waiting.extend(self.parents(at).filter(|parent| self.moved(at).is_none_or(|it| it == *parent)));
            }
        }
        is_found.then_some(line)
    }

    /// Whether an ancestor may only have lost a conflict, which can leave it as a copy.
    pub fn may_be_copied(&self, id: VersionId) -> bool {
        let (mut seen, mut waiting) = (vec![false; self.versions.len()], Vec::from_iter(self.head().map(|_| 0)));
        while let Some(at) = waiting.pop() {
            if !std::mem::replace(&mut seen[at], true) {
                let version = &self.versions[at];
                let is_source = |parent: &usize| self.versions[*parent].hash == version.hash;
                // An imported merge may not be known by its id, but a file that was moved is always the first parent.
                let may_choose = version.is_sighted() || version.is_merge() || self.moved(at).is_none();
                let is_choice = may_choose && self.parents(at).any(|parent| is_source(&parent));
                waiting.extend(self.parents(at).filter(|parent| !is_choice || is_source(parent)));
            }
        }
        self.index.get(&id).is_some_and(|at| !seen[*at])
    }

    /// Whether it comes from the copy that a conflict left of `old`, and `other` is no edit of `old`.
    pub fn is_copy_apart_from(&self, other: &Self, old: &Self) -> bool {
        let Some(head) = old.head() else { return false };
        let is_copy = |it: &Version| it.hash == head.hash && !it.is_sighted() && !it.mtime.rounds_to(head.mtime);
        let has_won = || other.positions_of(old).into_iter().any(|at| other.may_be_copied(other.versions[at].id));
        self.beyond(other).any(|it| it.parents.len() == 1 && is_copy(it)) && (other.only_follows(old) || has_won())
    }

    /// When the share was last seen to have gone on from `old` to something else, unless it came back.
    pub fn overtook(&self, old: &Self) -> Option<Time> {
        let head = old.head()?;
        // Joins give one content several versions, and a sighting follows only one of them.
        let alike = (0..self.versions.len()).filter(|at| head.hash.is_some() && self.versions[*at].hash == head.hash);
        let own: Vec<_> = self.positions_of(old).into_iter().chain(alike).collect();
        let known = self.closure(self.pairs(old).into_iter().map(|pair| pair.0));
        let is_later = |at: &usize| {
            let below = self.closure(self.parents(*at));
            !known[*at] && own.iter().any(|own| below[*own])
        };
        let is_same = |it: &Version| (it.hash.is_some() && it.hash == head.hash) || it.is_sighting_of(head);
        // One with several parents is a file from the share that somebody put in another's place.
        let is_plain = |at: &usize| self.versions[*at].is_sighted() && self.versions[*at].parents.len() == 1;
        let sightings = (0..self.versions.len()).filter(is_plain);
        let later: Vec<_> = sightings.filter(is_later).map(|at| &self.versions[at]).collect();
        later.iter().map(|it| it.time).max().filter(|_| !later.iter().copied().any(is_same))
    }

    /// How its ancestors come straight after the content of `old`, if that is among the ancestors.
    fn steps_after(&self, old: &Self) -> Vec<Step> {
        let own = self.positions_of(old);
        let Some(head) = old.head().filter(|_| !own.is_empty()) else { return Vec::new() };
        let is_old = |at: usize| own.contains(&at) || (head.hash.is_some() && self.versions[at].hash == head.hash);
        let step = |at: usize| match self.moved(at) {
            Some(moved) if !is_old(moved) => Step::Replaced,
            _ if self.versions[at].is_sighted() && self.versions[at].parents.len() == 1 => Step::Seen,
            _ => Step::Made,
        };
        let next = (0..self.versions.len()).filter(|at| !is_old(0) && !is_old(*at) && self.parents(*at).any(is_old));
        next.map(step).collect()
    }

    /// Whether it comes after `old` only under a name, with nothing made from that.
    pub fn only_follows(&self, old: &Self) -> bool {
        let next = self.steps_after(old);
        !next.is_empty() && next.iter().all(|step| *step != Step::Made)
    }

    /// Whether it comes after `old` only because the share showed something else in its place. Nobody need have seen it.
    pub fn has_only_lost(&self, old: &Self) -> bool {
        let next = self.steps_after(old);
        !next.is_empty() && next.iter().all(|step| *step == Step::Seen)
    }

    /// Our own ids for their sightings, where using those loses none of what they know.
    fn aliases(&self, theirs: &Self, known: &FxHashSet<VersionId>) -> FxHashMap<VersionId, VersionId> {
        let adds_nothing = |at: usize| {
            let mut ancestors = theirs.versions.iter().zip(theirs.closure([at].into_iter()));
            ancestors.all(|(version, marked)| !marked || version.is_sighted() || known.contains(&version.id))
        };
        let pairs =
            self.pairs(theirs).into_iter().rev().map(|(here, at)| (&self.versions[here], &theirs.versions[at], at));
        let equal = pairs.filter(|(ours, it, at)| ours.id != it.id && ours.hash >= it.hash && adds_nothing(*at));
        equal.filter(|(_, it, at)| *at > 0 && !known.contains(&it.id)).map(|(ours, it, _)| (it.id, ours.id)).collect()
    }
}

/// What history has to learn to know another device's version.
#[derive(Default)]
pub struct Import {
    /// Oldest first.
    pub versions: Vec<Version>,
    aliases: FxHashMap<VersionId, VersionId>,
}

impl Import {
    /// The id that one of their versions has here.
    pub fn id_of(&self, theirs: VersionId) -> VersionId {
        self.aliases.get(&theirs).copied().unwrap_or(theirs)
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

    pub fn import(&self, ours: &Ancestry, theirs: &Ancestry) -> Result<Import, Error> {
        let mut known = FxHashSet::default();
        for version in &theirs.versions {
            // One that gains its hash is recorded again.
            known.extend(self.version(version.id)?.filter(|it| it.hash >= version.hash).map(|it| it.id));
        }
        let mut import = Import { versions: Vec::new(), aliases: ours.aliases(theirs, &known) };
        let mut waiting: Vec<(usize, bool)> = theirs.head().map(|_| (0, false)).into_iter().collect();
        while let Some((at, has_parents)) = waiting.pop() {
            let mut version = theirs.versions[at].clone();
            if has_parents {
                version.parents.iter_mut().for_each(|parent| *parent = import.id_of(*parent));
                version.origin = if version.is_sighted() { Origin::Share } else { Origin::Peer };
                import.versions.push(version);
            } else if !import.aliases.contains_key(&version.id) && known.insert(version.id) {
                waiting.push((at, true));
                waiting.extend(theirs.parents(at).map(|parent| (parent, false)));
            }
        }
        Ok(import)
    }
}
