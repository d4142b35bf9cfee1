//! One folder of the tree, with what is on this device and what is kept there.

use super::{Listing, View, Visit};
use crate::commands::Listed;
use crate::console::{Command, Exit, Failure, size};
use crate::desktop::page::address::Address;
use crate::desktop::page::widgets::{Button, Empty, List, Row, Search, Tone};
use crate::desktop::page::{icons, words};
use crate::types::Kind;

pub(super) fn view(visit: &Visit) -> Result<View, Failure> {
    let here = visit.here();
    let path = here.path();
    let mut view = View {
        section: "files",
        crumbs: visit.crumbs(&path),
        title: visit.name(&path),
        is_live: true,
        ..View::default()
    };
    let mut entries: Vec<Listed> = match visit.client().rows(Command::Ls { path: path.clone() }) {
        Err(failure) if failure.exit == Exit::Unreachable => {
            let text = "It has not been opened on this device, and the share is out of reach.";
            view.html = Empty::new(icons::FOLDER, "This folder is online only", text).to_string();
            return Ok(view);
        }
        entries => entries?,
    };
    view.subtitle = summary(&entries);
    if entries.iter().any(|entry| !entry.pinned) {
        let pin = Address::of("pin", &path);
        view.buttons
            .push(Button::action("Keep all of it offline", pin, &here));
    }
    let search = Search::at(&here);
    search.narrow(&mut entries, |entry| words::name(&entry.path));
    entries.sort_by_cached_key(|entry| (entry.kind != Kind::Dir, entry.path.to_ascii_lowercase()));
    let text = "What you save in it is sent to the share.";
    let listing = Listing {
        banners: Vec::new(),
        list: List::of(&entries, &here, "page", |entry| row(entry, &here)),
        empty: search.empty(Empty::new(icons::FOLDER, "This folder is empty", text)),
        search,
    };
    view.html = listing.to_string();
    Ok(view)
}

fn summary(entries: &[Listed]) -> String {
    let items = words::count(entries.len() as u64, "item");
    match entries.iter().filter(|entry| !entry.whole).count() {
        _ if entries.is_empty() => String::new(),
        0 => format!("{items}. All of it can be used offline."),
        missing => format!(
            "{items}. Not fully on this device: {}.",
            words::number(missing as u64)
        ),
    }
}

fn row(entry: &Listed, here: &Address) -> Row {
    let mut row = Row::of(&entry.path, entry.kind);
    row.folder.clear();
    row.badge = Some(badge(entry));
    row.address = match entry.kind {
        _ if entry.state == "conflict" => Some(Address::of("conflict", &entry.path)),
        Kind::Dir => Some(Address::of("files", &entry.path)),
        Kind::File => Some(Address::of("versions", &entry.path)),
        _ => None,
    };
    if entry.kind == Kind::File {
        row.size = size(entry.size);
    }
    let action =
        |label, name| Button::action(label, Address::of(name, &entry.path), here).styled("quiet");
    if entry.pinned {
        row.buttons.push(action("Stop keeping", "unpin"));
    } else if matches!(entry.kind, Kind::File | Kind::Dir) {
        if matches!(entry.state.as_str(), "cached" | "partial") {
            row.buttons.push(action("Free up space", "free"));
        }
        row.buttons.push(action("Keep offline", "pin"));
    }
    row
}

fn badge(entry: &Listed) -> (Tone, &'static str) {
    match entry.state.as_str() {
        "conflict" => (Tone::Warning, "Conflict"),
        "pending" => (Tone::Busy, "Unsent"),
        "local" => (Tone::Plain, "Only on this device"),
        _ if entry.pinned && entry.whole => (Tone::Good, "Kept offline"),
        _ if entry.pinned => (Tone::Warning, "Still to download"),
        _ if entry.whole => (Tone::Good, "On this device"),
        "remote" => (Tone::Plain, "Online only"),
        _ => (Tone::Plain, "Not all here"),
    }
}
