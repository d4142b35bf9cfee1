//! `push`: writing this device's unsent work, with its ancestry, to a carrier.

use std::io::{self, Read};
use std::path::PathBuf;
use std::sync::Arc;

use super::cargo::{Cargo, copies_in};
use super::carrier::{self, Carrier, Load, Manifest, Written};
use super::exchange::Exchange;
use super::ledger::Scope;

use super::report::{self, Change};
use super::selection::Selection;
use super::{Devices, Dock, Pushed};
use crate::overlay::{Content, Error, Problem, Watch, unreadable};
use crate::types::{Bytes, Hash, Id, shown};

const HELD_RENAME: &str = "it was renamed, and is not wholly cached or is in a conflict; this device sends it to the share";
const HELD_HALF: &str = "it was moved to a path that is not pushed, or has travel=no; this device sends that to the share";

#[derive(Clone, Default)]
pub struct PushFlags {
    /// Only what is at or below these. With none, everything.
    pub paths: Vec<Bytes>,
    pub full: bool,
    pub compact: bool,
    pub any_share: bool,
    /// Say what would be written, and change nothing.
    pub dry_run: bool,
}

/// As in [`Load`].
pub(super) struct Manner {
    pub compact: bool,
    pub announce: bool,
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

    pub(super) fn selection(&self, tops: Vec<Bytes>) -> Selection {
        Selection::new(self.fs.state().rules.clone(), tops)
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
        let carrier = dock.scan(earlier)?;
        let id = self.keyring()?.id();
        let others: Vec<_> = carrier
            .authors
            .iter()
            .filter(|author| author.id != id)
            .collect();
        if !(flags.dry_run && flags.any_share) {
            self.check_shares(dock, &others, flags.any_share)?;
        }
        let _no_eviction = flags.full.then(|| self.fs.space.hold());
        let selection = self.selection(flags.paths.clone());
        let nothing = Manifest::default();
        let pushed = carrier.author(id).map_or(&nothing, |own| &own.manifest);

        let mut exchange = self.open_ledger(Scope::Share).map_err(unreadable)?;
        for path in &flags.paths {
            exchange.check_known(path)?;
        }
        let unstocked = if flags.dry_run {
            exchange.preview_stock(&selection)
        } else {
            exchange.take_stock().map(|()| report::Changes::new())
        };
        let unstocked = unstocked.map_err(unreadable)?;
        let history = &self.fs.store.history;
        let mut cargo = Cargo::of(&exchange, history, &selection).map_err(unreadable)?;
        let held = held_back(&exchange, &selection);
        drop(exchange);
        let omitted = cargo.omit_sent_content(&carrier);

        if flags.full {
            self.add_replicas(&mut cargo.manifest, &selection)
                .map_err(unreadable)?;
            cargo.contents.extend(copies_in(&cargo.manifest));
        }
        cargo.keep_copies(pushed, &carrier, |path, is_dir| {
            let is_renewed = flags.full && selection.covers(path, is_dir);
            selection.is_allowed(path, is_dir) && !is_renewed
        });
        if selection.is_partial() {
            cargo.keep_changes(pushed, &carrier, &selection);
        }
        let mut changes = cargo.manifest.changes_since(pushed);
        changes.retain(|path, change| *change == Change::Copy || !omitted.contains(path));
        changes.extend(unstocked);
        let mut bytes = 0;
        if !flags.dry_run {
            let manner = Manner {
                compact: flags.compact,
                announce: earlier.is_none(),
            };
            bytes = self.load(dock, &carrier, cargo, manner, stop)?.bytes;
        }
        Ok(Pushed {
            changes: changes.values().filter(|it| **it != Change::Copy).count() as u64,
            paths: report::rows(changes),
            bytes,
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
        Manner { compact, announce }: Manner,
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
}

/// The changes that were asked for, and that stay with this device.
fn held_back(exchange: &Exchange, selection: &Selection) -> Vec<Problem> {
    let mut held = Vec::new();
    let mut hold = |path: Bytes, why: &str| {
        if selection.covers(&path, false) {
            let error = why.into();
            held.push(Problem { path, error });
        }
    };
    for target in &exchange.held.targets {
        hold(target.as_path().into(), HELD_RENAME);
    }
    for (path, entry) in &exchange.ledger.entries {
        let is_unsent = entry.shown().is_some_and(|known| !known.is_sent());
        if is_unsent && !selection.covers_graph(path, &entry.graph) {
            hold(path.clone(), HELD_HALF);
        }
    }
    held
}
