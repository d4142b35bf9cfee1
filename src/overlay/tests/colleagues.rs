//! Other writers at the worst moments: half-written saves, backups, the trash, claims, and errors
//! that pass.

use std::sync::Arc;
use std::time::Duration;

use nix::errno::Errno;

use super::device::{Device, lines};
use super::transfers::once;
use crate::overlay::Settings;
use crate::remote::fake::{Fault, Op, Profile};
use crate::types::Clock;

const MINE: (usize, &str) = (3, "mine");
const THEIRS: (usize, &str) = (30, "theirs");

fn away_from(profile: Profile, files: &[(&str, &str)]) -> Arc<Device> {
    Arc::new(Device::new(profile, Settings::default()).leaving_with(files))
}

fn has_claim(device: &Device) -> bool {
    device
        .share
        .tree()
        .keys()
        .any(|path| path.to_string_lossy().contains(".stashfs-claim-"))
}

#[test]
fn a_write_between_the_last_look_and_the_act_is_put_back_and_merged() {
    for profile in [Profile::LOCAL, Profile::NFS, Profile::SMB, Profile::SSHFS] {
        let device = away_from(profile, &[("a", &lines(&[])), ("b", "old")]);
        device.put("a", lines(&[MINE]));
        once(&device, Op::Rename, |share, _| {
            (share.put("a", lines(&[THEIRS])), Fault::None).1
        });
        device.settles_on(&[("a", &lines(&[MINE, THEIRS])), ("b", "old")]);
        device.remove("b").unwrap();
        once(&device, Op::Remove, |share, _| {
            (share.put("b", "new"), Fault::None).1
        });
        device.settles_on(&[("a", &lines(&[MINE, THEIRS])), ("b", "new")]);
    }
}

#[test]
fn an_upload_that_never_left_its_temporary_name_casts_no_doubt_on_the_base() {
    let device = away_from(Profile::SSHFS, &[("a", &lines(&[]))]);
    device.put("a", lines(&[(3, "draft")]));
    once(&device, Op::Claim, |_, _| Fault::DownBefore);
    assert!(device.fs().reconnect(None, &mut |_| true).is_err());
    device.put("a", lines(&[MINE]));
    device.share.put("a", lines(&[THEIRS]));
    once(&device, Op::Read, |_, _| Fault::DownBefore);
    assert!(device.fs().reconnect(None, &mut |_| true).is_err());
    device.settles_on(&[("a", &lines(&[MINE, THEIRS]))]);
}

#[test]
fn what_was_displaced_just_before_a_kill_is_given_a_name() {
    let device = away_from(Profile::NFS, &[("a", "old")]);
    device.put("a", "mine");
    once(&device, Op::Rename, |share, _| {
        (share.put("a", "theirs"), Fault::DownAfter).1
    });
    assert!(device.fs().reconnect(None, &mut |_| true).is_err());
    device.kill();
    device.start();
    device.sync().unwrap();
    let (name, _) = device.agree().pop_last().unwrap();
    assert_eq!(
        (device.text("a"), device.text(name.to_str().unwrap())),
        ("mine".into(), "theirs".into())
    );
    assert!(device.events().contains(&"recovered a".into()));
}

#[test]
fn a_save_by_rename_is_seen_past_the_cache_of_names() {
    let changes: [fn(&Device); 3] = [
        |device| device.put("a", "mine"),
        |device| device.remove("a").unwrap(),
        |device| device.rename("b", "a"),
    ];
    for change in changes {
        let device = away_from(Profile::NFS, &[("a", "old"), ("b", "another")]);
        change(&device);
        device.share.rename("a", "a~");
        device.share.put("a", "new");
        device.sync().unwrap();
        assert_eq!(device.share.get("a"), Some("new".into()));
    }
}

#[test]
fn a_version_that_is_cut_short_is_a_conflict_until_it_changes() {
    let whole = lines(&[THEIRS]);
    for length in [0, 100] {
        let device = away_from(Profile::LOCAL, &[("a", &lines(&[]))]);
        device.put("a", lines(&[MINE]));
        device.share.put("a", &whole[..length]);
        assert_eq!(device.sync().unwrap().conflicts, 1);
        device.share.put("a", &whole);
        for _ in 0..3 {
            device.idle();
        }
        assert_eq!(device.share.get("a"), Some(lines(&[MINE, THEIRS]).into()));
    }
}

#[test]
fn a_file_that_never_holds_still_is_reported_and_merged_once_it_does() {
    let device = away_from(Profile::LOCAL, &[("a", &lines(&[]))]);
    device.put("a", lines(&[MINE]));
    let (share, file) = (device.share.clone(), device.share.open("a").unwrap());
    device.share.set_hook(Box::new(move |_| {
        (share.append(file, b"more\n"), Fault::None).1
    }));
    let began = device.clock.elapsed();
    assert_eq!(device.sync().unwrap().conflicts, 1);
    assert!(device.clock.elapsed() >= began + Duration::from_secs(10));
    device.share.set_hook(Box::new(|_| Fault::None));
    let merged = String::from_utf8(device.share.get("a").unwrap())
        .unwrap()
        .replace("line 3\n", "mine\n");
    device.settles_on(&[("a", &merged)]);
}

#[test]
fn an_append_reaches_the_file_that_a_colleague_holds_open() {
    let device = away_from(Profile::SSHFS, &[("log", "1\n")]);
    let theirs = device.share.open("log").unwrap();
    device
        .with("log", libc::O_WRONLY | libc::O_APPEND, |handle| {
            device.write_at(handle, 2, b"mine\n")
        })
        .unwrap();
    once(&device, Op::Write, move |share, _| {
        (share.append(theirs, b"before\n"), Fault::None).1
    });
    device.sync().unwrap();
    device.share.append(theirs, b"after\n");
    device.pass(60);
    device.settles_on(&[("log", "1\nbefore\nmine\nafter\n")]);
    assert_eq!(device.share.sent(), 5);
}

#[test]
fn a_backup_of_any_name_gets_the_old_content() {
    for is_sent_first in [false, true] {
        let device = away_from(Profile::LOCAL, &[("scene", &lines(&[])), ("old/keep", "")]);
        device.run_program(1);
        device.put("scene@", lines(&[MINE]));
        if is_sent_first {
            device.sync().unwrap();
        }
        device.rename("scene", "old/scene1");
        device.rename("scene@", "scene");
        device.share.put("scene", lines(&[THEIRS]));
        device.settles_on(&[
            ("scene", &lines(&[MINE, THEIRS])),
            ("old/scene1", &lines(&[])),
            ("old/keep", ""),
        ]);
    }
}

#[test]
fn their_work_stays_out_of_our_trash() {
    let files = [
        ("a", "old"),
        ("d/edited", "old"),
        ("d/plain", "old"),
        ("whole/x", "old"),
        (".Trash-1000/keep", ""),
    ];
    let device = away_from(Profile::SSHFS, &files);
    for name in ["a", "d", "whole"] {
        device.rename(name, &format!(".Trash-1000/{name}"));
    }
    for name in ["a", "d/edited", "d/new"] {
        device.share.put(name, "theirs");
    }
    device.pass(60);
    device.fs().remote.reconnect(false).unwrap();
    device.tree().unwrap();
    device.settles_on(&[
        ("a", "theirs"),
        ("d/edited", "theirs"),
        ("d/new", "theirs"),
        (".Trash-1000/a", "old"),
        (".Trash-1000/d/edited", "old"),
        (".Trash-1000/d/plain", "old"),
        (".Trash-1000/whole/x", "old"),
        (".Trash-1000/keep", ""),
    ]);
}

#[test]
fn our_edit_stays_out_of_their_trash() {
    let device = away_from(Profile::LOCAL, &[("a", "old"), ("#recycle/keep", "")]);
    device.put("a", "mine");
    device.share.rename("a", "#recycle/a");
    device.settles_on(&[("a", "mine"), ("#recycle/a", "old"), ("#recycle/keep", "")]);
}

#[test]
fn a_claim_is_broken_after_a_minute_and_its_late_rename_fails() {
    let one = away_from(Profile::NFS, &[("a", &lines(&[]))]);
    let two = Device::on(
        one.share.another_client(),
        one.clock.clone(),
        Settings::default(),
    );
    two.agree();
    one.put("a", lines(&[MINE]));
    once(&one, Op::Rename, |_, _| Fault::Late);
    assert!(one.fs().reconnect(None, &mut |_| true).is_err() && has_claim(&one));
    two.put("a", lines(&[THEIRS]));
    let began = two.clock.elapsed();
    assert_eq!(two.sync().unwrap().sent, 1);
    assert!(two.clock.elapsed() >= began + Duration::from_secs(60));
    one.share.land_late();
    assert_eq!(one.share.get("a"), Some(lines(&[THEIRS]).into()));
    one.settles_on(&[("a", &lines(&[MINE, THEIRS]))]);
}

#[test]
fn a_device_clears_its_own_claim_without_waiting_for_the_minute() {
    for (op, fault) in [
        (Op::Claim, Fault::Partial),
        (Op::Claim, Fault::DownAfter),
        (Op::Rename, Fault::DownAfter),
    ] {
        let device = away_from(Profile::SSHFS, &[("a", "old")]);
        device.put("a", "mine");
        once(&device, op, move |_, _| fault);
        assert!(device.fs().reconnect(None, &mut |_| true).is_err() && has_claim(&device));
        device.kill();
        device.start();
        let began = device.clock.elapsed();
        device.settles_on(&[("a", "mine")]);
        assert!(device.clock.elapsed() < began + Duration::from_secs(10));
    }
}

#[test]
fn an_error_that_may_pass_needs_no_command() {
    let device = away_from(Profile::SMB, &[("a", "old")]);
    device.put("a", "mine");
    device.share.set_hook(Box::new(|call| {
        if call.op == Op::Rename {
            Fault::Errno(Errno::EBUSY)
        } else {
            Fault::None
        }
    }));
    assert_eq!(device.sync().unwrap().problems, 1);
    device.share.set_hook(Box::new(|_| Fault::None));
    device.pass(30);
    device.idle();
    assert_eq!(
        (device.share.get("a"), device.problems()),
        (Some("mine".into()), Vec::new())
    );
}

#[test]
fn a_colleagues_file_stays_theirs_and_one_that_is_read_only_there_is_a_problem() {
    let device = away_from(Profile::NFS, &[("shared", "old"), ("locked", "old")]);
    for (name, mode) in [("shared", 0o664), ("locked", 0o644)] {
        device.put(name, "mine");
        device.share.chmod(name, mode);
        device.share.give_away(name, 1234);
    }
    device.sync().unwrap();
    assert_eq!(
        (
            device.share.get("shared"),
            device.share.stat("shared").unwrap().uid
        ),
        (Some("mine".into()), 1234)
    );
    assert_eq!(
        (device.share.get("locked"), device.problems()),
        (Some("old".into()), vec!["locked".into()])
    );
}

#[test]
fn a_kill_in_the_rename_of_an_uncached_file_leaves_the_target_or_the_rename() {
    for point in 1..=2 {
        let device = Device::new(Profile::LOCAL, Settings::default());
        device.share.put("uncached", "theirs");
        device.list("").unwrap();
        device.put("target", "unsent");
        device.fs().store.signals.crash_after(point);
        assert!(
            device
                .rename_as(
                    "uncached",
                    "target",
                    crate::overlay::ops::names::Renaming::Replace
                )
                .is_err()
        );
        device.kill();
        device.start();
        match point {
            1 => device.settles_on(&[("uncached", "theirs"), ("target", "unsent")]),
            _ => device.settles_on(&[("target", "theirs")]),
        }
    }
}

#[test]
fn a_save_that_pauses_after_an_edit_is_awaited() {
    let whole = lines(&[(10, "theirs"), (35, "theirs too")]);
    let device = away_from(Profile::LOCAL, &[("a", &lines(&[]))]);
    device.put("a", lines(&[MINE]));
    device.share.put("a", &whole[..150]);
    let file = device.share.open("a").unwrap();
    device.fs().remote.reconnect(false).unwrap();
    for _ in 0..4 {
        device.idle();
    }
    device.share.append(file, &whole.as_bytes()[150..]);
    device.settles_on(&[("a", &lines(&[MINE, (10, "theirs"), (35, "theirs too")]))]);
}

#[test]
fn an_edit_does_not_follow_a_backup_that_is_made_for_the_length_of_a_save() {
    let device = away_from(Profile::LOCAL, &[("a", &lines(&[]))]);
    device.put("a", lines(&[MINE]));
    device.share.rename("a", "a~");
    device.fs().remote.reconnect(false).unwrap();
    for _ in 0..4 {
        device.idle();
    }
    device.share.put("a", lines(&[THEIRS]));
    device.share.remove("a~");
    device.pass(60);
    device.settles_on(&[("a", &lines(&[MINE, THEIRS]))]);
}

#[test]
fn a_merge_with_a_growing_file_leaves_it_open() {
    let device = away_from(Profile::LOCAL, &[("log", &lines(&[]))]);
    let theirs = device.share.open("log").unwrap();
    device.put("log", lines(&[MINE]));
    device.share.append(theirs, b"before\n");
    device.sync().unwrap();
    device.share.append(theirs, b"after\n");
    device.pass(60);
    device.settles_on(&[("log", &(lines(&[MINE]) + "before\nafter\n"))]);
}

#[test]
fn an_append_that_landed_unnoticed_is_no_conflict_with_what_follows_it() {
    let device = away_from(Profile::SSHFS, &[("log", "1\n")]);
    device
        .with("log", libc::O_WRONLY | libc::O_APPEND, |handle| {
            device.write_at(handle, 2, b"mine\n")
        })
        .unwrap();
    once(&device, Op::Write, |_, _| Fault::DownAfter);
    device.fs().reconnect(None, &mut |_| true).unwrap_err();
    device
        .share
        .append(device.share.open("log").unwrap(), b"theirs\n");
    device.pass(60);
    device.settles_on(&[("log", "1\nmine\ntheirs\n")]);
}

#[test]
fn a_folder_that_is_kept_as_a_backup_buries_no_edit() {
    let device = away_from(Profile::LOCAL, &[("d/a", &lines(&[]))]);
    device.rename("d", "d.bak");
    device.mkdir("d").unwrap();
    device.put("d/a", lines(&[MINE]));
    device.share.put("d/a", lines(&[THEIRS]));
    device.settles_on(&[("d/a", &lines(&[MINE, THEIRS])), ("d.bak/a", &lines(&[]))]);
}

#[test]
fn a_file_that_somebody_else_renames_first_is_no_problem() {
    let device = away_from(Profile::LOCAL, &[("a", "1")]);
    device.rename("a", "mine");
    once(&device, Op::Rename, |share, _| {
        (share.rename("a", "theirs"), Fault::None).1
    });
    device.fs().remote.reconnect(false).unwrap();
    device.idle();
    assert_eq!(device.problems(), [""; 0]);
    device.settles_on(&[("mine", "1"), ("theirs", "1")]);
}
