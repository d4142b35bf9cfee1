//! stashfs itself, in the foreground so that it can be killed.

use std::fs::{self, File};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::Value;

use super::process::Process;
use super::scratch::detach;
use super::{Run, STASHFS, Scratch, command, mount_line, until};

pub struct Mount {
    pub path: PathBuf,
    share: PathBuf,
    options: String,
    program: PathBuf,
    user: u32,
    log: PathBuf,
    daemon: Option<Process>,
}

impl Mount {
    /// Mounts on `work` in the scratch directory.
    pub fn new(scratch: &Scratch, share: &Path, options: &str) -> Self {
        Self::by(0, scratch, share, "work", options)
    }

    /// The daemon and every command run as `user`.
    pub fn by(user: u32, scratch: &Scratch, share: &Path, name: &str, options: &str) -> Self {
        let program = if user == 0 { STASHFS.into() } else { scratch.public_program() };
        let (path, log) = (scratch.dir(name), scratch.path(&format!("{name}.log")));
        let mut mount = Self { path, share: share.into(), options: options.into(), program, user, log, daemon: None };
        mount.start();
        mount
    }

    pub fn join(&self, name: impl AsRef<Path>) -> PathBuf {
        self.path.join(name)
    }

    fn program(&self) -> Command {
        let mut command = command(&self.program);
        command.uid(self.user).gid(self.user);
        command
    }

    /// `stashfs -C DIR WORDS…`
    pub fn command(&self, words: &[&str]) -> Command {
        let mut command = self.program();
        command.arg("-C").arg(&self.path).args(words);
        command
    }

    /// Runs a command that must succeed, and returns what it printed.
    #[track_caller]
    pub fn run(&self, words: &[&str]) -> String {
        self.command(words).exits(0).out
    }

    #[track_caller]
    pub fn json(&self, words: &[&str]) -> Value {
        serde_json::from_str(&self.command(words).arg("--json").exits(0).out).unwrap()
    }

    pub fn start(&mut self) {
        let dead = mount_line(&self.path);
        let log = File::options().create(true).append(true).open(&self.log).unwrap();
        let mut command = self.program();
        command.arg("mount").arg(&self.share).arg(&self.path).args(["-f", "-o", &self.options]);
        let daemon = self.daemon.insert(command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(log).start());
        until("the mount shows", || {
            assert!(daemon.0.try_wait().unwrap().is_none(), "the daemon has ended");
            mount_line(&self.path).is_some_and(|line| Some(line) != dead)
        });
    }

    /// Returns what `unmount` printed.
    #[track_caller]
    pub fn stop(&mut self) -> String {
        let said = self.program().arg("unmount").arg(&self.path).exits(0).out;
        assert_eq!(self.wait(), Some(0));
        said
    }

    pub fn pid(&self) -> Pid {
        Pid::from_raw(self.daemon.as_ref().expect("no daemon runs").0.id() as i32)
    }

    /// Waits for the daemon to end, and returns its exit code.
    #[track_caller]
    pub fn wait(&mut self) -> Option<i32> {
        self.daemon.take().expect("no daemon runs").wait()
    }

    #[track_caller]
    pub fn signal(&mut self, signal: Signal) -> Option<i32> {
        kill(self.pid(), signal).unwrap();
        self.wait()
    }

    /// `kill -9`, and the dead mount cleared away.
    pub fn kill(&mut self) {
        self.daemon = None;
        detach(&self.path);
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            eprintln!("the daemon's log:\n{}", fs::read_to_string(&self.log).unwrap_or_default());
        }
    }
}
