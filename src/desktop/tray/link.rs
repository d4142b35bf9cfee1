//! Which changes of a mount's link are worth a notice.

use std::time::{Duration, Instant};

use super::notifier::Text;
use super::state::Heard;
use crate::remote::Link;

/// A link must stay lost, or back, for this long.
const STEADY: Duration = Duration::from_secs(10);
/// For a held link or a silent daemon. An unmount, which ends the daemon, is over by then.
const BRIEF: Duration = Duration::from_secs(3);
/// The least time between two notices that the share is out of reach.
const OFFLINE_GAP: Duration = Duration::from_secs(15 * 60);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reach {
    Link(Link),
    NoDaemon,
}

const ONLINE: Reach = Reach::Link(Link::Online);
const OFFLINE: Reach = Reach::Link(Link::Offline);

#[derive(Default)]
pub struct LinkNotices {
    current: Option<Reach>,
    /// When it became so, unless that has been dealt with.
    changed: Option<Instant>,
    /// The trouble that the user was told of, and has not been told the end of.
    trouble: Option<Reach>,
    told_offline: Option<Instant>,
}

impl LinkNotices {
    pub fn observe(&mut self, reach: Reach, now: Instant) {
        let before = self.current.replace(reach);
        // Who logs in with no network knows it.
        let begins_offline = before.is_none() && reach == OFFLINE;
        if before != Some(reach) && !begins_offline {
            self.changed = Some(now);
        }
    }

    pub fn due(&self) -> Option<Instant> {
        let changed = self.changed?;
        if self.trouble == self.current {
            return None;
        }
        match self.current? {
            Reach::Link(Link::Disconnected) => None,
            Reach::Link(Link::Online) => self.trouble.and(Some(changed + STEADY)),
            Reach::Link(Link::Offline) => {
                let allowed = self.told_offline.map_or(changed, |told| told + OFFLINE_GAP);
                Some(allowed.max(changed + STEADY))
            }
            Reach::Link(Link::Held) | Reach::NoDaemon => Some(changed + BRIEF),
        }
    }

    /// What to tell, if anything is due.
    pub fn take(&mut self, now: Instant) -> Option<Reach> {
        if self.due()? > now {
            return None;
        }
        let reach = self.current?;
        self.changed = None;
        self.trouble = if reach == ONLINE { None } else { Some(reach) };
        if reach == OFFLINE {
            self.told_offline = Some(now);
        }
        Some(reach)
    }
}

pub fn text(reach: Reach, heard: &Heard) -> Text {
    let title = match reach {
        Reach::Link(Link::Online) => "The share is online",
        Reach::Link(Link::Offline | Link::Disconnected) => "The share is out of reach",
        Reach::Link(Link::Held) => "The share is not the one it was",
        Reach::NoDaemon => "stashfs does not answer",
    };
    let line = match (reach, heard) {
        (_, Heard::Silence(why)) => why.clone(),
        (OFFLINE, _) => "Keep working: your changes are sent when it is back.".into(),
        (Reach::Link(Link::Held), _) => {
            "Nothing is sent until you decide; see `stashfs status`.".into()
        }
        _ => heard.summary().1,
    };
    Text {
        title: title.into(),
        lines: vec![line],
    }
}
