//! How things stand, in sentences: `status`, and the end of a `sync` or an `unmount`.

use std::path::Path;

use super::terminal::Style;
use super::text::safe;
use crate::commands::{Doubt, Resting, SetbackRow, Status, Synced};
use crate::console::Location;
use crate::console::units::{count, size};
use crate::remote::Link;
use crate::types::{Bytes, shown};

const ALL_SENT: &str = "Everything is on the share.";

/// What waits to be sent, if anything does.
fn unsent(status: &Status) -> Option<String> {
    let others = status.pending.saturating_sub(status.deletions);
    let mut parts = Vec::new();
    if others > 0 {
        parts.push(format!(
            "{} ({})",
            count(others, "change"),
            size(status.pending_bytes)
        ));
    }
    if status.deletions > 0 {
        parts.push(count(status.deletions, "deletion"));
    }
    let changes = parts.join(" and ");
    match undecided(status.conflicts, status.problems) {
        undecided if parts.is_empty() => undecided,
        Some(undecided) => Some(format!("{changes}, with {undecided}")),
        None => Some(changes),
    }
}

/// Why not everything is on the share, although nothing waits to be sent.
fn exception(doubt: Option<Doubt>, local: u64) -> Option<String> {
    let text = match doubt {
        Some(Doubt::NeverReached) => {
            "The share has not been found yet; check its path, and that it is mounted."
        }
        Some(Doubt::MaybeUnmounted) => {
            "Nothing waits to be sent, but the share may not be mounted."
        }
        Some(Doubt::Held) => {
            "The share is not as it was, so this device may hold the only copy of its files."
        }
        Some(Doubt::Refilling) => "The share is being refilled from this device.",
        Some(Doubt::Searching) => {
            "Nothing is known to be unsent, but the cache is still being searched."
        }
        None if local > 0 => {
            return Some(format!(
                "Only on this device, by rule: {}. All else is on the share.",
                count(local, "file")
            ));
        }
        None => return None,
    };
    Some(text.into())
}

/// The warnings that name a path, as it would be typed here.
pub fn warnings(status: &Status, location: &Location) -> Vec<String> {
    let resting = status.resting.iter().map(|resting| {
        let undo = typed(&resting.path, location);
        format!(
            "{}; `stashfs restore {undo}` cancels that, and `stashfs sync` sends it now",
            rest(resting, location)
        )
    });
    let setback = status.setback.iter().map(|row| setback(row, location));
    resting.chain(setback).collect()
}

fn rest(resting: &Resting, location: &Location) -> String {
    format!(
        "{}: history could not undo what was deleted, so {} will wait for another {} online",
        location.show(&resting.path),
        count(resting.deletions, "deletion"),
        count(resting.seconds_left.div_ceil(60).max(1), "minute"),
    )
}

fn setback(setback: &SetbackRow, location: &Location) -> String {
    let mut what = Vec::new();
    if setback.removed > 0 {
        what.push(format!("removed {}", count(setback.removed, "file")));
    }
    if setback.older > 0 {
        what.push(format!(
            "put back an older version of {}",
            count(setback.older, "file")
        ));
    }
    format!(
        "{}: the share has {}; `stashfs restore {} --lost --at {}` brings back what this device had, and `stashfs reconnect --accept` ends this warning",
        location.show(&setback.path),
        what.join(" and "),
        typed(&setback.path, location),
        safe(&setback.at),
    )
}

/// A path as one word for a shell, which no command takes for an option.
fn typed(path: &Bytes, location: &Location) -> String {
    let mut path = location.show(path);
    if path.starts_with('-') {
        path.insert_str(0, "./");
    }
    shlex::try_quote(&path).map_or_else(|_| path.clone(), String::from)
}

fn undecided(conflicts: u64, problems: u64) -> Option<String> {
    let parts = [(conflicts, "conflict"), (problems, "problem")]
        .into_iter()
        .filter(|(number, _)| *number > 0);
    parts
        .map(|(number, noun)| count(number, noun))
        .reduce(|left, right| format!("{left} and {right}"))
}

fn decisions(conflicts: u64, problems: u64) -> Vec<&'static str> {
    let mut hints = Vec::new();
    if conflicts > 0 {
        hints.push("See `stashfs conflicts`, then `stashfs resolve`.");
    }
    if problems > 0 {
        hints.push("See `stashfs problems`, then `stashfs retry` or `stashfs skip`.");
    }
    hints
}

pub fn link(status: &Status) -> String {
    let why = if status.why.is_empty() {
        String::new()
    } else {
        format!(": {}", safe(&status.why))
    };
    format!(
        "{}{}{why}",
        status.link,
        if status.paused { ", paused" } else { "" }
    )
}

/// The first line says whether the share has everything.
pub fn status(status: &Status, location: &Location) -> String {
    let mut lines = vec![
        headline(status),
        format!("  mount    {}", shown(&location.mount.point)),
        format!("  link     {}", link(status)),
        format!(
            "  space    {} cached, {} of history",
            size(status.cached_bytes),
            size(status.history_bytes)
        ),
    ];
    lines.push(format!("  safe     {}", safety(status)));
    if status.local > 0 && (status.pending > 0 || status.doubt.is_some()) {
        lines.push(format!(
            "  local    {} only on this device, by rule",
            count(status.local, "file")
        ));
    }
    let headline_is_taken = status.pending > 0 || status.local > 0 || status.doubt.is_some();
    if status.unfetched > 0 && headline_is_taken {
        lines.push(format!(
            "  pins     {} ({}) still to fetch",
            count(status.unfetched, "file"),
            size(status.unfetched_bytes)
        ));
    }
    lines.extend(
        status
            .warnings
            .iter()
            .map(|warning| format!("  {}  {}", Style::Red.paint("warning"), safe(warning))),
    );
    if let Some(advice) = advice(status) {
        lines.push(advice.into());
    }
    lines.extend(
        decisions(status.conflicts, status.problems)
            .into_iter()
            .map(String::from),
    );
    lines.join("\n")
}

fn headline(status: &Status) -> String {
    let text = match (unsent(status), exception(status.doubt, status.local)) {
        (Some(unsent), _) => format!("Not on the share yet: {unsent}."),
        (None, Some(exception)) => exception,
        (None, None) if status.setback.is_some() => {
            "Nothing waits to be sent, but the share has lost files.".into()
        }
        (None, None) if status.unfetched > 0 => format!(
            "Everything is on the share, but still to fetch: {} ({}).",
            count(status.unfetched, "pinned file"),
            size(status.unfetched_bytes)
        ),
        (None, None) => return Style::Green.paint(ALL_SENT),
    };
    Style::Yellow.paint(text)
}

/// Whether the lid can be closed, and whether the device can be wiped.
fn safety(status: &Status) -> &'static str {
    if status.pending > 0 || status.local > 0 {
        "to sleep or shut down, but not to wipe: some work is only on this device"
    } else if status.doubt.is_some() || status.setback.is_some() {
        "to sleep or shut down, but not to wipe: the share may lack what this device has"
    } else {
        "to sleep, shut down or wipe: only history would be lost"
    }
}

fn advice(status: &Status) -> Option<&'static str> {
    match status.link {
        Link::Online if status.paused => {
            Some("`stashfs sync` sends changes now, and `stashfs resume` ends the pause.")
        }
        Link::Online if status.pending > status.conflicts + status.problems => {
            Some("`stashfs sync` returns when it is sent. Until then it is kept on this device.")
        }
        Link::Online => None,
        Link::Offline => {
            Some("Changes are kept on this device. `stashfs reconnect` tries the share now.")
        }
        Link::Disconnected => Some("Changes are kept on this device until `stashfs reconnect`."),
        Link::Held => Some(
            "Bring the right share back, or end the hold: `stashfs reconnect --accept`\n\
             believes this share, and `--refill` sends it every cached file that it lacks.",
        ),
    }
}

pub fn synced(synced: &Synced, location: &Location) -> String {
    let done = [
        (synced.sent, "change", "sent"),
        (synced.merged, "file", "merged"),
        (synced.brought_back, "file", "brought back"),
    ];
    let done = done.into_iter().filter(|(number, ..)| *number > 0);
    let done = done.map(|(number, noun, verb)| format!("{} {verb}", count(number, noun)));
    let done = done.reduce(|left, right| format!("{left}, {right}"));
    let rest = exception(synced.doubt, synced.local).unwrap_or_else(|| ALL_SENT.into());
    let text = match (done, undecided(synced.conflicts, synced.problems)) {
        (None, None) => rest,
        (Some(done), None) => format!("{done}. {rest}"),
        (None, Some(left)) => format!("Waiting for a decision: {left}."),
        (Some(done), Some(left)) => format!("{done}.\nWaiting for a decision: {left}."),
    };
    let mut lines = vec![text];
    for event in &synced.diverged {
        lines.push(format!(
            "{}: {}",
            Style::Bold.paint(location.show(&event.path)),
            safe(&event.detail)
        ));
    }
    if let Some(row) = &synced.setback {
        lines.push(format!(
            "{} {}",
            Style::Red.paint("Warning:"),
            setback(row, location)
        ));
    }
    lines.join("\n")
}

pub fn how_to_decide(synced: &Synced) -> String {
    decisions(synced.conflicts, synced.problems).join("\n")
}

pub fn unmounted(last: &Status, point: &Path) -> Option<String> {
    let point = shown(point);
    unsent(last).map(|unsent| {
        format!("Not on the share yet: {unsent}.\nIt is kept in {point} for the next mount.")
    })
}
