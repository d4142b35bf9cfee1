//! Mounting the share itself, as the user: through sshfs, gvfs or rclone.

use std::ffi::{OsStr, OsString};
use std::fs::{self, File, TryLockError};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use super::program::{Manner, Program};
use super::{Address, Share, folders};
use crate::console::{Exit, Failure, MountTable, is_attended};

const SSHFS: Program = Program {
    name: "sshfs",
    packages: "sshfs",
};
const SSH: Program = Program {
    name: "ssh",
    packages: "openssh-client",
};
const RCLONE: Program = Program {
    name: "rclone",
    packages: "rclone",
};
const GIO: Program = Program {
    name: "gio",
    packages: "libglib2.0-bin gvfs-backends gvfs-fuse",
};

/// Without `reconnect`, sshfs ends when its link does, and with it every call that was stuck.
const SSH_OPTIONS: &str = "ConnectTimeout=10,ServerAliveInterval=5,ServerAliveCountMax=4";

/// Small calls then need not queue behind a large transfer.
const SEVERAL_CONNECTIONS: &str = "-omax_conns=4";

/// Longer than a try to connect takes, unless it waits for a password.
const LOCK_PATIENCE: Duration = Duration::from_secs(15);

pub struct Transport<'a> {
    share: &'a Share,
    address: Address,
    /// Where sshfs or rclone mounts it. It exists only while it is in use.
    point: PathBuf,
}

/// What the user should know about how the share was reached.
#[derive(Clone, Copy, PartialEq)]
pub enum Contact {
    Plain,
    AsGuest,
    /// It cannot be reached again without asking.
    ByPassword,
}

/// Reaches a share for the first time, and notes in `share` how.
pub fn first_contact(share: &mut Share) -> Result<Contact, Failure> {
    let contact = reach(share).map_err(|failure| {
        let cause = match failure.exit {
            Exit::Unreachable => format!(
                "cannot be reached; check the host, the user, the path and the network. {}",
                failure.message
            ),
            _ => failure.message,
        };
        Failure {
            exit: failure.exit,
            ..Failure::at(share.address.as_path(), cause)
        }
    })?;
    if let Address::Gvfs(url) = share.parsed_address()? {
        let path = gvfs_path(&url)
            .map_err(|failure| Failure::at(share.address.as_path(), failure.message))?;
        share.gvfs_path = Some(path.as_path().into());
    }
    Ok(contact)
}

fn reach(share: &mut Share) -> Result<Contact, Failure> {
    let address = share.parsed_address()?;
    let refusal = match Transport::of(share)?.connect(Manner::Quiet) {
        Err(failure) if failure.exit == Exit::Unreachable => failure,
        outcome => return outcome.map(|()| Contact::Plain),
    };
    if matches!(&address, Address::Gvfs(url) if !url.contains('@')) {
        share.as_guest = true;
        if Transport::of(share)?.connect(Manner::Quiet).is_ok() {
            return Ok(Contact::AsGuest);
        }
        share.as_guest = false;
    }
    if !is_attended() && std::env::var_os("SSH_ASKPASS").is_none() {
        return Err(try_ssh(&address).err().unwrap_or(refusal));
    }
    let asked = Transport::of(share)?.connect(Manner::Asking);
    let without_asking = try_ssh(&address);
    match (asked, without_asking) {
        // With a password, ssh alone is refused even if only the path is wrong.
        (Err(asked), Err(alone)) if asked.message.contains("Connection reset") => Err(alone),
        (Err(cause), _) => Err(cause),
        // The question was only about a new host key.
        (Ok(()), Ok(())) if matches!(address, Address::Ssh { .. }) => Ok(Contact::Plain),
        (Ok(()), _) => Ok(Contact::ByPassword),
    }
}

/// Whether ssh gets in without asking, if the address is one for ssh. sshfs hides what ssh says.
fn try_ssh(address: &Address) -> Result<(), Failure> {
    let Address::Ssh { login, port, .. } = address else {
        return Ok(());
    };
    let mut command = SSH.command();
    command.args(["-oBatchMode=yes", "-oConnectTimeout=10", "-s"]);
    command.args(port.map(|port| format!("-p{port}")));
    command.args(["--", &login.replace(['[', ']'], ""), "sftp"]);
    SSH.run(command, Manner::Quiet).map(drop)
}

/// Since sshfs 3.7.
static HAS_MAX_CONNS: LazyLock<bool> = LazyLock::new(|| {
    let help = SSHFS.command().arg("--help").output();
    help.is_ok_and(|help| String::from_utf8_lossy(&help.stdout).contains("max_conns"))
});

fn gvfs_path(url: &str) -> Result<PathBuf, Failure> {
    let mut command = GIO.command();
    command
        .args(["info", "--attributes=standard::type", url])
        .env("LC_ALL", "C.UTF-8")
        .env("LANGUAGE", "C");
    let info = GIO.run(command, Manner::Quiet)?;
    let mut lines = info.split(|&byte| byte == b'\n');
    let path = lines
        .find_map(|line| line.strip_prefix(b"local path: "))
        .ok_or_else(|| GIO.missing())?;
    Ok(OsStr::from_bytes(path).into())
}

impl<'a> Transport<'a> {
    pub fn of(share: &'a Share) -> Result<Self, Failure> {
        let address = share.parsed_address()?;
        let point = match address {
            Address::Ssh { .. } | Address::Rclone(_) => {
                Share::resolve(&folders::runtime()?.join("stashfs"))?.join(share.id())
            }
            Address::Directory(_) | Address::Gvfs(_) => PathBuf::new(),
        };
        Ok(Self {
            share,
            address,
            point,
        })
    }

    /// Where the share shows once it is connected. `None` if somebody else mounts it.
    pub fn path(&self) -> Option<PathBuf> {
        match self.address {
            Address::Directory(_) => None,
            Address::Gvfs(_) => Some(self.share.gvfs_path.as_ref()?.as_path().into()),
            Address::Ssh { .. } | Address::Rclone(_) => Some(self.point.clone()),
        }
    }

    fn has_own_mount(&self) -> bool {
        matches!(self.address, Address::Ssh { .. } | Address::Rclone(_))
    }

    /// Whether its mount is missing or dead. It never waits for the share.
    pub fn is_lost(&self) -> bool {
        self.has_own_mount() && !(is_mounted(&self.point) && is_served(&self.point))
    }

    /// Does nothing if it is connected.
    pub fn connect(&self, manner: Manner) -> Result<(), Failure> {
        match &self.address {
            Address::Directory(_) => Ok(()),
            Address::Gvfs(url) if gvfs_path(url).is_ok() => Ok(()),
            Address::Gvfs(url) => {
                let mut command = GIO.command();
                command
                    .arg("mount")
                    .args(self.share.as_guest.then_some("--anonymous"))
                    .arg(url);
                GIO.run(command, manner).map(drop)
            }
            Address::Ssh { login, port, path } => self.mount(|| {
                let mut source = OsString::from(format!("{login}:"));
                source.push(path);
                let mut command = SSHFS.command();
                command
                    .arg(source)
                    .arg(&self.point)
                    .args(["-o", SSH_OPTIONS]);
                command.args(port.map(|port| format!("-oPort={port}")));
                // Each further connection would ask for the password again.
                if manner == Manner::Quiet {
                    command.arg("-oBatchMode=yes");
                    command.args(HAS_MAX_CONNS.then_some(SEVERAL_CONNECTIONS));
                }
                SSHFS.run(command, manner)
            }),
            Address::Rclone(remote) => self.mount(|| {
                let ask = format!("--ask-password={}", manner == Manner::Asking);
                // rclone mounts a path that does not exist, and a server that does not answer.
                let mut check = RCLONE.command();
                check
                    .args(["lsd", "--retries=1", "--low-level-retries=1", &ask])
                    .arg(remote);
                RCLONE.run(check, manner)?;
                let mut command = RCLONE.command();
                command
                    .args(["mount", "--daemon", "--dir-cache-time=5s", &ask])
                    .arg(remote)
                    .arg(&self.point);
                RCLONE.run(command, manner)
            }),
        }
    }

    fn mount(&self, run: impl FnOnce() -> Result<Vec<u8>, Failure>) -> Result<(), Failure> {
        let _turn = self.lock()?;
        if !self.is_lost() {
            return Ok(());
        }
        self.clear();
        folders::create_private(&self.point).map_err(|error| Failure::at(&self.point, error))?;
        run().map(drop).inspect_err(|_| self.clear())
    }

    /// A connection of gvfs stays, since the file manager may be using it too.
    pub fn disconnect(&self) {
        if self.has_own_mount() {
            let _turn = self.lock();
            self.clear();
            let _ = fs::remove_file(self.point.with_extension("lock"));
        }
    }

    fn clear(&self) {
        if is_mounted(&self.point) {
            let _ = Command::new("fusermount3")
                .arg("-quz")
                .arg(&self.point)
                .status();
        }
        let _ = fs::remove_dir(&self.point);
    }

    /// The keeper and a command may both want to mount it.
    fn lock(&self) -> Result<File, Failure> {
        let path = self.point.with_extension("lock");
        let lock = || {
            folders::create_private(path.parent().unwrap_or(&path))?;
            let file = File::create(&path)?;
            let start = Instant::now();
            loop {
                match file.try_lock() {
                    Ok(()) => return Ok(file),
                    Err(TryLockError::Error(error)) => return Err(error),
                    Err(TryLockError::WouldBlock) if start.elapsed() > LOCK_PATIENCE => {
                        return Err(io::Error::other(
                            "another command is connecting; answer its question, or end it",
                        ));
                    }
                    Err(TryLockError::WouldBlock) => std::thread::sleep(Duration::from_millis(20)),
                }
            }
        };
        lock().map_err(|error| Failure::at(&path, error))
    }
}

fn is_mounted(point: &Path) -> bool {
    MountTable::read().is_ok_and(|table| table.is_mount_point(point))
}

/// Whether a program that was given `point` as an argument still runs. One that was killed leaves
/// its mount behind.
fn is_served(point: &Path) -> bool {
    let processes = fs::read_dir("/proc").into_iter().flatten().flatten();
    let is_mounter = |dir: &PathBuf| {
        let name = fs::read_to_string(dir.join("comm")).unwrap_or_default();
        [SSHFS.name, RCLONE.name].contains(&name.trim_end())
    };
    let mounters = processes.map(|process| process.path()).filter(is_mounter);
    let mut command_lines = mounters.filter_map(|dir| fs::read(dir.join("cmdline")).ok());
    command_lines.any(|line| {
        line.split(|&byte| byte == 0)
            .any(|word| word == point.as_os_str().as_bytes())
    })
}
