//! Writing a file.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;

use rustix::fs::{AtFlags, Mode, OFlags};
use rustix::io::Errno;

use super::Visit;
use super::handle::{self, Handle};
use super::meta::Wanted;
use crate::remote::backend::Family;
use crate::remote::wire::{Caller, MAX_PIECE, Report, Stop};
use crate::remote::{Applied, Open};
use crate::types::Kind;

/// An aligned run of this many zeros becomes a hole.
const BLOCK: usize = 16 << 10;
/// Holes cost the link nothing, but progress must still be reported.
const LONGEST_STRETCH: u64 = 256 << 20;

impl Visit<'_> {
    pub(super) fn write(
        &self,
        path: &Path,
        open: Open,
        size: u64,
        wanted: &Wanted,
        caller: &Caller,
    ) -> Result<Applied, Stop> {
        let opened = self.note_open(path);
        let (file, start) = match open {
            Open::New => (self.create(path, wanted.first_mode())?, 0),
            Open::Truncate => (self.regular(path)?.open(OFlags::WRONLY | OFlags::TRUNC)?, 0),
            Open::Resume(offset) => (self.resume(path, offset, size)?, offset),
            Open::Patch(_) => (self.regular(path)?.open(OFlags::WRONLY)?, 0),
        };
        let entry = Handle::of(&file)?;
        match &open {
            Open::Patch(ranges) => self.patch(&file, ranges, size, caller)?,
            _ => self.fill(&file, start, size, caller)?,
        }
        if self.family == Family::OtherFuse {
            wanted.date_early(&file);
        }
        // Metadata comes after the close, at which some shares set the mtime.
        nix::unistd::close(file).map_err(|errno| Stop::Errno(errno as i32))?;
        drop(opened);
        let applied = self.set_meta(&entry, wanted)?;
        if applied.stat.stamp.size != size && matches!(open, Open::New | Open::Resume(_)) {
            return Err(Errno::IO.into());
        }
        Ok(applied)
    }

    fn create(&self, path: &Path, mode: u32) -> Result<File, Errno> {
        let (dir, name) = self.parent(path)?;
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL;
        let created = rustix::fs::openat(&dir, name, flags, Mode::from_raw_mode(mode));
        created.map(File::from).map_err(|errno| super::names::explain(errno, &dir, name))
    }

    fn regular(&self, path: &Path) -> Result<Handle, Errno> {
        let entry = self.find(path)?;
        match entry.kind()? {
            Kind::File => Ok(entry),
            Kind::Dir => Err(Errno::ISDIR),
            _ => Err(Errno::INVAL),
        }
    }

    fn resume(&self, path: &Path, offset: u64, size: u64) -> Result<File, Errno> {
        let entry = self.regular(path)?;
        let file = entry.open(OFlags::WRONLY)?;
        let length = entry.stat(AtFlags::STATX_FORCE_SYNC)?.stamp.size;
        if length.min(size) < offset {
            return Err(Errno::SPIPE);
        }
        if length > offset {
            rustix::fs::ftruncate(&file, offset)?;
        }
        Ok(file)
    }

    /// Writes the ranges, zeros included, with one sync for as many as a grant covers.
    fn patch(&self, file: &File, ranges: &[(u64, u64)], size: u64, caller: &Caller) -> Result<(), Stop> {
        let split = |&(from, to): &(u64, u64)| {
            (from..to).step_by(4 * BLOCK).map(move |at| (at, (to - at).min(4 * BLOCK as u64)))
        };
        let (mut pieces, mut piece) = (ranges.iter().flat_map(split).peekable(), Vec::new());
        while pieces.peek().is_some() {
            let grant = self.share.uploads.take(size, || caller.report(&Report::Queued))?;
            let mut sent = 0;
            while let Some((offset, length)) = pieces.next_if(|_| sent < grant.size) {
                piece.resize(length as usize, 0);
                caller.fetch(offset, &mut piece)?;
                file.write_all_at(&piece, offset)?;
                sent += length;
            }
            handle::sync(file)?;
            grant.delivered(sent);
            caller.report(&Report::Synced(0))?;
        }
        file.set_len(size)?;
        Ok(handle::sync(file)?)
    }

    /// Writes and syncs one grant after another.
    fn fill(&self, file: &File, mut offset: u64, size: u64, caller: &Caller) -> Result<(), Stop> {
        // rclone and its like may take only sequential writes.
        let sparse = self.family != Family::OtherFuse;
        let mut piece = Vec::new();
        loop {
            let grant = self.share.uploads.take(size - offset, || caller.report(&Report::Queued))?;
            let end = size.min(offset.saturating_add(LONGEST_STRETCH));
            let (mut sent, mut file_end) = (0, offset);
            while offset < end && sent < grant.size {
                let length = (grant.size - sent).min(MAX_PIECE as u64).next_multiple_of(BLOCK as u64);
                piece.resize(length.min(end - offset) as usize, 0);
                caller.fetch(offset, &mut piece)?;
                for run in runs(&piece, sparse) {
                    file.write_all_at(&piece[run.clone()], offset + run.start as u64)?;
                    sent += run.len() as u64;
                    file_end = offset + run.end as u64;
                }
                offset += piece.len() as u64;
            }
            if file_end < offset {
                file.set_len(offset).or_else(|_| file.write_all_at(&[0], offset - 1))?;
            }
            handle::sync(file)?;
            grant.delivered(sent);
            caller.report(&Report::Synced(offset))?;
            if offset == size {
                return Ok(());
            }
        }
    }
}

/// The parts of `piece` that must be written.
fn runs(piece: &[u8], sparse: bool) -> Vec<std::ops::Range<usize>> {
    static ZEROS: [u8; BLOCK] = [0; BLOCK];
    let mut runs: Vec<std::ops::Range<usize>> = Vec::new();
    for (index, block) in piece.chunks(BLOCK).enumerate().filter(|(_, block)| !sparse || **block != ZEROS) {
        let start = index * BLOCK;
        match runs.last_mut() {
            Some(run) if run.end == start => run.end += block.len(),
            _ => runs.push(start..start + block.len()),
        }
    }
    runs
}
