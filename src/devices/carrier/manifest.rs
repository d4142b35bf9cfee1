//! What one device's packs add up to.

use std::collections::{BTreeMap, BTreeSet};

use super::Replica;
use super::pack::{Record, Shot};
use crate::devices::legacy;
use crate::devices::model::{Graph, Known, RevisionId};
use crate::devices::report::{Change, Changes};
use crate::history::Version;
use crate::types::{Bytes, Hash, VersionId};

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Manifest {
    pub revisions: BTreeMap<RevisionId, Known>,
    /// From packs of format 1, by key.
    pub changes: BTreeMap<u64, legacy::Change>,
    pub versions: BTreeMap<VersionId, Version>,
    pub contents: BTreeMap<Hash, Vec<Hash>>,
    /// By their paths on the share.
    pub replicas: BTreeMap<Bytes, Replica>,
    pub shots: BTreeSet<Shot>,
}

impl Manifest {
    pub fn take(&mut self, record: Record) {
        match record {
            Record::Revision(known) => drop(self.revisions.insert(known.revision.id(), *known)),
            Record::NoRevision(id) => drop(self.revisions.remove(&id)),
            Record::Change(change) => drop(self.changes.insert(change.key, *change)),
            Record::NoChange(key) => drop(self.changes.remove(&key)),
            Record::Version(version) => drop(self.versions.insert(version.id, version)),
            Record::Content(hash, chunks) => drop(self.contents.insert(hash, chunks)),
            Record::Replica(replica) => {
                drop(self.replicas.insert(replica.base.path.clone(), replica))
            }
            Record::NoReplica(path) => drop(self.replicas.remove(&path)),
            Record::Shot(shot) => _ = self.shots.insert(shot),
            Record::NoShot(shot) => _ = self.shots.remove(&shot),
        }
    }

    pub fn graphs(&self) -> BTreeMap<Bytes, Graph> {
        let mut graphs = BTreeMap::<Bytes, Graph>::new();
        for known in self.revisions.values() {
            let graph = graphs.entry(known.revision.path.clone()).or_default();
            graph.insert(known.clone());
        }
        graphs
    }

    /// The paths of which this has something that `old` lacks.
    pub fn changes_since(&self, old: &Self) -> Changes {
        let mut changes = Changes::new();
        for (path, replica) in altered(&self.replicas, &old.replicas) {
            if replica.base.hash.is_some() {
                changes.insert(path.clone(), Change::Copy);
            }
        }
        for shot in self.shots.difference(&old.shots) {
            changes.insert(shot.path.clone(), Change::Copy);
        }
        for (path, graph) in self.graphs() {
            let mut new: Vec<RevisionId> = graph.iter().map(|(id, _)| id).collect();
            new.retain(|id| {
                !old.revisions.contains_key(id) && !graph[*id].revision.parents.is_empty()
            });
            if let Some(newest) = graph.newest(new).pop() {
                let change = Change::between(graph.start_of(newest), graph[newest].value());
                changes.insert(path, change);
            }
        }
        changes
    }

    /// The records that make this of `old`. Versions and contents that are left over stay until a
    /// compaction.
    pub fn since<'a>(&'a self, old: &'a Self) -> impl Iterator<Item = Record> + 'a {
        altered(&self.revisions, &old.revisions)
            .map(|(_, known)| Record::Revision(known.clone().into()))
            .chain(dropped(&self.revisions, &old.revisions).map(Record::NoRevision))
            .chain(
                altered(&self.changes, &old.changes)
                    .map(|(_, change)| Record::Change(change.clone().into())),
            )
            .chain(dropped(&self.changes, &old.changes).map(Record::NoChange))
            .chain(
                altered(&self.versions, &old.versions)
                    .map(|(_, version)| Record::Version(version.clone())),
            )
            .chain(
                altered(&self.contents, &old.contents)
                    .map(|(hash, chunks)| Record::Content(*hash, chunks.clone())),
            )
            .chain(
                altered(&self.replicas, &old.replicas)
                    .map(|(_, replica)| Record::Replica(replica.clone())),
            )
            .chain(dropped(&self.replicas, &old.replicas).map(Record::NoReplica))
            .chain(self.shots.difference(&old.shots).cloned().map(Record::Shot))
            .chain(
                old.shots
                    .difference(&self.shots)
                    .cloned()
                    .map(Record::NoShot),
            )
    }
}

fn altered<'a, K: Ord, V: PartialEq>(
    new: &'a BTreeMap<K, V>,
    old: &'a BTreeMap<K, V>,
) -> impl Iterator<Item = (&'a K, &'a V)> {
    new.iter()
        .filter(|(key, value)| old.get(key) != Some(value))
}

fn dropped<'a, K: Ord + Clone, V>(
    new: &'a BTreeMap<K, V>,
    old: &'a BTreeMap<K, V>,
) -> impl Iterator<Item = K> + 'a {
    old.keys().filter(|key| !new.contains_key(key)).cloned()
}
