//! What a device has cached of the share, and which paths a carrier may name. Part of the carrier's
//! format.

use serde::{Deserialize, Serialize};

use crate::types::{Bytes, Hash, Kind, Name, Stamp, VersionId, is_default};

const NAME_LIMIT: usize = 255;
const PATH_LIMIT: usize = 64 << 10;
const TARGET_LIMIT: usize = 4095;
pub const SIZE_LIMIT: u64 = 1 << 62;

/// What a device knows the share to have.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Agreed {
    pub path: Bytes,
    pub stamp: Stamp,
    pub mode: u32,
    #[serde(default, skip_serializing_if = "is_default")]
    pub hash: Option<Hash>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub version: Option<VersionId>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub unsettled: bool,
}

/// One entry of the share as a device has it cached.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Replica {
    pub kind: Kind,
    pub base: Agreed,
    #[serde(default, skip_serializing_if = "is_default")]
    pub target: Option<Bytes>,
    /// Every entry of this directory has a replica.
    #[serde(default, skip_serializing_if = "is_default")]
    pub listed: bool,
}

impl Agreed {
    pub fn is_sound(&self) -> bool {
        is_plain_path(&self.path) && self.stamp.size < SIZE_LIMIT
    }
}

impl Replica {
    pub fn is_sound(&self) -> bool {
        let is_link = |target: &Bytes| self.kind == Kind::Symlink && is_target(target);
        !self.kind.is_special() && self.base.is_sound() && self.target.as_ref().is_none_or(is_link)
    }
}

pub fn is_plain_name(name: &Name) -> bool {
    name.is_component() && !name.is_reserved() && name.len() <= NAME_LIMIT
}

/// Whether a path stays below the root, and clear of our own names. The empty path is the root.
pub fn is_plain_path(path: &Bytes) -> bool {
    let mut names = path.split(|byte| *byte == b'/');
    path.is_empty() || (path.len() <= PATH_LIMIT && names.all(|name| is_plain_name(&name.into())))
}

pub fn is_target(target: &Bytes) -> bool {
    (1..=TARGET_LIMIT).contains(&target.len()) && !target.contains(&0)
}
