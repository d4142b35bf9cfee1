//! The worker process: a thread for each socket that the daemon hands over.

use std::io::{self, IoSliceMut};
use std::os::fd::{AsFd, FromRawFd, RawFd};
use std::os::unix::net::{UnixDatagram, UnixStream};
use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;
use std::{env, fs, thread};

use nix::errno::Errno;
use nix::sys::socket::{ControlMessageOwned, MsgFlags, recvmsg};
use nix::sys::stat::{Mode, umask};

use super::WORKER_ARG;
use crate::remote::share::Share;
use crate::remote::wire::{Caller, Report};

/// Serves the daemon on standard input and output until that closes them, which its death does too.
/// A parent-death signal would not do: it follows the thread that started us.
pub fn worker_main() -> ExitCode {
    match serve() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("stashfs: {WORKER_ARG} is for the daemon's own use: {error}");
            ExitCode::FAILURE
        }
    }
}

fn serve() -> io::Result<()> {
    let mut arguments = env::args_os().skip(2);
    let path = arguments.next().ok_or(io::ErrorKind::InvalidInput)?;
    let millis = arguments
        .next()
        .and_then(|text| text.to_str()?.parse().ok())
        .ok_or(io::ErrorKind::InvalidInput)?;
    close_inherited()?;
    umask(Mode::empty());
    // Otherwise process lists show "exe".
    let _ = nix::sys::prctl::set_name(c"stashfs-worker");
    let share = Arc::new(Share::new(path.into(), Duration::from_millis(millis)));
    let hints = UnixDatagram::from(io::stdout().as_fd().try_clone_to_owned()?);
    let watched = Arc::clone(&share);
    thread::Builder::new().spawn(move || watched.serve_watches(hints))?;
    while let Some(socket) = next_socket()? {
        let share = Arc::clone(&share);
        let caller = Caller::new(socket);
        thread::Builder::new().spawn(move || serve_caller(&share, &caller))?;
    }
    Ok(())
}

fn serve_caller(share: &Share, caller: &Caller) {
    while let Ok(instruction) = caller.instruction() {
        let outcome = share.obey(instruction, caller);
        if caller.report(&Report::End(outcome)).is_err() {
            return;
        }
    }
}

/// Not all of the daemon's descriptors close on exec: `fusermount3` and the daemon's own parent
/// hand over some.
fn close_inherited() -> io::Result<()> {
    let open: Vec<RawFd> = fs::read_dir("/proc/self/fd")?
        .filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok())
        .collect();
    for descriptor in open
        .into_iter()
        .filter(|&descriptor| descriptor > libc::STDERR_FILENO)
    {
        // SAFETY: this process has one thread and has opened nothing that is still in use.
        unsafe { libc::close(descriptor) };
    }
    Ok(())
}

fn next_socket() -> io::Result<Option<UnixStream>> {
    let mut byte = [0];
    let mut space = nix::cmsg_space!(RawFd);
    let mut buffers = [IoSliceMut::new(&mut byte)];
    loop {
        let message = match recvmsg::<()>(
            libc::STDIN_FILENO,
            &mut buffers,
            Some(&mut space),
            MsgFlags::empty(),
        ) {
            Err(Errno::EINTR) => continue,
            message => message?,
        };
        let Some(ControlMessageOwned::ScmRights(descriptors)) = message.cmsgs()?.next() else {
            return Ok(None);
        };
        // SAFETY: the kernel has just made this descriptor for us, and nothing else owns it.
        return Ok(descriptors
            .first()
            .map(|&descriptor| unsafe { UnixStream::from_raw_fd(descriptor) }));
    }
}

/// Lets the test binary be its own worker, by getting in before the test harness's `main`.
#[cfg(test)]
#[used]
// SAFETY: the section holds pointers to functions like this one, which the loader calls once.
#[unsafe(link_section = ".init_array")]
static SERVE_INSTEAD_OF_TESTING: extern "C" fn() = {
    extern "C" fn divert() {
        if env::args_os()
            .nth(1)
            .is_some_and(|argument| argument == WORKER_ARG)
        {
            std::process::exit(i32::from(worker_main() != ExitCode::SUCCESS));
        }
    }
    divert
};
