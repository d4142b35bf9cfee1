//! The log's files: appending, syncing, and keeping room on a full disk.

pub mod checkpoint;
#[cfg(test)]
pub mod crash;
pub mod image;
pub mod journal;
pub mod record;
pub mod recover;
pub mod rescue;

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use nix::fcntl::{FallocateFlags, fallocate};
use parking_lot::Mutex;

use self::record::Record;

/// Room that is allocated before a change touches DIR, so that its record cannot fail for lack of
/// space.
const HEADROOM: u64 = 128 << 10;

/// The numbers of the log files in `dir`, oldest first.
pub fn generations(dir: &Path) -> io::Result<Vec<u64>> {
    let mut found = Vec::new();
    for entry in fs::read_dir(dir)? {
        let name = entry?.file_name();
        let number = name.to_str().and_then(|name| name.strip_prefix("log."));
        if let Some(Ok(generation)) = number.map(str::parse::<u64>) {
            found.push(generation);
        }
    }
    found.sort_unstable();
    Ok(found)
}

pub fn path(dir: &Path, generation: u64) -> PathBuf {
    dir.join(format!("log.{generation}"))
}

/// Syncs the log without the tree's lock. Callers that arrive during one sync share the next.
#[derive(Default)]
pub struct Durable {
    /// What the next sync must cover beside `current`. The file being appended to comes last.
    added: Mutex<Vec<Arc<File>>>,
    written: AtomicU64,
    synced: AtomicU64,
    /// The file that was being appended to at the last sync. Locked for the length of a sync.
    current: Mutex<Option<Arc<File>>>,
    failed: AtomicBool,
}

impl Durable {
    pub fn sync(&self) -> io::Result<()> {
        let wanted = self.written.load(Ordering::Acquire);
        let mut current = self.current.lock();
        self.check()?;
        if self.synced() >= wanted {
            return Ok(());
        }
        let reached = self.written.load(Ordering::Acquire);
        let added = std::mem::take(&mut *self.added.lock());
        for file in current.iter().chain(&added) {
            if let Err(error) = file.sync_data() {
                // After a failed sync the kernel may have dropped the pages, and a second sync
                // would report success.
                self.fail();
                return Err(error);
            }
        }
        if let Some(newest) = added.last() {
            *current = Some(newest.clone());
        }
        self.synced.store(reached, Ordering::Release);
        Ok(())
    }

    /// The number of the last record that survives power loss.
    pub fn synced(&self) -> u64 {
        self.synced.load(Ordering::Acquire)
    }

    pub fn fail(&self) {
        self.failed.store(true, Ordering::Release);
    }

    pub fn check(&self) -> io::Result<()> {
        if self.failed.load(Ordering::Acquire) {
            Err(nix::Error::EIO.into())
        } else {
            Ok(())
        }
    }
}

pub struct Log {
    dir: PathBuf,
    generation: u64,
    file: Arc<File>,
    end: u64,
    allocated: u64,
    buffer: Vec<u8>,
    reserve: u64,
    reserved: bool,
    pub number: u64,
    pub durable: Arc<Durable>,
}

impl Log {
    /// Goes on after `end` bytes of that generation, cutting a torn tail.
    pub fn open(
        dir: PathBuf,
        generation: u64,
        end: u64,
        number: u64,
        reserve: u64,
    ) -> io::Result<Self> {
        let file = Arc::new(create(&path(&dir, generation))?);
        if file.metadata()?.len() > end {
            file.set_len(end)?;
        }
        let durable = Arc::new(Durable::default());
        *durable.added.lock() = vec![Arc::new(File::open(&dir)?), file.clone()];
        durable.written.store(number, Ordering::Release);
        let buffer = Vec::new();
        let mut log = Self {
            dir,
            generation,
            file,
            end,
            allocated: end,
            buffer,
            reserve,
            reserved: false,
            number,
            durable,
        };
        log.reclaim_reserve();
        Ok(log)
    }

    pub fn size(&self) -> u64 {
        self.end
    }

    pub fn generation(&self) -> u64 {
        self.generation
    }

    /// Fails unless an ordinary record can be appended.
    pub fn make_room(&mut self) -> io::Result<()> {
        self.durable.check()?;
        self.allocate(HEADROOM)
    }

    fn allocate(&mut self, bytes: u64) -> io::Result<()> {
        if self.end + bytes <= self.allocated {
            return Ok(());
        }
        if self.extend(2 * HEADROOM + bytes).is_ok() {
            return Ok(());
        }
        // Half of the reserve goes to the log at once, before a program that is filling the disk
        // can take it.
        self.release_reserve();
        self.extend(bytes + self.reserve / 2)
            .or_else(|_| self.extend(bytes))
    }

    fn extend(&mut self, bytes: u64) -> io::Result<()> {
        preallocate(
            &self.file,
            self.end,
            bytes,
            FallocateFlags::FALLOC_FL_KEEP_SIZE,
        )?;
        self.allocated = self.end + bytes;
        Ok(())
    }

    /// Returns whether that freed anything.
    pub fn release_reserve(&mut self) -> bool {
        self.reserved = false;
        fs::remove_file(self.dir.join("reserve")).is_ok()
    }

    /// Whether the reserve is in place, after an attempt to put it back. Until then, nothing new
    /// should be stored.
    pub fn reclaim_reserve(&mut self) -> bool {
        if !self.reserved {
            self.reserved = self.make_reserve();
        }
        self.reserved
    }

    fn make_reserve(&self) -> bool {
        let path = self.dir.join("reserve");
        let is_whole = fs::metadata(&path).is_ok_and(|about| about.blocks() * 512 >= self.reserve);
        if self.reserve == 0 || is_whole {
            return true;
        }
        let free = nix::sys::statvfs::fstatvfs(&self.file)
            .map_or(0, |it| it.blocks_available() * it.fragment_size());
        if free <= self.reserve + 8 * HEADROOM {
            return false;
        }
        create(&path)
            .and_then(|file| preallocate(&file, 0, self.reserve, FallocateFlags::empty()))
            .is_ok()
    }

    pub fn append(&mut self, record: &mut Record) -> io::Result<()> {
        self.durable.check()?;
        record.number = self.number + 1;
        record::encode(record, &mut self.buffer)?;
        self.allocate(self.buffer.len() as u64)?;
        if let Err(error) = self.file.write_all_at(&self.buffer, self.end) {
            self.release_reserve();
            self.file
                .write_all_at(&self.buffer, self.end)
                .map_err(|_| error)?;
        }
        self.end += self.buffer.len() as u64;
        self.number = record.number;
        self.durable.written.store(self.number, Ordering::Release);
        self.buffer.clear();
        self.buffer.shrink_to(HEADROOM as usize);
        Ok(())
    }

    /// Begins the next file with this record, and `room` for more. If that fails, the current file stays
    /// in use.
    pub fn rotate(&mut self, first: Record, room: u64) -> io::Result<()> {
        self.durable.check()?;
        let path = path(&self.dir, self.generation + 1);
        let number = self.number + 1;
        let mut bytes = Vec::new();
        record::encode(&Record { number, ..first }, &mut bytes)?;
        let end = bytes.len() as u64;
        let allocated = end + room + 2 * HEADROOM;
        let begin = || {
            let dir = File::open(&self.dir)?;
            let file = create(&path)?;
            preallocate(&file, 0, allocated, FallocateFlags::FALLOC_FL_KEEP_SIZE)?;
            file.write_all_at(&bytes, 0)?;
            io::Result::Ok((Arc::new(dir), Arc::new(file)))
        };
        // Left behind, it would repeat the numbers that the current file goes on with.
        let take_back = |_: &io::Error| {
            let removed =
                || fs::remove_file(&path).and_then(|()| File::open(&self.dir)?.sync_all());
            if path.exists() && removed().is_err() {
                self.durable.fail();
            }
        };
        let (dir, file) = begin().inspect_err(take_back)?;
        self.durable.added.lock().extend([dir, file.clone()]);
        self.file = file;
        self.end = end;
        self.number = number;
        self.allocated = allocated;
        self.generation += 1;
        self.durable.written.store(self.number, Ordering::Release);
        Ok(())
    }
}

fn create(path: &Path) -> io::Result<File> {
    File::options()
        .write(true)
        .create(true)
        .truncate(false)
        .mode(0o600)
        .open(path)
}

fn preallocate(file: &File, from: u64, bytes: u64, flags: FallocateFlags) -> io::Result<()> {
    match fallocate(file, flags, from as i64, bytes as i64) {
        Err(nix::Error::EOPNOTSUPP) => Ok(()),
        done => Ok(done?),
    }
}
