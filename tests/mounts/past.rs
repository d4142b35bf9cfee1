//! Past views as programs and other users meet them, and mending history.

use std::os::unix::process::CommandExt;

use crate::rig::*;

#[test]
fn programs_work_in_the_past_and_cannot_change_it() {
    let scratch = Scratch::new();
    let mount = Mount::new(&scratch, &scratch.dir("share"), "allow_other");
    sh(
        &mount.path,
        "mkdir d && cd d && printf '#!/bin/sh\\necho old\\n' > run && chmod 755 run && ln -s run link",
    );
    mount.run(&["snapshot", "s"]);
    sh(
        &mount.path,
        "cp -a d ../copy && chmod 600 d/run && echo new > d/run && mv d e",
    );
    let script = "cd e/.stashfs/snapshots/s && ./link && diff -r . ../../../../../copy && tar -cf - . | tar -tf - | sort && grep -rl old .";
    assert_eq!(sh(&mount.path, script), "old\n./\n./link\n./run\n./run\n");
    let past = mount.join(".stashfs/snapshots/s/d");
    for change in [
        "echo > run",
        "rm run",
        "mkdir x",
        "chmod 777 run",
        "mv run x",
    ] {
        assert!(
            shell(&past, change).fed("").err.contains("Read-only"),
            "{change}"
        );
    }
    let stranger = command("cat")
        .arg(past.join("run"))
        .uid(NOBODY)
        .gid(NOBODY)
        .fed("");
    assert!(stranger.err.contains("Permission denied"), "{stranger:?}");
    mount.run(&["purge", "s"]);
    assert!(!past.exists());
}

#[test]
fn a_restore_shows_at_once_and_is_sent() {
    let scratch = Scratch::new();
    let share = scratch.dir("share");
    put(share.join("d/a"), "good");
    let mount = Mount::new(&scratch, &share, "");
    mount.run(&["snapshot", "s", "--full"]);
    put(mount.join("d/a"), "much worse");
    assert_eq!(read(mount.join("d/a")), "much worse");
    mount.run(&["restore", "d/a", "--at", "s"]);
    assert_eq!(read(mount.join("d/a")), "good");
    sh(&mount.path, "rm -r d; ! test -e d");
    mount.run(&["restore", "d", "--at", "s"]);
    mount.run(&["sync"]);
    assert_eq!(
        (read(mount.join("d/a")), read(share.join("d/a"))),
        ("good".into(), "good".into())
    );
}

#[test]
fn check_names_a_damaged_version_and_repair_mends_it_from_the_cache() {
    let scratch = Scratch::new();
    let mut mount = Mount::new(&scratch, &scratch.dir("share"), "");
    for text in ["first", "second", "first"] {
        put(mount.join("a"), text);
        mount.run(&["sync"]);
    }
    mount.run(&["gc"]);
    mount.stop();
    sh(
        &mount.path,
        "sqlite3 .stashfs/history.db \"UPDATE chunks SET data = CAST('fir5t' AS BLOB) WHERE size = 5\"",
    );
    mount.start();
    assert!(mount.command(&["check"]).exits(1).out.contains("damaged"));
    assert!(mount.run(&["check", "--repair"]).contains("repaired"));
    mount.run(&["check"]);
}
