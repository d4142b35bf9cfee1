//! Having the server copy a file, so that only what differs from it has to cross the link.

use std::fs::File;
use std::path::Path;
use std::time::{Duration, Instant};

use rustix::fs::{AtFlags, OFlags, copy_file_range};

use super::write::Writing;
use super::{Visit, handle};
use crate::remote::wire::{Report, Stop};
use crate::types::Stamp;

/// If the server cannot copy, this much has crossed the link in vain.
const FIRST_PIECE: usize = 256 << 10;
/// A server that suddenly gets busy must still finish one before it is taken for hung.
const LARGEST_PIECE: usize = 8 << 20;
/// Pieces grow while they take less than this, so that the watchdog keeps hearing of progress.
const QUICK: Duration = Duration::from_millis(400);

impl Visit<'_> {
    /// False if the server does not copy, or the original is not at `stamp`. Some of it may have
    /// been written even then.
    pub(super) fn copy_on_server(
        &self,
        original: &Path,
        stamp: Stamp,
        copy: &File,
        writing: &Writing,
    ) -> Result<bool, Stop> {
        let Ok(entry) = self.regular(original) else {
            return Ok(false);
        };
        let (Ok(source), Some(written)) = (entry.open(OFlags::RDONLY), written_here()) else {
            return Ok(false);
        };
        let has_stamp = || {
            entry
                .stat(AtFlags::STATX_FORCE_SYNC)
                .is_ok_and(|it| it.stamp == stamp)
        };
        if !has_stamp() {
            return Ok(false);
        }
        let length = stamp.size.min(writing.size);
        let (mut from, mut to, mut piece) = (0, 0, FIRST_PIECE);
        while to < length {
            let began = Instant::now();
            let count = piece.min(usize::try_from(length - to).unwrap_or(piece));
            let copied = copy_file_range(&source, Some(&mut from), copy, Some(&mut to), count);
            // Where the server refuses, the kernel reads and writes the piece itself, and does not
            // say so.
            if matches!(copied, Ok(0) | Err(_))
                || written_here() >= Some(written + FIRST_PIECE as u64)
            {
                return Ok(false);
            }
            handle::sync(copy)?;
            writing.caller.report(&Report::Progress)?;
            piece = if began.elapsed() < QUICK {
                piece * 2
            } else {
                piece / 2
            }
            .clamp(FIRST_PIECE, LARGEST_PIECE);
        }
        Ok(has_stamp())
    }
}

/// How many bytes this thread has had the kernel write to any storage.
fn written_here() -> Option<u64> {
    let counts = std::fs::read_to_string("/proc/thread-self/io").ok()?;
    let mut lines = counts.lines();
    lines.find_map(|line| line.strip_prefix("write_bytes: ")?.parse().ok())
}
