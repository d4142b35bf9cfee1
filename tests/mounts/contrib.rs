//! The scripts under `contrib/`, with stand-ins for the desktop and for NetworkManager.

use std::fs;
use std::path::Path;
use std::process::{Command, Stdio};

use crate::rig::*;

/// A script of `contrib/`, which finds our stashfs and a `program` that runs `stand_in`.
fn script(scratch: &Scratch, name: &str, program: &str, stand_in: &str) -> Command {
    let bin = scratch.dir("bin");
    // Written by another process: a fork of this one could hold the file open, and it would be too
    // busy to run.
    let install = format!(
        "echo '#!/bin/sh' >{program}; cat >>{program}; chmod +x {program}; ln -sf {STASHFS} ."
    );
    assert_eq!(shell(&bin, &install).fed(stand_in).code, Some(0));
    let mut script = command(
        Path::new(env!("CARGO_MANIFEST_DIR"))
            .join("contrib")
            .join(name),
    );
    script.env("PATH", format!("{}:/usr/bin:/bin", bin.display()));
    script
}

#[test]
fn notices_tell_only_of_what_is_new_and_matters_and_names_stay_text() {
    let scratch = Scratch::new();
    let (share, shown) = (scratch.dir("share"), scratch.path("shown"));
    let mut mount = Mount::new(&scratch, &share, "");
    mount.cache_all();
    let clash = |names: &[&str]| {
        mount.run(&["disconnect"]);
        for name in names {
            put(mount.join(name), "mine");
            put(share.join(name), "theirs");
        }
        mount.command(&["reconnect"]).exits(4);
    };
    clash(&["old"]);
    put(&shown, "");
    let record = format!("printf '%s|' \"$@\" >>{0}; echo >>{0}", shown.display());
    let mut notices = script(&scratch, "notices/stashfs-notices", "notify-send", &record);
    let mut notices = notices.arg(&mount.path).stderr(Stdio::null()).start();
    until("the script follows the feed", || {
        clash(&[]);
        read(&shown).contains("The share is online")
    });
    put(share.join("routine"), "1");
    clash(&["-u <b>&$(exit)`exit`\\n\n\x1b"]);
    until("the conflict shows", || read(&shown).contains("conflict"));
    clash(&["1", "2", "3", "4"]);
    mount.command(&["events"]).exits(0);
    until("the last notice shows", || {
        read(&shown)
            .lines()
            .any(|line| line.contains("you|") && !line.ends_with('|'))
    });
    mount.stop();
    notices.wait();
    let shown = read(&shown);
    assert!(
        shown.contains(r"|--|A conflict waits for you|-u &lt;b&gt;&amp;$(exit)`exit`\\n  : "),
        "{shown}"
    );
    assert!(shown.matches("conflict waits").count() == 3, "{shown}");
    assert!(
        !shown.contains("|old") && !shown.contains("routine"),
        "{shown}"
    );
}

#[test]
fn the_hook_probes_and_pauses_and_leaves_the_users_choices_alone() {
    let scratch = Scratch::new();
    let share = DiskShare::new(&scratch);
    put(share.server.join("there"), "1");
    let mount = Mount::by(
        0,
        &scratch,
        &share.path,
        "my 1st work",
        "reconnect=manual,delay=0",
    );
    mount.cache_all();
    let hook = |action: &str, metered: &str| {
        let mut hook = script(
            &scratch,
            "networkmanager/90-stashfs",
            "nmcli",
            &format!("echo unknown; echo '{metered}'"),
        );
        hook.env("STASHFS_HOOK_STATE", scratch.path("notes"))
            .args(["wlan0", action])
            .exits(0);
        let status = mount.json(&["status"]);
        format!(
            "{}{}",
            status["link"].as_str().unwrap(),
            if status["paused"] == true {
                " paused"
            } else {
                ""
            }
        )
    };
    share.unplug();
    mount.command(&["probe"]).exits(3);
    put(mount.join("new"), "2");
    share.plug();
    assert_eq!(hook("hostname", "yes"), "offline");
    assert_eq!(hook("pre-up", "yes (guessed)"), "offline paused");
    assert_eq!(hook("up", "yes (guessed)"), "online paused");
    std::thread::sleep(std::time::Duration::from_millis(300));
    assert!(!share.server.join("new").exists());
    assert_eq!(hook("down", "no"), "online");
    until("the change is sent", || {
        fs::read(share.server.join("new")).is_ok_and(|content| content == b"2")
    });

    mount.run(&["pause"]);
    mount.run(&["disconnect"]);
    for metered in ["yes", "no (guessed)"] {
        assert_eq!(hook("up", metered), "disconnected paused");
    }
}
