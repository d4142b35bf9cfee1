//! Rows as people read them.

use nix::unistd::{Uid, User};

use super::terminal::{Style, harmless};
use crate::commands::{ConflictRow, DeletedBy, DeletedRow, Listed, Logged, Pending, PinRow, Side};
use crate::console::Location;
use crate::console::units::{count, local_time, size};
use crate::history::Event;
use crate::overlay::{Problem, Rule};
use crate::types::Kind;

/// One row of a list.
pub trait Row {
    /// What a terminal shows for an empty list.
    const NONE: &str;

    fn text(&self, location: &Location) -> String;
}

pub(super) fn safe(text: &str) -> String {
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
        let state = if self.state == "cached" && !self.whole {
            "listed"
        } else {
            &self.state
        };
        format!(
            "{state:8}  {bytes:>10}  {}{slash}{pinned}",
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
            "{path}: {reason}\n  mine    {}, on this device\n  theirs  {}, owned by {}",
            side(&self.mine),
            side(&self.theirs),
            user_name(self.theirs.uid)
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
    format!("{what}, changed {}", local_time(side.mtime))
}

fn user_name(uid: u32) -> String {
    let user = User::from_uid(Uid::from_raw(uid)).ok().flatten();
    user.map_or_else(|| format!("user {uid}"), |user| safe(&user.name))
}

impl Row for PinRow {
    const NONE: &str = "Nothing is pinned.";

    fn text(&self, location: &Location) -> String {
        let missing = match self.missing_bytes {
            _ if self.whole => String::new(),
            0 => "  (not all here yet)".into(),
            bytes => format!("  ({} still to fetch)", size(bytes)),
        };
        format!(
            "{:>10}  {}{missing}",
            size(self.bytes),
            location.show(&self.path)
        )
    }
}

impl Row for DeletedRow {
    const NONE: &str = "Nothing is known to have been deleted.";

    fn text(&self, location: &Location) -> String {
        let by = match self.by {
            DeletedBy::Here => "here",
            DeletedBy::Share => "on the share",
        };
        let mut text = format!(
            "{}  {by:12}  {}",
            local_time(self.time),
            location.show(&self.path)
        );
        if self.kind == Kind::Dir {
            text += &format!("/  {}", count(self.files, "file"));
        }
        if self.pending {
            text += "  (not sent yet)";
        } else if !self.kept {
            text += "  (not all content is kept)";
        }
        text
    }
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
