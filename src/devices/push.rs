//! `push`: writing this device's unsent work, with its ancestry, to a carrier.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, Read};
use std::path::PathBuf;
use std::sync::Arc;

use super::carrier::{self, Carrier, Load, Manifest, Written, is_sound_revision};
use super::exchange::{Exchange, file_of};
use super::ledger::Scope;
use super::model::{File, Graph, RevisionId};
use super::{Devices, Dock, Pushed};
use crate::history::{Origin, Version};
use crate::merge::SIZE_LIMIT;
use crate::overlay::{Content, Error, Problem, Watch, unreadable};
use crate::types::{Hash, Id, Kind, shown};

/// How many earlier unsent versions of a file go with it.
const EARLIER: usize = 32;
const HELD_RENAME: &str = "it was renamed, and is not wholly cached or is in a conflict; this device sends it to the share";

#[derive(Clone, Copy, Default)]
pub struct PushFlags {
    pub full: bool,
    pub compact: bool,
    pub any_share: bool,
}

/// What is to be on a carrier.
#[derive(Default)]
pub struct Cargo {
    pub manifest: Manifest,
    pub contents: BTreeSet<Hash>,
    /// The contents without which a change is of no use.
    vital: BTreeMap<Hash, Id>,
}

/// Pushes to one carrier take turns, since each numbers its pack after the last.
#[derive(Default)]
pub struct Turn;

impl Devices {
    pub fn push(
        self: &Arc<Self>,
        dock: Dock,
        flags: PushFlags,
        watch: Watch,
    ) -> Result<Pushed, Error> {
        let devices = self.clone();
        self.fs.watched(watch, move |fs, control| {
            fs.make_versions().map_err(unreadable)?;
            devices.push_to(&dock, None, flags, &|| control.is_given_up())
        })
    }

    /// `earlier` is given where nobody asked for this push.
    pub(super) fn push_to(
        &self,
        dock: &Dock,
        earlier: Option<&Arc<Carrier>>,
        flags: PushFlags,
        stop: &dyn Fn() -> bool,
    ) -> Result<Pushed, Error> {
        let turn = self
            .pushing
            .lock()
            .entry(dock.path.clone())
            .or_default()
            .clone();
        let _turn = turn.lock();
        let (carrier, id) = (dock.scan(earlier)?, self.keyring()?.id());
        let others: Vec<_> = carrier
            .authors
            .iter()
            .filter(|author| author.id != id)
            .collect();
        self.check_shares(dock, &others, flags.any_share)?;
        let _no_eviction = flags.full.then(|| self.fs.space.hold());
        let exchange = self.exchange(Scope::Share).map_err(unreadable)?;
        let mut cargo = self.cargo(&exchange).map_err(unreadable)?;
        let held_back = |path: &PathBuf| Problem {
            path: path.as_path().into(),
            error: HELD_RENAME.into(),
        };
        let held = exchange.held.targets.iter().map(held_back).collect();
        drop(exchange);
        if flags.full {
            self.add_replicas(&mut cargo.manifest).map_err(unreadable)?;
        } else if let Some(own) = carrier.author(id) {
            (cargo.manifest.replicas, cargo.manifest.shots) =
                (own.manifest.replicas.clone(), own.manifest.shots.clone());
        }
        let Manifest {
            replicas, shots, ..
        } = &cargo.manifest;
        let files = replicas
            .values()
            .filter(|replica| replica.kind == Kind::File)
            .filter_map(|replica| replica.base.hash);
        let copies = files.chain(shots.iter().map(|shot| shot.hash));
        cargo
            .contents
            .extend(copies.filter(|hash| flags.full || carrier.content(hash).is_some()));
        let written = self.load(
            dock,
            &carrier,
            cargo,
            (flags.compact, earlier.is_none()),
            stop,
        )?;
        Ok(Pushed {
            changes: written.changes,
            bytes: written.bytes,
            fingerprint: id.fingerprint(),
            held,
        })
    }

    pub(super) fn load(
        &self,
        dock: &Dock,
        carrier: &Carrier,
        Cargo {
            manifest,
            contents,
            vital,
        }: Cargo,
        (compact, announce): (bool, bool),
        stop: &dyn Fn() -> bool,
    ) -> Result<Written, Error> {
        let (share, device) = (
            self.fs.state().metadata().share.label(),
            &self.fs.settings.device,
        );
        let (keyring, scratch) = (&self.keyring()?, &self.fs.store.home.scratch());
        let source: carrier::Source =
            &|hash, take| self.hand_over(hash, vital.get(hash).copied(), take);
        let stop = &|| stop() || self.fs.store.is_stopped();
        let load = Load {
            keyring,
            device,
            share,
            manifest,
            contents,
            source,
            compact,
            announce,
            scratch,
            stop,
        };
        let written = carrier.push(load).map_err(|error| dock.failed(error))?;
        let Some((_, id)) = vital
            .iter()
            .find(|(hash, _)| written.lacking.contains(*hash))
        else {
            return Ok(written);
        };
        let path: PathBuf = self.fs.state().tree().path(*id);
        Err(Error::Failed(format!(
            "{}: it cannot be read, and all else is written; see `stashfs check`",
            shown(&path)
        )))
    }

    fn hand_over(
        &self,
        hash: &Hash,
        holder: Option<Id>,
        take: &mut dyn FnMut(u64, &mut dyn Read) -> io::Result<()>,
    ) -> io::Result<()> {
        match self.fs.store.content(hash, holder)? {
            Content::Cached(view) => take(view.size, &mut view.reader()),
            Content::Stored(_) => {
                let mut copy = tempfile::spooled_tempfile_in(1 << 20, self.fs.store.home.scratch());
                if let Err(error) = self.fs.store.copy_version(hash, &mut copy) {
                    // A loss of power may have torn the old copy of what is also a cached file.
                    let view = self.fs.store.cached_content(hash)?.ok_or(error)?;
                    return take(view.size, &mut view.reader());
                }
                let size = io::Seek::stream_position(&mut copy)?;
                io::Seek::rewind(&mut copy).and_then(|()| take(size, &mut copy))
            }
        }
    }

    /// A ledger's revisions, with their versions and the content that another device needs.
    pub(super) fn cargo(&self, exchange: &Exchange) -> io::Result<Cargo> {
        let mut cargo = Cargo::default();
        for entry in exchange.ledger.entries.values() {
            let graph = &entry.graph;
            if !graph
                .iter()
                .all(|(_, known)| is_sound_revision(&known.revision))
            {
                continue;
            }
            cargo
                .manifest
                .revisions
                .extend(graph.iter().map(|(id, known)| (id, known.clone())));
            for head in graph.heads() {
                let versions = self.fs.store.history.ancestry(graph[head].version)?;
                let needed = match exchange.scope {
                    Scope::Share => needed_contents(graph, head, &versions),
                    _ => graph[head]
                        .value()
                        .hash()
                        .into_iter()
                        .chain(versions.iter().filter_map(|it| it.hash))
                        .collect(),
                };
                if entry.current == Some(head)
                    && !graph[head].is_sent()
                    && let (Some(node), Some(file)) = (entry.node, graph[head].value().file())
                {
                    cargo.vital.extend(
                        file.hash
                            .filter(|hash| needed.contains(hash))
                            .map(|hash| (hash, node)),
                    );
                }
                cargo.contents.extend(needed);
                for start in graph
                    .last_sent(head)
                    .into_iter()
                    .filter(|start| *start != head)
                {
                    let versions = self.fs.store.history.ancestry(graph[start].version)?;
                    cargo
                        .manifest
                        .versions
                        .extend(versions.into_iter().map(|version| (version.id, version)));
                }
                cargo
                    .manifest
                    .versions
                    .extend(versions.into_iter().map(|version| (version.id, version)));
            }
        }
        Ok(cargo)
    }
}

/// A head's own content unless the share gave it, and the earlier ones that a merge on another
/// device may start from.
fn needed_contents(graph: &Graph, head: RevisionId, versions: &[Version]) -> Vec<Hash> {
    let known = &graph[head];
    let own = known.value().file().and_then(|file| file.hash);
    if known.is_sent() {
        return own
            .filter(|_| !known.revision.parents.is_empty())
            .into_iter()
            .collect();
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
    if own.is_none() || (is_base(own) && earlier.iter().all(|file| file.hash == own)) {
        return Vec::new();
    }
    let unsent = versions
        .iter()
        .take_while(|version| version.origin != Origin::Share && !is_base(version.hash));
    earlier.extend(unsent.take(1 + EARLIER).map(file_of));
    earlier.extend(&bases);
    earlier
        .iter()
        .filter(|file| file.size <= SIZE_LIMIT)
        .filter_map(|file| file.hash)
        .chain(own)
        .collect()
}
