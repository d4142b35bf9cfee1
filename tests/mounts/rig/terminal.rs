//! A user at a terminal of 80 columns.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::OpenOptionsExt;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::time::Instant;

use nix::fcntl::OFlag;
use nix::poll::{PollFd, PollFlags, poll};
use nix::pty::{PtyMaster, Winsize, grantpt, posix_openpt, ptsname_r, unlockpt};
use nix::sys::termios::{LocalFlags, tcgetattr};

use super::process::Process;
use super::{PATIENCE, Run};

pub struct Terminal {
    master: PtyMaster,
    program: Process,
    shown: Vec<u8>,
    /// How much of `shown` the test has looked at.
    read: usize,
}

impl Terminal {
    pub fn run(mut command: Command) -> Self {
        let master = posix_openpt(OFlag::O_RDWR | OFlag::O_NOCTTY | OFlag::O_CLOEXEC).unwrap();
        let name = grantpt(&master)
            .and(unlockpt(&master))
            .and(ptsname_r(&master))
            .unwrap();
        let side = || {
            File::options()
                .read(true)
                .write(true)
                .custom_flags(libc::O_NOCTTY)
                .open(&name)
                .unwrap()
        };
        command
            .env("TERM", "xterm")
            .stdin(side())
            .stdout(side())
            .stderr(side());
        let size = Winsize {
            ws_row: 24,
            ws_col: 80,
            ws_xpixel: 0,
            ws_ypixel: 0,
        };
        // SAFETY: the closure makes only system calls, and each is given the argument that it
        // takes.
        unsafe {
            command.pre_exec(move || {
                let results = [
                    libc::setsid(),
                    libc::ioctl(0, libc::TIOCSCTTY, 0),
                    libc::ioctl(0, libc::TIOCSWINSZ, &size),
                ];
                if results.contains(&-1) {
                    Err(io::Error::last_os_error())
                } else {
                    Ok(())
                }
            })
        };
        Self {
            master,
            program: command.start(),
            shown: Vec::new(),
            read: 0,
        }
    }

    pub fn press(&mut self, keys: &str) {
        self.master.write_all(keys.as_bytes()).unwrap();
    }

    /// Returns whether more can come.
    fn take_output(&mut self) -> bool {
        if poll(
            &mut [PollFd::new(self.master.as_fd(), PollFlags::POLLIN)],
            100u8,
        ) != Ok(1)
        {
            return true;
        }
        let mut buffer = [0; 4096];
        let length = self.master.read(&mut buffer).unwrap_or(0);
        self.shown.extend(&buffer[..length]);
        length > 0
    }

    /// Waits for `text`, and returns what has been shown from the last wait up to its end.
    #[track_caller]
    pub fn expect(&mut self, text: &str) -> String {
        let begun = Instant::now();
        loop {
            let new = &self.shown[self.read..];
            if let Some(at) = new
                .windows(text.len())
                .position(|window| window == text.as_bytes())
            {
                self.read += at + text.len();
                return String::from_utf8_lossy(&new[..at + text.len()]).into_owned();
            }
            let is_open = self.take_output();
            assert!(
                is_open && begun.elapsed() < PATIENCE,
                "no {text:?} in:\n{}",
                String::from_utf8_lossy(&self.shown)
            );
        }
    }

    /// Waits for the program to end and leave the terminal as it found it.
    #[track_caller]
    pub fn exit_code(mut self) -> Option<i32> {
        let begun = Instant::now();
        while self.take_output() {
            assert!(
                begun.elapsed() < PATIENCE,
                "still running:\n{}",
                String::from_utf8_lossy(&self.shown)
            );
        }
        let cooked = LocalFlags::ECHO | LocalFlags::ICANON | LocalFlags::ISIG;
        assert!(
            tcgetattr(&self.master)
                .unwrap()
                .local_flags
                .contains(cooked)
        );
        self.program.wait()
    }
}
