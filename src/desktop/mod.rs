//! Set-up, the tray and the page. All are clients of the console's socket.

pub mod page;
pub mod setup;
pub mod tray;

use nix::unistd::getuid;

use crate::console::{Failure, Mount, MountTable};

/// This user's mounts, each once.
pub fn own_mounts() -> Result<Vec<Mount>, Failure> {
    let mut mounts = Vec::<Mount>::new();
    for mount in MountTable::read()?.stashfs_mounts() {
        let is_whole = mount.root.as_os_str().is_empty();
        let is_new = mounts.iter().all(|known| known.token != mount.token);
        if mount.owner == getuid() && is_whole && is_new {
            mounts.push(mount);
        }
    }
    Ok(mounts)
}
