//! History's side of an exchange: the versions behind a file, ours and theirs.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::io::{self, Seek};

use super::Exchange;
use super::intake::Intake;
use crate::devices::model::{File, Graph, Known, Lineages, Mode, RevisionId};
use crate::history::{MOST_ANCESTORS, Origin, Version};
use crate::replaylog::Item;
use crate::types::{Bytes, Hash, Id, VersionId};

pub fn file_of(version: &Version) -> File {
    File {
        hash: version.hash,
        size: version.size,
        mtime: version.mtime,
        mode: Mode::default(),
    }
}

/// As `History::ancestry`, among the versions on a carrier.
pub fn ancestry(versions: &BTreeMap<VersionId, Version>, head: Option<VersionId>) -> Vec<&Version> {
    let mut waiting = VecDeque::from_iter(head);
    let mut seen = BTreeSet::new();
    let mut found = Vec::new();
    while let Some(id) = waiting.pop_front().filter(|_| found.len() < MOST_ANCESTORS) {
        if let Some(version) = versions.get(&id).filter(|_| seen.insert(id)) {
            waiting.extend(&version.parents);
            found.push(version);
        }
    }
    found
}

impl Exchange<'_> {
    pub(super) fn lineage(&self, version: Option<VersionId>) -> io::Result<Vec<File>> {
        Ok(self
            .fs
            .store
            .history
            .ancestry(version)?
            .iter()
            .map(file_of)
            .collect())
    }
}

impl Intake<'_, '_> {
    pub(super) fn lineages(
        &self,
        graph: &Graph,
        ours: RevisionId,
        theirs: RevisionId,
    ) -> io::Result<Lineages> {
        // A graft has no share, and starts with the file as it was first grafted.
        let start = |side| {
            graph
                .last_sent(side)
                .first()
                .copied()
                .or(graph.ancestry(side).pop())
                .map(|id| &graph[id])
        };
        let mut lineages = Lineages::default();
        for (side, lineage) in [(ours, &mut lineages.ours), (theirs, &mut lineages.theirs)] {
            if let Some(known) = start(side)
                && let Some(file) = known.value().file()
            {
                lineage.push(file);
                lineage.extend(self.exchange.lineage(known.version)?);
                lineage.extend(
                    ancestry(&self.offer.versions, known.version)
                        .into_iter()
                        .map(file_of),
                );
            }
        }
        Ok(lineages)
    }

    /// Whether this device has seen the file on the share at this path, so that it needs no
    /// sending.
    pub(super) fn was_seen_on_share(&self, path: &Bytes, file: File) -> io::Result<bool> {
        let versions = self
            .fs
            .store
            .history
            .versions(path.as_path(), MOST_ANCESTORS)?;
        Ok(versions
            .iter()
            .any(|(_, version)| version.origin == Origin::Share && file_of(version).is_same(&file)))
    }

    /// Brings a revision's version and its ancestors into history, as the node's. Returns its id,
    /// and the items that record it.
    pub(super) fn import(
        &self,
        node: Id,
        ours: Option<VersionId>,
        theirs: &Known,
    ) -> io::Result<(VersionId, Vec<Item>)> {
        let history = &self.fs.store.history;
        let file = theirs.value().file().ok_or(io::ErrorKind::InvalidData)?;
        let mut line = ancestry(&self.offer.versions, theirs.version);
        if line.first().is_none_or(|head| head.hash != file.hash) {
            line.clear();
        }
        // Each device gives its own id to what it sees on the share.
        let our_line = history.ancestry(ours)?;
        let our_id = |id: VersionId| {
            let seen = self
                .offer
                .versions
                .get(&id)
                .filter(|version| version.origin == Origin::Share);
            let same = seen.and_then(|seen| {
                our_line
                    .iter()
                    .find(|ours| file_of(ours).is_same(&file_of(seen)))
            });
            same.map_or(id, |ours| ours.id)
        };
        let mut items = Vec::new();
        for (distance, version) in line.iter().enumerate().rev() {
            let is_ours = distance > 0 && our_id(version.id) != version.id;
            if is_ours || history.version(version.id)?.is_some() {
                continue;
            }
            if let Some(hash) = version
                .hash
                .filter(|hash| distance > 0 && self.spool.has_verified(hash))
            {
                self.keep(&hash)?;
            }
            let origin = if version.origin == Origin::Share {
                Origin::Share
            } else {
                Origin::Peer
            };
            let parents = version
                .parents
                .iter()
                .map(|parent| our_id(*parent))
                .collect();
            items.push(Item::Version(
                node,
                Version {
                    origin,
                    parents,
                    ..(*version).clone()
                },
            ));
        }
        if let Some(head) = line.first() {
            return Ok((head.id, items));
        }
        let mut version = self
            .fs
            .state()
            .version(file.hash, file.stamp(), Origin::Peer, &[]);
        version.device = theirs.revision.author.clone().unwrap_or_default();
        Ok((version.id, vec![Item::Version(node, version)]))
    }

    /// Stores a content in history, and says whether it is there.
    pub(super) fn keep(&self, hash: &Hash) -> io::Result<bool> {
        if self.fs.store.history.has(hash)? {
            return Ok(true);
        }
        if !self.spool.has(hash) {
            return Ok(false);
        }
        let mut copy = tempfile::spooled_tempfile_in(1 << 20, self.fs.store.home.scratch());
        self.spool.copy(hash, &mut copy)?;
        copy.rewind()?;
        Ok(self.fs.store.history.store(&mut copy)? == *hash)
    }
}
