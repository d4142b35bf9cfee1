//! Following NetworkManager, which any user may listen to.

use std::sync::mpsc::Sender;

use zbus::MatchRule;
use zbus::blocking::{Connection, MessageIterator};
use zbus::message::Type;
use zbus::zvariant::OwnedValue;

use super::keeper::News;
use super::transport::Transport;
use super::{Share, folders};
use crate::commands::Status;
use crate::console::{Client, Command, Failure};
use crate::remote::Link;

const MANAGER: &str = "org.freedesktop.NetworkManager";
const OBJECT: &str = "/org/freedesktop/NetworkManager";
const PROPERTIES: &str = "org.freedesktop.DBus.Properties";

/// The values of `Metered` for yes, and for a guess of yes.
const METERED: [u32; 2] = [1, 3];

/// Tells the state of the network now, and after each change. Returns when the bus goes away.
pub fn listen(news: &Sender<News>) -> zbus::Result<()> {
    let bus = Connection::system()?;
    let rule = MatchRule::builder()
        .msg_type(Type::Signal)
        .interface(PROPERTIES)?
        .path(OBJECT)?
        .build();
    let mut signals = MessageIterator::for_match_rule(rule, &bus, None)?;
    loop {
        // Anybody can send a signal, so it only says when to ask.
        if let Ok(is_metered) = is_metered(&bus) {
            let _ = news.send(News::Network { is_metered });
        }
        if signals.next().transpose()?.is_none() {
            return Ok(());
        }
    }
}

fn is_metered(bus: &Connection) -> zbus::Result<bool> {
    let reply = bus.call_method(
        Some(MANAGER),
        OBJECT,
        Some(PROPERTIES),
        "Get",
        &(MANAGER, "Metered"),
    )?;
    let value: OwnedValue = reply.body().deserialize()?;
    Ok(METERED.contains(&u32::try_from(value)?))
}

/// Pauses when the link becomes metered, and looks for the share after any change.
pub fn follow(share: &Share, client: &Client, is_metered: bool) {
    if let Err(failure) = try_follow(share, client, is_metered) {
        tracing::warn!("cannot follow the network: {}", failure.message);
    }
}

fn try_follow(share: &Share, client: &Client, is_metered: bool) -> Result<(), Failure> {
    let status: Status = client.row(Command::Status)?;
    // A pause outlasts a restart, so the note of who began it must too. While it is there, the
    // user's own `resume` holds.
    let note = share.file("metered")?;
    if is_metered && !status.paused && !note.exists() {
        folders::write(&note, b"")?;
        client.rows::<()>(Command::Pause)?;
    } else if !is_metered && note.exists() {
        client.rows::<()>(Command::Resume)?;
        folders::remove(&note)?;
    }
    if status.link == Link::Offline && !Transport::of(share)?.is_lost() {
        client.row::<Status>(Command::Probe)?;
    }
    Ok(())
}
