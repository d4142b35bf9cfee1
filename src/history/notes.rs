//! What history is told, and what it answers with.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::types::{Bytes, Hash, Id, Kind, Name, Time, VersionId};

/// Where a version came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Origin {
    Local,
    Share,
    Merge,
    Peer,
}

impl Origin {
    pub(super) fn word(self) -> &'static str {
        match self {
            Self::Local => "local",
            Self::Share => "share",
            Self::Merge => "merge",
            Self::Peer => "peer",
        }
    }

    pub(super) fn of_word(word: &str) -> Option<Self> {
        [Self::Local, Self::Share, Self::Merge, Self::Peer]
            .into_iter()
            .find(|origin| origin.word() == word)
    }
}

impl fmt::Display for Origin {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.pad(self.word())
    }
}

/// One state of a file's content.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Version {
    pub id: VersionId,
    /// `None` if never fetched. A later note with the same id fills it in.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub hash: Option<Hash>,
    pub size: u64,
    pub mtime: Time,
    /// When the version was made or first seen.
    pub time: Time,
    pub origin: Origin,
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub device: String,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub parents: Vec<VersionId>,
}

/// What a node looked like from some moment on. The root has itself as parent and an empty name.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Look {
    pub parent: Id,
    pub name: Name,
    pub kind: Kind,
    pub mode: u32,
    pub uid: u32,
    pub gid: u32,
    /// Of a file.
    pub version: Option<VersionId>,
    /// Of a symlink.
    pub target: Option<Bytes>,
    /// Of a directory: whether all its entries were known.
    pub listed: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Event {
    pub time: Time,
    pub kind: String,
    pub path: Bytes,
    pub detail: String,
}

impl Event {
    /// Whether the tree may since lack something that nobody chose to replace on other devices too.
    pub fn is_mishap(&self) -> bool {
        matches!(self.kind.as_str(), "damage" | "skipped" | "discarded")
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Note {
    /// Also for a version that never was the node's current one, such as their side of a merge.
    Version {
        node: Id,
        version: Version,
    },
    /// `None` is a deletion. A look at a name that another node has ends that node's stay there.
    Look {
        node: Id,
        time: Time,
        look: Option<Look>,
    },
    /// The node was deleted because the share no longer had it.
    RemovedOnShare {
        node: Id,
        time: Time,
    },
    Event(Event),
}

impl Note {
    pub(super) fn time(&self) -> Time {
        match self {
            Self::Version { version, .. } => version.time,
            Self::Look { time, .. } | Self::RemovedOnShare { time, .. } => *time,
            Self::Event(event) => event.time,
        }
    }
}

/// The notes of one log record, behind its number.
pub type Notes = (u64, Box<[Note]>);

/// What was at a path at some moment.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    pub node: Id,
    pub look: Look,
    /// When the node took on this look.
    pub since: Time,
}
