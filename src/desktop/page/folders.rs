//! The mounts that the page can show. They are looked up anew each time, so that it follows a
//! folder that is mounted again.

use std::path::PathBuf;

use crate::console::{Mount, MountTable};
use crate::desktop::own_mounts;
use crate::types::Bytes;

pub struct Folders {
    /// The one that the page was opened for, which may be another user's.
    named: PathBuf,
}

impl Folders {
    pub fn with(named: PathBuf) -> Self {
        Self { named }
    }

    pub fn all(&self) -> Vec<Mount> {
        let mut mounts = own_mounts().unwrap_or_default();
        if let Ok(table) = MountTable::read()
            && let Some(named) = table
                .stashfs_mounts()
                .rfind(|mount| mount.point == self.named)
        {
            mounts.retain(|mount| mount.token != named.token);
            mounts.push(named);
        }
        mounts.sort_by(|one, other| one.point.cmp(&other.point));
        mounts
    }
}

/// Stands for the mount in addresses.
pub fn key(mount: &Mount) -> String {
    let hash = blake3::hash(mount.point.as_os_str().as_encoded_bytes());
    format!("{:.12}", hash.to_hex().as_str())
}

pub fn name(mount: &Mount) -> String {
    let name = mount.point.file_name().unwrap_or(mount.point.as_os_str());
    Bytes::from(name).to_string()
}
