//! Answers as people read them.

use std::path::Path;

use nix::unistd::{Uid, User};

use super::terminal::{Style, harmless};
use crate::console::Place;
use crate::console::units::{count, local_time, size};
use crate::history::Event;
use crate::overlay::{ConflictRow, Listed, Logged, Pending, Problem, Rule, Side, Status, Synced};
use crate::remote::Link;
use crate::types::{Kind, shown};

/// One row of a list.
pub trait Row {
    /// What a terminal shows for an empty list.
    const NONE: &str;

    fn text(&self, place: &Place) -> String;
}

fn safe(text: &str) -> String {
    harmless(text.as_bytes())
}

impl Row for Listed {
    const NONE: &str = "The directory is empty.";

    fn text(&self, place: &Place) -> String {
        let (bytes, slash) = if self.kind == Kind::Dir { (String::new(), "/") } else { (size(self.size), "") };
        let pinned = if self.pinned { "  (pinned)" } else { "" };
        format!("{:8}  {bytes:>10}  {}{slash}{pinned}", self.state, place.show(&self.path))
    }
}

impl Row for Pending {
    const NONE: &str = "Nothing waits to be sent.";

    fn text(&self, place: &Place) -> String {
        let from = self.from.as_ref().map(|from| format!("{} -> ", place.show(from))).unwrap_or_default();
        format!("{:10}  {from}{}", self.change, place.show(&self.path))
    }
}

impl Row for Event {
    const NONE: &str = "Nothing has happened yet.";

    fn text(&self, place: &Place) -> String {
        let path = if self.path.is_empty() { String::new() } else { place.show(&self.path) };
        let about: Vec<_> = [path, safe(&self.detail)].into_iter().filter(|part| !part.is_empty()).collect();
        format!("{}  {:12}  {}", local_time(self.time), safe(&self.kind), about.join(": ")).trim_end().into()
    }
}

impl Row for ConflictRow {
    const NONE: &str = "There are no conflicts.";

    fn text(&self, place: &Place) -> String {
        let (path, reason) = (Style::Bold.paint(place.show(&self.path)), safe(&self.reason));
        format!("{path}: {reason}\n  mine    {}\n  theirs  {}", side(&self.mine), side(&self.theirs))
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

    fn text(&self, place: &Place) -> String {
        format!("{}: {}", Style::Bold.paint(place.show(&self.path)), safe(&self.error))
    }
}

impl Row for Rule {
    const NONE: &str = "There is no rule.";

    /// Quoted so that it can be typed back.
    fn text(&self, _: &Place) -> String {
        let quoted = |word: &str| safe(&shlex::try_quote(word).unwrap_or(word.into()));
        let settings = self.settings.iter().map(|(key, value)| format!("  {}={}", safe(key), quoted(value)));
        quoted(&self.glob) + &settings.collect::<String>()
    }
}

impl Row for Logged {
    const NONE: &str = "There are no versions yet.";

    fn text(&self, place: &Place) -> String {
        let (version, time, path) = (Style::Yellow.paint(&self.version), local_time(self.time), place.show(&self.path));
        let gap = match (self.kept, self.landmark) {
            (false, _) => "  (content not kept)",
            (true, true) => "  (landmark)",
            (true, false) => "",
        };
        format!("{version}  {time}  {:>10}  {:5}  {path}{gap}", size(self.size), self.origin)
    }
}

/// What is on this device alone, if anything is.
fn unsent(status: &Status) -> Option<String> {
    let changes = format!("{} ({})", count(status.pending, "change"), size(status.pending_bytes));
    let parts = [(status.pending > 0).then_some(changes), undecided(status.conflicts, status.problems)];
    parts.into_iter().flatten().reduce(|changes, undecided| format!("{changes}, with {undecided}"))
}

fn undecided(conflicts: u64, problems: u64) -> Option<String> {
    let parts = [(conflicts, "conflict"), (problems, "problem")].into_iter().filter(|(number, _)| *number > 0);
    parts.map(|(number, noun)| count(number, noun)).reduce(|left, right| format!("{left} and {right}"))
}

fn decisions(conflicts: u64, problems: u64) -> impl Iterator<Item = &'static str> {
    let conflicts = (conflicts > 0).then_some("See `stashfs conflicts`, then `stashfs resolve`.");
    let problems = (problems > 0).then_some("See `stashfs problems`, then `stashfs retry` or `stashfs skip`.");
    conflicts.into_iter().chain(problems)
}

pub fn link(status: &Status) -> String {
    let why = if status.why.is_empty() { String::new() } else { format!(": {}", safe(&status.why)) };
    format!("{}{}{why}", status.link, if status.paused { ", paused" } else { "" })
}

/// The first line says whether the share has everything.
pub fn status(status: &Status, place: &Place) -> String {
    let mut lines = vec![
        match unsent(status) {
            None if status.unfetched > 0 => Style::Yellow.paint(format!(
                "Everything is on the share, but still to fetch: {} ({}).",
                count(status.unfetched, "pinned file"),
                size(status.unfetched_bytes)
            )),
            None => Style::Green.paint("Everything is on the share."),
            Some(unsent) => Style::Yellow.paint(format!("Not on the share yet: {unsent}.")),
        },
        format!("  mount    {}", shown(&place.mount.point)),
        format!("  link     {}", link(status)),
        format!("  space    {} cached, {} of history", size(status.cached_bytes), size(status.history_bytes)),
    ];
    if status.unfetched > 0 && status.pending > 0 {
        lines.push(format!(
            "  pins     {} ({}) still to fetch",
            count(status.unfetched, "file"),
            size(status.unfetched_bytes)
        ));
    }
    lines.extend(status.warnings.iter().map(|warning| format!("  {}  {}", Style::Red.paint("warning"), safe(warning))));
    let next = match status.link {
        Link::Online if status.paused => Some("`stashfs sync` sends changes now, and `stashfs resume` ends the pause."),
        Link::Online if status.pending > status.conflicts + status.problems => {
            Some("`stashfs sync` returns when it is sent. Until then it is kept on this device.")
        }
        Link::Online => None,
        Link::Offline => Some("Changes are kept on this device. `stashfs reconnect` tries the share now."),
        Link::Disconnected => Some("Changes are kept on this device until `stashfs reconnect`."),
        Link::Held => Some(
            "Bring the right share back, or end the hold: `stashfs reconnect --accept`\n\
             believes this share, and `--refill` sends it every cached file that it lacks.",
        ),
    };
    lines.extend(next.into_iter().chain(decisions(status.conflicts, status.problems)).map(String::from));
    lines.join("\n")
}

pub fn synced(synced: &Synced) -> String {
    let done = [
        (synced.sent, "change", "sent"),
        (synced.merged, "file", "merged"),
        (synced.brought_back, "file", "brought back"),
    ];
    let done = done.into_iter().filter(|(number, ..)| *number > 0);
    let done = done.map(|(number, noun, verb)| format!("{} {verb}", count(number, noun)));
    match (done.reduce(|left, right| format!("{left}, {right}")), undecided(synced.conflicts, synced.problems)) {
        (None, None) => "Everything is on the share.".into(),
        (Some(done), None) => format!("{done}. Everything is on the share."),
        (None, Some(left)) => format!("Waiting for a decision: {left}."),
        (Some(done), Some(left)) => format!("{done}.\nWaiting for a decision: {left}."),
    }
}

pub fn how_to_decide(synced: &Synced) -> String {
    decisions(synced.conflicts, synced.problems).collect::<Vec<_>>().join("\n")
}

pub fn unmounted(last: &Status, point: &Path) -> Option<String> {
    let point = shown(point);
    unsent(last).map(|unsent| format!("Not on the share yet: {unsent}.\nIt is kept in {point} for the next mount."))
}
