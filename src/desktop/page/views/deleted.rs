//! What was deleted, here or on the share.

use super::{Listing, View, Visit};
use crate::commands::{DeletedBy, DeletedRow};
use crate::console::{Command, Failure};
use crate::desktop::page::address::Address;
use crate::desktop::page::widgets::{Button, Empty, List, Row, Search, Tone};
use crate::desktop::page::{icons, words};
use crate::types::Kind;

pub(super) fn view(visit: &Visit) -> Result<View, Failure> {
    let here = visit.here();
    let mut rows: Vec<DeletedRow> = visit
        .client()
        .rows(Command::Deleted { path: here.path() })?;
    let search = Search::at(&here);
    search.narrow(&mut rows, |row| row.path.to_string());
    let text = "What you or others delete shows up here, so that you can bring it back.";
    let listing = Listing {
        banners: Vec::new(),
        list: List::of(&rows, &here, "page", |deleted| row(deleted, &here)),
        empty: search.empty(Empty::new(icons::TRASH, "Nothing has been deleted", text)),
        search,
    };
    Ok(View {
        section: "deleted",
        title: "Deleted".into(),
        subtitle: "Newest first. Restoring puts things back where they were.".into(),
        is_live: true,
        html: listing.to_string(),
        ..View::default()
    })
}

fn row(deleted: &DeletedRow, here: &Address) -> Row {
    let mut row = Row::of(&deleted.path, deleted.kind);
    let place = match deleted.by {
        DeletedBy::Here => "on this device",
        DeletedBy::Share => "on the share",
    };
    row.detail = format!("{} · deleted {place}", words::time(deleted.time));
    let is_folder = deleted.kind == Kind::Dir;
    if is_folder {
        row.size = words::count(deleted.files, "file");
    } else {
        row.address = Some(Address::of("versions", &deleted.path));
    }
    if deleted.pending {
        row.badge = Some((Tone::Busy, "Still on the share"));
    } else if !deleted.kept && is_folder {
        row.badge = Some((Tone::Warning, "Not all of it was kept"));
    } else if !deleted.kept {
        row.badge = Some((Tone::Plain, "No copy on this device"));
        return row;
    }
    let restore = Address::of("restore", &deleted.path);
    row.buttons.push(Button::action("Restore", restore, here));
    row
}
