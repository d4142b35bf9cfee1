//! Saves from a buffer that was read before a newer version arrived.

use std::path::Path;
use std::sync::Arc;

use super::device::{Device, lines};
use super::transfers::once;
use crate::overlay::{Choice, Policy, Settings};
use crate::remote::fake::{Fault, Op, Profile};

const EDITOR: u64 = 1;
const OTHER: u64 = 2;
const MINE: (usize, &str) = (3, "mine");
const THEIRS: (usize, &str) = (30, "theirs");

/// The editor has read `a`, and a colleague's version has been fetched since.
fn behind() -> Device {
    let device = Device::offline_with(&[("a", &lines(&[]))]);
    device.run_program(EDITOR);
    device.text("a");
    device.share.put("a", lines(&[THEIRS]));
    device.sync().unwrap();
    device
}

#[test]
fn every_way_of_saving_a_stale_buffer_is_merged() {
    let saves: [fn(&Device, &str); 5] = [
        |device, text| device.put("a", text),
        |device, text| {
            device.put("tmp", text);
            device.rename("tmp", "a");
        },
        |device, text| {
            device.rename("a", "backup");
            device.put("a", text);
            device.remove("backup").unwrap();
        },
        |device, text| {
            device.remove("a").unwrap();
            device.put("a", text);
        },
        |device, text| {
            let handle = device.open("a", libc::O_RDWR).unwrap();
            device
                .set(
                    "a",
                    crate::overlay::ops::attributes::SetAttrs {
                        size: Some(0),
                        ..Default::default()
                    },
                )
                .unwrap();
            device.write_at(handle, 0, text.as_bytes()).unwrap();
            device.close(handle).unwrap();
        },
    ];
    for save in saves {
        let device = behind();
        save(&device, &lines(&[MINE]));
        device.settles_on(&[("a", &lines(&[MINE, THEIRS]))]);
    }
}

#[test]
fn another_programs_read_does_not_bring_the_editor_up_to_date() {
    let device = behind();
    device.run_program(OTHER);
    device.text("a");
    device.run_program(EDITOR);
    device.put("a", lines(&[MINE]));
    device.settles_on(&[("a", &lines(&[MINE, THEIRS]))]);
}

#[test]
fn a_program_that_has_read_the_new_version_may_take_their_change_out() {
    for flags in [libc::O_RDONLY, libc::O_RDWR] {
        let device = behind();
        device
            .with("a", flags, |handle| device.read_at(handle, 0, 10))
            .unwrap();
        device.put("a", lines(&[MINE]));
        device.settles_on(&[("a", &lines(&[MINE]))]);
    }
}

#[test]
fn a_program_that_never_read_it_saves_over_what_was_last_read_here_also_after_a_restart() {
    for stop in [Device::stop, Device::kill] {
        let device = Device::offline_with(&[("a", &lines(&[]))]);
        stop(&device);
        device.start();
        device.share.put("a", lines(&[THEIRS]));
        device.sync().unwrap();
        stop(&device);
        device.start();
        device.run_program(OTHER);
        device.put("a", lines(&[MINE]));
        device.settles_on(&[("a", &lines(&[MINE, THEIRS]))]);
    }
}

#[test]
fn a_file_that_nobody_has_opened_is_simply_replaced() {
    let device = Device::new(Profile::LOCAL, Settings::default());
    device.share.put("a", "\0one");
    device
        .fs()
        .pin(vec!["".into()], None, &mut |_| true)
        .unwrap();
    device.pass(60);
    device.share.put("a", "\0two");
    device.sync().unwrap();
    device.put("a", "\0mine");
    device.settles_on(&[("a", "\0mine")]);
}

#[test]
fn a_second_save_keeps_what_was_merged_into_the_first_however_far_that_has_come() {
    let again = [(3, "mine, corrected"), (10, "more")];
    for fault in [
        None,
        Some((Op::Write, Fault::DownBefore)),
        Some((Op::Rename, Fault::DownAfter)),
    ] {
        let device = Arc::new(Device::offline_with(&[("a", &lines(&[]))]));
        device.run_program(EDITOR);
        device.put("a", lines(&[MINE, (20, "kept")]));
        device.share.put("a", lines(&[THEIRS]));
        if let Some((op, fault)) = fault {
            once(&device, op, move |_, _| fault);
        }
        assert_eq!(
            device.fs().reconnect(None, &mut |_| true).is_ok(),
            fault.is_none()
        );
        device.put("a", lines(&[again[0], again[1], (20, "kept")]));
        device.settles_on(&[("a", &lines(&[again[0], again[1], (20, "kept"), THEIRS]))]);
    }
}

#[test]
fn saving_an_unchanged_buffer_leaves_their_version() {
    let device = Device::offline_with(&[("a", "\0old")]);
    device.share.put("a", "\0theirs");
    device.sync().unwrap();
    device.put("a", "\0old");
    device.settles_on(&[("a", "\0theirs")]);
}

#[test]
fn a_file_that_was_away_for_a_moment_is_still_the_one_that_was_read() {
    let device = Device::offline_with(&[("a", &lines(&[])), ("other", "")]);
    device.share.remove("a");
    device.sync().unwrap();
    device.share.put("a", lines(&[THEIRS]));
    device.sync().unwrap();
    device.put("a", lines(&[MINE]));
    device.settles_on(&[("a", &lines(&[MINE, THEIRS])), ("other", "")]);
}

#[test]
fn a_save_with_a_backup_is_merged_although_the_file_was_evicted() {
    for is_known in [false, true] {
        let device = Device::offline_with(&[("a", &lines(&[]))]);
        let node = device.node("a").unwrap();
        device.fs().state().evict(node, true).unwrap();
        device.share.put("a", lines(&[THEIRS]));
        if is_known {
            device.sync().unwrap();
        }
        device.rename("a", "backup");
        device.put("a", lines(&[MINE]));
        device.settles_on(&[
            ("a", &lines(&[MINE, THEIRS])),
            ("backup", &lines(&[THEIRS])),
        ]);
    }
}

#[test]
fn renaming_a_file_over_an_unseen_version_is_a_conflict() {
    let device = Device::offline_with(&[("a", "old"), ("b", "another")]);
    device.share.put("a", "theirs");
    device.sync().unwrap();
    device.rename("b", "a");
    device.sync().unwrap();
    assert_eq!(
        (device.conflicts(), device.share.get("a")),
        (vec!["rename a".into()], Some("theirs".into()))
    );
}

#[test]
fn resolving_counts_as_having_seen_their_version_and_a_policy_does_not() {
    for (conflict, result) in [(Policy::Ask, "again"), (Policy::Theirs, "theirs")] {
        let device = Device::new(
            Profile::LOCAL,
            Settings {
                conflict,
                ..Settings::default()
            },
        )
        .leaving_with(&[("a", "old")]);
        device.run_program(EDITOR);
        device.put("a", "mine");
        device.share.put("a", "theirs");
        if device.sync().unwrap().conflicts > 0 {
            device
                .fs()
                .resolve(Path::new("a"), Choice::Theirs, None)
                .unwrap();
        }
        device.put("a", "again");
        device.settles_on(&[("a", result)]);
    }
}
