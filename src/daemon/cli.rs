//! The two command lines: the user's, and the one that mount(8) gives its helpers. The doc comments
//! are the help text.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use clap::{Parser, Subcommand};

use super::options;
use crate::console::Command;

const EXIT_CODES: &str = "\
Exit codes:
  0  done
  1  failed
  2  wrong usage
  3  the share or a carrier is out of reach, or the time ran out; nothing is lost
  4  conflicts or problems wait for a decision, or a pull held changes back";

/// Makes a mounted share as fast as the local disk, and usable with no network
#[derive(Parser)]
#[command(name = "stashfs", version, after_help = EXIT_CODES, max_term_width = 100)]
pub struct Cli {
    /// Use the mount at DIR, and read paths from there
    #[arg(short = 'C', value_name = "DIR", global = true, display_order = 100)]
    pub directory: Option<PathBuf>,
    /// Answer in JSON
    #[arg(long, global = true, display_order = 100)]
    pub json: bool,
    #[command(subcommand)]
    pub action: Action,
}

#[derive(Subcommand)]
pub enum Action {
    Add(crate::desktop::setup::Add),
    /// List the shares that were added or are mounted
    List,
    /// Undo `add`, and free the cache and its history; the share is never changed
    Remove {
        /// From `list`
        dir: PathBuf,
        /// Go on although files exist only here, and leave those in DIR
        #[arg(long)]
        force: bool,
    },
    /// Show SHARE at DIR, with the cache underneath; or DIR alone, as it was last mounted
    #[command(after_help = options::HELP, override_usage = "stashfs mount [OPTIONS] [SHARE] <DIR>")]
    Mount {
        /// Any directory, which need not be there yet, or an address as for `add`
        share: PathBuf,
        /// A local directory; files already in it are sent to the share
        dir: Option<PathBuf>,
        /// Mount options, separated by commas
        #[arg(short)]
        options: Vec<OsString>,
        /// Stay in the foreground, and log to standard error
        #[arg(short, long)]
        foreground: bool,
    },
    /// Save state and end the mount; unsent work is kept for the next one
    Unmount {
        /// Where stashfs is mounted
        dir: PathBuf,
    },
    #[command(flatten)]
    Run(Command),
    Graft(crate::console::Graft),
    Ui(crate::desktop::page::Ui),
    /// Take these commands at a prompt, or from standard input
    Console,
    /// Show a status icon and notices for all your mounts, until the session ends
    Tray,
    /// Copy unsent work out of DIR, with no mount and no share
    Rescue {
        /// The directory that stashfs was mounted on
        dir: PathBuf,
        /// Where the copies go, under their own names
        out: PathBuf,
    },
}

/// Mounts stashfs for mount(8)
#[derive(Parser)]
#[command(name = "mount.stashfs", after_help = options::HELP)]
pub struct Helper {
    /// A label, with the share in remote=PATH
    pub source: PathBuf,
    /// A local directory; files already in it are sent to the share
    pub dir: PathBuf,
    /// Mount options, separated by commas
    #[arg(short)]
    pub options: Vec<OsString>,
    /// Ignore unknown options
    #[arg(short)]
    pub sloppy: bool,
    /// Check the options, and do not mount
    #[arg(short)]
    pub fake: bool,
    /// Mount in this mount namespace: a process id, or a path such as /proc/PID/ns/mnt
    #[arg(short = 'N')]
    pub namespace: Option<PathBuf>,
    /// Has no effect
    #[arg(short = 'n')]
    _no_mtab: bool,
    /// Has no effect
    #[arg(short = 'v')]
    _verbose: bool,
    /// Has no effect
    #[arg(short = 't', value_name = "TYPE")]
    _kind: Option<OsString>,
}

impl Helper {
    /// Either by the program's name, or by the exact form in which `mount.fuse3` calls it.
    pub fn is_meant(arguments: &[OsString]) -> bool {
        let name = arguments
            .first()
            .and_then(|program| Path::new(program).file_name())
            .unwrap_or_default();
        if name.as_encoded_bytes().starts_with(b"mount.") {
            return true;
        }
        let [_program, source, _dir, flag, options] = arguments else {
            return false;
        };
        // A label always comes with the share's path.
        if source == "add" && !options.to_string_lossy().contains("remote=") {
            return false;
        }
        flag == "-o" && source != "mount" && !source.as_encoded_bytes().starts_with(b"-")
    }
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    use super::*;

    #[test]
    fn both_grammars_are_consistent() {
        Cli::command().debug_assert();
        Helper::command().debug_assert();
    }

    #[test]
    fn a_label_may_be_a_commands_name() {
        let meant =
            |line: &str| Helper::is_meant(&line.split(' ').map(OsString::from).collect::<Vec<_>>());
        assert!(meant("/sbin/mount.stashfs work /w") && meant("stashfs log /w -o rw"));
        assert!(
            !meant("stashfs mount /s -o ro")
                && !meant("stashfs mount /s /w -o ro")
                && !meant("stashfs log /w")
                && !meant("stashfs add nas:team -o ro")
                && meant("stashfs add /w -o rw,remote=/s")
        );
    }
}
