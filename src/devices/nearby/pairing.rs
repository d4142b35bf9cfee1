//! `nearby` and `devices --trust`: who is in sight, and choosing among them.

use std::collections::BTreeSet;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::neighbour::Standing;
use super::network::Network;
use crate::devices::{DeviceRow, Devices};
use crate::overlay::Error;
use crate::remote::Label;
use crate::types::Bytes;

/// Anybody on the network can make keys until a shorter beginning fits.
const LEAST_PREFIX: usize = 16;

/// Said wherever a device is about to be trusted, or has just been.
pub const WHAT_TRUST_ALLOWS: &str = "It can read your unsent work and every file that is cached on this device, \
    also those that the share would refuse it. It can change or delete any file in this folder, \
    and this device then sends that to the share under your login.";

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct NeighbourRow {
    pub name: String,
    pub fingerprint: String,
    pub trusted: bool,
    pub state: Standing,
}

impl Devices {
    fn network_or_why(&self) -> Result<Arc<Network>, Error> {
        if let Some(network) = self.network() {
            return Ok(network);
        }
        Err(Error::Failed(if !self.is_nearby_on() {
            "this mount does not look for other devices; run `stashfs nearby --turn on`".into()
        } else if self.fs.state().metadata().paused {
            "while paused, this mount does not look for other devices; run `stashfs resume`".into()
        } else {
            let warning = self.nearby.warning.lock().clone();
            warning.unwrap_or(
                "this mount is only starting to look for other devices; try again".into(),
            )
        }))
    }

    /// Those of this share and those that are trusted, or else `all`.
    pub fn in_sight(&self, all: bool) -> Result<Vec<NeighbourRow>, Error> {
        let network = self.network_or_why()?;
        network.search_if_due();
        let ours = network.share();
        let other_names = self.keyring()?.shares;
        let tags = BTreeSet::from_iter(ours.iter().chain(&other_names).map(Label::tag));
        let mut seen = network.sightings.devices();
        let mut rows = Vec::new();
        for neighbour in network.neighbours() {
            let state = neighbour.standing();
            if seen.remove(&neighbour.id).is_some() || state == Standing::Paired {
                rows.push(NeighbourRow {
                    name: neighbour.name.to_string(),
                    fingerprint: neighbour.id.fingerprint(),
                    trusted: true,
                    state,
                });
            }
        }
        for stranger in seen.into_values() {
            let is_ours = ours.is_none() || stranger.share.is_none_or(|tag| tags.contains(&tag));
            if is_ours || all {
                rows.push(NeighbourRow {
                    name: stranger.name,
                    fingerprint: stranger.key.fingerprint(),
                    trusted: false,
                    state: if is_ours {
                        Standing::Untrusted
                    } else {
                        Standing::OtherShare
                    },
                });
            }
        }
        Ok(rows)
    }

    /// Trusts the device in sight whose fingerprint begins so.
    pub fn trust_neighbour(&self, typed: &str, any_share: bool) -> Result<DeviceRow, Error> {
        let shown = Bytes::from(typed);
        let prefix = typed.replace(' ', "").to_lowercase();
        if prefix.len() < LEAST_PREFIX || !prefix.bytes().all(|byte| byte.is_ascii_hexdigit()) {
            return Err(Error::Usage(format!(
                "{shown}: give at least {LEAST_PREFIX} digits of the fingerprint, as `stashfs devices` shows it on the other device"
            )));
        }
        let network = self.network_or_why()?;
        let mut seen = network.sightings.devices().into_values();
        let Some(found) = seen.find(|it| it.key.fingerprint().starts_with(&prefix)) else {
            return Err(Error::Failed(format!(
                "{shown}: no device in sight has this fingerprint; see `stashfs nearby`"
            )));
        };
        if any_share {
            network.of_any_share.lock().insert(found.key);
        }
        self.trust([(found.key, &*found.name)])?;

        let keyring = self.keyring()?;
        let trusted = keyring.known.iter().find(|known| known.key == found.key);
        let dropped = || Error::Failed(format!("{shown}: it was dropped meanwhile; try again"));
        Ok(DeviceRow::of(trusted.ok_or_else(dropped)?, false))
    }
}
