//! One conflict: both sides beside their base, and the ways to resolve it.

use askama::Template;

use super::{View, Visit};
use crate::commands::{ConflictRow, Side, Sides};
use crate::console::{Client, Command, Failure, Keep, Part, Subrequest, size};
use crate::desktop::page::address::Address;
use crate::desktop::page::compare::{Column, Comparison};
use crate::desktop::page::content::{Content, LARGEST_FILE};
use crate::desktop::page::widgets::{Button, Empty};
use crate::desktop::page::{icons, words};
use crate::overlay::Seen;
use crate::types::{Bytes, Kind};

const MERGES: [(Keep, &str, &str); 3] = [
    (Keep::PreferMine, "prefer-mine", "Prefer mine"),
    (Keep::PreferTheirs, "prefer-theirs", "Prefer theirs"),
    (Keep::BothLines, "both-lines", "Keep both lines"),
];
const WHOLE_FILES: [(&str, &str); 3] = [
    ("mine", "Keep mine"),
    ("theirs", "Keep theirs"),
    ("both", "Keep both"),
];

#[derive(Template)]
#[template(path = "conflict.html")]
struct Conflict {
    merges: Vec<Button>,
    whole_files: Vec<Button>,
    comparison: Comparison,
}

pub(super) fn view(visit: &Visit) -> Result<View, Failure> {
    let path = visit.address.path();
    let here = visit.here();
    let client = visit.client();
    let all: Vec<ConflictRow> = client.rows(Command::Conflicts)?;
    let mut view = View {
        section: "overview",
        crumbs: visit.crumbs(&path),
        title: visit.name(&path),
        ..View::default()
    };
    let Some(index) = all.iter().position(|row| row.path == path) else {
        view.html = resolved(&path, all.first()).to_string();
        return Ok(view);
    };
    let row = &all[index];
    let sides = read_sides(&client, row);
    // The contents were read after the row, and they are what the user sees.
    let seen = seen_text(sides.as_ref().map_or(row.seen, |sides| sides.seen));
    let mut then = Address::to("overview");
    if all.len() > 1 {
        then = Address::of("conflict", &all[(index + 1) % all.len()].path);
        let previous = &all[(index + all.len() - 1) % all.len()];
        view.buttons.push(Button::link(
            "Previous",
            Address::of("conflict", &previous.path),
        ));
        view.buttons.push(Button::link("Next", then.clone()));
    }
    let choice = |keep: &str, label: &str| {
        let address = Address::of("resolve", &path)
            .with("keep", keep)
            .with("seen", &seen);
        Button::action(label, address.with("then", then.to_string()), &here)
    };
    let question = Command::Part(Subrequest::WaysToMerge(path.clone()));
    let ways: Vec<Keep> = client.rows(question).unwrap_or_default();
    let merges = MERGES.iter().filter(|merge| ways.contains(&merge.0));
    let conflict = Conflict {
        merges: merges
            .map(|(_, keep, label)| choice(keep, label).styled("primary"))
            .collect(),
        whole_files: WHOLE_FILES.map(|(keep, label)| choice(keep, label)).into(),
        comparison: comparison(row, sides.as_ref(), &seen, &here),
    };
    view.subtitle = format!(
        "Conflict {} of {}. {}",
        words::number(index as u64 + 1),
        words::number(all.len() as u64),
        words::reason(&row.reason)
    );
    view.html = conflict.to_string();
    Ok(view)
}

fn resolved(path: &Bytes, next: Option<&ConflictRow>) -> Empty {
    let mut empty = Empty::new(
        icons::CHECK,
        "No conflict here",
        "Nothing about this file waits for you.",
    );
    empty
        .buttons
        .push(Button::link("Versions", Address::of("versions", path)));
    if let Some(next) = next {
        let button = Button::link("Next conflict", Address::of("conflict", &next.path));
        empty.buttons.push(button.styled("primary"));
    }
    empty
}

pub(super) fn seen_text(seen: Seen) -> String {
    serde_json::to_string(&seen).unwrap_or_default()
}

fn is_too_large(row: &ConflictRow) -> bool {
    row.mine.size.max(row.theirs.size) > LARGEST_FILE
}

/// `None` unless both are files that can be read. Such a conflict can still be resolved.
pub(super) fn read_sides(client: &Client, row: &ConflictRow) -> Option<Sides> {
    if is_too_large(row) {
        return None;
    }
    let mut head = None;
    let mut data = Vec::new();
    let question = Command::Part(Subrequest::Sides(row.path.clone()));
    let asked = client.call::<(Seen, [usize; 3])>(question, &[], |part| {
        match part {
            Part::Row(row) => head = Some(row),
            Part::Data(more) => data.extend(more),
            Part::Progress(_) => {}
        }
        Ok(())
    });
    asked.ok()?;
    let (seen, [base_length, mine_length, _]) = head?;
    let (base, rest) = data.split_at_checked(base_length)?;
    let (mine, theirs) = rest.split_at_checked(mine_length)?;
    Some(Sides {
        base: base.into(),
        mine: mine.into(),
        theirs: theirs.into(),
        seen,
    })
}

fn comparison(row: &ConflictRow, sides: Option<&Sides>, seen: &str, here: &Address) -> Comparison {
    let column = |class: &'static str, title: &str, detail, bytes: Option<&Vec<u8>>| Column {
        class,
        title: title.into(),
        detail,
        content: match bytes {
            Some(bytes) => Content::read(row.path.as_path(), bytes),
            None if is_too_large(row) => Content::TooLarge,
            None => Content::Other,
        },
        picture: Address::of("picture", &row.path)
            .with("side", class)
            .with("seen", seen),
    };
    let mine = column(
        "mine",
        "Mine",
        describe(&row.mine),
        sides.map(|sides| &sides.mine),
    );
    let theirs = column(
        "theirs",
        "Theirs",
        describe(&row.theirs),
        sides.map(|sides| &sides.theirs),
    );
    match sides {
        Some(sides) if !sides.base.is_empty() => {
            let detail = format!("Before both changes · {}", size(sides.base.len() as u64));
            let base = column("base", "Base", detail, Some(&sides.base));
            Comparison::new(vec![mine, base, theirs], 1, here)
        }
        _ => Comparison::new(vec![mine, theirs], 0, here),
    }
}

fn describe(side: &Side) -> String {
    let what = match side.kind {
        Kind::File => size(side.size),
        Kind::Dir => "a folder".into(),
        Kind::Symlink => "a link".into(),
        _ => "a special file".into(),
    };
    format!("{} · {what}", words::time(side.mtime))
}
