//! Adding and removing shares, and keeping them mounted.

mod add;
mod address;
mod bookmarks;
mod carrier;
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
pub use carrier::{CARRIER_ARG, SshCarrier, carrier_main};
pub use keeper::{KEEPER_ARG, Keeper, keeper_main};
pub use list::list;
pub use remove::remove;
pub use share::Share;

use crate::commands::Status;
use crate::console::{Client, Command, Exit, Failure, Mount, Session, Switch, is_attended};
use crate::remote::Link;
use crate::types::Bytes;
use program::Manner;
use transport::Transport;

/// Runs a command, with what it needs mounted, and remembers what it changes for the next mount.
pub fn run(session: Session, mut command: Command) -> Result<Exit, Failure> {
    let mount = &session.location.mount;
    reach_for(mount, &command);
    let _carrier = carrier::reach_carrier(session.location, &mut command)?;
    let switch = match command {
        Command::Nearby { turn, .. } => turn,
        _ => None,
    };
    let exit = session.run(command)?;
    if let Some(switch) = switch {
        remember_nearby(mount, switch)?;
    }
    Ok(exit)
}

/// A mount from fstab has no settings, and keeps it only until it ends.
pub fn remember_nearby(mount: &Mount, switch: Switch) -> Result<(), Failure> {
    let Some(mut share) = Share::load(&mount.point)? else {
        return Ok(());
    };
    let [off, on] = ["nearby=off", "nearby=on"].map(Bytes::from);
    share.options.retain(|list| *list != off && *list != on);
    share
        .options
        .push(if switch == Switch::On { on } else { off });
    share.save()
}

/// Mounts the share of `mount` now, if stashfs is what mounts it and it is missing.
pub fn reach_now(mount: &Mount) {
    reach(mount, Manner::Quiet);
}

/// As [`reach_now`], if `command` is about to look for the share. At a terminal, it may ask for a
/// password.
fn reach_for(mount: &Mount, command: &Command) {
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
