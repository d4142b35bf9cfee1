//! `stashfs remove`.

use std::ffi::OsStr;
use std::fs;
use std::path::Path;

use serde_json::json;

use super::files::{Files, is_dependency};
use super::program::stashfs;
use super::{Share, bookmarks, folders, login};
use crate::commands::{Doubt, Pending, Status};
use crate::console::{Client, Command, Failure, Mount, MountTable, count, print_json, say};
use crate::types::{Bytes, RESERVED};

/// How many files a refusal names.
const NAMED: usize = 10;

pub fn remove(typed: &Path, force: bool, json: bool) -> Result<(), Failure> {
    let dir = Share::resolve(typed)?;
    let Some(share) = Share::load(&dir)?.filter(|share| share.added) else {
        return Err(Failure::at(
            typed,
            "was not added; `stashfs list` shows what was",
        ));
    };
    // This process must not be what keeps the mount busy.
    std::env::set_current_dir("/").map_err(|error| Failure::at("/".as_ref(), error))?;
    let mut files = None;
    if mount_of(&dir)?.is_some() || dir.join(RESERVED).is_dir() {
        files = Some(close(&dir, force)?);
    }
    share.leave();
    forget(&share)?;
    if let Some(files) = &files {
        files.free()?;
    }
    // It stays if anything is left in it.
    let _ = fs::remove_dir(&dir);

    if json {
        return Ok(print_json(&json!({"dir": share.dir}))?);
    }
    say(format!(
        "{} is removed from this device. The share is as it was.",
        share.dir
    ))?;
    let kept = files.map_or(0, |files| files.work.len() as u64);
    if kept > 0 {
        say(format!(
            "Left in the folder, since the share may lack them: {}.",
            count(kept, "file")
        ))?;
    }
    Ok(())
}

pub(super) fn mount_of(dir: &Path) -> Result<Option<Mount>, Failure> {
    let mount = MountTable::read()?.stashfs_around(dir);
    Ok(mount.filter(|mount| mount.point == dir))
}

/// Unmounts DIR, and sorts its files. After a refusal, DIR is mounted if it was before.
fn close(dir: &Path, force: bool) -> Result<Files, Failure> {
    let mount_again =
        |options: &[&OsStr]| stashfs(&[&["mount".as_ref(), dir.as_ref()], options].concat());
    let was_mounted = mount_of(dir)?.is_some_and(|mount| Client(&mount).has_daemon());
    if !was_mounted {
        // Only a daemon knows whether the share can be believed. This one sends nothing.
        mount_again(&["-o".as_ref(), "ro".as_ref()])?;
    }
    let mount =
        mount_of(dir)?.ok_or_else(|| Failure::at(dir, "was unmounted meanwhile; try again"))?;
    let client = Client(&mount);
    let status = client.row(Command::Probe)?;
    let pending = client.rows::<Pending>(Command::Pending)?.into_iter();
    let pending = Vec::from_iter(pending.map(|row| row.path));
    if !force && let Some(refusal) = refusal(dir, &status, &pending) {
        if !was_mounted {
            client.unmount()?;
        }
        return Err(refusal);
    }

    // Nothing can change once it is unmounted, so this answer is the one that counts.
    let last = client.unmount()?;
    let files = if is_in_doubt(&last) {
        Files::all_as_work(dir)
    } else {
        let is_unchanged = last.pending == pending.len() as u64;
        let is_one_pending = pending.iter().any(|path| is_dependency(path.as_path()));
        Files::sort(dir, is_unchanged && !is_one_pending)?
    };
    if !force && let Some(refusal) = refusal(dir, &last, &files.work) {
        if was_mounted {
            mount_again(&[])?;
        }
        return Err(refusal);
    }
    Ok(files)
}

fn is_in_doubt(status: &Status) -> bool {
    let doubts = [Doubt::Held, Doubt::Refilling, Doubt::MaybeUnmounted];
    let has_files = status.cached_bytes > 0;
    has_files
        && (status.setback.is_some() || status.doubt.is_some_and(|doubt| doubts.contains(&doubt)))
}

/// Why DIR may not be removed without force, given the `work` that is only here.
fn refusal(dir: &Path, status: &Status, work: &[Bytes]) -> Option<Failure> {
    if is_in_doubt(status) {
        let cause = "the share may lack files that are here; see `stashfs status`, or use --force to leave them all in the folder";
        return Some(Failure::at(dir, cause));
    }
    if work.is_empty() {
        return None;
    }
    let mut names = Vec::from_iter(work.iter().take(NAMED).map(Bytes::to_string)).join(", ");
    if work.len() > NAMED {
        names += &format!(" and {} more", work.len() - NAMED);
    }
    let advice = "while it is mounted, `stashfs reconnect` sends what is pending, and --force leaves the files in the folder";
    Some(Failure::at(
        dir,
        format!("this work is only on this device: {names}; {advice}"),
    ))
}

/// Undoes what `add` did outside DIR.
pub(super) fn forget(share: &Share) -> Result<(), Failure> {
    folders::remove(&share.file("toml")?)?;
    folders::remove(&share.file("metered")?)?;
    if share.added {
        login::disable(share)?;
        bookmarks::remove(share.dir())?;
    }
    Ok(())
}
