//! The shadowed directory, reached through descriptors because our own mount covers its path.

use std::fs::{self, File, Metadata, Permissions};
use std::io;
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::fs::{MetadataExt, PermissionsExt, fchown};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use nix::fcntl::{AtFlags, OFlag, RenameFlags, openat, renameat, renameat2};
use nix::sys::stat::{Mode, fstatat, mkdirat};
use nix::unistd::{UnlinkatFlags, geteuid, linkat, symlinkat, unlinkat};
use rustc_hash::FxHashMap;

use super::{Attrs, Node, Place, Tree, status};
use crate::types::{Bytes, Id, Kind, Name, Stamp, Time};

const OPEN_DIRS: usize = 256;
const SAFE: OFlag = OFlag::O_NOFOLLOW.union(OFlag::O_CLOEXEC);

pub fn fd_path(fd: impl AsFd) -> PathBuf {
    format!("/proc/self/fd/{}", fd.as_fd().as_raw_fd()).into()
}

pub fn stamp_of(about: &Metadata) -> Stamp {
    Stamp {
        size: about.len(),
        mtime: Time::new(about.mtime(), about.mtime_nsec()),
    }
}

/// Small files are left out: some file systems keep them in the inode, or compress them.
pub fn holes_of(about: &Metadata) -> u64 {
    if about.len() > 64 << 10 {
        about.len().saturating_sub(about.blocks() * 512)
    } else {
        0
    }
}

/// An entry as it is on disk.
pub struct Found {
    pub name: Name,
    pub kind: Kind,
    pub about: Metadata,
    pub target: Option<Bytes>,
}

/// A file that is being filled outside the tree. It is removed unless it is installed.
pub struct Scratch {
    pub file: File,
    path: Option<PathBuf>,
}

impl Scratch {
    pub fn create(dir: &Path) -> io::Result<Self> {
        let (file, path) = tempfile::Builder::new()
            .disable_cleanup(true)
            .tempfile_in(dir)?
            .into_parts();
        Ok(Self {
            file,
            path: Some(path.to_path_buf()),
        })
    }

    /// Another name, in `dir`, for a file that is already filled.
    pub fn link(source: &Path, dir: &Path) -> io::Result<Self> {
        let link = |path: &Path| {
            fs::hard_link(source, path)
                .and_then(|()| File::options().read(true).write(true).open(path))
        };
        let (file, path) = tempfile::Builder::new()
            .disable_cleanup(true)
            .make_in(dir, link)?
            .into_parts();
        Ok(Self {
            file,
            path: Some(path.to_path_buf()),
        })
    }

    pub fn name(&self) -> Name {
        self.path
            .as_deref()
            .and_then(Path::file_name)
            .map(Name::from)
            .unwrap_or_default()
    }

    pub fn sync(&self) -> io::Result<()> {
        super::sync_content(&self.file)
    }

    pub fn keep(mut self) {
        self.path = None;
    }

    pub fn rename(mut self, dir: impl AsFd, name: &Path) -> io::Result<()> {
        renameat(
            nix::fcntl::AT_FDCWD,
            self.path.as_deref().ok_or(io::ErrorKind::NotFound)?,
            dir,
            name,
        )?;
        self.path = None;
        Ok(())
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        if let Some(path) = &self.path {
            let _ = fs::remove_file(path);
        }
    }
}

/// The directories of DIR that are open.
pub struct OpenDirs {
    root: Arc<File>,
    dirs: FxHashMap<Id, Arc<File>>,
    is_root: bool,
}

impl OpenDirs {
    pub fn new(root: Arc<File>) -> Self {
        Self {
            root,
            dirs: FxHashMap::default(),
            is_root: geteuid().is_root(),
        }
    }

    pub fn disk<'a>(&'a mut self, tree: &'a Tree) -> Disk<'a> {
        Disk { tree, open: self }
    }
}

/// DIR, by the names that a tree gives to what is in it.
pub struct Disk<'a> {
    tree: &'a Tree,
    open: &'a mut OpenDirs,
}

impl Disk<'_> {
    /// The mode that a node has on disk: we can always use it, and it grants no privilege.
    pub fn mode(kind: Kind, mode: u32) -> u32 {
        mode & 0o777 | if kind == Kind::Dir { 0o700 } else { 0o600 }
    }

    /// A directory, if it is on disk. Those that were never looked into are not.
    pub fn existing(&mut self, id: Id) -> io::Result<Option<Arc<File>>> {
        match self.reach(id, false) {
            Err(error)
                if matches!(
                    error.raw_os_error(),
                    Some(libc::ENOENT | libc::ENOTDIR | libc::ELOOP | libc::ENAMETOOLONG)
                ) =>
            {
                Ok(None)
            }
            found => found.map(Some),
        }
    }

    /// A directory, made if need be.
    pub fn dir(&mut self, id: Id) -> io::Result<Arc<File>> {
        self.reach(id, true)
    }

    fn reach(&mut self, id: Id, make: bool) -> io::Result<Arc<File>> {
        let below: Vec<_> = self
            .tree
            .lineage(id)
            .take_while(|node| !self.open.dirs.contains_key(&node.id))
            .collect();
        let mut dir = match below.last().map_or(id, |top| top.parent()) {
            Id::ROOT => self.open.root.clone(),
            above => self
                .open
                .dirs
                .get(&above)
                .ok_or(nix::Error::ENOENT)?
                .clone(),
        };
        for node in below.into_iter().rev() {
            let name = node
                .place
                .as_ref()
                .ok_or(nix::Error::ENOENT)?
                .name
                .as_path();
            dir = Arc::new(match open_dir(&dir, name) {
                Err(error) if make && error.kind() == io::ErrorKind::NotFound => {
                    self.make_dir(&dir, name, &node.attrs)?
                }
                opened => opened?,
            });
            self.remember(node.id, dir.clone());
        }
        Ok(dir)
    }

    fn remember(&mut self, id: Id, dir: Arc<File>) {
        if self.open.dirs.len() >= OPEN_DIRS {
            self.open.dirs.clear();
        }
        self.open.dirs.insert(id, dir);
    }

    fn make_dir(&self, parent: &File, name: &Path, attrs: &Attrs) -> io::Result<File> {
        mkdirat(parent, name, Mode::S_IRWXU)?;
        let dir = open_dir(parent, name)?;
        self.dress(&dir, Kind::Dir, attrs)?;
        Ok(dir)
    }

    /// Gives a file its node's mode and, where we may, its owner, so that it is as private
    /// unmounted as mounted.
    pub fn dress(&self, file: &File, kind: Kind, attrs: &Attrs) -> io::Result<()> {
        if self.open.is_root {
            // It fails for ids that a user namespace does not map; the file then stays ours.
            let _ = fchown(file, Some(attrs.uid), Some(attrs.gid));
        }
        file.set_permissions(Permissions::from_mode(Self::mode(kind, attrs.mode)))
    }

    /// Brings the mode and owner on disk in line with the node's, if it is on disk.
    pub fn redress(&mut self, node: &Node) -> io::Result<()> {
        let file = match (&node.place, node.kind) {
            (Some(_), Kind::Dir) => self.existing(node.id)?,
            (Some(place), _) if node.cached.is_some() => Some(Arc::new(self.open(place)?)),
            _ => None,
        };
        let Some(file) = file else { return Ok(()) };
        self.dress(&file, node.kind, &node.attrs)
    }

    pub fn mkdir(&mut self, id: Id, place: &Place, attrs: &Attrs) -> io::Result<()> {
        let parent = self.dir(place.parent)?;
        let dir = self.make_dir(&parent, place.name.as_path(), attrs)?;
        self.remember(id, Arc::new(dir));
        Ok(())
    }

    pub fn create(&mut self, place: &Place, attrs: &Attrs) -> io::Result<File> {
        let flags = SAFE | OFlag::O_RDWR | OFlag::O_CREAT | OFlag::O_EXCL;
        let mode = Mode::from_bits_truncate(Self::mode(Kind::File, attrs.mode));
        let file = File::from(openat(
            self.dir(place.parent)?,
            place.name.as_path(),
            flags,
            mode,
        )?);
        if self.open.is_root && (attrs.uid, attrs.gid) != (0, 0) {
            self.dress(&file, Kind::File, attrs)?;
        }
        Ok(file)
    }

    pub fn open(&mut self, place: &Place) -> io::Result<File> {
        let dir = self.reach(place.parent, false)?;
        let open = |access| openat(&dir, place.name.as_path(), SAFE | access, Mode::empty());
        match open(OFlag::O_RDWR) {
            // A file that was put in DIR by hand may be read-only, or somebody else's.
            Err(nix::Error::EACCES | nix::Error::ETXTBSY) => {
                let file = File::from(open(OFlag::O_RDONLY)?);
                let mode = Self::mode(Kind::File, file.metadata()?.mode());
                let _ = file.set_permissions(Permissions::from_mode(mode));
                Ok(open(OFlag::O_RDWR).map_or(file, File::from))
            }
            opened => Ok(opened?.into()),
        }
    }

    /// Gives a filled file its attributes, and returns its seal.
    pub fn finish(&self, scratch: &Scratch, attrs: &Attrs) -> io::Result<Stamp> {
        self.dress(&scratch.file, Kind::File, attrs)?;
        scratch.file.set_modified(attrs.mtime.into())?;
        Ok(stamp_of(&scratch.file.metadata()?))
    }

    pub fn symlink(&mut self, place: &Place, target: &Bytes) -> io::Result<()> {
        self.unlink(place)?;
        Ok(symlinkat(
            target.as_path(),
            self.dir(place.parent)?,
            place.name.as_path(),
        )?)
    }

    pub fn link(&mut self, from: &Place, to: &Place) -> io::Result<()> {
        let source = self.dir(from.parent)?;
        let target = self.dir(to.parent)?;
        Ok(linkat(
            source,
            from.name.as_path(),
            target,
            to.name.as_path(),
            AtFlags::empty(),
        )?)
    }

    /// The inode number on disk of what is at `place`.
    pub fn inode(&mut self, place: &Place) -> io::Result<Option<u64>> {
        let Some(dir) = self.existing(place.parent)? else {
            return Ok(None);
        };
        match fstatat(dir, place.name.as_path(), AtFlags::AT_SYMLINK_NOFOLLOW) {
            Err(nix::Error::ENOENT | nix::Error::ENAMETOOLONG) => Ok(None),
            about => Ok(Some(about?.st_ino)),
        }
    }

    pub fn unlink(&mut self, place: &Place) -> io::Result<()> {
        let Some(dir) = self.existing(place.parent)? else {
            return Ok(());
        };
        match unlinkat(dir, place.name.as_path(), UnlinkatFlags::NoRemoveDir) {
            Err(nix::Error::ENOENT | nix::Error::ENAMETOOLONG) => Ok(()),
            done => Ok(done?),
        }
    }

    /// Removes whatever the node has on disk. A directory must hold no entries.
    pub fn remove(&mut self, node: &Node) -> io::Result<()> {
        let Some(place) = &node.place else {
            return Ok(());
        };
        if !node.is_dir() {
            return self.unlink(place);
        }
        if let Some(dir) = self.existing(node.id)? {
            status::remove(dir);
            unlinkat(
                self.dir(place.parent)?,
                place.name.as_path(),
                UnlinkatFlags::RemoveDir,
            )?;
        }
        self.open.dirs.remove(&node.id);
        Ok(())
    }

    pub fn rename(from: (&File, &Name), to: (&File, &Name), exchange: bool) -> io::Result<()> {
        let flags = if exchange {
            RenameFlags::RENAME_EXCHANGE
        } else {
            RenameFlags::empty()
        };
        Ok(renameat2(
            from.0,
            from.1.as_path(),
            to.0,
            to.1.as_path(),
            flags,
        )?)
    }

    /// The entries of a directory, without ours.
    pub fn list(dir: &File) -> io::Result<Vec<Found>> {
        let mut found = Vec::new();
        for entry in fs::read_dir(fd_path(dir))? {
            let entry = entry?;
            let name = Name::from(entry.file_name().as_os_str());
            if !name.is_reserved() {
                let about = entry.metadata()?;
                let kind = Kind::of_mode(about.mode());
                let target = if kind == Kind::Symlink {
                    Some(fs::read_link(entry.path())?)
                } else {
                    None
                };
                found.push(Found {
                    name,
                    kind,
                    about,
                    target: target.as_deref().map(Bytes::from),
                });
            }
        }

        Ok(found)
    }
}

fn open_dir(parent: &File, name: &Path) -> io::Result<File> {
    Ok(openat(
        parent,
        name,
        SAFE | OFlag::O_RDONLY | OFlag::O_DIRECTORY,
        Mode::empty(),
    )?
    .into())
}
