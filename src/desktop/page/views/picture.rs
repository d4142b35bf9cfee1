//! The only place where a file's own bytes are served.

use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};

use super::{Visit, conflict, versions};
use crate::commands::ConflictRow;
use crate::console::Command;
use crate::desktop::page::content::picture_type;

pub(super) fn serve(visit: &Visit) -> Response {
    let bytes = match visit.address.text("version") {
        "" => side_of_conflict(visit),
        version => versions::read(&visit.client(), &visit.address.path(), version),
    };
    let bytes = bytes.unwrap_or_default();
    match picture_type(&bytes) {
        Some(media_type) => ([(header::CONTENT_TYPE, media_type)], bytes).into_response(),
        None => StatusCode::NOT_FOUND.into_response(),
    }
}

/// `None` once a side has changed, so that the page never shows a mix of two moments.
fn side_of_conflict(visit: &Visit) -> Option<Vec<u8>> {
    let path = visit.address.path();
    let rows: Vec<ConflictRow> = visit.client().rows(Command::Conflicts).ok()?;
    let row = rows.iter().find(|row| row.path == path)?;
    let sides = conflict::read_sides(&visit.client(), row)?;
    if conflict::seen_text(sides.seen) != visit.address.text("seen") {
        return None;
    }
    match visit.address.text("side") {
        "mine" => Some(sides.mine),
        "base" => Some(sides.base),
        "theirs" => Some(sides.theirs),
        _ => None,
    }
}
