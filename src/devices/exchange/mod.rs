//! Keeping a ledger and the tree in step.
//!
//! `stock` turns what changed in the tree into revisions. `intake` takes in another device's, by
//! way of `combine` where both changed a path. `install` then changes the tree as a program would,
//! and `bases` tells replay what it has to know.

mod bases;
mod bookkeeping;
mod combine;
mod databases;
mod found;
mod hearsay;
mod install;
mod intake;
mod preview;
mod renames;
mod stock;
mod stragglers;
mod versions;

use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};

use parking_lot::MutexGuard;

pub use self::found::plain_mode;
pub use self::hearsay::{Source, believe_listed, locate, note_arrival_in};
pub use self::install::make_dir;
pub use self::intake::{Offer, Taken, Wanted};
use self::renames::HeldRenames;
pub use self::versions::{ancestry, file_of};
use super::ledger::{GRAFTED_FILE, Ledger, Scope};
use super::model::{Graph, Known, Revision, RevisionId, Value};
use super::{Devices, legacy};
use crate::overlay::Overlay;
use crate::replaylog::ReplayPause;
use crate::types::{Bytes, VersionId};

/// The graph of each path.
pub type Graphs = BTreeMap<Bytes, Graph>;

/// One device's turn with a ledger. Meanwhile no step of replay starts.
pub struct Exchange<'a> {
    fs: &'a Overlay,
    pub scope: Scope,
    pub ledger: Ledger,
    pub held: HeldRenames,
    _pause: ReplayPause<'a>,
    _ledger_dir: MutexGuard<'a, std::path::PathBuf>,
}

impl Devices {
    /// Opens a ledger, and brings it up to date.
    pub(super) fn exchange(&self, scope: Scope) -> io::Result<Exchange<'_>> {
        let mut exchange = self.open_ledger(scope)?;
        exchange.take_stock()?;
        Ok(exchange)
    }

    /// Opens a ledger as the last exchange left it.
    pub(super) fn open_ledger(&self, scope: Scope) -> io::Result<Exchange<'_>> {
        let dir = self.ledger_dir.lock();
        let fs = &*self.fs;
        let mut ledger = Ledger::open(&dir, &scope)?;
        if ledger.is_new() {
            legacy::fill_ledger(fs, &scope, &mut ledger)?;
        }
        Ok(Exchange {
            fs,
            scope,
            ledger,
            held: HeldRenames::default(),
            _pause: fs.engine.pause_replay(),
            _ledger_dir: dir,
        })
    }
}

impl Exchange<'_> {
    fn is_for_share(&self) -> bool {
        self.scope == Scope::Share
    }

    /// Where one of the ledger's paths is, from the scope's anchor.
    fn local_path<'p>(&'p self, path: &'p Bytes) -> &'p Path {
        match &self.scope {
            Scope::File(_, name) if path.as_path() == Path::new(GRAFTED_FILE) => name.as_path(),
            _ => path.as_path(),
        }
    }

    /// Where one of the ledger's paths is in the mount.
    pub fn mount_path(&self, path: &Bytes) -> PathBuf {
        self.fs
            .state()
            .tree()
            .path(self.scope.anchor())
            .join(self.local_path(path))
    }

    /// Adds what the share was seen to have at a path.
    fn add_root(&mut self, path: &Bytes, value: Value, version: Option<VersionId>) -> RevisionId {
        let known = Known {
            revision: Revision::root(path.clone(), value),
            version,
            sent: Some(self.fs.clock.now()),
        };
        self.ledger.entry(path).graph.insert(known)
    }

    /// A change that this device has made.
    fn own_revision(
        &self,
        path: &Bytes,
        value: Value,
        parents: impl IntoIterator<Item = RevisionId>,
    ) -> Revision {
        Revision {
            author: Some(self.fs.settings.device.clone()),
            counter: self.fs.state().new_id().0,
            ..Revision::automatic(path.clone(), value, parents)
        }
    }
}
