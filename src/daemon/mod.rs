//! Options, start-up, wiring and shutdown.

mod background;
mod cli;
#[cfg(feature = "deadlock-detection")]
mod deadlocks;
mod fuse;
mod logging;
mod manuals;
mod options;
mod preflight;
mod serve;
mod sleep;
mod unmount;
mod user;

use std::ffi::OsString;
use std::fs::File;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::Parser;
use nix::sched::{CloneFlags, setns};

use self::cli::{Action, Cli, Helper};
use self::options::Options;
use crate::console::{self, Exit, Failure, Location, MountTable, Session};
use crate::overlay;
use crate::remote;

#[cfg(fuzzing)]
pub mod fuzzed {
    pub use super::options::Options;
}

/// Runs the `stashfs` command with this process's arguments.
pub fn main() -> ExitCode {
    let arguments: Vec<OsString> = std::env::args_os().collect();
    let outcome = match &arguments[..] {
        [_, first, ..] if first == remote::WORKER_ARG => return remote::worker_main(),
        [_, first, path] if first == preflight::RESOLVE_ARG => {
            preflight::resolve_main(path.as_ref())
        }
        [_, first, dir] if first == manuals::ARG => manuals::write(dir.as_ref()),
        _ if Helper::is_meant(&arguments) => help_mount(Helper::parse_from(arguments)),
        _ => run(Cli::parse_from(arguments)),
    };
    outcome.unwrap_or_else(Failure::report).into()
}

fn run(
    Cli {
        directory,
        json,
        action,
    }: Cli,
) -> Result<Exit, Failure> {
    let directory = directory.as_deref();
    let typed = |path: &Path| directory.map_or(path.into(), |directory| directory.join(path));
    match action {
        Action::Mount {
            share,
            dir,
            options,
            foreground,
        } => {
            let mut options = Options::parse(&options, false)?;
            options.settings.peer = options.settings.peer.as_deref().map(typed);
            let source = match options.remote {
                Some(_) => share,
                None => std::path::absolute(typed(&share))
                    .map_err(|error| Failure::at(&share, error))?,
            };
            mount(&source, &typed(&dir), options, foreground)?;
        }
        Action::Unmount { dir } => unmount::unmount(&typed(&dir), json)?,
        Action::Rescue { dir, out } => rescue(&typed(&dir), &typed(&out), json)?,
        Action::Graft(graft) => return graft.run(directory, json),
        Action::Ui(ui) => ui.run(directory, json)?,
        Action::Console => {
            return console::prompt(Session {
                location: &Location::find(directory, None)?,
                json,
            });
        }
        Action::Run(mut command) => {
            let location = Location::find(
                directory,
                command.paths_mut().first().map(|path| path.as_path()),
            )?;
            return Session {
                location: &location,
                json,
            }
            .run(command);
        }
    }
    Ok(Exit::Done)
}

fn help_mount(helper: Helper) -> Result<Exit, Failure> {
    let options = Options::parse(&helper.options, helper.sloppy)?;
    if !options
        .remote
        .as_ref()
        .unwrap_or(&helper.source)
        .is_absolute()
    {
        let cause = Failure::at(
            &helper.source,
            "name the share by its full path, as in remote=/mnt/nas/work",
        );
        return Err(Failure {
            exit: Exit::Usage,
            ..cause
        });
    }
    if !helper.fake {
        if let Some(namespace) = &helper.namespace {
            enter_namespace(namespace)?;
        }
        mount(&helper.source, &helper.dir, options, false)?;
    }
    Ok(Exit::Done)
}

fn enter_namespace(namespace: &Path) -> Result<(), Failure> {
    let pid = namespace.to_str().and_then(|text| text.parse::<u32>().ok());
    let path = pid.map_or(namespace.into(), |pid| {
        PathBuf::from(format!("/proc/{pid}/ns/mnt"))
    });
    let entered = File::open(&path).and_then(|file| Ok(setns(file, CloneFlags::CLONE_NEWNS)?));
    entered
        .map_err(|error| Failure::at(&path, format!("cannot enter this mount namespace: {error}")))
}

fn mount(source: &Path, dir: &Path, options: Options, foreground: bool) -> Result<(), Failure> {
    let start = || serve::Daemon::start(source, dir, options);
    if foreground {
        logging::to_stderr();
        start()?.run()
    } else {
        background::detach(start)
    }
}

fn rescue(dir: &Path, out: &Path, json: bool) -> Result<(), Failure> {
    let table = MountTable::read()?;
    let path = console::follow_links(dir, |path| table.stashfs_around(path).is_some())?;
    if table.stashfs_around(&path).is_some() {
        return Err(Failure::at(
            dir,
            "is mounted, which hides the cache; run `stashfs unmount` on it first",
        ));
    }
    Ok(console::show_rescued(
        &overlay::rescue(dir, out)?,
        out,
        json,
    )?)
}
