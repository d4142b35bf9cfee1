//! Telling files of one stamp apart by a few of their bytes. Files that are made together often
//! share size and time.

use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;

use super::losses::Lost;
use super::search::unless_refused;
use crate::replaylog::replay::observe::Lister;
use crate::replaylog::replay::steps::Fault;
use crate::types::{Hash, Stamp};

const BLOCK: u64 = 4096;
/// A file up to this size is its own sample.
pub const WHOLE: u64 = 4 * BLOCK;

/// The parts of a file that are compared.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Spots(Vec<(u64, u64)>);

impl Spots {
    /// The beginning, the middle and the end of what is here of it.
    pub fn of(lost: &Lost) -> Self {
        let (from, to) = lost.first_range.unwrap_or((0, lost.stamp.size));
        if to.saturating_sub(from) <= WHOLE {
            return Self(vec![(from, to)]);
        }
        let starts = [from, from.midpoint(to) - BLOCK / 2, to - BLOCK];
        Self(starts.map(|start| (start, start + BLOCK)).into())
    }

    fn ranges(&self) -> impl Iterator<Item = Range<u64>> {
        self.0.iter().map(|(from, to)| *from..*to)
    }
}

impl Lister {
    /// Of what the share had. `None` if this device does not hold that.
    pub(super) fn sample_here(&self, lost: &Lost) -> Option<Hash> {
        let spots = Spots::of(lost);
        let mut bytes = Vec::new();
        if lost.first_range.is_some() {
            let file = File::open(self.store.home.partial_file(lost.id)).ok()?;
            for range in spots.ranges() {
                let mut block = vec![0; range.end.checked_sub(range.start)? as usize];
                file.read_exact_at(&mut block, range.start).ok()?;
                bytes.extend(block);
            }
        } else if lost.stamp.size <= WHOLE {
            return lost.hash;
        } else {
            let content = self.store.content(&lost.hash?, Some(lost.id)).ok()?;
            for range in spots.ranges() {
                let block = self
                    .store
                    .read_content(&content, range.start, BLOCK as usize);
                bytes.extend(block.ok()?);
            }
        }
        Some(Hash::of(&bytes))
    }

    /// `None` unless a file with this stamp can be read there.
    pub(super) fn sample_there(
        &self,
        path: &Path,
        stamp: Stamp,
        spots: &Spots,
    ) -> Result<Option<Hash>, Fault> {
        let mut bytes = Vec::new();
        for range in spots.ranges() {
            let read = self.remote.read(path, range, &mut |piece| {
                bytes.extend_from_slice(piece);
                Ok(())
            });
            if unless_refused(read)?.is_none_or(|read| read.stat.stamp != stamp) {
                return Ok(None);
            }
        }
        Ok(Some(Hash::of(&bytes)))
    }
}
