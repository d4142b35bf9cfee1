//! Imports point down the table in `docs/design.md`, and nothing below `devices` knows of
//! revisions.

use std::fs;
use std::path::{Path, PathBuf};

/// From the top down. Those in one row do not use each other, except that `cache` is built on the
/// other three.
const ROOMS: [&[&str]; 10] = [
    &["daemon"],
    &["desktop"],
    &["console"],
    &["commands"],
    &["devices"],
    &["overlay"],
    &["replaylog"],
    &["cache"],
    &["history", "merge", "remote"],
    &["types"],
];

fn floor_of(room: &str) -> usize {
    ROOMS
        .iter()
        .position(|row| row.contains(&room))
        .unwrap_or_else(|| panic!("src/{room} is not in the table"))
}

/// Each file of the program, with its room and its text. Tests and fuzz targets may use any room,
/// and are left out.
fn sources() -> Vec<(String, PathBuf, String)> {
    let src = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let mut sources = Vec::new();
    for entry in walkdir::WalkDir::new(&src).min_depth(2) {
        let path = entry.unwrap().into_path();
        let inside = path.strip_prefix(&src).unwrap().to_owned();
        let is_test = inside
            .iter()
            .any(|name| name == "tests" || name == "tests.rs" || name == "fuzz");
        if inside
            .extension()
            .is_some_and(|extension| extension == "rs")
            && !is_test
        {
            let room = inside.iter().next().unwrap().to_str().unwrap().to_owned();
            sources.push((room, inside, fs::read_to_string(path).unwrap()));
        }
    }
    assert!(sources.len() > 100);
    sources
}

#[test]
fn imports_point_down() {
    for (room, path, text) in sources() {
        for rest in text.split("crate::").skip(1) {
            let used: String = rest.chars().take_while(char::is_ascii_lowercase).collect();
            assert!(
                !used.is_empty(),
                "{}: import each room on its own line",
                path.display()
            );
            assert!(
                used == room || floor_of(&used) > floor_of(&room),
                "{} uses {used}",
                path.display()
            );
        }
    }
}

#[test]
fn nothing_below_devices_names_a_revision() {
    for (room, path, text) in sources() {
        // Office formats have revisions of their own: tracked changes, and counts of saves.
        let is_below = floor_of(&room) > floor_of("devices") && room != "merge";
        assert!(
            !is_below || !text.to_lowercase().contains("revision"),
            "{} does",
            path.display()
        );
    }
}
