//! Pins, space, thin links, large files and policies.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::time::Duration;

use nix::Error;
use rustix::fs::{XattrFlags, getxattr, listxattr, setxattr};
use serde_json::json;

use crate::rig::*;

const MIB: u64 = 1 << 20;
const STATE: &str = "user.stashfs.state";

fn state(path: &Path) -> String {
    let mut value = [0; 32];
    let length = getxattr(path, STATE, &mut value).unwrap();
    String::from_utf8_lossy(&value[..length]).into()
}

fn bytes_at(path: &Path, offset: u64) -> [u8; 4] {
    let mut bytes = [0; 4];
    File::open(path)
        .unwrap()
        .read_exact_at(&mut bytes, offset)
        .unwrap();
    bytes
}

fn write_at(path: &Path, offset: u64, bytes: &[u8]) {
    File::options()
        .write(true)
        .create(true)
        .truncate(false)
        .open(path)
        .unwrap()
        .write_all_at(bytes, offset)
        .unwrap();
}

#[test]
fn a_pinned_tree_is_kept_current_without_a_sync() {
    let scratch = Scratch::new();
    let share = SshShare::new(&scratch);
    put(share.server.join("p/a"), "1");
    put(share.server.join("other"), "2");
    let mut mount = Mount::new(&scratch, &share.path, "fresh=100ms");
    assert_eq!(
        mount.json(&["pin", "p"]),
        json!({"files": 1, "bytes": 1, "fetched": 1})
    );
    mount.stop();
    mount.start();
    put(share.server.join("p/a"), "edited");
    put(share.server.join("p/d/new"), "added");
    // Only `status` is asked, since a look at the files would fetch them.
    until("both are fetched", || {
        mount.json(&["status"])["cached_bytes"] == 11
    });
    mount.run(&["disconnect"]);
    assert_same(&mount.join("p"), &share.server.join("p"));
    assert_eq!(errno(fs::read(mount.join("other"))), Error::EHOSTDOWN);
}

#[test]
fn recent_pins_what_programs_have_read() {
    let scratch = Scratch::new();
    let share = scratch.dir("share");
    for name in ["used", "unused"] {
        put(share.join("d").join(name), name);
    }
    let mount = Mount::new(&scratch, &share, "");
    read(mount.join("d/used"));
    assert_eq!(mount.json(&["pin", "--recent", "1h"])["files"], 1);
    mount.command(&["uncache", "d/used"]).refuses(1, "pinned");
}

#[test]
fn the_state_attribute_tells_pins_and_uncaches() {
    let scratch = Scratch::new();
    let share = SshShare::new(&scratch);
    put(share.server.join("f"), "1");
    let mount = Mount::new(&scratch, &share.path, "delay=1h");
    let file = mount.join("f");
    let set = |value: &str| setxattr(&file, STATE, value.as_bytes(), XattrFlags::empty());
    assert_eq!(state(&file), "remote");
    set("pinned").unwrap();
    until("it is fetched", || state(&file) == "cached");
    assert_eq!(mount.json(&["ls"])[0]["pinned"], true);
    assert_eq!(listxattr(&file, &mut [0u8; 256]), Ok(0));
    assert_eq!(set("blue"), Err(rustix::io::Errno::INVAL));
    mount.run(&["unpin", "f"]);
    set("remote").unwrap();
    assert_eq!(state(&file), "remote");
    put(&file, "mine");
    assert!(set("remote").is_err());
    assert_eq!(
        (state(&file), read(&file)),
        ("pending".into(), "mine".into())
    );
}

#[test]
fn min_free_evicts_from_a_small_disk_and_refuses_a_pin_that_will_not_fit() {
    let scratch = Scratch::new();
    let (share, disk) = (scratch.dir("share"), scratch.disk("disk", "ext4", "128M"));
    (0..60).for_each(|number| {
        put(
            share.join(format!("all/{number}")),
            noise(number, MIB as usize),
        )
    });
    let mount = Mount::by(0, &scratch, &share, "disk/work", "min-free=80M");
    mount.command(&["pin", "all"]).refuses(1, "will not fit");
    mount.run(&["pin", "all/0"]);
    for number in 0..60 {
        assert!(
            fs::read(mount.join(format!("all/{number}"))).unwrap() == noise(number, MIB as usize)
        );
    }
    until("there is room", || {
        nix::sys::statvfs::statvfs(&disk)
            .unwrap()
            .blocks_available()
            * 4096
            >= 80 * MIB
    });
    assert_eq!(
        ["all/0", "all/1", "all/59"].map(|name| state(&mount.join(name))),
        ["cached", "remote", "cached"]
    );
}

#[test]
fn a_pause_holds_changes_across_a_remount_while_reads_and_sync_work() {
    let scratch = Scratch::new();
    let share = scratch.dir("share");
    put(share.join("uncached"), "1");
    let mut mount = Mount::new(&scratch, &share, "delay=0");
    mount.run(&["pause"]);
    put(mount.join("new"), "2");
    assert!(mount.stop().contains("Not on the share yet"));
    mount.start();
    assert_eq!(read(mount.join("uncached")), "1");
    std::thread::sleep(Duration::from_millis(300));
    assert!(mount.run(&["status"]).contains("paused") && !share.join("new").exists());
    mount.run(&["sync"]);
    assert_eq!(read(share.join("new")), "2");
    put(mount.join("later"), "3");
    mount.run(&["resume"]);
    until("it is sent", || share.join("later").exists());
}

#[test]
fn set_lifts_the_limit_of_a_transfer_that_shows_its_progress() {
    let scratch = Scratch::new();
    let share = scratch.dir("share");
    put(share.join("p/small"), "1");
    put(share.join("p/large"), noise(1, 16 * MIB as usize));
    sh(&share, "touch -d yesterday p/*");
    let mount = Mount::new(&scratch, &share, "bwlimit=1k,delay=1h");
    assert_eq!(
        mount.json(&["set", "transfers=2"]),
        json!({"bwlimit": 1024, "transfers": 2})
    );
    mount.command(&["set", "delay=1s"]).exits(2);
    let watch = |words: &[&str]| {
        mount.run(&["set", "bwlimit=256k"]);
        let mut terminal = Terminal::run(mount.command(words));
        terminal.expect(" of 16.0 MiB, 1 of 2 files, ");
        terminal.expect(" left");
        assert_eq!(mount.json(&["set", "bwlimit=0"])["bwlimit"], json!(null));
        assert_eq!(terminal.exit_code(), Some(0));
    };
    watch(&["pin", "p"]);
    for (seed, command) in [(2, "sync"), (3, "reconnect")] {
        put(mount.join(format!("small-{seed}")), command);
        put(
            mount.join(format!("large-{seed}")),
            noise(seed, 16 * MIB as usize),
        );
        watch(&[command]);
    }
    put(mount.join("more"), "1");
    for words in [&["sync"][..], &["reconnect"], &["pin", "."]] {
        let output = mount.command(words).exits(0);
        assert!(
            output.err.is_empty() && output.out.lines().count() == 1,
            "{output:?}"
        );
    }
}

#[test]
fn ctrl_c_ends_a_program_that_waits_for_a_fetch() {
    let scratch = Scratch::new();
    let share = scratch.dir("share");
    put(share.join("slow"), noise(1, MIB as usize));
    let mount = Mount::new(&scratch, &share, "bwlimit=1k");
    let mut cat = command("env")
        .args(["--default-signal=INT", "cat"])
        .arg(mount.join("slow"))
        .start();
    std::thread::sleep(Duration::from_millis(500));
    nix::sys::signal::kill(
        nix::unistd::Pid::from_raw(cat.0.id() as i32),
        nix::sys::signal::SIGINT,
    )
    .unwrap();
    cat.wait();
    assert_eq!(cat.0.wait().unwrap().signal(), Some(libc::SIGINT));
}

#[test]
fn the_brake_holds_a_batch_of_deletions_until_it_is_decided() {
    let scratch = Scratch::new();
    let share = scratch.dir("share");
    (0..20).for_each(|number| put(share.join(format!("d/{number}")), "1"));
    let mount = Mount::new(&scratch, &share, "max-deletes=5,delay=1h");
    for (decision, left) in [("skip", 22), ("retry", 2)] {
        mount.cache_all();
        sh(&mount.path, &format!("rm -r d; echo >{decision}"));
        mount.command(&["sync"]).exits(4);
        assert!(names(share.join("d")).len() == 20 && share.join(decision).exists());
        let [batch] = &mount.paths("problems")[..] else {
            panic!("a batch is one problem")
        };
        mount.run(&[decision, batch]);
        mount.run(&["sync"]);
        assert_eq!(tree(&share).len(), left);
        assert_same(&mount.path, &share);
    }
}

#[test]
fn with_write_through_each_call_returns_once_the_share_has_it() {
    let scratch = Scratch::new();
    let share = SshShare::new(&scratch);
    let mount = Mount::new(&scratch, &share.path, "write=through,delay=1h");
    mount.run(&["sync"]);
    for call in [
        "mkdir d",
        "echo 1 >d/f",
        "echo 2 >>d/f",
        "mv d/f g",
        "ln -s g l",
        "truncate -s1 g",
        "rm l",
        "rmdir d",
    ] {
        sh(&mount.path, call);
        assert_eq!(tree(&share.server), tree(&mount.path), "{call}");
    }
    sh(&mount.path, "chmod 600 g");
    assert_eq!(
        fs::metadata(share.server.join("g")).unwrap().mode() & 0o777,
        0o600
    );
    mount.run(&["disconnect"]);
    put(mount.join("offline"), "1");
    assert_eq!(mount.paths("pending"), ["offline"]);
}

#[test]
fn with_write_through_a_refusal_fails_the_close_and_loses_nothing() {
    let scratch = Scratch::new();
    let share = scratch.disk("share", "tmpfs", "1M");
    let mount = Mount::new(&scratch, &share, "write=through");
    mount.run(&["sync"]);
    let (mut file, content) = (
        File::create(mount.join("f")).unwrap(),
        noise(1, 2 * MIB as usize),
    );
    file.write_all(&content).unwrap();
    assert_eq!(nix::unistd::close(file), Err(Error::EIO));
    assert!(mount.paths("problems") == ["f"] && fs::read(mount.join("f")).unwrap() == content);
}

#[test]
fn with_fresh_0_every_open_sees_the_share() {
    let scratch = Scratch::new();
    let share = SshShare::new(&scratch);
    let mount = Mount::new(&scratch, &share.path, "fresh=0");
    for length in 1..10 {
        put(share.server.join("f"), "x".repeat(length));
        assert_eq!(read(mount.join("f")).len(), length);
    }
    fs::remove_file(share.server.join("f")).unwrap();
    assert_eq!(errno(File::open(mount.join("f"))), Error::ENOENT);
}

#[test]
fn a_patch_writes_only_changed_blocks_into_the_shares_own_file() {
    let scratch = Scratch::new();
    let share = SshShare::new(&scratch);
    let theirs = share.server.join("vm");
    put(&theirs, noise(1, 8 * MIB as usize));
    // The time of a file that was written just now proves nothing, so all of it would be compared
    // first.
    sh(&share.server, "touch -d yesterday vm");
    let (inode, mount) = (
        fs::metadata(&theirs).unwrap().ino(),
        Mount::new(&scratch, &share.path, "upload=patch"),
    );
    mount.run(&["pin", "vm"]);
    // The whole file would outlast the test's patience.
    mount.run(&["set", "bwlimit=128k"]);
    for offset in [3 * MIB, 8 * MIB].iter() {
        write_at(&mount.join("vm"), *offset, b"mine");
    }
    mount.run(&["sync"]);
    assert_eq!(
        (
            fs::metadata(&theirs).unwrap().ino(),
            bytes_at(&theirs, 3 * MIB)
        ),
        (inode, *b"mine")
    );
    assert_same(&mount.path, &share.server);
}

#[test]
fn sparse_files_stay_sparse_in_both_directions() {
    let scratch = Scratch::new();
    let share = scratch.dir("share");
    let make = |path: &Path| {
        write_at(path, 20 * MIB, b"data");
        File::options()
            .write(true)
            .open(path)
            .unwrap()
            .set_len(64 * MIB)
            .unwrap();
    };
    make(&share.join("down"));
    let mut mount = Mount::new(&scratch, &share, "");
    mount.run(&["pin", "down"]);
    make(&mount.join("up"));
    mount.run(&["sync"]);
    mount.stop();
    for path in [mount.join("down"), share.join("up")] {
        let about = fs::metadata(&path).unwrap();
        assert_eq!(
            (about.len(), bytes_at(&path, 20 * MIB)),
            (64 * MIB, *b"data")
        );
        assert!(
            about.blocks() * 512 <= 4 * MIB,
            "{path:?} takes {} blocks",
            about.blocks()
        );
    }
}
