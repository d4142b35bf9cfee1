//! A partly fetched file has another stamp on the share: its ranges stay if it has only grown.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use nix::errno::Errno;

use super::jobs::{Job, Slot};
use super::samples::{self, Longer, SAMPLE};
use super::{Fetcher, WHOLE_LIMIT};
use crate::cache::{Base, Node};
use crate::replaylog::{By, Fault, PathLease, State};

/// With less than this unchanged, a file has not shown that it is only appended to.
const PROOF: u64 = 1 << 20;

/// The turn to compare all the ranges of a file with the share.
#[derive(Default)]
pub(super) struct Proof;

impl Fetcher {
    /// Takes in that the share has `seen`, where an uncached file has `old`.
    pub(super) fn follow_partial(
        &self,
        slot: &Slot,
        lease: &PathLease,
        old: &Base,
        mut seen: Base,
    ) -> Result<(), Fault> {
        let id = lease.node.id;
        let is_longer = seen.stamp.size > old.stamp.size;
        if is_longer && *lease.node.ranges == [(0, old.stamp.size)] && slot.job != Job::Whole(id) {
            // If it grew while it is hashed, a busy file would never be whole.
            self.want(Job::Whole(id), slot.priority());
            return Ok(());
        }
        let has_grown = is_longer && self.are_ranges_unchanged(slot, lease)?;
        let mut state = self.store.state();
        let node = state.node(id)?;
        let Some(now) = &node.base else { return Ok(()) };
        if node.cached.is_some() || now.stamp != old.stamp || node.intent.is_some() {
            return Ok(());
        }
        if !lease.holds(&state) {
            return Err(Fault::Replan);
        }
        if !has_grown || node.ranges.is_empty() {
            return drop_ranges(&mut state, node, seen);
        }
        if node.place.is_some() && state.admit_database_change(&old.place, seen.stamp.size)? {
            seen.unsettled = true;
            seen.grown = now.grown;
            state.lengthen(node, seen)?;
        }
        Ok(())
    }

    /// Whether the share's file, which has become longer, still has the ranges that are here.
    pub(super) fn are_ranges_unchanged(
        &self,
        slot: &Slot,
        lease: &PathLease,
    ) -> Result<bool, Fault> {
        let id = lease.node.id;
        // Of jobs that meet the growth together, one compares all and the others take its word.
        let mut proving = None;
        loop {
            let state = self.store.state();
            let node = state.node(id)?;
            let (Some(base), Some(&(from, to))) = (&node.base, node.ranges.first()) else {
                return Ok(false);
            };
            let here = File::open(self.store.home.partial_file(id))?;
            let is_open = state.open_files.is_open(node.ino);
            drop(state);
            let file = Longer {
                size: base.stamp.size,
                is_text: begins_with_text(&here, from..to)?,
                has_grown: base.grown,
                verify_always: self.store.settings.verify_always,
            };
            let held = node.cached_bytes();
            let is_sampled = samples::suffice(file);
            let batches = if is_sampled {
                vec![self.sample(&node.ranges)]
            } else if held > WHOLE_LIMIT && !is_open {
                // Fetching it again costs no more, and may never be needed.
                return Ok(false);
            } else if held >= PROOF && proving.is_none() {
                proving = Some(self.proving.lock());
                continue;
            } else {
                batches_of(&node.ranges, WHOLE_LIMIT)
            };
            for ranges in batches {
                if !self.still_has(slot, lease, &here, &ranges)? {
                    return Ok(false);
                }
            }
            if is_sampled || held >= PROOF {
                self.note_grown(&node)?;
            }
            return Ok(true);
        }
    }

    /// Whether the share's file has what `here` has in these ranges.
    pub(super) fn still_has(
        &self,
        slot: &Slot,
        lease: &PathLease,
        here: &File,
        ranges: &[Range<u64>],
    ) -> Result<bool, Fault> {
        let bytes = ranges.iter().map(|range| range.end - range.start).sum();
        let _awaited = self.admit(slot, bytes)?;
        match self.read_parts(lease, ranges)? {
            Some(parts) => Ok(parts.agree(ranges, |bytes, at| here.read_exact_at(bytes, at))?),
            None => Ok(false),
        }
    }

    fn note_grown(&self, compared: &Node) -> io::Result<()> {
        let mut state = self.store.state();
        let mut node = state.node(compared.id)?;
        let stamp = compared.base.as_ref().map(|base| base.stamp);
        if let Some(base) = &mut node.base
            && Some(base.stamp) == stamp
            && !(base.grown && base.unsettled)
        {
            base.grown = true;
            base.unsettled = true;
            state.put(By::Us, node)?;
        }
        Ok(())
    }
}

/// The share has another version of an uncached file, and `seen` becomes its base.
pub(super) fn drop_ranges(state: &mut State, node: Node, seen: Base) -> Result<(), Fault> {
    // A tombstone's base is what its removal will check against, so it must not move.
    if node.place.is_some() && state.admit_database_change(&seen.place, seen.stamp.size)? {
        Ok(state.outdate(node, seen)?)
    } else {
        Err(Fault::Refused(Errno::ESTALE))
    }
}

pub(super) fn begins_with_text(file: &File, range: Range<u64>) -> io::Result<bool> {
    let mut beginning = vec![0; (range.end - range.start).min(SAMPLE) as usize];
    file.read_exact_at(&mut beginning, range.start)?;
    Ok(samples::is_text(&beginning))
}

/// All of `held`, in batches of at most `most` bytes.
fn batches_of(held: &[(u64, u64)], most: u64) -> Vec<Vec<Range<u64>>> {
    let mut batches = Vec::new();
    let mut batch = Vec::new();
    let mut room = most;
    for &(mut from, to) in held {
        while from < to {
            let end = to.min(from + room);
            batch.push(from..end);
            room -= end - from;
            from = end;
            if room == 0 {
                batches.push(std::mem::take(&mut batch));
                room = most;
            }
        }
    }
    if !batch.is_empty() {
        batches.push(batch);
    }
    batches
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn batches_cover_all_that_is_held() {
        assert_eq!(
            batches_of(&[(0, 3), (10, 22), (30, 31)], 10),
            [vec![0..3, 10..17], vec![17..22, 30..31]]
        );
    }
}
