//! The client's half of the commands about other devices.

use super::terminal::harmless;
use super::text::Row;
use crate::console::units::{count, size};
use crate::console::{Command, Exit, Failure, Location, Session};
use crate::devices::{DeviceRow, Pulled, Pushed};

impl Row for DeviceRow {
    const NONE: &str = "There are no devices.";

    fn text(&self, _: &Location) -> String {
        format!(
            "{}  {}{}",
            self.fingerprint,
            harmless(self.name.as_bytes()),
            if self.this { " (this device)" } else { "" }
        )
    }
}

impl Session<'_> {
    pub(in crate::console) fn push(self, command: Command) -> Result<(), Failure> {
        let pushed: Pushed = self.client().row(command)?;
        let mut text = match pushed.bytes {
            0 => "The carrier has everything already.".into(),
            bytes => format!(
                "{} pushed, {} written.",
                count(pushed.changes, "change"),
                size(bytes)
            ),
        };
        for row in &pushed.held {
            text += &format!(
                "\n{}: held back: {}",
                self.location.show(&row.path),
                row.error
            );
        }
        self.answer(&pushed, text)
    }

    /// Also the second half of a graft.
    pub(in crate::console) fn pull(self, command: Command) -> Result<Exit, Failure> {
        let pulled: Pulled = self.client().row(command)?;
        let mut lines: Vec<_> = pulled
            .trusted
            .iter()
            .map(|it| format!("Trusted from now on: {}", it.text(self.location)))
            .collect();
        let counts = [
            (pulled.changes, "change", "taken in"),
            (pulled.merged, "file", "merged"),
            (pulled.cached, "file", "cached"),
        ];
        let mut done = Vec::new();
        for (number, noun, verb) in counts {
            if number > 0 {
                done.push(format!("{} {verb}", count(number, noun)));
            }
        }
        let waiting = pulled.conflicts + pulled.problems + pulled.held.len() as u64;
        if !done.is_empty() {
            lines.push(done.join(", ") + ".");
        } else if waiting == 0 {
            lines.push("There is nothing new.".into());
        }
        for row in &pulled.renamed {
            lines.push(format!(
                "{}: it has this name because its own is taken here",
                self.location.show(&row.path)
            ));
        }
        for row in &pulled.held {
            lines.push(format!(
                "{}: not taken in: {}",
                self.location.show(&row.path),
                harmless(row.error.as_bytes())
            ));
        }
        for (number, noun) in [(pulled.conflicts, "conflict"), (pulled.problems, "problem")] {
            if number > 0 {
                lines.push(format!(
                    "Waiting for a decision: {}; see `stashfs {noun}s`.",
                    count(number, noun)
                ));
            }
        }
        self.answer(&pulled, lines.join("\n"))?;
        Ok(if waiting == 0 {
            Exit::Done
        } else {
            Exit::Undecided
        })
    }

    pub(in crate::console) fn drop_device(self, command: Command) -> Result<(), Failure> {
        let dropped: DeviceRow = self.client().row(command)?;
        self.answer(
            &dropped,
            format!("No longer trusted: {}", dropped.text(self.location)),
        )
    }
}
