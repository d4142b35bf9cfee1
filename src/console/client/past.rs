//! The client's half of the commands about history.

use std::io::{self, IsTerminal, Write};

use serde_json::json;

use super::terminal::harmless;
use super::text::Row;
use crate::commands::{Checked, Forgotten, Pending, Restored};
use crate::console::units::{count, local_time, size};
use crate::console::{Command, Failure, Location, Session};
use crate::history::{Cleaned, Snapshot};
use crate::types::Bytes;

impl Row for Snapshot {
    const NONE: &str = "There are no snapshots.";

    fn text(&self, _: &Location) -> String {
        format!(
            "{}  {}",
            local_time(self.time),
            harmless(self.name.as_bytes())
        )
    }
}

impl Session<'_> {
    pub(in crate::console) fn restore(self, command: Command) -> Result<(), Failure> {
        let done: Restored = self.client().row(command)?;
        let mut text = format!("{} restored.", count(done.restored, "file"));
        if done.removed > 0 {
            text += &format!(
                " {} removed, and kept in history.",
                count(done.removed, "newer name")
            );
        }
        if done.newer > 0 {
            text += &format!(
                " {} left in place; --exact removes those.",
                count(done.newer, "newer name")
            );
        }
        self.answer(&done, text)
    }

    pub(in crate::console) fn discard(self, command: Command) -> Result<(), Failure> {
        let rows: Vec<Pending> = self.client().rows(command)?;
        let mut lines: Vec<String> = rows.iter().map(|row| row.text(self.location)).collect();
        lines.push(match rows.len() as u64 {
            0 => "Nothing there waits to be sent.".into(),
            given_up => format!(
                "{} given up. What was here is in `stashfs log`.",
                count(given_up, "change")
            ),
        });
        self.answer(&rows, lines.join("\n"))
    }

    pub(in crate::console) fn unmerge(self, path: &Bytes) -> Result<(), Failure> {
        let text = format!(
            "{}: it is a conflict again. The share keeps the merge until `stashfs resolve`.",
            self.location.show(path)
        );
        self.tell(
            Command::Unmerge { path: path.clone() },
            json!({"path": path}),
            &text,
        )
    }

    pub(in crate::console) fn snapshot(self, command: Command) -> Result<(), Failure> {
        let snapshot: Snapshot = self.with_progress(command)?;
        self.answer(
            &snapshot,
            format!(
                "This moment is now .stashfs/snapshots/{}",
                harmless(snapshot.name.as_bytes())
            ),
        )
    }

    pub(in crate::console) fn at(self, command: Command) -> Result<(), Failure> {
        let inside: Bytes = self.client().row(command)?;
        let path = Bytes::from(&*self.location.mount.point.join(inside.as_path()));
        if self.json || io::stdout().is_terminal() {
            return self.answer(&json!({"path": inside}), path);
        }
        // For `cd "$(stashfs at …)"`, it has to be exact.
        Ok(io::stdout().write_all(&[&path, &b"\n"[..]].concat())?)
    }

    pub(in crate::console) fn landmark(
        self,
        command: Command,
        path: &Bytes,
        removed: bool,
    ) -> Result<(), Failure> {
        let version: String = self.client().row(command)?;
        let text = format!(
            "{}: version {version} is {} a landmark.",
            self.location.show(path),
            if removed { "no longer" } else { "now" }
        );
        self.answer(
            &json!({"path": path, "version": version, "landmark": !removed}),
            text,
        )
    }

    pub(in crate::console) fn forget(self, command: Command) -> Result<(), Failure> {
        let Forgotten { contents, others } = self.client().row(command)?;
        let mut lines = vec![format!(
            "The content of {} is erased from this device.",
            count(contents, "version")
        )];
        if !others.is_empty() {
            lines.push(
                "These files have or had the same content, and their cached copies stay:".into(),
            );
        }
        lines.extend(
            others
                .iter()
                .map(|path| format!("  {}", self.location.show(path))),
        );
        let others: Vec<_> = others.iter().map(|path| json!({"path": path})).collect();
        self.answer(
            &json!({"contents": contents, "others": others}),
            lines.join("\n"),
        )
    }

    pub(in crate::console) fn gc(self, command: Command) -> Result<(), Failure> {
        let cleaned: Cleaned = self.client().row(command)?;
        let over = if cleaned.over_limit {
            " History is still over its size: all that is left is protected."
        } else {
            ""
        };
        self.answer(
            &cleaned,
            format!(
                "{} freed ({}).{over}",
                count(cleaned.versions, "version"),
                size(cleaned.bytes)
            ),
        )
    }

    pub(in crate::console) fn check(self, command: Command, repair: bool) -> Result<(), Failure> {
        let checked: Checked = self.client().row(command)?;
        let word = |repaired| if repaired { "repaired" } else { "damaged" };
        let rows = checked.damaged.iter().map(|row| {
            format!(
                "{:8}  {}  {}",
                word(row.repaired),
                row.version,
                self.location.show(&row.path)
            )
        });
        let summary = format!(
            "{} ({}) checked.",
            count(checked.contents, "content"),
            size(checked.bytes)
        );
        self.answer(
            &checked,
            rows.chain([summary]).collect::<Vec<_>>().join("\n"),
        )?;
        let next = if repair {
            "no good copy was found here, on the share or at peer="
        } else {
            "try `stashfs check --repair`"
        };
        match checked.damaged.iter().filter(|row| !row.repaired).count() as u64 {
            0 => Ok(()),
            left => Err(Failure::failed(format!(
                "damage affects {}; {next}",
                count(left, "version")
            ))),
        }
    }
}
