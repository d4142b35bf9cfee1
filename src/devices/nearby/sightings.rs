//! The devices that mDNS shows.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use parking_lot::Mutex;

use super::discovery::{Announcement, Discovered};
use crate::devices::keyring::DeviceId;

const MOST_SIGHTINGS: usize = 256;
/// Several services may claim one key.
const MOST_ADDRESSES: usize = 8;

/// By the service's full name.
#[derive(Default)]
pub struct Sightings(Mutex<BTreeMap<String, Discovered>>);

impl Sightings {
    /// Returns whether it is news. When there are too many, a stranger makes room.
    pub fn add(
        &self,
        service: String,
        sighting: Discovered,
        is_trusted: impl Fn(DeviceId) -> bool,
    ) -> bool {
        let mut all = self.0.lock();
        if all.len() >= MOST_SIGHTINGS && !all.contains_key(&service) {
            let least = all
                .iter()
                .min_by_key(|(_, it)| is_trusted(it.announcement.key));
            if let Some(service) = least.map(|(service, _)| service.clone()) {
                all.remove(&service);
            }
        }
        all.insert(service, sighting.clone()) != Some(sighting)
    }

    /// Returns whose it was.
    pub fn remove(&self, service: &str) -> Option<DeviceId> {
        Some(self.0.lock().remove(service)?.announcement.key)
    }

    pub fn addresses_of(&self, device: DeviceId) -> Vec<SocketAddr> {
        let all = self.0.lock();
        let own = all.values().filter(|it| it.announcement.key == device);
        own.flat_map(|it| it.addresses.clone())
            .take(MOST_ADDRESSES)
            .collect()
    }

    /// One for each key.
    pub fn devices(&self) -> BTreeMap<DeviceId, Announcement> {
        let all = self.0.lock();
        all.values()
            .map(|it| (it.announcement.key, it.announcement.clone()))
            .collect()
    }
}
