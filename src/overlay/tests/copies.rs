//! Files with one content and one mtime are still files of their own.

use super::device::Device;
use super::stick::{Stick, devices};

/// As `tar` or `cp -p` would.
fn unpack(device: &Device, path: &str, text: &str) {
    device.put(path, text);
    let mtime = Some(crate::types::Time::new(1_600_000_001, 0));
    device
        .set(
            path,
            crate::overlay::ops::attributes::SetAttrs {
                mtime,
                ..Default::default()
            },
        )
        .unwrap();
}

/// Both have `a` and `b`, with one content and one time, from the share, and both are in the books.
fn twins_on_share() -> ([Device; 2], Stick) {
    let (both, stick) = devices::<2>(&[]);
    unpack(&both[0], "a", "same");
    unpack(&both[0], "b", "same");
    stick.carry(&both[0], &both[1]);
    for device in &both {
        device.pass(60);
        device.settles_on(&[("a", "same"), ("b", "same")]);
        device.fs().disconnect().unwrap();
    }
    stick.carry(&both[0], &both[1]);
    stick.carry(&both[1], &both[0]);
    (both, stick)
}

#[test]
fn an_edit_of_one_twin_and_a_deletion_of_the_other_leave_no_copy() {
    let ([one, two], stick) = twins_on_share();
    one.put("a", "edited");
    two.remove("b").unwrap();
    stick.carry(&one, &two);
    two.settles_on(&[("a", "edited")]);
}

#[test]
fn edits_of_both_twins_leave_no_copy() {
    let ([one, two], stick) = twins_on_share();
    one.put("a", "edited");
    two.put("b", "other");
    stick.carry(&one, &two);
    stick.carry(&two, &one);
    two.settles_on(&[("a", "edited"), ("b", "other")]);
    one.settles_on(&[("a", "edited"), ("b", "other")]);
}

#[test]
fn an_edit_of_one_twin_and_a_save_over_the_other_leave_no_copy() {
    let ([one, two], stick) = twins_on_share();
    one.put("a", "edited");
    two.put("t", "other");
    two.rename("t", "b");
    stick.carry(&one, &two);
    stick.carry(&two, &one);
    two.settles_on(&[("a", "edited"), ("b", "other")]);
    one.settles_on(&[("a", "edited"), ("b", "other")]);
}

#[test]
fn a_colleagues_edit_of_a_twin_is_no_conflict() {
    let ([one, _], stick) = twins_on_share();
    one.put("a", "edited");
    stick.push(&one);
    one.share.put("b", "colleague");
    one.pass(60);
    one.settles_on(&[("a", "edited"), ("b", "colleague")]);
}

#[test]
fn a_colleagues_edit_of_a_twin_stops_no_deletion() {
    let ([one, _], stick) = twins_on_share();
    one.remove("a").unwrap();
    stick.push(&one);
    one.share.put("b", "colleague");
    one.pass(60);
    one.settles_on(&[("b", "colleague")]);
}

#[test]
fn a_copy_that_a_colleague_deleted_stays_deleted() {
    let ([one, two], stick) = devices::<2>(&[]);
    unpack(&one, "a", "same");
    unpack(&one, "b", "same");
    stick.push(&one);
    one.pass(60);
    one.sync().unwrap();
    one.fs().disconnect().unwrap();
    one.share.remove("b");
    two.settles_on(&[("a", "same")]);
    one.put("a", "edited");
    stick.carry(&one, &two);
    two.settles_on(&[("a", "edited")]);
}
