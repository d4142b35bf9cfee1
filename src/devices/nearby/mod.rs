//! `nearby=on`: exchanging with trusted devices on the network.
//!
//! `discovery` finds them. When this device's `offer` changes it pokes each `neighbour`, which then
//! calls back to `take` the news. `listener` and `answer` are the other end of those calls, and
//! `reads` uses them for files of the share.

mod answer;
mod discovery;
mod download;
mod inbox;
mod link;
mod listener;
mod neighbour;
mod network;
mod offer;
mod pairing;
mod pool;
mod reads;
mod sightings;
mod take;
mod tls;
mod wire;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

pub use self::discovery::{DISCOVERY_ARG, discovery_main};
pub use self::neighbour::Standing;
use self::network::{Network, SEARCH_EVERY};
pub use self::pairing::{NeighbourRow, WHAT_TRUST_ALLOWS};
use super::Devices;
use crate::overlay::Error;
use crate::replaylog::Notifier;

#[cfg(fuzzing)]
pub mod fuzzed {
    pub use super::discovery::Announcement;
    pub use super::offer::Received;
    pub use super::wire::{Chunk, Hello, Request, Wire};
    pub use crate::devices::keyring::DeviceId;
}

/// Changes come in bursts, and one offer serves the whole burst.
const BURST: Duration = Duration::from_millis(200);
/// Making an offer stops replay, so it is followed by a pause of this many times its length.
const PAUSE_AFTER_COST: u32 = 2;
const LONGEST_PAUSE: Duration = Duration::from_secs(10);
const AFTER_FAILURE: Duration = Duration::from_secs(10);

pub struct Nearby {
    is_on: AtomicBool,
    /// Rings when it is turned on.
    notifier: Notifier,
    /// `None` while off, paused or failing. It may be asked for under the tree's lock.
    network: Mutex<Option<Arc<Network>>>,
    /// Locked while the network starts or stops.
    switching: Mutex<()>,
    /// The offer may have changed without a record in the log.
    is_stale: AtomicBool,
    warning: Mutex<Option<String>>,
}

impl Nearby {
    pub fn new(is_on: bool) -> Self {
        Self {
            is_on: is_on.into(),
            notifier: Notifier::default(),
            network: Mutex::default(),
            switching: Mutex::default(),
            is_stale: AtomicBool::new(false),
            warning: Mutex::default(),
        }
    }
}

impl Devices {
    pub fn is_nearby_on(&self) -> bool {
        self.nearby.is_on.load(Ordering::Relaxed)
    }

    pub fn turn_nearby(self: &Arc<Self>, on: bool) -> Result<(), Error> {
        self.nearby.is_on.store(on, Ordering::Relaxed);
        let outcome = self.follow_switch();
        self.nearby.notifier.notify();
        self.wake_nearby();
        outcome
    }

    pub(super) fn network(&self) -> Option<Arc<Network>> {
        self.nearby.network.lock().clone()
    }

    /// Whom this device trusts, or what may travel, has changed.
    pub(super) fn reconsider_nearby(&self) -> Result<(), Error> {
        let _turn = self.nearby.switching.lock();
        let Some(network) = self.network() else {
            return Ok(());
        };
        network.offers.withdraw();
        self.wake_nearby();
        network.follow_keyring()
    }

    pub(super) fn wake_nearby(&self) {
        self.nearby.is_stale.store(true, Ordering::Relaxed);
        self.fs.store.signals.changed.raise();
    }

    pub(super) fn nearby_warnings(&self) -> Vec<String> {
        let mut warnings = Vec::from_iter(self.nearby.warning.lock().clone());
        for neighbour in self.network().iter().flat_map(|it| it.neighbours()) {
            warnings.extend(neighbour.warning.lock().clone());
        }
        warnings
    }

    /// Joins or leaves the network, as the switch and `pause` say.
    pub fn follow_switch(self: &Arc<Self>) -> Result<(), Error> {
        let _turn = self.nearby.switching.lock();
        let is_wanted = self.is_nearby_on() && !self.fs.state().metadata().paused;
        let failed = |cause: String| {
            Error::Failed(format!(
                "cannot look for nearby devices: {cause}; it is tried again"
            ))
        };
        match self.network() {
            Some(network) => {
                let failure = network.failure.lock().take();
                if !is_wanted || failure.is_some() {
                    *self.nearby.network.lock() = None;
                    network.stop();
                }
                failure.map_or(Ok(()), |cause| Err(failed(cause)))
            }
            None if is_wanted => {
                let network = Network::start(self).map_err(|error| failed(error.to_string()))?;
                *self.nearby.network.lock() = Some(network);
                Ok(())
            }
            None => Ok(()),
        }
    }

    /// Runs for as long as the mount does. While nothing changes, it does not wake.
    pub(super) fn tend_nearby(self: &Arc<Self>) {
        let changes = &self.fs.store.signals.changed;
        let mut offered_at = None;
        while !self.fs.store.is_stopped() {
            let seen = changes.get();
            let began = Instant::now();
            let outcome = self
                .follow_switch()
                .and_then(|()| self.serve_neighbours(&mut offered_at));
            self.warn("nearby", &self.nearby.warning, outcome.as_ref().err());
            thread::sleep((began.elapsed() * PAUSE_AFTER_COST).min(LONGEST_PAUSE));
            if !self.is_nearby_on() {
                self.nearby.notifier.wait(None);
                continue;
            }
            match outcome {
                Err(_) => _ = self.nearby.notifier.wait(Some(AFTER_FAILURE)),
                Ok(Some(limit)) => changes.wait_past(seen, limit),
                Ok(None) => changes.wait_past_without_limit(seen),
            }
            thread::sleep(BURST);
        }
    }

    /// `offered_at` is the log's last record when the offer was made. Returns when to come back if
    /// nothing changes.
    fn serve_neighbours(&self, offered_at: &mut Option<u64>) -> Result<Option<Duration>, Error> {
        let Some(network) = self.network() else {
            *offered_at = None;
            return Ok(None);
        };
        network.announce();
        let has_share = self.fs.remote.is_online();
        network.note_link(has_share);
        let paired = network.paired();
        let is_needed = paired
            .iter()
            .any(|it| !it.has_share.load(Ordering::Relaxed));
        self.fs.state().set_offers_first(is_needed);
        if paired.is_empty() {
            // Whoever comes must not get it after the share has gone on.
            network.offers.withdraw();
            *offered_at = None;
        } else if is_needed || !has_share || !network.offers.is_all_sent() {
            self.fs.store.scan().map_err(Error::of_cache)?;
            let record = Some(self.fs.state().record_number());
            if self.nearby.is_stale.swap(false, Ordering::Relaxed) || record != *offered_at {
                *offered_at = None;
                network.renew_offer().map_err(Error::of_cache)?;
                *offered_at = record;
            }
        }
        let has_work = self.fs.state().tree().pending().next().is_some();
        if has_work && paired.len() < network.neighbours().len() && !has_share {
            network.search_if_due();
            return Ok(Some(SEARCH_EVERY));
        }
        Ok(None)
    }
}
