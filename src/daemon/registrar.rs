//! The helper that keeps passthrough for a mount with `setuid=`. It registers the daemon's cache
//! files with the kernel, and does nothing else. `docs/speed.md` says what that allows, and why.
//!
//! Its standard input is a socket to the daemon, and its standard output the mount's `/dev/fuse`.
//! Each message is four bytes. One with a descriptor asks to register that, and is answered by the
//! id or by zero. One without releases the id that it holds.

use std::collections::BTreeSet;
use std::io::{self, IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, ExitCode, Stdio};
use std::time::Duration;

use nix::sys::prctl;
use nix::sys::signal::Signal;
use nix::unistd::{getuid, setresuid};
use parking_lot::Mutex;
use rustix::fs::{AtFlags, FileType, StatVfsMountFlags, StatxAttributes, StatxFlags};
use rustix::io::retry_on_intr;
use rustix::net::sockopt::{Timeout, set_socket_timeout};
use rustix::net::{
    self, AddressFamily, RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags, SocketFlags, SocketType,
};
use rustix::thread::{CapabilitySet, CapabilitySets, set_capabilities};

use crate::overlay::{Device, Registry};

pub const ARG: &str = "--registrar";
/// A registered file shows in no process's table, and counts against no limit but this one.
const MOST_FILES: usize = 4096;
const PATIENCE: Duration = Duration::from_secs(2);
const ROOM: usize = rustix::cmsg_space!(ScmRights(1));

/// The daemon's end. It is `None` once the helper has failed.
pub struct Registrar(Mutex<Option<(OwnedFd, Child)>>);

impl Registrar {
    /// Call it on the main thread as root, with the user as the real user. `disk` is the device of DIR's file system.
    pub fn start(fuse: &OwnedFd, disk: u64) -> io::Result<Self> {
        let (ours, theirs) = net::socketpair(
            AddressFamily::UNIX,
            SocketType::SEQPACKET,
            SocketFlags::CLOEXEC,
            None,
        )?;
        for direction in [Timeout::Send, Timeout::Recv] {
            set_socket_timeout(&ours, direction, Some(PATIENCE))?;
        }
        let child = Command::new("/proc/self/exe")
            .arg0("stashfs")
            .args([ARG, &disk.to_string()])
            .env_clear()
            .stdin(theirs)
            .stdout(fuse.try_clone()?)
            .stderr(Stdio::null())
            .spawn()?;
        Ok(Self(Mutex::new(Some((ours, child)))))
    }

    fn call<T>(&self, talk: impl FnOnce(BorrowedFd) -> io::Result<T>) -> io::Result<T> {
        let helper = self.0.lock();
        let (socket, _) = helper.as_ref().ok_or(io::ErrorKind::NotConnected)?;
        let outcome = talk(socket.as_fd());
        if outcome.is_err() {
            // A late answer must not be taken for that of the next call.
            let _ = net::shutdown(socket, net::Shutdown::Both);
        }
        drop(helper);
        if let Err(error) = &outcome {
            tracing::warn!(
                "the passthrough helper has failed: {error}; large files are slower until the next mount"
            );
            self.close();
        }
        outcome
    }
}

impl Registry for Registrar {
    fn register(&self, file: BorrowedFd) -> io::Result<u32> {
        match self.call(|socket| send(socket, 0, Some(file)).and_then(|()| receive(socket)))? {
            (0, _) => Err(io::ErrorKind::PermissionDenied.into()),
            (id, _) => Ok(id),
        }
    }

    fn release(&self, id: u32) {
        let _ = self.call(|socket| send(socket, id, None));
    }

    fn close(&self) {
        if let Some((_, mut child)) = self.0.lock().take() {
            let _ = child.kill();
            std::thread::spawn(move || child.wait());
        }
    }
}

fn send(socket: BorrowedFd, number: u32, file: Option<BorrowedFd>) -> io::Result<()> {
    let mut room = [MaybeUninit::uninit(); ROOM];
    let mut control = SendAncillaryBuffer::new(&mut room);
    if file.is_some() {
        control.push(SendAncillaryMessage::ScmRights(file.as_slice()));
    }
    let bytes = number.to_ne_bytes();
    retry_on_intr(|| {
        net::sendmsg(
            socket,
            &[IoSlice::new(&bytes)],
            &mut control,
            SendFlags::NOSIGNAL,
        )
    })?;
    Ok(())
}

fn receive(socket: BorrowedFd) -> io::Result<(u32, Option<OwnedFd>)> {
    let mut room = [MaybeUninit::uninit(); ROOM];
    let mut control = RecvAncillaryBuffer::new(&mut room);
    let mut bytes = [0; 4];
    let message = retry_on_intr(|| {
        net::recvmsg(
            socket,
            &mut [IoSliceMut::new(&mut bytes)],
            &mut control,
            RecvFlags::CMSG_CLOEXEC,
        )
    })?;
    if message.bytes != bytes.len() {
        return Err(io::ErrorKind::UnexpectedEof.into());
    }
    let file = control.drain().find_map(|message| match message {
        RecvAncillaryMessage::ScmRights(mut files) => files.next(),
        _ => None,
    });
    Ok((u32::from_ne_bytes(bytes), file))
}

/// The helper. It ends when the daemon does.
pub fn main(disk: &std::ffi::OsStr) -> ExitCode {
    let disk = disk.to_str().and_then(|disk| disk.parse().ok());
    match disk.map(|disk| become_user().and_then(|()| serve(disk))) {
        Some(Err(error)) if error.kind() == io::ErrorKind::UnexpectedEof => ExitCode::SUCCESS,
        _ => ExitCode::FAILURE,
    }
}

/// The kernel reads and writes a registered file with the rights of whoever registered it. With
/// root's, a user could get past their quota and into the disk's reserve.
fn become_user() -> io::Result<()> {
    let user = getuid();
    prctl::set_keepcaps(true)?;
    setresuid(user, user, user)?;
    let sets = CapabilitySets {
        effective: CapabilitySet::SYS_ADMIN,
        permitted: CapabilitySet::SYS_ADMIN,
        inheritable: CapabilitySet::empty(),
    };
    set_capabilities(None, sets)?;
    // Left behind, its `/dev/fuse` would keep programs waiting for a daemon that has died.
    prctl::set_pdeathsig(Signal::SIGKILL)?;
    prctl::set_dumpable(false)?;
    Ok(prctl::set_no_new_privs()?)
}

fn serve(disk: u64) -> io::Result<()> {
    let socket = io::stdin();
    let device = Device(io::stdout().as_fd().try_clone_to_owned()?);
    let mut ids = BTreeSet::new();
    loop {
        match receive(socket.as_fd())? {
            (_, Some(file)) => {
                let is_allowed =
                    ids.len() < MOST_FILES && is_users_own(file.as_fd(), getuid().as_raw(), disk);
                let id = is_allowed
                    .then(|| device.register(file.as_fd()).ok())
                    .flatten();
                ids.extend(id);
                send(socket.as_fd(), id.unwrap_or(0), None)?;
            }
            (id, None) if ids.remove(&id) => device.release(id),
            (_, None) => {}
        }
    }
}

/// Whether it is a regular file on `disk` that the user could write anyway. The kernel opens it
/// afresh, in any mode, and checks nothing.
fn is_users_own(file: BorrowedFd, user: u32, disk: u64) -> bool {
    let flags = AtFlags::EMPTY_PATH | AtFlags::STATX_DONT_SYNC;
    let Ok(stat) = rustix::fs::statx(file, "", flags, StatxFlags::TYPE | StatxFlags::UID) else {
        return false;
    };
    let sealed = StatxAttributes::IMMUTABLE | StatxAttributes::APPEND | StatxAttributes::VERITY;
    rustix::fs::makedev(stat.stx_dev_major, stat.stx_dev_minor) == disk
        && FileType::from_raw_mode(stat.stx_mode.into()) == FileType::RegularFile
        && stat.stx_uid == user
        && !stat.stx_attributes.intersects(sealed)
        && rustix::fs::fstatvfs(file).is_ok_and(|it| !it.f_flag.contains(StatVfsMountFlags::RDONLY))
}

#[cfg(test)]
mod tests {
    use std::fs::File;
    use std::os::unix::fs::MetadataExt;

    use super::*;

    #[test]
    fn only_the_users_regular_files_on_one_disk_are_registered() {
        let dir = tempfile::tempdir().unwrap();
        let file = File::create(dir.path().join("file")).unwrap();
        let about = file.metadata().unwrap();
        let (user, disk) = (about.uid(), about.dev());
        assert!(is_users_own(file.as_fd(), user, disk));
        assert!(!is_users_own(file.as_fd(), user + 1, disk));
        assert!(!is_users_own(file.as_fd(), user, disk + 1));
        assert!(!is_users_own(
            File::open(dir.path()).unwrap().as_fd(),
            user,
            disk
        ));
    }
}
