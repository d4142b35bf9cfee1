//! Taking things back, as the kernel and a terminal see it.

use std::fs::{self, File};
use std::path::PathBuf;

use serde_json::json;

use crate::rig::*;

/// A disconnected mount that has listed twelve photos, read none, and deleted them all.
fn without_photos(scratch: &Scratch) -> (PathBuf, Mount) {
    let share = scratch.dir("share");
    put(share.join("note"), "note");
    for number in 0..12 {
        put(share.join(format!("my photos/{number}")), "pixels");
    }
    let mount = Mount::new(scratch, &share, "");
    assert_eq!(
        (
            read(mount.join("note")),
            names(mount.join("my photos")).len()
        ),
        ("note".into(), 12)
    );
    names(&mount.path);
    mount.run(&["disconnect"]);
    fs::remove_dir_all(mount.join("my photos")).unwrap();
    (share, mount)
}

#[test]
fn discard_shows_at_once_in_the_mount() {
    let scratch = Scratch::new();
    let (share, mount) = without_photos(&scratch);
    put(mount.join("note"), "a longer note");
    put(mount.join("new/draft"), "draft");
    let status = mount.run(&["status"]);
    assert!(
        status.starts_with("Not on the share yet: 3 changes (18 B) and 13 deletions.\n"),
        "{status}"
    );
    assert!(status.contains("`stashfs restore 'my photos'`"), "{status}");
    mount
        .command(&["discard", "note", "missing"])
        .refuses(1, "missing");
    assert_eq!(mount.json(&["discard", "."]).as_array().unwrap().len(), 16);
    assert_eq!(names(&mount.path), ["my photos", "note"]);
    assert_eq!(
        (
            read(mount.join("note")),
            names(mount.join("my photos")).len()
        ),
        ("note".into(), 12)
    );
    assert_eq!(mount.json(&["reconnect"])["sent"], json!(0));
    assert_same(&mount.path, &share);
}

#[test]
fn reconnect_asks_before_a_deletion_that_history_could_not_undo() {
    for (key, exit_code, names_left) in [("q", 4, 2), ("r", 0, 2), ("d", 0, 1)] {
        let scratch = Scratch::new();
        let (share, mount) = without_photos(&scratch);
        let mut terminal = Terminal::run(mount.command(&["reconnect"]));
        terminal.expect("[q]uit? ");
        terminal.press(key);
        assert_eq!(terminal.exit_code(), Some(exit_code), "{key}");
        assert_eq!(names(&share).len(), names_left, "{key}");
        assert_eq!(mount.join("my photos").exists(), key == "r");
    }
}

#[test]
fn status_answers_while_programs_hold_every_descriptor() {
    let scratch = Scratch::new();
    let mount = Mount::new(&scratch, &scratch.dir("share"), "");
    names(&mount.path);
    mount.run(&["disconnect"]);
    command("prlimit")
        .arg(format!("--pid={}", mount.pid()))
        .arg("--nofile=112:128")
        .exits(0);
    let open = (0..128).map_while(|number| File::create(mount.join(number.to_string())).ok());
    let open: Vec<File> = open.collect();
    assert!(open.len() < 128);
    for _ in 0..3 {
        assert_eq!(mount.json(&["status"])["link"], json!("disconnected"));
    }
}
