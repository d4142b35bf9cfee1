//! One state of one path. Its JSON form is part of the carrier's format.

use std::collections::BTreeSet;
use std::fmt;

use serde::{Deserialize, Serialize};

use crate::types::{Bytes, Hash, Kind, Stamp, Time, is_default};

/// The hash of a revision.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct RevisionId(Hash);

#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Mode {
    pub bits: u32,
    /// A device has chosen these bits. Otherwise they are only what its mount showed, and another
    /// mount may show others.
    #[serde(default, skip_serializing_if = "is_default")]
    pub is_set: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct File {
    /// `None` for a file of the share's that was never fetched.
    #[serde(default, skip_serializing_if = "is_default")]
    pub hash: Option<Hash>,
    pub size: u64,
    pub mtime: Time,
    pub mode: Mode,
}

/// What is at a path. Where two kinds want one name, the later in this list keeps it.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Value {
    Absent,
    Symlink { target: Bytes },
    File(File),
    Dir { mode: Mode },
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Revision {
    pub path: Bytes,
    pub value: Value,
    /// What its author had at this path, and replaced. An edge means nothing else.
    #[serde(default, skip_serializing_if = "is_default")]
    pub parents: BTreeSet<RevisionId>,
    /// The device's name. What was seen on the share has none, and neither has an automatic merge,
    /// so that every device gives those the same id.
    #[serde(default, skip_serializing_if = "is_default")]
    pub author: Option<String>,
    /// Tells an author's revisions apart.
    #[serde(default, skip_serializing_if = "is_default")]
    pub counter: u64,
    /// In a deletion that is half of a rename: the other half's path. An edit follows it. Safety
    /// never depends on it.
    #[serde(default, skip_serializing_if = "is_default")]
    pub moved_to: Option<Bytes>,
}

impl fmt::Display for RevisionId {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "{:.6}", self.0)
    }
}

impl fmt::Display for Value {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Absent => write!(out, "absent"),
            Self::Symlink { target } => write!(out, "link to {target}"),
            Self::File(File {
                hash: Some(hash),
                mtime,
                ..
            }) => write!(out, "file {hash:.6} of {}", mtime.0),
            Self::File(File {
                hash: None, mtime, ..
            }) => write!(out, "unfetched file of {}", mtime.0),
            Self::Dir { .. } => write!(out, "directory"),
        }
    }
}

impl File {
    pub fn stamp(&self) -> Stamp {
        Stamp {
            size: self.size,
            mtime: self.mtime,
        }
    }

    /// Whether both are one save, whatever their modes. A share may have rounded the time of
    /// either.
    pub fn is_same(&self, other: &Self) -> bool {
        self.hash == other.hash && self.stamp().rounds_to(other.stamp())
    }

    /// As `is_same`, but a file that was never fetched is taken for any with its size and time.
    pub fn may_be_same(&self, other: &Self) -> bool {
        let differs = self.hash.is_some() && other.hash.is_some() && self.hash != other.hash;
        !differs && self.stamp().rounds_to(other.stamp())
    }
}

impl Value {
    pub fn kind(&self) -> Option<Kind> {
        match self {
            Self::Absent => None,
            Self::Symlink { .. } => Some(Kind::Symlink),
            Self::File(_) => Some(Kind::File),
            Self::Dir { .. } => Some(Kind::Dir),
        }
    }

    pub fn file(&self) -> Option<File> {
        match self {
            Self::File(file) => Some(*file),
            _ => None,
        }
    }

    /// Of a file's content or a link's target.
    pub fn hash(&self) -> Option<Hash> {
        match self {
            Self::File(file) => file.hash,
            Self::Symlink { target } => Some(Hash::of(target)),
            _ => None,
        }
    }

    pub fn mode(&self) -> Option<Mode> {
        match self {
            Self::File(File { mode, .. }) | Self::Dir { mode } => Some(*mode),
            _ => None,
        }
    }

    /// Whether both are the same, whatever their modes.
    pub fn is_same(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::File(one), Self::File(other)) => one.is_same(other),
            (Self::Dir { .. }, Self::Dir { .. }) => true,
            _ => self == other,
        }
    }

    /// As `is_same`, but a file that was never fetched is taken for any with its size and time.
    pub fn may_be_same(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::File(one), Self::File(other)) => one.may_be_same(other),
            _ => self.is_same(other),
        }
    }

    /// Whether it has a mode that a device chose, and that `earlier` did not have.
    pub fn changes_mode_of(&self, earlier: &Self) -> bool {
        let earlier_bits = earlier.mode().map(|mode| mode.bits);
        self.mode()
            .is_some_and(|mode| mode.is_set && Some(mode.bits) != earlier_bits)
    }

    pub fn changes(&self, earlier: &Self) -> bool {
        !self.is_same(earlier) || self.changes_mode_of(earlier)
    }
}

impl Revision {
    /// What was seen on the share.
    pub fn root(path: Bytes, value: Value) -> Self {
        Self::automatic(path, value, [])
    }

    pub fn automatic(
        path: Bytes,
        value: Value,
        parents: impl IntoIterator<Item = RevisionId>,
    ) -> Self {
        Self {
            path,
            value,
            parents: parents.into_iter().collect(),
            author: None,
            counter: 0,
            moved_to: None,
        }
    }

    /// The hash of its JSON form.
    pub fn id(&self) -> RevisionId {
        let json =
            serde_json::to_vec(self).expect("a revision holds no map with keys that JSON lacks");
        RevisionId(Hash::of(&json))
    }
}
