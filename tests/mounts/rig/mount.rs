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
use super::{Run, STASHFS, Scratch, command, mount_line, tree, until};

pub struct Mount {
    pub path: PathBuf,
    share: PathBuf,
    options: String,
    program: PathBuf,
    user: u32,
    log: PathBuf,
    /// The network namespace of the daemon and of every command, if not the test's own.
    network: Option<String>,
    daemon: Option<Process>,
}

impl Mount {
    /// Mounts on `work` in the scratch directory.
    pub fn new(scratch: &Scratch, share: &Path, options: &str) -> Self {
        Self::by(0, scratch, share, "work", options)
    }

    /// The daemon and every command run as `user`.
    pub fn by(user: u32, scratch: &Scratch, share: &Path, name: &str, options: &str) -> Self {
        let mut mount = Self::unmounted(user, scratch, share, name, options);
        mount.start();
        mount
    }

    pub fn in_network(
        network: &str,
        scratch: &Scratch,
        share: &Path,
        name: &str,
        options: &str,
    ) -> Self {
        let mut mount = Self::unmounted(0, scratch, share, name, options);
        mount.network = Some(network.into());
        mount.start();
        mount
    }

    fn unmounted(user: u32, scratch: &Scratch, share: &Path, name: &str, options: &str) -> Self {
        let program = if user == 0 {
            STASHFS.into()
        } else {
            scratch.public_program()
        };
        let (path, log) = (
            scratch.dir(name),
            scratch.path(&format!("{}.log", name.replace('/', "-"))),
        );
        let options = format!(
            "{},{options}",
            std::env::var("STASHFS_TEST_OPTIONS").unwrap_or_default()
        );
        Self {
            path,
            share: share.into(),
            options,
            program,
            user,
            log,
            network: None,
            daemon: None,
        }
    }

    pub fn join(&self, name: impl AsRef<Path>) -> PathBuf {
        self.path.join(name)
    }

    fn program(&self) -> Command {
        let mut command = command(&self.program);
        if let Some(network) = &self.network {
            command = super::command("nsenter");
            command.arg(format!("--net={network}")).arg(&self.program);
        }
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
        let output = self.command(words).fed("");
        let waiting = || {
            ["conflicts", "problems"]
                .map(|list| self.command(&[list]).fed("").out)
                .concat()
        };
        assert_eq!(output.code, Some(0), "{output:?}\n{}", waiting());
        output.out
    }

    #[track_caller]
    pub fn json(&self, words: &[&str]) -> Value {
        serde_json::from_str(&self.command(words).arg("--json").exits(0).out).unwrap()
    }

    /// The `path` of each row that a command lists.
    #[track_caller]
    pub fn paths(&self, command: &str) -> Vec<String> {
        let rows = self.json(&[command]);
        rows.as_array()
            .unwrap()
            .iter()
            .map(|row| row["path"].as_str().unwrap().into())
            .collect()
    }

    #[track_caller]
    pub fn link(&self) -> String {
        self.json(&["status"])["link"].as_str().unwrap().into()
    }

    /// Reads everything, so that it is cached.
    #[track_caller]
    pub fn cache_all(&self) {
        self.run(&["sync"]);
        tree(&self.path);
    }

    /// `kill -9` for this daemon's workers. Returns how many there were.
    pub fn kill_workers(&self) -> usize {
        let parent = format!("\nPPid:\t{}\n", self.pid());
        let worker = |entry: fs::DirEntry| {
            let status = fs::read_to_string(entry.path().join("status")).ok()?;
            let pid = Pid::from_raw(entry.file_name().to_str()?.parse().ok()?);
            (status.starts_with("Name:\tstashfs-worker\n") && status.contains(&parent))
                .then_some(pid)
        };
        let workers = fs::read_dir("/proc").unwrap().flatten().filter_map(worker);
        workers
            .filter(|pid| kill(*pid, Signal::SIGKILL).is_ok())
            .count()
    }

    pub fn start(&mut self) {
        let dead = mount_line(&self.path);
        let log = File::options()
            .create(true)
            .append(true)
            .open(&self.log)
            .unwrap();
        let mut command = self.program();
        command
            .arg("mount")
            .arg(&self.share)
            .arg(&self.path)
            .args(["-f", "-o", &self.options]);
        let daemon = self.daemon.insert(
            command
                .stdin(Stdio::null())
                .stdout(Stdio::null())
                .stderr(log)
                .start(),
        );
        until("the mount shows", || {
            assert!(
                daemon.0.try_wait().unwrap().is_none(),
                "the daemon has ended"
            );
            mount_line(&self.path).is_some_and(|line| Some(line) != dead)
        });
    }

    /// Returns what `unmount` printed.
    #[track_caller]
    pub fn stop(&mut self) -> String {
        let mut output = None;
        // Another test's child holds copies of this test's descriptors between its fork and its
        // exec.
        until("the mount is not busy", || {
            !output
                .insert(self.program().arg("unmount").arg(&self.path).fed(""))
                .err
                .contains("busy")
        });
        let output = output.unwrap();
        assert_eq!((output.code, self.wait()), (Some(0), Some(0)), "{output:?}");
        output.out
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
            eprintln!(
                "the daemon's log:\n{}",
                fs::read_to_string(&self.log).unwrap_or_default()
            );
        }
    }
}
