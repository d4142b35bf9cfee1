//! Open cache files, and views of them that later writes do not disturb.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, Read};
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::PathBuf;
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use super::stamp_of;
use crate::types::{Hash, Stamp};

const BLOCK: u64 = 64 << 10;
/// An undo file is the frozen size, then blocks, each behind its number.
const WORD: u64 = 8;

/// One open cache file. Every write to it goes through `modify`.
pub struct Body {
    pub file: File,
    gate: Mutex<Gate>,
}

#[derive(Default)]
struct Gate {
    /// The log says that the file is being written.
    marked: bool,
    /// How often it has been marked.
    marks: u64,
    written: Duration,
    views: Vec<Weak<Mutex<Undo>>>,
    /// A program that has it open has cut or overwritten it, so not every state of it is whole.
    rewritten: bool,
    /// Its stamp at the last `fsync`, unless a write has come to us since.
    synced: Option<Stamp>,
}

impl Body {
    /// Runs a change to `range`, after saving what frozen views need of it. `None` if the file must
    /// be marked first.
    pub fn modify<T>(
        &self,
        range: Range<u64>,
        now: Duration,
        change: impl FnOnce(&File) -> io::Result<T>,
    ) -> Option<io::Result<T>> {
        let mut gate = self.gate.lock();
        if !gate.marked {
            return None;
        }
        gate.written = now;
        gate.synced = None;
        gate.views.retain(|view| view.strong_count() > 0);
        for undo in gate.views.iter().filter_map(Weak::upgrade) {
            if let Err(error) = undo.lock().save(&self.file, &range) {
                return Some(Err(error));
            }
        }
        Some(change(&self.file))
    }

    pub fn mark(&self) {
        let mut gate = self.gate.lock();
        gate.marked = true;
        gate.marks += 1;
    }

    /// Whether a write could destroy something that a frozen view needs.
    pub fn has_views(&self) -> bool {
        self.gate
            .lock()
            .views
            .iter()
            .filter_map(Weak::upgrade)
            .any(|undo| undo.lock().size > 0)
    }

    pub fn is_marked(&self) -> bool {
        self.gate.lock().marked
    }

    /// Waits for a write under way, and sends the next one to the log first.
    pub fn unmark(&self) -> io::Result<std::fs::Metadata> {
        self.gate.lock().marked = false;
        self.file.metadata()
    }

    pub fn begin_rewrite(&self) {
        let mut gate = self.gate.lock();
        gate.rewritten = true;
        gate.synced = None;
    }

    /// Returns whether it was being rewritten.
    pub fn end_rewrite(&self) -> bool {
        std::mem::take(&mut self.gate.lock().rewritten)
    }

    pub fn is_rewritten(&self) -> bool {
        self.gate.lock().rewritten
    }

    /// A program has asked for the file to be synced as it is now. Returns its stamp.
    pub fn note_fsync(&self) -> io::Result<Stamp> {
        let mut gate = self.gate.lock();
        let stamp = self.stamp()?;
        gate.synced = Some(stamp);
        Ok(stamp)
    }

    /// Whether it is being rewritten, and is not as its last `fsync` left it.
    pub fn is_half_saved(&self) -> bool {
        let gate = self.gate.lock();
        gate.rewritten && (gate.synced.is_none() || gate.synced != self.stamp().ok())
    }

    pub fn written(&self) -> Duration {
        self.gate.lock().written
    }

    pub fn stamp(&self) -> io::Result<Stamp> {
        Ok(stamp_of(&self.file.metadata()?))
    }

    /// A view of the file as it is now. What is later overwritten goes to `store`.
    pub fn freeze(self: &Arc<Self>, store: UndoStore) -> io::Result<Frozen> {
        let mut gate = self.gate.lock();
        let undo = Undo::open(store, self.file.metadata()?.len())?;
        let size = undo.size;
        let undo = Arc::new(Mutex::new(undo));
        gate.views.push(Arc::downgrade(&undo));
        Ok(Frozen {
            body: self.clone(),
            undo,
            marks: gate.marks,
            size,
        })
    }
}

/// The open bodies by their inode on disk, so that all users of a file share one gate.
#[derive(Default)]
pub struct Bodies(Mutex<OpenBodies>);

#[derive(Default)]
struct OpenBodies {
    open: FxHashMap<u64, Weak<Body>>,
    /// With more entries than this, those of closed bodies are dropped.
    sweep_at: usize,
}

impl Bodies {
    pub fn of(&self, file: File) -> io::Result<Arc<Body>> {
        let inode = file.metadata()?.ino();
        let OpenBodies { open, sweep_at } = &mut *self.0.lock();
        if let Some(body) = open.get(&inode).and_then(Weak::upgrade) {
            return Ok(body);
        }
        if open.len() > *sweep_at {
            open.retain(|_, body| body.strong_count() > 0);
            *sweep_at = 2 * open.len() + 64;
        }
        let body = Arc::new(Body {
            file,
            gate: Mutex::default(),
        });
        open.insert(inode, Arc::downgrade(&body));
        Ok(body)
    }
}

pub enum UndoStore {
    /// An unnamed file in this directory, gone with the view.
    Unnamed(PathBuf),
    /// This file, from which the view can be opened again after a restart.
    Named(PathBuf),
}

struct Undo {
    store: UndoStore,
    file: Option<File>,
    size: u64,
    /// Where each saved block is in `file`.
    blocks: BTreeMap<u64, u64>,
}

impl Undo {
    fn open(store: UndoStore, size: u64) -> io::Result<Self> {
        let mut undo = Self {
            store,
            file: None,
            size,
            blocks: BTreeMap::new(),
        };
        if let UndoStore::Named(path) = &undo.store
            && let Ok(file) = File::options().read(true).write(true).open(path)
            && let Some(length) = file.metadata()?.len().checked_sub(WORD)
        {
            let word = |at| {
                let mut bytes = [0; WORD as usize];
                file.read_exact_at(&mut bytes, at)
                    .map(|()| u64::from_le_bytes(bytes))
            };
            undo.size = word(0)?;
            for at in (0..length / (WORD + BLOCK)).map(|index| WORD + index * (WORD + BLOCK)) {
                undo.blocks.insert(word(at)?, at + WORD);
            }
            undo.file = Some(file);
        }
        Ok(undo)
    }

    fn save(&mut self, live: &File, range: &Range<u64>) -> io::Result<()> {
        // A named store is made for an append too: it must tell the old size.
        if range.start >= self.size && matches!(self.store, UndoStore::Unnamed(_)) {
            return Ok(());
        }
        let file = match &mut self.file {
            Some(file) => file,
            none => {
                let file = match &self.store {
                    UndoStore::Unnamed(dir) => tempfile::tempfile_in(dir)?,
                    UndoStore::Named(path) => File::options()
                        .read(true)
                        .write(true)
                        .create(true)
                        .truncate(true)
                        .mode(0o600)
                        .open(path)?,
                };
                file.write_all_at(&self.size.to_le_bytes(), 0)?;
                none.insert(file)
            }
        };
        if range.start >= self.size {
            return Ok(());
        }
        for block in range.start / BLOCK..range.end.min(self.size).div_ceil(BLOCK) {
            if !self.blocks.contains_key(&block) {
                let mut record = vec![0; (WORD + BLOCK) as usize];
                let (number, bytes) = record.split_at_mut(WORD as usize);
                number.copy_from_slice(&block.to_le_bytes());
                live.read_exact_at(
                    &mut bytes[..BLOCK.min(self.size - block * BLOCK) as usize],
                    block * BLOCK,
                )?;
                let at = WORD + self.blocks.len() as u64 * (WORD + BLOCK);
                file.write_all_at(&record, at)?;
                self.blocks.insert(block, at + WORD);
            }
        }
        Ok(())
    }
}

/// A file's content at one moment. It costs nothing until the file is written, and then only the
/// blocks overwritten.
#[derive(Clone)]
pub struct Frozen {
    body: Arc<Body>,
    undo: Arc<Mutex<Undo>>,
    marks: u64,
    pub size: u64,
}

impl Frozen {
    /// Whether the file, unmarked when it was frozen, still is what this view shows.
    pub fn is_current(&self) -> bool {
        self.body.gate.lock().marks == self.marks
    }

    /// Copies the whole file aside, for when it can be written without our knowing.
    pub fn detach(&self) -> io::Result<()> {
        for from in (0..self.size).step_by(64 * BLOCK as usize) {
            self.undo
                .lock()
                .save(&self.body.file, &(from..from + 64 * BLOCK))?;
        }
        Ok(())
    }

    pub fn stamp(&self) -> io::Result<Stamp> {
        self.body.stamp()
    }

    pub fn read_exact_at(&self, mut buffer: &mut [u8], mut offset: u64) -> io::Result<()> {
        // Holding the lock keeps a writer from getting past `save` for the blocks read here.
        let undo = self.undo.lock();
        let saved = match &undo.file {
            Some(saved) if !undo.blocks.is_empty() => saved,
            _ => return self.body.file.read_exact_at(buffer, offset),
        };
        while !buffer.is_empty() {
            let (part, rest) =
                buffer.split_at_mut(buffer.len().min((BLOCK - offset % BLOCK) as usize));
            match undo.blocks.get(&(offset / BLOCK)) {
                Some(at) => saved.read_exact_at(part, at + offset % BLOCK)?,
                None => self.body.file.read_exact_at(part, offset)?,
            }
            offset += part.len() as u64;
            buffer = rest;
        }
        Ok(())
    }

    pub fn reader(&self) -> impl Read + use<> {
        Reader {
            frozen: self.clone(),
            offset: 0,
        }
    }

    pub fn hash(&self) -> io::Result<Hash> {
        Ok(blake3::Hasher::new()
            .update_reader(self.reader())?
            .finalize()
            .into())
    }

    pub fn sync(&self) -> io::Result<()> {
        let saved = self
            .undo
            .lock()
            .file
            .as_ref()
            .map(File::try_clone)
            .transpose()?;
        if let Some(saved) = &saved {
            super::sync_content(saved)?;
        }
        super::sync_content(&self.body.file)
    }
}

struct Reader {
    frozen: Frozen,
    offset: u64,
}

impl Read for Reader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = (self.frozen.size - self.offset).min(buffer.len() as u64);
        self.frozen
            .read_exact_at(&mut buffer[..length as usize], self.offset)?;
        self.offset += length;
        Ok(length as usize)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_frozen_view_outlasts_writes_truncation_and_a_restart() -> io::Result<()> {
        let dir = tempfile::tempdir()?;
        let path = dir.path().join("file");
        let undo = dir.path().join("undo");
        let old: Vec<u8> = (0..5 * BLOCK + 7)
            .map(|index| (index % 251) as u8)
            .collect();
        std::fs::write(&path, &old)?;
        for (at, cut) in [(6 * BLOCK, 7 * BLOCK), (BLOCK - 1, 4 * BLOCK + 1), (0, 3)] {
            let body =
                Bodies::default().of(File::options().read(true).write(true).open(&path)?)?;
            let frozen = body.freeze(UndoStore::Named(undo.clone()))?;
            assert!(
                body.modify(0..1, Duration::ZERO, |_| Ok(())).is_none(),
                "an unmarked file takes no write"
            );
            body.mark();
            body.modify(at..at + 3, Duration::ZERO, |file| {
                file.write_all_at(b"new", at)
            })
            .unwrap()?;
            body.modify(cut..u64::MAX, Duration::ZERO, |file| file.set_len(cut))
                .unwrap()?;
            assert_eq!(frozen.hash()?, Hash::of(&old));
        }
        assert_eq!(std::fs::read(&path)?, b"new");
        Ok(())
    }
}
