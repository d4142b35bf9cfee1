//! What the mount options ask of the engine.

use std::time::Duration;

/// What to do with what cannot be merged.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Policy {
    Ask,
    Both,
    Mine,
    Theirs,
}

#[derive(Clone, Debug)]
pub struct Settings {
    pub timeout: Duration,
    pub auto_reconnect: bool,
    pub fresh: Duration,
    pub delay: Duration,
    pub conflict: Policy,
    pub verify_always: bool,
    pub transfers: usize,
    /// Bytes a second.
    pub bwlimit: Option<u64>,
    pub write_through: bool,
    /// Where the kernel permits it.
    pub passthrough: bool,
    /// Large files get only their changed blocks, in place.
    pub patch: bool,
    pub cache_size: Option<u64>,
    /// By default a share of the disk.
    pub min_free: Option<u64>,
    pub history_size: Option<u64>,
    pub max_deletes: Option<u64>,
    pub device: String,
    /// A carrier to exchange with whenever it is present.
    pub peer: Option<std::path::PathBuf>,
    /// The ssh address that stashfs mounts at `peer`.
    pub peer_address: Option<crate::types::Bytes>,
    /// Find trusted devices on the network, and exchange with them.
    pub nearby: bool,
    /// Where they reach this one. Zero is any free port.
    pub nearby_port: u16,
    pub read_only: bool,
    /// Other users than the one who runs the mount can enter it.
    pub allow_other: bool,
    /// A change of names is durable when its call returns.
    pub sync_names: bool,
    /// So is a write.
    pub sync_writes: bool,
    /// Shown in place of every file's owner and group.
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    /// Bytes set aside so that stopping, starting and replay work on a full disk.
    pub reserve: u64,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            timeout: Duration::from_secs(5),
            auto_reconnect: true,
            fresh: Duration::from_secs(3),
            delay: Duration::from_secs(1),
            conflict: Policy::Ask,
            verify_always: false,
            transfers: 32,
            bwlimit: None,
            write_through: false,
            passthrough: true,
            patch: false,
            cache_size: None,
            min_free: None,
            history_size: None,
            max_deletes: None,
            device: nix::unistd::gethostname()
                .map_or_else(|_| "device".into(), |name| name.to_string_lossy().into()),
            peer: None,
            peer_address: None,
            nearby: false,
            nearby_port: 0,
            read_only: false,
            allow_other: false,
            sync_names: false,
            sync_writes: false,
            uid: None,
            gid: None,
            reserve: 4 << 20,
        }
    }
}
