//! `stashfs remove`.

use std::collections::HashSet;
use std::fs::{self, Permissions};
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use serde_json::json;
use walkdir::WalkDir;

use super::program::stashfs;
use super::{Share, bookmarks, folders, login};
use crate::commands::{Doubt, Pending, Status};
use crate::console::{Client, Command, Failure, Mount, MountTable, count, print_json, say};
use crate::overlay::{self, Rescued};
use crate::types::{Bytes, DEPENDENCY_FOLDERS, Name, RESERVED};

/// How many files a refusal names.
const NAMED: usize = 10;

pub fn remove(typed: &Path, force: bool, json: bool) -> Result<(), Failure> {
    let dir = Share::resolve(typed)?;
    let share = Share::load(&dir)?
        .ok_or_else(|| Failure::at(typed, "was not added; `stashfs list` shows what was"))?;
    // This process must not be what keeps the mount busy.
    std::env::set_current_dir("/").map_err(|error| Failure::at("/".as_ref(), error))?;
    let has_cache = mount_of(&dir)?.is_some() || dir.join(RESERVED).is_dir();
    let kept = if has_cache {
        close(&dir, force)?
    } else {
        Vec::new()
    };
    share.leave();
    forget(&share)?;
    if has_cache {
        free(&dir, &kept)?;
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
    if !kept.is_empty() {
        say(format!(
            "Left in the folder, since the share may lack them: {}.",
            count(kept.len() as u64, "file")
        ))?;
    }
    Ok(())
}

pub(super) fn mount_of(dir: &Path) -> Result<Option<Mount>, Failure> {
    Ok(MountTable::read()?
        .stashfs_around(dir)
        .filter(|mount| mount.point == dir))
}

/// Unmounts DIR, and gives the files that must stay in it. If it refuses, DIR is left mounted.
fn close(dir: &Path, force: bool) -> Result<Vec<Bytes>, Failure> {
    // Only the daemon knows whether the share can be believed.
    let mount_again = || stashfs(&["mount".as_ref(), dir.as_ref()]);
    mount_again()?;
    let mount =
        mount_of(dir)?.ok_or_else(|| Failure::at(dir, "was unmounted meanwhile; try again"))?;
    let client = Client(&mount);
    let is_in_doubt = is_in_doubt(&client.row(Command::Status)?);
    if !force {
        let pending = client.rows::<Pending>(Command::Pending)?.into_iter();
        refuse_if_any(dir, pending.map(|row| row.path).collect())?;
        if is_in_doubt {
            let cause = "the share may lack files that are here; see `stashfs status`, or use --force to leave them all in the folder";
            return Err(Failure::at(dir, cause));
        }
    }
    client.unmount()?;
    if is_in_doubt {
        return Ok(all_files(dir));
    }
    // Nothing can change now, so this answer is the one that counts.
    let work = only_here(dir).and_then(|work| {
        if !force {
            refuse_if_any(dir, work.files.clone())?;
        }
        Ok(work.files)
    });
    work.inspect_err(|_| drop(mount_again()))
}

fn is_in_doubt(status: &Status) -> bool {
    let doubts = [Doubt::Held, Doubt::Refilling, Doubt::MaybeUnmounted];
    let has_files = status.cached_bytes > 0;
    has_files
        && (status.setback.is_some() || status.doubt.is_some_and(|doubt| doubts.contains(&doubt)))
}

fn refuse_if_any(dir: &Path, paths: Vec<Bytes>) -> Result<(), Failure> {
    if paths.is_empty() {
        return Ok(());
    }
    let mut names = Vec::from_iter(paths.iter().take(NAMED).map(Bytes::to_string)).join(", ");
    if paths.len() > NAMED {
        names += &format!(" and {} more", paths.len() - NAMED);
    }
    Err(Failure::at(
        dir,
        format!(
            "this work is only on this device: {names}; send it with `stashfs reconnect`, or use --force to leave the files in the folder"
        ),
    ))
}

/// The work in a cache that is not mounted.
pub(super) fn only_here(dir: &Path) -> Result<Rescued, Failure> {
    if !dir.join(RESERVED).is_dir() {
        return Ok(Rescued {
            files: all_files(dir),
            warnings: Vec::new(),
        });
    }
    let mut work = overlay::unsent(dir)?;
    let is_dependency = |path: &Bytes| {
        let mut folders = path.as_path().parent().into_iter().flatten();
        folders.any(|folder| DEPENDENCY_FOLDERS.iter().any(|known| folder == *known))
    };
    work.files.retain(|path| !is_dependency(path));
    Ok(work)
}

fn all_files(dir: &Path) -> Vec<Bytes> {
    let entries = WalkDir::new(dir)
        .min_depth(1)
        .same_file_system(true)
        .into_iter();
    let entries = entries
        .filter_entry(|entry| !Name::from(entry.file_name()).is_reserved())
        .flatten();
    let files = entries.filter(|entry| !entry.file_type().is_dir());
    files
        .filter_map(|file| Some(file.path().strip_prefix(dir).ok()?.into()))
        .collect()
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

/// Deletes the cache and the history in DIR, all but the files in `kept`.
pub(super) fn free(dir: &Path, kept: &[Bytes]) -> Result<(), Failure> {
    let failed = |path: &Path, error: io::Error| {
        Failure::at(
            path,
            format!("cannot free it: {error}; delete what is left by hand"),
        )
    };
    // First, and in one step: with the state in place, a later mount would take each missing file
    // for a deletion.
    let state = dir.join(RESERVED);
    if state.is_dir() {
        fs::rename(&state, dir.join(format!("{RESERVED}-removed")))
            .map_err(|error| failed(&state, error))?;
        fs::File::open(dir)
            .and_then(|dir| dir.sync_all())
            .map_err(|error| failed(dir, error))?;
    }
    let kept: HashSet<_> = kept.iter().map(|path| dir.join(path.as_path())).collect();
    let mut folders = Vec::new();
    for entry in WalkDir::new(dir).min_depth(1).same_file_system(true) {
        let entry = entry.map_err(|error| failed(dir, error.into()))?;
        if entry.file_type().is_dir() {
            // Nothing can be deleted from a folder that is read-only.
            let mode =
                fs::symlink_metadata(entry.path()).map_or(0, |about| about.permissions().mode());
            let _ = fs::set_permissions(entry.path(), Permissions::from_mode(mode | 0o700));
            folders.push(entry.into_path());
        } else if !kept.contains(entry.path()) {
            fs::remove_file(entry.path()).map_err(|error| failed(entry.path(), error))?;
        }
    }
    for folder in folders.iter().rev() {
        let _ = fs::remove_dir(folder);
    }
    Ok(())
}
