//! Answers as people read them.

use std::path::Path;

use nix::unistd::{Uid, User};

use super::terminal::{Style, harmless};
use crate::commands::{ConflictRow, Listed, Logged, Pending, Side, Status, Synced};
use crate::console::Location;
use crate::console::units::{count, local_time, size};
use crate::history::Event;
use crate::overlay::{Problem, Rule};
use crate::remote::Link;
use crate::types::{Kind, shown};

/// One row of a list.
pub trait Row {
    /// What a terminal shows for an empty list.
    const NONE: &str;

    fn text(&self, location: &Location) -> String;
}

fn safe(text: &str) -> String {
    harmless(text.as_bytes())
}

impl Row for Listed {
    const NONE: &str = "The directory is empty.";

    fn text(&self, location: &Location) -> String {
        let (bytes, slash) = if self.kind == Kind::Dir {
            (String::new(), "/")
        } else {
            (size(self.size), "")
        };
        let pinned = if self.pinned { "  (pinned)" } else { "" };
        format!(
            "{:8}  {bytes:>10}  {}{slash}{pinned}",
            self.state,
            location.show(&self.path)
        )
    }
}

impl Row for Pending {
    const NONE: &str = "Nothing waits to be sent.";

    fn text(&self, location: &Location) -> String {
        let from = self
            .from
            .as_ref()
            .map(|from| format!("{} -> ", location.show(from)))
            .unwrap_or_default();
        format!("{:10}  {from}{}", self.change, location.show(&self.path))
    }
}

impl Row for Event {
    const NONE: &str = "Nothing has happened yet.";

    fn text(&self, location: &Location) -> String {
        let path = if self.path.is_empty() {
            String::new()
        } else {
            location.show(&self.path)
        };
        let about: Vec<_> = [path, safe(&self.detail)]
            .into_iter()
            .filter(|part| !part.is_empty())
            .collect();
        format!(
            "{}  {:12}  {}",
            local_time(self.time),
            safe(&self.kind),
            about.join(": ")
        )
        .trim_end()
        .into()
    }
}

impl Row for ConflictRow {
    const NONE: &str = "There are no conflicts.";

    fn text(&self, location: &Location) -> String {
        let path = Style::Bold.paint(location.show(&self.path));
        let reason = safe(&self.reason);
        format!(
            "{path}: {reason}\n  mine    {}\n  theirs  {}",
            side(&self.mine),
            side(&self.theirs)
        )
    }
}

fn side(side: &Side) -> String {
    let what = match side.kind {
        Kind::File => size(side.size),
        Kind::Dir => "a directory".into(),
        Kind::Symlink => "a symbolic link".into(),
        _ => "a special file".into(),
    };
    let user = User::from_uid(Uid::from_raw(side.uid)).ok().flatten();
    let who = user.map_or_else(|| format!("user {}", side.uid), |user| safe(&user.name));
    format!("{what}, changed {}, owned by {who}", local_time(side.mtime))
}

impl Row for Problem {
    const NONE: &str = "There are no problems.";

    fn text(&self, location: &Location) -> String {
        format!(
            "{}: {}",
            Style::Bold.paint(location.show(&self.path)),
            safe(&self.error)
        )
    }
}

impl Row for Rule {
    const NONE: &str = "There is no rule.";

    /// Quoted so that it can be typed back.
    fn text(&self, _: &Location) -> String {
        let quoted = |word: &str| safe(&shlex::try_quote(word).unwrap_or(word.into()));
        let settings = self
            .settings
            .iter()
            .map(|(key, value)| format!("  {}={}", safe(key), quoted(value)));
        quoted(&self.glob) + &settings.collect::<String>()
    }
}

impl Row for Logged {
    const NONE: &str = "There are no versions yet.";

    fn text(&self, location: &Location) -> String {
        let version = Style::Yellow.paint(&self.version);
        let time = local_time(self.time);
        let path = location.show(&self.path);
        let gap = match (self.kept, self.landmark) {
            (false, _) => "  (content not kept)",
            (true, true) => "  (landmark)",
            (true, false) => "",
        };
        format!(
            "{version}  {time}  {:>10}  {:5}  {path}{gap}",
            size(self.size),
            self.origin
        )
    }
}

/// What is on this device alone, if anything is.
fn unsent(status: &Status) -> Option<String> {
    let undecided = undecided(status.conflicts, status.problems);
    if status.pending == 0 {
        return undecided;
    }
    let changes = format!(
        "{} ({})",
        count(status.pending, "change"),
        size(status.pending_bytes)
    );
    match undecided {
        Some(undecided) => Some(format!("{changes}, with {undecided}")),
        None => Some(changes),
    }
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
    if status.unfetched > 0 && status.pending > 0 {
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
    match unsent(status) {
        None if status.unfetched > 0 => Style::Yellow.paint(format!(
            "Everything is on the share, but still to fetch: {} ({}).",
            count(status.unfetched, "pinned file"),
            size(status.unfetched_bytes)
        )),
        None => Style::Green.paint("Everything is on the share."),
        Some(unsent) => Style::Yellow.paint(format!("Not on the share yet: {unsent}.")),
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

pub fn synced(synced: &Synced) -> String {
    let done = [
        (synced.sent, "change", "sent"),
        (synced.merged, "file", "merged"),
        (synced.brought_back, "file", "brought back"),
    ];
    let done = done.into_iter().filter(|(number, ..)| *number > 0);
    let done = done.map(|(number, noun, verb)| format!("{} {verb}", count(number, noun)));
    match (
        done.reduce(|left, right| format!("{left}, {right}")),
        undecided(synced.conflicts, synced.problems),
    ) {
        (None, None) => "Everything is on the share.".into(),
        (Some(done), None) => format!("{done}. Everything is on the share."),
        (None, Some(left)) => format!("Waiting for a decision: {left}."),
        (Some(done), Some(left)) => format!("{done}.\nWaiting for a decision: {left}."),
    }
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
