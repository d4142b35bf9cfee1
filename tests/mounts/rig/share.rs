//! Shares. Each has two faces: `server`, where a colleague works, and `path`, which stashfs is
//! given.

use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use super::process::Process;
use super::relay::Relay;
use super::scratch::detach;
use super::{Run, Scratch, command, is_mounted, until};

/// A bind mount, which can be unplugged like a disk.
pub struct DiskShare {
    pub server: PathBuf,
    pub path: PathBuf,
}

impl DiskShare {
    pub fn new(scratch: &Scratch) -> Self {
        let share = Self {
            server: scratch.dir("server"),
            path: scratch.dir("share"),
        };
        share.plug();
        share
    }

    pub fn plug(&self) {
        command("mount")
            .args(["-n", "--bind"])
            .arg(&self.server)
            .arg(&self.path)
            .exits(0);
    }

    pub fn unplug(&self) {
        detach(&self.path);
    }
}

impl Drop for DiskShare {
    fn drop(&mut self) {
        self.unplug();
    }
}

/// sshfs talking to `sftp-server` through a [`Relay`]. No ssh and no port is involved.
pub struct SshShare {
    pub server: PathBuf,
    pub path: PathBuf,
    options: &'static str,
    running: Option<(Relay, [Process; 2])>,
}

impl SshShare {
    /// Without sshfs's caches.
    pub fn new(scratch: &Scratch) -> Self {
        Self::with(
            scratch,
            "passive,allow_other,dir_cache=no,attr_timeout=0,entry_timeout=0",
        )
    }

    pub fn caching(scratch: &Scratch) -> Self {
        Self::with(scratch, "passive,allow_other")
    }

    pub fn with(scratch: &Scratch, options: &'static str) -> Self {
        Self::at(scratch, "share", options)
    }

    /// Each name is another machine's mount of the same server.
    pub fn at(scratch: &Scratch, name: &str, options: &'static str) -> Self {
        let mut share = Self {
            server: scratch.dir("server"),
            path: scratch.dir(name),
            options,
            running: None,
        };
        share.plug();
        share
    }

    pub fn plug(&mut self) {
        let (near, sshfs) = on_socket(
            command("sshfs")
                .args(["-f", "-o", self.options])
                .arg(format!(":{}", self.server.display()))
                .arg(&self.path),
        );
        let (far, server) = on_socket(&mut command(sftp_server()));
        self.running = Some((Relay::between(near, far), [sshfs, server]));
        until("sshfs has mounted", || is_mounted(&self.path));
    }

    pub fn link(&self) -> &Relay {
        &self
            .running
            .as_ref()
            .expect("the share is not plugged in")
            .0
    }

    /// The mount stays, and calls on it fail.
    pub fn crash(&mut self) {
        // sshfs goes first: if it saw the link break, it would unmount.
        if let Some((relay, processes)) = self.running.take() {
            drop(processes);
            drop(relay);
        }
    }

    /// The mount goes, and its empty mount point shows.
    pub fn unplug(&mut self) {
        self.crash();
        detach(&self.path);
    }
}

impl Drop for SshShare {
    fn drop(&mut self) {
        self.unplug();
    }
}

/// `rclone mount` of a local directory.
pub struct RcloneShare {
    pub server: PathBuf,
    pub path: PathBuf,
    _rclone: Process,
}

impl RcloneShare {
    pub fn new(scratch: &Scratch, cache_mode: &str) -> Self {
        let (server, path) = (scratch.dir("server"), scratch.dir("share"));
        let mut rclone = command("rclone");
        rclone
            .env("HOME", scratch.dir("rclone"))
            .arg("mount")
            .args([&server, &path]);
        // Nothing gets past rclone's cache of listings, so a colleague's edit shows only once that
        // has expired.
        rclone.args([
            "--vfs-cache-mode",
            cache_mode,
            "--dir-cache-time=0",
            "--attr-timeout=0",
            "--vfs-write-back=0",
        ]);
        let _rclone = rclone.stderr(Stdio::null()).start();
        until("rclone has mounted", || is_mounted(&path));
        Self {
            server,
            path,
            _rclone,
        }
    }
}

impl Drop for RcloneShare {
    fn drop(&mut self) {
        detach(&self.path);
    }
}

pub fn sftp_server() -> &'static str {
    let places = [
        "/usr/lib/openssh/sftp-server",
        "/usr/libexec/openssh/sftp-server",
        "/usr/lib/ssh/sftp-server",
    ];
    places
        .into_iter()
        .find(|place| Path::new(place).exists())
        .expect("sftp-server is missing: run scripts/test")
}

fn on_socket(command: &mut Command) -> (UnixStream, Process) {
    let (ours, theirs) = UnixStream::pair().unwrap();
    let theirs = OwnedFd::from(theirs);
    (
        ours,
        command
            .stdin(theirs.try_clone().unwrap())
            .stdout(theirs)
            .stderr(Stdio::null())
            .start(),
    )
}

/// Writes Samba's settings into `state`, and gives the arguments with which `smbd` then shares
/// `server` as `team`. Guests are let in, and act as `user`.
pub fn samba_arguments(state: &Path, server: &Path, user: &str) -> [PathBuf; 5] {
    let mut settings = String::from(
        "[global]\nmap to guest = bad user\nload printers = no\ndisable netbios = yes\n",
    );
    for place in [
        "lock directory",
        "state directory",
        "cache directory",
        "private dir",
        "pid directory",
        "ncalrpc dir",
    ] {
        settings += &format!("{place} = {}\n", state.display());
    }
    settings += &format!(
        "[team]\npath = {}\nguest ok = yes\nread only = no\nforce user = {user}\n",
        server.display()
    );
    let file = state.join("smb.conf");
    super::put(&file, settings);
    ["-F".into(), "-s".into(), file, "-l".into(), state.into()]
}
