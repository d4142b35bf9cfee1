//! Programs that have not seen a file's newest version. Its JSON form is a released format.

use serde::{Deserialize, Serialize};

use super::Base;
use crate::types::{Hash, Stamp, Time, VersionId, is_default};

/// Within one boot, no two processes have the same.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Process {
    pub pid: u32,
    /// In clock ticks since the boot.
    pub started: u64,
}

/// One version of a file's content.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Content {
    pub stamp: Stamp,
    #[serde(default, skip_serializing_if = "is_default")]
    pub hash: Option<Hash>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub version: Option<VersionId>,
}

/// What a program may still have in its memory.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Buffer {
    pub content: Content,
    /// As long as the share has nothing of `content`: the share's version that it is an edit of.
    #[serde(default, skip_serializing_if = "is_default")]
    pub unsent_on: Option<Content>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Stale {
    /// When the machine was started. No buffer outlives that.
    pub boot: Time,
    #[serde(default, skip_serializing_if = "is_default")]
    pub processes: Vec<(Process, Buffer)>,
    /// The last that any program read or wrote, unless that is the newest version.
    #[serde(default, skip_serializing_if = "is_default")]
    pub anybody: Option<Buffer>,
}

impl Buffer {
    /// The newest version that both it and the share's file descend from.
    pub fn common_ancestor(&self) -> Content {
        self.unsent_on.unwrap_or(self.content)
    }
}

impl Stale {
    pub fn of(&self, process: Option<Process>) -> Option<Buffer> {
        self.processes
            .iter()
            .find(|(other, _)| Some(*other) == process)
            .map(|(_, buffer)| *buffer)
    }

    /// Something that descends from every buffer has reached the share.
    pub fn mark_sent(&mut self) {
        for buffer in self
            .processes
            .iter_mut()
            .map(|(_, buffer)| buffer)
            .chain(&mut self.anybody)
        {
            buffer.unsent_on = None;
        }
    }

    pub fn is_empty(&self) -> bool {
        self.processes.is_empty() && self.anybody.is_none()
    }
}

impl Base {
    pub fn content(&self) -> Content {
        Content {
            stamp: self.stamp,
            hash: self.hash,
            version: self.version,
        }
    }
}
