//! Sending only what has changed: which blocks differ, and whether a half-written file is our doing.

use std::io::{self, Read, Seek};

use super::Context;
use super::upload::Sending;
use crate::cache::{Base, Intent, Node};
use crate::types::Hash;

/// Smaller files are always sent whole.
const LARGE: u64 = 4 << 20;
/// A delta that is cut short begins again, and a whole upload resumes.
const LARGEST_DELTA: u64 = 256 << 20;
const BLOCK: usize = 64 << 10;
const PIECE: usize = 16 * BLOCK;
/// Beyond this many, the last range takes in all that follow.
const MOST_RANGES: usize = 8192;

pub type Ranges = Vec<(u64, u64)>;

fn add_range(ranges: &mut Ranges, from: u64, to: u64) {
    let is_full = ranges.len() == MOST_RANGES;
    match ranges.last_mut() {
        Some((_, end)) if *end == from || is_full => *end = to,
        _ => ranges.push((from, to)),
    }
}

impl Context {
    /// The ranges to write over a copy that the server makes of its own file, if that is worth it.
    ///
    /// Race: an edit there that keeps both size and mtime is not seen, and stays in the other blocks.
    pub(super) fn delta(&self, sending: &Sending, old: &Base) -> io::Result<Option<Ranges>> {
        let attrs = &sending.node.attrs;
        // A program that keeps the mtime here does so at a colleague's too. The stamp then does not
        // say what is being copied.
        let keeps_time = old.stamp.mtime.rounds_to(attrs.mtime);
        // The server would fill the holes.
        let has_holes = attrs.holes > attrs.size / 10;
        if !self.remote.may_copy() || keeps_time || has_holes {
            return Ok(None);
        }
        self.changed_ranges(sending, old, LARGEST_DELTA.min(attrs.size / 2))
    }

    /// The ranges in which our file differs from the share's, unless that is more than `most` bytes.
    pub(super) fn changed_ranges(
        &self,
        sending: &Sending,
        old: &Base,
        most: u64,
    ) -> io::Result<Option<Ranges>> {
        let (Some(mine), Some(base)) = (sending.file, old.hash) else {
            return Ok(None);
        };
        if old.stamp.size < LARGE || !self.store.holds(&base) {
            return Ok(None);
        }
        let (mut ranges, mut changed) = (Vec::new(), 0);
        let mut ours = Vec::new();
        let mut read = blake3::Hasher::new();
        for offset in (0..mine.frozen.size.max(old.stamp.size)).step_by(PIECE) {
            ours.resize(
                mine.frozen.size.saturating_sub(offset).min(PIECE as u64) as usize,
                0,
            );
            mine.frozen.read_exact_at(&mut ours, offset)?;
            let Ok(theirs) = self.store.read_version(&base, offset, PIECE) else {
                return Ok(None);
            };
            read.update(&theirs);
            for (at, block) in (0..).step_by(BLOCK).zip(ours.chunks(BLOCK)) {
                if theirs.get(at..at + block.len()) != Some(block) {
                    let from = offset + at as u64;
                    add_range(&mut ranges, from, from + block.len() as u64);
                    changed += block.len() as u64;
                }
            }
            if changed > most {
                return Ok(None);
            }
        }
        // A kept base can be torn by a loss of power. Blocks would then be left out that do differ.
        Ok((Hash::from(read.finalize()) == base).then_some(ranges))
    }

    /// The length of the content that we were writing, if that is longer than the base and `found`
    /// begins with all of it.
    pub(super) fn length_at_start(
        &self,
        node: &Node,
        found: &mut (impl Read + Seek),
        writing: &Hash,
    ) -> io::Result<Option<u64>> {
        self.store.flush_notes()?;
        let Some(Intent::Write {
            version: Some(version),
            ..
        }) = node.intent.as_deref()
        else {
            return Ok(None);
        };
        let is_longer = |size: &u64| {
            node.base
                .as_ref()
                .is_some_and(|base| *size > base.stamp.size)
        };
        let Some(size) = self
            .store
            .history
            .version(*version)?
            .map(|version| version.size)
            .filter(is_longer)
        else {
            return Ok(None);
        };
        let beginning = Hash::from(
            blake3::Hasher::new()
                .update_reader(found.take(size))?
                .finalize(),
        );
        found.rewind()?;
        Ok((beginning == *writing).then_some(size))
    }

    /// Whether every byte of `found` is from the content that we were writing, or from the base
    /// that we wrote over.
    pub(super) fn is_half_written(
        &self,
        node: &Node,
        found: &mut dyn Read,
        writing: &Hash,
        patched: bool,
    ) -> io::Result<bool> {
        let current = self
            .store
            .freeze(node.id)
            .ok()
            .filter(|mine| mine.hash == *writing);
        let base = if patched {
            node.base.as_ref().and_then(|base| base.hash)
        } else {
            None
        };
        let mut size = 0;
        for offset in (0..).step_by(PIECE) {
            let mut piece = Vec::new();
            if found.take(PIECE as u64).read_to_end(&mut piece)? == 0 {
                break;
            }
            size += piece.len() as u64;
            let new = match &current {
                Some(mine) => {
                    let mut new =
                        vec![0; mine.frozen.size.saturating_sub(offset).min(PIECE as u64) as usize];
                    mine.frozen.read_exact_at(&mut new, offset)?;
                    new
                }
                None => self.store.read_version(writing, offset, PIECE)?,
            };
            let old = match &base {
                Some(base) => self.store.read_version(base, offset, PIECE)?,
                None => Vec::new(),
            };
            // Zeros stand where a write had not arrived yet, and a later one had.
            let explained = |(at, byte): (usize, &u8)| {
                new.get(at) == Some(byte)
                    || old
                        .get(at)
                        .map_or(*byte == 0 && at < new.len(), |old| old == byte)
            };
            if piece != new && piece != old && !piece.iter().enumerate().all(explained) {
                return Ok(false);
            }
        }
        // A write is cut short at a block. A person who drops the end of a file is not so exact.
        let ends_at_a_block = size.is_multiple_of(512);
        let is_patched_whole = patched
            && node
                .base
                .as_ref()
                .is_some_and(|base| size >= base.stamp.size);
        Ok(ends_at_a_block || is_patched_whole)
    }
}
