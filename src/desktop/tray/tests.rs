//! The tray's decisions, as tables.

use std::time::{Duration, Instant};

use serde_json::{Value, json};

use super::batch::Batch;
use super::link::{LinkNotices, Reach};
use super::state::{Heard, State};
use crate::commands::Status;
use crate::history::Event;
use crate::remote::Link;
use crate::types::Time;

/// A synced mount, but for `changes`.
fn status(changes: Value) -> Status {
    let mut status = json!({
        "link": "online", "why": "", "pending": 0, "pending_bytes": 0, "conflicts": 0,
        "problems": 0, "paused": false, "unfetched": 0, "unfetched_bytes": 0, "cached_bytes": 0,
        "history_bytes": 0, "warnings": [],
    });
    for (key, value) in changes.as_object().unwrap() {
        status[key] = value.clone();
    }
    serde_json::from_value(status).unwrap()
}

fn event(kind: &str, path: &str) -> Event {
    Event {
        time: Time(0),
        kind: kind.into(),
        path: path.into(),
        detail: String::new(),
    }
}

#[test]
fn a_status_comes_to_a_state_and_a_line() {
    use State::*;
    #[rustfmt::skip]
    let cases = [
        (json!({}), Synced, "Everything is on the share"),
        (json!({"local": 2}), Synced, "Synced, except 2 files by rule"),
        (json!({"doubt": "searching"}), Sending, "Checking…"),
        (json!({"doubt": "refilling"}), Sending, "Refilling the share"),
        (json!({"pending": 2}), Sending, "Sending 2 changes"),
        (json!({"pending": 1, "paused": true}), Paused, "Paused, with 1 change to send"),
        (json!({"link": "offline", "paused": true}), Offline, "Offline"),
        (json!({"link": "disconnected"}), Offline, "Disconnected"),
        (json!({"doubt": "never_reached"}), Offline, "The share is not found yet"),
        (json!({"link": "offline", "conflicts": 1}), NeedsYou, "1 conflict waits for you"),
        (json!({"conflicts": 2, "problems": 1}), NeedsYou, "2 conflicts and 1 problem wait for you"),
        (json!({"link": "held"}), NeedsYou, "The share is not the one it was"),
        (json!({"doubt": "maybe_unmounted"}), NeedsYou, "The share may not be mounted"),
    ];
    for (changes, state, line) in cases {
        let heard = Heard::Status(Box::new(status(changes)));
        assert_eq!(heard.summary(), (state, line.into()));
    }
}

#[test]
fn a_batch_comes_to_one_text() {
    type Events<'a> = &'a [(&'a str, &'a str)];
    let conflicts = ["a", "b", "c", "d"].map(|path| ("conflict", path));
    #[rustfmt::skip]
    let cases: [(Events, u64, &str); 7] = [
        (&[("added", "a"), ("unknown", "b")], 0, ""),
        (&conflicts, 0, ""),
        (&conflicts, 5, "5 conflicts wait for you|Changed on both sides: 4 files (a, b, c, …)"),
        (&[("merged", "a"), ("merged", "b")], 0, "Merged with changes on the share|a, b"),
        (&[("merged", "a"), ("space", "")], 0, "The cache is short of space|Merged with changes on the share: a"),
        (&[("space", "")], 1, "1 conflict waits for you|The cache is short of space"),
        (&[("restored", "a\nb")], 0, "A deletion was undone|a\\nb"),
    ];
    for (events, waiting, expected) in cases {
        let now = Instant::now();
        let mut batch = Batch::default();
        for (kind, path) in events {
            batch.add(&event(kind, path), now);
        }
        let status = status(json!({"conflicts": waiting}));
        let text = batch.take(Some(&status), now + Duration::from_secs(3));
        let told = text.map(|text| format!("{}|{}", text.title, text.lines.join("|")));
        assert_eq!(told.unwrap_or_default(), expected);
        assert_eq!(batch.due(), None);
    }
}

#[test]
fn a_batch_ends_when_it_is_quiet_or_old() {
    let steady: Vec<u64> = (0..45).collect();
    let cases: [(&[u64], &[u64]); 3] = [
        (&[0, 1, 2], &[5]),
        (&[0, 4], &[3, 13]),
        (&steady, &[30, 47]),
    ];
    for (events, expected) in cases {
        let start = Instant::now();
        let mut batch = Batch::default();
        let mut told = Vec::new();
        for second in 0..100 {
            let now = start + Duration::from_secs(second);
            if events.contains(&second) {
                batch.add(&event("merged", "a"), now);
            }
            if batch.take(None, now).is_some() {
                told.push(second);
            }
        }
        assert_eq!(told, expected);
    }
}

#[test]
fn a_link_is_told_of_once_it_is_steady() {
    use Link::*;
    type Timeline<'a> = &'a [(u64, Link)];
    let flapping = |period: u64| -> Vec<(u64, Link)> {
        let turn = |index: u64| (index * period, [Online, Offline][index as usize % 2]);
        (0..21).map(turn).collect()
    };
    #[rustfmt::skip]
    let cases: [(&str, Timeline, Timeline); 7] = [
        ("an outage", &[(0, Online), (5, Offline), (60, Online)], &[(15, Offline), (70, Online)]),
        ("a login with no network", &[(0, Offline), (60, Online)], &[]),
        ("by command", &[(0, Online), (5, Disconnected), (60, Online)], &[]),
        ("held from the start", &[(0, Held)], &[(3, Held)]),
        ("quick flaps", &flapping(4), &[]),
        ("slow flaps", &flapping(30), &[(40, Offline), (70, Online)]),
        ("a second outage that lasts", &[(0, Online), (5, Offline), (20, Online), (40, Offline)],
            &[(15, Offline), (30, Online), (915, Offline)]),
    ];
    for (name, changes, expected) in cases {
        let start = Instant::now();
        let mut notices = LinkNotices::default();
        let mut told = Vec::new();
        for second in 0..2000 {
            let now = start + Duration::from_secs(second);
            if let Some((_, link)) = changes.iter().find(|(at, _)| *at == second) {
                notices.observe(Reach::Link(*link), now);
            }
            if let Some(Reach::Link(link)) = notices.take(now) {
                told.push((second, link));
            }
        }
        assert_eq!(told, expected, "{name}");
        assert_eq!(notices.due(), None, "{name}");
    }
}
