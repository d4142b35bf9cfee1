//! What `push --full` adds: the cache and the snapshots. Another device fills its cache from that.

use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};

use parking_lot::Mutex;

use super::Devices;
use super::carrier::{self, Agreed, Carrier, Manifest, Reader, Replica, Shot, is_plain_path};
use super::exchange::{Source, believe_listed, locate};
use super::selection::Selection;
use crate::cache::{Base, Node};
use crate::history::Snapshot;
use crate::overlay::Arrived;
use crate::replaylog::{Fault, State};
use crate::types::{Bytes, Id, Kind, Xattrs};

/// A base, as other devices can use it.
fn agreed(state: &State, id: Id) -> Option<Agreed> {
    let Base {
        stamp,
        mode,
        hash,
        version,
        unsettled,
        ..
    } = *state.tree().get(id)?.base.as_ref()?;
    Some(Agreed {
        path: state.tree().share_path(id)?.as_path().into(),
        stamp,
        mode,
        hash,
        version,
        unsettled,
    })
}

/// What this device knows the share to have where a node's base is, if it may tell others.
pub(super) fn replica_of(state: &State, node: &Node, selection: &Selection) -> Option<Replica> {
    let mut base = agreed(state, node.id)?;
    // It may have been moved to where a rule keeps it.
    let shown_at = Bytes::from(state.tree().path(node.id).as_path());
    if !selection.covers(&base.path, node.is_dir())
        || !selection.is_allowed(&shown_at, node.is_dir())
    {
        return None;
    }
    // Content is vouched for only where the stamp is enough to know it by.
    let is_held =
        node.hash() == base.hash && !base.unsettled && !state.listings.outdated.contains(&node.id);
    base.version = None;
    if !is_held {
        base.hash = None;
    }
    let replica = Replica {
        kind: node.kind,
        target: node.target.clone().filter(|_| is_held),
        listed: node.listed
            && selection.covers_entries(base.path.as_path())
            && !selection.withholds_entry(state.tree(), node.id),
        base,
    };
    replica.is_sound().then_some(replica)
}

impl Devices {
    pub(super) fn add_replicas(
        &self,
        manifest: &mut Manifest,
        selection: &Selection,
    ) -> io::Result<()> {
        let replicas = Mutex::new(&mut manifest.replicas);
        self.fs.store.walk(Id::ROOT, 1, &|dir| {
            let mut state = self.fs.state();
            state.load(dir)?;
            let root = state.tree().get(dir).filter(|root| root.id == Id::ROOT);
            for node in state.tree().children(dir).chain(root) {
                if let Some(replica) = replica_of(&state, node, selection) {
                    replicas.lock().insert(replica.base.path.clone(), replica);
                }
            }
            Ok(true)
        })?;
        for snapshot in self.fs.store.history.snapshots()? {
            self.add_shots(&snapshot, manifest, selection)?;
        }

        Ok(())
    }

    fn add_shots(
        &self,
        Snapshot { name, time }: &Snapshot,
        manifest: &mut Manifest,
        selection: &Selection,
    ) -> io::Result<()> {
        let mut dirs = vec![(Id::ROOT, PathBuf::new())];
        while let Some((dir, above)) = dirs.pop() {
            for (entry, version) in self.fs.store.history.children(dir, *time)? {
                let path = above.join(entry.look.name.as_path());
                let shot = version.and_then(|it| it.hash).map(|hash| Shot {
                    snapshot: name.clone(),
                    time: *time,
                    path: path.as_path().into(),
                    hash,
                });
                if let Some(shot) = shot
                    && is_plain_path(&shot.path)
                    && selection.covers(&shot.path, false)
                    && self.may_travel_now(entry.node, selection)?
                {
                    manifest.shots.insert(shot);
                }
                dirs.extend((entry.look.kind == Kind::Dir).then_some((entry.node, path)));
            }
        }
        Ok(())
    }

    /// A snapshot's file may since have been moved to where a rule keeps it.
    fn may_travel_now(&self, file: Id, selection: &Selection) -> io::Result<bool> {
        if !selection.has_rules() {
            return Ok(true);
        }
        self.fs.store.recall(file)?;
        let path = self.fs.state().tree().path(file);
        Ok(selection.is_allowed(&path.as_path().into(), false))
    }

    /// Reads every cached file of theirs that is not on this device, so that damage shows before
    /// anything changes.
    pub(super) fn verify_replicas(
        &self,
        carrier: &Carrier,
        manifest: &Manifest,
        stop: &dyn Fn() -> bool,
    ) -> Result<(), carrier::Error> {
        let hashes = manifest
            .replicas
            .values()
            .filter(|it| it.kind == Kind::File)
            .filter_map(|it| it.base.hash);
        let found = hashes.filter_map(|hash| {
            carrier
                .content(&hash)
                .map(|chunks| ((carrier.position(chunks), hash), chunks))
        });
        let mut reader = Reader::new(carrier);
        for ((_, hash), chunks) in BTreeMap::from_iter(found) {
            if !stop() && self.fs.store.content(&hash, None).is_err() {
                reader.copy(&hash, chunks, &mut io::sink())?;
            }
        }
        Ok(())
    }

    /// Caches the files that the share shows as the other device had them, while there is room.
    /// Offline, that device's listings stand in for those that we lack. Returns how many files were
    /// cached.
    pub(super) fn take_replicas(
        &self,
        carrier: &Carrier,
        manifest: &Manifest,
        stop: &dyn Fn() -> bool,
    ) -> Result<u64, carrier::Error> {
        let (is_online, mut files, mut listed) =
            (self.fs.remote.is_online(), Vec::new(), Vec::new());
        for (path, replica) in &manifest.replicas {
            let content = replica
                .base
                .hash
                .filter(|_| replica.kind == Kind::File)
                .and_then(|it| Some((it, carrier.content(&it)?)));
            if is_online && content.is_none() {
                continue;
            }
            let source = if is_online {
                Source::Share
            } else {
                Source::Hearsay(replica)
            };
            if locate(&self.fs, path.as_path(), source)?.is_some() {
                files.extend(
                    content.map(|(hash, chunks)| (carrier.position(chunks), hash, chunks, replica)),
                );
                listed.extend(replica.listed.then(|| path.as_path()));
            }
        }
        for path in listed {
            locate(&self.fs, path, Source::Nothing)?
                .map_or(Ok(()), |dir| believe_listed(&mut self.fs.state(), dir))?;
        }
        files.sort_unstable_by_key(|file| file.0);
        let (mut reader, mut cached) = (Reader::new(carrier), 0);
        for (_, hash, chunks, replica) in files {
            let size = carrier.size_of(chunks);
            let fits = self
                .fs
                .settings
                .cache_size
                .is_none_or(|limit| self.fs.state().totals().cached_bytes + size <= limit);
            if stop()
                || !fits
                || size > self.fs.space.disk_room()?
                || size != replica.base.stamp.size
            {
                continue;
            }
            let route = locate(
                &self.fs,
                Path::new(replica.base.path.as_path()),
                Source::Nothing,
            )?
            .map(|id| self.fs.engine.lister.lease_path(id));
            let Some(Ok(Some(route))) = route else {
                continue;
            };
            let lacks = route.node.kind == Kind::File
                && route.node.cached.is_none()
                && route.node.place.is_some();
            let base = route
                .node
                .base
                .clone()
                .filter(|base| lacks && base.stamp.rounds_to(replica.base.stamp));
            let Some(base) = base.filter(|base| base.hash.is_none_or(|known| known == hash)) else {
                continue;
            };
            let mut content = self.fs.store.scratch()?;
            reader.copy(&hash, chunks, &mut content.file)?;
            match self.fs.fetcher.install(
                &route,
                Arrived {
                    content,
                    hash,
                    base,
                    xattrs: Xattrs::new(),
                },
            ) {
                Ok(()) => cached += 1,
                Err(Fault::Local(error)) if error.raw_os_error().is_some() => {
                    return Err(error.into());
                }
                Err(_) => {}
            }
        }
        Ok(cached)
    }
}
