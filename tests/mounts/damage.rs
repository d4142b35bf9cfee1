//! State that is damaged, or newer than this program.

use std::fs;
use std::path::{Path, PathBuf};

use crate::rig::*;

/// A stopped mount with unsent work, some of it only in the log.
fn with_unsent_work(scratch: &Scratch) -> (PathBuf, Mount) {
    let share = scratch.dir("share");
    sh(
        &share,
        "mkdir d; echo old | tee d/edited d/clean d/uncached top",
    );
    let mut mount = Mount::new(scratch, &share, "");
    sh(&mount.path, "ls . d; cat d/edited d/clean top");
    mount.run(&["disconnect"]);
    sh(&mount.path, "echo mine > d/edited");
    mount.stop();
    mount.start();
    sh(
        &mount.path,
        "for n in $(seq 9); do echo $n > d/new-$n; done",
    );
    mount.kill();
    (share, mount)
}

fn rescue(scratch: &Scratch) -> std::process::Command {
    let mut rescue = command(STASHFS);
    rescue
        .arg("rescue")
        .args([scratch.path("work"), scratch.path("out")]);
    rescue
}

fn change(path: &Path, how: impl FnOnce(&mut Vec<u8>)) {
    let mut bytes = fs::read(path).unwrap();
    how(&mut bytes);
    fs::write(path, bytes).unwrap();
}

fn newest_log(work: &Path) -> PathBuf {
    let numbers = names(work.join(".stashfs"))
        .into_iter()
        .filter_map(|it| it.strip_prefix("log.")?.parse::<u64>().ok());
    work.join(format!(".stashfs/log.{}", numbers.max().unwrap()))
}

/// After `harm`, `rescue` and a mount each get all the work out, and the share loses nothing.
/// Returns what the mount said about it.
fn survives(harm: impl FnOnce(&Path)) -> String {
    let scratch = Scratch::new();
    let (share, mut mount) = with_unsent_work(&scratch);
    let work = "cat d/edited $(seq -f d/new-%g 9)";
    let expected = "mine\n1\n2\n3\n4\n5\n6\n7\n8\n9\n";
    harm(&mount.path);
    let harmed = tree(&mount.path);
    rescue(&scratch).exits(0);
    assert_eq!(sh(&scratch.path("out"), work), expected);
    assert!(tree(&mount.path) == harmed);

    mount.start();
    assert_eq!(sh(&mount.path, work), expected);
    if mount.command(&["reconnect"]).fed("").code != Some(0) {
        mount
            .paths("problems")
            .iter()
            .for_each(|path| drop(mount.command(&["retry", path]).fed("")));
        mount.command(&["sync"]).fed("");
        if !mount.paths("conflicts").is_empty() {
            assert_eq!(mount.paths("conflicts"), ["d/edited"]);
            mount.run(&["resolve", "d/edited", "--mine"]);
        }
    }
    mount.run(&["sync"]);
    assert_eq!(
        (sh(&share, work), sh(&share, "cat d/clean d/uncached top")),
        (expected.into(), "old\n".repeat(3))
    );
    assert_same(&mount.path, &share);
    let said = mount.run(&["status"]) + &mount.run(&["events"]);
    mount.stop();
    mount.start();
    mount.run(&["sync"]);
    said
}

#[test]
fn a_damaged_status_file_is_rebuilt() {
    for name in [".stashfs-status", "d/.stashfs-status"] {
        let said =
            survives(|work| change(&work.join(name), |bytes| bytes.truncate(bytes.len() / 2)));
        assert!(said.contains("status file"), "{said}");
    }
}

#[test]
fn damage_in_the_middle_of_the_log_is_reported() {
    let said = survives(|work| {
        change(&newest_log(work), |bytes| {
            let middle = bytes.len() / 2;
            bytes[middle..middle + 40].fill(b'#');
        });
    });
    assert!(said.contains("log was damaged"), "{said}");
}

#[test]
fn a_torn_tail_of_the_log_is_cut_quietly() {
    let cut: fn(&mut Vec<u8>) = |bytes| bytes.truncate(bytes.len() - 7);
    for tear in [cut, |bytes| bytes.extend(noise(1, 5000))] {
        let said = survives(|work| change(&newest_log(work), tear));
        assert!(!said.contains("damage"), "{said}");
    }
}

#[test]
fn a_lost_log_loses_no_content() {
    let said = survives(|work| drop(sh(work, "rm .stashfs/log.*")));
    assert!(said.contains("log was damaged"), "{said}");
}

#[test]
fn a_damaged_history_holds_up_no_work() {
    // The header, then everything but the first page.
    for spared in [0, 4096] {
        let said = survives(|work| {
            sh(
                work,
                "sqlite3 .stashfs/history.db 'pragma wal_checkpoint(truncate)'",
            );
            change(&work.join(".stashfs/history.db"), |bytes| {
                bytes[spared..].fill(b'#')
            });
        });
        assert!(
            said.contains("history") && said.contains("damaged"),
            "{said}"
        );
    }
}

#[test]
fn state_of_a_newer_format_is_refused_untouched() {
    let scratch = Scratch::new();
    let (share, mount) = with_unsent_work(&scratch);
    let format = mount.join(".stashfs/format");
    put(
        &format,
        format!("{}\n", read(&format).trim().parse::<u32>().unwrap() + 1),
    );
    let look = || {
        (
            tree(&mount.path),
            tree(&share),
            sh(&mount.path, r"find . -printf '%p %C@\n'"),
        )
    };
    let before = look();
    command(STASHFS)
        .arg("mount")
        .args([&share, &mount.path])
        .refuses(1, "upgrade stashfs");
    rescue(&scratch).refuses(1, "upgrade stashfs");
    assert!(look() == before && !is_mounted(&mount.path));
}
