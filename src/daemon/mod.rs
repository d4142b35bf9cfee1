//! Options, start-up, wiring and shutdown.

mod background;
mod cli;
#[cfg(feature = "deadlock-detection")]
mod deadlocks;
mod fuse;
mod logging;
mod manuals;
mod mounting;
mod options;
mod preflight;
mod registrar;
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
use crate::desktop::setup;
use crate::devices;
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
        [_, first] if first == setup::KEEPER_ARG => {
            logging::to_syslog();
            setup::keeper_main()
        }
        [_, first] if first == setup::CARRIER_ARG => {
            logging::to_syslog();
            setup::carrier_main()
        }
        [_, first] if first == devices::DISCOVERY_ARG => return devices::discovery_main(),
        [_, first, disk] if first == registrar::ARG => return registrar::main(disk),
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
        Action::Add(mut add) => {
            let options = Options::parse(&add.options, false)?;
            if options.remote.is_some() || options.user.is_some() {
                return Err(Failure::usage(
                    "`add` takes neither remote= nor setuid=; give it the share's address, as the share's user",
                ));
            }
            add.options = mounting::with_full_paths(add.options, typed)?;
            add.run(typed, json)?;
        }
        Action::List => setup::list(json)?,
        Action::Remove { dir, force } => setup::remove(&typed(&dir), force, json)?,
        Action::Mount {
            share,
            dir,
            options,
            foreground,
        } => match dir {
            Some(dir) => mounting::mount_typed(&share, &dir, options, typed, foreground)?,
            None => mounting::mount_again(&typed(&share), options, foreground)?,
        },
        Action::Unmount { dir } => unmount::unmount(&typed(&dir), json)?,
        Action::Rescue { dir, out } => rescue(&typed(&dir), &typed(&out), json)?,
        Action::Graft(graft) => return graft.run(directory, json),
        Action::Tray => crate::desktop::tray::run()?,
        Action::Ui(ui) => ui.run(directory, json)?,
        Action::Console => {
            let location = &Location::find(directory, None)?;
            return console::prompt(Session { location, json }, setup::run);
        }
        Action::Run(mut command) => {
            let location = Location::find(
                directory,
                command.paths_mut().first().map(|path| path.as_path()),
            )?;
            let location = &location;
            return setup::run(Session { location, json }, command);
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
        mounting::mount(&helper.source, &helper.dir, options, None, false)?;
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
