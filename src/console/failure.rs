//! How a command ends.

use std::fmt::Display;
use std::io::{self, Write};
use std::path::Path;
use std::process::ExitCode;

use serde::{Deserialize, Serialize};

use crate::overlay;
use crate::types::shown;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Exit {
    Done = 0,
    Failed = 1,
    Usage = 2,
    Unreachable = 3,
    Undecided = 4,
    /// Ctrl-C, as a shell would report it.
    Interrupted = 130,
    /// Nobody reads the output any more, as a shell would report it.
    PipeClosed = 141,
}

impl From<Exit> for ExitCode {
    fn from(exit: Exit) -> Self {
        Self::from(exit as u8)
    }
}

/// An exit code with a terminal-safe message, which is empty when there is nothing more to say.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Failure {
    pub exit: Exit,
    pub message: String,
}

impl Failure {
    pub fn failed(message: impl Into<String>) -> Self {
        Self {
            exit: Exit::Failed,
            message: message.into(),
        }
    }

    pub fn usage(message: impl Into<String>) -> Self {
        Self {
            exit: Exit::Usage,
            message: message.into(),
        }
    }

    pub fn at(path: &Path, cause: impl Display) -> Self {
        Self::failed(format!("{}: {cause}", shown(path)))
    }

    pub fn silent(exit: Exit) -> Self {
        Self {
            exit,
            message: String::new(),
        }
    }

    pub fn report(self) -> Exit {
        if !self.message.is_empty() {
            // With standard error closed too, the exit code is all that is left.
            let _ = writeln!(io::stderr(), "stashfs: {}", self.message);
        }
        self.exit
    }
}

impl From<overlay::Error> for Failure {
    fn from(error: overlay::Error) -> Self {
        let exit = match error {
            overlay::Error::Unreachable(_) => Exit::Unreachable,
            overlay::Error::Usage(_) => Exit::Usage,
            overlay::Error::Failed(_) => Exit::Failed,
        };
        Self {
            exit,
            message: error.to_string(),
        }
    }
}

/// For errors in writing a command's output. Any other needs its path: see [`Failure::at`].
impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::BrokenPipe => Self::silent(Exit::PipeClosed),
            _ => Self::failed(format!("cannot write the output: {error}")),
        }
    }
}
