//! Large files, fetched as they are read.

use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};

use nix::errno::Errno;
use parking_lot::MutexGuard;

use super::Fetcher;
use super::jobs::{Job, Priority, Slot};
use super::longer::drop_ranges;
use super::{WHOLE_LIMIT, write_sparsely};
use crate::cache::{Base, Node};
use crate::overlay::ops::wait::{Halt, Op};
use crate::replaylog::{By, Fault, Inode, PathLease, State};
use crate::types::Id;

const LEAST_BLOCK: u64 = 128 << 10;
/// Blocks grow with the file, so that its list of ranges stays short.
const MOST_BLOCKS: u64 = 8192;
const MOST_AHEAD: u64 = 32 << 20;

type Ranges = [(u64, u64)];

/// How one open file has been read so far.
#[derive(Default)]
pub struct Streak {
    from: u64,
    to: u64,
}

impl Streak {
    /// Notes a read, and says how much to fetch beyond it. The kernel's own read-ahead can arrive
    /// out of order.
    fn ahead(&mut self, from: u64, to: u64) -> u64 {
        if from < self.from || from > self.to + 2 * LEAST_BLOCK {
            *self = Self { from, to };
        }
        self.to = self.to.max(to);
        let length = self.to - self.from;
        if length > 2 * LEAST_BLOCK {
            (4 * length).min(MOST_AHEAD)
        } else {
            0
        }
    }
}

/// The parts of `from..to` that none of the sorted ranges covers.
fn gaps(ranges: &Ranges, mut from: u64, to: u64) -> Vec<(u64, u64)> {
    let mut gaps = Vec::new();
    for (start, end) in ranges.iter().copied().take_while(|(start, _)| *start < to) {
        if start > from {
            gaps.push((from, start));
        }
        from = from.max(end);
    }
    if from < to {
        gaps.push((from, to));
    }
    gaps
}

fn add(ranges: &mut Vec<(u64, u64)>, from: u64, to: u64) {
    ranges.insert(ranges.partition_point(|range| range.0 < from), (from, to));
    ranges.dedup_by(|next, last| {
        let touches = next.0 <= last.1;
        if touches {
            last.1 = last.1.max(next.1);
        }
        touches
    });
}

impl Fetcher {
    /// Reads from a file that was not whole when last seen. `None` if it is now.
    pub(in crate::overlay) fn read_partial(
        &self,
        inode: &Inode,
        streak: &mut Streak,
        from: u64,
        length: usize,
    ) -> Op<Option<Vec<u8>>> {
        let mut state = self.store.state();
        if inode.body().is_some() {
            return Ok(None);
        }
        // It has another inode by now if the share's file changed. Parts of two versions are never
        // mixed.
        let node = state
            .tree()
            .get(inode.node)
            .filter(|node| node.ino == inode.ino)
            .ok_or(Errno::ESTALE)?
            .clone();
        if node.cached.is_some() {
            inode.set_body(state.body(&node)?);
            return Ok(None);
        }
        let size = node.attrs.size;
        let to = size.min(from.saturating_add(length as u64));
        if from >= to {
            return Ok(Some(Vec::new()));
        }
        let most_ahead = self
            .throttle
            .limit()
            .map_or(u64::MAX, |limit| limit.saturating_mul(4));
        let ahead = streak.ahead(from, to).min(most_ahead);
        if self.can_fetch() {
            self.want_ranges(&node, from, to, 0);
            self.want_ranges(&node, to, to + ahead, ahead / 8);
        }
        if let Some((missing, _)) = gaps(&node.ranges, from, to).first() {
            let wanted = self
                .ranges_wanted(node.id)
                .into_iter()
                .find(|(from, to)| (from..to).contains(&missing));
            let (from, to) = wanted.unwrap_or((*missing, to));
            return Err(self.need(Job::Range(node.id, from, to)));
        }
        let file = File::open(self.store.home.partial_file(node.id))?;
        drop(state);
        let mut bytes = vec![0; (to - from) as usize];
        file.read_exact_at(&mut bytes, from)?;
        Ok(Some(bytes))
    }

    /// With the share gone, a large file opens only if some of it can be had.
    pub fn need_beginning(&self, node: &Node) -> Halt {
        self.need(Job::Range(node.id, 0, LEAST_BLOCK))
    }

    /// Has an operation wait for the whole file. Offline that fails, unless every range is here.
    pub fn need_whole(&self, node: &Node) -> Halt {
        let job = Job::Whole(node.id);
        let is_here = *node.ranges == [(0, node.attrs.size)];
        if is_here {
            Halt::Wait(self.want(job, Priority::Program), None)
        } else {
            self.need(job)
        }
    }

    /// Asks for what is neither here nor on its way, in aligned pieces of about `piece` bytes.
    fn want_ranges(&self, node: &Node, from: u64, to: u64, piece: u64) {
        let size = node.attrs.size;
        let piece = piece
            .max(LEAST_BLOCK)
            .max(size / MOST_BLOCKS)
            .next_power_of_two();
        if from >= to.min(size) {
            return;
        }
        let mut covered = [node.ranges.to_vec(), self.ranges_wanted(node.id)].concat();
        covered.sort_unstable();
        let block = LEAST_BLOCK.max(size / MOST_BLOCKS).next_power_of_two();
        for (mut from, to) in gaps(
            &covered,
            from / block * block,
            to.next_multiple_of(piece).min(size),
        ) {
            while from < to {
                let end = (from + 1).next_multiple_of(piece).min(to);
                self.want(Job::Range(node.id, from, end), Priority::Ahead);
                from = end;
            }
        }
    }

    pub(super) fn fetch_range(&self, slot: &Slot, id: Id, from: u64, to: u64) -> Result<(), Fault> {
        let Some(lease) = self.lister.lease_path(id)? else {
            return self.on_missing(id);
        };
        let Some(old) = lease.node.base.as_ref() else {
            return Ok(());
        };
        let to = to.min(old.stamp.size);
        if lease.node.cached.is_some() || gaps(&lease.node.ranges, from, to).is_empty() {
            return Ok(());
        }
        let near = self.range_near(&lease, old, from..to);
        let awaited = if near.is_none() {
            self.admit(slot, to - from)?
        } else {
            None
        };
        let file = self.open_partial(&mut self.store.state(), id, old)?;
        let range = from..to;
        let (bytes, seen) = match near {
            Some(near) => near,
            None => {
                let Some(mut parts) = self.read_parts(&lease, std::slice::from_ref(&range))? else {
                    return self.on_missing(id);
                };
                let seen = Base::new(old.place.clone(), &parts.stat, lease.began);
                (parts.bytes.remove(0), seen)
            }
        };
        drop(awaited);
        // Nothing of another version may get among the ranges that readers are being given.
        let Some(file) = self.file_for(slot, &lease, file, &seen)? else {
            return Ok(());
        };
        write_sparsely(&file, &bytes, from)?;
        self.record_range(&lease, &seen, &file, range)
    }

    /// The file that holds a node's ranges, as long as the node has this base.
    fn open_partial(&self, state: &mut State, id: Id, base: &Base) -> Result<File, Fault> {
        state.ready_to_grow()?;
        let node = state.node(id)?;
        let is_as_leased = node
            .base
            .is_some_and(|now| now.stamp == base.stamp && now.place == base.place);
        if node.cached.is_some() || !is_as_leased {
            return Err(Fault::Replan);
        }
        let file = File::options()
            .write(true)
            .create(true)
            .truncate(false)
            .mode(0o600)
            .open(self.store.home.partial_file(id))?;
        if file.metadata()?.len() != base.stamp.size {
            file.set_len(base.stamp.size)?;
        }
        Ok(file)
    }

    /// The node, if `file` still holds its ranges. `None` if it is whole by now.
    fn still_partial(
        &self,
        state: &State,
        lease: &PathLease,
        file: &File,
    ) -> Result<Option<Node>, Fault> {
        let node = state.node(lease.node.id)?;
        if node.cached.is_some() {
            return Ok(None);
        }
        // Any change of the base but growth removes the file.
        let inode = file.metadata()?.ino();
        let named = std::fs::metadata(self.store.home.partial_file(node.id));
        if named.is_ok_and(|named| named.ino() == inode) && lease.holds(state) {
            Ok(Some(node))
        } else {
            Err(Fault::Replan)
        }
    }

    /// Where a range belongs that was read from the share as `seen`. If the file has only grown, that
    /// is with the others, and its base stays: readers get the length that they were promised.
    fn file_for(
        &self,
        slot: &Slot,
        lease: &PathLease,
        file: File,
        seen: &Base,
    ) -> Result<Option<File>, Fault> {
        let old = lease.node.base.as_ref().ok_or(Fault::Replan)?.stamp;
        let is_longer = seen.stamp.size > old.size;
        let mut state = self.store.state();
        let Some(mut node) = self.still_partial(&state, lease, &file)? else {
            return Ok(None);
        };
        if seen.stamp == old {
            return Ok(Some(file));
        }
        let is_first = node.ranges.is_empty();
        if is_longer && !is_first {
            if MutexGuard::unlocked(&mut state, || self.are_ranges_unchanged(slot, lease))? {
                return Ok(self.still_partial(&state, lease, &file)?.map(|_| file));
            }
            let Some(now) = self.still_partial(&state, lease, &file)? else {
                return Ok(None);
            };
            node = now;
        }
        drop_ranges(&mut state, node, seen.clone())?;
        // A busy file would have another stamp again at the next try.
        if is_longer && is_first {
            self.open_partial(&mut state, lease.node.id, seen).map(Some)
        } else {
            Ok(None)
        }
    }

    /// Gives readers a range that has been written to `file`.
    fn record_range(
        &self,
        lease: &PathLease,
        seen: &Base,
        file: &File,
        range: Range<u64>,
    ) -> Result<(), Fault> {
        let mut state = self.store.state();
        let Some(mut node) = self.still_partial(&state, lease, file)? else {
            return Ok(());
        };
        self.count_fetched(range.end - range.start);
        add(&mut node.ranges, range.start, range.end);
        if let Some(base) = &mut node.base
            && (seen.unsettled || seen.stamp != base.stamp)
        {
            base.unsettled = true;
        }
        let size = node.attrs.size;
        if node.place.is_some() && node.cached_bytes() > size / 4 * 3 {
            self.want_sized(Job::Whole(node.id), Priority::Background, size);
        }
        Ok(state.put(By::Us, node)?)
    }

    /// Fetches what a large file still lacks, and makes it a whole one.
    pub(super) fn fetch_remaining_ranges(&self, slot: &Slot, id: Id) -> Result<(), Fault> {
        let mut fetched = None;
        loop {
            let node = self.store.state().node(id)?;
            if node.cached.is_some() || node.place.is_none() {
                return Ok(());
            }
            // It may grow meanwhile, but another version starts from nothing.
            if fetched >= Some(node.cached_bytes()) {
                return Err(Fault::Replan);
            }
            fetched = Some(node.cached_bytes());
            let size = node.base.as_ref().ok_or(Fault::Replan)?.stamp.size;
            let mut covered = [node.ranges.to_vec(), self.ranges_wanted(id)].concat();
            covered.sort_unstable();
            // What a reader has asked for is left to last, by when it has usually come.
            let missing = gaps(&covered, 0, size)
                .into_iter()
                .chain(gaps(&node.ranges, 0, size))
                .next();
            match missing {
                _ if size <= WHOLE_LIMIT => return Err(Fault::Replan),
                Some((from, to)) => {
                    self.fetch_range(slot, id, from, to.min(from + self.piece()))?
                }
                None => break,
            }
        }
        let lease = self.lister.lease_path(id)?.ok_or(Fault::Replan)?;
        let base = lease.node.base.clone().ok_or(Fault::Replan)?;
        if *lease.node.ranges != [(0, base.stamp.size)] {
            return Err(Fault::Replan);
        }
        // The ranges stay readable under their own name until the node has none.
        let arrived = self.assembled(&self.store.home.partial_file(id), base)?;
        self.install(&lease, arrived)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ranges_join_and_leave_gaps() {
        let mut ranges = Vec::new();
        for (from, to) in [(10, 20), (40, 50), (20, 25), (0, 5), (38, 60)] {
            add(&mut ranges, from, to);
        }
        assert_eq!(ranges, [(0, 5), (10, 25), (38, 60)]);
        assert_eq!(gaps(&ranges, 3, 70), [(5, 10), (25, 38), (60, 70)]);
        assert_eq!(gaps(&ranges, 12, 25), []);
    }

    #[test]
    fn only_a_run_of_reads_is_read_ahead_of() {
        let mut streak = Streak::default();
        assert_eq!(streak.ahead(50 << 20, (50 << 20) + LEAST_BLOCK), 0);
        assert!(
            (1..4)
                .map(|n| streak.ahead(
                    (50 << 20) + n * LEAST_BLOCK,
                    (50 << 20) + (n + 1) * LEAST_BLOCK
                ))
                .max()
                > Some(0)
        );
        assert_eq!(streak.ahead(0, 4096), 0);
    }
}
