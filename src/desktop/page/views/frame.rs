//! What surrounds every view: navigation, the link's state, messages and progress.

use std::sync::Arc;

use askama::Template;
use axum::http::StatusCode;
use axum::response::{Html, IntoResponse, Response};

use super::{View, Visit, nearby, trouble};
use crate::commands::Status;
use crate::console::Mount;
use crate::desktop::page::address::Address;
use crate::desktop::page::jobs::Job;
use crate::desktop::page::widgets::{Banner, Button, Empty, Tone};
use crate::desktop::page::{folders, icons, standing, words};
use crate::types::shown;

struct Section {
    view: &'static str,
    label: &'static str,
    icon: &'static str,
    count: String,
}

struct Folder {
    key: String,
    name: String,
    place: String,
}

#[derive(Template, Default)]
#[template(path = "frame.html")]
struct Frame {
    view: View,
    key: String,
    name: String,
    folders: Vec<Folder>,
    sections: Vec<Section>,
    link: Option<(Tone, &'static str)>,
    controls: Vec<Button>,
    message: Option<Banner>,
    jobs: Vec<Arc<Job>>,
    sending: Option<String>,
    /// Changes whenever a live view may have.
    stamp: String,
}

pub(super) fn around(
    visit: &Visit,
    status: Option<&Status>,
    view: View,
    code: StatusCode,
) -> Response {
    let key = folders::key(visit.mount);
    let mut frame = Frame {
        view,
        name: folders::name(visit.mount),
        folders: visit.mounts.iter().map(folder).collect(),
        message: message(visit),
        jobs: visit.jobs.running_in(&key),
        key,
        ..Frame::default()
    };
    if let Some(status) = status {
        let back = match visit.address.name.as_str() {
            "frame" => visit.address.address("for"),
            "confirm" => visit.address.address("back"),
            _ => Some(visit.here()),
        };
        let back = back.unwrap_or(Address::to("overview")).with("job", "");
        frame.sections = sections(status);
        frame.link = Some(standing::link(status));
        frame.controls = standing::controls(status, &back);
        frame.sending = standing::sending(status);
        let mut state = format!("{status:?} {}", frame.jobs.len());
        if back.name == "nearby" {
            state += &format!("{:?}", nearby::in_sight(visit).ok());
        }
        frame.stamp = blake3::hash(state.as_bytes()).to_string();
    }
    (code, Html(frame.to_string())).into_response()
}

pub fn not_mounted(mounts: &[Mount]) -> Response {
    let text = "This folder is not connected any more. Unsent work is kept until it is back.";
    let frame = Frame {
        view: View {
            html: Empty::new(icons::FOLDER, "The folder is gone", text).to_string(),
            ..trouble(text)
        },
        name: "stashfs".into(),
        folders: mounts.iter().map(folder).collect(),
        ..Frame::default()
    };
    (StatusCode::NOT_FOUND, Html(frame.to_string())).into_response()
}

fn folder(mount: &Mount) -> Folder {
    Folder {
        key: folders::key(mount),
        name: folders::name(mount),
        place: shown(&mount.point),
    }
}

fn message(visit: &Visit) -> Option<Banner> {
    let id = visit.address.text("job").parse().ok()?;
    Some(match visit.jobs.outcome(id)? {
        Ok(text) => Banner::new(Tone::Good, text),
        Err(text) => Banner::new(Tone::Bad, text),
    })
}

fn sections(status: &Status) -> Vec<Section> {
    let sections = [
        (
            "overview",
            "Overview",
            icons::HOME,
            status.conflicts + status.problems,
        ),
        ("files", "Files", icons::FOLDER, 0),
        ("offline", "Kept offline", icons::PIN, 0),
        ("unsent", "Unsent", icons::SEND, status.pending),
        ("deleted", "Deleted", icons::TRASH, 0),
        ("nearby", "Nearby", icons::LAPTOP, 0),
    ];
    let section = |(view, label, icon, count)| Section {
        view,
        label,
        icon,
        count: match count {
            0 => String::new(),
            _ => words::number(count),
        },
    };
    sections.into_iter().map(section).collect()
}
