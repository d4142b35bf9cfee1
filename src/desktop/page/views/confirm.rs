//! The question before an action that gives something up.

use askama::Template;

use super::{View, Visit, no_such_page, unsent};
use crate::commands::{Pending, Status};
use crate::console::{Client, Command, Failure};
use crate::desktop::page::address::Address;
use crate::desktop::page::widgets::{Button, List};
use crate::desktop::page::words;
use crate::types::Bytes;

#[derive(Template)]
#[template(path = "confirm.html")]
pub(super) struct Confirm {
    pub text: String,
    pub buttons: [Button; 2],
    pub changes: List,
}

struct Question {
    title: String,
    text: &'static str,
    yes: &'static str,
}

pub(super) fn view(visit: &Visit, status: &Status) -> Result<View, Failure> {
    let here = visit.here();
    let path = here.path();
    let action = here.text("action");
    let back = here.address("back").unwrap_or(Address::to("overview"));
    let mut address = Address::of(action, &path);
    let mut changes = Vec::new();
    if action == "discard" {
        changes = changes_below(&visit.client(), &path)?;
        address = address.with("seen", fingerprint(&changes));
    }
    let question = question(action, &visit.name(&path), changes.len()).ok_or_else(no_such_page)?;
    let mut text = question.text.to_owned();
    if let Some(resting) = &status.resting
        && matches!(action, "sync" | "reconnect" | "accept" | "refill")
    {
        let deletions = words::count(resting.deletions, "deletion");
        let name = visit.name(&resting.path);
        text += &format!(" This also sends {deletions} in “{name}”, which cannot be undone.");
    }
    let confirm = Confirm {
        text,
        buttons: [
            Button::link("Cancel", back.clone()),
            Button::action(question.yes, address, &back).styled("danger"),
        ],
        changes: List::of(&changes, &here, "page", unsent::row),
    };
    Ok(View {
        section: if action == "discard" {
            "unsent"
        } else {
            "overview"
        },
        title: question.title,
        html: confirm.to_string(),
        ..View::default()
    })
}

fn question(action: &str, name: &str, changes: usize) -> Option<Question> {
    Some(match action {
        "discard" => Question {
            title: format!("Discard {}?", words::count(changes as u64, "change")),
            text: "These go back to how they are on the share. What you had saved stays under Versions or Deleted.",
            yes: "Discard",
        },
        "skip" => Question {
            title: format!("Give up the change to “{name}”?"),
            text: "It will not be sent, and the share stays as it is.",
            yes: "Give up",
        },
        "retry" => Question {
            title: format!("Send the change to “{name}” again?"),
            text: "If it was held back because many files were deleted, all of them are now deleted on the share.",
            yes: "Send",
        },
        "accept" => Question {
            title: "Trust the share as it is now?".into(),
            text: "Files that it no longer has disappear from this device too, and unsent changes are sent to it.",
            yes: "Trust the share",
        },
        "refill" => Question {
            title: "Refill the share from this device?".into(),
            text: "Every file that is on this device and missing on the share is sent to it.",
            yes: "Refill",
        },
        "sync" | "reconnect" => Question {
            title: "Delete on the share now?".into(),
            text: "All your changes are sent.",
            yes: "Delete and sync",
        },
        _ => return None,
    })
}

/// What discarding `path` would give up.
pub fn changes_below(client: &Client, path: &Bytes) -> Result<Vec<Pending>, Failure> {
    let is_below = |other: &Bytes| other.as_path().starts_with(path.as_path());
    let mut changes: Vec<Pending> = client.rows(Command::Pending)?;
    changes.retain(|change| is_below(&change.path) || change.from.as_ref().is_some_and(is_below));
    Ok(changes)
}

/// Ties the answer to the list that the question showed.
pub fn fingerprint(changes: &[Pending]) -> String {
    blake3::hash(&serde_json::to_vec(changes).unwrap_or_default()).to_string()
}
