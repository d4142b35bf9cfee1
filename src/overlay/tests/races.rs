//! Narrow sequences, in each of which work could be lost or withheld.

use std::sync::Arc;
use std::time::Duration;

use super::device::{Device, lines};
use super::transfers::once;
use crate::overlay::Settings;
use crate::remote::fake::{Fault, Op, Profile};

fn on_share(device: &Device, path: &str) -> Option<String> {
    device
        .share
        .get(path)
        .map(|bytes| String::from_utf8_lossy(&bytes).into_owned())
}

#[test]
fn a_resumed_upload_never_mixes_two_versions() {
    let device = Arc::new(Device::offline_with(&[]));
    device.put("big", vec![b'1'; 8 << 20]);
    once(&device, Op::Write, |_, _| Fault::Partial);
    assert!(device.fs().reconnect(None, &mut |_| true).is_err());
    let mut program = Some(device.clone());
    device.share.set_hook(Box::new(move |call| {
        if let Some(device) = program.take_if(|_| call.op == Op::Stat) {
            device.put("big", vec![b'2'; 8 << 20]);
        }
        Fault::None
    }));
    device.sync().unwrap();
    device.sync().unwrap();
    let sent = device.share.get("big").unwrap();
    assert_eq!(
        (
            device.fs().status().pending,
            sent.iter().filter(|byte| **byte == b'1').count()
        ),
        (0, 0)
    );
}

#[test]
fn a_database_is_not_removed_from_under_their_journal() {
    let device = Device::offline_with(&[("x.db", "SQLite format 3\0pages"), ("x.db-wal", "old")]);
    device.remove("x.db").unwrap();
    device.remove("x.db-wal").unwrap();
    device.share.put("x.db-wal", "old and their commits");
    device.sync().unwrap();
    assert!(
        device.share.get("x.db").is_some(),
        "{:?}",
        device.share.tree().keys()
    );
}

#[test]
fn a_database_is_not_renamed_away_from_their_journal() {
    let device = Device::offline_with(&[("x.db", "SQLite format 3\0pages")]);
    device.rename("x.db", "y.db");
    device.share.put("x.db-wal", "their commits");
    device.sync().unwrap();
    let together = device.share.get("x.db").is_some() || device.share.get("y.db-wal").is_some();
    assert!(together, "{:?}", device.share.tree().keys());
}

#[test]
fn a_change_of_case_never_removes_the_file() {
    let device = Device::new(
        Profile::SMB,
        Settings {
            fresh: Duration::ZERO,
            ..Settings::default()
        },
    );
    device.share.put("readme", "the only copy");
    device.pass(3600);
    device.sync().unwrap();
    device.text("readme");
    let _ = device.read("README");
    device.rename("readme", "README");
    device.sync().unwrap();
    assert_eq!(device.share.tree().len(), 1);
}

#[test]
fn a_save_during_a_sync_does_not_excuse_the_one_before() {
    let device = Arc::new(Device::offline_with(&[("a", "base")]));
    device.put("0", "");
    device.put("a", "before the sync");
    let mut program = Some(device.clone());
    device.share.set_hook(Box::new(move |call| {
        if let Some(device) = program.take_if(|_| call.op == Op::Write) {
            device.put("a.tmp", "during the sync");
            device.rename("a.tmp", "a");
        }
        Fault::None
    }));
    device.fs().reconnect(None, &mut |_| true).unwrap();
    assert_ne!(on_share(&device, "a").unwrap(), "base");
}

#[test]
fn their_cut_is_not_taken_for_a_write_that_never_began() {
    let device = Device::offline_with(&[("a", "1\n2\n3\n")]);
    device.link("a", "b").unwrap();
    device.sync().unwrap();
    device.put("a", "1\n2\n3\nmine\n");
    once(&device, Op::Read, |_, _| Fault::DownBefore);
    assert!(device.fs().reconnect(None, &mut |_| true).is_err());
    device.pass(3600);
    device.share.put("a", "1\n");
    let conflicts = device.sync().unwrap().conflicts;
    assert!(
        conflicts > 0,
        "{:?} {:?}",
        on_share(&device, "a"),
        device.history("a")
    );
}

#[test]
fn an_undo_survives_an_upload_of_unknown_outcome() {
    let device = Device::offline_with(&[("a", &lines(&[]))]);
    device.put("a", lines(&[(3, "mistake")]));
    once(&device, Op::Rename, |_, _| Fault::DownAfter);
    assert!(device.fs().reconnect(None, &mut |_| true).is_err());
    device.pass(60);
    device.put("a", lines(&[(10, "mine")]));
    device
        .share
        .put("a", lines(&[(3, "mistake"), (30, "theirs")]));
    let conflicts = device.sync().unwrap().conflicts;
    assert!(conflicts > 0 || !on_share(&device, "a").unwrap().contains("mistake"));
}

fn kill_while_fetching(device: &Device, path: &str) {
    let fs = Arc::downgrade(&device.fs());
    device.share.set_hook(Box::new(move |call| {
        fs.upgrade()
            .filter(|_| call.op == Op::Read)
            .inspect(|fs| fs.store.signals.crash_after(1));
        Fault::None
    }));
    let _ = device.read(path);
    device.share.set_hook(Box::new(|_| Fault::None));
    device.kill();
}

#[test]
fn a_kill_during_a_refresh_does_not_undo_their_revert() {
    let device = Device::offline_with(&[("a", "good")]);
    device.sync().unwrap();
    device.share.put("a", "a bad edit");
    device.pass(60);
    kill_while_fetching(&device, "a");
    device.share.put("a", "good");
    device.pass(60);
    device.start();
    device.sync().unwrap();
    assert_eq!(on_share(&device, "a").unwrap(), "good");
}

#[test]
fn a_kill_during_a_first_fetch_brings_no_deleted_file_back() {
    let device = Device::new(Profile::LOCAL, Settings::default());
    device.share.put("a", "theirs");
    device.pass(3600);
    device.sync().unwrap();
    kill_while_fetching(&device, "a");
    device.share.remove("a");
    device.start();
    device.sync().unwrap();
    assert_eq!(on_share(&device, "a"), None);
}

#[test]
fn an_append_goes_after_what_arrived_while_the_file_was_being_opened() {
    let device = Device::offline_with(&[("log", "1\n")]);
    device.share.put("log", "1\ntheirs\n");
    device.sync().unwrap();
    device
        .with("log", libc::O_WRONLY, |handle| {
            device.call(|fs, _| fs.append(handle, 2, b"mine\n", false))
        })
        .unwrap();
    device.settles_on(&[("log", "1\ntheirs\nmine\n")]);
}

#[test]
fn removing_a_whole_directory_leaves_their_side_of_a_conflict() {
    let device = Device::offline_with(&[("d/a", "base")]);
    device.put("d/a", "mine");
    device.share.put("d/a", "theirs");
    device.sync().unwrap();
    let dir = device.node("d").unwrap().id;
    for name in ["a:base", "a:theirs", "a"] {
        device
            .call(|fs, turn| fs.unlink(turn, &crate::cache::Place::new(dir, name), false))
            .unwrap();
    }
    device.remove("d").unwrap();
    device.settles_on(&[("d/a", "theirs")]);
}

#[test]
fn a_file_that_goes_missing_during_its_upload_is_not_deleted_on_the_share() {
    let device = Device::offline_with(&[]);
    device.put("a", "mine");
    once(&device, Op::Rename, |_, _| Fault::DownAfter);
    assert!(device.fs().reconnect(None, &mut |_| true).is_err());
    device.stop();
    std::fs::remove_file(device.dir.path().join("a")).unwrap();
    device.start();
    device.settles_on(&[("a", "mine")]);
}

#[test]
fn a_file_that_is_deleted_during_its_first_upload_is_pending_under_its_name() {
    let device = Device::offline_with(&[]);
    device.put("a", "mine");
    once(&device, Op::Rename, |_, _| Fault::DownAfter);
    assert!(device.fs().reconnect(None, &mut |_| true).is_err());
    device.remove("a").unwrap();
    let [row] = &device.fs().pending()[..] else {
        panic!("{:?}", device.fs().pending())
    };
    assert_eq!(
        (row.path.as_path().to_str(), &*row.change),
        (Some("a"), "delete")
    );
    device.settles_on(&[]);
}

#[test]
fn an_edit_in_the_same_second_as_our_upload_is_seen() {
    let device = Device::new(Profile::SSHFS, Settings::default());
    device.put("a", "one");
    device.sync().unwrap();
    device.share.put("a", "two");
    device.pass(60);
    device.settles_on(&[("a", "two")]);
}

#[test]
fn a_rename_of_unknown_outcome_is_settled_although_its_file_was_replaced_by_hand() {
    let device = Device::new(Profile::LOCAL, Settings::default());
    device.share.put("a", "theirs");
    device.list("").unwrap();
    device.rename("a", "b");
    once(&device, Op::Rename, |_, _| Fault::DownBefore);
    assert!(device.fs().sync(&mut |_| true).is_err());
    device.stop();
    std::fs::write(device.dir.path().join("b"), "by hand").unwrap();
    device.start();
    device.settles_on(&[("a", "theirs"), ("b", "by hand")]);
}

#[test]
fn a_directory_moves_into_the_one_that_has_its_name_in_another_case() {
    let device = Device::new(Profile::SMB, Settings::default()).leaving_with(&[("D/a", "1")]);
    device.rename("D", "away");
    assert!(device.share.rename("D", "d"));
    device.fs().pause(true).unwrap();
    device.pass(400);
    device.fs().remote.reconnect(false).unwrap();
    device.list("").unwrap();
    device.rename("away", "d/inside");
    device.settles_on(&[("d/a", "1"), ("d/inside/a", "1")]);
}

#[test]
fn a_deletion_spares_the_file_that_they_respelled() {
    let device = Device::new(Profile::SMB, Settings::default()).leaving_with(&[
        ("a", "1"),
        ("b", "2"),
        ("c", "3"),
    ]);
    for path in ["a", "b"] {
        device.remove(path).unwrap();
    }
    assert!(device.share.rename("a", "A"));
    device.pass(400);
    device.settles_on(&[("A", "1"), ("c", "3")]);
}

#[test]
fn a_deletion_spares_the_directory_that_they_respelled() {
    let device = Device::new(Profile::SMB, Settings::default()).leaving_with(&[
        ("Straße", "0"),
        ("d/a", "1"),
        ("c", "3"),
    ]);
    for path in ["Straße", "d/a", "d"] {
        device.remove(path).unwrap();
    }
    assert!(device.share.rename("d", "D"));
    device.pass(400);
    device.settles_on(&[("D/a", "1"), ("c", "3")]);
}

#[test]
fn no_open_keeps_stale_pages_until_one_has_surely_dropped_them() {
    let device = Device::offline_with(&[("a", "old")]);
    let (fs, ino) = (device.fs(), device.node("a").unwrap().ino);
    fs.state().open_files.hold(ino);
    assert!(device.share.put("a", "new"));
    device.sync().unwrap();
    let open = || {
        device
            .call(|fs, turn| fs.open_file(turn, ino, libc::O_RDONLY, false))
            .unwrap()
    };
    let both = [open(), open()];
    assert!(both.iter().all(|opened| !opened.keep_pages));
    for opened in both.iter() {
        device.close(opened.handle).unwrap();
    }
    assert!(open().keep_pages);
}
