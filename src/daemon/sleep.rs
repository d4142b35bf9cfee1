//! Stopping calls on the share before the machine sleeps or shuts down.
//!
//! A thread that waits for sshfs cannot be frozen, and the network goes down first. logind
//! announces both events, and waits a few seconds for whoever holds a delay lock.

use std::path::Path;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use zbus::MatchRule;
use zbus::blocking::{Connection, MessageIterator};
use zbus::message::Type;
use zbus::zvariant::OwnedFd;

use crate::overlay::Overlay;

const LOGIND: &str = "org.freedesktop.login1";
const MANAGER: &str = "org.freedesktop.login1.Manager";
const OBJECT: &str = "/org/freedesktop/login1";
const LONGEST_PAUSE: Duration = Duration::from_secs(300);

pub fn follow_logind(overlay: Arc<Overlay>) {
    let follow = move || {
        let mut pause = Duration::from_secs(2);
        loop {
            if let Err(error) = listen(&overlay) {
                tracing::debug!("cannot listen to logind: {error}");
            }
            // A mount from fstab starts before the bus does.
            if !Path::new("/run/systemd/system").exists() {
                return;
            }
            thread::sleep(pause);
            pause = (pause * 2).min(LONGEST_PAUSE);
        }
    };
    if let Err(error) = thread::Builder::new().name("logind".into()).spawn(follow) {
        tracing::warn!(
            "cannot follow logind, so a hung share may keep the machine from sleeping: {error}"
        );
    }
}

/// Returns when the bus goes away.
fn listen(overlay: &Overlay) -> zbus::Result<()> {
    let bus = Connection::system()?;
    let rule = MatchRule::builder()
        .msg_type(Type::Signal)
        .sender(LOGIND)?
        .interface(MANAGER)?
        .path(OBJECT)?
        .build();
    let signals = MessageIterator::for_match_rule(rule, &bus, None)?;
    let mut lock = delay_lock(&bus);
    for signal in signals {
        let signal = signal?;
        let header = signal.header();
        // Anybody may send a signal to one connection, but the bus checks who broadcasts under
        // logind's name.
        let is_ours = header
            .member()
            .is_some_and(|name| name == "PrepareForSleep" || name == "PrepareForShutdown");
        if !is_ours || header.destination().is_some() {
            continue;
        }
        if signal.body().deserialize::<bool>()? {
            overlay.fall_asleep();
            drop(lock.take());
        } else {
            lock = delay_lock(&bus);
            overlay.wake_up();
        }
    }
    Ok(())
}

/// Where it is refused, the announcement still comes, only without a wait.
fn delay_lock(bus: &Connection) -> Option<OwnedFd> {
    let arguments = (
        "sleep:shutdown",
        "stashfs",
        "Ending calls on the share",
        "delay",
    );
    let reply = bus
        .call_method(Some(LOGIND), OBJECT, Some(MANAGER), "Inhibit", &arguments)
        .ok()?;
    reply.body().deserialize().ok()
}
