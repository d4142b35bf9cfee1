//! Reading parts of a file that somebody may be appending to.

use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::{Duration, SystemTime};

use rustix::fs::{AtFlags, OFlags};

use super::Visit;
use super::handle::Handle;
use super::read::{changed_if_short, request_all};
use crate::remote::backend::{Family, Reply};
use crate::remote::wire::{Caller, Stop};
use crate::remote::{Stat, within};
use crate::types::Kind;

/// So much of each end is read twice, if the file has grown meanwhile.
const END: usize = 4096;
/// A file that changed this recently may well change during the read.
const LIVE: Duration = Duration::from_secs(10);
const LONG: u64 = 128 << 10;

impl Visit<'_> {
    pub(super) fn fetch_growing(
        &self,
        path: &Path,
        entry: &Handle,
        ranges: &[Range<u64>],
        caller: &Caller,
    ) -> Result<Option<Reply>, Stop> {
        if entry.stat(AtFlags::STATX_DONT_SYNC)?.kind != Kind::File {
            return Ok(None);
        }
        let open = self.note_open(path);
        let stat = if self.family == Family::Gvfs {
            self.read_streams(entry, ranges, caller)?
        } else {
            self.read_beginning(entry, ranges, caller)?
        };
        drop(open);
        let is_whole = ranges.first() == Some(&(0..u64::MAX));
        self.fetched(path, entry, stat, is_whole).map(Some)
    }

    /// gvfs shows nothing of a file's growth while it is open, so it has to hold still.
    fn read_streams(
        &self,
        entry: &Handle,
        ranges: &[Range<u64>],
        caller: &Caller,
    ) -> Result<Stat, Stop> {
        let before = entry.stat(AtFlags::STATX_FORCE_SYNC)?;
        for range in ranges {
            let stat =
                self.read_stream(entry, range, caller, &mut |piece| caller.deliver(piece))?;
            if stat.stamp != before.stamp {
                return Err(Stop::Changed);
            }
        }
        Ok(before)
    }

    /// Returns the attributes from before the read, to whose size the ranges were cut.
    fn read_beginning(
        &self,
        entry: &Handle,
        ranges: &[Range<u64>],
        caller: &Caller,
    ) -> Result<Stat, Stop> {
        let file = self.open_to_read(entry)?;
        let before = entry.stat(AtFlags::STATX_FORCE_SYNC)?;
        if ranges.is_empty() {
            return Ok(before);
        }
        let ranges: Vec<_> = ranges
            .iter()
            .map(|range| within(range, before.stamp.size))
            .collect();
        if !self.family.is_attached() {
            // Samples then take one round trip together.
            for range in &ranges {
                request_all(&file, range.start..range.end.min(range.start + END as u64));
            }
        }
        // sshfs drops a file's pages whenever it is seen to grow, with those that were read ahead.
        let is_live = before.stamp.mtime.distance(SystemTime::now().into()) < LIVE;
        let is_long = |range: &Range<u64>| range.end - range.start > LONG;
        let direct = if self.family == Family::Sshfs && is_live && ranges.iter().any(is_long) {
            Some(entry.open(OFlags::RDONLY | OFlags::DIRECT)?)
        } else {
            None
        };
        let mut first = None;
        let mut last = None;
        for range in &ranges {
            let mut offset = range.start;
            let (file, reads_ahead) = match &direct {
                Some(direct) if is_long(range) => (direct, false),
                _ => (&file, true),
            };
            self.deliver_range(file, range.clone(), reads_ahead, caller, &mut |piece| {
                let length = piece.len().min(END);
                first.get_or_insert_with(|| (offset, piece[..length].to_vec()));
                offset += piece.len() as u64;
                last = Some((
                    offset - length as u64,
                    piece[piece.len() - length..].to_vec(),
                ));
                caller.deliver(piece)
            })?;
        }
        // A new open brings fresh attributes on sshfs, and drops cached pages of a changed file.
        let again = self.open_to_read(entry)?;
        let after = entry.stat(AtFlags::STATX_FORCE_SYNC)?;
        if after.stamp == before.stamp {
            return Ok(before);
        }
        if after.stamp.size <= before.stamp.size {
            return Err(Stop::Changed);
        }
        for (offset, delivered) in first.into_iter().chain(last) {
            let mut now = vec![0; delivered.len()];
            changed_if_short(again.read_exact_at(&mut now, offset))?;
            if now != delivered {
                return Err(Stop::Changed);
            }
        }
        Ok(before)
    }

    pub(super) fn open_to_read(&self, entry: &Handle) -> Result<std::fs::File, Stop> {
        let file = entry.open(OFlags::RDONLY)?;
        if !self.family.is_attached() {
            // The kernel's own read-ahead would go past the budget. Advice may fail without harm.
            let _ = rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::Random);
        }
        Ok(file)
    }
}
