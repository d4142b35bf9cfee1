//! The pins, what they still lack for a trip, and the space in use.

use askama::Template;

use super::{View, Visit};
use crate::commands::{PinRow, Status};
use crate::console::{Command, Failure, size};
use crate::desktop::page::address::Address;
use crate::desktop::page::icons;
use crate::desktop::page::standing::Headline;
use crate::desktop::page::widgets::{Button, Empty, List, Row, Tone};
use crate::types::Kind;

#[derive(Template)]
#[template(path = "offline.html")]
struct Offline {
    headline: Headline,
    space: [(&'static str, String); 3],
    list: List,
    empty: Empty,
}

pub(super) fn view(visit: &Visit, status: &Status) -> Result<View, Failure> {
    let here = visit.here();
    let mut pins: Vec<PinRow> = visit.client().rows(Command::Pins)?;
    pins.sort_by_key(|pin| pin.whole);
    let text =
        "Before a trip, choose the folders that you need. They are downloaded and kept up to date.";
    let mut empty = Empty::new(icons::PIN, "Nothing is kept offline yet", text);
    empty
        .buttons
        .push(Button::link("Choose folders", Address::to("files")).styled("primary"));
    let offline = Offline {
        headline: readiness(&pins),
        space: [
            ("Files on this device", size(status.cached_bytes)),
            ("Earlier versions", size(status.history_bytes)),
            ("Still to download", size(status.unfetched_bytes)),
        ],
        list: List::of(&pins, &here, "page", |pin| row(visit, pin)),
        empty,
    };
    Ok(View {
        section: "offline",
        title: "Kept offline".into(),
        is_live: true,
        html: offline.to_string(),
        ..View::default()
    })
}

fn readiness(pins: &[PinRow]) -> Headline {
    if pins.iter().all(|pin| pin.whole) {
        Headline {
            tone: Tone::Good,
            icon: icons::CHECK,
            title: "Ready for a trip".into(),
            text: "Everything that you keep offline is on this device.".into(),
        }
    } else {
        Headline {
            tone: Tone::Warning,
            icon: icons::WARNING,
            title: "Not ready for a trip yet".into(),
            text: "Some of what you keep offline is missing. Sync while you can reach the share."
                .into(),
        }
    }
}

fn row(visit: &Visit, pin: &PinRow) -> Row {
    let here = visit.here();
    let mut row = Row::of(&pin.path, Kind::Dir);
    row.icon = icons::PIN;
    row.name = visit.name(&pin.path);
    row.address = Some(Address::of("files", &pin.path));
    row.size = size(pin.bytes);
    row.badge = Some((Tone::Good, "Ready"));
    let unpin = Address::of("unpin", &pin.path);
    row.buttons
        .push(Button::action("Stop keeping", unpin, &here).styled("quiet"));
    if !pin.whole {
        row.badge = Some((Tone::Warning, "Incomplete"));
        row.detail = match pin.missing_bytes {
            0 => "Parts of it have not been looked at yet.".into(),
            bytes => format!("{} still to download.", size(bytes)),
        };
        row.buttons.push(Button::action(
            "Download",
            Address::of("pin", &pin.path),
            &here,
        ));
    }
    row
}
