//! A device finds a file gone from the share, where another device has only renamed it.

use std::path::Path;

use super::device::Device;
use super::meetings::holds;
use super::moves::all_reach_the_share;
use super::stick::{Stick, devices};
use crate::overlay::Choice;

fn visit_share(device: &Device) {
    device.pass(60);
    device.sync().unwrap();
    device.list("").unwrap();
    device.fs().disconnect().unwrap();
}

/// Both devices have exchanged `a`. The first has since renamed it to `c` on the share, and the
/// second has seen it go.
fn after_it_went(exchange: fn(&Device, &Device, &Stick)) -> ([Device; 3], Stick) {
    let (all, stick) = devices::<3>(&[]);
    let [one, two, _] = &all;
    exchange(one, two, &stick);
    let (name, _) = one.list("").unwrap().remove(0);
    one.rename(name.to_str().unwrap(), "c");
    [one, two].into_iter().for_each(visit_share);
    (all, stick)
}

/// Only the first device has the content.
fn listed(one: &Device, two: &Device) {
    one.put("a", "first");
    [one, two].into_iter().for_each(visit_share);
}

static EXCHANGES: [fn(&Device, &Device, &Stick); 4] = [
    |one, two, stick| {
        two.put("a", "first");
        stick.carry(two, one);
        [two, one].into_iter().for_each(visit_share);
    },
    |one, two, stick| {
        listed(one, two);
        two.chmod("a", 0o740).unwrap();
        stick.carry(two, one);
    },
    |one, two, stick| {
        listed(one, two);
        two.rename("a", "b");
        stick.carry(two, one);
    },
    |one, two, stick| {
        EXCHANGES[0](one, two, stick);
        two.put("new", "first");
        two.rename("new", "a");
        [two, one].into_iter().for_each(visit_share);
    },
];

#[test]
fn a_new_file_under_the_name_does_not_replace_it() {
    for (exchange, name) in EXCHANGES.into_iter().zip(["a", "a", "b", "a"]) {
        for (pushes_between, sends) in [(false, false), (false, true), (true, false), (true, true)]
        {
            let ([one, two, _], stick) = after_it_went(exchange);
            pushes_between.then(|| stick.push(&two));
            two.put(name, "second");
            sends.then(|| visit_share(&two));
            assert_eq!(stick.carry(&two, &one).conflicts, 0);
            one.sync().unwrap();
            for it in [one, two].iter() {
                it.settles_on(&[(name, "second"), ("c", "first")]);
            }
        }
    }
}

#[test]
fn nor_does_one_from_a_device_that_only_heard_of_that() {
    let ([one, two, three], stick) = after_it_went(EXCHANGES[0]);
    stick.carry(&two, &three);
    three.put("a", "second");
    stick.carry(&three, &one);
    all_reach_the_share(&[&one, &three], &["first", "second"]);
}

#[test]
fn its_going_does_not_travel_as_a_deletion() {
    let ([one, two], stick) = devices::<2>(&[]);
    two.mkdir("d").unwrap();
    two.put("d/f", "first");
    stick.carry(&two, &one);
    [&two, &one].into_iter().for_each(visit_share);
    one.rename("d", "e");
    [&one, &two].into_iter().for_each(visit_share);
    stick.carry(&two, &one);
    all_reach_the_share(&[&one, &two], &["first"]);
}

#[test]
fn a_kill_does_not_undo_knowing_that_it_went() {
    let ([one, two], stick) = devices::<2>(&[]);
    EXCHANGES[0](&one, &two, &stick);
    two.stop();
    two.start();
    one.rename("a", "c");
    visit_share(&one);
    two.pass(60);
    two.fs().remote.reconnect(false).unwrap();
    assert_eq!(two.list("").unwrap().len(), 1);
    assert!(two.node("a").is_err());
    two.kill();
    two.start();
    two.put("a", "second");
    stick.carry(&two, &one);
    holds(&one, &[("a", "second"), ("c", "first")]);
}

#[test]
fn a_new_file_conflicts_with_it_if_it_comes_back() {
    for pushes_between in [false, true] {
        let ([one, two, _], stick) = after_it_went(EXCHANGES[0]);
        pushes_between.then(|| stick.push(&two));
        two.put("a", "second");
        one.rename("c", "a");
        all_reach_the_share(&[&one, &two], &["first", "second"]);
    }
}

#[test]
fn a_third_devices_file_does_not_take_over_its_row() {
    let ([one, two, three], stick) = after_it_went(EXCHANGES[0]);
    stick.push(&two);
    three.put("a", "second");
    Stick::new(&three).carry(&three, &two);
    stick.carry(&two, &one);
    holds(&one, &[("a", "second"), ("c", "first")]);
}

#[test]
fn an_edit_that_was_lost_to_damage_here_stays_on_the_other_device() {
    let ([one, two], stick) = devices::<2>(&[("f", "base")]);
    one.put("f", "edit");
    stick.carry(&one, &two);
    two.stop();
    std::fs::remove_file(two.dir.path().join("f")).unwrap();
    two.start();
    assert!(two.share.rename("f", "g"));
    visit_share(&two);
    stick.carry(&two, &one);
    all_reach_the_share(&[&one], &["edit"]);
}

#[test]
fn keeping_the_shares_side_of_a_conflict_is_no_deletion() {
    let ([one, two], stick) = devices::<2>(&[("f", "base")]);
    two.put("f", "\0mine");
    stick.carry(&two, &one);
    two.share.put("f", "\0theirs");
    assert_eq!(two.sync().unwrap().conflicts, 1);
    two.fs()
        .resolve(Path::new("f"), Choice::Theirs, None)
        .unwrap();
    stick.carry(&two, &one);
    assert!(one.node("f").is_ok());
    one.settles_on(&[("f", "\0theirs")]);
}

#[test]
fn a_deletion_that_found_it_gone_does_not_let_a_new_file_replace_it() {
    let ([one, two], stick) = devices::<2>(&[]);
    EXCHANGES[0](&one, &two, &stick);
    one.rename("a", "c");
    visit_share(&one);
    two.remove("a").unwrap();
    visit_share(&two);
    two.put("a", "second");
    stick.carry(&two, &one);
    holds(&one, &[("a", "second"), ("c", "first")]);
}

#[test]
fn a_file_that_was_made_before_hearing_of_it_stays_apart() {
    let ([one, two, three], stick) = after_it_went(EXCHANGES[0]);
    three.put("a", "second");
    let other = Stick::new(&two);
    other.carry(&two, &three);
    stick.carry(&three, &one);
    holds(&one, &[("a", "second"), ("c", "first")]);
}

#[test]
fn one_that_goes_and_comes_back_stays_on_the_other_device() {
    let ([one, two], stick) = devices::<2>(&[]);
    EXCHANGES[0](&one, &two, &stick);
    for (from, to) in [("a", "x"), ("x", "a")] {
        assert!(two.share.rename(from, to));
        visit_share(&two);
    }
    stick.carry(&two, &one);
    holds(&one, &[("a", "first")]);
}

#[test]
fn a_large_folder_that_the_share_has_lost_keeps_only_the_unsent_work() {
    let names = Vec::from_iter((0..300).map(|it| format!("top/d{}/f{it}", it % 3)));
    let files = names.iter().map(|name| (name.as_str(), "old"));
    let device = Device::offline_with(&Vec::from_iter(files.chain([("other", "stays")])));
    device.put("top/d1/f1", "mine");
    device.put("top/d2/new", "new");
    device.share.remove("top");
    device.pass(60);
    device.settles_on(&[
        ("other", "stays"),
        ("top/d1/f1", "mine"),
        ("top/d2/new", "new"),
    ]);
}

#[test]
fn work_in_a_folder_that_a_file_has_replaced_counts_as_a_conflict() {
    let device = Device::offline_with(&[("top/dir/a", "old")]);
    device.put("top/dir/a", "mine");
    device.share.remove("top/dir");
    device.share.put("top/dir", "theirs");
    device.pass(60);
    assert_eq!(device.sync().unwrap().conflicts, 1);
    assert_eq!(device.text("top/dir/a"), "mine");
}
