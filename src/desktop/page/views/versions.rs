//! A file's versions on a timeline, and how the chosen one differs.

use askama::Template;

use super::{View, Visit};
use crate::commands::Logged;
use crate::console::{Client, Command, Failure, Part, size};
use crate::desktop::page::address::Address;
use crate::desktop::page::compare::{Column, Comparison};
use crate::desktop::page::content::{Content, LARGEST_FILE};
use crate::desktop::page::widgets::{Button, Empty, Pager};
use crate::desktop::page::{icons, words};
use crate::types::Bytes;

const VERSIONS_A_PAGE: usize = 25;

#[derive(Template)]
#[template(path = "versions.html")]
struct Versions {
    points: Vec<Point>,
    pager: Pager,
    heading: &'static str,
    buttons: Vec<Button>,
    comparison: Option<Comparison>,
    missing: Empty,
}

struct Point {
    address: Address,
    time: String,
    detail: String,
    is_chosen: bool,
    is_kept: bool,
}

pub(super) fn view(visit: &Visit) -> Result<View, Failure> {
    let path = visit.address.path();
    let versions: Vec<Logged> = visit.client().rows(Command::Log { path: path.clone() })?;
    let mut view = View {
        section: "files",
        crumbs: visit.crumbs(&path),
        title: visit.name(&path),
        ..View::default()
    };
    if versions.is_empty() {
        let text =
            "Versions are kept from the moment that a file is opened or saved on this device.";
        view.html = Empty::new(icons::CLOCK, "No versions yet", text).to_string();
    } else {
        view.subtitle = format!(
            "{}, newest first.",
            words::count(versions.len() as u64, "version")
        );
        view.html = timeline(visit, &versions).to_string();
    }
    Ok(view)
}

fn timeline(visit: &Visit, versions: &[Logged]) -> Versions {
    let here = visit.here();
    let path = here.path();
    let wanted = here.text("version");
    let index = versions
        .iter()
        .position(|row| row.version == wanted)
        .unwrap_or(0);
    let chosen = &versions[index];
    let older = versions[index + 1..].iter().find(|row| row.kept);
    let newest = versions[..index].iter().find(|row| row.kept);
    let against_newest = here.text("against") == "newest";
    let (heading, compared) = match (older, newest) {
        (_, Some(newest)) if against_newest => ("What has changed since", vec![chosen, newest]),
        (Some(older), _) => ("What changed in this version", vec![older, chosen]),
        (None, _) => ("The oldest version on this device", vec![chosen]),
    };
    let mut buttons = Vec::new();
    if chosen.kept {
        if newest.is_some() {
            let (label, against) = if against_newest {
                ("Compare with the one before", "")
            } else {
                ("Compare with the newest", "newest")
            };
            let address = here.clone().with("against", against).with("part", "");
            buttons.push(Button::link(label, address).styled("quiet"));
        }
        let restore = Address::of("restore", &path).with("at", &chosen.version);
        let restore = restore.with("then", Address::of("versions", &path).to_string());
        let style = if index > 0 { "primary" } else { "" };
        buttons.push(Button::action("Restore this version", restore, &here).styled(style));
    }
    let (shown, pager) = Pager::cut(versions, VERSIONS_A_PAGE, &here, "page");
    let point = |row: &Logged| Point {
        address: here.clone().with("version", &row.version).with("part", ""),
        time: words::time(row.time),
        detail: describe(row),
        is_chosen: row.version == chosen.version,
        is_kept: row.kept,
    };
    let missing = "It was never downloaded, or its space has been freed.";
    Versions {
        points: shown.iter().map(point).collect(),
        pager,
        heading: if chosen.kept { heading } else { "" },
        buttons,
        comparison: chosen.kept.then(|| compare(visit, &compared)),
        missing: Empty::new(icons::CLOCK, "This version is not on this device", missing),
    }
}

fn compare(visit: &Visit, versions: &[&Logged]) -> Comparison {
    let path = visit.address.path();
    let content = |row: &Logged| {
        if row.size > LARGEST_FILE {
            return Content::TooLarge;
        }
        let bytes = read(&visit.client(), &path, &row.version);
        bytes.map_or(Content::Other, |bytes| {
            Content::read(path.as_path(), &bytes)
        })
    };
    let column = |(row, class): (&&Logged, &'static str)| Column {
        class,
        title: match class {
            "older" => "Before".into(),
            "newer" => "After".into(),
            _ => "This version".into(),
        },
        detail: format!("{} · {}", words::time(row.time), describe(row)),
        content: content(row),
        picture: Address::of("picture", &path).with("version", &row.version),
    };
    let classes = match versions.len() {
        1 => ["base"; 2],
        _ => ["older", "newer"],
    };
    let columns = versions.iter().zip(classes).map(column).collect();
    Comparison::new(columns, 0, &visit.here())
}

/// `None` if it is not on this device, or too large.
pub(super) fn read(client: &Client, path: &Bytes, version: &str) -> Option<Vec<u8>> {
    let command = Command::Cat {
        path: path.clone(),
        at: version.into(),
    };
    let mut bytes = Vec::new();
    let asked = client.call::<()>(command, &[], |part| {
        if let Part::Data(more) = part {
            bytes.extend(more);
        }
        if bytes.len() as u64 > LARGEST_FILE {
            return Err(Failure::failed("it is too large to show"));
        }
        Ok(())
    });
    asked.ok().map(|()| bytes)
}

fn describe(row: &Logged) -> String {
    let origin = match row.origin.as_str() {
        "local" => "Saved here".into(),
        "share" => "From the share".into(),
        "merge" => "Merged".into(),
        _ if row.device.is_empty() => "From another device".into(),
        _ => format!("From {}", Bytes::from(row.device.as_str())),
    };
    let protected = if row.landmark { " · protected" } else { "" };
    format!("{origin} · {}{protected}", size(row.size))
}
