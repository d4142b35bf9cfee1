//! Other devices: `push`, `pull`, `graft`, `peer=`, and whom this device trusts.
//!
//! `model` orders changes, and is pure. A `ledger` remembers them, and `exchange` keeps it in step
//! with the tree. A `carrier` moves them. `legacy` reads what earlier releases wrote.

pub mod carrier;
mod dock;
mod exchange;
mod graft;
mod keyring;
mod ledger;
mod legacy;
mod model;
mod peer;
mod pull;
mod push;
mod replicas;
mod report;
mod spool;
mod trust;

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;

use parking_lot::Mutex;

pub use self::dock::Dock;
#[cfg(test)]
pub use self::keyring::Keyring;
use self::ledger::{Ledger, Scope};
#[cfg(test)]
pub use self::peer::Round;
pub use self::pull::PullFlags;
pub use self::push::PushFlags;
pub use self::report::{DeviceRow, Pulled, Pushed};
use crate::overlay::Overlay;

pub struct Devices {
    fs: Arc<Overlay>,
    /// Where the keyring's file is. Locked while that is read and written.
    keyring_dir: Mutex<PathBuf>,
    /// Where the ledgers are. Locked while one is open.
    ledger_dir: Mutex<PathBuf>,
    /// By carrier.
    pushing: Mutex<BTreeMap<PathBuf, Arc<Mutex<push::Turn>>>>,
    peer: peer::Peer,
}

impl Devices {
    /// Call it before replay starts.
    pub fn new(fs: Arc<Overlay>) -> Arc<Self> {
        let devices = Arc::new(Self {
            keyring_dir: Mutex::new(fs.store.home.path()),
            ledger_dir: Mutex::new(fs.store.home.path()),
            fs,
            pushing: Mutex::default(),
            peer: peer::Peer::default(),
        });
        devices.take_over_old_exchange();
        if devices.fs.settings.peer.is_some() {
            devices.serve_reads();
        }
        devices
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
