//! Content that was overwritten or removed, and waits to be chunked into history.
//!
//! Each file is named by its hash, so the directory describes itself and needs nothing from the
//! log.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use nix::fcntl::AtFlags;
use nix::unistd::linkat;
use parking_lot::Mutex;

use super::{Bodies, Body, Frozen, Scratch, UndoStore, fd_path};
use crate::types::{Hash, Name};

/// Up to this size a copy is cheaper than watching the file's writes.
const COPY_LIMIT: u64 = 256 << 10;
/// How many of the latest files an `fsync` covers, besides the base that it names.
const SYNCED_ALONG: usize = 8;

/// What is about to happen to a cache file.
pub enum Fate<'a> {
    /// It loses its last name, and nobody can write to it.
    Gone,
    /// It can still be written, through this body.
    Live(&'a Arc<Body>),
}

pub struct Kept {
    dir: File,
    scratch: PathBuf,
    bodies: Arc<Bodies>,
    /// With a view where the file is a hard link to one that can still be written.
    files: Mutex<BTreeMap<Hash, Option<Frozen>>>,
    unsynced: Mutex<Vec<Hash>>,
}

impl Kept {
    pub fn open(dir: &Path, scratch: PathBuf, bodies: Arc<Bodies>) -> io::Result<Self> {
        let kept = Self {
            dir: File::open(dir)?,
            scratch,
            bodies,
            files: Mutex::default(),
            unsynced: Mutex::default(),
        };
        for entry in fs::read_dir(dir)? {
            let entry = entry?;
            if let Some(hash) = entry
                .file_name()
                .to_str()
                .and_then(|name| name.parse().ok())
            {
                let view = if entry.metadata()?.nlink() > 1 {
                    Some(kept.view(&hash)?)
                } else {
                    None
                };
                kept.files.lock().insert(hash, view);
            } else if !entry.path().with_extension("").exists() {
                fs::remove_file(entry.path())?;
            }
        }
        Ok(kept)
    }

    fn path(&self, hash: &Hash) -> PathBuf {
        fd_path(&self.dir).join(hash.to_string())
    }

    fn undo(&self, hash: &Hash) -> PathBuf {
        self.path(hash).with_extension("undo")
    }

    fn view(&self, hash: &Hash) -> io::Result<Frozen> {
        let path = self.path(hash);
        let file = File::options()
            .read(true)
            .write(true)
            .open(&path)
            .or_else(|_| File::open(&path))?;
        self.bodies
            .of(file)?
            .freeze(UndoStore::Named(self.undo(hash)))
    }

    /// Keeps the cache file `name` in `dir`, whose content has this hash.
    pub fn keep(&self, hash: Hash, dir: &File, name: &Name, fate: Fate) -> io::Result<()> {
        let mut files = self.files.lock();
        if files.contains_key(&hash) {
            return Ok(());
        }
        let own_name = PathBuf::from(hash.to_string());
        let link = || linkat(dir, name.as_path(), &self.dir, &own_name, AtFlags::empty());
        let view = match fate {
            Fate::Gone if link().is_ok() => None,
            Fate::Live(body) if body.stamp()?.size > COPY_LIMIT && link().is_ok() => {
                Some(body.freeze(UndoStore::Named(self.undo(&hash)))?)
            }
            _ => {
                let mut copy = Scratch::create(&self.scratch)?;
                io::copy(
                    &mut File::open(fd_path(dir).join(name.as_path()))?,
                    &mut copy.file,
                )?;
                copy.file.flush()?;
                copy.rename(&self.dir, &own_name)?;
                None
            }
        };
        files.insert(hash, view);
        let mut unsynced = self.unsynced.lock();
        if unsynced.len() == SYNCED_ALONG {
            unsynced.remove(0);
        }
        unsynced.push(hash);
        Ok(())
    }

    pub fn get(&self, hash: &Hash) -> io::Result<Option<Frozen>> {
        let files = self.files.lock();
        match files.get(hash) {
            Some(Some(view)) => Ok(Some(view.clone())),
            Some(None) => self.view(hash).map(Some),
            None => Ok(None),
        }
    }

    pub fn some(&self, count: usize) -> Vec<Hash> {
        self.files.lock().keys().take(count).copied().collect()
    }

    pub fn release(&self, hash: &Hash) -> io::Result<()> {
        // The last close of a large file is slow, so it comes after the lock.
        let last = File::open(self.path(hash));
        let mut files = self.files.lock();
        for path in [self.path(hash), self.undo(hash)] {
            match fs::remove_file(path) {
                Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                removed => removed?,
            }
        }
        let view = files.remove(hash);
        drop(files);
        drop((view, last));
        Ok(())
    }

    /// Makes `base` durable, with the latest files: a save by temporary name has its base among
    /// those.
    pub fn sync(&self, base: Option<Hash>) -> io::Result<()> {
        let latest = std::mem::take(&mut *self.unsynced.lock());
        let mut any = false;
        for hash in latest.into_iter().chain(base) {
            if let Some(view) = self.get(&hash)? {
                view.sync()?;
                any = true;
            }
        }
        if any { self.dir.sync_all() } else { Ok(()) }
    }
}
