//! Keeping up with a cached file that grows on the share, by fetching only what is new.

use std::io::{self, Read, Seek};
use std::ops::Range;
use std::os::unix::fs::FileExt;

use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use super::jobs::{Job, Priority, Slot};
use super::longer::begins_with_text;
use super::samples::{self, CHEAP, Longer, SAMPLE};
use super::{Arrived, Fetcher, WHOLE_LIMIT, may_replace};
use crate::cache::{Base, Frozen, Node};
use crate::remote::{Stat, within};
use crate::replaylog::{Fault, PathLease, State};
use crate::types::{Hash, Id};

/// So much of the tail comes along with the first samples, and is wasted if they differ.
const FIRST_PIECE: u64 = 256 << 10;
const MOST_HASHERS: usize = 256;

/// How far the hashing of each growing file has got, so that an append does not read it all again.
#[derive(Default)]
pub struct Hashers(Mutex<FxHashMap<Id, blake3::Hasher>>);

impl Hashers {
    /// One that has taken in `content`, unless that does not have this hash.
    fn resume(&self, id: Id, content: &Frozen, hash: Hash) -> io::Result<Option<blake3::Hasher>> {
        let is_at_hash = |hasher: &blake3::Hasher| Hash::from(hasher.finalize()) == hash;
        let known = self.0.lock().remove(&id).filter(is_at_hash);
        if known.is_some() {
            return Ok(known);
        }
        let mut hasher = blake3::Hasher::new();
        hasher.update_reader(content.reader())?;
        Ok(Some(hasher).filter(is_at_hash))
    }

    fn keep(&self, id: Id, hasher: blake3::Hasher) {
        let mut hashers = self.0.lock();
        if hashers.len() == MOST_HASHERS {
            hashers.clear();
        }
        hashers.insert(id, hasher);
    }
}

/// Parts of one file on the share.
pub(super) struct Parts {
    pub stat: Stat,
    /// One for each range, short where the file ends.
    pub bytes: Vec<Vec<u8>>,
}

impl Parts {
    /// Whether the first parts are what `read_here` has in these ranges.
    pub fn agree(
        &self,
        ranges: &[Range<u64>],
        read_here: impl Fn(&mut [u8], u64) -> io::Result<()>,
    ) -> io::Result<bool> {
        for (range, there) in ranges.iter().zip(&self.bytes) {
            let mut here = vec![0; (range.end - range.start) as usize];
            read_here(&mut here, range.start)?;
            if here != *there {
                return Ok(false);
            }
        }
        Ok(true)
    }
}

impl Fetcher {
    /// With no ranges, it is a `stat` that no cache of the share's answers.
    pub(super) fn read_parts(
        &self,
        lease: &PathLease,
        ranges: &[Range<u64>],
    ) -> Result<Option<Parts>, Fault> {
        let mut all = Vec::new();
        let fetched = self
            .remote
            .read_growing(&lease.path, ranges, &mut |piece| {
                all.extend_from_slice(piece);
                Ok(())
            })?;
        let Some(fetched) = fetched else {
            return Ok(None);
        };
        let mut bytes = Vec::new();
        for range in ranges.iter().rev() {
            let range = within(range, fetched.stat.stamp.size);
            let start = all.len().checked_sub((range.end - range.start) as usize);
            bytes.push(all.split_off(start.ok_or(Fault::Replan)?));
        }
        bytes.reverse();
        let stat = fetched.stat;
        Ok(Some(Parts { stat, bytes }))
    }

    pub(super) fn sample(&self, held: &[(u64, u64)]) -> Vec<Range<u64>> {
        samples::choose(held, self.store.clock.now().0.cast_unsigned())
    }

    /// Asks the share about one file, and takes in its growth.
    pub(super) fn follow(&self, slot: &Slot, id: Id) -> Result<(), Fault> {
        let Some(lease) = self.lister.lease_path(id)? else {
            return Ok(());
        };
        let Some(old) = &lease.node.base else {
            return Ok(());
        };
        if lease.node.is_pending() {
            return Ok(());
        }
        drop(self.admit(slot, 0)?);
        let Some(Parts { stat, .. }) = self.read_parts(&lease, &[])? else {
            return self.lister.refresh_name(&old.place);
        };
        if stat.stamp == old.stamp {
            return Ok(());
        }
        if lease.node.cached.is_none() {
            let seen = Base::new(old.place.clone(), &stat, lease.began);
            return self.follow_partial(slot, &lease, old, seen);
        }
        self.store.state().listings.outdate(id);
        if stat.stamp.size > old.stamp.size {
            self.want(Job::Whole(id), Priority::Ahead);
        }
        Ok(())
    }

    /// Brings a cached file up to date by its tail. False if it has to be fetched whole.
    pub(super) fn fetch_tail(
        &self,
        slot: &Slot,
        lease: &PathLease,
        base: &Base,
    ) -> Result<bool, Fault> {
        let mut old = base.clone();
        let Some(mut here) = self.view_of(lease, &old)? else {
            return Ok(false);
        };
        let mut beginning = vec![0; here.size.min(SAMPLE) as usize];
        here.read_exact_at(&mut beginning, 0)?;
        let now = self.store.clock.now();
        let file = Longer {
            size: here.size,
            is_text: samples::is_text(&beginning),
            has_grown: old.is_growing(lease.node.attrs.ctime, now),
            verify_always: self.store.settings.verify_always,
        };
        if !samples::suffice(file) {
            return Ok(false);
        }
        let mut piece = FIRST_PIECE;
        loop {
            let end = here.size;
            let samples = self.sample(&[(0, end)]);
            let mut ranges = samples.clone();
            ranges.push(end..end + piece);
            let awaited = self.admit(slot, samples.len() as u64 * SAMPLE)?;
            let Some(mut parts) = self.read_parts(lease, &ranges)? else {
                return Ok(false);
            };
            drop(awaited);
            if !parts.agree(&samples, |bytes, at| here.read_exact_at(bytes, at))? {
                return Ok(false);
            }
            if parts.stat.stamp == old.stamp {
                return Ok(!old.is_to_be_read_again(lease.node.attrs.ctime, now));
            }
            let tail = parts.bytes.pop().unwrap_or_default();
            if tail.is_empty() {
                return Ok(false);
            }
            drop(self.admit(slot, tail.len() as u64)?);
            self.count_fetched(tail.len() as u64);
            let mut new = Base::new(old.place.clone(), &parts.stat, lease.began);
            new.stamp.size = end + tail.len() as u64;
            new.unsettled = true;
            new.grown = true;
            let Some(appended) = self.append(lease, &old, new, &tail)? else {
                return Ok(false);
            };
            if appended.stamp == parts.stat.stamp {
                return Ok(true);
            }
            old = appended;
            here = self.view_of(lease, &old)?.ok_or(Fault::Replan)?;
            piece = self.piece().min(WHOLE_LIMIT);
        }
    }

    /// Takes in a whole file. If that begins with all of the cached one, it is an append.
    pub(super) fn take_whole(&self, lease: &PathLease, mut arrived: Arrived) -> Result<(), Fault> {
        let size = arrived.base.stamp.size;
        let Some((old, hasher)) = extended_base(lease, &arrived)? else {
            return self.install(lease, arrived);
        };
        arrived.base.grown = old.stamp.size > CHEAP;
        let has_same_xattrs = arrived
            .xattrs
            .iter()
            .all(|(name, value)| lease.node.xattrs.get(name) == Some(value));
        // It is written under the tree's lock.
        if size - old.stamp.size <= WHOLE_LIMIT && has_same_xattrs {
            let mut tail = vec![0; (size - old.stamp.size) as usize];
            arrived
                .content
                .file
                .read_exact_at(&mut tail, old.stamp.size)?;
            self.hashers.keep(lease.node.id, hasher);
            let new = arrived.base.clone();
            if self.append(lease, old, new, &tail)?.is_some() {
                return Ok(());
            }
        }
        self.install(lease, arrived)
    }

    /// The cached file, if it still is `base` and may be appended to.
    pub(super) fn view_of(&self, lease: &PathLease, base: &Base) -> io::Result<Option<Frozen>> {
        let mut state = self.store.state();
        match appendable(&mut state, lease, base) {
            Some(node) => state.view(&node).map(Some),
            None => Ok(None),
        }
    }

    /// Makes `new` the base of a file that is `old` here. Returns it with its hash, unless something
    /// else has happened to the file.
    fn append(
        &self,
        lease: &PathLease,
        old: &Base,
        mut new: Base,
        tail: &[u8],
    ) -> Result<Option<Base>, Fault> {
        let id = lease.node.id;
        let (Some(here), Some(hash)) = (self.view_of(lease, old)?, old.hash) else {
            return Ok(None);
        };
        let Some(mut hasher) = self.hashers.resume(id, &here, hash)? else {
            return Ok(None);
        };
        new.hash = Some(hasher.update(tail).finalize().into());
        self.hashers.keep(id, hasher);
        let mut state = self.store.state();
        let Some(node) = appendable(&mut state, lease, old) else {
            return Ok(None);
        };
        if !state.admit_database_change(&old.place, new.stamp.size)? {
            return Ok(None);
        }
        if let Err(error) = state.append_from_share(node, new.clone(), tail) {
            // The cache's disk may lack hard links, or the file may be running.
            tracing::debug!("cannot append to {:?}: {error}", lease.path);
            return Ok(None);
        }
        drop(state);
        // If only one of the two outlasted a loss of power, the user would be asked about the file.
        here.sync()?;
        self.store.durable.sync()?;
        Ok(Some(new))
    }
}

/// The cached file's base and a hasher that has taken that in, if `arrived` is that and more.
fn extended_base<'a>(
    lease: &'a PathLease,
    arrived: &Arrived,
) -> io::Result<Option<(&'a Base, blake3::Hasher)>> {
    let Some(old) = &lease.node.base else {
        return Ok(None);
    };
    if lease.node.cached.is_none() || arrived.base.stamp.size <= old.stamp.size {
        return Ok(None);
    }
    let mut file = &arrived.content.file;
    file.rewind()?;
    let mut hasher = blake3::Hasher::new();
    hasher.update_reader(file.take(old.stamp.size))?;
    let begins_with_old = Some(hasher.finalize().into()) == old.hash;
    Ok(begins_with_old.then_some((old, hasher)))
}

/// Whether a file that is still being written is of use as far as it goes. Half a picture must not
/// take the place of a whole one.
pub(super) fn may_be_log(lease: &PathLease, arrived: &Arrived) -> io::Result<bool> {
    Ok(lease.node.cached.is_none()
        || begins_with_text(&arrived.content.file, 0..arrived.base.stamp.size)?
        || extended_base(lease, arrived)?.is_some())
}

/// The node, if it is a clean copy of `base` with no other name and no writer.
fn appendable(state: &mut State, lease: &PathLease, base: &Base) -> Option<Node> {
    if state.was_written_unseen(lease.node.id).unwrap_or(true) {
        return None;
    }
    let node = state.tree().get(lease.node.id)?;
    let now = node.base.as_ref()?;
    let is_base = now.stamp == base.stamp
        && now.hash == base.hash
        && node.cached?.seal.size == base.stamp.size;
    let is_free = node.place.is_some()
        && may_replace(state, node)
        && !state.tree().is_linked(node.ino)
        && lease.holds(state);
    (is_base && is_free).then(|| node.clone())
}
