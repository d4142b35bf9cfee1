//! Starting again from a cut log, damaged files and changes made while unmounted.

use std::fs;
use std::path::{Path, PathBuf};

use nix::errno::Errno;

use super::device::{Device, lines, scratch_dir};
use super::model::plain_tree;
use crate::overlay::{Overlay, Settings, rescue};
use crate::remote::fake::{Entry, Fault, Op, Profile};
use crate::replaylog::cut_log;

fn log_of(device: &Device) -> PathBuf {
    let logs = fs::read_dir(device.dir.path().join(".stashfs"))
        .unwrap()
        .map(|entry| entry.unwrap().path());
    logs.filter(|path| path.file_stem().is_some_and(|stem| stem == "log"))
        .max()
        .unwrap()
}

pub fn copy_tree(from: &Path, to: &Path) {
    for (path, entry) in plain_tree(from) {
        let (from, to) = (from.join(&path), to.join(&path));
        match entry {
            Entry::Dir => fs::create_dir_all(to).unwrap(),
            Entry::Symlink(target) => std::os::unix::fs::symlink(target.as_path(), to).unwrap(),
            Entry::File(_) => {
                fs::copy(&from, &to).unwrap();
                fs::File::open(to)
                    .unwrap()
                    .set_modified(from.metadata().unwrap().modified().unwrap())
                    .unwrap();
            }
        }
    }
}

/// Killed, with an edit, a new file, a rename and a deletion unsent. Returns where they begin in
/// the log.
fn killed_at_work() -> (Device, usize) {
    let device = Device::offline_with(&[("d/edited", "1"), ("renamed", "2"), ("deleted", "3")]);
    device.stop();
    device.start();
    let start = fs::read(log_of(&device)).unwrap().len();
    device.put("d/edited", "mine");
    device.put("new", "new");
    device.rename("renamed", "d/moved");
    device.remove("deleted").unwrap();
    device.kill();
    (device, start)
}

fn sends_all_content(device: &Device, case: &str) {
    device.start();
    device.sync().unwrap();
    device
        .problems()
        .iter()
        .for_each(|path| device.fs().retry(Path::new(path)).unwrap());
    device.sync().unwrap();
    let tree = device.agree();
    for (path, content) in [("d/edited", "mine"), ("new", "new"), ("d/moved", "2")] {
        assert_eq!(
            tree.get(Path::new(path)),
            Some(&Entry::File(content.into())),
            "{case}"
        );
    }
}

#[test]
fn the_log_cut_at_every_byte_loses_no_content() {
    let (killed, start) = killed_at_work();
    let log = fs::read(log_of(&killed)).unwrap();
    for length in start..=log.len() {
        let share = Device::offline_with(&[("d/edited", "1"), ("renamed", "2"), ("deleted", "3")]);
        share.kill();
        fs::remove_dir_all(share.dir.path()).unwrap();
        fs::create_dir(share.dir.path()).unwrap();
        copy_tree(killed.dir.path(), share.dir.path());
        fs::write(log_of(&share), &log[..length]).unwrap();
        share.pass(1);
        sends_all_content(&share, &format!("cut at {length}"));
    }
}

#[test]
fn damage_inside_the_log_is_reported_and_holds_back_deletions() {
    let (device, start) = killed_at_work();
    let mut log = fs::read(log_of(&device)).unwrap();
    log[start + 30] ^= 1;
    fs::write(log_of(&device), log).unwrap();
    device.start();
    assert!(
        device.events().contains(&"damage ".into())
            && device.problems().contains(&"deleted".into())
    );
    assert!(
        device
            .dir
            .path()
            .join(".stashfs")
            .read_dir()
            .unwrap()
            .any(|it| it
                .unwrap()
                .file_name()
                .to_string_lossy()
                .starts_with("damaged-log"))
    );
    device.kill();
    sends_all_content(&device, "damaged");
}

#[test]
fn a_damaged_status_file_is_rebuilt_and_what_differs_is_a_conflict() {
    let device = Device::offline_with(&[("d/same", "1"), ("d/differs", "2"), ("d/sub/deep", "3")]);
    device.stop();
    fs::write(device.dir.path().join("d/.stashfs-status"), "{ torn").unwrap();
    device.share.put("d/differs", "theirs");
    device.start();
    assert_eq!(
        (device.text("d/sub/deep"), device.list("d").err()),
        ("3".into(), Some(Errno::EHOSTDOWN))
    );
    device.sync().unwrap();
    assert_eq!(
        (device.conflicts(), device.share.sent()),
        (vec!["create d/differs".to_owned()], 0)
    );
}

#[test]
fn a_torn_file_is_never_sent_unasked() {
    let device = Device::offline_with(&[("old", "1"), ("fetched", "2")]);
    device.rename("old", "torn");
    device.put("torn", "half written");
    device.fs().store.durable.sync().unwrap();
    device.kill();
    cut_log(&device.dir.path().join(".stashfs"), u64::MAX / 2, 0);
    for name in ["torn", "fetched"] {
        fs::write(device.dir.path().join(name), "").unwrap();
    }
    device.start();
    device.sync().unwrap();
    assert_eq!(
        (device.problems(), device.share.get("old")),
        (vec!["torn".to_owned()], Some(b"1".into()))
    );
    device.fs().skip(Path::new("torn")).unwrap();
    device.settles_on(&[("torn", "1"), ("fetched", "2")]);
}

#[test]
fn a_file_put_over_an_uncached_name_replaces_nothing() {
    let device = Device::offline_with(&[("a", "1")]);
    device.stop();
    fs::remove_file(device.dir.path().join("a")).unwrap();
    device.start();
    device.stop();
    fs::write(device.dir.path().join("a"), "by hand").unwrap();
    device.start();
    device.sync().unwrap();
    assert_eq!(
        (device.conflicts(), device.share.get("a")),
        (vec!["create a".to_owned()], Some(b"1".into()))
    );
}

#[test]
fn the_base_of_a_large_file_survives_writes_in_place_and_a_kill() {
    let base = lines(&[])
        .repeat(4000)
        .lines()
        .enumerate()
        .map(|(n, line)| format!("{n:7} {line}\n"))
        .collect::<String>();
    let device = Device::offline_with(&[("a", &base)]);
    for offset in [0, 500_000] {
        let offset = base[offset..].find("line").unwrap() + offset;
        device
            .with("a", libc::O_WRONLY, |handle| {
                device.write_at(handle, offset as u64, b"MINE")
            })
            .unwrap();
        device.kill();
        device.start();
    }
    let mine = device.text("a");
    device.share.put("a", format!("{base}theirs\n"));
    device.settles_on(&[("a", &format!("{mine}theirs\n"))]);
}

#[test]
fn newer_state_is_refused_untouched() {
    for (file, content) in [
        (".stashfs/format", "4\n"),
        (".stashfs/rules", r#"{"format": 4}"#),
    ] {
        let (device, _) = killed_at_work();
        fs::write(device.dir.path().join(file), content).unwrap();
        let before = plain_tree(device.dir.path());
        let opened = Overlay::open(
            device.dir.path(),
            device.share.clone(),
            Settings::default(),
            device.clock.clone(),
        );
        assert!(opened.is_err_and(|error| error.to_string().contains("upgrade")));
        assert!(plain_tree(device.dir.path()) == before);
    }
}

#[test]
fn rescue_copies_unsent_content_even_with_no_log() {
    let (device, _) = killed_at_work();
    for with_log in [true, false] {
        let out = scratch_dir();
        let rescued = rescue(device.dir.path(), out.path()).unwrap();
        let files: Vec<_> = rescued.files.iter().map(ToString::to_string).collect();
        assert_eq!(
            files,
            if with_log {
                &["d/edited", "new"][..]
            } else {
                &["d/edited", "d/moved", "new"]
            }
        );
        assert_eq!(fs::read(out.path().join("d/edited")).unwrap(), b"mine");
        assert!(
            rescue(device.dir.path(), out.path()).is_err(),
            "nothing is replaced"
        );
        fs::write(log_of(&device), "").unwrap();
    }
}

const RELEASED_SHARE: [&str; 5] = ["d/merges", "conflict", "renamed", "deleted", "pinned"];

/// The fixture is a cache that was killed while disconnected. It is never made again: add one for a
/// new format.
#[test]
fn state_of_format_1_opens_and_replays() {
    replay_format_1(|_| {});
}

#[test]
fn changes_of_format_1_have_given_up_what_they_replace() {
    replay_format_1(|device| drop(super::stick::Stick::new(device).push(device)));
}

fn replay_format_1(first: fn(&Device)) {
    let base = lines(&[]);
    let device = Device::offline_with(&RELEASED_SHARE.map(|name| (name, base.as_str())));
    device.kill();
    device.share.put("conflict", "theirs");
    device.share.put("d/merges", lines(&[(30, "theirs")]));
    // The time that the fixture's share had.
    device
        .share
        .set_mtime("deleted", crate::types::Time(1_700_000_000_000_011_000));
    fs::remove_dir_all(device.dir.path())
        .and_then(|()| fs::create_dir(device.dir.path()))
        .unwrap();
    let fixture = concat!(
        env!("CARGO_MANIFEST_DIR"),
        "/tests/fixtures/format-1.tar.gz"
    );
    let tar = std::process::Command::new("tar")
        .args(["--no-same-owner", "-xpzf", fixture, "-C"])
        .arg(device.dir.path())
        .status();
    assert!(tar.unwrap().success());
    device.pass(3600);
    device.start();
    assert_eq!(
        (device.conflicts(), device.problems()),
        (vec!["edit conflict".to_owned()], Vec::new())
    );
    assert_eq!(
        (device.history("d/new"), device.node("pinned").unwrap().pin),
        (vec!["first".to_owned()], Some(true))
    );
    assert_eq!(
        device.fs().sides(Path::new("conflict")).unwrap().base,
        base.as_bytes()
    );
    first(&device);
    device
        .fs()
        .resolve(Path::new("conflict"), crate::overlay::Choice::Theirs, None)
        .unwrap();
    assert_eq!(
        (device.sync().unwrap().merged, device.share.get("a.local")),
        (1, None)
    );
    device.remove("a.local").unwrap();
    let merged = lines(&[(3, "mine"), (30, "theirs")]);
    let sent = [
        ("d/merges", merged.as_str()),
        ("d/new", "second"),
        ("d/moved", &base),
        ("link", "-> d/new"),
    ];
    device.settles_on(&[&sent[..], &[("conflict", "theirs"), ("pinned", &base)]].concat());
}

#[test]
fn an_original_is_not_deleted_when_its_copy_is_torn() {
    let device = Device::offline_with(&[("original", "1")]);
    device.put("copy", "1");
    device.remove("original").unwrap();
    device.kill();
    cut_log(&device.dir.path().join(".stashfs"), u64::MAX / 2, 0);
    fs::write(device.dir.path().join("copy"), "").unwrap();
    device.start();
    device.sync().unwrap();
    assert_eq!(device.problems(), ["copy", "original"]);
    device
        .problems()
        .iter()
        .for_each(|path| drop(device.fs().skip(Path::new(path)).unwrap()));
    device.settles_on(&[("original", "1")]);
}

/// Starts again after a loss of power that left the log as it is now, and DIR as `change` leaves
/// it.
fn lose_power(device: &Device, change: impl FnOnce(&Path)) {
    device.kill();
    cut_log(&device.dir.path().join(".stashfs"), u64::MAX / 2, 0);
    change(device.dir.path());
    device.start();
}

#[test]
fn a_rename_without_its_record_is_noticed_between_files_of_one_stamp() {
    let device =
        Device::new(Profile::SSHFS, Settings::default()).leaving_with(&[("a", "1"), ("b", "2")]);
    assert_eq!(
        device.node("a").unwrap().cached.unwrap().seal,
        device.node("b").unwrap().cached.unwrap().seal
    );
    device.fs().store.checkpoint().unwrap();
    lose_power(&device, |dir| {
        fs::rename(dir.join("a"), dir.join("b")).unwrap()
    });
    assert_eq!(device.problems(), ["b"]);
}

#[test]
fn a_rename_that_was_taken_back_is_not_made_again_over_another_file() {
    let device = Device::offline_with(&[]);
    device.put("a", "first");
    device.put("c", "second");
    device.idle();
    device.rename("a", "b");
    lose_power(&device, |dir| {
        for (from, to) in [("b", "a"), ("c", "b")] {
            fs::rename(dir.join(from), dir.join(to)).unwrap();
        }
    });
    assert_eq!([device.text("a"), device.text("b")], ["first", "second"]);
}

#[test]
fn an_upload_that_was_torn_here_is_kept_before_it_is_replaced() {
    let device = Device::offline_with(&[]);
    device.put("a", "sent");
    super::transfers::once(&device, Op::Rename, |_, _| Fault::DownAfter);
    assert!(device.fs().reconnect(None, &mut |_| true).is_err());
    lose_power(&device, |dir| fs::write(dir.join("a"), "other").unwrap());
    device.sync().unwrap();
    device.fs().retry(Path::new("a")).unwrap();
    device.settles_on(&[("a", "other")]);
    assert_eq!(device.history("a"), ["other", "sent"]);
}

#[test]
fn a_file_that_is_given_up_goes_if_the_share_lost_its_directory() {
    let device = Device::offline_with(&[("d/a", "1"), ("other", "")]);
    device.put("d/a", "half written");
    lose_power(&device, |dir| fs::write(dir.join("d/a"), "").unwrap());
    assert!(device.share.remove("d/a") && device.share.remove("d"));
    device.sync().unwrap();
    device.fs().skip(Path::new("d/a")).unwrap();
    device.settles_on(&[("other", "")]);
}

#[test]
fn an_original_is_kept_before_it_is_replaced_when_its_backup_is_torn() {
    for (copies, old) in [
        (false, "old".to_owned()),
        (true, "old".into()),
        (true, "large".repeat(300_000)),
    ] {
        let device = Device::offline_with(&[("a", &old)]);
        if copies {
            device.put("a~", &old)
        } else {
            device.rename("a", "a~")
        }
        device.put("a", "new");
        lose_power(&device, |dir| {
            let kept = fs::read_dir(dir.join(".stashfs/kept"))
                .unwrap()
                .map(|entry| entry.unwrap().path());
            kept.chain([dir.join("a~")])
                .for_each(|path| fs::write(path, "").unwrap());
        });
        device.put("saved", "newer");
        device.rename("saved", "a");
        device.sync().unwrap();
        assert_eq!(
            (device.problems(), device.share.get("a").unwrap()),
            (vec!["a~".to_owned()], b"newer".into())
        );
        assert!(device.history("a").contains(&old));
    }
}

#[test]
fn checks_after_a_loss_of_power_are_done_again_if_they_are_cut_short() {
    let device = Device::offline_with(&[("original", "1")]);
    device.put("copy", "1");
    device.remove("original").unwrap();
    lose_power(&device, |dir| fs::write(dir.join("copy"), "").unwrap());
    device.kill();
    // A kill, just before the record that holds the deletion back.
    let log = fs::read(log_of(&device)).unwrap();
    let held = log
        .windows(19)
        .position(|text| text == b"it was deleted just")
        .unwrap();
    fs::write(log_of(&device), &log[..held]).unwrap();
    device.start();
    assert_eq!(device.problems(), ["copy", "original"]);
}

#[test]
fn what_stands_in_for_a_file_is_durable_before_the_share_loses_that() {
    for (aside, saved) in [("b", "b"), ("a~", "a")] {
        let device = Device::offline_with(&[("a", "longer")]);
        device.rename("a", aside);
        device.put("temporary", "new");
        device.rename("temporary", saved);
        let (share, seen) = (
            device.share.clone(),
            std::rc::Rc::new(std::cell::Cell::new(false)),
        );
        let noted = seen.clone();
        crate::cache::watch_syncs(move |synced| {
            noted.set(
                noted.get()
                    || (synced.is_dir() && share.get("a").is_some_and(|it| it == b"longer")),
            )
        });
        device.sync().unwrap();
        assert!(
            seen.get() && device.share.get("a").is_none_or(|now| now == b"new"),
            "{aside}"
        );
    }
}

#[test]
fn a_write_that_outlived_the_daemon_is_kept_when_theirs_wins() {
    let device = Device::offline_with(&[("log", "\0base")]);
    device.put("log", "\0mine");
    assert!(device.share.put("log", "\0theirs"));
    assert_eq!(device.sync().unwrap().conflicts, 1);
    fs::write(device.dir.path().join("log"), "\0mine, and more").unwrap();
    device
        .fs()
        .resolve(Path::new("log"), crate::overlay::Choice::Theirs, None)
        .unwrap();
    assert!(device.history("log").contains(&"\0mine, and more".into()));
}
