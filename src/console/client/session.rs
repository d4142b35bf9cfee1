//! The client's half of each command: ask the daemon, and show its answer.

use std::fmt::Display;
use std::io::{self, BufWriter, IsTerminal, Write};
use std::path::Path;

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::json;

use super::Part;
use super::json;
use super::summary;
use super::terminal::{Screen, harmless};
use super::text::Row;
use crate::commands::{ConflictRow, DeletedRow, Limits, Listed, Logged, Pending, PinRow, Status};
use crate::console::{Client, Command, Exit, Failure, Location, units};
use crate::history::Event;
use crate::overlay::{Pinned, Problem, Rescued, Rule, Uncached};
use crate::remote::Link;
use crate::types::{Bytes, shown};

#[derive(Clone, Copy)]
pub struct Session<'a> {
    pub location: &'a Location,
    pub json: bool,
}

/// Unlike `println!`, survives a closed pipe.
pub fn say(text: impl Display) -> io::Result<()> {
    writeln!(io::stdout(), "{text}")
}

impl Session<'_> {
    /// Runs `command`, whose paths are as the user typed them.
    pub fn run(self, mut command: Command) -> Result<Exit, Failure> {
        for path in command.paths_mut() {
            *path = self.location.inside(path.as_path())?;
        }
        if let Command::Push { carrier, .. } | Command::Pull { carrier, .. } = &mut command {
            *carrier = self.location.carrier(carrier.as_path())?;
        }
        match &command {
            Command::Push { .. } => self.push(command)?,
            Command::Pull { .. } => return self.pull(command),
            Command::Devices { .. } | Command::Nearby { .. } => self.devices(command)?,
            Command::Sync { .. } => return self.sync(command),
            Command::Reconnect { .. } => return self.reconnect(command),
            Command::Resolve(resolve) => return self.resolve(resolve),
            Command::Status => self.status()?,
            Command::Probe => return self.probe(),
            Command::Pin { .. } => self.pin(command)?,
            Command::Unpin { .. } => self.tell(
                command,
                json!({"pinned": false}),
                "Unpinned. It stays cached until the space is needed.",
            )?,
            Command::Uncache { .. } => self.uncache(command)?,
            Command::Pause => self.tell(
                command,
                json!({"paused": true}),
                "Paused. Changes wait for `stashfs sync` or `stashfs resume`.",
            )?,
            Command::Resume => self.tell(
                command,
                json!({"paused": false}),
                "Background transfers go on.",
            )?,
            Command::Set { .. } => self.set(command)?,
            Command::Ls { .. } => self.list::<Listed>(command)?,
            Command::Pending => self.list::<Pending>(command)?,
            Command::Conflicts => self.list::<ConflictRow>(command)?,
            Command::Problems => self.list::<Problem>(command)?,
            Command::Rule { .. } => self.list::<Rule>(command)?,
            Command::Log { .. } => self.list::<Logged>(command)?,
            Command::Events { .. } => {
                self.client()
                    .call::<Event>(command, &[], |part| match part {
                        Part::Row(event) => self.answer(&event, event.text(self.location)),
                        _ => Ok(()),
                    })?
            }
            Command::Disconnect => {
                let text =
                    "Disconnected. Changes are kept on this device until `stashfs reconnect`.";
                self.tell(command, json!({"link": "disconnected"}), text)?;
            }
            Command::Retry { path } => self.retry(path)?,
            Command::Skip { path } => self.skip(path)?,
            Command::Snapshots => self.list::<crate::history::Snapshot>(command)?,
            Command::Purge { name } => self.tell(
                command.clone(),
                json!({"name": name}),
                "The snapshot is dropped.",
            )?,
            Command::Restore { .. } => self.restore(command)?,
            Command::Discard { .. } => self.discard(command)?,
            Command::Deleted { .. } => self.list::<DeletedRow>(command)?,
            Command::Unmerge { path } => self.unmerge(path)?,
            Command::Pins => self.list::<PinRow>(command)?,
            Command::Snapshot { .. } => self.snapshot(command)?,
            Command::At { .. } => self.at(command)?,
            Command::Landmark { path, remove, .. } => {
                self.landmark(command.clone(), path, *remove)?
            }
            Command::Forget { .. } => self.forget(command)?,
            Command::Gc => self.gc(command)?,
            Command::Check { repair } => self.check(command.clone(), *repair)?,
            Command::Cat { .. } => self.content(command, false)?,
            Command::Diff { .. } => self.content(command, true)?,
            Command::Part(_) => return Err(Failure::usage("this is only a part of a command")),
        }
        Ok(Exit::Done)
    }

    fn status(self) -> Result<(), Failure> {
        let mut status: Status = self.client().row(Command::Status)?;
        status
            .warnings
            .extend(summary::warnings(&status, self.location));
        self.answer(&status, summary::status(&status, self.location))
    }

    fn probe(self) -> Result<Exit, Failure> {
        let status: Status = self.client().row(Command::Probe)?;
        self.answer(
            &json!({"link": status.link, "why": status.why}),
            summary::link(&status),
        )?;
        Ok(if status.link == Link::Online {
            Exit::Done
        } else {
            Exit::Unreachable
        })
    }

    fn retry(self, path: &Bytes) -> Result<(), Failure> {
        let text = format!("{}: sent", self.location.show(path));
        self.tell(
            Command::Retry { path: path.clone() },
            json!({"path": path}),
            &text,
        )
    }

    fn skip(self, path: &Bytes) -> Result<(), Failure> {
        let outcome: String = self.client().row(Command::Skip { path: path.clone() })?;
        self.answer(
            &json!({"path": path, "outcome": outcome}),
            harmless(outcome.as_bytes()),
        )
    }

    fn pin(self, command: Command) -> Result<(), Failure> {
        let pinned: Pinned = self.with_progress(command)?;
        let files = units::count(pinned.files, "file");
        let size = units::size(pinned.bytes);
        self.answer(
            &pinned,
            format!("{files} ({size}) pinned, and here for offline use."),
        )
    }

    fn uncache(self, command: Command) -> Result<(), Failure> {
        let rows: Vec<Uncached> = self.client().rows(command)?;
        let files = rows.iter().map(|row| row.files).sum();
        let bytes = rows.iter().map(|row| row.bytes).sum();
        let text = format!(
            "{} ({}) freed.",
            units::count(files, "file"),
            units::size(bytes)
        );
        self.answer(&Uncached { files, bytes }, text)
    }

    fn set(self, command: Command) -> Result<(), Failure> {
        let limits: Limits = self.client().row(command)?;
        let rate = limits
            .bwlimit
            .map_or("none".into(), |rate| units::size(rate) + "/s");
        self.answer(
            &limits,
            format!("bwlimit    {rate}\ntransfers  {}", limits.transfers),
        )
    }

    pub(in crate::console) fn client(&self) -> Client<'_> {
        Client(&self.location.mount)
    }

    pub(in crate::console) fn answer(
        self,
        value: &impl Serialize,
        text: impl Display,
    ) -> Result<(), Failure> {
        Ok(if self.json {
            json::print(value)
        } else {
            say(text)
        }?)
    }

    /// Runs a command whose only answer is that it is done.
    pub(super) fn tell(
        self,
        command: Command,
        value: serde_json::Value,
        text: &str,
    ) -> Result<(), Failure> {
        self.client().rows::<()>(command)?;
        self.answer(&value, text)
    }

    pub(super) fn list<T: Row + Serialize + DeserializeOwned>(
        self,
        command: Command,
    ) -> Result<(), Failure> {
        let rows: Vec<T> = self.client().rows(command)?;
        if self.json || (rows.is_empty() && io::stdout().is_terminal()) {
            return self.answer(&rows, T::NONE);
        }
        let mut out = BufWriter::new(io::stdout());
        for row in &rows {
            writeln!(out, "{}", row.text(self.location))?;
        }
        Ok(out.flush()?)
    }

    /// A file or a pipe gets the exact bytes.
    fn content(self, command: Command, is_diff: bool) -> Result<(), Failure> {
        let mut out: Box<dyn Write> = match io::stdout() {
            out if out.is_terminal() => Box::new(Screen::new(out, is_diff, None)),
            out => Box::new(out),
        };
        self.client().copy(command, &mut out)?;
        Ok(out.flush()?)
    }
}

pub fn show_unmounted(last: &Status, point: &Path, json: bool) -> io::Result<()> {
    if json {
        json::print(last)
    } else {
        summary::unmounted(last, point).map_or(Ok(()), say)
    }
}

pub fn show_rescued(rescued: &Rescued, out: &Path, json: bool) -> io::Result<()> {
    if json {
        let files: Vec<_> = rescued
            .files
            .iter()
            .map(|path| json!({"path": path}))
            .collect();
        return json::print(&json!({"files": files, "warnings": rescued.warnings}));
    }
    for file in &rescued.files {
        say(file)?;
    }
    for warning in &rescued.warnings {
        writeln!(
            io::stderr(),
            "stashfs: warning: {}",
            harmless(warning.as_bytes())
        )?;
    }
    say(format!(
        "{} copied to {}.",
        units::count(rescued.files.len() as u64, "unsent file"),
        shown(out)
    ))
}
