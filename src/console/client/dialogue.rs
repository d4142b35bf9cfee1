//! `sync` and `reconnect`: progress, a summary, and at a terminal the walk through what needs a
//! decision.
//!
//! Each answer is a whole command that the daemon logs, so leaving at any point loses nothing.

use std::io::{self, Write};

use serde::de::DeserializeOwned;

use super::Part;
use super::progress::Bar;
use super::session::say;
use super::summary;
use super::terminal::{self, Screen, Style, harmless};
use super::text::Row;
use crate::commands::{ConflictRow, Status, Synced};
use crate::console::command::{Keep, Subrequest};
use crate::console::units::count;
use crate::console::{Command, Exit, Failure, Session};
use crate::overlay::Problem;
use crate::types::{Bytes, Kind};

/// With the heading and the question, this fits a terminal of 24 lines.
const PREVIEW_LINES: usize = 16;

/// A way to merge a conflict, as it is offered.
struct Merge {
    key: char,
    keep: Keep,
    at_clashes: &'static str,
}

const MERGES: [Merge; 3] = [
    Merge {
        key: '1',
        keep: Keep::PreferMine,
        at_clashes: "prefer mine",
    },
    Merge {
        key: '2',
        keep: Keep::PreferTheirs,
        at_clashes: "prefer theirs",
    },
    Merge {
        key: '3',
        keep: Keep::BothLines,
        at_clashes: "keep both lines",
    },
];

#[derive(PartialEq)]
enum Answer {
    Decided,
    Later,
    Quit,
}

impl Session<'_> {
    pub(in crate::console) fn sync(self, command: Command) -> Result<Exit, Failure> {
        self.exit_after_sync(&self.send(command)?)
    }

    pub(in crate::console) fn reconnect(self, command: Command) -> Result<Exit, Failure> {
        if !self.json && terminal::is_attended() && !self.confirm_deletions()? {
            say("Stopped. Nothing was sent.")?;
            return Ok(Exit::Undecided);
        }
        let synced = self.send(command)?;
        if self.json || !terminal::is_attended() || synced.conflicts + synced.problems == 0 {
            return self.exit_after_sync(&synced);
        }
        let answers = self.walk()?;
        say("")?;
        if answers.contains(&Answer::Quit) {
            say("Stopped. What you decided is kept; `stashfs reconnect` asks about the rest.")?;
            Ok(Exit::Undecided)
        } else if answers.is_empty() || answers.contains(&Answer::Decided) {
            self.sync(Command::Sync { timeout: None })
        } else {
            self.exit_after_sync(&synced)
        }
    }

    fn send(self, command: Command) -> Result<Synced, Failure> {
        let synced = self.with_progress(command)?;
        self.answer(&synced, summary::synced(&synced, self.location))?;
        Ok(synced)
    }

    /// Asks about deletions that history could not undo. False if the user quits.
    fn confirm_deletions(self) -> Result<bool, Failure> {
        let status: Status = self.client().row(Command::Status)?;
        let Some(resting) = status.resting else {
            return Ok(true);
        };
        say(format!(
            "{}: {} of what history could not bring back would now be sent.",
            Style::Bold.paint(self.location.show(&resting.path)),
            count(resting.deletions, "deletion"),
        ))?;
        let answer = terminal::ask("[d]elete on the share, [r]estore, [q]uit?", "drq");
        match answer.ok().flatten() {
            Some('d') => Ok(true),
            Some('r') => {
                self.restore(Command::Restore {
                    path: resting.path,
                    at: None,
                    exact: false,
                    lost: false,
                })?;
                Ok(true)
            }
            _ => Ok(false),
        }
    }

    /// Runs a long command that answers with one row.
    pub(super) fn with_progress<T: DeserializeOwned>(self, command: Command) -> Result<T, Failure> {
        let mut bar = Bar::new(!self.json);
        let mut answer = None;
        self.client().call(command, &[], |part| {
            match part {
                Part::Row(row) => answer = Some(row),
                Part::Progress(progress) => bar.show(&progress),
                Part::Data(_) => {}
            }
            Ok(())
        })?;
        answer.ok_or_else(|| self.client().garbled())
    }

    fn exit_after_sync(self, synced: &Synced) -> Result<Exit, Failure> {
        if synced.conflicts + synced.problems == 0 {
            return Ok(Exit::Done);
        }
        if !self.json {
            say(summary::how_to_decide(synced))?;
        }
        Ok(Exit::Undecided)
    }

    fn walk(self) -> Result<Vec<Answer>, Failure> {
        let mut answers = self.each(
            "Conflict",
            Command::Conflicts,
            |row: &ConflictRow| &row.path,
            Self::conflict,
        )?;
        if !answers.contains(&Answer::Quit) {
            answers.extend(self.each(
                "Problem",
                Command::Problems,
                |row: &Problem| &row.path,
                Self::problem,
            )?);
        }
        Ok(answers)
    }

    /// Asks about each row of `list`. A row is read afresh before each question, since the user
    /// takes their time and one answer can resolve several rows. An answer that fails is reported,
    /// and the question is put again.
    fn each<T: Row + DeserializeOwned>(
        self,
        title: &str,
        list: Command,
        path: fn(&T) -> &Bytes,
        ask: fn(Self, &T) -> Result<Answer, Failure>,
    ) -> Result<Vec<Answer>, Failure> {
        let rows: Vec<T> = self.client().rows(list.clone())?;
        let mut answers = Vec::new();
        for (index, first) in rows.iter().enumerate() {
            while let Some(row) = self
                .client()
                .rows::<T>(list.clone())?
                .iter()
                .find(|row| path(row) == path(first))
            {
                let heading =
                    Style::Yellow.paint(format!("{title} {} of {}", index + 1, rows.len()));
                say(format!("\n{heading}\n{}", row.text(self.location)))?;
                match ask(self, row) {
                    Ok(answer) => {
                        answers.push(answer);
                        break;
                    }
                    Err(failure)
                        if matches!(failure.exit, Exit::Interrupted | Exit::PipeClosed) =>
                    {
                        return Err(failure);
                    }
                    Err(failure) => {
                        failure.report();
                    }
                }
            }
            if answers.last() == Some(&Answer::Quit) {
                break;
            }
        }
        Ok(answers)
    }

    fn conflict(self, row: &ConflictRow) -> Result<Answer, Failure> {
        let mut choices = vec!["mine", "theirs", "both"];
        let mut merges = Vec::new();
        if row.mine.kind == Kind::File && row.theirs.kind == Kind::File {
            choices.push("edit");
            if self.show_diff(row, Some(PREVIEW_LINES))? {
                choices.push("diff");
            }
            merges = self.ways_to_merge(row)?;
        }
        let merge_keys: String = merges.iter().map(|merge| merge.key).collect();
        let keep = loop {
            offer(&merges)?;
            let key = choose("Keep", &choices, &merge_keys);
            if let Some(merge) = merges.iter().find(|merge| Some(merge.key) == key) {
                break merge.keep;
            }
            match key {
                Some('m') => break Keep::Mine,
                Some('t') => break Keep::Theirs,
                Some('b') => break Keep::Both,
                Some('e') => break Keep::Edited,
                Some('d') => {
                    self.show_diff(row, None)?;
                }
                Some('l') => return Ok(Answer::Later),
                _ => return Ok(Answer::Quit),
            }
        };
        say(self.describe(&self.resolve_one(row.path.clone(), keep, Some(row.seen))?))?;
        Ok(Answer::Decided)
    }

    /// A daemon of an earlier release refuses the question, and so offers none.
    fn ways_to_merge(self, row: &ConflictRow) -> Result<Vec<&'static Merge>, Failure> {
        let question = Command::Part(Subrequest::WaysToMerge(row.path.clone()));
        let ways = match self.client().rows::<Keep>(question) {
            Err(failure) if failure.exit == Exit::Interrupted => return Err(failure),
            ways => ways.unwrap_or_default(),
        };
        let offered = MERGES.iter().filter(|merge| ways.contains(&merge.keep));
        Ok(offered.collect())
    }

    /// Returns whether there is more. A conflict that has no diff can still be decided.
    fn show_diff(self, row: &ConflictRow, most_lines: Option<usize>) -> Result<bool, Failure> {
        let mut screen = Screen::new(io::stdout(), true, most_lines);
        let copied = self.client().copy(
            Command::Diff {
                path: row.path.clone(),
                at: None,
            },
            &mut screen,
        );
        screen.flush()?;
        match copied {
            Err(failure) if failure.exit == Exit::Interrupted => return Err(failure),
            Err(failure) => {
                failure.report();
            }
            Ok(()) if screen.hidden > 0 => say(format!(
                "({}; d shows all)",
                count(screen.hidden, "more line")
            ))?,
            Ok(()) => {}
        }
        Ok(screen.hidden > 0)
    }

    fn problem(self, row: &Problem) -> Result<Answer, Failure> {
        let path = row.path.clone();
        match choose("Now", &["retry", "skip"], "") {
            Some('r') => {
                self.client().rows::<()>(Command::Retry { path })?;
                say(format!("{}: sent", self.location.show(&row.path)))?;
            }
            Some('s') => say(harmless(
                self.client()
                    .row::<String>(Command::Skip { path })?
                    .as_bytes(),
            ))?,
            Some('l') => return Ok(Answer::Later),
            _ => return Ok(Answer::Quit),
        }
        Ok(Answer::Decided)
    }
}

fn offer(merges: &[&Merge]) -> Result<(), Failure> {
    let label = |merge: &&Merge| format!("[{}] {}", Style::Bold.paint(merge.key), merge.at_clashes);
    let labels: Vec<_> = merges.iter().map(label).collect();
    if !labels.is_empty() {
        say(format!("Merge; at clashes {}. Or:", labels.join(", ")))?;
    }
    Ok(())
}

/// Each choice is made by its first letter, and `other_keys` were offered before. A terminal that
/// fails counts as quitting.
fn choose(lead: &str, choices: &[&str], other_keys: &str) -> Option<char> {
    let choices = choices
        .iter()
        .chain(&["later", "quit"])
        .map(|choice| choice.split_at(1));
    let mut keys: String = choices.clone().map(|(key, _)| key).collect();
    keys += other_keys;
    let labels: Vec<_> = choices
        .map(|(key, rest)| format!("[{}]{rest}", Style::Bold.paint(key)))
        .collect();
    terminal::ask(&format!("{lead} {}?", labels.join(", ")), &keys)
        .ok()
        .flatten()
}
