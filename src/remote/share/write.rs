//! Writing a file.

use std::cell::Cell;
use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::{Duration, Instant};

use rustix::fs::{AtFlags, OFlags, Timespec, Timestamps, UTIME_NOW};
use rustix::io::Errno;

use super::Visit;
use super::guarded::Directories;
use super::handle::{self, Handle};
use super::meta::Wanted;
use crate::remote::backend::Family;
use crate::remote::wire::{Caller, MAX_PIECE, Report, Stop};
use crate::remote::{Applied, Guard, Open};
use crate::types::Kind;

/// An aligned run of this many zeros becomes a hole.
const BLOCK: usize = 16 << 10;
/// Holes cost the link nothing, but progress must still be reported.
const LONGEST_STRETCH: u64 = 256 << 20;
/// A direct write waits for the server, so few large ones are cheaper.
const LARGEST_DIRECT: u64 = 8 << 20;
/// Others break a claim that has not changed for a minute.
const RENEW_CLAIM: Duration = Duration::from_secs(10);

pub struct Writing<'a> {
    pub path: &'a Path,
    pub open: Open,
    pub size: u64,
    pub wanted: Wanted,
    pub caller: &'a Caller,
}

/// Is told each offset up to which the share has synced.
type Synced<'a> = &'a dyn Fn(u64) -> Result<(), Stop>;

impl Visit<'_> {
    pub(super) fn write(&self, writing: &Writing, guard: Option<&Guard>) -> Result<Applied, Stop> {
        let report = |offset| writing.caller.report(&Report::Synced(offset));
        let Some(guard) = guard else {
            return self.write_file(writing, &report);
        };
        let renewed = Cell::new(Instant::now());
        let renew_and_report = |offset| {
            if let Some(claim) = &guard.claim
                && renewed.get().elapsed() > RENEW_CLAIM
            {
                renewed.set(Instant::now());
                self.touch(&writing.path.with_file_name(claim.as_path()));
            }
            report(offset)
        };
        let directories = Directories::open(self, writing.path, None, writing.caller)?;
        guard.write(&directories, writing.path, || {
            self.write_file(writing, &renew_and_report)
        })
    }

    /// It fails where no claim could be made.
    fn touch(&self, claim: &Path) {
        let now = Timespec {
            tv_sec: 0,
            tv_nsec: UTIME_NOW,
        };
        let times = Timestamps {
            last_access: now,
            last_modification: now,
        };
        if let Ok(entry) = self.regular(claim) {
            let _ = rustix::fs::utimensat(rustix::fs::CWD, entry.path(), &times, AtFlags::empty());
        }
    }

    /// Dirty pages for a dead NFS or SMB server hold up `sync`, sleep and shutdown. A direct writer
    /// leaves none, and can be killed.
    pub(super) fn write_flags(&self) -> OFlags {
        if self.is_direct() {
            OFlags::WRONLY | OFlags::DIRECT
        } else {
            OFlags::WRONLY
        }
    }

    fn is_direct(&self) -> bool {
        matches!(self.family, Family::Nfs | Family::Smb)
    }

    fn write_file(&self, writing: &Writing, synced: Synced) -> Result<Applied, Stop> {
        let Writing {
            path,
            open,
            size,
            wanted,
            ..
        } = writing;
        let opened = self.note_open(path);
        let file = self.open_to_write(writing)?;
        let entry = Handle::of(&file)?;
        self.shield(&entry, wanted)?;
        match open {
            Open::New | Open::Truncate => self.fill(&file, 0, writing, synced)?,
            Open::Delta {
                original,
                stamp,
                ranges,
            } => {
                if self.copy_on_server(original.as_path(), *stamp, &file, writing)? {
                    self.patch(&file, ranges, writing, synced)?;
                } else {
                    file.set_len(0)?;
                    self.fill(&file, 0, writing, synced)?;
                }
            }
            Open::Resume(offset) => self.fill(&file, *offset, writing, synced)?,
            Open::Patch(ranges) => self.patch(&file, ranges, writing, synced)?,
            Open::Append(offset) => self.append(&file, &entry, *offset, writing, synced)?,
        }
        if self.family.is_gateway() {
            wanted.date_early(&file);
        }
        // Metadata comes after the close, at which some shares set the mtime.
        nix::unistd::close(file).map_err(|errno| Stop::Errno(errno as i32))?;
        drop(opened);
        let applied = self.set_meta(path, &entry, wanted)?;
        if applied.stat.stamp.size != *size && open.is_staged() {
            return Err(Errno::IO.into());
        }
        Ok(applied)
    }

    fn open_to_write(
        &self,
        Writing {
            path,
            open,
            size,
            wanted,
            ..
        }: &Writing,
    ) -> Result<File, Stop> {
        let in_place = match open {
            Open::New | Open::Delta { .. } => {
                return Ok(self.create(&self.parent(path)?.0, path, wanted.birth())?);
            }
            Open::Resume(offset) => return Ok(self.resume(path, *offset, *size, wanted)?),
            Open::Truncate => OFlags::TRUNC,
            // NFS takes either this flag or `O_DIRECT`. It and SMB find the end of a file on the
            // client in any case.
            Open::Append(_) if !self.is_direct() => OFlags::APPEND,
            Open::Append(_) | Open::Patch(_) => OFlags::empty(),
        };
        match self
            .regular(path)
            .and_then(|entry| entry.open(self.write_flags() | in_place))
        {
            Err(Errno::NOENT | Errno::STALE) => Err(Stop::Unexpected),
            file => Ok(file?),
        }
    }

    pub(super) fn regular(&self, path: &Path) -> Result<Handle, Errno> {
        let entry = self.find(path)?;
        match entry.kind()? {
            Kind::File => Ok(entry),
            Kind::Dir => Err(Errno::ISDIR),
            _ => Err(Errno::INVAL),
        }
    }

    fn resume(&self, path: &Path, offset: u64, size: u64, wanted: &Wanted) -> Result<File, Errno> {
        let entry = self.regular(path)?;
        self.make_private(&entry, wanted)?;
        let file = entry.open(self.write_flags())?;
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
    fn patch(
        &self,
        file: &File,
        ranges: &[(u64, u64)],
        writing: &Writing,
        synced: Synced,
    ) -> Result<(), Stop> {
        let Writing { size, caller, .. } = writing;
        let mut left = VecDeque::from_iter(ranges.iter().copied());
        let mut piece = Vec::new();
        while !left.is_empty() {
            let grant = self
                .share
                .uploads
                .take(*size, || caller.report(&Report::Queued))?;
            let mut sent = 0;
            while sent < grant.size
                && let Some((offset, end)) = left.pop_front()
            {
                let room = (grant.size - sent)
                    .min(LARGEST_DIRECT)
                    .next_multiple_of(BLOCK as u64);
                let length = room.min(end - offset);
                piece.resize(length as usize, 0);
                caller.fetch(offset, &mut piece)?;
                file.write_all_at(&piece, offset)?;
                sent += length;
                if offset + length < end {
                    left.push_front((offset + length, end));
                }
            }
            handle::sync(file)?;
            grant.delivered(sent);
            synced(0)?;
        }
        file.set_len(*size)?;
        Ok(handle::sync(file)?)
    }

    /// Each piece goes to where the file ends by then, so what others append meanwhile stays.
    fn append(
        &self,
        file: &File,
        entry: &Handle,
        mut offset: u64,
        writing: &Writing,
        synced: Synced,
    ) -> Result<(), Stop> {
        let Writing { size, caller, .. } = writing;
        let mut piece = Vec::new();
        while offset < *size {
            let grant = self
                .share
                .uploads
                .take((size - offset).min(LARGEST_DIRECT), || {
                    caller.report(&Report::Queued)
                })?;
            piece.resize(grant.size as usize, 0);
            caller.fetch(offset, &mut piece)?;
            let end = if self.is_direct() {
                entry.stat(AtFlags::STATX_FORCE_SYNC)?.stamp.size
            } else {
                offset
            };
            write_on(file, &piece, end)?;
            handle::sync(file)?;
            offset += grant.size;
            grant.delivered(piece.len() as u64);
            synced(0)?;
        }
        Ok(())
    }

    /// Writes and syncs one grant after another.
    fn fill(
        &self,
        file: &File,
        mut offset: u64,
        writing: &Writing,
        synced: Synced,
    ) -> Result<(), Stop> {
        let Writing { size, caller, .. } = *writing;
        // rclone and its like may take only sequential writes.
        let sparse = !self.family.is_gateway();
        let largest = if self.is_direct() {
            LARGEST_DIRECT
        } else {
            MAX_PIECE as u64
        };
        let mut piece = Vec::new();
        loop {
            let grant = self
                .share
                .uploads
                .take(size - offset, || caller.report(&Report::Queued))?;
            let end = size.min(offset.saturating_add(LONGEST_STRETCH));
            let mut sent = 0;
            let mut file_end = offset;
            while offset < end && sent < grant.size {
                let length = (grant.size - sent)
                    .min(largest)
                    .next_multiple_of(BLOCK as u64);
                piece.resize(length.min(end - offset) as usize, 0);
                caller.fetch(offset, &mut piece)?;
                for run in runs(&piece, sparse) {
                    write_on(file, &piece[run.clone()], offset + run.start as u64)?;
                    sent += run.len() as u64;
                    file_end = offset + run.end as u64;
                }
                offset += piece.len() as u64;
            }
            if file_end < offset {
                file.set_len(offset)
                    .or_else(|_| file.write_all_at(&[0], offset - 1))?;
            }
            handle::sync(file)?;
            grant.delivered(sent);
            synced(offset)?;
            if offset == size {
                return Ok(());
            }
        }
    }
}

/// Writes the next piece of a file. An FTP stream takes no offset, and is already there.
fn write_on(mut file: &File, piece: &[u8], offset: u64) -> io::Result<()> {
    match file.write_all_at(piece, offset) {
        Err(error) if error.kind() == io::ErrorKind::NotSeekable => file.write_all(piece),
        written => written,
    }
}

/// The parts of `piece` that must be written.
fn runs(piece: &[u8], sparse: bool) -> Vec<std::ops::Range<usize>> {
    static ZEROS: [u8; BLOCK] = [0; BLOCK];
    let mut runs: Vec<std::ops::Range<usize>> = Vec::new();
    for (index, block) in piece.chunks(BLOCK).enumerate() {
        if sparse && *block == ZEROS {
            continue;
        }
        let start = index * BLOCK;
        match runs.last_mut() {
            Some(run) if run.end == start => run.end += block.len(),
            _ => runs.push(start..start + block.len()),
        }
    }
    runs
}
