//! Waiting until a colleague has finished saving. Half a save would be merged as a deletion of the
//! rest, and a file that is away for a moment would be taken for renamed.

use std::collections::BTreeMap;
use std::io;
use std::time::Duration;

use parking_lot::Mutex;

use super::{Context, Fault};
use crate::cache::{Base, Place};
use crate::merge::SIZE_LIMIT;
use crate::types::{Hash, Safeguard, Stamp};

/// Longer than the step of sshfs's times, so that any write in between shows.
pub const MOMENT: Duration = Duration::from_millis(1100);
/// A file that has not been still for this long is reported.
pub const PATIENCE: Duration = Duration::from_secs(10);
const FORGOTTEN: Duration = Duration::from_secs(600);
const PIECE: usize = 1 << 20;
/// Programs write their buffers in multiples of this.
const BLOCK: u64 = 512;
/// So many of a file's last bytes tell where it ends.
const ENDING: usize = 16;

#[derive(Debug, PartialEq)]
pub enum Motion {
    Still,
    Restless,
}

struct Watch {
    /// `None` while nothing has the name.
    stamp: Option<Stamp>,
    since: Duration,
    /// When it was first found changing, unless it has been still or reported since.
    restless_since: Option<Duration>,
    last_look: Duration,
}

#[derive(Default)]
struct Watches {
    by_place: BTreeMap<Place, Watch>,
    pruned: Duration,
}

/// What looks at the share have shown lately. Time is this device's: the server's clock may be
/// anywhere.
#[derive(Default)]
pub struct Stillness(Mutex<Watches>);

impl Stillness {
    /// Takes in a look. Until there is an answer, fails with how long to wait before the next.
    pub fn judge(
        &self,
        place: &Place,
        stamp: Option<Stamp>,
        needed: Duration,
        now: Duration,
    ) -> Result<Motion, Duration> {
        let mut watches = self.0.lock();
        if now > watches.pruned + FORGOTTEN {
            watches.pruned = now;
            watches
                .by_place
                .retain(|_, watch| now < watch.last_look + FORGOTTEN);
        }
        let first = Watch {
            stamp,
            since: now,
            restless_since: None,
            last_look: now,
        };
        let watch = watches.by_place.entry(place.clone()).or_insert(first);
        let is_long_ago = now > watch.last_look + PATIENCE;
        watch.last_look = now;
        // A name that was absent at an earlier save says nothing about this one.
        let is_old_absence = stamp.is_none() && is_long_ago && watch.restless_since.is_none();
        if watch.stamp != stamp || is_old_absence {
            watch.stamp = stamp;
            watch.since = now;
        }
        let still_for = now.saturating_sub(watch.since);
        if still_for >= needed {
            watch.restless_since = None;
            return Ok(Motion::Still);
        }
        let restless_since = if is_long_ago {
            now
        } else {
            watch.restless_since.unwrap_or(now)
        };
        if now >= restless_since + PATIENCE {
            watch.restless_since = None;
            return Ok(Motion::Restless);
        }
        watch.restless_since = Some(restless_since);
        Err((needed - still_for).min(MOMENT))
    }
}

impl Context {
    /// Has the step run again until what a look shows at `place` has been the same for `needed`, or
    /// will not be.
    pub(super) fn await_stillness(
        &self,
        place: &Place,
        stamp: Option<Stamp>,
        needed: Duration,
    ) -> Result<Motion, Fault> {
        if !Safeguard::LastLook.is_on() {
            return Ok(Motion::Still);
        }
        self.stillness
            .judge(place, stamp, needed, self.clock.elapsed())
            .map_err(Fault::Later)
    }

    /// Whether their version looks like the beginning of a save: empty, the first part of the base,
    /// or shorter than the base and broken off at the end of a buffer, in the middle of a line.
    pub(super) fn may_be_cut_short(&self, base: &Base, theirs: &Base) -> io::Result<bool> {
        let size = theirs.stamp.size;
        let (Some(old), Some(new)) = (base.hash.filter(|hash| self.store.holds(hash)), theirs.hash)
        else {
            return Ok(false);
        };
        if size >= base.stamp.size || !Safeguard::LastLook.is_on() {
            return Ok(false);
        }
        let ends_a_line =
            |hash, size: u64| io::Result::Ok(self.store.read_version(hash, size - 1, 1)? == b"\n");
        if size == 0 {
            return Ok(true);
        }
        let is_broken_off = size.is_multiple_of(BLOCK)
            && ends_a_line(&old, base.stamp.size)?
            && !ends_a_line(&new, size)?;
        if is_broken_off {
            return Ok(true);
        }
        self.begins_with(&old, theirs)
    }

    /// Whether their version is shorter than the base and lacks its ending. It may be the first
    /// part of a save that has an edit in it, or a finished one.
    pub(super) fn ends_early(&self, base: &Base, theirs: &Base) -> io::Result<bool> {
        let (Some(old), Some(new)) = (base.hash, theirs.hash) else {
            return Ok(false);
        };
        if theirs.stamp.size >= base.stamp.size {
            return Ok(false);
        }
        let ending = self.store.read_version(
            &new,
            theirs.stamp.size.saturating_sub(ENDING as u64),
            ENDING,
        )?;
        let before_the_end =
            self.store
                .read_version(&old, 0, base.stamp.size.min(SIZE_LIMIT) as usize - 1)?;
        let old_ending =
            self.store
                .read_version(&old, base.stamp.size - ending.len() as u64, ENDING)?;
        Ok(!ending.is_empty()
            && ending != old_ending
            && before_the_end.windows(ending.len()).any(|it| it == ending))
    }

    /// Whether a version in history begins with all of `first`.
    pub(super) fn begins_with(&self, whole: &Hash, first: &Base) -> io::Result<bool> {
        let size = first.stamp.size;
        let mut beginning = blake3::Hasher::new();
        for offset in (0..size).step_by(PIECE) {
            beginning.update(&self.store.read_version(
                whole,
                offset,
                (size - offset).min(PIECE as u64) as usize,
            )?);
        }
        Ok(Some(Hash::from(beginning.finalize())) == first.hash)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::types::{Id, Time};

    #[test]
    fn a_file_is_still_after_a_moment_unchanged_and_reported_if_it_never_is() {
        let stillness = Stillness::default();
        let place = Place::new(Id::ROOT, "a");
        let look = |size, seconds| {
            stillness.judge(
                &place,
                Some(Stamp {
                    size,
                    mtime: Time(0),
                }),
                MOMENT,
                Duration::from_secs(seconds),
            )
        };
        assert_eq!(look(1, 0), Err(MOMENT));
        assert_eq!(look(1, 2), Ok(Motion::Still));
        for second in 3..13 {
            assert_eq!(look(second, second), Err(MOMENT));
        }
        assert_eq!(look(13, 13), Ok(Motion::Restless));
        assert_eq!(look(14, 14), Err(MOMENT));
        assert_eq!(look(14, 16), Ok(Motion::Still));
    }

    #[test]
    fn a_free_name_is_still_however_long_the_second_look_takes_and_is_awaited_again_later() {
        let stillness = Stillness::default();
        let place = Place::new(Id::ROOT, "a");
        let look = |seconds| stillness.judge(&place, None, MOMENT, Duration::from_secs(seconds));
        assert_eq!(
            [look(0), look(60), look(120)],
            [Err(MOMENT), Ok(Motion::Still), Err(MOMENT)]
        );
    }
}
