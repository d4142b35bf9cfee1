//! Running the programs that mount shares.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, Read, Seek};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use nix::sys::signal::{SigHandler, Signal, signal};

use crate::console::{Exit, Failure, harmless};

/// How long a program may take when nobody is typing.
const PATIENCE: Duration = Duration::from_secs(30);

/// Once set, whatever program is running is ended.
pub static IS_ENDING: AtomicBool = AtomicBool::new(false);

#[derive(Clone, Copy, PartialEq)]
pub enum Manner {
    /// The program may ask for a password, or about a new host key.
    Asking,
    Quiet,
}

pub struct Program {
    pub name: &'static str,
    /// As Debian and Ubuntu call them.
    pub packages: &'static str,
}

impl Program {
    pub fn command(&self) -> Command {
        let mut command = Command::new(self.name);
        command.current_dir("/");
        // The connection must outlast the terminal at which its password was typed.
        // SAFETY: ignoring a signal installs no handler, and is safe between fork and exec.
        unsafe {
            command.pre_exec(|| Ok(signal(Signal::SIGHUP, SigHandler::SigIgn).map(drop)?));
        }
        command
    }

    /// What it printed. If it fails, its last words are the message.
    pub fn run(&self, mut command: Command, manner: Manner) -> Result<Vec<u8>, Failure> {
        let failed = |error: io::Error| match error.kind() {
            io::ErrorKind::NotFound => self.missing(),
            _ => Failure::failed(format!("cannot run {}: {error}", self.name)),
        };
        // Files, since a program that goes into the background keeps a pipe open.
        let out = tempfile::tempfile().map_err(failed)?;
        let err = tempfile::tempfile().map_err(failed)?;
        command.stderr(err.try_clone().map_err(failed)?);
        match manner {
            Manner::Asking => command.stdout(io::stderr()),
            Manner::Quiet => command
                .stdin(Stdio::null())
                .stdout(out.try_clone().map_err(failed)?),
        };
        let mut child = command.spawn().map_err(failed)?;
        let start = Instant::now();
        let status = loop {
            if let Some(status) = child.try_wait().map_err(failed)? {
                break status;
            }
            let is_late = manner == Manner::Quiet && start.elapsed() > PATIENCE;
            if is_late || IS_ENDING.load(Ordering::Relaxed) {
                let _ = child.kill();
                let _ = child.try_wait();
                return Err(unreachable(format!("{} got no answer", self.name)));
            }
            std::thread::sleep(Duration::from_millis(20));
        };
        if status.success() {
            return content(out).map_err(failed);
        }
        let said = content(err).map_err(failed)?;
        let lines = said.split(|&byte| byte == b'\n').map(<[u8]>::trim_ascii);
        let lines = Vec::from_iter(lines.filter(|line| !line.is_empty()).map(harmless));
        let last = lines[lines.len().saturating_sub(2)..].join("; ");
        Err(unreachable(format!("{} says: {last}", self.name)))
    }

    pub fn missing(&self) -> Failure {
        Failure::failed(format!(
            "this needs {}; install it with `sudo apt install {}`",
            self.name, self.packages
        ))
    }
}

fn content(mut file: File) -> io::Result<Vec<u8>> {
    let mut content = Vec::new();
    file.rewind()?;
    file.take(1 << 20).read_to_end(&mut content)?;
    Ok(content)
}

fn unreachable(message: String) -> Failure {
    Failure {
        exit: Exit::Unreachable,
        message,
    }
}

/// Runs another `stashfs` command, which says itself what went wrong.
pub fn stashfs(words: &[&OsStr]) -> Result<(), Failure> {
    let mut command = Command::new(own_path()?);
    match command.args(words).stdout(Stdio::null()).status() {
        Ok(status) if status.success() => Ok(()),
        Ok(_) => Err(Failure::silent(Exit::Failed)),
        Err(error) => Err(Failure::failed(format!("cannot run stashfs: {error}"))),
    }
}

pub fn own_path() -> Result<PathBuf, Failure> {
    std::env::current_exe()
        .map_err(|error| Failure::failed(format!("cannot find this program: {error}")))
}
