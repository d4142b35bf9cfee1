//! Adding and removing shares, and keeping them mounted.

mod add;
mod address;
mod bookmarks;
mod files;
mod folders;
mod keeper;
mod list;
mod login;
mod network;
mod program;
mod remove;
mod share;
mod transport;

pub use add::Add;
pub use address::Address;
pub use keeper::{KEEPER_ARG, Keeper, keeper_main};
pub use list::list;
pub use remove::remove;
pub use share::Share;

use crate::commands::Status;
use crate::console::{Client, Command, Mount, is_attended};
use crate::remote::Link;
use program::Manner;
use transport::Transport;

/// Mounts the share of `mount` now, if stashfs is what mounts it and it is missing.
pub fn reach_now(mount: &Mount) {
    reach(mount, Manner::Quiet);
}

/// As [`reach_now`], if `command` is about to look for the share. At a terminal, it may ask for a
/// password.
pub fn reach_for(mount: &Mount, command: &Command) {
    if Address::is_path(mount.source.as_os_str()) {
        return;
    }
    let is_offline = || {
        let status = Client(mount).row::<Status>(Command::Status);
        status.is_ok_and(|status| status.link == Link::Offline)
    };
    let is_wanted = match command {
        Command::Reconnect { .. } => true,
        Command::Sync { timeout: None } | Command::Probe => is_offline(),
        _ => false,
    };
    if is_wanted {
        reach(
            mount,
            if is_attended() {
                Manner::Asking
            } else {
                Manner::Quiet
            },
        );
    }
}

fn reach(mount: &Mount, manner: Manner) {
    if let Ok(Some(share)) = Share::load(&mount.point)
        && let Err(failure) = Transport::of(&share).and_then(|transport| transport.connect(manner))
    {
        // The command that follows says that the share is out of reach.
        tracing::debug!("{}", failure.message);
    }
}
