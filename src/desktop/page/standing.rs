//! How a mount stands, in a headline and in warnings.

use super::address::Address;
use super::widgets::{Banner, Button, Tone};
use super::{icons, words};
use crate::commands::{Doubt, Status};
use crate::console::size;
use crate::remote::Link;
use crate::types::Bytes;

pub struct Headline {
    pub tone: Tone,
    pub icon: &'static str,
    pub title: String,
    pub text: String,
}

pub fn headline(status: &Status) -> Headline {
    let undecided = status.conflicts + status.problems;
    let (tone, icon, title) = if undecided > 0 {
        let verb = if undecided == 1 { "needs" } else { "need" };
        let title = format!("{} {verb} your decision", words::count(undecided, "file"));
        (Tone::Warning, icons::WARNING, title)
    } else if status.pending > 0 {
        let title = format!(
            "{} not on the share yet",
            words::count(status.pending, "change")
        );
        (Tone::Busy, icons::SEND, title)
    } else if let Some(doubt) = status.doubt {
        (Tone::Warning, icons::WARNING, doubt_title(doubt).into())
    } else if status.local > 0 {
        let files = words::count(status.local, "file");
        (
            Tone::Good,
            icons::CHECK,
            format!("All is sent, except {files} kept only here by rule"),
        )
    } else {
        (
            Tone::Good,
            icons::CHECK,
            "Everything is on the share".into(),
        )
    };
    Headline {
        tone,
        icon,
        title,
        text: outlook(status).into(),
    }
}

fn doubt_title(doubt: Doubt) -> &'static str {
    match doubt {
        Doubt::NeverReached => "The share has not been found yet",
        Doubt::MaybeUnmounted => "The share may not be connected",
        Doubt::Held => "The share is not as it was",
        Doubt::Refilling => "The share is being refilled from this device",
        Doubt::Searching => "Still looking for changes",
    }
}

pub fn outlook(status: &Status) -> &'static str {
    match status.link {
        Link::Offline => "You are offline. Changes are kept here, and sent when the share is back.",
        Link::Disconnected => "You are working offline. Changes are kept here until you go online.",
        Link::Held => "Nothing is sent or fetched until you decide what to do about the share.",
        Link::Online if status.paused => {
            "Transfers are paused. Changes wait until you resume or sync."
        }
        Link::Online => "Changes are sent as you save them.",
    }
}

pub fn link(status: &Status) -> (Tone, &'static str) {
    match status.link {
        Link::Online if status.paused => (Tone::Warning, "Paused"),
        Link::Online => (Tone::Good, "Online"),
        Link::Offline => (Tone::Plain, "Offline"),
        Link::Disconnected => (Tone::Plain, "Disconnected"),
        Link::Held => (Tone::Bad, "On hold"),
    }
}

/// What is on its way without anybody having asked.
pub fn sending(status: &Status) -> Option<String> {
    let resting = status
        .resting
        .as_ref()
        .map_or(0, |resting| resting.deletions);
    // Any number of deletions can wait behind one problem.
    let deletions = match status.problems {
        0 => resting,
        _ => status.deletions,
    };
    let stuck = status.conflicts + status.problems + deletions;
    if status.link != Link::Online || status.paused || status.pending <= stuck {
        return None;
    }
    let changes = words::count(status.pending - stuck, "change");
    Some(format!(
        "{changes} and up to {} to go",
        size(status.pending_bytes)
    ))
}

pub fn controls(status: &Status, here: &Address) -> Vec<Button> {
    let (label, action) = match status.link {
        Link::Disconnected => ("Go online", "reconnect"),
        _ => ("Sync now", "sync"),
    };
    let sync = match status.resting {
        Some(_) => Button::asking(label, action, b"", here),
        None => Button::action(label, Address::to(action), here),
    };
    let pause = if status.paused {
        Button::action("Resume", Address::to("resume"), here)
    } else {
        Button::action("Pause", Address::to("pause"), here)
    };
    vec![pause, sync]
}

pub fn warnings(status: &Status, here: &Address) -> Vec<Banner> {
    let mut banners = Vec::new();
    if status.link == Link::Held {
        let why = words::plain(&status.why);
        let text = format!("The share looks different, so it may be the wrong one. {why}");
        let mut banner = Banner::new(Tone::Bad, text);
        banner
            .buttons
            .push(Button::asking("Trust this share…", "accept", b"", here));
        banner
            .buttons
            .push(Button::asking("Refill it…", "refill", b"", here));
        banners.push(banner);
    }
    if let Some(resting) = &status.resting {
        let text = format!(
            "{} {} cannot be undone once sent. Sending starts after {} more online.",
            words::count(resting.deletions, "deletion"),
            place(&resting.path),
            words::count(resting.seconds_left.div_ceil(60).max(1), "minute"),
        );
        let mut banner = Banner::new(Tone::Warning, text);
        let restore = Address::of("restore", &resting.path);
        banner
            .buttons
            .push(Button::action("Restore", restore, here));
        banners.push(banner);
    }
    if let Some(setback) = &status.setback {
        let files = words::count(setback.removed + setback.older, "file");
        let place = place(&setback.path);
        let text =
            format!("On the share, {files} {place} vanished or went back to older versions.");
        let mut banner = Banner::new(Tone::Warning, text);
        let restore = Address::of("restore", &setback.path).with("at", &setback.at);
        banner.buttons.push(Button::action(
            "Bring them back",
            restore.with("lost", "yes"),
            here,
        ));
        banner
            .buttons
            .push(Button::asking("That is intended…", "accept", b"", here));
        banners.push(banner);
    }
    for warning in &status.warnings {
        banners.push(Banner::new(Tone::Warning, words::plain(warning)));
    }
    banners
}

fn place(path: &Bytes) -> String {
    if path.is_empty() {
        "in this folder".into()
    } else {
        format!("in “{path}”")
    }
}
