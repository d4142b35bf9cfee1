//! What becomes of each pair of changes when two devices meet, and when they reach the share
//! afterwards.

use std::path::Path;

use super::device::{Device, lines};
use super::stick::{devices, named};
use crate::overlay::ops::names::Renaming;
use crate::overlay::{Choice, Settings};
use crate::replaylog::Policy;

pub type Files<'a> = &'a [(&'a str, &'a str)];

pub fn holds(device: &Device, files: Files) {
    let found: Vec<_> = device
        .tree()
        .unwrap()
        .into_keys()
        .filter(|path| !device.node(path).unwrap().is_dir())
        .collect();
    assert_eq!(
        found,
        files
            .iter()
            .map(|(path, _)| Path::new(path))
            .collect::<Vec<_>>()
    );
    for (path, content) in files.iter() {
        assert_eq!(device.text(path), *content, "{path}");
    }
}

/// Each device acts, they meet, and they reach the share in either order.
fn meet(before: Files, first: fn(&Device), second: fn(&Device), after: Files) {
    for order in [[0, 1], [1, 0]] {
        let (both, stick) = devices::<2>(before);
        first(&both[0]);
        second(&both[1]);
        stick.carry(&both[order[0]], &both[order[1]]);
        stick.carry(&both[order[1]], &both[order[0]]);
        for device in both.iter() {
            holds(device, after);
        }
        stick.carry(&both[order[0]], &both[order[1]]);
        let again = both.each_ref().map(|device| {
            (
                stick.push(device),
                stick.push(device).bytes,
                stick.pull(device),
            )
        });
        assert!(
            again
                .iter()
                .all(|(_, bytes, pulled)| bytes + pulled.changes + pulled.merged == 0),
            "{again:?}"
        );
        both[order[0]].settles_on(after);
        let sent = both[0].share.sent();
        both[order[1]].settles_on(after);
        // A small new file is written before its rename finds the name taken.
        assert!(both[0].share.sent() - sent <= 40, "it was sent twice");
    }
}

#[test]
fn edits_merge() {
    let merged = lines(&[(3, "one"), (30, "two")]);
    meet(
        &[("a", &lines(&[]))],
        |one| one.put("a", lines(&[(3, "one")])),
        |two| two.put("a", lines(&[(30, "two")])),
        &[("a", &merged)],
    );
}

#[test]
fn an_edit_follows_a_rename_of_the_file_or_its_directory() {
    let edit = |two: &Device| two.put("d/a", "new");
    meet(
        &[("d/a", "old")],
        |one| one.rename("d/a", "b"),
        edit,
        &[("b", "new")],
    );
    meet(
        &[("d/a", "old"), ("d/b", "b")],
        |one| one.rename("d", "e"),
        edit,
        &[("e/a", "new"), ("e/b", "b")],
    );
}

#[test]
fn an_edit_or_a_rename_outlives_a_deletion() {
    let wipe = |one: &Device| {
        for path in ["d/a", "d/b", "d"] {
            one.remove(path).unwrap();
        }
    };
    let before = [("d/a", "a"), ("d/b", "b")];
    meet(&before, wipe, |_| {}, &[]);
    meet(
        &before,
        wipe,
        |two| two.put("d/a", "new"),
        &[("d/a", "new")],
    );
    meet(&before, wipe, |two| two.rename("d/a", "c"), &[("c", "a")]);
    meet(&before, wipe, |two| two.put("d/c", "c"), &[("d/c", "c")]);
}

#[test]
fn swaps_and_rotations_are_not_done_twice() {
    let before = [("a", "1"), ("b", "2")];
    meet(
        &before,
        |one| one.rename_as("a", "b", Renaming::Exchange).unwrap(),
        |_| {},
        &[("a", "2"), ("b", "1")],
    );
    meet(
        &before,
        |one| {
            one.rename("b", "c");
            one.rename("a", "b");
            one.put("a", "0");
        },
        |_| {},
        &[("a", "0"), ("b", "1"), ("c", "2")],
    );
    let anew = |one: &Device| {
        one.rename("d", "e");
        one.mkdir("d").unwrap();
        one.put("d/a", "new");
    };
    meet(
        &[("d/a", "old")],
        anew,
        |_| {},
        &[("d/a", "new"), ("e/a", "old")],
    );
}

#[test]
fn a_file_can_become_a_directory() {
    let change = |one: &Device| {
        one.remove("a").unwrap();
        one.mkdir("a").unwrap();
        one.put("a/b", "2");
    };
    meet(&[("a", "1")], change, |_| {}, &[("a/b", "2")]);
}

#[test]
fn modes_links_and_empty_directories_travel() {
    let ([one, two], stick) = devices(&[("a", "1")]);
    one.chmod("a", 0o4711).unwrap();
    one.symlink("l", "a").unwrap();
    one.mkdir("d").unwrap();
    stick.carry(&one, &two);
    assert_eq!(
        (two.node("a").unwrap().attrs.mode, two.tree()),
        (0o711, one.tree())
    );
    two.remove("l").unwrap();
    two.symlink("l", "d").unwrap();
    one.sync().unwrap();
    two.settles_on(&[("a", "1"), ("l", "-> d")]);
}

#[test]
fn taking_a_change_back_travels_too() {
    let ([one, two], stick) = devices(&[("a", "1"), ("b", "2")]);
    one.put("a", "new");
    one.rename("b", "c");
    one.put("n", "new");
    stick.carry(&one, &two);
    one.put("a", "1");
    one.rename("c", "b");
    one.remove("n").unwrap();
    stick.carry(&one, &two);
    holds(&two, &[("a", "1"), ("b", "2")]);
    two.settles_on(&[("a", "1"), ("b", "2")]);
}

#[test]
fn what_was_pushed_earlier_is_no_conflict_for_its_successor() {
    let ([one, two], stick) = devices(&[("a", "\0v0"), ("b", "b"), ("c", "\0c0")]);
    one.put("a", "\0v1");
    one.put("n", "\0n1");
    one.rename("b", "b1");
    one.put("c", "\0c1");
    stick.carry(&one, &two);
    one.put("a", "\0v2");
    one.put("t", "\0n2");
    one.rename("t", "n");
    one.rename("b1", "b2");
    one.remove("c").unwrap();
    two.sync().unwrap();
    one.settles_on(&[("a", "\0v2"), ("b2", "b"), ("n", "\0n2")]);
}

#[test]
fn an_old_push_undoes_nothing() {
    let ([one, two], stick) = devices(&[("a", "\0v0"), ("b", "b")]);
    one.put("a", "\0v1");
    one.put("n", "new");
    one.remove("b").unwrap();
    stick.push(&one);
    one.sync().unwrap();
    two.settles_on(&[("a", "\0v1"), ("n", "new")]);
    assert!(two.share.put("a", "\0v2") && two.share.remove("n") && two.share.put("b", "other"));
    for _ in 0..2 {
        two.pass(60);
        two.settles_on(&[("a", "\0v2"), ("b", "other")]);
        assert_eq!(stick.pull(&two).changes, 0);
    }
}

#[test]
fn each_way_to_resolve_travels() {
    for (choice, wanted) in [
        (Choice::Mine, &[("f", "\0two")][..]),
        (Choice::Theirs, &[("f", "\0one")]),
        (Choice::Edited("\0mix".into()), &[("f", "\0mix")]),
        (
            Choice::Both,
            &[("f", "\0one"), ("f (dev1 2023-11-15)", "\0two")],
        ),
    ] {
        let ([one, two, three], stick) = devices(&[("f", "\0base")]);
        one.put("f", "\0one");
        two.put("f", "\0two");
        stick.push(&two);
        assert_eq!(
            (
                stick.carry(&one, &two).conflicts,
                stick.pull(&one).conflicts
            ),
            (1, 1)
        );
        let sides = two.fs().sides(Path::new("f")).unwrap();
        assert_eq!([sides.base, sides.theirs], [&b"\0base"[..], b"\0one"]);
        two.fs().resolve(Path::new("f"), choice, None).unwrap();
        assert_eq!(
            (
                stick.carry(&two, &three).conflicts,
                stick.carry(&three, &one).conflicts
            ),
            (0, 0)
        );
        for device in [one, two, three].iter() {
            device.settles_on(wanted);
        }
    }
}

#[test]
fn a_name_that_is_a_file_here_and_a_directory_there_keeps_both() {
    let ([one, two], stick) = devices(&[]);
    one.put("x", "file");
    two.mkdir("x").unwrap();
    two.put("x/a", "inside");
    assert_eq!(stick.carry(&one, &two).renamed.len(), 1);
    stick.carry(&two, &one);
    for device in [one, two].iter() {
        holds(
            device,
            &[("x/a", "inside"), ("x (dev0 2023-11-15)", "file")],
        )
    }
}

#[test]
fn a_database_is_never_mixed_with_another_devices_journal() {
    let ([one, two], stick) = devices(&[("x.db", "\0v0")]);
    one.put("x.db-wal", "\0wal");
    two.put("x.db", "\0two");
    stick.push(&one);
    assert!(!stick.pull(&two).held.is_empty());
    holds(&two, &[("x.db", "\0two")]);
}

#[test]
fn a_file_that_is_open_for_writing_waits_for_the_next_pull() {
    let ([one, two], stick) = devices(&[("a", "old")]);
    one.put("a", "new");
    stick.push(&one);
    let handle = two.open("a", libc::O_RDWR).unwrap();
    assert_eq!(
        (stick.pull(&two).held.len(), two.text("a")),
        (1, "old".into())
    );
    two.close(handle).unwrap();
    assert_eq!((stick.pull(&two).changes, two.text("a")), (1, "new".into()));
}

#[test]
fn losing_a_pulled_file_to_damage_deletes_it_nowhere_else() {
    let ([one, two], stick) = devices(&[("a", "old")]);
    one.put("a", "new");
    one.put("n", "new");
    stick.carry(&one, &two);
    two.stop();
    for name in ["a", "n"] {
        std::fs::remove_file(two.dir.path().join(name)).unwrap();
    }
    two.start();
    stick.carry(&two, &one);
    stick.carry(&one, &two);
    for device in [one, two].iter() {
        holds(device, &[("a", "new"), ("n", "new")]);
    }
}

#[test]
fn work_arrives_in_directories_that_were_never_listed() {
    let ([one], stick) = devices(&[
        ("d/e/a", "old"),
        ("d/e/b", "b"),
        ("d/c", "c"),
        ("other", "o"),
    ]);
    one.put("d/e/a", "new");
    one.remove("d/e/b").unwrap();
    one.rename("d/c", "c");
    let two = named(&one.share, &one.clock, 1);
    two.fs().disconnect().unwrap();
    stick.carry(&one, &two);
    assert_eq!(two.text("d/e/a"), "new");
    for device in [two, one].iter() {
        device.settles_on(&[("c", "c"), ("d/e/a", "new"), ("other", "o")]);
    }
}

#[test]
fn a_version_is_recognised_after_it_went_through_the_share() {
    let ([one, two], stick) = devices(&[("a", &lines(&[]))]);
    one.put("a", lines(&[(3, "first")]));
    one.sync().unwrap();
    one.fs().disconnect().unwrap();
    one.pass(60);
    two.sync().unwrap();
    two.fs().disconnect().unwrap();
    one.put("a", lines(&[(3, "second")]));
    two.put("a", two.text("a").replace("line 30", "two"));
    assert_eq!(stick.carry(&one, &two).merged, 1);
    assert_eq!(two.text("a"), lines(&[(3, "second"), (30, "two")]));
    assert!(
        two.fs()
            .log(Path::new("a"))
            .unwrap()
            .iter()
            .any(|row| (&*row.origin, &*row.device) == ("peer", "dev0"))
    );
}

#[test]
fn a_file_that_has_travelled_can_be_renamed_over_one_that_has_not() {
    let ([one, two], stick) = devices::<2>(&[("old", "1")]);
    one.put("new", "2");
    stick.push(&one);
    one.rename("new", "old");
    stick.carry(&one, &two);
    two.settles_on(&[("old", "2")]);
}

#[test]
fn policies_that_settle_a_conflict_in_opposite_ways_come_to_rest() {
    for conflict in [Policy::Mine, Policy::Theirs, Policy::Both] {
        let ([first], stick) = devices::<1>(&[("f", "\0base")]);
        let both = [1, 2].map(|number| {
            let settings = Settings {
                device: format!("dev{number}"),
                conflict,
                ..Settings::default()
            };
            let device =
                Device::on(first.share.clone(), first.clock.clone(), settings).leaving_with(&[]);
            device.put("f", format!("\0{number}"));
            device
        });
        let round = || {
            for device in both.iter() {
                drop(stick.push(device));
            }
            both.iter()
                .map(|device| stick.pull(device).changes)
                .sum::<u64>()
        };
        assert_eq!([(); 5].map(|()| round())[4], 0);
        assert_eq!(both[0].tree(), both[1].tree());
        assert_eq!(
            both[0].tree().unwrap().len(),
            if conflict == Policy::Both { 3 } else { 1 }
        );
    }
}
