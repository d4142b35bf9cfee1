//! What each command does, one file for each family. The console parses a command, and shows what
//! it returns.

mod cleaning;
mod coverage;
mod diff;
mod document_diff;
mod follow;
mod log;
mod pins;
mod report;
mod resolve;
mod restore;
mod settings;
mod snapshots;
mod status;
mod sync;
mod undo;

use std::sync::Arc;

use parking_lot::Mutex;

pub use self::report::*;

use crate::devices::Devices;
use crate::overlay::Overlay;
use crate::types::Time;

pub struct Commands {
    overlay: Arc<Overlay>,
    devices: Arc<Devices>,
    /// Locked before the tree, and until the new rules are applied, so that two `rule` commands
    /// lose no change.
    setting_rule: Mutex<()>,
    /// Events before this have been shown at the end of a `sync`.
    shown_until: Mutex<Time>,
}

impl Commands {
    pub fn new(overlay: Arc<Overlay>, devices: Arc<Devices>) -> Self {
        Self {
            shown_until: Mutex::new(overlay.clock.now()),
            overlay,
            devices,
            setting_rule: Mutex::default(),
        }
    }

    /// `push`, `pull`, `graft` and `devices` are its methods.
    pub fn devices(&self) -> &Arc<Devices> {
        &self.devices
    }
}

/// A test plays both the user and the kernel, through one handle.
#[cfg(test)]
impl std::ops::Deref for Commands {
    type Target = Overlay;

    fn deref(&self) -> &Overlay {
        &self.overlay
    }
}
