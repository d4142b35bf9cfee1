//! What the menu and the buttons do. Each of these may wait for long.

use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{self, Stdio};

use serde::de::IgnoredAny;

use crate::console::{Client, Command, Failure, Mount};
use crate::desktop::setup;
use crate::types::shown;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    OpenFolder,
    OpenPage,
    Sync,
    Pause,
    Resume,
}

impl Action {
    /// `program` is stashfs itself.
    pub fn run(self, mount: &Mount, program: &Path) -> Result<(), Failure> {
        let ask = |command| Client(mount).call::<IgnoredAny>(command, &[], |_| Ok(()));
        match self {
            Self::OpenFolder => {
                let mut open = process::Command::new("xdg-open");
                open.arg(&mount.point);
                launch(&mut open, "install xdg-utils and a file manager")
            }
            Self::OpenPage => {
                let mut page = process::Command::new(program);
                page.arg("-C").arg(&mount.point).arg("ui");
                launch(&mut page, "run `stashfs ui` in the folder to see why")
            }
            Self::Sync => {
                setup::reach_now(mount);
                ask(Command::Sync { timeout: None })
            }
            Self::Pause => ask(Command::Pause),
            Self::Resume => ask(Command::Resume),
        }
    }

    pub fn failure_title(self) -> &'static str {
        match self {
            Self::OpenFolder => "The folder did not open",
            Self::OpenPage => "The page did not open",
            Self::Sync => "The sync did not finish",
            Self::Pause => "Transfers were not paused",
            Self::Resume => "Transfers were not resumed",
        }
    }
}

/// In a group of its own, so that Ctrl-C on the tray closes no window.
fn launch(command: &mut process::Command, next_step: &str) -> Result<(), Failure> {
    command.stdin(Stdio::null());
    // The page prints its secret, and the session's log is no place for that.
    command.stdout(Stdio::null());
    command.process_group(0);
    let cause = match command.status() {
        Ok(status) if status.code().is_none_or(|code| code == 0) => return Ok(()),
        Ok(status) => status.to_string(),
        Err(error) => error.to_string(),
    };
    let program = shown(command.get_program().as_ref());
    Err(Failure::failed(format!("{program}: {cause}; {next_step}")))
}
