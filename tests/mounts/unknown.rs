//! What cannot be looked at is not taken for absent.

use std::fs;

use crate::rig::*;

#[test]
fn a_volume_that_is_not_mounted_keeps_its_pinned_files_and_gets_its_changes_later() {
    let scratch = Scratch::new();
    let share = scratch.dir("share");
    sh(
        &scratch.path(""),
        "mkdir -p share/volume disk/d; echo 1 > disk/d/a; mount -n --bind disk share/volume",
    );
    let mount = Mount::new(&scratch, &share, "");
    mount.run(&["pin", "volume"]);
    sh(&share, "umount -n volume");
    put(mount.join("volume/new"), "2\n");
    mount.command(&["sync"]).exits(4);
    assert_eq!(
        (
            sh(&mount.path, "cat volume/d/a"),
            names(share.join("volume"))
        ),
        ("1\n".into(), Vec::new())
    );
    scratch.prop(
        &["--bind", scratch.path("disk").to_str().unwrap()],
        &share.join("volume"),
    );
    mount.run(&["sync"]);
    assert_eq!(read(scratch.path("disk/new")), "2\n");
}

#[test]
fn ejecting_a_gvfs_share_just_after_an_access_drops_nothing() {
    let scratch = Scratch::new();
    let share = GvfsShare::smb(&scratch);
    sh(&share.server, "mkdir d; echo 1 | tee a d/b");
    let mount = Mount::new(&scratch, &share.path, "fresh=0");
    mount.run(&["pin", "."]);
    sh(&share.path, "ls . d");
    share.eject();
    assert_eq!(sh(&mount.path, "cat d/b a"), "1\n1\n");
    mount.command(&["sync"]).exits(3);
    assert_eq!(sh(&mount.path, "cat d/b a"), "1\n1\n");
}

#[test]
fn an_entry_that_cannot_be_looked_up_spoils_only_itself() {
    let scratch = Scratch::new();
    let share = scratch.dir("share");
    sh(&share, "mkdir bad; echo 1 > good");
    let mut bindfs = command("bindfs")
        .args(["-f", "-o", "attr_timeout=0,entry_timeout=0"])
        .arg(scratch.dir("other"))
        .arg(share.join("bad"))
        .start();
    until("bindfs has mounted", || is_mounted(&share.join("bad")));
    bindfs.0.kill().unwrap();
    bindfs.wait();
    let mount = Mount::new(&scratch, &share, "");
    assert_eq!(
        (names(&mount.path), read(mount.join("good"))),
        (vec!["bad".into(), "good".into()], "1\n".into())
    );
    assert!(
        fs::read_dir(mount.join("bad"))
            .and_then(Iterator::collect::<Result<Vec<_>, _>>)
            .is_err()
    );
    sh(&share, "umount -n -l -c $PWD/bad");
}

#[test]
fn work_that_went_to_a_bare_mount_point_is_sent_again() {
    let scratch = Scratch::new();
    let share = DiskShare::new(&scratch);
    share.unplug();
    sh(&share.server, "echo theirs | tee both kept");
    let mount = Mount::new(&scratch, &share.path, "");
    sh(&mount.path, "mkdir d; echo mine | tee both d/report");
    mount.run(&["sync"]);
    assert!(mount.run(&["status"]).contains("nothing mounted on it"));
    share.plug();
    mount.command(&["sync"]).exits(4);
    assert_eq!(
        (mount.paths("conflicts"), read(mount.join("both"))),
        (vec!["both".into()], "mine\n".into())
    );
    assert_eq!(
        sh(&share.server, "cat d/report both kept"),
        "mine\ntheirs\ntheirs\n"
    );
    assert!(!mount.run(&["status"]).contains("nothing mounted on it"));
}

#[test]
fn a_flipped_bit_in_a_status_file_is_damage() {
    let scratch = Scratch::new();
    let share = scratch.dir("share");
    put(share.join("clean"), "1");
    let mut mount = Mount::new(&scratch, &share, "");
    mount.cache_all();
    mount.stop();
    sh(
        &mount.path,
        r#"sed -i 's/"name":"clean"/"name":"claan"/' .stashfs-status"#,
    );
    mount.start();
    mount.run(&["sync"]);
    assert!(mount.run(&["events"]).contains("damage"));
    assert_eq!([names(&share), names(&mount.path)], [["clean"], ["clean"]]);
}
