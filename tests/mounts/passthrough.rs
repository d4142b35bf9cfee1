//! Writes that the kernel may pass straight to the cache file are still logged, kept and sent.

use std::fs::{self, File};
use std::io::Write;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;

use crate::mounting::{as_nobody, give_to_nobody};
use crate::rig::*;

/// Text of over 1 MiB, which is passed through when it is read.
fn large() -> String {
    (0..120_000)
        .map(|number| format!("line {number}\n"))
        .collect()
}

#[test]
fn a_file_held_open_is_sent_at_each_sync_and_survives_a_kill() {
    let scratch = Scratch::new();
    let share = scratch.dir("share");
    let mut mount = Mount::new(&scratch, &share, "");
    let file = File::create(mount.join("a")).unwrap();
    for text in ["one", "two"] {
        file.write_all_at(text.as_bytes(), 0).unwrap();
        mount.run(&["sync"]);
        assert_eq!(
            (read(share.join("a")), mount.paths("pending").len()),
            (text.into(), 0)
        );
    }
    file.write_all_at(b"three", 0).unwrap();
    mount.kill();
    drop(file);
    mount.start();
    mount.run(&["sync"]);
    assert_eq!(read(share.join("a")), "three");
    let kept = tree(&mount.join(".stashfs/versions/a"))
        .into_values()
        .flatten()
        .collect::<Vec<_>>();
    assert!(
        ["one", "two", "three"]
            .iter()
            .all(|text| kept.contains(&text.as_bytes().to_vec())),
        "{kept:?}"
    );
}

#[test]
fn every_kind_of_writer_can_join_a_reader_and_the_base_still_merges() {
    let scratch = Scratch::new();
    let share = scratch.dir("share");
    put(share.join("a"), large());
    let mount = Mount::new(&scratch, &share, "");
    assert!(read(mount.join("a")) == large());
    mount.run(&["disconnect"]);
    let reader = File::open(mount.join("a")).unwrap();
    File::options()
        .append(true)
        .open(mount.join("a"))
        .unwrap()
        .write_all(b"appended\n")
        .unwrap();
    File::options()
        .write(true)
        .open(mount.join("a"))
        .unwrap()
        .write_all_at(b"L", 0)
        .unwrap();
    let mapped = File::options()
        .read(true)
        .write(true)
        .open(mount.join("a"))
        .unwrap();
    // SAFETY: the mapping lies within the file, and is used only within its length and before it is
    // removed.
    unsafe {
        let access = libc::PROT_READ | libc::PROT_WRITE;
        let map = libc::mmap(
            std::ptr::null_mut(),
            4096,
            access,
            libc::MAP_SHARED,
            mapped.as_raw_fd(),
            0,
        );
        assert_ne!(map, libc::MAP_FAILED);
        drop(mapped);
        map.cast::<u8>().add(1).write_volatile(b'I');
        mount.run(&["snapshot", "between"]);
        map.cast::<u8>().add(2).write_volatile(b'N');
        assert_eq!(libc::munmap(map, 4096), 0);
    }
    let mut start = [0; 4];
    reader.read_exact_at(&mut start, 0).unwrap();
    assert_eq!(&start, b"LINe");
    drop(reader);
    put(share.join("a"), large().replace("line 500\n", "theirs\n"));
    until("it merges", || {
        mount.command(&["reconnect"]).fed("").code == Some(0)
    });
    assert!(
        read(share.join("a"))
            == large()
                .replace("line 500\n", "theirs\n")
                .replacen("lin", "LIN", 1)
                + "appended\n"
    );
    assert!(read(mount.join(".stashfs/snapshots/between/a")).starts_with("LIne"));
}

#[test]
fn an_append_goes_after_a_colleagues() {
    let scratch = Scratch::new();
    let share = scratch.dir("share");
    put(share.join("log"), "1\n");
    let mount = Mount::new(&scratch, &share, "fresh=0");
    assert_eq!(read(mount.join("log")), "1\n");
    put(share.join("log"), "1\ntheirs\n");
    sh(&mount.path, "echo mine >> log");
    mount.run(&["sync"]);
    assert_eq!(
        (read(share.join("log")), read(mount.join("log"))),
        ("1\ntheirs\nmine\n".into(), "1\ntheirs\nmine\n".into())
    );
}

#[test]
fn a_copy_inside_the_mount_is_whole() {
    let scratch = Scratch::new();
    let share = scratch.dir("share");
    let mount = Mount::new(&scratch, &share, "");
    put(mount.join("a"), large());
    fs::copy(mount.join("a"), mount.join("b")).unwrap();
    mount.run(&["sync"]);
    assert!(read(share.join("b")) == large() && read(mount.join("b")) == large());
}

#[test]
fn a_walk_is_fetched_ahead_of_and_one_file_brings_no_neighbours() {
    let scratch = Scratch::new();
    let share = scratch.dir("share");
    (0..600).for_each(|number| put(share.join(format!("d/{number}")), "1"));
    let mount = Mount::new(&scratch, &share, "");
    let cached = || mount.json(&["status"])["cached_bytes"].as_u64().unwrap();
    let names: Vec<_> = fs::read_dir(mount.join("d"))
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .collect();
    read(&names[0]);
    mount.run(&["sync"]);
    assert_eq!(cached(), 1);
    names[1..4].iter().for_each(|name| drop(read(name)));
    until("more is fetched than was read", || cached() > 4);
    mount.run(&["sync"]);
    assert!(cached() < 60, "guessing stops when it misses");
}

#[test]
fn guesses_far_along_a_walk_do_not_crowd_out_the_next_ones() {
    let scratch = Scratch::new();
    let share = scratch.dir("share");
    (0..20).for_each(|dir| (0..20).for_each(|file| put(share.join(format!("{dir}/{file}")), "1")));
    let mount = Mount::new(&scratch, &share, "");
    let entries = |dir: &std::path::Path| -> Vec<_> {
        fs::read_dir(dir)
            .unwrap()
            .map(|it| it.unwrap().path())
            .collect()
    };
    let first = entries(&mount.path).remove(0);
    let on_share = share.join(first.file_name().unwrap());
    fs::remove_dir_all(&on_share).unwrap();
    for dir in ["x", "y"] {
        (0..10).for_each(|file| put(on_share.join(format!("{dir}/{file}")), "1".repeat(1000)));
    }
    for file in entries(&entries(&first)[0]).iter() {
        drop(read(file));
    }
    until("the next directory is fetched", || {
        mount.json(&["status"])["cached_bytes"].as_u64().unwrap() >= 20_000
    });
}

#[test]
fn an_open_that_writes_nothing_leaves_a_new_time_to_be_sent() {
    let scratch = Scratch::new();
    let share = scratch.dir("share");
    put(share.join("a"), "text");
    let mount = Mount::new(&scratch, &share, "");
    mount.cache_all();
    mount.run(&["disconnect"]);
    sh(&mount.path, "touch -d @1000000000 a; : >> a");
    mount.run(&["reconnect"]);
    assert_eq!(sh(&share, "stat -c %Y a"), "1000000000\n");
}

#[test]
fn with_setuid_a_helper_with_one_capability_passes_files_through_and_may_hang() {
    let scratch = Scratch::new();
    let (share, work) = (scratch.dir("share"), scratch.dir("work"));
    give_to_nobody(&[&share, &work]);
    let bytes_written_by_daemon = |mount: &Mount, name: &str| {
        let written = || -> u64 {
            let counts = read(format!("/proc/{}/io", mount.pid()));
            counts.split_whitespace().nth(3).unwrap().parse().unwrap()
        };
        let before = written();
        let script = r#"head -c 8M /dev/zero >"$0" && cmp -n 8M "$0" /dev/zero"#;
        as_nobody("sh")
            .args(["-c", script])
            .arg(mount.join(name))
            .exits(0);
        written() - before
    };

    let mount = Mount::new(
        &scratch,
        &share,
        "setuid=nobody,passthrough=auto,delay=3600",
    );
    assert!(bytes_written_by_daemon(&mount, "first") < 4 << 20);
    let children = read(format!("/proc/{0}/task/{0}/children", mount.pid()));
    let is_helper = |pid: &&str| read(format!("/proc/{pid}/cmdline")).contains("--registrar");
    let helper = children.split_whitespace().find(is_helper).unwrap();
    let status = read(format!("/proc/{helper}/status"));
    assert!(
        status.contains(&format!("Uid:{}", format!("\t{NOBODY}").repeat(4))),
        "{status}"
    );
    assert!(status.contains("CapPrm:\t0000000000200000"), "{status}");
    sh(&share, &format!("kill -STOP {helper}"));
    assert!(bytes_written_by_daemon(&mount, "second") >= 8 << 20);
    mount.run(&["sync"]);
    for name in ["first", "second"] {
        assert!(fs::read(share.join(name)).unwrap() == vec![0; 8 << 20]);
    }
}

#[test]
fn a_reader_that_follows_a_file_sees_each_write_without_passthrough() {
    let scratch = Scratch::new();
    let mount = Mount::new(&scratch, &scratch.dir("share"), "passthrough=off");
    let mut writer = File::create(mount.join("log")).unwrap();
    let reader = File::open(mount.join("log")).unwrap();
    let text = &large()[..200_000];
    std::thread::scope(|threads| {
        threads.spawn(|| {
            for line in text.split_inclusive('\n') {
                writer.write_all(line.as_bytes()).unwrap();
            }
        });
        let (mut at, mut piece) = (0, [0; 4096]);
        while at < text.len() {
            let length = reader.read_at(&mut piece, at as u64).unwrap();
            assert!(
                piece[..length] == text.as_bytes()[at..at + length],
                "at {at}"
            );
            at += length;
        }
    });
}
