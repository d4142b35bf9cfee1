//! Freeing a cache that is not mounted, without touching work.

use std::collections::HashSet;
use std::fs::{self, File, Permissions};
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use walkdir::{DirEntry, WalkDir};

use crate::console::Failure;
use crate::overlay;
use crate::types::{Bytes, DEPENDENCY_FOLDERS, Name, RESERVED};

/// The files in DIR. A program may still save into it, so only those that were found to be copies
/// are deleted, and only if they have not changed since.
pub struct Files {
    dir: PathBuf,
    /// What the share may lack.
    pub work: Vec<Bytes>,
    /// Each with its time.
    copies: HashSet<(PathBuf, Option<SystemTime>)>,
}

impl Files {
    pub fn all_as_work(dir: &Path) -> Self {
        Self {
            dir: dir.to_owned(),
            work: users_files(dir).map(|file| inside(dir, &file)).collect(),
            copies: HashSet::new(),
        }
    }

    /// Dependencies are work too, unless they are known to stay on this device.
    pub fn sort(dir: &Path, dependencies_are_local: bool) -> Result<Self, Failure> {
        let mut copies: HashSet<_> = users_files(dir).map(|file| stamped(&file)).collect();
        let mut work = overlay::unsent(dir)?.files;
        if dependencies_are_local {
            work.retain(|path| !is_dependency(path.as_path()));
        }
        let kept: HashSet<_> = work.iter().map(|path| dir.join(path.as_path())).collect();
        copies.retain(|(path, _)| !kept.contains(path));
        Ok(Self {
            dir: dir.to_owned(),
            work,
            copies,
        })
    }

    /// Deletes the copies, and all state and history.
    pub fn free(&self) -> Result<(), Failure> {
        let dir = &self.dir;
        // First, and in one step: with the state in place, a later mount would take each missing
        // file for a deletion.
        let state = dir.join(RESERVED);
        fs::rename(&state, dir.join(format!("{RESERVED}-removed")))
            .and_then(|()| File::open(dir)?.sync_all())
            .map_err(|error| cannot_free(&state, error))?;

        let mut folders = Vec::new();
        for entry in WalkDir::new(dir).min_depth(1).same_file_system(true) {
            let entry = entry.map_err(|error| cannot_free(dir, error.into()))?;
            let path = entry.path();
            let is_state = inside(dir, &entry)
                .as_path()
                .iter()
                .any(|name| Name::from(name).is_reserved());
            if entry.file_type().is_dir() {
                // Nothing can be deleted from a folder that is read-only.
                let mode = fs::symlink_metadata(path).map_or(0, |about| about.permissions().mode());
                let _ = fs::set_permissions(path, Permissions::from_mode(mode | 0o700));
                folders.push(entry.into_path());
            } else if is_state || self.copies.contains(&stamped(&entry)) {
                fs::remove_file(path).map_err(|error| cannot_free(path, error))?;
            }
        }
        for folder in folders.iter().rev() {
            let _ = fs::remove_dir(folder);
        }
        Ok(())
    }
}

fn users_files(dir: &Path) -> impl Iterator<Item = DirEntry> {
    let entries = WalkDir::new(dir)
        .min_depth(1)
        .same_file_system(true)
        .into_iter();
    let entries = entries.filter_entry(|entry| !Name::from(entry.file_name()).is_reserved());
    entries
        .flatten()
        .filter(|entry| !entry.file_type().is_dir())
}

fn inside(dir: &Path, entry: &DirEntry) -> Bytes {
    entry
        .path()
        .strip_prefix(dir)
        .unwrap_or(entry.path())
        .into()
}

fn stamped(file: &DirEntry) -> (PathBuf, Option<SystemTime>) {
    let time = fs::symlink_metadata(file.path()).and_then(|about| about.modified());
    (file.path().to_owned(), time.ok())
}

pub fn is_dependency(path: &Path) -> bool {
    let mut folders = path.parent().into_iter().flatten();
    folders.any(|folder| DEPENDENCY_FOLDERS.iter().any(|known| folder == *known))
}

fn cannot_free(path: &Path, error: io::Error) -> Failure {
    let advice = "the folder may hold unsent work, so look through it before you delete it";
    Failure::at(path, format!("cannot free it: {error}; {advice}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_is_saved_after_the_sorting_stays() {
        let dir = tempfile::tempdir().unwrap();
        let path = |name| dir.path().join(name);
        fs::create_dir(path(RESERVED)).unwrap();
        for name in ["copy", "edited"] {
            File::create(path(name))
                .unwrap()
                .set_modified(SystemTime::UNIX_EPOCH)
                .unwrap();
        }
        let files = Files {
            dir: dir.path().to_owned(),
            work: Vec::new(),
            copies: users_files(dir.path()).map(|file| stamped(&file)).collect(),
        };
        for name in ["edited", "new"] {
            fs::write(path(name), "work").unwrap();
        }
        files.free().unwrap();
        let mut left = Files::all_as_work(dir.path()).work;
        left.sort();
        assert_eq!(left, ["edited", "new"].map(Bytes::from));
    }
}
