//! Commands as programs and people meet them.

use std::ffi::OsStr;
use std::io::{Read, Write};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixStream};

use serde_json::json;

use crate::rig::*;

const QUESTION: &str = "[q]uit? ";

/// A disconnected mount, where both sides have changed the same line of each of `names`.
fn diverged(scratch: &Scratch, names: &[&str]) -> (std::path::PathBuf, Mount) {
    let share = scratch.dir("share");
    for name in names.iter() {
        put(share.join(name), lines(&[]));
    }
    let mount = Mount::new(scratch, &share, "device=lap");
    assert_eq!(tree(&mount.path), tree(&share));
    mount.run(&["disconnect"]);
    for name in names {
        put(mount.join(name), lines(&[(3, "mine")]));
        put(share.join(name), lines(&[(3, "theirs \x1b[2J")]));
    }
    (share, mount)
}

fn plain_terminal(mount: &Mount, words: &[&str]) -> Terminal {
    let mut command = mount.command(words);
    command
        .env("NO_COLOR", "1")
        .env("EDITOR", "sed -i '/^[<=>|]\\{7\\}/d'");
    Terminal::run(command)
}

#[test]
fn status_opens_with_whether_the_share_has_everything() {
    let scratch = Scratch::new();
    let share = scratch.dir("share");
    put(share.join("b"), "b");
    let mount = Mount::new(&scratch, &share, "");
    mount.run(&["sync"]);
    mount.run(&["disconnect"]);
    assert!(
        mount
            .run(&["status"])
            .starts_with("Everything is on the share.\n")
    );
    put(mount.join("a"), "12345");
    assert!(
        mount
            .run(&["status"])
            .starts_with("Not on the share yet: 1 change (5 B).\n")
    );
    let status = mount.json(&["status"]);
    assert_eq!(
        (&status["link"], &status["pending"]),
        (&json!("disconnected"), &json!(1))
    );
    mount.command(&["sync"]).exits(3);
    assert!(
        mount
            .run(&["reconnect"])
            .contains("Everything is on the share.")
    );
}

#[test]
fn status_does_not_vouch_for_a_share_that_may_not_be_there() {
    for (exists, doubt) in [(false, "never_reached"), (true, "maybe_unmounted")] {
        let scratch = Scratch::new();
        let share = if exists {
            scratch.dir("share")
        } else {
            scratch.path("mistyped")
        };
        let mount = Mount::new(&scratch, &share, "");
        until("the share has been looked for", || {
            mount.json(&["status"])["doubt"] == json!(doubt)
        });
        assert!(!mount.run(&["status"]).starts_with("Everything"));
    }
}

#[test]
fn the_mount_and_the_path_are_found_from_anywhere() {
    let scratch = Scratch::new();
    let (_, mount) = diverged(&scratch, &["d/a"]);
    std::os::unix::fs::symlink(mount.join("d"), scratch.path("link")).unwrap();
    let ls = |from, words: &[&str]| {
        command(STASHFS)
            .current_dir(scratch.path(from))
            .args(words)
            .exits(0)
            .out
    };
    assert!(ls("work/d", &["ls"]).ends_with("  a\n"));
    assert!(ls("work/d", &["--json", "ls", "../d"]).contains(r#""path":"d/a""#));
    assert!(ls("", &["ls", "link"]).ends_with("/work/d/a\n"));
    assert!(ls("", &["-C", "link", "pending"]).ends_with("  a\n"));
    mount
        .command(&["ls", ".."])
        .refuses(1, "not inside the mount");
    mount.command(&["resolve", "d/a"]).exits(2);
}

#[test]
fn any_name_is_shown_harmlessly_and_carried_whole() {
    let scratch = Scratch::new();
    let (_, mount) = diverged(&scratch, &[]);
    let name = b"a\xff\n\x1b";
    put(mount.join(OsStr::from_bytes(name)), "1");
    assert!(mount.run(&["pending"]).ends_with("a\\xff\\n\\u{1b}\n"));
    let row = &mount.json(&["pending"])[0];
    assert_eq!(
        (&row["path"], &row["path_bytes"]),
        (&json!("a\u{fffd}\n\x1b"), &json!(name))
    );
}

#[test]
fn a_closed_pipe_ends_a_command_quietly() {
    let scratch = Scratch::new();
    let mount = Mount::new(&scratch, &scratch.dir("share"), "");
    let mut status = mount.command(&["status"]);
    status
        .stdout(std::io::pipe().unwrap().1)
        .stderr(std::fs::File::create(scratch.path("errors")).unwrap());
    // Another test's child can hold the pipe's other end for a moment between its fork and its
    // exec.
    until("the pipe is seen to be closed", || {
        status.start().wait() == Some(141)
    });
    assert_eq!(read(scratch.path("errors")), "");
}

#[test]
fn an_oversized_or_senseless_request_is_refused_and_harms_nothing() {
    let scratch = Scratch::new();
    let mount = Mount::new(&scratch, &scratch.dir("share"), "");
    let line = mount_line(&mount.path).unwrap();
    let address = SocketAddr::from_abstract_name(format!(
        "stashfs/{}",
        line.split_once("max_read=").unwrap().1
    ))
    .unwrap();
    let _silent = UnixStream::connect_addr(&address).unwrap();
    for (request, answer) in [
        (&b"j\xff\xff\xff\xff"[..], "over the limit"),
        (b"j\x01\0\0\0{", "does not know"),
    ] {
        let (mut socket, mut reply) = (UnixStream::connect_addr(&address).unwrap(), Vec::new());
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        socket
            .write_all(request)
            .and_then(|()| socket.read_to_end(&mut reply))
            .unwrap();
        assert!(String::from_utf8_lossy(&reply).contains(answer));
    }
    mount.run(&["status"]);
}

#[test]
fn without_a_terminal_nothing_is_asked_and_a_script_can_decide() {
    let scratch = Scratch::new();
    let (share, mount) = diverged(&scratch, &["my file"]);
    assert!(
        !mount
            .command(&["reconnect"])
            .exits(4)
            .out
            .contains(['?', '\x1b'])
    );
    let event: serde_json::Value =
        serde_json::from_str(mount.run(&["events", "--json"]).lines().last().unwrap()).unwrap();
    event["time"]
        .as_str()
        .unwrap()
        .parse::<jiff::Timestamp>()
        .unwrap();

    let output = mount
        .command(&["console"])
        .fed("# a comment\n\nconflicts\nresolve 'my file' --mine\nsync\n");
    assert!(
        output.code == Some(0) && output.out.contains("my file: kept mine"),
        "{output:?}"
    );
    assert_eq!(read(share.join("my file")), lines(&[(3, "mine")]));
    assert_eq!(
        mount.command(&["console"]).fed("nonsense\nstatus\n").code,
        Some(2)
    );
}

#[test]
fn an_edit_that_does_not_resolve_is_kept() {
    let scratch = Scratch::new();
    let (share, mount) = diverged(&scratch, &["a"]);
    mount.command(&["reconnect"]).exits(4);
    let edit = |editor: &str| {
        mount
            .command(&["resolve", "a", "--edit"])
            .env("TMPDIR", scratch.dir("tmp"))
            .env("EDITOR", editor)
            .fed("")
    };
    let kept = |said: String| read(said.split_once("is kept in ").expect(&said).1.trim());
    assert!(
        edit("true").err.contains("markers are left")
            && edit("false").err.contains("editor failed")
    );
    assert!(tree(&scratch.path("tmp")).is_empty());
    assert!(kept(edit("sed -i s/mine/half/").err).contains("half"));
    let changed_meanwhile = format!("echo more >> {}; echo late >", mount.join("a").display());
    assert_eq!(kept(edit(&changed_meanwhile).err), "late\n");

    assert_eq!(edit("echo agreed >").code, Some(0));
    mount.run(&["sync"]);
    assert_eq!(read(share.join("a")), "agreed\n");
}

#[test]
fn the_dialogue_settles_each_conflict_with_one_key() {
    let scratch = Scratch::new();
    let (share, mount) = diverged(&scratch, &["a", "b", "c", "d", "e"]);
    let mut terminal = plain_terminal(&mount, &["reconnect"]);
    terminal.expect("5 conflicts");
    for (name, key) in [("a", "m"), ("b", "t"), ("c", "b"), ("d", "e"), ("e", "l")] {
        terminal.expect(&format!("of 5\r\n{name}: "));
        let shown = terminal.expect(QUESTION);
        assert!(
            shown.contains("+mine")
                && shown.contains(r"-theirs \u{1b}[2J")
                && !shown.contains('\x1b'),
            "{shown}"
        );
        terminal.press(key);
    }
    assert_eq!(terminal.exit_code(), Some(4));

    let has = |name: &str| ["mine", "theirs"].map(|side| read(share.join(name)).contains(side));
    assert_eq!(
        ["a", "b", "c", "d"].map(has),
        [[true, false], [false, true], [false, true], [true, true]]
    );
    assert!(
        tree(&share)
            .keys()
            .any(|name| name.to_string_lossy().starts_with("c (lap "))
    );
    assert_eq!(mount.json(&["conflicts"])[0]["path"], "e");
}

#[test]
fn the_dialogue_offers_to_merge_only_what_would_merge() {
    let scratch = Scratch::new();
    let (share, mount) = diverged(&scratch, &["a", "b", "c", "d"]);
    put(mount.join("d"), "\0binary");
    let mut terminal = plain_terminal(&mount, &["reconnect"]);
    for key in ["1", "2", "3"] {
        let offer = "[1] prefer mine, [2] prefer theirs, [3] keep both lines";
        let shown = terminal.expect(QUESTION);
        assert!(shown.contains(offer), "{shown}");
        terminal.press(key);
    }
    assert!(!terminal.expect(QUESTION).contains("[1]"));
    terminal.press("m");
    assert_eq!(terminal.exit_code(), Some(0));

    let has = |name: &str| ["mine", "theirs"].map(|side| read(share.join(name)).contains(side));
    assert_eq!(
        ["a", "b", "c"].map(has),
        [[true, false], [false, true], [true, true]]
    );
}

#[test]
fn prefer_merges_each_conflict_that_it_can_and_names_the_rest() {
    let scratch = Scratch::new();
    let (share, mount) = diverged(&scratch, &["a.bin", "b.txt"]);
    put(mount.join("a.bin"), "\0binary");
    let theirs = lines(&[(3, "theirs"), (30, "apart")]);
    put(share.join("b.txt"), &theirs);
    mount.command(&["reconnect"]).exits(4);
    assert_eq!(read(mount.join(".stashfs/theirs/b.txt")), theirs);
    assert_eq!(read(mount.join(".stashfs/base/b.txt")), lines(&[]));

    mount
        .command(&["resolve", "b.txt", "--prefer", "mine", "--theirs"])
        .exits(2);
    mount
        .command(&["resolve", "--all", "--prefer", "mine"])
        .refuses(1, "a.bin: cannot be merged: the file is binary; use --mine");
    assert_eq!(mount.paths("conflicts"), ["a.bin"]);
    mount.command(&["sync"]).exits(4);
    assert_eq!(
        read(share.join("b.txt")),
        lines(&[(3, "mine"), (30, "apart")])
    );
}

#[test]
fn ctrl_c_in_the_dialogue_keeps_what_was_decided_and_the_rest() {
    let scratch = Scratch::new();
    let (share, mount) = diverged(&scratch, &["a", "b"]);
    let mut terminal = Terminal::run(mount.command(&["reconnect"]));
    assert!(terminal.expect("uit? ").contains("\x1b[32m+mine"));
    terminal.press("m");
    terminal.expect("uit? ");
    terminal.press("\x03");
    assert_eq!(terminal.exit_code(), Some(4));
    mount.command(&["sync"]).exits(4);
    assert!(read(share.join("a")).contains("mine") && read(share.join("b")).contains("theirs"));
    assert!(read(mount.join("b")).contains("mine"));
    mount.run(&["resolve", "--all", "--theirs"]);
    mount.run(&["sync"]);
}

#[test]
fn the_dialogue_asks_again_about_a_problem_that_persists() {
    let scratch = Scratch::new();
    let share = scratch.dir("share");
    scratch.prop(&["-t", "tmpfs", "-o", "size=64k", "small"], &share);
    let (_, mount) = diverged(&scratch, &[]);
    put(mount.join("big"), vec![1; 1 << 20]);
    let mut terminal = plain_terminal(&mount, &["reconnect"]);
    for key in ["r", "s"] {
        assert!(
            terminal
                .expect(QUESTION)
                .contains("Problem 1 of 1\r\nbig: ")
        );
        terminal.press(key);
    }
    assert_eq!(terminal.exit_code(), Some(0));
}

#[test]
fn the_prompt_completes_remembers_and_survives_ctrl_c() {
    let scratch = Scratch::new();
    let (_, mount) = diverged(&scratch, &["my file"]);
    let mut terminal = plain_terminal(&mount, &["console"]);
    let mut enter = |keys: &str, answer: &str| {
        terminal.expect("work> ");
        terminal.press(keys);
        terminal.expect(answer);
    };
    enter("dif\tmy\t\r", "+mine");
    enter("\x1b[A\r", "+mine");
    enter("help\r", "Leave the console");
    enter("events --fo\t\r", "disconnect");
    terminal.press("\x03");
    terminal.expect("work> ");
    terminal.press("\x04");
    assert_eq!(terminal.exit_code(), Some(0));
}
