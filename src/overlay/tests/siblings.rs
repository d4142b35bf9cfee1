//! Files that were unpacked or copied together have one stamp, and maybe one content. Each has a
//! fate of its own.

use super::device::Device;
use super::moves::{all_reach_the_share, move_into_its_successors_way};
use super::stick::{Stick, devices};
use crate::overlay::ops::attributes::SetAttrs;
use crate::types::Time;

/// The files have one mtime, and are listed but not fetched. Each device has exchanged something.
fn unpacked(files: &[(&str, &str)]) -> ([Device; 2], Stick) {
    let (both, stick) = devices::<2>(&[]);
    let (share, mtime) = (&both[0].share, Time(1_600_000_001_000_000_000));
    for (name, content) in files.iter() {
        assert!(share.put(name, content) && share.set_mtime(name, mtime))
    }
    both[0].pass(3600);
    for it in &both {
        it.sync().unwrap();
        it.list("").unwrap();
    }
    both[0].put("z", "z");
    stick.carry(&both[0], &both[1]);
    for it in both.iter() {
        it.sync().unwrap();
    }
    both[0].pass(60);
    (both, stick)
}

fn off(it: &Device) {
    it.fs().disconnect().unwrap();
}

#[test]
fn a_change_is_sent_whatever_becomes_of_a_sibling() {
    type Case = (
        &'static str,
        fn(&Device),
        &'static [(&'static str, &'static str)],
    );
    let cases: [Case; 4] = [
        (
            "a",
            |it| (it.remove("a").unwrap(), it.rename("b", "c")).1,
            &[("c", "bbb"), ("z", "z")],
        ),
        (
            "a",
            |it| (it.put("a", "newer"), it.rename("b", "c")).1,
            &[("a", "newer"), ("c", "bbb"), ("z", "z")],
        ),
        (
            "b",
            |it| (it.put("a", "newer"), it.rename("b", "c")).1,
            &[("a", "newer"), ("c", "bbb"), ("z", "z")],
        ),
        (
            "b",
            |it| (it.remove("a").unwrap(), it.put("b", "bbb")).1,
            &[("b", "bbb"), ("z", "z")],
        ),
    ];
    for (read, act, wanted) in cases {
        let ([one, _], _) = unpacked(&[("a", "aaa"), ("b", "bbb")]);
        one.text(read);
        off(&one);
        act(&one);
        one.settles_on(wanted);
    }
}

#[test]
fn a_renamed_duplicate_that_a_colleague_edits_leaves_an_edit() {
    let ([one, _], _) = unpacked(&[("a", "same"), ("b", "same")]);
    one.agree();
    off(&one);
    one.put("a", "newer");
    one.rename("b", "c");
    one.share.put("b", "theirs");
    one.settles_on(&[("a", "newer"), ("c", "theirs"), ("z", "z")]);
}

#[test]
fn an_unfetched_deletion_travels_with_a_fetched_siblings_rename() {
    let ([one, two], stick) = unpacked(&[("a", "aaa"), ("b", "bbb")]);
    one.text("b");
    two.agree();
    off(&one);
    off(&two);
    one.remove("a").unwrap();
    one.rename("b", "c");
    stick.carry(&one, &two);
    two.settles_on(&[("c", "bbb"), ("z", "z")]);
}

#[test]
fn a_file_in_its_successors_way_is_not_given_up_with_a_sibling() {
    let acts: [fn(&Device, &Stick); 5] = [
        |_, _| {},
        |it, _| it.remove("x").unwrap(),
        |it, _| it.link("a", "l").and_then(|()| it.remove("l")).unwrap(),
        |it, stick| (it.put("b", "old"), stick.push(it), it.pass(60)).0,
        |it, _| {
            it.put("c", "old");
            it.set(
                "c",
                SetAttrs {
                    mtime: Some(it.node("a").unwrap().attrs.mtime),
                    ..SetAttrs::default()
                },
            )
            .unwrap();
            it.fs().make_versions().unwrap();
            it.remove("c").unwrap();
        },
    ];
    for act in acts {
        let ([one, _], stick) = unpacked(&[("a", "old"), ("x", "xxx")]);
        one.text("a");
        off(&one);
        move_into_its_successors_way(&one, &stick, "newer", act);
        all_reach_the_share(&[&one], &["old", "newer"]);
    }
}

#[test]
fn a_deletion_spares_a_sibling_that_has_taken_the_name() {
    let ([one, two], stick) = unpacked(&[("a", "aaa"), ("b", "bbb")]);
    one.text("a");
    off(&one);
    one.remove("a").unwrap();
    two.rename("b", "a");
    two.sync().unwrap();
    two.pass(60);
    off(&two);
    stick.carry(&one, &two);
    two.settles_on(&[("a", "bbb"), ("z", "z")]);
}
