//! The SQLite connection and its files: transactions, durability, and what to do about damage.

use std::fs::{self, File};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use nix::fcntl::{FallocateFlags, fallocate};
use nix::sys::statvfs::fstatvfs;
use nix::unistd::geteuid;
use parking_lot::{Mutex, MutexGuard};
use rusqlite::config::DbConfig;
use rusqlite::{Connection, OpenFlags, ffi};

use super::error::{Error, is_corruption};
use super::format::{self, Label};
use super::vfs;

pub const FILE: &str = "history.db";
const WAL: &str = "history.db-wal";
const JOURNAL: &str = "history.db-journal";
/// An empty file, so that it can be made on a full disk: the database is to be set aside at the
/// next start.
const MARK: &str = "history.db-damaged";

const SET_ASIDE: &str = "history.damaged-";

/// Room for the WAL of one small step of freeing.
const RESERVE: u64 = 1 << 20;

/// Exclusive locking needs no `-shm` file, and with `temp_store` no file is made outside the
/// directory.
const SETTINGS: &str =
    "PRAGMA locking_mode = EXCLUSIVE; PRAGMA temp_store = MEMORY; PRAGMA synchronous = NORMAL;
    PRAGMA secure_delete = ON; PRAGMA cell_size_check = ON; PRAGMA wal_autocheckpoint = 0;
    PRAGMA cache_size = -8192;";

pub struct Database {
    connection: Mutex<Connection>,
    main: File,
    wal: File,
    /// A file with no name, which is closed to make room on a full disk.
    reserve: Mutex<Option<File>>,
    /// SQLite's paths lead through this descriptor, so it is closed last.
    dir: File,
}

impl Database {
    pub fn open(dir: &Path) -> Result<Self, Error> {
        let dir = File::open(dir)?;
        if fs::exists(within(&dir, MARK))? {
            return Err(Error::damaged("the last run found it malformed"));
        }
        let main = open_private(&within(&dir, FILE))?;
        let wal = open_private(&within(&dir, WAL))?;
        if length(&main) == 0 && length(&wal) > 0 {
            // SQLite would delete the WAL, which is all that is left.
            return Err(Error::damaged("the file is empty"));
        }
        let flags = OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX;
        let connection =
            Connection::open_with_flags_and_vfs(within(&dir, FILE), flags, vfs::name()?)
                .map_err(|error| Error::of_sqlite(error, 0))?;
        connection.set_prepared_statement_cache_capacity(64);
        let database = Self {
            connection: connection.into(),
            main,
            wal,
            reserve: None.into(),
            dir,
        };
        let label = database.read(|db| {
            // Closing must not write to a damaged or newer file, nor remove the WAL: a full disk
            // may refuse a new one.
            db.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true)?;
            db.execute_batch(SETTINGS)?;
            if Label::read(db)? == Label::BLANK && length(&database.main) <= 4096 {
                format::create(db)?;
            }
            Label::read(db)
        })?;
        label.check()?;
        database.read(|db| db.execute_batch("PRAGMA journal_mode = WAL"))?;
        Ok(database)
    }

    /// Runs `work` with no transaction around it. Every other caller waits meanwhile, so keep it
    /// short.
    pub fn read<T>(
        &self,
        work: impl FnOnce(&Connection) -> rusqlite::Result<T>,
    ) -> Result<T, Error> {
        let db = self.connection.lock();
        let result = work(&db).map_err(|error| self.explain(&db, error));
        // A caller that works in pieces would otherwise take the lock straight back.
        MutexGuard::unlock_fair(db);
        result
    }

    /// Runs `work` as one transaction.
    pub fn write<T>(
        &self,
        work: impl FnOnce(&Connection) -> rusqlite::Result<T>,
    ) -> Result<T, Error> {
        let result = self.read(|db| {
            let transaction = db.unchecked_transaction()?;
            let value = work(db)?;
            transaction.commit().map(|()| value)
        });
        // A checkpoint costs three syncs, so a larger database is allowed a larger WAL.
        let limit = (length(&self.main) / 16).clamp(384 << 10, 4 << 20);
        if length(&self.wal) > limit || matches!(result, Err(Error::Full)) {
            self.checkpoint();
        }
        result
    }

    /// For a transaction that leads to free space. On a full disk it is run again, with the reserve
    /// given up, and is told that room is tight.
    pub fn write_with_reserve<T>(
        &self,
        work: impl Fn(&Connection, bool) -> rusqlite::Result<T>,
    ) -> Result<T, Error> {
        match self.write(|db| work(db, false)) {
            Err(Error::Full) => {
                *self.reserve.lock() = None;
                self.checkpoint();
                self.write(|db| work(db, true))
            }
            other => other,
        }
    }

    /// Sets the reserve aside if there is room for it.
    pub fn keep_reserve(&self) {
        let mut reserve = self.reserve.lock();
        if reserve.is_none() && self.check_room(0, 2 * RESERVE).is_ok() {
            *reserve = self.allocate_reserve().ok();
        }
    }

    fn allocate_reserve(&self) -> io::Result<File> {
        let file = tempfile::tempfile_in(within(&self.dir, ""))?;
        fallocate(&file, FallocateFlags::empty(), 0, RESERVE.cast_signed())?;
        Ok(file)
    }

    /// Leaves no trace of deleted chunks in any of history's files.
    ///
    /// `secure_delete` zeroes a row where it is when it is deleted, but not the copies left from
    /// moving it between pages. Only `VACUUM` removes those.
    pub fn erase_remains(&self) -> Result<(), Error> {
        for entry in fs::read_dir(within(&self.dir, ""))? {
            let entry = entry?;
            if entry
                .file_name()
                .as_bytes()
                .starts_with(SET_ASIDE.as_bytes())
            {
                fs::remove_file(entry.path())?;
            }
        }
        self.empty_wal()?;
        self.check_room(length(&self.main), 0)?;
        let vacuumed = self.read(|db| vacuum(db, &within(&self.dir, "")));
        // After a failure too, or the WAL would keep the space that it took.
        let emptied = self.empty_wal();
        vacuumed?;
        emptied?;
        for file in [&self.main, &self.wal, &self.dir] {
            file.sync_all()?;
        }
        Ok(())
    }

    /// How many more free bytes `erase_remains` needs, if the reserve is set aside again before it
    /// runs.
    pub fn space_to_free_for_vacuum(&self) -> u64 {
        let needed = self.room_needed(length(&self.main)) + RESERVE;
        match self.free_space() {
            Some(free) if free < needed => needed - free,
            // A quota, or a file system that does not tell.
            _ => needed,
        }
    }

    /// What `bytes` will be after a checkpoint.
    pub fn settled_bytes(&self) -> Result<u64, Error> {
        let pages: u32 =
            self.read(|db| db.pragma_query_value(None, "page_count", |row| row.get(0)))?;
        Ok(u64::from(pages) * format::PAGE as u64)
    }

    /// Refuses `bytes` of new data unless they fit twice, in the WAL and in the main file, with
    /// `spare` left over. Were the disk to fill in between, the WAL could be neither emptied nor
    /// added to, and nothing could be freed.
    pub fn check_room(&self, bytes: u64, spare: u64) -> Result<(), Error> {
        match self.free_space() {
            Some(free) if free < self.room_needed(bytes) + spare => Err(Error::Full),
            // Where the file system does not tell, the write itself will.
            _ => Ok(()),
        }
    }

    fn room_needed(&self, bytes: u64) -> u64 {
        2 * (bytes + bytes / 8) + length(&self.wal)
    }

    fn free_space(&self) -> Option<u64> {
        let disk = fstatvfs(&self.dir).ok()?;
        if disk.blocks() == 0 {
            return None;
        }
        let blocks = if geteuid().is_root() {
            disk.blocks_free()
        } else {
            disk.blocks_available()
        };
        Some(blocks.saturating_mul(disk.fragment_size()))
    }

    fn empty_wal(&self) -> Result<(), Error> {
        let is_busy: bool =
            self.read(|db| db.query_row("PRAGMA wal_checkpoint(TRUNCATE)", [], |row| row.get(0)))?;
        if is_busy {
            Err(Error::Io(nix::Error::EBUSY.into()))
        } else {
            Ok(())
        }
    }

    /// Empties the WAL into the main file. A failure loses nothing, and the next write tries again.
    pub fn checkpoint(&self) {
        if let Err(error) = self.read(|db| db.execute_batch("PRAGMA wal_checkpoint(TRUNCATE)")) {
            tracing::debug!("no checkpoint: {error}");
        }
    }

    /// Every commit is in the WAL, or in the main file, which a checkpoint syncs before it empties
    /// the WAL. SQLite syncs the directory when it first writes the WAL's header.
    pub fn sync(&self) -> Result<(), Error> {
        Ok(self.wal.sync_data()?)
    }

    pub fn bytes(&self) -> u64 {
        length(&self.main) + length(&self.wal)
    }

    fn explain(&self, db: &Connection, error: rusqlite::Error) -> Error {
        if is_corruption(&error)
            && let Err(error) = open_private(&within(&self.dir, MARK))
        {
            tracing::warn!("cannot create {MARK}: {error}");
        }
        // SAFETY: the connection is open, and the caller holds its lock.
        Error::of_sqlite(error, unsafe { ffi::sqlite3_system_errno(db.handle()) })
    }
}

/// Rebuilds the database by way of a nameless copy in `dir`. History can be larger than memory, and
/// its content must not reach another disk.
fn vacuum(db: &Connection, dir: &Path) -> rusqlite::Result<()> {
    /// SQLite has one temporary directory for the whole process.
    static TEMP_DIRECTORY: Mutex<PathBuf> = Mutex::new(PathBuf::new());

    let mut temp_directory = TEMP_DIRECTORY.lock();
    *temp_directory = dir.into();
    let vacuumed = db.execute_batch(&format!(
        "PRAGMA temp_store_directory = '{}'; PRAGMA temp_store = FILE; VACUUM;",
        temp_directory.display()
    ));
    let restored =
        db.execute_batch("PRAGMA temp_store = MEMORY; PRAGMA temp_store_directory = '';");
    vacuumed.and(restored)
}

pub fn has_table(db: &Connection, name: &str) -> rusqlite::Result<bool> {
    db.prepare_cached("SELECT 1 FROM sqlite_schema WHERE name = ?")?
        .exists([name])
}

/// Renames the database to a free name, which it returns. The mark makes the next start finish an
/// interrupted call.
pub fn set_aside(dir: &Path) -> io::Result<String> {
    open_private(&dir.join(MARK))?;
    let mut number = 1;
    while fs::exists(dir.join(format!("{SET_ASIDE}{number}.db")))? {
        number += 1;
    }
    let name = format!("{SET_ASIDE}{number}.db");
    for (from, suffix) in [(WAL, "-wal"), (JOURNAL, "-journal"), (FILE, "")] {
        if fs::exists(dir.join(from))? {
            fs::rename(dir.join(from), dir.join(format!("{name}{suffix}")))?;
        }
    }
    fs::remove_file(dir.join(MARK))?;
    File::open(dir)?.sync_all()?;
    Ok(name)
}

fn within(dir: &File, name: &str) -> PathBuf {
    format!("/proc/self/fd/{}/{name}", dir.as_raw_fd()).into()
}

fn open_private(path: &Path) -> io::Result<File> {
    File::options()
        .read(true)
        .write(true)
        .create(true)
        .truncate(false)
        .mode(0o600)
        .custom_flags(libc::O_NOFOLLOW)
        .open(path)
}

fn length(file: &File) -> u64 {
    file.metadata().map_or(0, |metadata| metadata.len())
}
