//! What the commands about devices get back.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::keyring::Trusted;
use super::model::Value;
use crate::overlay::Problem;
use crate::types::{Bytes, Time};

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Pushed {
    #[serde(default)]
    pub paths: Vec<PathChange>,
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
    #[serde(default)]
    pub paths: Vec<PathChange>,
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

/// What moves from one device to another.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct PathChange {
    pub path: Bytes,
    pub change: Change,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Change {
    Create,
    Edit,
    Delete,
    Attributes,
    /// No change: a copy of what the share or a snapshot has, for `--full`.
    Copy,
}

impl Change {
    pub(super) fn between(before: &Value, after: &Value) -> Self {
        match (before, after) {
            (_, Value::Absent) => Self::Delete,
            (Value::Absent, _) => Self::Create,
            _ if before.may_be_same(after) => Self::Attributes,
            _ => Self::Edit,
        }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Create => "create",
            Self::Edit => "edit",
            Self::Delete => "delete",
            Self::Attributes => "attributes",
            Self::Copy => "copy",
        }
    }
}

/// By path.
pub(super) type Changes = BTreeMap<Bytes, Change>;

pub(super) fn rows(changes: Changes) -> Vec<PathChange> {
    let row = |(path, change)| PathChange { path, change };
    changes.into_iter().map(row).collect()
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
