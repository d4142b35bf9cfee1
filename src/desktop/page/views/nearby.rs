//! The devices on the network, and pairing with one.

use super::{Listing, View, Visit, no_such_page};
use crate::commands::Status;
use crate::console::{Command, Failure, Subrequest};
use crate::desktop::page::address::Address;
use crate::desktop::page::icons;
use crate::desktop::page::views::confirm::Confirm;
use crate::desktop::page::widgets::{Banner, Button, Empty, List, Row, Search, Tone};
use crate::devices::{DeviceRow, NeighbourRow, Standing, WHAT_TRUST_ALLOWS};
use crate::types::{Bytes, Kind};

pub(super) fn in_sight(visit: &Visit) -> Result<Vec<NeighbourRow>, Failure> {
    visit.client().rows(Command::Nearby {
        all: false,
        turn: None,
    })
}

pub(super) fn view(visit: &Visit, status: &Status) -> Result<View, Failure> {
    let here = visit.here();
    let mut view = View {
        section: "nearby",
        title: "Nearby".into(),
        is_live: true,
        ..View::default()
    };
    let is_on: bool = visit.client().row(Command::Part(Subrequest::IsNearbyOn))?;
    if !is_on || status.paused {
        view.html = idle(is_on, &here).to_string();
        return Ok(view);
    }
    let known: Vec<DeviceRow> = visit.client().rows(Command::DEVICES)?;
    let mut devices = in_sight(visit)?;
    for away in known.iter().filter(|known| !known.this) {
        if devices
            .iter()
            .all(|seen| seen.fingerprint != away.fingerprint)
        {
            devices.push(NeighbourRow {
                name: away.name.clone(),
                fingerprint: away.fingerprint.clone(),
                trusted: true,
                state: Standing::Unreachable,
            });
        }
    }
    let search = Search::at(&here);
    search.narrow(&mut devices, |device| device.name.clone());

    view.buttons
        .push(Button::action("Turn off", Address::to("hide"), &here));
    let own = known.iter().filter(|known| known.this).map(|own| {
        let text = format!(
            "This device is “{}”, with the fingerprint {}.",
            own.name,
            spaced(&own.fingerprint)
        );
        Banner::new(Tone::Plain, text)
    });
    let nobody =
        "A colleague shows up here when both of you have turned this on, on the same network.";
    let listing = Listing {
        banners: own.collect(),
        list: List::of(&devices, &here, "page", |device| row(device, &here)),
        empty: search.empty(Empty::new(icons::LAPTOP, "Nobody is in sight", nobody)),
        search,
    };
    view.html = listing.to_string();
    Ok(view)
}

fn idle(is_paused: bool, here: &Address) -> Empty {
    if is_paused {
        let text = "While transfers are paused, this device is hidden, and looks for no others.";
        return Empty::new(icons::LAPTOP, "Paused", text);
    }
    let text = "Colleagues on one network can see each other’s work within seconds, without the share. \
        Everybody on the network then sees this device’s name. Nothing moves until two devices trust each other.";
    let mut empty = Empty::new(icons::LAPTOP, "Work together without the share", text);
    let turn_on = Button::action("Turn on", Address::to("announce"), here);
    empty.buttons.push(turn_on.styled("primary"));
    empty
}

fn row(device: &NeighbourRow, here: &Address) -> Row {
    let about = |name| Address::to(name).with("device", &device.fingerprint);
    let button = if device.trusted {
        Button::action("Stop trusting", about("distrust"), here).styled("quiet")
    } else {
        Button::link("Pair…", about("pair"))
    };
    Row {
        badge: Some(match device.state {
            Standing::Untrusted => (Tone::Plain, "Not trusted"),
            Standing::Connecting => (Tone::Busy, "Connecting"),
            Standing::Waiting => (Tone::Warning, "Has yet to trust you"),
            Standing::Paired => (Tone::Good, "Paired"),
            Standing::Unreachable => (Tone::Plain, "Out of reach"),
            Standing::OtherShare => (Tone::Bad, "Another share"),
        }),
        buttons: vec![button],
        ..device_row(&device.name, &device.fingerprint)
    }
}

fn device_row(name: &str, fingerprint: &str) -> Row {
    Row {
        icon: icons::LAPTOP,
        name: Bytes::from(name).to_string(),
        detail: spaced(fingerprint),
        ..Row::of(&Bytes::default(), Kind::File)
    }
}

/// The question before a device is trusted.
pub(super) fn pair(visit: &Visit) -> Result<View, Failure> {
    let fingerprint = visit.address.text("device");
    let known: Vec<DeviceRow> = visit.client().rows(Command::DEVICES)?;
    let own = known.first().ok_or_else(no_such_page)?;
    let devices = in_sight(visit)?;
    let other = devices
        .iter()
        .find(|device| device.fingerprint == fingerprint);
    let other = other.ok_or_else(|| Failure::failed("That device is no longer in sight."))?;
    let both = [
        (other.name.clone(), &other.fingerprint),
        (format!("{} (this device)", own.name), &own.fingerprint),
    ];
    let back = Address::to("nearby");
    let trust = Address::to("trust").with("device", fingerprint);
    let confirm = Confirm {
        text: format!(
            "Go on only if the other screen shows the same two fingerprints. {WHAT_TRUST_ALLOWS}"
        ),
        buttons: [
            Button::link("Cancel", back.clone()),
            Button::action("They match: trust it", trust, &back).styled("primary"),
        ],
        changes: List::of(&both, &back, "page", |(name, fingerprint)| {
            device_row(name, fingerprint)
        }),
    };
    Ok(View {
        section: "nearby",
        title: format!("Trust “{}”?", Bytes::from(&*other.name)),
        html: confirm.to_string(),
        ..View::default()
    })
}

/// In groups of four, to be read aloud.
fn spaced(fingerprint: &str) -> String {
    let groups = fingerprint
        .as_bytes()
        .chunks(4)
        .map(String::from_utf8_lossy);
    Vec::from_iter(groups).join(" ")
}
