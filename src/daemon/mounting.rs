//! `stashfs mount`: from what was typed to a running daemon.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use super::options::Options;
use super::serve::Daemon;
use super::{background, logging};
use crate::console::{Client, Failure, MountTable};
use crate::desktop::setup::{Address, Keeper, Share, SshCarrier};

/// `mount SHARE DIR`. `typed` gives a path as the user typed it its meaning.
pub fn mount_typed(
    source: &Path,
    dir: &Path,
    lists: Vec<OsString>,
    typed: impl Fn(&Path) -> PathBuf,
    foreground: bool,
) -> Result<(), Failure> {
    let mut options = Options::parse(&lists, false)?;
    options.settings.peer = full_peer(&options, &typed)?;
    let is_label = options.remote.is_some();
    let is_address = !is_label && !Address::is_path(source.as_os_str()) && !typed(source).exists();
    let source = if is_label || is_address {
        source.to_owned()
    } else {
        absolute(&typed(source))?
    };
    let mut share = Share::new(&typed(dir), &source, &with_full_paths(lists, &typed)?)?;
    share.is_label = is_label;
    if !is_address {
        return mount(&source, &typed(dir), options, Some(&share), foreground);
    }
    if options.user.is_some() {
        return Err(Failure::usage(
            "option setuid=: an address is mounted by its own user; run this as that user",
        ));
    }
    share.meet()?;
    options.remote = share.mounted_path()?;
    mount(&source, &typed(dir), options, Some(&share), foreground).inspect_err(|_| share.leave())
}

/// `mount DIR`. It is no error if DIR is mounted already, as at a second login.
pub fn mount_again(dir: &Path, more: Vec<OsString>, foreground: bool) -> Result<(), Failure> {
    let resolved = Share::resolve(dir)?;
    let Some(mut share) = Share::load(&resolved)? else {
        let cause =
            "no share is known for it; run `stashfs add ADDRESS`, or `stashfs mount SHARE DIR`";
        return Err(Failure::usage(Failure::at(dir, cause).message));
    };
    let running = MountTable::read()?.stashfs_around(&resolved);
    if more.is_empty()
        && running.is_some_and(|mount| mount.point == resolved && Client(&mount).has_daemon())
    {
        return Ok(());
    }
    share
        .options
        .extend(more.iter().map(|list| list.as_os_str().into()));
    let lists = Vec::from_iter(share.options.iter().map(|list| list.as_path().into()));
    let mut options = Options::parse(&lists, false)?;
    options.remote = share.mounted_path()?.or(options.remote);
    mount(
        share.address.as_path(),
        dir,
        options,
        Some(&share),
        foreground,
    )
}

/// Adds what makes the options mean the same in any working directory.
pub fn with_full_paths(
    mut lists: Vec<OsString>,
    typed: impl Fn(&Path) -> PathBuf,
) -> Result<Vec<OsString>, Failure> {
    let options = Options::parse(&lists, false)?;
    let peer = full_peer(&options, typed)?;
    let remote = options.remote.as_deref().map(absolute).transpose()?;
    for (key, path) in [("peer", peer), ("remote", remote)] {
        if let Some(path) = path {
            let mut option = OsString::from(format!("{key}=\""));
            option.push(path);
            option.push("\"");
            lists.push(option);
        }
    }
    Ok(lists)
}

/// An address stays as it is.
fn full_peer(
    options: &Options,
    typed: impl Fn(&Path) -> PathBuf,
) -> Result<Option<PathBuf>, Failure> {
    match &options.settings.peer {
        Some(peer) if !SshCarrier::is_meant(peer, &typed(peer)) => absolute(&typed(peer)).map(Some),
        other => Ok(other.clone()),
    }
}

/// If `peer=` is an address, points it to where that will be mounted.
fn ssh_peer(options: &mut Options) -> Result<Option<SshCarrier>, Failure> {
    let settings = &mut options.settings;
    let Some(address) = settings
        .peer
        .take_if(|peer| SshCarrier::is_meant(peer, peer))
    else {
        return Ok(None);
    };
    if options.user.is_some() {
        return Err(Failure::usage(
            "option peer=: an address is mounted by its own user; mount without setuid=, as that user",
        ));
    }
    let carrier = SshCarrier::at(&address)?;
    settings.peer = Some(carrier.point.clone());
    settings.peer_address = Some(carrier.address.clone());
    Ok(Some(carrier))
}

fn absolute(path: &Path) -> Result<PathBuf, Failure> {
    std::path::absolute(path).map_err(|error| Failure::at(path, error))
}

/// `share` is `None` for a mount from fstab, which is not remembered.
pub fn mount(
    source: &Path,
    dir: &Path,
    mut options: Options,
    share: Option<&Share>,
    foreground: bool,
) -> Result<(), Failure> {
    // The environment is then root's, and not the user's.
    let share = share.filter(|_| options.user.is_none());
    let is_address = share.is_some_and(|share| !share.is_label) && options.remote.is_some();
    let peer = ssh_peer(&mut options)?;
    let start = || {
        let mut daemon = Daemon::start(source, dir, options, is_address)?;
        daemon.peer = peer;
        if let Some(Err(failure)) = daemon.peer.as_mut().map(SshCarrier::keep_connected) {
            daemon.warning = Some(failure.message);
        }
        if let Some(share) = share {
            if let Err(failure) = share.remember() {
                tracing::debug!("this mount is not remembered: {}", failure.message);
            }
            match Keeper::start(share) {
                Ok(keeper) => daemon.keeper = keeper,
                Err(failure) => daemon.warning = Some(failure.message),
            }
        }
        Ok(daemon)
    };
    if foreground {
        logging::to_stderr();
        start()?.run()
    } else {
        background::detach(start)
    }
}
