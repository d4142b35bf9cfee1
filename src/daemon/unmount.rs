//! `stashfs unmount`.

use std::path::Path;

use super::fuse::{self, Busy};
use crate::console::{self, Client, Failure, MountTable, follow_links};
use crate::types::shown;

pub fn unmount(dir: &Path, json: bool) -> Result<(), Failure> {
    let table = MountTable::read()?;
    let point = follow_links(dir, |path| table.stashfs_around(path).is_some())?;
    let mount = table
        .stashfs_around(&point)
        .ok_or_else(|| Failure::at(dir, "no stashfs is mounted there"))?;
    if mount.point != point || !mount.root.as_os_str().is_empty() {
        return Err(Failure::at(
            dir,
            format!(
                "is only a part of the mount; name its root ({})",
                shown(&mount.point)
            ),
        ));
    }
    // This process must not be what keeps the mount busy.
    std::env::set_current_dir("/").map_err(|error| Failure::at("/".as_ref(), error))?;

    let client = Client(&mount);
    if !client.has_daemon() {
        // From another network namespace a live daemon looks the same, so only the kernel's word
        // justifies force.
        return fuse::unmount(
            &point,
            if fuse::is_dead(&point) {
                Busy::Detach
            } else {
                Busy::Refuse
            },
        );
    }
    let last = client.unmount()?;
    // The daemon has removed the mount in its own mount namespace, which need not be this one.
    if MountTable::read()?
        .stashfs_around(&point)
        .is_some_and(|left| left.token == mount.token)
    {
        fuse::unmount(&point, Busy::Detach)?;
    }
    Ok(console::show_unmounted(&last, &point, json)?)
}
