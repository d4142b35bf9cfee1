//! `DIR/.stashfs/`: the format version, the lock, and the places of everything else.

use std::fs::{self, DirBuilder, File};
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::{FORMAT, Scratch, fd_path, newer_format};
use crate::history::History;
use crate::types::RESERVED;

const LOCK_WAIT: Duration = Duration::from_secs(2);

pub struct Home {
    pub root: Arc<File>,
    pub dir: File,
    /// The cache files that are open.
    pub bodies: Arc<super::Bodies>,
    /// Held until the process ends, because background threads may still be finishing after a stop.
    _lock: File,
}

impl Home {
    /// Opens the state in `dir`, or begins one. State that is newer, or another user's, is left
    /// untouched.
    pub fn open(dir: &Path) -> io::Result<Self> {
        let root = File::options()
            .read(true)
            .custom_flags(libc::O_DIRECTORY)
            .open(dir)?;
        let path = fd_path(&root).join(RESERVED);
        make_private(&path)?;
        let dir = File::options()
            .read(true)
            .custom_flags(libc::O_DIRECTORY | libc::O_NOFOLLOW)
            .open(&path)?;
        let owner = dir.metadata()?.uid();
        if owner != nix::unistd::geteuid().as_raw() {
            return Err(io::Error::other(format!(
                "its state belongs to user {owner}; mount as that user, or with setuid="
            )));
        }
        let has_format = Self::check_format(&fd_path(&dir))?;
        let home = Self {
            root: Arc::new(root),
            bodies: Arc::default(),
            _lock: lock(&fd_path(&dir).join("lock"))?,
            dir,
        };
        for path in [home.scratch(), home.kept(), home.partial()] {
            make_private(&path)?;
        }
        if !has_format {
            let mut format = Scratch::create(&home.scratch())?;
            writeln!(format.file, "{FORMAT}")?;
            format.file.sync_all()?;
            format.rename(&home.dir, Path::new("format"))?;
            home.root.sync_all()?;
        }
        Ok(home)
    }

    /// Refuses a newer format, and tells whether this one is recorded.
    pub fn check_format(state: &Path) -> io::Result<bool> {
        let mut text = Vec::new();
        match File::open(state.join("format")) {
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            file => {
                file?.take(64).read_to_end(&mut text)?;
            }
        }
        let format = String::from_utf8_lossy(&text).trim().parse::<u32>().ok();
        if let Some(format) = format
            && format > FORMAT
        {
            return Err(newer_format("its state", format));
        }
        History::check_format(state)
            .map_err(|error| io::Error::new(ErrorKind::Unsupported, error.to_string()))?;
        Ok(format == Some(FORMAT))
    }

    pub fn path(&self) -> PathBuf {
        fd_path(&self.dir)
    }

    /// For files being filled. It is emptied at each start.
    pub fn scratch(&self) -> PathBuf {
        self.path().join("tmp")
    }

    pub fn clear_scratch(&self) -> io::Result<()> {
        for entry in fs::read_dir(self.scratch())? {
            fs::remove_file(entry?.path())?;
        }
        Ok(())
    }

    pub fn kept(&self) -> PathBuf {
        self.path().join("kept")
    }

    pub fn partial(&self) -> PathBuf {
        self.path().join("partial")
    }

    /// Where the fetched ranges of a large file are.
    pub fn partial_file(&self, id: crate::types::Id) -> PathBuf {
        self.partial().join(id.0.to_string())
    }

    /// Names this boot and this mounting of DIR's disk. While it stays the same, no write can have
    /// been dropped.
    pub fn session(&self) -> io::Result<String> {
        const MNT_ID_UNIQUE: u32 = 0x4000;
        let boot = boot_id()?;
        // SAFETY: `statx` is plain numbers, for which zero is valid; the path is a C string and the
        // buffer is ours.
        let mount = unsafe {
            let mut about: libc::statx = std::mem::zeroed();
            let fd = std::os::fd::AsRawFd::as_raw_fd(&self.dir);
            libc::statx(
                fd,
                c"".as_ptr(),
                libc::AT_EMPTY_PATH,
                libc::STATX_MNT_ID | MNT_ID_UNIQUE,
                &raw mut about,
            );
            about.stx_mnt_id
        };
        Ok(format!("{boot} {} {mount}", self.dir.metadata()?.dev()))
    }
}

pub fn boot_id() -> io::Result<String> {
    Ok(fs::read_to_string("/proc/sys/kernel/random/boot_id")?
        .trim()
        .into())
}

fn make_private(path: &Path) -> io::Result<()> {
    match DirBuilder::new().mode(0o700).create(path) {
        Err(error) if error.kind() == ErrorKind::AlreadyExists => Ok(()),
        made => made,
    }
}

fn lock(path: &Path) -> io::Result<File> {
    let file = File::options()
        .write(true)
        .create(true)
        .truncate(false)
        .mode(0o600)
        .open(path)?;
    let began = Instant::now();
    loop {
        match file.try_lock() {
            Ok(()) => return Ok(file),
            Err(fs::TryLockError::Error(error)) => return Err(error),
            Err(_) if began.elapsed() < LOCK_WAIT => std::thread::sleep(Duration::from_millis(10)),
            Err(_) => {
                return Err(io::Error::other(
                    "another stashfs is using it; unmount that one first",
                ));
            }
        }
    }
}
