//! The client's half of the commands about other devices.

use serde::de::DeserializeOwned;
use serde_json::json;

use super::terminal::harmless;
use super::text::Row;
use crate::console::units::{count, size};
use crate::console::{Command, Exit, Failure, Location, Session, Switch};
use crate::devices::{DeviceRow, NeighbourRow, PathChange, Pulled, Pushed, WHAT_TRUST_ALLOWS};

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

impl Row for NeighbourRow {
    const NONE: &str = "No device of this share is in sight.";

    fn text(&self, _: &Location) -> String {
        let name = harmless(self.name.as_bytes());
        format!("{}  {name}  ({})", self.fingerprint, self.state.describe())
    }
}

impl Session<'_> {
    /// An answer with many paths comes in several rows, which differ only in those.
    fn joined<T: DeserializeOwned>(
        self,
        command: Command,
        paths: fn(&mut T) -> &mut Vec<PathChange>,
    ) -> Result<T, Failure> {
        let mut rows: Vec<T> = self.client().rows(command)?;
        let mut all = Vec::new();
        for row in &mut rows {
            all.append(paths(row));
        }
        let mut whole = rows.pop().ok_or_else(|| self.client().garbled())?;
        *paths(&mut whole) = all;
        Ok(whole)
    }

    /// A line for each path, and then `last`.
    fn preview(self, paths: &[PathChange], last: String) -> String {
        let line = |row: &PathChange| {
            format!(
                "{:10}  {}\n",
                row.change.name(),
                self.location.show(&row.path)
            )
        };
        paths.iter().map(line).chain([last]).collect()
    }

    pub(in crate::console) fn push(self, command: Command) -> Result<(), Failure> {
        let is_dry = matches!(command, Command::Push { dry_run: true, .. });
        let pushed = self.joined(command, |row: &mut Pushed| &mut row.paths)?;
        let changes = count(pushed.changes, "change");
        let mut text = match pushed.bytes {
            _ if is_dry => self.preview(
                &pushed.paths,
                format!("{changes} would be pushed. Nothing was written."),
            ),
            0 => "The carrier has everything already.".into(),
            bytes => format!("{changes} pushed, {} written.", size(bytes)),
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
        let is_dry = matches!(command, Command::Pull { dry_run: true, .. });
        let pulled = self.joined(command, |row: &mut Pulled| &mut row.paths)?;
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
        if is_dry {
            let changes = count(pulled.changes, "change");
            let last = format!("{changes} would be taken in. Nothing was changed.");
            lines.push(self.preview(&pulled.paths, last));
        } else if !done.is_empty() {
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

    pub(in crate::console) fn devices(self, command: Command) -> Result<(), Failure> {
        match command {
            Command::Devices { drop: Some(_), .. } => {
                let dropped: DeviceRow = self.client().row(command)?;
                let text = format!("No longer trusted: {}", dropped.text(self.location));
                self.answer(&dropped, text)
            }
            Command::Devices { trust: Some(_), .. } => self.trust(command),
            Command::Nearby {
                turn: Some(Switch::On),
                ..
            } => self.tell(
                command,
                json!({"nearby": true}),
                "This device can be seen on the network now. `stashfs nearby` lists the others.",
            ),
            Command::Nearby {
                turn: Some(Switch::Off),
                ..
            } => self.tell(
                command,
                json!({"nearby": false}),
                "This device is hidden now, and nothing listens.",
            ),
            Command::Nearby { .. } => self.list::<NeighbourRow>(command),
            _ => self.list::<DeviceRow>(command),
        }
    }

    fn trust(self, command: Command) -> Result<(), Failure> {
        let trusted: DeviceRow = self.client().row(command)?;
        let known: Vec<DeviceRow> = self.client().rows(Command::DEVICES)?;
        let own = known.first().ok_or_else(|| self.client().garbled())?;
        let name = harmless(trusted.name.as_bytes());
        let text = format!(
            "Trusted from now on: {}\n{WHAT_TRUST_ALLOWS}\n\
             To keep something from other devices: stashfs rule 'private/' travel=no\n\
             Nothing moves until {name} trusts this device too: stashfs devices --trust {}",
            trusted.text(self.location),
            own.fingerprint
        );
        self.answer(&trusted, text)
    }
}
