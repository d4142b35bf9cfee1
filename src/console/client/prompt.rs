//! `stashfs console`: the same commands at a prompt, or from standard input.

use std::ffi::OsString;
use std::io::{self, BufRead, Read};
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;
use std::{env, fs};

use clap::{Parser, Subcommand};
use rustyline::error::ReadlineError;
use rustyline::history::FileHistory;
use rustyline::{CompletionType, Config, Editor};

use super::complete::Completion;
use super::session::say;
use super::terminal;
use crate::console::{Command, Exit, Failure, Session, wire};
use crate::types::shown;

#[derive(Parser)]
#[command(name = "", no_binary_name = true, about = None, override_usage = "COMMAND [--json]")]
pub(super) struct Line {
    /// Answer in JSON
    #[arg(long, global = true, display_order = 100)]
    json: bool,
    #[command(subcommand)]
    action: Action,
}

#[derive(Subcommand)]
enum Action {
    #[command(flatten)]
    Run(Command),
    Graft(crate::console::Graft),
    /// Leave the console; the mount goes on
    #[command(alias = "exit")]
    Quit,
}

/// Runs one command.
type Run = fn(Session, Command) -> Result<Exit, Failure>;

pub fn prompt(session: Session, run: Run) -> Result<Exit, Failure> {
    if terminal::is_attended() {
        converse(session, run)
    } else {
        follow_script(session, run)
    }
}

/// `None` asks to leave.
fn run_line(session: Session, run: Run, line: &[u8]) -> Option<Exit> {
    let Some(mut words) = shlex::bytes::split(line) else {
        return Some(
            Failure::usage("a quote is not closed, or the line ends in a backslash").report(),
        );
    };
    // Hints spell commands out for a shell, and people type them as they stand.
    if words.first().is_some_and(|word| word == b"stashfs") {
        words.remove(0);
    }
    match Line::try_parse_from(words.into_iter().map(OsString::from_vec)) {
        Ok(Line {
            action: Action::Quit,
            ..
        }) => None,
        Ok(Line {
            action: Action::Run(command),
            json,
        }) => {
            let json = json || session.json;
            Some(run(Session { json, ..session }, command).unwrap_or_else(Failure::report))
        }
        Ok(Line {
            action: Action::Graft(graft),
            json,
        }) => Some(
            graft
                .run(Some(session.location.base()), json || session.json)
                .unwrap_or_else(Failure::report),
        ),
        Err(error) => {
            let _ = error.print();
            Some(if error.use_stderr() {
                Exit::Usage
            } else {
                Exit::Done
            })
        }
    }
}

fn is_blank(line: &[u8]) -> bool {
    matches!(line.trim_ascii(), [] | [b'#', ..])
}

/// Runs every line. The exit code is that of the first command that failed, or else of the last.
fn follow_script(session: Session, run: Run) -> Result<Exit, Failure> {
    let mut outcome = Exit::Done;
    loop {
        let mut line = Vec::new();
        let read = io::stdin()
            .lock()
            .take(wire::FRAME_LIMIT as u64)
            .read_until(b'\n', &mut line);
        match read.map_err(|error| Failure::failed(format!("cannot read commands: {error}")))? {
            0 => return Ok(outcome),
            wire::FRAME_LIMIT => {
                return Err(Failure::usage("a line of input is over the limit of 1 MiB"));
            }
            _ if is_blank(&line) => continue,
            _ => {}
        }
        match run_line(session, run, line.strip_suffix(b"\r\n").unwrap_or(&line)) {
            None => return Ok(outcome),
            Some(exit @ (Exit::PipeClosed | Exit::Interrupted)) => return Ok(exit),
            Some(exit) if matches!(outcome, Exit::Done | Exit::Undecided) => outcome = exit,
            Some(_) => {}
        }
    }
}

fn converse(session: Session, run: Run) -> Result<Exit, Failure> {
    let broken =
        |error: ReadlineError| Failure::failed(format!("cannot use the terminal: {error}"));
    let config = Config::builder()
        .completion_type(CompletionType::List)
        .auto_add_history(true)
        .build();
    let mut editor = Editor::<_, FileHistory>::with_config(config).map_err(broken)?;
    editor.set_helper(Some(Completion(session)));
    // The console works as well without a history that outlives it.
    let history = history_file();
    if let Some(file) = &history {
        let _ = editor.load_history(file);
    }

    session.run(Command::Status)?;
    say("Type `help` for the commands. Tab completes, and Ctrl-D leaves.")?;
    let point = &session.location.mount.point;
    let label = format!(
        "{}> ",
        shown(point.file_name().map_or(point, |name| name.as_ref()))
    );
    terminal::catch_interrupts();
    loop {
        let line = match editor.readline(&label) {
            Ok(line) if is_blank(line.as_bytes()) => continue,
            Ok(line) => line,
            Err(ReadlineError::Interrupted) => continue,
            Err(ReadlineError::Eof) => return Ok(Exit::Done),
            Err(error) => return Err(broken(error)),
        };
        if let Some(file) = &history {
            let _ = editor.append_history(file);
        }
        terminal::take_interrupt();
        match run_line(session, run, line.as_bytes()) {
            None => return Ok(Exit::Done),
            Some(Exit::Interrupted) => say("")?,
            Some(_) => {}
        }
    }
}

fn history_file() -> Option<PathBuf> {
    let variable = |name| {
        env::var_os(name)
            .map(PathBuf::from)
            .filter(|path| path.is_absolute())
    };
    let state = variable("XDG_STATE_HOME")
        .or_else(|| Some(variable("HOME")?.join(".local/state")))?
        .join("stashfs");
    fs::create_dir_all(&state).ok()?;
    Some(state.join("console-history"))
}
