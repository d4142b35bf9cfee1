//! How the mount stands, and what waits for a decision.

use askama::Template;

use super::{View, Visit};
use crate::commands::{ConflictRow, Status};
use crate::console::{Command, Failure, size};
use crate::desktop::page::address::Address;
use crate::desktop::page::standing::{self, Headline};
use crate::desktop::page::widgets::{Banner, Button, Empty, List, Row};
use crate::desktop::page::{icons, words};
use crate::overlay::Problem;
use crate::types::Kind;

#[derive(Template)]
#[template(path = "overview.html")]
struct Overview {
    headline: Headline,
    banners: Vec<Banner>,
    figures: [Figure; 3],
    conflicts: List,
    problems: List,
    empty: Empty,
}

struct Figure {
    view: &'static str,
    label: &'static str,
    value: String,
}

pub(super) fn view(visit: &Visit, status: &Status) -> Result<View, Failure> {
    let here = visit.here();
    let conflicts: Vec<ConflictRow> = visit.client().rows(Command::Conflicts)?;
    let problems: Vec<Problem> = visit.client().rows(Command::Problems)?;
    let calm = "When you and somebody else change the same part of a file, it shows up here.";
    let overview = Overview {
        headline: standing::headline(status),
        banners: standing::warnings(status, &here),
        figures: figures(status),
        conflicts: List::of(&conflicts, &here, "page", conflict_row),
        problems: List::of(&problems, &here, "problems", |row| problem_row(row, &here)),
        empty: Empty::new(icons::CONFLICT, "No conflicts", calm),
    };
    Ok(View {
        section: "overview",
        title: "Overview".into(),
        is_live: true,
        html: overview.to_string(),
        ..View::default()
    })
}

fn figures(status: &Status) -> [Figure; 3] {
    [
        Figure {
            view: "unsent",
            label: "Unsent",
            value: match status.pending {
                0 => "Nothing".into(),
                pending => words::count(pending, "change"),
            },
        },
        Figure {
            view: "offline",
            label: "Still to download",
            value: match status.unfetched {
                0 => "Nothing".into(),
                files => words::count(files, "file"),
            },
        },
        Figure {
            view: "files",
            label: "Space used on this device",
            value: size(status.cached_bytes + status.history_bytes),
        },
    ]
}

fn conflict_row(conflict: &ConflictRow) -> Row {
    let address = Address::of("conflict", &conflict.path);
    Row {
        address: Some(address.clone()),
        detail: words::reason(&conflict.reason),
        buttons: vec![Button::link("Resolve…", address)],
        ..Row::of(&conflict.path, conflict.mine.kind)
    }
}

fn problem_row(problem: &Problem, here: &Address) -> Row {
    let path = &problem.path;
    let mut row = Row::of(path, Kind::File);
    row.icon = icons::WARNING;
    let (skip, retry) = match words::deferred_deletions(&problem.error) {
        Some(sentence) => {
            row.detail = sentence;
            ("Bring them back…", "Delete them…")
        }
        None => {
            row.detail = words::plain(&problem.error);
            ("Give up…", "Send again…")
        }
    };
    row.buttons
        .push(Button::asking(skip, "skip", path, here).styled("quiet"));
    row.buttons.push(Button::asking(retry, "retry", path, here));
    row
}
