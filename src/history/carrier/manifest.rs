//! What one device's packs add up to.

use std::collections::{BTreeMap, BTreeSet};

use super::pack::{Record, Shot};
use crate::history::ancestry::Versions;
use crate::history::change::{Change, Key, Replica};
use crate::types::{Bytes, Hash};

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Manifest {
    pub changes: BTreeMap<Key, Change>,
    pub versions: Versions,
    pub contents: BTreeMap<Hash, Vec<Hash>>,
    /// By their paths on the share.
    pub replicas: BTreeMap<Bytes, Replica>,
    pub shots: BTreeSet<Shot>,
}

impl Manifest {
    pub fn take(&mut self, record: Record) {
        match record {
            Record::Change(change) => drop(self.changes.insert(change.key, *change)),
            Record::NoChange(key) => drop(self.changes.remove(&key)),
            Record::Version(version) => drop(self.versions.insert(version.id, version)),
            Record::Content(hash, chunks) => drop(self.contents.insert(hash, chunks)),
            Record::Replica(replica) => drop(self.replicas.insert(replica.base.path.clone(), replica)),
            Record::NoReplica(path) => drop(self.replicas.remove(&path)),
            Record::Shot(shot) => _ = self.shots.insert(shot),
            Record::NoShot(shot) => _ = self.shots.remove(&shot),
        }
    }

    /// The records that make this of `old`. Versions and contents that are left over stay until a compaction.
    pub fn since<'a>(&'a self, old: &'a Self) -> impl Iterator<Item = Record> + 'a {
        let changes = altered(&self.changes, &old.changes).map(|(_, change)| Record::Change(change.clone().into()));
        changes
            .chain(dropped(&self.changes, &old.changes).map(Record::NoChange))
            .chain(altered(&self.versions, &old.versions).map(|(_, version)| Record::Version(version.clone())))
            .chain(altered(&self.contents, &old.contents).map(|(hash, chunks)| Record::Content(*hash, chunks.clone())))
            .chain(altered(&self.replicas, &old.replicas).map(|(_, replica)| Record::Replica(replica.clone())))
            .chain(dropped(&self.replicas, &old.replicas).map(Record::NoReplica))
            .chain(self.shots.difference(&old.shots).cloned().map(Record::Shot))
            .chain(old.shots.difference(&self.shots).cloned().map(Record::NoShot))
    }
}

fn altered<'a, K: Ord, V: PartialEq>(
    new: &'a BTreeMap<K, V>,
    old: &'a BTreeMap<K, V>,
) -> impl Iterator<Item = (&'a K, &'a V)> {
    new.iter().filter(|(key, value)| old.get(key) != Some(value))
}

fn dropped<'a, K: Ord + Clone, V>(new: &'a BTreeMap<K, V>, old: &'a BTreeMap<K, V>) -> impl Iterator<Item = K> + 'a {
    old.keys().filter(|key| !new.contains_key(key)).cloned()
}
