//! Leaving the daemon behind once its mount works.

use std::fs::File;
use std::io::{self, BufRead, BufReader, PipeReader, PipeWriter, Write};

use nix::unistd::{ForkResult, dup2_stderr, dup2_stdin, dup2_stdout, fork, setsid};

use super::serve::Daemon;
use super::{fuse, logging};
use crate::console::Failure;
use crate::types::Bytes;

/// What the daemon tells the command that started it: where it has mounted and any warning, or why
/// not.
type Report = Result<(Bytes, Option<String>), Failure>;

/// Returns twice: in the caller's process when the mount works, and in the daemon's when that
/// should end. The process must not have started a thread or opened a file yet.
pub fn detach(start: impl FnOnce() -> Result<Daemon, Failure>) -> Result<(), Failure> {
    // Whatever the caller has left open (a lock, a pipe that somebody reads to its end) would live
    // as long as the mount.
    // SAFETY: no value in this process owns a descriptor above the standard three. Kernels before
    // 5.9 refuse the call.
    unsafe { libc::syscall(libc::SYS_close_range, 3, libc::c_uint::MAX, 0) };
    let (reader, writer) = io::pipe().map_err(cannot_start)?;
    // SAFETY: there is only one thread, so the child inherits no lock that is held.
    match unsafe { fork() }.map_err(|errno| cannot_start(errno.into()))? {
        ForkResult::Parent { .. } => {
            drop(writer);
            await_mount(reader)
        }
        ForkResult::Child => {
            drop(reader);
            live(start, writer).inspect_err(|failure| tracing::error!("{}", failure.message))
        }
    }
}

fn await_mount(reader: PipeReader) -> Result<(), Failure> {
    let died =
        || Failure::failed("the daemon ended while starting; see the system log, or mount with -f");
    let mut line = String::new();
    BufReader::new(reader)
        .read_line(&mut line)
        .map_err(cannot_start)?;
    let (dir, warning) = serde_json::from_str::<Report>(&line).map_err(|_| died())??;
    // The kernel holds this call back until the daemon has answered its first request.
    if fuse::is_dead(dir.as_path()) {
        return Err(died());
    }
    if let Some(warning) = warning {
        let _ = writeln!(io::stderr(), "stashfs: warning: {warning}");
    }
    Ok(())
}

fn live(
    start: impl FnOnce() -> Result<Daemon, Failure>,
    mut writer: PipeWriter,
) -> Result<(), Failure> {
    logging::to_syslog();
    let daemon = leave_terminal()
        .map_err(cannot_start)
        .and_then(|()| start());
    let report: Report = daemon
        .as_ref()
        .map(|daemon| (daemon.dir.as_path().into(), daemon.warning.clone()))
        .map_err(Failure::clone);
    // If the command has been interrupted meanwhile, the mount is still good.
    if let Ok(line) = serde_json::to_string(&report) {
        let _ = writeln!(writer, "{line}");
    }
    drop(writer);
    daemon?.run()
}

/// A session of its own also matters under systemd, whose process group never triggers an
/// automount.
fn leave_terminal() -> io::Result<()> {
    setsid()?;
    let null = File::options().read(true).write(true).open("/dev/null")?;
    Ok(dup2_stdin(&null)
        .and(dup2_stdout(&null))
        .and(dup2_stderr(&null))?)
}

fn cannot_start(error: io::Error) -> Failure {
    Failure::failed(format!("cannot start the daemon: {error}"))
}
