//! What a device hands to others: revisions, their versions, and the content that those need.

use std::collections::{BTreeMap, BTreeSet};
use std::io;

use super::carrier::{Carrier, Manifest, is_sound_revision};
use super::exchange::{Exchange, ancestry, file_of};
use super::ledger::{Entry, Scope};
use super::model::{File, Graph, RevisionId};
use super::selection::Selection;
use crate::history::{History, Origin, Version};
use crate::merge::SIZE_LIMIT;
use crate::types::{Bytes, Hash, Id, Kind};

/// How many earlier unsent versions of a file go with it.
const EARLIER: usize = 32;

#[derive(Default)]
pub struct Cargo {
    pub manifest: Manifest,
    pub contents: BTreeSet<Hash>,
    /// The contents without which a change is of no use, and the nodes that hold them.
    pub vital: BTreeMap<Hash, Id>,
}

impl Cargo {
    /// The selected paths of a ledger.
    pub fn of(exchange: &Exchange, history: &History, selection: &Selection) -> io::Result<Self> {
        let mut cargo = Self::default();
        for (path, entry) in &exchange.ledger.entries {
            let graph = &entry.graph;
            let mut revisions = graph.iter().map(|(_, known)| &known.revision);
            if revisions.all(is_sound_revision) && selection.covers_graph(path, graph) {
                cargo.add_entry(entry, &exchange.scope, history)?;
            }
        }
        Ok(cargo)
    }

    fn add_entry(&mut self, entry: &Entry, scope: &Scope, history: &History) -> io::Result<()> {
        let graph = &entry.graph;
        self.add_revisions(graph);
        for head in graph.heads() {
            let versions = history.ancestry(graph[head].version)?;
            let own = graph[head].value().hash();
            let needed: Vec<Hash> = match scope {
                Scope::Share => needed_files(graph, head, &versions)
                    .iter()
                    .filter_map(|file| file.hash)
                    .collect(),
                _ => versions
                    .iter()
                    .filter_map(|it| it.hash)
                    .chain(own)
                    .collect(),
            };
            if entry.current == Some(head)
                && !graph[head].is_sent()
                && let (Some(node), Some(hash)) = (entry.node, own)
                && graph[head].value().file().is_some()
                && needed.contains(&hash)
            {
                self.vital.insert(hash, node);
            }
            self.contents.extend(needed);
            for start in graph.last_sent(head) {
                if start != head {
                    self.add_versions(history.ancestry(graph[start].version)?);
                }
            }
            self.add_versions(versions);
        }
        Ok(())
    }

    /// Leaves out the content of paths that are wholly on the share, and that `carrier` has never
    /// had. Returns those paths. Their receipts still go.
    pub fn omit_sent_content(&mut self, carrier: &Carrier) -> BTreeSet<Bytes> {
        let had = carrier
            .authors
            .iter()
            .flat_map(|it| it.manifest.revisions.values());
        let unsent = self.manifest.revisions.values().filter(|it| !it.is_sent());
        let wanted = BTreeSet::from_iter(had.chain(unsent).map(|known| &known.revision.path));
        let mut omitted = BTreeSet::new();
        let mut needless = Vec::new();
        let mut needed = BTreeSet::new();
        for known in self.manifest.revisions.values() {
            if wanted.contains(&known.revision.path) {
                let versions = ancestry(&self.manifest.versions, known.version);
                needed.extend(versions.iter().filter_map(|version| version.hash));
                needed.extend(known.value().hash());
            } else {
                omitted.insert(known.revision.path.clone());
                needless.extend(known.value().hash());
            }
        }
        for hash in needless.iter().filter(|hash| !needed.contains(hash)) {
            self.contents.remove(hash);
        }
        omitted
    }

    fn add_revisions(&mut self, graph: &Graph) {
        let revisions = graph.iter().map(|(id, known)| (id, known.clone()));
        self.manifest.revisions.extend(revisions);
    }

    fn add_versions(&mut self, versions: impl IntoIterator<Item = Version>) {
        for version in versions {
            self.manifest.versions.insert(version.id, version);
        }
    }

    /// Keeps the changes that an earlier push has put on the carrier at other paths.
    pub fn keep_changes(&mut self, earlier: &Manifest, carrier: &Carrier, selection: &Selection) {
        for (path, graph) in earlier.graphs() {
            if selection.covers_graph(&path, &graph) || !selection.allows_graph(&path, &graph) {
                continue;
            }
            self.add_revisions(&graph);
            for (_, known) in graph.iter() {
                let versions = ancestry(&earlier.versions, known.version);
                let hashes = versions.iter().filter_map(|version| version.hash);
                let hashes = hashes.chain(known.value().hash());
                self.contents
                    .extend(hashes.filter(|hash| carrier.content(hash).is_some()));
                self.add_versions(versions.into_iter().cloned());
            }
        }
    }

    /// Keeps what an earlier `push --full` has put on the carrier, at the paths that `stays` takes.
    pub fn keep_copies(
        &mut self,
        earlier: &Manifest,
        carrier: &Carrier,
        stays: impl Fn(&Bytes, bool) -> bool,
    ) {
        let mut kept = Manifest::default();
        for (path, replica) in &earlier.replicas {
            if stays(path, replica.kind == Kind::Dir) {
                kept.replicas.insert(path.clone(), replica.clone());
            }
        }
        let shots = earlier.shots.iter().filter(|shot| stays(&shot.path, false));
        kept.shots.extend(shots.cloned());
        self.contents
            .extend(copies_in(&kept).filter(|hash| carrier.content(hash).is_some()));
        self.manifest.replicas.append(&mut kept.replicas);
        self.manifest.shots.append(&mut kept.shots);
    }
}

/// The contents of its replicas and snapshots.
pub fn copies_in(manifest: &Manifest) -> impl Iterator<Item = Hash> {
    let files = manifest
        .replicas
        .values()
        .filter(|it| it.kind == Kind::File);
    let cached = files.filter_map(|replica| replica.base.hash);
    cached.chain(manifest.shots.iter().map(|shot| shot.hash))
}

/// A head's own content unless the share gave it, and then the earlier ones that a merge on another
/// device may start from. `versions` is its ancestry in history.
pub fn needed_files(graph: &Graph, head: RevisionId, versions: &[Version]) -> Vec<File> {
    let known = &graph[head];
    let Some(own) = known.value().file().filter(|file| file.hash.is_some()) else {
        return Vec::new();
    };
    if known.is_sent() {
        let is_root = known.revision.parents.is_empty();
        return if is_root { Vec::new() } else { vec![own] };
    }
    let bases: Vec<File> = graph
        .last_sent(head)
        .iter()
        .filter_map(|id| graph[*id].value().file())
        .collect();
    let ancestors = graph
        .ancestry(head)
        .into_iter()
        .filter(|id| !graph[*id].is_sent());
    let mut earlier: Vec<File> = ancestors
        .filter_map(|id| graph[id].value().file())
        .take(EARLIER)
        .collect();
    let is_base = |hash| bases.iter().any(|base| base.hash == hash);
    if is_base(own.hash) && earlier.iter().all(|file| file.hash == own.hash) {
        return Vec::new();
    }
    let unsent = versions
        .iter()
        .take_while(|version| version.origin != Origin::Share && !is_base(version.hash));
    earlier.extend(unsent.take(1 + EARLIER).map(file_of));
    earlier.extend(&bases);
    earlier.retain(|file| file.size <= SIZE_LIMIT);
    earlier.insert(0, own);
    earlier
}
