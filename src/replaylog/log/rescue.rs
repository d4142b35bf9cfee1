//! Copying unsent work out of a cache that is not mounted, whatever state it is in. It changes
//! nothing in DIR.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt, PermissionsExt, symlink};
use std::path::Path;

use serde::{Deserialize, Serialize};
use walkdir::{DirEntry, WalkDir};

use super::image::Image;
use crate::cache::status::{self, Loaded};
use crate::cache::{Home, Node, stamp_of};
use crate::types::{Bytes, Hash, Id, Name, RESERVED, shown};

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Rescued {
    pub files: Vec<Bytes>,
    pub warnings: Vec<String>,
}

/// With no `out`, it only lists the files.
pub fn rescue(dir: &Path, out: Option<&Path>) -> io::Result<Rescued> {
    let state = dir.join(RESERVED);
    if !state.is_dir() {
        return Err(io::Error::other(
            "it is not a stashfs cache; name the directory that was mounted over",
        ));
    }
    Home::check_format(&state)?;
    let mut rescued = Rescued::default();
    let mut image = match Image::read(&state) {
        Ok(image) => image,
        Err(error) if error.kind() == io::ErrorKind::Unsupported => return Err(error),
        Err(_) => Image {
            damaged: vec![0],
            ..Image::default()
        },
    };
    if !image.damaged.is_empty() {
        rescued
            .warnings
            .push("the log is damaged, so more may be copied than was unsent".into());
    }
    for node in image.tree.pending().filter(|node| node.is_displaced()) {
        let from = shown(&image.tree.share_path(node.id).unwrap_or_default());
        rescued.warnings.push(match node.place {
            Some(_) => {
                format!(
                    "{from} was renamed to {} here, and not yet on the share",
                    shown(&image.tree.path(node.id))
                )
            }
            None => format!("{from} was deleted here, and not yet on the share"),
        });
    }
    if let Some(out) = out {
        create_outside(dir, out)?;
    }
    // The node of each directory on the way down, where it is known.
    let mut above: Vec<Option<Id>> = Vec::new();
    let ours = |entry: &DirEntry| entry.depth() > 0 && Name::from(entry.file_name()).is_reserved();
    for entry in WalkDir::new(dir)
        .sort_by_file_name()
        .into_iter()
        .filter_entry(|entry| !ours(entry))
    {
        let entry = match entry {
            Ok(entry) => entry,
            Err(error) => {
                return Err(io::Error::other(format!(
                    "{error}; run rescue as the cache's owner"
                )));
            }
        };
        above.truncate(entry.depth());
        let node = match above.last() {
            None => image.tree.get(Id::ROOT),
            Some(parent) => parent.and_then(|parent| {
                image
                    .tree
                    .child(parent, entry.file_name().as_encoded_bytes())
            }),
        };
        let path = entry.path().strip_prefix(dir).unwrap_or(entry.path());
        let failed = |error: io::Error| {
            let into = shown(out.unwrap_or(dir));
            io::Error::other(format!("cannot copy {} into {into}: {error}", shown(path)))
        };
        if entry.file_type().is_dir() {
            if let Some(out) = out
                && node.is_some_and(|node| node.base.is_none() && !node.removed_on_share)
            {
                fs::create_dir_all(out.join(path)).map_err(failed)?;
            }
            let id = if entry.depth() == 0 {
                Some(Id::ROOT)
            } else {
                node.map(|node| node.id)
            };
            above.push(read_status(&mut image, id, entry.path()));
        } else if has_content(&entry) && !node.is_some_and(|node| is_on_share(node, &entry)) {
            if let Some(out) = out {
                copy(&entry, &out.join(path)).map_err(failed)?;
            }
            rescued.files.push(path.into());
        }
    }
    Ok(rescued)
}

/// Adds what a directory's status file knows and the log does not, and returns the directory's id.
fn read_status(image: &mut Image, id: Option<Id>, path: &Path) -> Option<Id> {
    let Ok(Loaded::Whole(status)) = File::open(path).and_then(status::read) else {
        return id;
    };
    if Some(status.dir) == id {
        for node in status.entries {
            if !image.logged.contains(&node.id) {
                image.tree.put(node);
            }
        }
    }
    id
}

/// Whether the share is known to have exactly this content. In doubt, it is copied.
fn is_on_share(node: &Node, entry: &DirEntry) -> bool {
    let Some(base) = node.base.as_ref().and_then(|base| base.hash) else {
        return false;
    };
    if entry.file_type().is_symlink() {
        return fs::read_link(entry.path())
            .is_ok_and(|target| Hash::of(&Bytes::from(&*target)) == base);
    }
    let sealed = node
        .cached
        .zip(fs::symlink_metadata(entry.path()).ok())
        .is_some_and(|(it, about)| !it.writing && it.seal == stamp_of(&about));
    let hash = || {
        io::Result::Ok(Hash::from(
            blake3::Hasher::new()
                .update_reader(File::open(entry.path())?)?
                .finalize(),
        ))
    };
    (sealed && !node.is_edited())
        || (entry.file_type().is_file() && hash().is_ok_and(|hash| hash == base))
}

fn has_content(entry: &DirEntry) -> bool {
    entry.file_type().is_file() || entry.file_type().is_symlink()
}

fn create_outside(dir: &Path, out: &Path) -> io::Result<()> {
    fs::DirBuilder::new()
        .recursive(true)
        .mode(0o700)
        .create(out)?;
    if out.canonicalize()?.starts_with(dir.canonicalize()?) {
        let _ = fs::remove_dir(out);
        return Err(io::Error::other(format!(
            "{} is inside it; choose a directory elsewhere",
            shown(out)
        )));
    }
    Ok(())
}

/// Never replaces anything.
fn copy(entry: &DirEntry, to: &Path) -> io::Result<()> {
    if let Some(parent) = to.parent() {
        fs::create_dir_all(parent)?;
    }
    if entry.file_type().is_symlink() {
        return symlink(fs::read_link(entry.path())?, to);
    }
    let mut source = File::open(entry.path())?;
    let about = source.metadata()?;
    let mut copy = File::options()
        .write(true)
        .create_new(true)
        .mode(about.permissions().mode() & 0o777)
        .open(to)?;
    io::copy(&mut source, &mut copy)?;
    copy.set_modified(about.modified()?)?;
    copy.sync_all()
}
