//! The rows that commands answer with.

use serde::{Deserialize, Serialize};

use crate::history::Event;
use crate::overlay::Seen;
use crate::remote::Link;
use crate::types::{Bytes, Kind, Time};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Status {
    pub link: Link,
    pub why: String,
    pub pending: u64,
    pub pending_bytes: u64,
    pub conflicts: u64,
    pub problems: u64,
    pub paused: bool,
    /// Pinned files that are not here yet.
    pub unfetched: u64,
    pub unfetched_bytes: u64,
    pub cached_bytes: u64,
    pub history_bytes: u64,
    pub warnings: Vec<String>,
    /// Files that exist only here by rule.
    #[serde(default)]
    pub local: u64,
    /// Those of the pending changes that are deletions.
    #[serde(default)]
    pub deletions: u64,
    /// Why the share may lack more than what is pending.
    #[serde(default)]
    pub doubt: Option<Doubt>,
    #[serde(default)]
    pub resting: Option<Resting>,
    #[serde(default)]
    pub setback: Option<SetbackRow>,
}

/// What a follower of a mount is told.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum News {
    Status(Box<Status>),
    Event(Event),
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Doubt {
    NeverReached,
    /// Its path was an empty directory with nothing mounted on it.
    MaybeUnmounted,
    Held,
    Refilling,
    /// DIR is still being searched for changes made while unmounted.
    Searching,
}

/// Deletions that history could not undo, and that wait before they are sent.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Resting {
    pub path: Bytes,
    pub deletions: u64,
    /// Of being online.
    pub seconds_left: u64,
}

/// Many files that the share lost, or turned back, at once.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct SetbackRow {
    pub path: Bytes,
    pub removed: u64,
    pub older: u64,
    /// The WHEN that brings them back.
    pub at: String,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PinRow {
    pub path: Bytes,
    pub bytes: u64,
    pub missing_bytes: u64,
    /// False also while a directory in it has not been listed.
    pub whole: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct DeletedRow {
    pub path: Bytes,
    pub time: Time,
    pub by: DeletedBy,
    /// All its content is in history.
    pub kept: bool,
    pub kind: Kind,
    pub files: u64,
    /// The share still has it.
    pub pending: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum DeletedBy {
    Here,
    Share,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Listed {
    pub path: Bytes,
    pub kind: Kind,
    pub size: u64,
    pub state: String,
    pub pinned: bool,
    /// Every byte at and below it is here.
    #[serde(default)]
    pub whole: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Pending {
    pub path: Bytes,
    pub change: String,
    pub from: Option<Bytes>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Synced {
    pub sent: u64,
    pub merged: u64,
    pub brought_back: u64,
    pub conflicts: u64,
    pub problems: u64,
    #[serde(default)]
    pub local: u64,
    #[serde(default)]
    pub doubt: Option<Doubt>,
    #[serde(default)]
    pub setback: Option<SetbackRow>,
    /// Git refs that both sides have moved since the last `sync`.
    #[serde(default)]
    pub diverged: Vec<Event>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum EndHold {
    Accept,
    Refill,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ConflictRow {
    pub path: Bytes,
    pub kind: String,
    pub reason: String,
    pub mine: Side,
    pub theirs: Side,
    pub seen: Seen,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Side {
    pub kind: Kind,
    pub size: u64,
    pub mtime: Time,
    pub uid: u32,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Sides {
    pub base: Vec<u8>,
    pub mine: Vec<u8>,
    pub theirs: Vec<u8>,
    pub seen: Seen,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Logged {
    pub path: Bytes,
    pub version: String,
    pub time: Time,
    pub size: u64,
    pub origin: String,
    pub device: String,
    pub kept: bool,
    pub landmark: bool,
}

/// What can be changed on a running mount.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Limits {
    pub bwlimit: Option<u64>,
    pub transfers: usize,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Restored {
    pub restored: u64,
    pub removed: u64,
    /// Entries that were not there then, and were left.
    pub newer: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Forgotten {
    pub contents: u64,
    /// Other files that have or had the same content.
    pub others: Vec<Bytes>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Checked {
    pub contents: u64,
    pub bytes: u64,
    pub damaged: Vec<Damaged>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Damaged {
    pub path: Bytes,
    pub version: String,
    pub repaired: bool,
}
