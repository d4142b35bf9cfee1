//! `push`: writing this device's unsent work, with its ancestry, to a carrier.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, Read};
use std::path::PathBuf;

use super::{Dock, Pushed};
use crate::history::carrier::{self, Carrier, Load, Manifest, Written};
use crate::history::{Agreed, Book, Shelf, is_plain_path};
use crate::merge::SIZE_LIMIT;
use crate::overlay::content::Content;
use crate::overlay::snapshots::unreadable;
use crate::overlay::sync::Watch;
use crate::overlay::{Error, Overlay};
use crate::types::{Hash, Id, Kind, shown};

/// How many earlier unsent versions of a file go with it.
const EARLIER: usize = 32;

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

impl Overlay {
    pub fn push(&self, dock: Dock, flags: PushFlags, watch: Watch) -> Result<Pushed, Error> {
        self.watched(watch, move |overlay, control| {
            overlay.make_versions().map_err(unreadable)?;
            overlay.push_to(&dock, None, flags, &|| control.is_given_up())
        })
    }

    /// `earlier` is given where nobody asked for this push.
    pub(super) fn push_to(
        &self,
        dock: &Dock,
        earlier: Option<&std::sync::Arc<Carrier>>,
        flags: PushFlags,
        stop: &dyn Fn() -> bool,
    ) -> Result<Pushed, Error> {
        let turn = self.devices.pushing.lock().entry(dock.path.clone()).or_default().clone();
        let _turn = turn.lock();
        let (carrier, id) = (dock.scan(earlier)?, self.keyring()?.id());
        let others: Vec<_> = carrier.authors.iter().filter(|author| author.id != id).collect();
        self.check_shares(dock, &others, flags.any_share)?;
        let _no_eviction = flags.full.then(|| self.space.hold());
        let mut exchange = self.exchange(Shelf::Share).map_err(unreadable)?;
        let mut cargo = exchange.take_stock(&[]).and_then(|()| self.cargo(&exchange.book)).map_err(unreadable)?;
        drop(exchange);
        if flags.full {
            self.add_replicas(&mut cargo.manifest).map_err(unreadable)?;
        } else if let Some(own) = carrier.author(id) {
            (cargo.manifest.replicas, cargo.manifest.shots) =
                (own.manifest.replicas.clone(), own.manifest.shots.clone());
        }
        let Manifest { replicas, shots, .. } = &cargo.manifest;
        let files =
            replicas.values().filter(|replica| replica.kind == Kind::File).filter_map(|replica| replica.base.hash);
        let copies = files.chain(shots.iter().map(|shot| shot.hash));
        cargo.contents.extend(copies.filter(|hash| flags.full || carrier.content(hash).is_some()));
        let written = self.load(dock, &carrier, cargo, (flags.compact, earlier.is_none()), stop)?;
        Ok(Pushed { changes: written.changes, bytes: written.bytes, fingerprint: id.fingerprint() })
    }

    pub(super) fn load(
        &self,
        dock: &Dock,
        carrier: &Carrier,
        Cargo { manifest, contents, vital }: Cargo,
        (compact, announce): (bool, bool),
        stop: &dyn Fn() -> bool,
    ) -> Result<Written, Error> {
        let (share, device) = (self.state().facts.share.label(), &self.settings.device);
        let (keyring, scratch) = (&self.keyring()?, &self.home.scratch());
        let source: carrier::Source = &|hash, take| self.hand_over(hash, vital.get(hash).copied(), take);
        let stop = &|| stop() || self.is_stopped();
        let load = Load { keyring, device, share, manifest, contents, source, compact, announce, scratch, stop };
        let written = carrier.push(load).map_err(|error| dock.failed(error))?;
        let Some((_, id)) = vital.iter().find(|(hash, _)| written.lacking.contains(*hash)) else { return Ok(written) };
        let path: PathBuf = self.state().tree.path(*id);
        Err(Error::Failed(format!("{}: it cannot be read, and all else is written; see `stashfs check`", shown(&path))))
    }

    fn hand_over(
        &self,
        hash: &Hash,
        holder: Option<Id>,
        take: &mut dyn FnMut(u64, &mut dyn Read) -> io::Result<()>,
    ) -> io::Result<()> {
        match self.content(hash, holder)? {
            Content::Cached(view) => take(view.size, &mut view.reader()),
            Content::Stored(_) => {
                let mut copy = tempfile::spooled_tempfile_in(1 << 20, self.home.scratch());
                if let Err(error) = self.copy_version(hash, &mut copy) {
                    // A loss of power may have torn the old copy of what is also a cached file.
                    let view = self.cached_content(hash)?.ok_or(error)?;
                    return take(view.size, &mut view.reader());
                }
                let size = io::Seek::stream_position(&mut copy)?;
                io::Seek::rewind(&mut copy).and_then(|()| take(size, &mut copy))
            }
        }
    }

    /// A book's rows with their versions. Of the share's book, only what the share lacks has its content with it.
    pub(super) fn cargo(&self, book: &Book) -> io::Result<Cargo> {
        let mut cargo = Cargo::default();
        for row in book.top_down().into_iter().filter_map(|key| book.get(key)) {
            let (mut change, ancestry) = (row.change.clone(), self.history.ancestry(row.change.version)?);
            // In the middle of a swap the share has it under a name of ours. Unsent work there travels without a base.
            let is_unsent =
                |base: &Agreed| ancestry.head().is_none_or(|head| head.hash.is_some() && head.hash != base.hash);
            let is_alive = change.is_alive();
            change.base.take_if(|base| is_alive && !is_plain_path(&base.path) && is_unsent(base));
            change.origin.take_if(|origin| !is_plain_path(origin));
            let Some(change) = Some(&change).filter(|change| change.is_sound()) else { continue };
            cargo.manifest.changes.insert(change.key, self.with_spared(change, &ancestry)?);
            cargo.manifest.versions.extend(ancestry.versions().iter().map(|version| (version.id, version.clone())));
            let Some((head, hash)) = ancestry.head().filter(|_| change.is_alive()).and_then(|it| Some((it, it.hash?)))
            else {
                continue;
            };
            let base = change.base.as_ref();
            if book.shelf != Shelf::Share {
                cargo.contents.extend(ancestry.versions().iter().filter_map(|version| version.hash));
            } else if base.is_some_and(|base| base.hash == Some(hash)) {
                cargo.contents.extend((!head.is_sighted()).then_some(hash));
                continue;
            }
            // A merge on the other device may start from any of these.
            let old = self.history.ancestry(base.and_then(|base| base.version))?;
            let earlier = ancestry.beyond(&old).take(1 + EARLIER).chain(old.head()).filter(|it| it.size <= SIZE_LIMIT);
            cargo.contents.extend(earlier.filter_map(|version| version.hash).chain([hash]));
            cargo.manifest.versions.extend(old.head().map(|version| (version.id, version.clone())));
            cargo
                .vital
                .extend(self.state().tree.get(row.node).filter(|it| it.hash() == Some(hash)).map(|it| (hash, it.id)));
        }
        Ok(cargo)
    }
}
