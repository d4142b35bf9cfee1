//! Files that never rest, and are sent all the same.
//!
//! A change is sent once it has rested, and each write begins the rest anew. So a name that has had
//! unsent content for long is *overdue*, and goes as soon as it is whole. A file that is only
//! appended to always is. One that is being rewritten is whole at a close or an `fsync`, and its
//! writer then pauses until the step has taken its view.

use std::collections::BTreeMap;
use std::time::Duration;

use super::scheduler::Stage;
use crate::cache::{Node, Place};
use crate::replaylog::plan::database;
use crate::replaylog::store::state::State;
use crate::types::Id;

/// With a sweep before and after it, and the upload, this stays under a minute.
const LONGEST_REST: Duration = Duration::from_secs(45);
const SWEEP_EVERY: Duration = Duration::from_secs(5);
/// A file that is sent whole each time takes no more than so many bytes a second on average.
const REWRITE_RATE: u64 = 256 << 10;
/// Likewise for the local disk, where a file has to be copied to be sent.
const COPY_RATE: u64 = 16 << 20;

/// The longest that a writer pauses: for a step to start, for it to verify the share, and for it to
/// get from its last check to its view.
const UNTIL_STARTED: Duration = Duration::from_millis(250);
const UNTIL_VERIFIED: Duration = Duration::from_secs(1);
const UNTIL_VIEWED: Duration = Duration::from_millis(20);

/// A name whose content keeps changing. It is not a node, since a save by rename makes a new one.
struct Unsent {
    since: Duration,
    due: Duration,
    seen: Duration,
    /// No writer pauses for it again before this.
    next_pause: Duration,
    is_rewritten: bool,
    /// A step has verified the share for it, and then found it half saved.
    was_missed: bool,
}

#[derive(Default)]
pub struct Busy {
    unsent: BTreeMap<Place, Unsent>,
    /// Until when each inode must not be overwritten.
    pauses: BTreeMap<Id, Duration>,
    next_sweep: Duration,
    /// The log's record at the last sweep.
    swept_record: u64,
}

/// How long a busy file goes unsent, after an upload of `rewritten_bytes` that was no append.
fn interval(delay: Duration, rewritten_bytes: u64) -> Duration {
    let by_cost = Duration::from_secs(rewritten_bytes / REWRITE_RATE);
    LONGEST_REST.max(delay).max(by_cost)
}

impl State {
    /// When `sweep_busy` next has something to do.
    pub(super) fn next_sweep(&self) -> Option<Duration> {
        let busy = &self.busy;
        let is_quiet = busy.unsent.is_empty() && busy.swept_record == self.record_number();
        (!is_quiet).then_some(busy.next_sweep)
    }

    /// Notes which names have content that is no version yet, and ends the rest of the overdue.
    pub(super) fn sweep_busy(&mut self, now: Duration) {
        if self.next_sweep().is_none_or(|due| now < due) {
            return;
        }
        let record = self.record_number();
        let busy = &mut self.busy;
        busy.next_sweep = now + SWEEP_EVERY;
        busy.swept_record = record;
        busy.pauses.retain(|_, until| now < *until);
        busy.unsent
            .retain(|_, unsent| now < unsent.seen + 3 * SWEEP_EVERY);
        let mut overdue = Vec::new();
        for node in self.namespace.tree().pending() {
            let Some(place) = &node.place else { continue };
            if !node.is_unhashed() || node.local || node.is_blocked() {
                continue;
            }
            let unsent = busy.unsent.entry(place.clone()).or_insert(Unsent {
                since: now,
                due: now + interval(self.settings.delay, 0),
                seen: now,
                next_pause: now,
                is_rewritten: false,
                was_missed: false,
            });
            unsent.seen = now;
            if unsent.due <= now {
                overdue.push(node.id);
            }
        }
        for id in overdue {
            self.end_rest(id);
        }
    }

    /// Returns whether it is to be planned now.
    pub(super) fn end_rest(&mut self, id: Id) -> bool {
        let stage = self.scheduler.get(id).map(|entry| entry.stage);
        let can_go = matches!(stage, Some(Stage::Resting(_) | Stage::Ready));
        if can_go {
            self.scheduler.set(id, Stage::Ready);
        }
        can_go
    }

    pub(super) fn is_overdue(&self, node: &Node, now: Duration) -> bool {
        let place = node.place.as_ref();
        place
            .and_then(|place| self.busy.unsent.get(place))
            .is_some_and(|unsent| unsent.due <= now && unsent.since + self.copy_rest(node) <= now)
    }

    /// A view of a file that can be overwritten without our knowing is a copy of all of it. That is
    /// not made over and over while `cp` fills a huge one.
    fn copy_rest(&self, node: &Node) -> Duration {
        let size = match self.open_files.body(node.ino) {
            Some(body) if self.open_files.bypass(node.ino).overwriters > 0 => {
                body.stamp().map_or(0, |stamp| stamp.size)
            }
            _ => 0,
        };
        Duration::from_secs(size / COPY_RATE)
    }

    fn unsent_mut(&mut self, node: &Node) -> Option<&mut Unsent> {
        self.busy.unsent.get_mut(node.place.as_ref()?)
    }

    /// A program has cut or overwritten the file, and has written to it since its last `fsync`.
    pub(super) fn is_half_saved(&self, node: &Node) -> bool {
        // A database can use any state of its journal, and need not sync that.
        let place = node.place.as_ref();
        if place.is_some_and(|place| database::of_journal(self.tree(), place).is_some()) {
            return false;
        }
        let body = self.open_files.body(node.ino);
        self.open_files.has_writers(node.ino) && body.is_some_and(|body| body.is_half_saved())
    }

    /// A program has closed or synced the file. If that is overdue, it goes as it is now.
    pub fn saved(&mut self, ino: Id, was_rewritten: bool) {
        let now = self.clock.elapsed();
        let Some(node) = self.tree().first_name(ino).cloned() else {
            return;
        };
        let Some(unsent) = self.unsent_mut(&node) else {
            return;
        };
        unsent.is_rewritten |= was_rewritten;
        if now < unsent.next_pause || !self.is_overdue(&node, now) {
            return;
        }
        if self.end_rest(node.id) && was_rewritten {
            if let Some(unsent) = self.unsent_mut(&node) {
                unsent.next_pause = now + SWEEP_EVERY / 2;
            }
            self.busy.pauses.insert(ino, now + UNTIL_STARTED);
        }
    }

    /// Whether a program that would overwrite the file has to let a step take its view first.
    pub fn must_pause(&mut self, ino: Id) -> bool {
        let Some(until) = self.busy.pauses.get(&ino).copied() else {
            return false;
        };
        let is_viewed = !self.tree().first_name(ino).is_some_and(Node::is_unhashed);
        if is_viewed {
            // The next save must not wait for the rest of this step.
            self.end_pause(ino);
        }
        !is_viewed && self.clock.elapsed() < until
    }

    /// A step starts that will take a view of the file.
    pub(super) fn begin_sending(&mut self, node: &Node, now: Duration) {
        if let Some(until) = self.busy.pauses.get_mut(&node.ino) {
            *until = now + UNTIL_VERIFIED;
        }
        // If the step is overtaken, the next try is not at once.
        if let Some(unsent) = self.unsent_mut(node) {
            unsent.due = unsent.due.max(now + SWEEP_EVERY / 2);
        }
    }

    /// Whether a writer waits for an upload that can do without verifying the share first. One with
    /// a base does that if the base is missing.
    pub(super) fn may_skip_verifying(&mut self, node: &Node) -> bool {
        let was_missed = self.unsent_mut(node).is_some_and(|it| it.was_missed);
        self.must_pause(node.ino) && (node.base.is_some() || was_missed)
    }

    /// The step is about to take its view. False if a program has begun a save since it was planned.
    pub(super) fn hold_if_whole(&mut self, node: &Node) -> bool {
        if self.is_half_saved(node) {
            if let Some(unsent) = self.unsent_mut(node) {
                unsent.was_missed = true;
            }
            return false;
        }
        let viewed = self.clock.elapsed() + UNTIL_VIEWED;
        let until = self.busy.pauses.entry(node.ino).or_default();
        *until = viewed.max(*until);
        true
    }

    pub(super) fn end_pause(&mut self, ino: Id) {
        self.busy.pauses.remove(&ino);
    }

    /// The file's content as of `began` is a version, and is on the share if `was_sent`.
    pub(super) fn begin_next_interval(&mut self, node: &Node, began: Duration, was_sent: bool) {
        let delay = self.settings.delay;
        let patches = self.settings.patch;
        let now = self.clock.elapsed();
        let Some(unsent) = self.unsent_mut(node) else {
            return;
        };
        let went_whole = node.truncated || node.replaced || unsent.is_rewritten;
        let was_patched = patches && !node.replaced;
        let cost = if was_sent && went_whole && !was_patched {
            node.attrs.size
        } else {
            0
        };
        unsent.since = began;
        unsent.due = began + interval(delay, cost);
        unsent.seen = now;
        unsent.is_rewritten = false;
        unsent.was_missed = false;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_interval_grows_with_the_delay_and_with_what_an_upload_costs() {
        let seconds = Duration::from_secs;
        for (case, delay, bytes, expected) in [
            ("a log", 1, 0, 45),
            ("a long delay", 300, 0, 300),
            ("a small rewritten file", 1, 8 << 20, 45),
            ("a large rewritten file", 1, 100 << 20, 400),
        ] {
            assert_eq!(interval(seconds(delay), bytes), seconds(expected), "{case}");
        }
    }
}
