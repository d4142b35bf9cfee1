//! Getting the content that this device lacks into the inbox, and verifying it. Chunks that an
//! earlier version here has are copied from that.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::{self, Write};
use std::ops::Range;
use std::os::unix::fs::OpenOptionsExt;
use std::time::{Duration, Instant};

use nix::errno::Errno;
use rustc_hash::FxHashMap;

use super::inbox::Inbox;
use super::link::Outgoing;
use super::neighbour::Failure;

use super::wire::{Chunk, ContentRef, PIECE, WINDOW, Wire, mismatch, pieces};
use crate::cache::{Frozen, UndoStore};
use crate::devices::keyring::DeviceId;
use crate::devices::spool::Spool;
use crate::history::chunk::Cutter;
use crate::overlay::Overlay;
use crate::types::{Hash, Id};

/// Going on with a large file takes a read of what is here, so it then gets at least this long.
const TURN: Duration = Duration::from_secs(1);

/// What one path lacks.
pub struct Lack {
    /// Newest first.
    pub sources: Vec<ContentRef>,
    /// A file here that they probably resemble.
    pub like: Option<Id>,
}

impl Lack {
    pub fn size(&self) -> u64 {
        let sizes = self.sources.iter().map(|source| source.size);
        sizes.fold(0, u64::saturating_add)
    }
}

/// Is told whether content has been moving for [`TURN`].
type Stop<'a> = &'a dyn Fn(bool) -> bool;

/// How the fetch of one content has ended.
#[derive(PartialEq)]
enum Ending {
    Whole,
    Stopped,
    /// The neighbour no longer has it.
    Gone,
}

pub struct Download<'a> {
    fs: &'a Overlay,
    inbox: &'a Inbox,
    from: DeviceId,
    claimed: BTreeSet<Hash>,
    /// Spent on moving large contents.
    moving_for: Duration,
    /// What has arrived whole.
    pub spool: Spool<'a>,
}

/// A content's file in the inbox.
struct Arriving<'s> {
    source: &'s ContentRef,
    hasher: blake3::Hasher,
    /// Some of it is from an earlier try, and may be what is wrong with it.
    is_resumed: bool,
}

enum Piece {
    Ask(Range<u64>),
    /// From the file that it resembles.
    Copy(Range<u64>),
}

impl<'a> Download<'a> {
    pub fn new(fs: &'a Overlay, inbox: &'a Inbox, from: DeviceId) -> Self {
        Self {
            fs,
            inbox,
            from,
            claimed: BTreeSet::new(),
            moving_for: Duration::ZERO,
            spool: Spool::empty(fs),
        }
    }

    /// False if another download has any of them.
    pub fn claim(&mut self, lacks: &[Lack]) -> bool {
        let hashes = lacks
            .iter()
            .flat_map(|lack| &lack.sources)
            .map(|it| it.hash);
        let mut new = BTreeSet::from_iter(hashes.filter(|hash| !self.claimed.contains(hash)));
        let is_free = self.inbox.claim(&new);
        if is_free {
            self.claimed.append(&mut new);
        }
        is_free
    }

    /// Returns false if it was stopped. What the neighbour no longer has is left out.
    pub fn fetch(
        &mut self,
        link: &mut Outgoing,
        lacks: &[Lack],
        stop: Stop,
    ) -> Result<bool, Failure> {
        self.check_room(lacks).map_err(Failure::Local)?;
        let sources = lacks.iter().flat_map(|lack| &lack.sources);
        let mut seen = BTreeSet::new();
        let is_small =
            |source: &&ContentRef| source.size <= PIECE as u64 && seen.insert(source.hash);
        for batch in Vec::from_iter(sources.filter(is_small)).chunks(WINDOW) {
            if stop(false) {
                return Ok(false);
            }
            self.fetch_small(link, batch)?;
        }
        for lack in lacks {
            for source in lack.sources.iter().filter(|it| it.size > PIECE as u64) {
                if self.is_wanted(source)
                    && self.fetch_large(link, source, lack, stop)? == Ending::Stopped
                {
                    return Ok(false);
                }
            }
        }
        Ok(true)
    }

    /// No later round needs any of it.
    pub fn discard_all(&self) {
        for hash in &self.claimed {
            let _ = fs::remove_file(self.inbox.path(hash));
        }
        self.inbox.sweep();
    }

    /// Taking it in makes a second copy for a moment.
    fn check_room(&self, lacks: &[Lack]) -> io::Result<()> {
        let size = lacks.iter().map(Lack::size).fold(0, u64::saturating_add);
        let sources = lacks.iter().flat_map(|lack| &lack.sources);
        let arrived = sources.filter_map(|source| fs::metadata(self.inbox.path(&source.hash)).ok());
        let arrived: u64 = arrived.map(|about| about.len()).sum();
        if size > (self.fs.space.disk_room()? + arrived) / 2 {
            return Err(Errno::ENOSPC.into());
        }
        Ok(())
    }

    fn is_wanted(&self, source: &ContentRef) -> bool {
        !self.spool.has_verified(&source.hash) && !self.inbox.is_damaged(self.from, source.hash)
    }

    fn open(&self, source: &ContentRef) -> io::Result<File> {
        let mut options = File::options();
        options.read(true).append(true).create(true).mode(0o600);
        options.open(self.inbox.path(&source.hash))
    }

    fn resume<'s>(&self, source: &'s ContentRef) -> Result<Arriving<'s>, Failure> {
        let mut hasher = blake3::Hasher::new();
        let read = self
            .open(source)
            .and_then(|file| hasher.update_reader(file).map(drop));
        read.map_err(Failure::Local)?;
        Ok(Arriving {
            source,
            is_resumed: hasher.count() > 0,
            hasher,
        })
    }

    fn verify(&mut self, arrived: Arriving) -> Result<(), Failure> {
        let ContentRef { hash, size, .. } = *arrived.source;
        let path = self.inbox.path(&hash);
        if Hash::from(arrived.hasher.finalize()) == hash {
            self.spool.add(hash, path, arrived.hasher.count().min(size));
            return Ok(());
        }
        fs::remove_file(path).map_err(Failure::Local)?;
        if !arrived.is_resumed {
            self.inbox.note_damaged(self.from, hash);
        }
        Err(Failure::Local(mismatch()))
    }

    fn fetch_small(&mut self, link: &mut Outgoing, batch: &[&ContentRef]) -> Result<(), Failure> {
        let mut asked = Vec::new();
        for source in batch.iter().filter(|source| self.is_wanted(source)) {
            let arriving = self.resume(source)?;
            link.ask_for(source, &arriving.rest())?;
            asked.push(arriving);
        }
        for mut arriving in asked {
            if let Some(bytes) = link.receive_range(&arriving.rest())? {
                let file = self.open(arriving.source).map_err(Failure::Local)?;
                arriving.append(&file, &bytes)?;
                self.verify(arriving)?;
            }
        }
        Ok(())
    }

    fn fetch_large(
        &mut self,
        link: &mut Outgoing,
        source: &ContentRef,
        lack: &Lack,
        stop: Stop,
    ) -> Result<Ending, Failure> {
        let mut arriving = self.resume(source)?;
        let rest = arriving.rest();
        let like = if rest.is_empty() {
            None
        } else {
            self.view_of(lack)
        };
        let plan = match &like {
            None => pieces(rest).map(Piece::Ask).collect(),
            Some(like) => {
                let Some(chunks) = link.chunks_of(source)? else {
                    return Ok(Ending::Gone);
                };
                pieces_from(like, &chunks, rest).map_err(Failure::Local)?
            }
        };
        let file = self.open(source).map_err(Failure::Local)?;
        for window in plan.chunks(WINDOW) {
            if stop(self.moving_for > TURN) {
                return Ok(Ending::Stopped);
            }
            let began = Instant::now();
            if arriving.take_pieces(link, window, like.as_ref(), &file)? == Ending::Gone {
                return Ok(Ending::Gone);
            }
            self.moving_for += began.elapsed();
        }
        self.verify(arriving).map(|()| Ending::Whole)
    }

    /// The file that is here, or else a version of it that has just arrived.
    fn view_of(&self, lack: &Lack) -> Option<Frozen> {
        let home = &self.fs.store.home;
        let cached = |id| {
            let mut state = self.fs.state();
            let node = state.node(id).ok().filter(|node| node.cached.is_some())?;
            state.view(&node).ok().filter(|view| view.size > 0)
        };
        let arrived = || {
            let source = lack
                .sources
                .iter()
                .find(|it| self.spool.has_verified(&it.hash))?;
            let body = home.bodies.of(self.open(source).ok()?).ok()?;
            body.freeze(UndoStore::Unnamed(home.scratch())).ok()
        };
        lack.like.and_then(cached).or_else(arrived)
    }
}

impl Drop for Download<'_> {
    fn drop(&mut self) {
        for hash in self.spool.verified() {
            let path = self.inbox.path(hash);
            if path.exists() && self.fs.store.content(hash, None).is_ok() {
                let _ = fs::remove_file(path);
            }
        }
        self.inbox.release(&self.claimed);
    }
}

impl Arriving<'_> {
    fn rest(&self) -> Range<u64> {
        self.hasher.count().min(self.source.size)..self.source.size
    }

    fn append(&mut self, mut file: &File, bytes: &[u8]) -> Result<(), Failure> {
        self.hasher.update(bytes);
        file.write_all(bytes).map_err(Failure::Local)
    }

    fn take_pieces(
        &mut self,
        link: &mut Outgoing,
        plan: &[Piece],
        like: Option<&Frozen>,
        file: &File,
    ) -> Result<Ending, Failure> {
        for piece in plan {
            if let Piece::Ask(range) = piece {
                link.ask_for(self.source, range)?;
            }
        }
        let mut ending = Ending::Whole;
        for piece in plan {
            let bytes = match piece {
                Piece::Ask(range) => link.receive_range(range)?,
                Piece::Copy(range) => {
                    let bytes = like.map(|like| read_range(like, range));
                    bytes.transpose().map_err(Failure::Local)?
                }
            };
            match bytes {
                Some(bytes) if ending == Ending::Whole => self.append(file, &bytes)?,
                // The other answers still have to be read.
                _ => ending = Ending::Gone,
            }
        }
        Ok(ending)
    }
}

fn read_range(view: &Frozen, range: &Range<u64>) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0; (range.end - range.start) as usize];
    view.read_exact_at(&mut bytes, range.start).map(|()| bytes)
}

/// How to get the `rest` of a content with these chunks.
fn pieces_from(like: &Frozen, chunks: &[Chunk], rest: Range<u64>) -> io::Result<Vec<Piece>> {
    let mut offsets = FxHashMap::default();
    let mut reader = like.reader();
    let mut cutter = Cutter::for_carrier(&mut reader, rest.end);
    let mut offset = 0;
    while let Some((hash, plain)) = cutter.cut()? {
        offsets.insert((hash, plain.len() as u64), offset);
        offset += plain.len() as u64;
    }
    let mut plan = Vec::new();
    for Chunk { hash, range } in chunks.iter().filter(|chunk| chunk.range.end > rest.start) {
        let length = range.end - range.start;
        let arrived = rest.start.saturating_sub(range.start);
        match offsets.get(&(*hash, length)) {
            Some(offset) => plan.push(Piece::Copy(offset + arrived..offset + length)),
            None => plan.extend(pieces(range.start + arrived..range.end).map(Piece::Ask)),
        }
    }
    Ok(plan)
}
