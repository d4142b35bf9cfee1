//! A file that was moved out of a new one's way outlives it, whichever way the two travel, and
//! leaves no needless copy.

use std::path::Path;

use super::device::Device;
use super::moves::{all_reach_the_share, move_into_its_successors_way};
use super::stick::devices;
use crate::overlay::Choice;

fn make_way(device: &Device, from: &str, to: &str, new: &str) {
    device.rename(from, to);
    device.pass(60);
    device.put(from, new);
}

#[test]
fn a_file_that_goes_back_to_its_first_name_stays_there() {
    let ([one, two, three], stick) = devices::<3>(&[("a", "old")]);
    one.rename("a", "b");
    stick.carry(&one, &two);
    stick.pull(&three);
    make_way(&one, "b", "a", "new");
    stick.carry(&one, &two);
    stick.carry(&two, &three);
    for device in [three, two, one].iter() {
        device.settles_on(&[("a", "old"), ("b", "new")]);
    }
}

#[test]
fn a_file_that_meets_its_successor_under_a_third_name_is_kept() {
    let ([one, two], stick) = devices::<2>(&[]);
    one.put("a", "old");
    stick.push(&one);
    make_way(&one, "a", "b", "new");
    stick.carry(&one, &two);
    make_way(&one, "b", "c", "newer");
    make_way(&two, "a", "c", "newest");
    stick.carry(&one, &two);
    stick.carry(&two, &one);
    all_reach_the_share(&[&one, &two], &["old", "new", "newer", "newest"]);
}

/// The share has `old` under the name that `new` is to get, and nowhere else.
fn moved_into_the_way() -> Device {
    let ([one], stick) = devices::<1>(&[("a", "old")]);
    move_into_its_successors_way(&one, &stick, "new", |_, _| {});
    one.pass(60);
    one
}

#[test]
fn a_file_that_a_colleague_moves_into_its_successors_way_is_kept() {
    let one = moved_into_the_way();
    all_reach_the_share(&[&one], &["old", "new"]);
}

#[test]
fn a_file_that_has_made_way_can_be_edited_replaced_and_deleted() {
    type Case = (fn(&Device), &'static [(&'static str, &'static str)]);
    let cases: [Case; 4] = [
        (|it| it.put("b", "edited"), &[("a", "new"), ("b", "edited")]),
        (
            |it| (it.put("t", "saved"), it.rename("t", "b")).1,
            &[("a", "new"), ("b", "saved")],
        ),
        (|it| it.rename("a", "b"), &[("b", "new")]),
        (|it| it.remove("b").unwrap(), &[("a", "new")]),
    ];
    for (act, wanted) in cases {
        for (actor, is_carried) in [(0, false), (0, true), (1, false), (1, true)] {
            let (both, stick) = devices::<2>(&[("a", "old")]);
            make_way(&both[0], "a", "b", "new");
            stick.carry(&both[0], &both[1]);
            act(&both[actor]);
            if is_carried {
                stick.carry(&both[actor], &both[1 - actor]);
                both[1 - actor].settles_on(wanted);
            }
            both[actor].settles_on(wanted);
        }
    }
}

#[test]
fn an_editors_backups_leave_no_copies_when_two_devices_take_turns() {
    let (both, stick) = devices::<2>(&[("f", "0")]);
    for turn in 1..6 {
        both[turn % 2].text("f");
        make_way(&both[turn % 2], "f", "f~", &turn.to_string());
        stick.carry(&both[turn % 2], &both[1 - turn % 2]);
    }
    for device in both.iter() {
        device.settles_on(&[("f", "5"), ("f~", "4")]);
    }
}

#[test]
fn a_conflicts_copy_does_not_give_way_to_the_winner() {
    let ([one, two], stick) = devices::<2>(&[]);
    one.put("a", "mine");
    two.put("a", "theirs");
    stick.carry(&two, &one);
    one.fs()
        .resolve(Path::new("a"), Choice::Both, None)
        .unwrap();
    stick.carry(&one, &two);
    let name = one
        .list("")
        .unwrap()
        .into_iter()
        .map(|(name, _)| name)
        .find(|name| name != Path::new("a"))
        .unwrap();
    one.rename(name.to_str().unwrap(), "b");
    two.rename("a", "b");
    stick.carry(&one, &two);
    stick.carry(&two, &one);
    all_reach_the_share(&[&one, &two], &["mine", "theirs"]);
}

#[test]
fn logs_rotate_without_copies() {
    for (every, syncs) in [(1, 9), (2, 9), (3, 9), (1, 2), (2, 3), (1, 1)] {
        let ([one, two], stick) = devices::<2>(&[("l", "2"), ("l.1", "-1"), ("l.2", "--0")]);
        for turn in 3..9 {
            one.rename("l.1", "l.2");
            make_way(&one, "l", "l.1", &turn.to_string());
            if turn % every == 0 {
                stick.carry(&one, &two);
                stick.carry(&two, &one);
            }
            if turn % syncs == 0 {
                one.sync().unwrap();
                one.fs().disconnect().unwrap();
            }
        }
        stick.carry(&one, &two);
        for device in [two, one].iter() {
            device.settles_on(&[("l", "8"), ("l.1", "7"), ("l.2", "6")]);
        }
    }
}

#[test]
fn a_backup_that_the_other_device_deletes_leaves_no_copy() {
    let ([one, two], stick) = devices::<2>(&[("f", "0")]);
    make_way(&one, "f", "f~", "1");
    stick.carry(&one, &two);
    two.remove("f~").unwrap();
    make_way(&one, "f", "f~", "2");
    stick.carry(&one, &two);
    stick.carry(&two, &one);
    for device in [two, one].iter() {
        device.settles_on(&[("f", "2"), ("f~", "1")]);
    }
}

#[test]
fn a_backup_that_a_colleague_put_back_can_be_edited() {
    let ([one, two], stick) = devices::<2>(&[("f", "0")]);
    one.put("f", "1");
    stick.carry(&one, &two);
    for device in [&one, &two] {
        device.settles_on(&[("f", "1")]);
    }
    one.share.rename("f", "g");
    one.pass(60);
    one.share.put("f", "22");
    one.pass(60);
    for device in [&one, &two] {
        device.settles_on(&[("f", "22"), ("g", "1")]);
    }
    stick.carry(&one, &two);
    stick.carry(&two, &one);
    one.share.rename("g", "f");
    one.pass(60);
    for device in [&one, &two] {
        device.settles_on(&[("f", "1")]);
    }
    two.fs().disconnect().unwrap();
    two.put("f", "333");
    stick.carry(&two, &one);
    for device in [&one, &two] {
        device.settles_on(&[("f", "333")]);
    }
}

/// The second device only pulls, and still has the first log.
#[test]
fn a_log_that_was_rotated_out_leaves_no_copy() {
    let mut wrong = Vec::new();
    for (every, syncs, turns) in
        (1..4).flat_map(|a| (1..5).flat_map(move |b| (2..7).map(move |c| (a, b, c))))
    {
        let ([one, two], stick) = devices::<2>(&[("l", "0"), ("l.1", "-1"), ("l.2", "--2")]);
        for turn in 1..=turns {
            one.rename("l.1", "l.2");
            make_way(&one, "l", "l.1", &turn.to_string());
            if turn % every == 0 {
                stick.carry(&one, &two);
            }
            if turn % syncs == 0 {
                one.sync().unwrap();
                one.fs().disconnect().unwrap();
            }
        }
        stick.carry(&one, &two);
        let early = two.list("").unwrap().len();
        let conflicts = two.sync().unwrap().conflicts + one.sync().unwrap().conflicts;
        let names: Vec<_> = one.share.tree().into_keys().collect();
        if names.len() != 3 || conflicts > 0 {
            wrong.push(format!(
                "carry/{every} sync/{syncs} x{turns}: {early} {conflicts} {names:?}"
            ));
        }
    }
    assert!(wrong.is_empty(), "{wrong:#?}");
}
