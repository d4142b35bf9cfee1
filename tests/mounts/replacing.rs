//! How a new version takes an old one's place, here and on the share.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::unix::fs::{FileExt, MetadataExt};

use crate::rig::*;

#[test]
fn a_reader_keeps_its_version_while_a_new_one_arrives() {
    let scratch = Scratch::new();
    let share = scratch.dir("share");
    let (old, new) = (noise(1, 1 << 20), noise(2, 300_000));
    put(share.join("a"), &old);
    let mount = Mount::new(&scratch, &share, "");
    let (mut reader, mut bytes) = (File::open(mount.join("a")).unwrap(), vec![0; 10]);
    reader.read_exact(&mut bytes).unwrap();
    put(share.join("a"), &new);
    mount.run(&["sync"]);
    assert!(fs::read(mount.join("a")).unwrap() == new);
    reader.read_to_end(&mut bytes).unwrap();
    assert!(bytes == old && reader.metadata().unwrap().len() == old.len() as u64);
}

#[test]
fn a_file_that_is_held_open_is_sent_at_sync() {
    let scratch = Scratch::new();
    let share = scratch.dir("share");
    let mount = Mount::new(&scratch, &share, "");
    let mut file = File::create(mount.join("log")).unwrap();
    for (line, whole) in [("1\n", "1\n"), ("2\n", "1\n2\n")] {
        file.write_all(line.as_bytes()).unwrap();
        mount.run(&["sync"]);
        assert_eq!(read(share.join("log")), whole);
    }
    file.write_all_at(b"3", 0).unwrap();
    drop(file);
    until("the last write is sent unasked", || {
        read(share.join("log")) == "3\n2\n"
    });
}

#[test]
fn a_replaced_file_keeps_its_owner_group_and_acl() {
    let scratch = Scratch::new();
    let share = scratch.disk("share", "ext4", "16M");
    sh(
        &share,
        "echo 1 | tee a b; chown 12:34 a b; chmod 640 a b; setfacl -m u:56:rw a b",
    );
    let (rights, mut reader) = (
        sh(&share, "getfacl -n a b"),
        File::open(share.join("a")).unwrap(),
    );
    let mount = Mount::new(&scratch, &share, "");
    sh(&mount.path, "echo 2 > a; sed -i s/1/2/ b");
    mount.run(&["sync"]);
    assert_eq!(
        (sh(&share, "cat a b"), sh(&share, "getfacl -n a b")),
        ("2\n2\n".into(), rights)
    );
    assert_eq!(std::io::read_to_string(&mut reader).unwrap(), "1\n");
}

#[test]
fn a_file_is_written_in_place_where_a_rename_cannot_serve() {
    let scratch = Scratch::new();
    let (share, work) = (scratch.dir("share"), scratch.dir("work"));
    scratch.fuse_device("666");
    sh(
        &share,
        "mkdir closed; echo a long line | tee closed/a linked; ln linked ../outside",
    );
    sh(
        &share,
        &format!("chown {NOBODY}:{NOBODY} . closed/a linked ../work"),
    );
    let inodes = || ["closed/a", "linked"].map(|name| share.join(name).metadata().unwrap().ino());
    let (before, mount) = (inodes(), Mount::by(NOBODY, &scratch, &share, "work", ""));
    let script = format!(
        "setpriv --reuid={NOBODY} --regid={NOBODY} --clear-groups tee {0}/closed/a {0}/linked",
        work.display()
    );
    assert_eq!(shell(&share, &script).fed("short\n").code, Some(0));
    mount.run(&["sync"]);
    assert_eq!(
        (sh(&share, "cat closed/a linked ../outside"), inodes()),
        ("short\n".repeat(3), before)
    );
}

#[test]
fn a_change_on_a_local_disk_shows_before_fresh_runs_out() {
    let scratch = Scratch::new();
    let share = scratch.dir("share");
    sh(&share, "mkdir d; echo 1 | tee d/edited d/removed");
    let mount = Mount::new(&scratch, &share, "fresh=1h");
    mount.cache_all();
    assert!(!mount.join("d/added").exists());
    sh(&share, "echo 22 > d/edited");
    until("the edit shows", || read(mount.join("d/edited")) == "22\n");
    sh(&share, "mv d/removed d/added");
    until("the rename shows", || {
        names(mount.join("d")) == ["added", "edited"] && mount.join("d/added").exists()
    });
}

#[test]
fn an_edit_that_keeps_size_and_mtime_is_not_overwritten() {
    for (size, options) in [(1000, ""), (2 << 20, "verify=always")] {
        let scratch = Scratch::new();
        let share = SshShare::new(&scratch);
        let save = |seed| {
            put(share.server.join("a"), noise(seed, size));
            sh(&share.server, "touch -d 2020-02-02 a");
        };
        save(1);
        let mount = Mount::new(&scratch, &share.path, options);
        mount.cache_all();
        mount.run(&["disconnect"]);
        save(2);
        put(mount.join("a"), "mine");
        mount.command(&["reconnect"]).exits(4);
        assert_eq!(mount.paths("conflicts"), ["a"]);
        assert!(fs::read(share.server.join("a")).unwrap() == noise(2, size));
    }
}

#[test]
fn a_set_id_bit_from_the_share_raises_nothing() {
    let scratch = Scratch::new();
    let share = scratch.dir("share");
    sh(&share, "install -m 6755 $(which id) id");
    let mut mount = Mount::new(&scratch, &share, "allow_other,suid,dev");
    let script = format!("setpriv --reuid={NOBODY} --regid={NOBODY} --clear-groups ./id -u");
    assert_eq!(sh(&mount.path, &script), format!("{NOBODY}\n"));
    mount.stop();
    assert_eq!(
        sh(&mount.path, "test -f id; find . -type f -perm /6000"),
        ""
    );
}

#[test]
fn a_symbolic_link_on_the_share_is_shown_and_never_followed() {
    let scratch = Scratch::new();
    let (share, outside) = (scratch.dir("share"), scratch.dir("outside"));
    sh(
        &share,
        "mkdir d; echo 1 | tee d/edited d/removed file ../outside/edited ../outside/removed",
    );
    sh(&share, "ln -s ../outside shown");
    let (before, mount) = (tree(&outside), Mount::new(&scratch, &share, ""));
    mount.cache_all();
    assert_eq!(sh(&mount.path, "readlink shown"), "../outside\n");
    mount.run(&["disconnect"]);
    sh(
        &mount.path,
        "echo mine | tee d/edited d/new file; rm d/removed; chmod 700 file d",
    );
    sh(
        &share,
        "rm -r d file; ln -s ../outside d; ln -s ../outside/edited file",
    );
    let modes = sh(&outside, "stat -c %a . edited");
    mount.command(&["reconnect"]).exits(4);
    assert_eq!(
        sh(&mount.path, "cat d/edited d/new file"),
        "mine\n".repeat(3)
    );
    mount.run(&["resolve", "--all", "--mine"]);
    mount.run(&["sync"]);
    assert_eq!(
        (tree(&outside), sh(&outside, "stat -c %a . edited")),
        (before, modes)
    );
    assert_same(&mount.path, &share);
}
