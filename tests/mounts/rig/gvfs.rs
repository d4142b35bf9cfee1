//! A desktop's own way to a share: gvfs, on a session bus and a network that belong to one test.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use nix::sched::{CloneFlags, unshare};

use super::process::Process;
use super::scratch::detach;
use super::share::{samba_arguments, sftp_server};
use super::{Run, Scratch, command, is_mounted, put, sh, until};

pub struct GvfsShare {
    pub server: PathBuf,
    pub path: PathBuf,
    root: PathBuf,
    address: &'static str,
    /// In the order of starting. gvfs's backends end with the bus.
    processes: Vec<Process>,
}

impl GvfsShare {
    /// gvfs runs `ssh`, and here that is the SFTP server itself.
    pub fn sftp(scratch: &Scratch) -> Self {
        let mut share = Self::desktop(scratch, "sftp://server/");
        let script = format!(
            "#!/bin/sh\n[ \"$1\" != -V ] || exec echo OpenSSH_9 >&2\nexec {}\n",
            sftp_server()
        );
        put(scratch.path("ssh-script"), script);
        sh(&share.root, "install -D ssh-script bin/ssh");
        share.path = share
            .connect()
            .join(share.server.strip_prefix("/").unwrap());
        share
    }

    pub fn smb(scratch: &Scratch) -> Self {
        let mut share = Self::desktop(scratch, "smb://127.0.0.1/team");
        let arguments = samba_arguments(&scratch.dir("samba"), &share.server, "root");
        share.start(share.program("smbd").args(arguments));
        share.path = share.connect();
        share
    }

    pub fn webdav(scratch: &Scratch) -> Self {
        let mut share = Self::desktop(scratch, "dav://127.0.0.1/");
        let arguments = [
            "serve",
            "webdav",
            "--addr=127.0.0.1:80",
            "--dir-cache-time=0",
        ];
        share.start(share.program("rclone").args(arguments).arg(&share.server));
        share.path = share.connect();
        share
    }

    fn desktop(scratch: &Scratch, address: &'static str) -> Self {
        unshare(CloneFlags::CLONE_NEWNET).unwrap();
        let (root, server) = (scratch.path(""), scratch.dir("server"));
        sh(&root, "ip link set lo up; mkdir gvfs home run");
        let mut share = Self {
            server,
            path: PathBuf::new(),
            root,
            address,
            processes: Vec::new(),
        };
        let bus = format!(
            "--address=unix:path={}",
            share.root.join("run/bus").display()
        );
        share.start(
            share
                .program("dbus-daemon")
                .args(["--session", "--nofork", &bus]),
        );
        until("the bus is there", || share.root.join("run/bus").exists());
        share.start(
            share
                .program("gvfsd-fuse")
                .arg("-f")
                .arg(share.root.join("gvfs")),
        );
        until("gvfs has mounted", || is_mounted(&share.root.join("gvfs")));
        share
    }

    fn program(&self, name: &str) -> Command {
        let mut program = command("env");
        let root = self.root.display();
        program
            .arg(format!(
                "PATH={root}/bin:/usr/libexec:/usr/lib/gvfs:/usr/bin:/usr/sbin"
            ))
            .arg(name);
        program
            .env("HOME", self.root.join("home"))
            .env("XDG_RUNTIME_DIR", self.root.join("run"));
        program
            .env(
                "DBUS_SESSION_BUS_ADDRESS",
                format!("unix:path={root}/run/bus"),
            )
            .env("GVFS_DISABLE_FUSE", "1");
        program
    }

    fn start(&mut self, program: &mut Command) {
        self.processes.push(
            program
                .stdin(Stdio::null())
                .stdout(Stdio::null())
                .stderr(Stdio::null())
                .start(),
        );
    }

    /// Returns where it shows.
    pub fn connect(&self) -> PathBuf {
        until("gvfs connects", || {
            self.program("gio")
                .args(["mount", "-a", self.address])
                .fed("")
                .code
                == Some(0)
        });
        let shown = |dir: &Path| Some(fs::read_dir(dir).ok()?.next()?.ok()?.path());
        until("the share shows", || {
            shown(&self.root.join("gvfs")).is_some()
        });
        shown(&self.root.join("gvfs")).unwrap()
    }

    pub fn eject(&self) {
        self.program("gio")
            .args(["mount", "-u", "-f", self.address])
            .exits(0);
    }
}

impl Drop for GvfsShare {
    fn drop(&mut self) {
        detach(&self.root.join("gvfs"));
        // smbd has children, which a kill would leave behind.
        for process in &self.processes {
            let pid = nix::unistd::Pid::from_raw(process.0.id().cast_signed());
            let _ = nix::sys::signal::kill(pid, nix::sys::signal::Signal::SIGTERM);
        }
        for process in &mut self.processes {
            process.wait();
        }
    }
}
