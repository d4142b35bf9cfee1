//! What a status comes to, in one icon and one line.

use crate::commands::{Doubt, Status};
use crate::console::{count, size};
use crate::remote::Link;

/// From the least pressing. Of several mounts, the icon shows the most pressing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum State {
    Synced,
    Sending,
    Paused,
    Offline,
    NeedsYou,
}

/// What was last heard from a daemon.
pub enum Heard {
    Nothing,
    Status(Box<Status>),
    /// With the reason.
    Silence(String),
}

impl Heard {
    pub fn status(&self) -> Option<&Status> {
        match self {
            Self::Status(status) => Some(status),
            _ => None,
        }
    }

    pub fn summary(&self) -> (State, String) {
        match self {
            Self::Nothing => (State::Sending, "Checking…".into()),
            Self::Silence(_) => (State::NeedsYou, "stashfs does not answer".into()),
            Self::Status(status) => summary(status),
        }
    }
}

fn summary(status: &Status) -> (State, String) {
    if let Some(line) = need(status) {
        return (State::NeedsYou, line);
    }
    let unsent = match status.pending_bytes {
        0 => count(status.pending, "change"),
        bytes => format!("{} ({})", count(status.pending, "change"), size(bytes)),
    };
    let stopped = |why: &str| match status.pending {
        0 => why.to_owned(),
        _ => format!("{why}, with {unsent} to send"),
    };
    match (status.link, status.doubt) {
        (Link::Offline, _) => (State::Offline, stopped("Offline")),
        (Link::Disconnected, _) => (State::Offline, stopped("Disconnected")),
        (_, Some(Doubt::NeverReached)) => (State::Offline, stopped("The share is not found yet")),
        _ if status.paused => (State::Paused, stopped("Paused")),
        _ if status.resting.is_some() => {
            let line = "A large deletion is about to be sent";
            (State::Sending, line.into())
        }
        _ if status.pending > 0 => (State::Sending, format!("Sending {unsent}")),
        (_, Some(Doubt::Refilling)) => (State::Sending, "Refilling the share".into()),
        (_, Some(_)) => (State::Sending, "Checking…".into()),
        _ if status.local > 0 => {
            let local = count(status.local, "file");
            (State::Synced, format!("Synced, except {local} by rule"))
        }
        _ => (State::Synced, "Everything is on the share".into()),
    }
}

/// What only the user can put right.
fn need(status: &Status) -> Option<String> {
    if status.link == Link::Held {
        Some("The share is not the one it was".into())
    } else if let Some(line) = undecided(status) {
        Some(line)
    } else if status.setback.is_some() {
        Some("The share has lost many files".into())
    } else if status.doubt == Some(Doubt::MaybeUnmounted) {
        Some("The share may not be mounted".into())
    } else {
        None
    }
}

/// As in "2 conflicts and 1 problem wait for you".
pub fn undecided(status: &Status) -> Option<String> {
    let conflicts = count(status.conflicts, "conflict");
    let problems = count(status.problems, "problem");
    match (status.conflicts, status.problems) {
        (0, 0) => None,
        (1, 0) => Some(format!("{conflicts} waits for you")),
        (0, 1) => Some(format!("{problems} waits for you")),
        (_, 0) => Some(format!("{conflicts} wait for you")),
        (0, _) => Some(format!("{problems} wait for you")),
        _ => Some(format!("{conflicts} and {problems} wait for you")),
    }
}
