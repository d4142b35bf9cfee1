//! What can be asked of a mount. The doc comments are the help text.

use std::time::Duration;

use clap::builder::{OsStringValueParser, TypedValueParser};
use clap::{ArgGroup, Args, Subcommand, ValueEnum};
use serde::{Deserialize, Serialize};

use super::units;
use crate::cache::MergeRule;
use crate::overlay::Seen;
use crate::types::Bytes;

#[derive(Clone, Debug, Subcommand, Serialize, Deserialize)]
pub enum Command {
    /// Show the link, the work that waits, and what to do next
    Status,
    /// Show whether each entry is remote, cached, pending or in conflict
    Ls {
        /// A directory or file in the mount
        #[arg(value_parser = path(), default_value = ".")]
        path: Bytes,
    },
    /// List the changes that are not yet on the share
    Pending,
    /// List link changes, merges, conflicts and undone deletions
    Events {
        /// Keep printing events as they happen
        #[arg(short, long)]
        follow: bool,
        /// Leave out what happened before this command
        #[arg(long, requires = "follow")]
        new: bool,
    },
    /// Send every change now, and wait until the share has it
    Sync {
        /// Stop waiting after this long, as in 30s or 2m; sending goes on
        #[arg(long, value_name = "DURATION", value_parser = units::duration)]
        timeout: Option<Duration>,
    },
    /// Look for the share now, without a sync; it ends neither `disconnect` nor `pause`
    Probe,
    /// Stop touching the share until `reconnect`, also across remounts
    Disconnect,
    /// Go online and sync; at a terminal, walk through what needs a decision
    Reconnect {
        /// Believe the share: end a hold, or the warning that it has lost files
        #[arg(long, conflicts_with = "refill")]
        accept: bool,
        /// End a hold by sending the share every cached file that it lacks
        #[arg(long)]
        refill: bool,
    },
    /// Keep files or trees for offline use; returns when they are here
    Pin {
        /// Pin only the files that were opened within this time, as in 7d
        #[arg(long, value_name = "DURATION", value_parser = units::duration)]
        recent: Option<Duration>,
        /// Files or directories; with --recent, by default the whole mount
        #[arg(value_name = "PATH", value_parser = path(), required_unless_present = "recent")]
        paths: Vec<Bytes>,
    },
    /// List the pins, with their sizes and what is still missing
    Pins,
    /// Stop keeping them; they stay cached until the space is needed
    Unpin {
        /// Files or directories
        #[arg(value_name = "PATH", value_parser = path(), required = true)]
        paths: Vec<Bytes>,
    },
    /// Free the space of files that the share has
    Uncache {
        /// Files or directories
        #[arg(value_name = "PATH", value_parser = path(), required = true)]
        paths: Vec<Bytes>,
    },
    /// Stop background transfers, as on a metered link; programs and `sync` still work
    Pause,
    /// Let background transfers go on
    Resume,
    /// Show or change bwlimit and transfers, until the mount ends
    Set {
        /// bwlimit=RATE, where 0 is no limit, or transfers=N
        #[arg(value_name = "KEY=VALUE", value_parser = limit)]
        limits: Vec<Limit>,
    },
    /// List what both sides changed and could not be merged
    Conflicts,
    /// Resolve conflicts; the side that loses stays in history
    Resolve(Resolve),
    /// List the changes that the share refused
    Problems,
    /// Try a refused change again
    Retry {
        /// A path from `problems`
        #[arg(value_parser = path())]
        path: Bytes,
    },
    /// Give a refused change up
    Skip {
        /// A path from `problems`
        #[arg(value_parser = path())]
        path: Bytes,
    },
    /// List the rules, or set one for a gitignore-style pattern
    Rule {
        /// As in '*.csv'; quote it for the shell
        glob: Option<String>,
        /// sync=no, travel=no, keep=one|all|landmarks|DURATION, merge=no|lines|union, or merge=COMMAND with %O the base, %A mine and the result, %B theirs. An empty
        /// value removes the key
        #[arg(value_name = "KEY=VALUE", value_parser = setting)]
        settings: Vec<(String, String)>,
    },
    /// List versions, newest first, also of a deleted file
    Log {
        /// A file, or a directory for everything below it
        #[arg(value_parser = path(), default_value = ".")]
        path: Bytes,
    },
    /// Print an old version of a file
    Cat {
        /// A file in the mount
        #[arg(value_parser = path())]
        path: Bytes,
        /// A snapshot, a version from `log`, or a time such as 11:30, tuesday or "3 days ago"
        #[arg(long, value_name = "WHEN")]
        at: String,
    },
    /// Show changes against the base, or in a conflict against theirs
    Diff {
        /// A file, or a directory for every pending file below it
        #[arg(value_parser = path(), default_value = ".")]
        path: Bytes,
        /// Compare with a snapshot, a version or a time instead
        #[arg(long, value_name = "WHEN")]
        at: Option<String>,
    },
    /// Give up unsent changes; what was here stays in history
    Discard {
        /// Files or directories, deleted or not
        #[arg(value_name = "PATH", value_parser = path(), required = true)]
        paths: Vec<Bytes>,
    },
    /// List what was deleted, newest first
    Deleted {
        /// A directory or file, deleted or not
        #[arg(value_parser = path(), default_value = ".")]
        path: Bytes,
    },
    /// Turn a file's last automatic merge into a conflict
    Unmerge {
        /// A file that was merged
        #[arg(value_parser = path())]
        path: Bytes,
    },
    /// Bring back what was deleted, or with --at an earlier state
    Restore {
        /// A file or directory, deleted or not
        #[arg(value_parser = path())]
        path: Bytes,
        /// A snapshot, a version from `log`, or a time such as 11:30, tuesday or "3 days ago"
        #[arg(long, value_name = "WHEN")]
        at: Option<String>,
        /// Also remove what was not there then; it stays in history
        #[arg(long, requires = "at")]
        exact: bool,
        /// Only what the share has removed or put back since then; later edits stay
        #[arg(long, requires = "at", conflicts_with = "exact")]
        #[serde(default)]
        lost: bool,
    },
    /// Name this moment, and keep every version that it shows
    Snapshot {
        /// Any file name that is not a time
        name: String,
        /// First fetch everything, so that the snapshot has no gaps
        #[arg(long)]
        full: bool,
    },
    /// List the snapshots
    Snapshots,
    /// Drop a snapshot's name; retention then applies to what it held
    Purge {
        /// From `snapshots`
        name: String,
    },
    /// Print the path of a read-only view of the past
    At {
        /// A snapshot, a version from `log`, or a time such as 11:30, tuesday or "3 days ago"
        when: String,
        /// A file or directory
        #[arg(value_parser = path(), default_value = ".")]
        path: Bytes,
    },
    /// Protect a file's version from ever being freed
    Landmark {
        /// A file in the mount
        #[arg(value_parser = path())]
        path: Bytes,
        /// An earlier version instead of the present one
        #[arg(long, value_name = "WHEN")]
        at: Option<String>,
        /// Stop protecting it
        #[arg(long)]
        remove: bool,
    },
    /// Erase a sent or deleted file's content from this device, history and snapshots included
    Forget {
        /// A file or directory, deleted or not
        #[arg(value_parser = path())]
        path: Bytes,
    },
    /// Finish storing old versions, and apply retention now
    Gc,
    /// Verify every hash, in history and in the cache
    Check {
        /// Mend what the cache, history, the share or the peer= carrier still has
        #[arg(long)]
        repair: bool,
    },
    /// Write unsent work to a directory that other devices can reach
    Push {
        /// A directory on a USB stick, or an ssh address such as bob-laptop:carrier
        #[arg(value_parser = path())]
        carrier: Bytes,
        /// Only the work at and below these; by default all of it
        #[arg(value_name = "PATH", value_parser = path())]
        #[serde(default)]
        paths: Vec<Bytes>,
        /// List what would be written, and write nothing
        #[arg(long)]
        #[serde(default)]
        dry_run: bool,
        /// The ssh address that the client has mounted at `carrier`.
        #[arg(skip)]
        #[serde(default)]
        address: Option<Bytes>,
        /// Write every cached file and snapshot too
        #[arg(long)]
        full: bool,
        /// Rewrite this device's part of the carrier, without what is no longer needed
        #[arg(long)]
        compact: bool,
        /// Use a carrier that seems made for another share
        #[arg(long)]
        any_share: bool,
    },
    /// Take in what other devices pushed, and merge it
    Pull {
        /// The directory or ssh address that they pushed to
        #[arg(value_parser = path())]
        carrier: Bytes,
        /// List what would be taken in, and change nothing
        #[arg(long)]
        #[serde(default)]
        dry_run: bool,
        /// The ssh address that the client has mounted at `carrier`.
        #[arg(skip)]
        #[serde(default)]
        address: Option<Bytes>,
        /// Trust the devices on it that were not met before
        #[arg(long)]
        trust: bool,
        /// Use a carrier that seems made for another share
        #[arg(long)]
        any_share: bool,
    },
    /// List this device and those that it trusts, with their fingerprints
    Devices {
        /// Stop trusting the device with this name or fingerprint
        #[arg(long, value_name = "DEVICE")]
        drop: Option<String>,
        /// Trust a device from `nearby`. It can then read what is cached here, and change any file
        #[arg(long, value_name = "FINGERPRINT", conflicts_with = "drop")]
        #[serde(default)]
        trust: Option<String>,
        /// Trust it although it knows the share under another name
        #[arg(long, requires = "trust")]
        #[serde(default)]
        any_share: bool,
    },
    /// List the devices of this share that are on the network
    Nearby {
        /// Also those that seem to be of another share
        #[arg(long)]
        all: bool,
        /// Start or stop looking for them and being seen, as the option nearby= does
        #[arg(long, value_name = "STATE", conflicts_with = "all")]
        turn: Option<Switch>,
    },
    #[command(skip)]
    #[serde(rename = "Step")]
    Part(Subrequest),
}

#[derive(Clone, Debug, Args, Serialize, Deserialize)]
#[command(group(ArgGroup::new("which").required(true)), group(ArgGroup::new("how").required(true)))]
#[command(override_usage = "resolve <PATH...|--all> <--mine|--theirs|--both|--edit|--prefer SIDE>")]
pub struct Resolve {
    /// Paths from `conflicts`
    #[arg(value_name = "PATH", value_parser = path(), group = "which")]
    pub paths: Vec<Bytes>,
    /// Resolve every conflict
    #[arg(long, group = "which")]
    pub all: bool,
    /// Keep this device's version
    #[arg(long, group = "how")]
    pub mine: bool,
    /// Keep the share's version, or the other device's
    #[arg(long, group = "how")]
    pub theirs: bool,
    /// Keep theirs, and this device's under a new name
    #[arg(long, group = "how")]
    pub both: bool,
    /// Merge by hand in $VISUAL or $EDITOR
    #[arg(long, group = "how")]
    pub edit: bool,
    /// Merge the rest, and take this side where the two clash
    #[arg(long, value_name = "SIDE", group = "how")]
    #[serde(default)]
    pub prefer: Option<Preferred>,
}

#[derive(Clone, Copy, Debug, ValueEnum, Serialize, Deserialize)]
pub enum Preferred {
    Mine,
    Theirs,
}

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum, Serialize, Deserialize)]
pub enum Switch {
    On,
    Off,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Limit {
    Bandwidth(u64),
    Transfers(usize),
}

/// Requests that nobody types: parts of commands that the client leads.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Subrequest {
    /// Answered by a row of `(Seen, [usize; 3])`, then base, mine and theirs at those lengths.
    Sides(Bytes),
    /// Answered by a row for each [`Keep`] that merges, and would resolve this conflict.
    WaysToMerge(Bytes),
    /// For [`Keep::Edited`], the content is the request's body.
    #[serde(rename = "Settle")]
    Resolve {
        path: Bytes,
        keep: Keep,
        seen: Option<Seen>,
    },
    /// The two halves of `graft`, one for each mount.
    GraftOut {
        path: Bytes,
        carrier: Bytes,
    },
    GraftIn {
        path: Bytes,
        carrier: Bytes,
    },
    /// Answered, until the client hangs up, by rows of `News`: the status whenever a commit or the
    /// link changes it, and each new event.
    Follow,
    /// Answered by whether nearby devices are looked for.
    IsNearbyOn,
    /// Answered by the last status, once state is saved.
    Unmount,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Keep {
    Mine,
    Theirs,
    Both,
    Edited,
    /// A merge that has mine where the sides clash.
    PreferMine,
    PreferTheirs,
    /// A merge that has both sides' lines where they clash.
    BothLines,
}

impl Resolve {
    pub fn keep(&self) -> Keep {
        match self.prefer {
            Some(Preferred::Mine) => Keep::PreferMine,
            Some(Preferred::Theirs) => Keep::PreferTheirs,
            None if self.mine => Keep::Mine,
            None if self.theirs => Keep::Theirs,
            None if self.both => Keep::Both,
            None => Keep::Edited,
        }
    }
}

impl Command {
    /// Lists this device, and then those that it trusts.
    pub const DEVICES: Self = Self::Devices {
        drop: None,
        trust: None,
        any_share: false,
    };

    /// The paths inside the mount: as typed at first, and relative to the mount's root on the socket.
    pub fn paths_mut(&mut self) -> &mut [Bytes] {
        match self {
            Self::Ls { path }
            | Self::Retry { path }
            | Self::Skip { path }
            | Self::Log { path }
            | Self::Restore { path, .. }
            | Self::At { path, .. }
            | Self::Landmark { path, .. }
            | Self::Forget { path }
            | Self::Deleted { path }
            | Self::Unmerge { path }
            | Self::Cat { path, .. }
            | Self::Diff { path, .. }
            | Self::Part(Subrequest::GraftOut { path, .. } | Subrequest::GraftIn { path, .. })
            | Self::Part(Subrequest::Sides(path) | Subrequest::WaysToMerge(path))
            | Self::Part(Subrequest::Resolve { path, .. }) => std::slice::from_mut(path),
            Self::Resolve(resolve) => &mut resolve.paths,
            Self::Pin { paths, .. }
            | Self::Unpin { paths }
            | Self::Uncache { paths }
            | Self::Push { paths, .. }
            | Self::Discard { paths } => paths,
            Self::Status
            | Self::Pause
            | Self::Resume
            | Self::Set { .. }
            | Self::Pending
            | Self::Pins
            | Self::Snapshot { .. }
            | Self::Snapshots
            | Self::Purge { .. }
            | Self::Gc
            | Self::Check { .. }
            | Self::Events { .. }
            | Self::Sync { .. }
            | Self::Probe
            | Self::Disconnect
            | Self::Reconnect { .. }
            | Self::Conflicts
            | Self::Problems
            | Self::Rule { .. }
            | Self::Pull { .. }
            | Self::Devices { .. }
            | Self::Nearby { .. }
            | Self::Part(Subrequest::Follow | Subrequest::IsNearbyOn | Subrequest::Unmount) => {
                &mut []
            }
        }
    }

    /// Whether this would lend the owner's rights beyond the mount: to a program, an outside path or another device.
    pub fn is_for_owner_only(&self) -> bool {
        match self {
            Self::Rule { settings, .. } => settings.iter().any(|(key, value)| {
                let runs_program = !value.is_empty() && MergeRule::built_in(value).is_none();
                key == "travel" || (key == "merge" && runs_program)
            }),
            Self::Push { .. } | Self::Pull { .. } => true,
            Self::Devices { drop, trust, .. } => drop.is_some() || trust.is_some(),
            Self::Nearby { turn, .. } => turn.is_some(),
            Self::Part(
                Subrequest::Unmount | Subrequest::GraftOut { .. } | Subrequest::GraftIn { .. },
            ) => true,
            _ => false,
        }
    }
}

fn path() -> impl TypedValueParser<Value = Bytes> {
    OsStringValueParser::new().try_map(|text| {
        if text.is_empty() {
            Err("a path cannot be empty")
        } else {
            Ok(text.as_os_str().into())
        }
    })
}

fn setting(text: &str) -> Result<(String, String), &'static str> {
    let (key, value) = text
        .split_once('=')
        .ok_or("expected KEY=VALUE, as in merge=no")?;
    Ok((key.into(), value.into()))
}

fn limit(text: &str) -> Result<Limit, String> {
    match text.split_once('=') {
        Some(("bwlimit", value)) => units::rate(value).map(Limit::Bandwidth),
        Some(("transfers", value)) => units::transfers(value).map(Limit::Transfers),
        _ => Err("expected bwlimit=RATE or transfers=N; other options need a new mount".into()),
    }
}
