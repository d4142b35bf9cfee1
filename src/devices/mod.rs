//! Other devices: `push`, `pull`, `graft`, `peer=`, and whom this device trusts.
//!
//! `model` orders changes, and is pure. A `ledger` remembers them, and `exchange` keeps it in step
//! with the tree. A `carrier` moves them, and so does `nearby`. `legacy` reads what earlier releases
//! wrote.

mod cargo;
pub mod carrier;
mod dock;
mod exchange;
mod graft;
mod keyring;
mod ledger;
mod legacy;
mod model;
mod nearby;
mod peer;
mod pull;
mod push;
mod replicas;
mod report;
mod selection;
mod source;
mod spool;
mod trust;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;

pub use self::dock::Dock;
#[cfg(test)]
pub use self::keyring::Keyring;
use self::ledger::{Ledger, Scope};
#[cfg(fuzzing)]
pub use self::nearby::fuzzed;
pub use self::nearby::{DISCOVERY_ARG, NeighbourRow, Standing, WHAT_TRUST_ALLOWS, discovery_main};
#[cfg(test)]
pub use self::peer::Round;
pub use self::pull::PullFlags;
pub use self::push::PushFlags;
pub use self::report::{DeviceRow, PathChange, Pulled, Pushed};
use crate::overlay::{Error, Overlay};
use crate::replaylog::By;

pub struct Devices {
    fs: Arc<Overlay>,
    /// Where the keyring's file is. Locked while that is read and written.
    keyring_dir: Mutex<PathBuf>,
    /// Where the ledgers are. Locked while one is open.
    ledger_dir: Mutex<PathBuf>,
    /// By carrier.
    pushing: Mutex<BTreeMap<PathBuf, Arc<Mutex<push::Turn>>>>,
    peer: peer::Peer,
    nearby: nearby::Nearby,
}

impl Devices {
    /// Call it before replay starts.
    pub fn new(fs: Arc<Overlay>) -> Arc<Self> {
        let devices = Arc::new(Self {
            keyring_dir: Mutex::new(fs.store.home.path()),
            ledger_dir: Mutex::new(fs.store.home.path()),
            nearby: nearby::Nearby::new(fs.settings.nearby),
            fs,
            pushing: Mutex::default(),
            peer: peer::Peer::default(),
        });
        devices.take_over_old_exchange();
        devices.fs.fetcher.set_nearby(Arc::downgrade(&devices) as _);
        devices
    }

    /// Starts to look for the `peer=` carrier and for neighbours, if the options ask for that.
    pub fn start(self: &Arc<Self>) {
        // A failure shows at the next try. This one is so that the first command finds it running.
        let _ = self.follow_switch();
        for tend in [Self::tend_peer, Self::tend_nearby] {
            let devices = self.clone();
            self.fs.spawn(move |_| tend(&devices));
        }
    }

    /// Whom this device trusts, or what may travel, has changed.
    pub fn reconsider(&self) -> Result<(), Error> {
        self.peer.reconsider();
        self.reconsider_nearby()
    }

    fn event(&self, kind: &str, text: String) {
        let mut state = self.fs.state();
        let event = state.event(kind, Path::new(""), text);
        // A full disk has its own warning.
        let _ = state.commit(By::Us, vec![event]);
    }

    /// Replaces a warning. A new one is also an event of this kind.
    fn warn(&self, kind: &str, warning: &Mutex<Option<String>>, cause: Option<impl ToString>) {
        let text = cause.map(|cause| cause.to_string());
        let old = std::mem::replace(&mut *warning.lock(), text.clone());
        if text != old
            && !self.fs.store.is_stopped()
            && let Some(text) = text
        {
            self.event(kind, text);
        }
    }

    /// Work that travelled under an earlier release needs a ledger, so that replay recognises it on
    /// the share.
    fn take_over_old_exchange(&self) {
        let has_travelled = self.fs.state().tree().pending().any(|node| node.travelled);
        if has_travelled
            && !Ledger::exists(&self.fs.store.home.path(), &Scope::Share)
            && let Err(error) = self.exchange(Scope::Share)
        {
            tracing::warn!(
                "cannot take over an exchange that was under way, which may cause conflicts: {error}"
            );
        }
    }
}
