//! What travels as what: renames, saves from old buffers, and what a device forgets.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use super::device::lines;
use super::meetings::holds;
use super::moves::all_reach_the_share;
use super::stick::{Stick, devices};
use crate::overlay::ops::names::Renaming;
use crate::remote::fake::{Fault, Op};

#[test]
fn a_rename_that_has_travelled_is_still_sent_as_one_by_either_device() {
    for sender in 0..2 {
        let (both, stick) = devices::<2>(&[("d/a", "content"), ("b", "other")]);
        both[0].rename("d", "e");
        both[0].rename("b", "c");
        stick.carry(&both[0], &both[1]);
        let writes = Arc::new(AtomicUsize::new(0));
        let counted = writes.clone();
        let sent = both[0].share.sent();
        both[0].share.set_hook(Box::new(move |call| {
            counted.fetch_add((call.op == Op::Rename).into(), Ordering::Relaxed);
            Fault::None
        }));
        for device in [&both[sender], &both[1 - sender]] {
            device.settles_on(&[("c", "other"), ("e/a", "content")]);
        }
        assert_eq!(
            (writes.load(Ordering::Relaxed), both[0].share.sent() - sent),
            (2, 0)
        );
    }
}

#[test]
fn a_colleagues_work_follows_a_folder_whose_rename_has_travelled() {
    for (sender, is_late) in [(0, false), (1, false), (0, true), (1, true)] {
        let files = [("d/edited", "1"), ("d/gone", "2"), ("d/sub/kept", "3")];
        let (both, stick) = devices::<2>(&files);
        let share = &both[0].share;
        both[0].rename("d", "e");
        stick.carry(&both[0], &both[1]);
        if is_late {
            both[sender].sync().unwrap();
        }
        let dir = if is_late { "e" } else { "d" };
        both[0].pass(60);
        assert!(share.put(format!("{dir}/edited"), "theirs"));
        assert!(share.put(format!("{dir}/new"), "new"));
        assert!(share.remove(format!("{dir}/gone")));
        both[0].pass(60);
        for device in [&both[sender], &both[1 - sender]] {
            device.settles_on(&[
                ("e/edited", "theirs"),
                ("e/new", "new"),
                ("e/sub/kept", "3"),
            ]);
        }
    }
}

#[test]
fn new_files_follow_the_other_devices_rename_of_their_folder() {
    for first in 0..2 {
        let (both, stick) = devices::<2>(&[("d/a", "1"), ("d/sub/b", "2")]);
        both[0].rename("d", "e");
        both[1].put("d/new", "3");
        both[1].put("d/sub/new", "4");
        let wanted = [
            ("e/a", "1"),
            ("e/new", "3"),
            ("e/sub/b", "2"),
            ("e/sub/new", "4"),
        ];
        stick.carry(&both[first], &both[1 - first]);
        holds(&both[1 - first], &wanted);
        stick.carry(&both[1 - first], &both[first]);
        for device in &both {
            assert!(device.list("d").is_err(), "{first}: {:?}", device.tree());
            device.settles_on(&wanted);
        }
    }
}

#[test]
fn an_edit_does_not_follow_the_other_devices_move_into_the_trash() {
    let (both, stick) = devices::<2>(&[("a", "1"), (".Trash/old", "2")]);
    both[0].rename("a", ".Trash/a");
    both[1].put("a", "edited");
    stick.carry(&both[0], &both[1]);
    stick.carry(&both[1], &both[0]);
    for device in &both {
        device.settles_on(&[(".Trash/a", "1"), (".Trash/old", "2"), ("a", "edited")]);
    }
}

#[test]
fn the_second_device_to_send_a_rename_leaves_a_colleagues_mode() {
    for sender in 0..2 {
        let (both, stick) = devices::<2>(&[("a", "content")]);
        both[0].rename("a", "b");
        stick.carry(&both[0], &both[1]);
        both[0].share.chmod("a", 0o600);
        for device in [&both[sender], &both[1 - sender]] {
            device.settles_on(&[("b", "content")]);
            assert_eq!(device.share.stat("b").unwrap().mode, 0o600);
        }
    }
}

#[test]
fn a_rename_that_has_travelled_is_copied_into_another_volume() {
    let (both, stick) = devices::<2>(&[("a", "1"), ("d/b", "2"), ("volume/c", "3")]);
    both[0].share.set_hook(Box::new(|call| match &call.to {
        Some(to) if to.starts_with("volume") != call.path.starts_with("volume") => {
            Fault::Errno(nix::Error::EXDEV)
        }
        _ => Fault::None,
    }));
    both[0].rename("a", "volume/a");
    both[0].rename("d", "volume/d");
    stick.carry(&both[0], &both[1]);
    for device in &both {
        device.settles_on(&[("volume/a", "1"), ("volume/c", "3"), ("volume/d/b", "2")]);
    }
}

#[test]
fn a_rename_of_what_is_not_cached_stays_with_its_author_and_is_named() {
    let ([one, two], stick) = devices::<2>(&[("d/a", "a"), ("d/b", "b")]);
    one.fs().uncache("d/b".as_ref()).unwrap();
    one.rename("d", "e");
    one.put("new", "new");
    let held: Vec<String> = stick
        .push(&one)
        .held
        .iter()
        .map(|row| row.path.to_string())
        .collect();
    assert_eq!(held, ["e"]);
    stick.pull(&two);
    holds(&two, &[("d/a", "a"), ("d/b", "b"), ("new", "new")]);
    for device in [one, two] {
        device.pass(60);
        device.settles_on(&[("e/a", "a"), ("e/b", "b"), ("new", "new")]);
    }
}

#[test]
fn two_renames_of_one_file_leave_both_names() {
    let ([one, two], stick) = devices::<2>(&[("a", "1")]);
    one.rename("a", "b");
    two.rename("a", "c");
    stick.carry(&one, &two);
    stick.carry(&two, &one);
    for device in [one, two] {
        device.settles_on(&[("b", "1"), ("c", "1")]);
    }
}

#[test]
fn a_save_from_a_buffer_that_lacks_another_devices_edit_is_merged() {
    let ([one, two], stick) = devices::<2>(&[("a", &lines(&[]))]);
    one.run_program(1);
    one.text("a");
    two.put("a", lines(&[(30, "two")]));
    stick.carry(&two, &one);
    one.put("a", lines(&[(3, "one")]));
    stick.carry(&one, &two);
    stick.carry(&two, &one);
    let merged = lines(&[(3, "one"), (30, "two")]);
    for device in [one, two] {
        holds(&device, &[("a", &merged)]);
    }
}

#[test]
fn a_file_that_both_moved_is_not_replaced_by_what_took_its_name() {
    for goes_back in [false, true] {
        let ([one, two], stick) = devices::<2>(&[("a", "old")]);
        one.rename("a", "b");
        one.put("a", "new");
        two.rename("a", "b");
        if goes_back {
            stick.push(&two);
            two.pass(60);
            two.rename("b", "a");
        }
        stick.carry(&one, &two);
        stick.carry(&two, &one);
        all_reach_the_share(&[&two, &one], &["old", "new"]);
    }
}

#[test]
fn unsent_files_that_trade_names_arrive_traded() {
    let ([one, two], stick) = devices::<2>(&[]);
    one.put("a", "1");
    one.put("b", "22");
    stick.carry(&one, &two);
    one.rename_as("a", "b", Renaming::Exchange).unwrap();
    assert_eq!(stick.carry(&one, &two).conflicts, 0);
    two.settles_on(&[("a", "22"), ("b", "1")]);
}

#[test]
fn a_change_of_mode_does_not_put_an_old_copy_over_a_version_that_was_never_fetched() {
    let ([one, two], stick) = devices::<2>(&[("a", "old")]);
    one.fs().uncache("a".as_ref()).unwrap();
    one.pass(60);
    one.share.put("a", "newer");
    one.pass(60);
    one.sync().unwrap();
    one.list("").unwrap();
    one.fs().disconnect().unwrap();
    one.chmod("a", 0o600).unwrap();
    stick.carry(&one, &two);
    two.settles_on(&[("a", "newer")]);
    assert_eq!(two.share.stat("a").unwrap().mode, 0o600);
}

#[test]
fn what_was_sent_three_months_ago_is_forgotten() {
    let ([one], stick) = devices::<1>(&[]);
    for number in 0..50 {
        one.put(&format!("file {number}"), number.to_string());
    }
    stick.push(&one);
    one.sync().unwrap();
    let receipts = Stick::new(&one).push(&one);
    one.pass(91 * 24 * 3600);
    let nothing = Stick::new(&one).push(&one);
    assert_eq!((receipts.changes, nothing.changes), (0, 0));
    assert!(receipts.bytes > nothing.bytes + 50 * 32);
}
