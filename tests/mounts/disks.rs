//! The disk under DIR: its kinds, and what happens when it or the share is full.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::path::Path;

use nix::Error;

use crate::rig::*;

fn works_on(kind: &str, size: &str) {
    let scratch = Scratch::new();
    let share = scratch.dir("share");
    let mut large = noise(1, 6 << 20);
    put(share.join("large"), &large);
    put(share.join("d/text"), lines(&[]));
    scratch.disk("disk", kind, size);
    put(scratch.path("disk/work/early"), "1");
    let mut mount = Mount::by(0, &scratch, &share, "disk/work", "");
    mount.cache_all();
    mount.run(&["disconnect"]);
    File::options()
        .write(true)
        .open(mount.join("large"))
        .unwrap()
        .write_all_at(b"mine", 5 << 20)
        .unwrap();
    put(mount.join("d/text"), lines(&[(1, "mine")]));
    sh(&mount.path, "mv d e; ln early linked; sync large");
    put(share.join("d/text"), lines(&[(30, "theirs")]));
    mount.kill();
    mount.start();
    mount.run(&["reconnect"]);
    assert_eq!(
        read(share.join("e/text")),
        lines(&[(1, "mine"), (30, "theirs")])
    );
    let oldest = mount
        .json(&["log", "large"])
        .as_array()
        .unwrap()
        .last()
        .unwrap()["version"]
        .clone();
    let mut cat = mount.command(&["cat", "large", "--at", oldest.as_str().unwrap()]);
    assert_eq!(
        cat.stdout(File::create(scratch.path("old")).unwrap())
            .start()
            .wait(),
        Some(0)
    );
    assert!(fs::read(scratch.path("old")).unwrap() == large);
    large[5 << 20..][..4].copy_from_slice(b"mine");
    assert!(fs::read(share.join("large")).unwrap() == large);
    assert_same(&mount.path, &share);
    mount.stop();

    let said = command(STASHFS)
        .arg("mount")
        .args([&share, &mount.path])
        .exits(0)
        .err;
    command(STASHFS).arg("unmount").arg(&mount.path).exits(0);
    for said in [said, read(scratch.path("disk-work.log"))] {
        assert_eq!(
            said.contains("unsent work ends with a reboot"),
            kind == "tmpfs",
            "{said}"
        );
    }
}

#[test]
fn dir_works_on_ext4() {
    works_on("ext4", "128M");
}

#[test]
fn dir_works_on_xfs() {
    works_on("xfs", "320M");
}

#[test]
fn dir_works_on_btrfs() {
    works_on("btrfs", "256M");
}

#[test]
fn dir_works_on_tmpfs_with_a_warning() {
    works_on("tmpfs", "128M");
}

/// Writes until the disk is full, and returns how much was taken.
fn fill(path: &Path) -> u64 {
    let mut file = File::create(path).unwrap();
    let refusal = (0..)
        .map(|seed| file.write_all(&noise(seed, 64 << 10)))
        .find(Result::is_err);
    assert_eq!(errno(refusal.unwrap()), Error::ENOSPC);
    file.metadata().unwrap().len()
}

#[test]
fn a_full_cache_disk_refuses_writes_and_still_stops_starts_and_sends() {
    for kind in ["ext4", "tmpfs"] {
        let scratch = Scratch::new();
        let share = scratch.dir("share");
        put(share.join("text"), lines(&[]));
        put(share.join("uncached"), noise(1, 32 << 20));
        scratch.disk("disk", kind, "24M");
        let mut mount = Mount::by(0, &scratch, &share, "disk/work", "");
        sh(&mount.path, "ls; sed -i 2s/.*/mine/ text");
        mount.run(&["sync"]);
        mount.run(&["disconnect"]);
        put(mount.join("text"), lines(&[(1, "mine"), (2, "again")]));
        put(share.join("text"), lines(&[(1, "mine"), (30, "theirs")]));
        let taken = fill(&mount.join("filler"));
        mount.stop();
        mount.start();
        mount.kill();
        mount.start();
        mount.run(&["reconnect"]);
        assert_eq!(share.join("filler").metadata().unwrap().len(), taken);
        assert_eq!(
            read(share.join("text")),
            lines(&[(1, "mine"), (2, "again"), (30, "theirs")])
        );
        assert!(fs::read(mount.join("uncached")).is_err());
    }
}

#[test]
fn deleting_on_a_full_cache_disk_frees_space() {
    for (kind, before) in [
        ("ext4", &["reconnect"][..]),
        ("tmpfs", &["reconnect", "disconnect"]),
        ("ext4", &[]),
    ] {
        let scratch = Scratch::new();
        let share = scratch.dir("share");
        scratch.disk("disk", kind, "24M");
        let mount = Mount::by(0, &scratch, &share, "disk/work", "");
        mount.cache_all();
        mount.run(&["disconnect"]);
        let taken = fill(&mount.join("filler"));
        for command in before.iter() {
            drop(mount.run(&[command]));
        }
        fs::remove_file(mount.join("filler")).unwrap();
        let next = noise(1 << 40, taken as usize / 2);
        until(&format!("there is room on {kind} after {before:?}"), || {
            fs::write(mount.join("next"), &next).is_ok()
        });
        mount.run(&["reconnect"]);
        assert!(names(&share) == ["next"] && fs::read(share.join("next")).unwrap() == next);
    }
}

#[test]
fn a_full_share_keeps_the_old_file_and_holds_up_nothing_else() {
    for over_sshfs in [false, true] {
        let scratch = Scratch::new();
        let server = scratch.disk("server", "tmpfs", "2M");
        let ssh = over_sshfs.then(|| SshShare::new(&scratch));
        put(server.join("a"), "old");
        put(server.join("ballast"), noise(1, 1 << 20));
        let mount = Mount::new(&scratch, ssh.as_ref().map_or(&server, |ssh| &ssh.path), "");
        put(mount.join("a"), noise(2, 3 << 19));
        put(mount.join("small"), "1");
        // The small file can meet the moment when the large one has taken all the room.
        until("only the large file is left", || {
            mount.command(&["sync"]).exits(4);
            mount.paths("problems") == ["a"]
        });
        assert_eq!(
            (sh(&server, "ls -A; cat a"), mount.link()),
            ("a\nballast\nsmall\nold".into(), "online".into())
        );
        fs::remove_file(server.join("ballast")).unwrap();
        mount.run(&["sync"]);
        assert!(fs::read(server.join("a")).unwrap() == noise(2, 3 << 19));
    }
}
