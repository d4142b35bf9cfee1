//! What the commands about devices get back.

use serde::{Deserialize, Serialize};

use super::keyring::Trusted;
use crate::overlay::Problem;
use crate::types::{Bytes, Time};

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Pushed {
    pub changes: u64,
    /// Written to the carrier.
    pub bytes: u64,
    pub fingerprint: String,
    /// Renames that stay with this device.
    #[serde(default)]
    pub held: Vec<Problem>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Pulled {
    pub changes: u64,
    pub merged: u64,
    /// Files of the share that were put in the cache.
    pub cached: u64,
    /// What arrived under another name, because its own was taken.
    pub renamed: Vec<Renamed>,
    /// What waits for a later pull.
    pub held: Vec<Problem>,
    pub conflicts: u64,
    pub problems: u64,
    /// The devices that this pull began to trust.
    pub trusted: Vec<DeviceRow>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Renamed {
    pub path: Bytes,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct DeviceRow {
    pub name: String,
    pub fingerprint: String,
    /// When its key was made, or first trusted.
    pub time: Time,
    pub this: bool,
}

impl DeviceRow {
    pub(super) fn of(known: &Trusted, this: bool) -> Self {
        Self {
            name: known.name.clone(),
            fingerprint: known.key.fingerprint(),
            time: known.time,
            this,
        }
    }
}
