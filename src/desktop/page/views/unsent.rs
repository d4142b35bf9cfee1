//! The changes that are not on the share yet.

use super::{Listing, View, Visit};
use crate::commands::{Pending, Status};
use crate::console::{Command, Failure, size};
use crate::desktop::page::address::Address;
use crate::desktop::page::widgets::{Button, Empty, List, Row, Search, Tone};
use crate::desktop::page::{icons, standing, words};
use crate::types::Kind;

pub(super) fn view(visit: &Visit, status: &Status) -> Result<View, Failure> {
    let here = visit.here();
    let mut changes: Vec<Pending> = visit.client().rows(Command::Pending)?;
    let mut view = View {
        section: "unsent",
        title: "Unsent".into(),
        is_live: true,
        ..View::default()
    };
    let search = Search::at(&here);
    if !changes.is_empty() {
        let count = words::count(changes.len() as u64, "change");
        let size = size(status.pending_bytes);
        view.subtitle = format!("{count}, {size}. {}", standing::outlook(status));
    }
    if !changes.is_empty() && search.text.is_empty() {
        view.buttons
            .push(Button::asking("Discard all…", "discard", b"", &here));
    }
    search.narrow(&mut changes, |change| change.path.to_string());
    let with_discard = |change: &Pending| Row {
        buttons: vec![Button::asking("Discard…", "discard", &change.path, &here).styled("quiet")],
        ..row(change)
    };
    let nothing = Empty::new(
        icons::CHECK,
        "Nothing waits to be sent",
        standing::outlook(status),
    );
    let listing = Listing {
        banners: standing::warnings(status, &here),
        list: List::of(&changes, &here, "page", with_discard),
        empty: search.empty(nothing),
        search,
    };
    view.html = listing.to_string();
    Ok(view)
}

pub(super) fn row(change: &Pending) -> Row {
    let mut row = Row::of(&change.path, Kind::File);
    row.badge = Some(match change.change.as_str() {
        "create" => (Tone::Good, "New"),
        "delete" => (Tone::Bad, "Deleted"),
        "rename" => (Tone::Busy, "Moved"),
        "edit" => (Tone::Busy, "Edited"),
        _ => (Tone::Plain, "Properties"),
    });
    if change.change == "edit" {
        row.address = Some(Address::of("versions", &change.path));
    }
    if let Some(from) = &change.from {
        row.detail = format!("Was “{from}”.");
    }
    row
}
