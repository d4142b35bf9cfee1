//! `stashfs ui`: each action, as a browser would ask for it.

mod chromium;
mod guards;
mod http;

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::process::Command;

use serde_json::Value;

use self::http::{Reply, request};
use crate::rig::*;

struct Page {
    server: Process,
    url: String,
}

impl Page {
    fn of(scratch: &Scratch, mount: &Mount, words: &[&str]) -> Self {
        Self::start(scratch, mount.command(&["ui", "--no-open"]).args(words))
    }

    fn start(scratch: &Scratch, command: &mut Command) -> Self {
        let said = tempfile::NamedTempFile::new_in(scratch.path("")).unwrap();
        let server = command.arg("--json").stdout(said.reopen().unwrap()).start();
        until("the address is printed", || read(&said).ends_with("}\n"));
        let said: Value = serde_json::from_str(&read(&said)).unwrap();
        let url = said["url"].as_str().unwrap().into();
        Self { server, url }
    }

    fn origin(&self) -> String {
        format!("http://{}", self.url.split('/').nth(2).unwrap())
    }

    fn secret(&self) -> &str {
        self.url.split('/').nth(3).unwrap()
    }

    fn at(&self, address: &str) -> String {
        format!("{}/{address}", self.url.rsplit_once('/').unwrap().0)
    }

    fn get(&self, address: &str) -> Reply {
        request("GET", &self.at(address), &[], "")
    }

    /// Returns the page that shows the action's outcome.
    fn post(&self, address: &str) -> Reply {
        let reply = request("POST", &self.at(address), &[("Origin", &self.origin())], "");
        let next = reply.header("location");
        until("the action ends", || {
            self.get(next)
                .body
                .contains("data-frame><div class=\"banner")
        });
        self.get(next)
    }

    #[track_caller]
    fn click(&self, view: &str, label: &str) -> Reply {
        self.post(&self.get(view).target(label))
    }

    #[track_caller]
    fn confirm(&self, view: &str, label: &str, answer: &str) -> Reply {
        self.click(&self.get(view).target(label), answer)
    }
}

/// Both sides have changed line 3 of each file, and the share line 30 too.
fn with_conflicts(scratch: &Scratch, names: &[&[u8]]) -> (PathBuf, Mount) {
    let share = scratch.dir("share");
    let names: Vec<&OsStr> = names.iter().map(|name| OsStr::from_bytes(name)).collect();
    for name in &names {
        put(share.join(name), lines(&[]));
    }
    let mount = Mount::new(scratch, &share, "");
    mount.cache_all();
    mount.run(&["disconnect"]);
    for name in &names {
        put(mount.join(name), lines(&[(3, "mine")]));
        put(share.join(name), lines(&[(3, "theirs"), (30, "far")]));
    }
    mount.command(&["reconnect"]).exits(4);
    (share, mount)
}

#[test]
fn each_way_resolves_a_conflict() {
    let scratch = Scratch::new();
    let ways: [(&[u8], &str, String); 6] = [
        (b"a \xff&+%41", "Keep mine", lines(&[(3, "mine")])),
        (b"b", "Keep theirs", lines(&[(3, "theirs"), (30, "far")])),
        (b"c", "Keep both", lines(&[(3, "theirs"), (30, "far")])),
        (b"d", "Prefer mine", lines(&[(3, "mine"), (30, "far")])),
        (b"e", "Prefer theirs", lines(&[(3, "theirs"), (30, "far")])),
        (
            b"f",
            "Keep both lines",
            lines(&[(3, "theirs\nmine"), (30, "far")]),
        ),
    ];
    let (share, mount) = with_conflicts(&scratch, &ways.each_ref().map(|way| way.0));
    let page = Page::of(&scratch, &mount, &[]);
    for (_, label, _) in &ways {
        page.confirm("overview", "Resolve…", label)
            .says("banner good");
    }
    page.click("overview", "Sync now")
        .says("Everything is on the share");
    for (name, label, wanted) in &ways {
        assert_eq!(
            read(share.join(OsStr::from_bytes(name))),
            *wanted,
            "{label}"
        );
    }
    assert_eq!(names(&share).len(), ways.len() + 1);
}

#[test]
fn an_answer_does_not_cover_a_newer_save() {
    let scratch = Scratch::new();
    let (_share, mount) = with_conflicts(&scratch, &[b"plan"]);
    let page = Page::of(&scratch, &mount, &[]);
    let shown = page.get("conflict?path=plan");
    put(mount.join("plan"), lines(&[(3, "newer")]));
    for label in ["Keep theirs", "Prefer theirs"] {
        page.post(&shown.target(label))
            .says("banner bad")
            .says("newer");
    }
    assert_eq!(read(mount.join("plan")), lines(&[(3, "newer")]));
}

#[test]
fn a_path_opens_its_own_view_and_several_mounts_can_be_switched() {
    let scratch = Scratch::new();
    let (_share, mount) = with_conflicts(&scratch, &[b"plan"]);
    put(mount.join("folder/only"), "text");
    let cases = [
        ("plan", "conflict?path=plan"),
        ("folder/only", "versions?path=folder%2Fonly"),
        ("folder", "files?path=folder"),
        (".", "overview"),
    ];
    for (path, view) in cases {
        let page = Page::of(&scratch, &mount, &[path]);
        assert_eq!(page.url, page.at(view));
        assert_eq!(page.get(view).code, 200);
    }
    let _other = Mount::by(0, &scratch, &scratch.dir("other share"), "archive", "");
    let page = Page::start(&scratch, command(STASHFS).args(["ui", "--no-open"]));
    page.get("overview")
        .says("<bdi>plan</bdi>")
        .says("<bdi>archive</bdi>");
}

#[test]
fn versions_and_deleted_files_are_restored() {
    let scratch = Scratch::new();
    let share = scratch.dir("share");
    put(share.join("note"), "first\n");
    let mount = Mount::new(&scratch, &share, "");
    mount.cache_all();
    put(mount.join("note"), "second\n");
    mount.run(&["sync"]);
    let page = Page::of(&scratch, &mount, &[]);
    page.get("versions?path=note")
        .says("<mark>first</mark>")
        .says("<mark>second</mark>");
    let first = mount.json(&["log", "note"])[1]["version"].take();
    let view = format!("versions?path=note&version={}", first.as_str().unwrap());
    page.click(&view, "Restore this version").says("Restored");
    assert_eq!(read(mount.join("note")), "first\n");

    fs::remove_file(mount.join("note")).unwrap();
    mount.run(&["sync"]);
    page.click("deleted", "Restore").says("Restored");
    assert_eq!(read(mount.join("note")), "first\n");
}

#[test]
fn a_long_folder_is_paged_pinned_and_freed() {
    let scratch = Scratch::new();
    let share = scratch.dir("share");
    for number in 100..220 {
        put(share.join(format!("trip/map {number}")), "map");
    }
    let mount = Mount::new(&scratch, &share, "");
    let page = Page::of(&scratch, &mount, &[]);
    let first = page.get("files?path=trip");
    assert!(!first.says("1–50 of 120").body.contains("map 150"));
    page.get(&first.target("Last")).says("map 219");
    page.get("files?encoded-path=trip&find=MAP+217")
        .says("map 217");
    page.click("files", "Keep offline").says("is kept offline");
    page.get("offline").says("Ready for a trip");
    page.click("offline", "Stop keeping")
        .says("Nothing is kept offline");
    page.click("files", "Free up space").says("Freed 360 B");
}

#[test]
fn unsent_work_is_discarded_only_as_it_was_listed() {
    let scratch = Scratch::new();
    let share = scratch.dir("share");
    let mount = Mount::new(&scratch, &share, "");
    let page = Page::of(&scratch, &mount, &[]);
    page.click("overview", "Pause").says("Paused");
    put(mount.join("one"), "1");
    let question = page.get(&page.get("unsent").target("Discard all…"));
    put(mount.join("two"), "2");
    page.post(&question.target("Discard"))
        .says("Nothing was discarded");
    page.confirm("unsent", "Discard…", "Discard")
        .says("Discarded 1 change");
    assert_eq!(names(&mount.path), ["two"]);
    mount.run(&["disconnect"]);
    page.click("overview", "Resume").says("Transfers go on");
    page.click("overview", "Go online").says("Synced");
    assert_eq!(names(&share), ["two"]);
}

#[test]
fn deletions_that_were_held_back_are_given_up_or_sent() {
    let scratch = Scratch::new();
    let share = scratch.dir("share");
    for name in ["a", "b", "c", "d"] {
        put(share.join(name), name);
    }
    let mount = Mount::new(&scratch, &share, "max-deletes=1");
    let page = Page::of(&scratch, &mount, &[]);
    for (label, answer, left) in [
        ("Bring them back…", "Give up", 4),
        ("Delete them…", "Send", 1),
    ] {
        mount.cache_all();
        mount.run(&["disconnect"]);
        for name in ["a", "b", "c"] {
            fs::remove_file(mount.join(name)).unwrap();
        }
        mount.command(&["reconnect"]).exits(4);
        assert!(!page.get("overview").says("Problems").body.contains('`'));
        page.confirm("overview", label, answer).says("banner good");
        assert_eq!(names(&share).len(), left);
    }
}

#[test]
fn a_hold_ends_by_refilling_or_by_trusting_the_share() {
    for (label, answer, left) in [
        ("Refill it…", "Refill", 30),
        ("Trust this share…", "Trust the share", 0),
    ] {
        let scratch = Scratch::new();
        let share = scratch.dir("share");
        for number in 0..30 {
            put(share.join(number.to_string()), "text");
        }
        let mount = Mount::new(&scratch, &share, "");
        mount.cache_all();
        mount.run(&["disconnect"]);
        sh(&share, "rm *");
        mount.command(&["reconnect"]).exits(3);
        let page = Page::of(&scratch, &mount, &[]);
        page.get("overview").says("On hold");
        page.confirm("overview", label, answer).says("Synced");
        assert_eq!(mount.link(), "online");
        assert_eq!(names(&share).len(), left);
    }
}

#[test]
fn a_neighbour_is_paired_by_clicks_that_show_both_fingerprints() {
    let scratch = Scratch::new();
    let lan = Lan::new(&scratch);
    let share = scratch.dir("share");
    put(share.join("a"), "a");
    let mount = Mount::new(&scratch, &share, "");
    let other = lan.host(1, &share, "device=<b>ob");
    let page = Page::of(&scratch, &mount, &[]);
    page.click("nearby", "Turn on").says("can be seen");
    until("it is in sight", || {
        page.get("nearby").body.contains("Pair…")
    });

    let question = page.get(&page.get("nearby").target("Pair…"));
    question
        .says("every file that is cached")
        .says("&#60;b&#62;ob");
    for device in [&mount, &other] {
        assert!(
            question
                .body
                .replace(' ', "")
                .contains(&fingerprint(device))
        );
    }
    assert_eq!(standing(&mount, &other), "untrusted");
    page.post(&question.target("They match: trust it"));
    trust(&other, &mount);
    until("they are paired", || {
        page.get("nearby").body.contains(">Paired<")
    });
    page.click("nearby", "Stop trusting").says("Not trusted");
}
