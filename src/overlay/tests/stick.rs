//! Several laptops on one share, and a carrier in memory.

use std::path::Path;
use std::sync::Arc;

use super::device::Device;
use crate::devices::Dock;
use crate::devices::{PullFlags, Pulled, PushFlags, Pushed};
use crate::overlay::{Error, Settings};
use crate::remote::fake::{FakeShare, Profile};
use crate::types::ManualClock;

pub const TRUST: PullFlags = PullFlags {
    trust: true,
    any_share: false,
    dry_run: false,
};

pub struct Stick(pub Arc<FakeShare>);

impl Stick {
    pub fn new(device: &Device) -> Self {
        Self(FakeShare::new(Profile::EXFAT, device.clock.clone()))
    }

    pub fn dock(&self, device: &Device) -> Dock {
        device
            .devices()
            .dock_on(Path::new("/stick"), self.0.clone())
    }

    pub fn push_with(&self, device: &Device, flags: PushFlags) -> Result<Pushed, Error> {
        device
            .devices()
            .push(self.dock(device), flags, &mut |_| true)
    }

    pub fn pull_with(&self, device: &Device, flags: PullFlags) -> Result<Pulled, Error> {
        device
            .devices()
            .pull(self.dock(device), flags, &mut |_| true)
    }

    pub fn push(&self, device: &Device) -> Pushed {
        self.push_with(device, PushFlags::default()).unwrap()
    }

    pub fn pull(&self, device: &Device) -> Pulled {
        self.pull_with(device, TRUST).unwrap()
    }

    /// Nothing may be held back.
    #[track_caller]
    pub fn carry(&self, from: &Device, to: &Device) -> Pulled {
        self.push(from);
        let pulled = self.pull(to);
        assert!(pulled.held.is_empty(), "{pulled:?}");
        pulled
    }
}

pub fn named(share: &Arc<FakeShare>, clock: &Arc<ManualClock>, number: usize) -> Device {
    Device::on(
        share.clone(),
        clock.clone(),
        Settings {
            device: format!("dev{number}"),
            ..Settings::default()
        },
    )
}

/// Disconnected, after each has read a share that has long held `files`.
pub fn devices<const N: usize>(files: &[(&str, &str)]) -> ([Device; N], Stick) {
    let clock = Arc::new(ManualClock::default());
    let share = FakeShare::new(Profile::LOCAL, clock.clone());
    let devices: [Device; N] = std::array::from_fn(|at| {
        named(&share, &clock, at).leaving_with(if at == 0 { files } else { &[] })
    });
    let stick = Stick::new(&devices[0]);
    (devices, stick)
}
