//! Grafts between mounts of different shares.

use super::device::{Device, lines};
use super::stick::Stick;
use crate::devices::Pulled;
use crate::overlay::Choice;

pub fn graft(source: &Device, from: &str, target: &Device, to: &str) -> Pulled {
    let stick = Stick::new(source);
    source
        .devices()
        .graft_out(from.into(), stick.dock(source), &mut |_| true)
        .unwrap();
    target
        .devices()
        .graft_in(to.into(), stick.dock(target), &mut |_| true)
        .unwrap()
}

fn mounts() -> (Device, Device) {
    let (left, right) = (
        Device::offline_with(&[("src/a", &lines(&[])), ("src/d/b", "b"), ("src/c", "c")]),
        Device::offline_with(&[]),
    );
    right.pass(1000);
    (left, right)
}

#[test]
fn a_tree_keeps_its_history_and_merges_in_either_direction() {
    let (left, right) = mounts();
    left.put("src/c", "c2");
    left.idle();
    graft(&left, "src", &right, "copy");
    assert_eq!(right.history("copy/c"), ["c2", "c"]);
    left.put("src/a", lines(&[(3, "left")]));
    left.rename("src/d", "src/e");
    right.put("copy/a", lines(&[(30, "right")]));
    right.remove("copy/c").unwrap();
    right.put("copy/d/b", "b2");
    graft(&right, "copy", &left, "src");
    graft(&left, "src", &right, "copy");
    assert_eq!(
        graft(&right, "copy", &left, "src").changes + graft(&left, "src", &right, "copy").changes,
        0
    );
    let merged = lines(&[(3, "left"), (30, "right")]);
    left.settles_on(&[("src/a", &merged), ("src/e/b", "b2")]);
    right.settles_on(&[("copy/a", &merged), ("copy/e/b", "b2")]);
}

#[test]
fn a_file_is_grafted_under_any_name_and_a_conflict_is_settled_once() {
    let (left, right) = mounts();
    graft(&left, "src/c", &right, "mine");
    left.put("src/c", "left");
    right.put("mine", "right");
    assert_eq!(graft(&left, "src/c", &right, "mine").conflicts, 1);
    right
        .fs()
        .resolve("mine".as_ref(), Choice::Mine, None)
        .unwrap();
    assert_eq!(
        graft(&left, "src/c", &right, "mine").conflicts
            + graft(&right, "mine", &left, "src/c").conflicts,
        0
    );
    assert_eq!(
        (left.text("src/c"), right.tree().unwrap().len()),
        ("right".into(), 1)
    );
}

#[test]
fn a_copy_that_was_removed_is_made_afresh_and_deletes_nothing() {
    let (left, right) = mounts();
    for (from, to, files) in [("src/d", "d", &["d/b", "d"][..]), ("src/c", "c", &["c"])] {
        graft(&left, from, &right, to);
        for path in files.iter() {
            right.remove(path).unwrap();
        }
        assert_eq!(
            (
                graft(&left, from, &right, to).changes,
                graft(&right, to, &left, from).changes
            ),
            (1, 0)
        );
    }
}

#[test]
fn a_graft_inside_one_mount_is_a_branch() {
    let (left, _) = mounts();
    graft(&left, "src", &left, "branch");
    left.put("branch/c", "new");
    graft(&left, "branch", &left, "src");
    assert_eq!(
        (left.text("src/c"), left.sync().unwrap().conflicts),
        ("new".into(), 0)
    );
}
