//! Reading a range of a file.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::num::NonZero;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;

use rustix::fs::{Advice, AtFlags, OFlags, fadvise};

use super::Visit;
use super::handle::Handle;
use crate::remote::backend::{Family, Reply};
use crate::remote::wire::{Caller, MAX_PIECE, Report, Stop};
use crate::remote::{Fetched, Stat, within};
use crate::types::{Kind, Xattrs};

/// A file smaller than this comes in one request of any protocol.
const SMALL: u64 = 32 << 10;
/// On FUSE each `read` may first ask for the attributes, so few large ones are cheaper.
const LARGEST_READ: u64 = 4 << 20;
/// The kernel honours this much of one request to read ahead.
const ADVICE_STEP: u64 = 128 << 10;

/// Takes the content, piece by piece.
type Sink<'a> = &'a mut dyn FnMut(&[u8]) -> Result<(), Stop>;

impl Visit<'_> {
    pub(super) fn fetch(
        &self,
        path: &Path,
        entry: &Handle,
        range: Range<u64>,
        caller: &Caller,
    ) -> Result<Option<Reply>, Stop> {
        let from_start = range.start == 0;
        let Some(stat) = self.read(path, entry, range, caller, &mut |piece| {
            caller.deliver(piece)
        })?
        else {
            return Ok(None);
        };
        self.fetched(path, entry, stat, from_start).map(Some)
    }

    pub(super) fn fetched(
        &self,
        path: &Path,
        entry: &Handle,
        stat: Stat,
        with_xattrs: bool,
    ) -> Result<Reply, Stop> {
        let xattrs = if with_xattrs {
            self.xattrs(entry, |name| name.starts_with("user."))?
        } else {
            Xattrs::new()
        };
        Ok(Reply::Fetched(Fetched {
            stat: self.with_rights(path, entry, stat),
            xattrs,
        }))
    }

    /// `None` if it is not a regular file.
    pub(super) fn read(
        &self,
        path: &Path,
        entry: &Handle,
        range: Range<u64>,
        caller: &Caller,
        sink: Sink,
    ) -> Result<Option<Stat>, Stop> {
        let hint = entry.stat(AtFlags::STATX_DONT_SYNC)?;
        if hint.kind != Kind::File {
            return Ok(None);
        }
        let _open = self.note_open(path);
        if self.family == Family::Gvfs {
            return self.read_stream(entry, &range, caller, sink).map(Some);
        }
        let whole = range.start == 0 && range.end >= hint.stamp.size;
        if whole
            && hint.stamp.size < SMALL
            && let Some(stat) = self.read_small(entry, &hint, caller, sink)?
        {
            return Ok(Some(stat));
        }
        self.read_range(entry, &range, caller, sink).map(Some)
    }

    /// gvfs cannot seek in an FTP stream, so nothing may be read ahead or twice. And while a WebDAV
    /// file is open, its attributes are those of the download.
    pub(super) fn read_stream(
        &self,
        entry: &Handle,
        range: &Range<u64>,
        caller: &Caller,
        sink: Sink,
    ) -> Result<Stat, Stop> {
        let before = entry.stat(AtFlags::STATX_FORCE_SYNC)?;
        let mut file = entry.open(OFlags::RDONLY | OFlags::DIRECT)?;
        if range.start > 0 && file.seek(SeekFrom::Start(range.start)).is_err() {
            io::copy(&mut (&file).take(range.start), &mut io::sink())?;
        }
        let end = range.end.min(before.stamp.size);
        let mut offset = range.start;
        let mut buffer = Vec::new();
        while offset < end {
            let grant = self
                .share
                .downloads
                .take((end - offset).min(LARGEST_READ), || {
                    caller.report(&Report::Queued)
                })?;
            buffer.resize(grant.size as usize, 0);
            changed_if_short(file.read_exact(&mut buffer))?;
            offset += grant.size;
            grant.delivered(buffer.len() as u64);
            sink(&buffer)?;
        }
        drop(file);
        // The close reaches gvfs a little later.
        for pause in [0, 5, 20, 100] {
            std::thread::sleep(std::time::Duration::from_millis(pause));
            if entry.stat(AtFlags::STATX_FORCE_SYNC)?.stamp == before.stamp {
                return Ok(before);
            }
        }
        Err(Stop::Changed)
    }

    /// Saves round trips by trusting the lookup's attributes, and delivers nothing if they prove
    /// stale.
    fn read_small(
        &self,
        entry: &Handle,
        hint: &Stat,
        caller: &Caller,
        sink: Sink,
    ) -> Result<Option<Stat>, Stop> {
        let file = entry.open(if self.family == Family::Sshfs {
            OFlags::DIRECT
        } else {
            OFlags::RDONLY
        })?;
        let mut content = vec![0; hint.stamp.size as usize + 1];
        let grant = self
            .share
            .downloads
            .take(hint.stamp.size, || caller.report(&Report::Queued))?;
        let length = file.read_at(&mut content, 0)?;
        grant.delivered(length as u64);
        let stat = entry.stat(AtFlags::STATX_FORCE_SYNC)?;
        if stat.stamp != hint.stamp || length as u64 != stat.stamp.size {
            return Ok(None);
        }
        sink(&content[..length])?;
        Ok(Some(stat))
    }

    fn read_range(
        &self,
        entry: &Handle,
        range: &Range<u64>,
        caller: &Caller,
        sink: Sink,
    ) -> Result<Stat, Stop> {
        let file = self.open_to_read(entry)?;
        let before = entry.stat(AtFlags::STATX_FORCE_SYNC)?;
        self.deliver_range(&file, within(range, before.stamp.size), true, caller, sink)?;
        // sshfs would repeat the attributes that it saw at the first open.
        let _again = if self.family == Family::Sshfs {
            Some(entry.open(OFlags::RDONLY)?)
        } else {
            None
        };
        let after = entry.stat(AtFlags::STATX_FORCE_SYNC)?;
        if after.stamp == before.stamp {
            Ok(after)
        } else {
            Err(Stop::Changed)
        }
    }

    pub(super) fn deliver_range(
        &self,
        file: &File,
        range: Range<u64>,
        reads_ahead: bool,
        caller: &Caller,
        sink: Sink,
    ) -> Result<(), Stop> {
        let paced = !self.family.is_attached();
        let end = range.end;
        let mut offset = range.start;
        let mut buffer = Vec::new();
        while offset < end {
            let wanted = (end - offset).min(if paced {
                LARGEST_READ
            } else {
                MAX_PIECE as u64
            });
            let grant = self
                .share
                .downloads
                .take(wanted, || caller.report(&Report::Queued))?;
            let length = grant.size;
            if paced && reads_ahead {
                request_all(file, offset..offset + length);
            }
            buffer.resize(length as usize, 0);
            changed_if_short(file.read_exact_at(&mut buffer, offset))?;
            grant.delivered(length);
            sink(&buffer)?;
            offset += length;
        }
        Ok(())
    }
}

pub(super) fn changed_if_short(read: io::Result<()>) -> Result<(), Stop> {
    match read {
        Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Err(Stop::Changed),
        outcome => Ok(outcome?),
    }
}

/// Has the whole range requested at once, where a plain read would wait for one piece after
/// another.
pub(super) fn request_all(file: &File, range: Range<u64>) {
    for offset in range.clone().step_by(ADVICE_STEP as usize) {
        let _ = fadvise(
            file,
            offset,
            NonZero::new(ADVICE_STEP.min(range.end - offset)),
            Advice::WillNeed,
        );
    }
}
