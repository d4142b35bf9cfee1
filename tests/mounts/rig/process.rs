//! Running programs that may hang.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{Read, Seek, Write};
use std::path::Path;
use std::process::{Child, Command};

use super::until;

pub const STASHFS: &str = env!("CARGO_BIN_EXE_stashfs");
pub const NOBODY: u32 = 65534;

/// A command that takes nothing from whoever runs the tests but PATH.
pub fn command(program: impl AsRef<OsStr>) -> Command {
    let mut command = Command::new(program);
    command
        .env_clear()
        .envs(std::env::vars_os().filter(|(name, _)| name == "PATH"))
        .current_dir("/");
    command
}

/// A shell script that starts in `dir` and stops at its first failure.
pub fn shell(dir: &Path, script: &str) -> Command {
    let mut command = command("sh");
    command
        .arg("-ec")
        .arg(format!("PATH=$PATH:/usr/sbin:/sbin; cd \"$0\"; {script}"))
        .arg(dir);
    command
}

/// Runs a script that must succeed, and returns what it printed.
#[track_caller]
pub fn sh(dir: &Path, script: &str) -> String {
    shell(dir, script).exits(0).out
}

/// A child that does not outlive its test.
pub struct Process(pub Child);

impl Process {
    /// The exit code, or `None` after a signal.
    #[track_caller]
    pub fn wait(&mut self) -> Option<i32> {
        until("the program ends", || self.0.try_wait().unwrap().is_some());
        self.0.wait().unwrap().code()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        // A process that is stuck in the kernel never ends, so the wait has a limit.
        for _ in 0..500 {
            if !matches!(self.0.try_wait(), Ok(None)) {
                break;
            }
            std::thread::sleep(std::time::Duration::from_millis(10));
        }
    }
}

#[derive(Debug)]
pub struct Output {
    pub code: Option<i32>,
    pub out: String,
    pub err: String,
}

pub trait Run {
    fn start(&mut self) -> Process;

    fn fed(&mut self, input: &str) -> Output;

    #[track_caller]
    fn exits(&mut self, code: i32) -> Output {
        let output = self.fed("");
        assert_eq!(output.code, Some(code), "{output:?}");
        output
    }

    /// Fails with `code` and one line that holds `words`.
    #[track_caller]
    fn refuses(&mut self, code: i32, words: &str) {
        let output = self.exits(code);
        assert!(
            output.err.contains(words) && output.err.lines().count() == 1,
            "no {words:?} in {output:?}"
        );
    }
}

impl Run for Command {
    fn start(&mut self) -> Process {
        Process(
            self.spawn()
                .unwrap_or_else(|error| panic!("{self:?}: {error}")),
        )
    }

    /// Through files, since a pipe stays open for as long as any grandchild is stuck.
    #[track_caller]
    fn fed(&mut self, input: &str) -> Output {
        let [mut given, out, err] = [(); 3].map(|()| tempfile::tempfile().unwrap());
        given
            .write_all(input.as_bytes())
            .and_then(|()| given.rewind())
            .unwrap();
        let code = self
            .stdin(given)
            .stdout(out.try_clone().unwrap())
            .stderr(err.try_clone().unwrap())
            .start()
            .wait();
        let text = |mut file: File| {
            let mut bytes = Vec::new();
            file.rewind()
                .and_then(|()| file.read_to_end(&mut bytes))
                .unwrap();
            String::from_utf8_lossy(&bytes).into_owned()
        };
        Output {
            code,
            out: text(out),
            err: text(err),
        }
    }
}
