//! The same day's work on each kind of share that can be mounted without a server.

use std::fs;
use std::path::Path;

use crate::rig::*;

/// A colleague works in `server`, and stashfs is given `share`.
fn a_days_work(scratch: &Scratch, server: &Path, share: &Path) -> Mount {
    put(server.join("merged"), lines(&[]));
    put(server.join("large"), noise(1, 5 << 20));
    sh(
        server,
        "mkdir dir old; echo old | tee clash saved removed rescued x dir/a old/a; echo y > y",
    );
    let mount = Mount::new(scratch, share, "");
    mount.cache_all();
    mount.run(&["disconnect"]);
    put(mount.join("merged"), lines(&[(1, "mine")]));
    put(
        mount.join("new/sparse"),
        [noise(2, 1 << 20), vec![0; 2 << 20], noise(3, 100)].concat(),
    );
    sh(
        &mount.path,
        "echo mine | tee clash tmp; mv tmp saved; rm -r removed rescued old; mv dir moved; : > empty",
    );
    sh(
        &mount.path,
        "mv x t; mv y x; mv t y; echo more >> large; echo twice > one; ln one other",
    );
    put(server.join("merged"), lines(&[(30, "theirs")]));
    sh(server, "echo theirs | tee clash rescued");

    mount.command(&["reconnect"]).exits(4);
    assert_eq!(
        (mount.paths("conflicts"), mount.run(&["problems", "--json"])),
        (vec!["clash".into()], "[]\n".into())
    );
    assert_eq!(
        sh(&mount.path, "cat clash clash:theirs clash:base"),
        "mine\ntheirs\nold\n"
    );
    assert_eq!(read(server.join("clash")), "theirs\n");
    mount.run(&["resolve", "clash", "--mine"]);
    // What we have sent ourselves must not look like a colleague's edit, whatever the share did to
    // its times.
    for round in ["1", "2"] {
        put(mount.join("saved"), round);
        mount.run(&["sync"]);
    }
    // rclone goes on uploading after it has answered.
    until("the server has it all", || {
        command("diff")
            .arg("-rq")
            .arg(server)
            .arg(&mount.path)
            .fed("")
            .code
            == Some(0)
    });
    assert_eq!(
        read(server.join("merged")),
        lines(&[(1, "mine"), (30, "theirs")])
    );
    assert_eq!(
        sh(server, "cat clash rescued x y moved/a other saved"),
        "mine\ntheirs\ny\nold\nold\ntwice\n2"
    );
    assert_eq!(
        names(server).join(" "),
        "clash empty large merged moved new one other rescued saved x y"
    );
    assert!(
        fs::read(server.join("large")).unwrap() == [&noise(1, 5 << 20)[..], b"more\n"].concat()
    );
    assert_same(&mount.path, server);
    mount
}

#[test]
fn sshfs_without_its_cache() {
    let scratch = Scratch::new();
    let share = SshShare::new(&scratch);
    a_days_work(&scratch, &share.server, &share.path);
}

#[test]
fn sshfs_with_its_cache() {
    let scratch = Scratch::new();
    let share = SshShare::caching(&scratch);
    a_days_work(&scratch, &share.server, &share.path);
}

#[test]
fn a_link_whose_target_sshfs_hides_holds_up_nothing() {
    let scratch = Scratch::new();
    let share = SshShare::new(&scratch);
    sh(
        &share.server,
        "mkdir d; echo 1 | tee a d/b; ln -s ../a d/theirs",
    );
    let mut mount = Mount::new(&scratch, &share.path, "");
    sh(&mount.path, "ln -s ../a d/mine; ln -s ../a d/changed");
    mount.run(&["sync"]);
    sh(&share.server, "ln -sf ../another d/changed");
    for _ in 0..2 {
        assert_eq!(mount.json(&["sync"])["sent"], 0);
        assert_eq!(
            sh(&mount.path, "ls d; cat d/b d/mine"),
            "b\nchanged\nmine\ntheirs\n1\n1\n"
        );
        for link in ["d/theirs", "d/changed"] {
            let target = |root: &Path| fs::read_link(root.join(link)).map_err(|error| error.kind());
            assert_eq!(target(&mount.path), target(&share.path));
        }
        assert_eq!(mount.paths("pending"), [""; 0]);
        mount.stop();
        mount.start();
    }
    sh(&mount.path, "mv d/theirs d/moved; rm d/mine");
    mount.run(&["sync"]);
    assert_eq!(
        sh(&share.server, "ls d; readlink d/changed d/moved"),
        "b\nchanged\nmoved\n../another\n../a\n"
    );
}

#[test]
fn rclone_without_a_cache() {
    let scratch = Scratch::new();
    let share = RcloneShare::new(&scratch, "off");
    a_days_work(&scratch, &share.server, &share.path);
}

#[test]
fn rclone_with_a_cache() {
    let scratch = Scratch::new();
    let share = RcloneShare::new(&scratch, "full");
    a_days_work(&scratch, &share.server, &share.path);
}

#[test]
fn gvfs_over_sftp() {
    let scratch = Scratch::new();
    let share = GvfsShare::sftp(&scratch);
    a_days_work(&scratch, &share.server, &share.path);
}

#[test]
fn gvfs_over_smb() {
    let scratch = Scratch::new();
    let share = GvfsShare::smb(&scratch);
    a_days_work(&scratch, &share.server, &share.path);
}

#[test]
fn gvfs_over_webdav() {
    let scratch = Scratch::new();
    let share = GvfsShare::webdav(&scratch);
    a_days_work(&scratch, &share.server, &share.path);
}

#[test]
fn a_share_that_refuses_chmod() {
    let scratch = Scratch::new();
    let (server, share) = scratch.bindfs("--chmod-deny --chown-deny --chgrp-deny");
    let mount = a_days_work(&scratch, &server, &share);
    sh(&mount.path, "chmod 700 x y; echo edited > y");
    mount.run(&["sync"]);
    assert_eq!(read(server.join("y")), "edited\n");
    let events = mount.run(&["events"]);
    assert!(
        events
            .lines()
            .any(|line| line.contains(" x") && line.contains("mode")),
        "{events}"
    );
}

#[test]
fn exfat() {
    let scratch = Scratch::new();
    let share = scratch.disk("share", "exfat", "64M");
    a_days_work(&scratch, &share, &share);
}

#[test]
fn exfat_folds_and_refuses_names_and_nothing_is_lost() {
    let scratch = Scratch::new();
    let share = scratch.disk("share", "exfat", "16M");
    sh(&share, "echo theirs > readme; echo kept > lower");
    let mount = Mount::new(&scratch, &share, "");
    mount.cache_all();
    sh(
        &mount.path,
        "echo mine | tee README 'what?' fine; mv lower LOWER; ln -s fine link",
    );
    mount.command(&["sync"]).exits(4);
    let mut waiting = [mount.paths("problems"), mount.paths("conflicts")].concat();
    waiting.sort();
    assert_eq!(
        (waiting, mount.link()),
        (
            ["README", "link", "what?"].map(String::from).into(),
            "online".into()
        )
    );
    assert_eq!(
        sh(&share, "ls -A; cat readme LOWER"),
        "LOWER\nfine\nreadme\ntheirs\nkept\n"
    );
    sh(&mount.path, "mv README other; mv 'what?' what; rm link");
    mount.run(&["sync"]);
    assert_eq!(sh(&share, "cat readme other what"), "theirs\nmine\nmine\n");
    assert_same(&mount.path, &share);
}
