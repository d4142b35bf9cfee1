//! Gathering a mount's events into one notice.

use std::time::{Duration, Instant};

use super::notifier::Text;
use super::state::undecided;
use crate::commands::Status;
use crate::console::count;
use crate::history::Event;
use crate::types::Bytes;

/// A batch ends when no event has come for this long,
const QUIET: Duration = Duration::from_secs(3);
/// or at this age.
const LONGEST: Duration = Duration::from_secs(30);
/// The least time between two notices of a mount.
const GAP: Duration = Duration::from_secs(10);
const MOST_NAMES: usize = 3;
const LONGEST_NAME: usize = 80;

/// The kinds of event that are worth a notice, the most pressing first.
const KINDS: [(&str, &str); 11] = [
    ("conflict", "Changed on both sides"),
    ("problem", "Refused by the share"),
    ("setback", "The share has lost many files"),
    ("damage", "The cache was damaged"),
    ("resting", "A large deletion is about to be sent"),
    ("diverged", "Both sides have moved a git branch"),
    ("space", "The cache is short of space"),
    ("recovered", "A colleague's version has another name"),
    ("revived", "Deleted on the share, and kept here"),
    ("restored", "A deletion was undone"),
    ("merged", "Merged with changes on the share"),
];

#[derive(Default)]
struct Tally {
    events: u64,
    /// Of the first few.
    names: Vec<String>,
}

#[derive(Default)]
pub struct Batch {
    tallies: [Tally; KINDS.len()],
    first: Option<Instant>,
    last: Option<Instant>,
    told: Option<Instant>,
}

impl Batch {
    pub fn add(&mut self, event: &Event, now: Instant) {
        let Some(index) = KINDS.iter().position(|(kind, _)| *kind == event.kind) else {
            return;
        };
        let tally = &mut self.tallies[index];
        tally.events += 1;
        if tally.names.len() < MOST_NAMES && !event.path.is_empty() {
            tally.names.push(short_name(&event.path));
        }
        self.open(now);
    }

    /// Asks for a notice of what waits for the user, even if no event comes.
    pub fn open(&mut self, now: Instant) {
        self.first.get_or_insert(now);
        self.last = Some(now);
    }

    pub fn due(&self) -> Option<Instant> {
        let end = (self.last? + QUIET).min(self.first? + LONGEST);
        Some(self.told.map_or(end, |told| end.max(told + GAP)))
    }

    /// The notice, if it is due. Its title has the totals that still wait in `status`.
    pub fn take(&mut self, status: Option<&Status>, now: Instant) -> Option<Text> {
        if self.due()? > now {
            return None;
        }
        let tallies = std::mem::take(&mut self.tallies);
        self.first = None;
        self.last = None;
        let mut title = status.and_then(undecided);
        let mut lines = Vec::new();
        for ((kind, label), tally) in KINDS.into_iter().zip(tallies) {
            if tally.events == 0 || status.is_some_and(|status| is_resolved(kind, status)) {
                continue;
            }
            if title.is_none() {
                title = Some(label.into());
                lines.extend(tally.listing());
            } else if let Some(listing) = tally.listing() {
                lines.push(format!("{label}: {listing}"));
            } else {
                lines.push(label.into());
            }
        }
        let title = title?;
        self.told = Some(now);
        Some(Text { title, lines })
    }
}

fn is_resolved(kind: &str, status: &Status) -> bool {
    match kind {
        "conflict" => status.conflicts == 0,
        "problem" => status.problems == 0,
        _ => false,
    }
}

impl Tally {
    fn listing(&self) -> Option<String> {
        let names = self.names.join(", ");
        if self.names.is_empty() {
            None
        } else if self.events == self.names.len() as u64 {
            Some(names)
        } else {
            Some(format!("{} ({names}, …)", count(self.events, "file")))
        }
    }
}

/// The end of the path, with control characters spelled out.
fn short_name(path: &Bytes) -> String {
    let name = path.to_string();
    let excess = name.chars().count().saturating_sub(LONGEST_NAME);
    if excess == 0 {
        return name;
    }
    let end: String = name.chars().skip(excess).collect();
    format!("…{end}")
}
