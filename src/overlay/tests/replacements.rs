//! A content's last copy goes once somebody has given it up, in whatever way, and not before.

use std::path::Path;
use std::sync::Arc;

use nix::errno::Errno;

use super::device::Device;
use super::moves::{all_reach_the_share, move_into_its_successors_way};
use super::stick::{Stick, devices, named};
use crate::cache::{Node, Problem};
use crate::overlay::Choice;
use crate::overlay::ops::attributes::SetAttrs;
use crate::remote::fake::{FakeShare, Fault, Op, Profile};
use crate::replaylog::By;
use crate::types::{Clock, ManualClock, Time};

fn while_unmounted(device: &Device, content: &str) {
    device.stop();
    std::fs::write(device.dir.path().join("a"), content).unwrap();
    device.start();
}

#[test]
fn every_way_of_giving_up_travels() {
    type Way = (fn(&Device), &'static [(&'static str, &'static str)]);
    let ways: [Way; 7] = [
        (|it| it.put("a", "new"), &[("a", "new")]),
        (
            |it| {
                it.with("a", libc::O_RDWR, |file| it.write_at(file, 0, b"U"))
                    .unwrap()
            },
            &[("a", "Unsent")],
        ),
        (
            |it| (it.put("t", "new"), it.rename("t", "a")).1,
            &[("a", "new")],
        ),
        (
            |it| {
                (
                    it.rename("a", "a~"),
                    it.put("a", "new"),
                    it.remove("a~").unwrap(),
                )
                    .2
            },
            &[("a", "new")],
        ),
        (|it| it.remove("a").unwrap(), &[]),
        (|it| while_unmounted(it, "new"), &[("a", "new")]),
        (
            |it| _ = it.fs().restore(Path::new("a"), "before", false).unwrap(),
            &[("a", "first")],
        ),
    ];
    for (way, wanted) in ways {
        for (is_sent, sender) in [(false, 0), (false, 1), (true, 0), (true, 1)] {
            let (both, stick) = devices::<2>(&[("a", "first")]);
            let [one, two] = &both;
            one.fs()
                .snapshot("before".into(), false, &mut |_| true)
                .unwrap();
            one.pass(60);
            two.put("a", "unsent");
            stick.carry(two, one);
            if is_sent {
                two.sync().unwrap();
                two.fs().disconnect().unwrap();
            }
            one.pass(60);
            one.text("a");
            way(one);
            stick.carry(one, two);
            for device in [&both[sender], &both[1 - sender]] {
                device.settles_on(wanted);
            }
        }
    }
}

#[test]
fn a_file_that_was_never_fetched_can_be_given_up() {
    let ([one, two], stick) = devices::<2>(&[]);
    for name in ["a", "b"] {
        one.share.put(name, name.repeat(3));
    }
    one.pass(60);
    one.sync().unwrap();
    assert_eq!(one.list("").unwrap().len(), 2);
    one.fs().disconnect().unwrap();
    two.settles_on(&[("a", "aaa"), ("b", "bbb")]);
    one.put("a", "new");
    one.remove("b").unwrap();
    stick.carry(&one, &two);
    for device in [two, one].iter() {
        device.settles_on(&[("a", "new")]);
    }
}

#[test]
fn the_side_that_loses_a_conflict_is_given_up() {
    for (choice, wanted) in [
        (Choice::Mine, "\0one"),
        (Choice::Theirs, "\0two"),
        (Choice::Edited(b"x".into()), "x"),
    ] {
        for sender in 0..2 {
            let (both, stick) = devices::<2>(&[("a", "\0")]);
            both[0].put("a", "\0one");
            both[1].put("a", "\0two");
            stick.carry(&both[0], &both[1]);
            stick.carry(&both[1], &both[0]);
            both[0]
                .fs()
                .resolve(Path::new("a"), choice.clone(), None)
                .unwrap();
            stick.carry(&both[0], &both[1]);
            for device in [&both[sender], &both[1 - sender]] {
                device.settles_on(&[("a", wanted)]);
            }
        }
    }
}

/// The share had the original, as the other device rightly says, until the first took it off for
/// the sake of its backup.
#[test]
fn a_backup_that_stands_in_for_the_share_is_not_dropped_on_old_news() {
    for has_exchanged in [false, true] {
        let ([one, two], stick) = devices::<2>(&[("a", "old")]);
        has_exchanged.then(|| (one.put("other", "1"), stick.push(&one)));
        one.rename("a", "a~");
        one.put("a", "new");
        one.share
            .set_hook(Box::new(|call| match call.to.as_deref() {
                Some(to) if call.op == Op::Rename && to == Path::new("a~") => {
                    Fault::Errno(Errno::EIO)
                }
                _ => Fault::None,
            }));
        one.pass(60);
        one.sync().unwrap();
        one.fs().disconnect().unwrap();
        one.share.set_hook(Box::new(|_| Fault::None));
        assert_eq!(
            (one.share.get("a"), one.share.get("a~")),
            (Some(b"new".into()), None)
        );

        two.sync().unwrap();
        assert_eq!(two.text("a"), "new");
        two.fs().disconnect().unwrap();
        two.rename("a", "a~");
        stick.carry(&two, &one);
        all_reach_the_share(&[&one, &two], &["old", "new"]);
    }
}

#[test]
fn a_file_under_another_spelling_holds_a_content_where_the_share_tells_them_apart() {
    let ([device], stick) = devices::<1>(&[("a", "old")]);
    device.rename("a", "A");
    device.put("a", "the new one");
    stick.push(&device);
    device.settles_on(&[("A", "old"), ("a", "the new one")]);
}

/// `one` has read all of `files`, and `two` has only listed them.
fn read_and_listed(files: &[(&str, &str)]) -> ([Device; 2], Stick) {
    let ([one, two], stick) = devices::<2>(&[]);
    for (name, content) in files.iter() {
        one.share.put(name, content);
        one.pass(60);
    }
    one.sync().unwrap();
    one.agree();
    two.sync().unwrap();
    two.list("").unwrap();
    for it in [&one, &two] {
        it.fs().disconnect().unwrap();
    }
    ([one, two], stick)
}

#[test]
fn deletions_of_equal_files_reach_a_device_that_never_fetched_them() {
    let ([one, two], stick) = read_and_listed(&[("a", "same"), ("b", "same"), ("c", "c")]);
    for name in ["a", "b"] {
        one.remove(name).unwrap();
        stick.carry(&one, &two);
        one.pass(60);
    }
    two.settles_on(&[("c", "c")]);
}

#[test]
fn a_file_in_doubt_can_be_deleted_or_saved_over() {
    for is_saved in [false, true] {
        let ([one], stick) = devices::<1>(&[("a", "aaa"), ("c", "c")]);
        stick.push(&one);
        one.put("c", "d");
        stick.push(&one);
        // As a loss of power leaves a file whose write reached the disk before its record did.
        let (mut node, path) = (one.node("a").unwrap(), one.dir.path().join("a"));
        std::fs::write(&path, "torn").unwrap();
        node.seal_written(&path.metadata().unwrap());
        one.fs()
            .state()
            .put(
                By::Us,
                Node {
                    problem: Problem::doubt("torn"),
                    ..node
                },
            )
            .unwrap();
        if is_saved {
            (one.put("t", "new"), one.rename("t", "a")).1
        } else {
            one.remove("a").unwrap()
        }
        one.settles_on(&[("c", "d"), ("a", "new")][..1 + usize::from(is_saved)]);
    }
}

#[test]
#[expect(clippy::too_many_lines, reason = "a table")]
fn ordinary_acts_on_every_share() {
    type Way = (
        &'static str,
        fn(&Device),
        &'static [(&'static str, &'static str)],
    );
    fn date(it: &Device, seconds: i64) {
        let mtime = Some(Time(it.clock.now().0 + seconds * 1_000_000_000));
        it.set(
            "a",
            SetAttrs {
                mtime,
                ..SetAttrs::default()
            },
        )
        .unwrap();
    }
    fn rest(it: &Device) {
        it.pass(60);
        it.sync().unwrap();
        it.pass(60);
        it.fs().disconnect().unwrap();
    }
    let ways: [Way; 12] = [
        ("put", |it| it.put("a", "new"), &[("a", "new")]),
        ("rm", |it| it.remove("a").unwrap(), &[]),
        (
            "cut",
            |it| {
                it.set(
                    "a",
                    SetAttrs {
                        size: Some(0),
                        ..SetAttrs::default()
                    },
                )
                .unwrap()
            },
            &[("a", "")],
        ),
        (
            "touch, rm",
            |it| (date(it, 0), it.remove("a").unwrap()).1,
            &[],
        ),
        (
            "touch, sync, rm",
            |it| (date(it, 0), rest(it), it.remove("a").unwrap()).2,
            &[],
        ),
        (
            "touch, sync, put",
            |it| (date(it, 0), rest(it), it.put("a", "new")).2,
            &[("a", "new")],
        ),
        (
            "backdate, rm",
            |it| (date(it, -99999), it.remove("a").unwrap()).1,
            &[],
        ),
        (
            "postdate, sync, put",
            |it| (date(it, 99999), rest(it), it.put("a", "new")).2,
            &[("a", "new")],
        ),
        (
            "put, sync, rm",
            |it| (it.put("a", "2"), rest(it), it.remove("a").unwrap()).2,
            &[],
        ),
        (
            "put, sync, put",
            |it| (it.put("a", "2"), rest(it), it.put("a", "new")).2,
            &[("a", "new")],
        ),
        (
            "mv, put",
            |it| (it.rename("a", "b"), it.put("b", "new")).1,
            &[("b", "new")],
        ),
        (
            "mv, rm",
            |it| (it.rename("a", "b"), it.remove("b").unwrap()).1,
            &[],
        ),
    ];
    let mut failed = Vec::new();
    for (name, way, wanted) in ways {
        for (at, profile) in Profile::ALL.into_iter().enumerate() {
            for (reads, sender, skew) in
                (0..16).map(|n| ([n & 1 > 0, n & 2 > 0], n >> 2 & 1, (n as i64 >> 3) * 600))
            {
                let run = || {
                    let clock = Arc::new(ManualClock::default());
                    let share = FakeShare::new(profile, clock.clone());
                    share.shift_clock(skew);
                    let both = [0, 1].map(|n| named(&share, &clock, n));
                    let (stick, [one, two]) = (Stick::new(&both[0]), &both);
                    share.put("a", "first");
                    one.pass(3600);
                    for (it, reads) in both.iter().zip(reads) {
                        it.list("").unwrap();
                        reads.then(|| it.text("a"));
                        it.fs().disconnect().unwrap();
                    }
                    way(one);
                    two.sync().unwrap();
                    two.pass(60);
                    two.list("").unwrap();
                    reads[1].then(|| two.text("a"));
                    two.fs().disconnect().unwrap();
                    stick.carry(one, two);
                    both[sender].settles_on(wanted);
                };
                if std::panic::catch_unwind(std::panic::AssertUnwindSafe(run)).is_err() {
                    failed.push(format!(
                        "{name}: profile {at} reads {reads:?} sender {sender} skew {skew}"
                    ));
                }
            }
        }
    }
    assert!(failed.is_empty(), "\n{}", failed.join("\n"));
}

fn copy_and_delete(device: &Device, mtime: Option<Time>) {
    device.put("copy", "old");
    device
        .set(
            "copy",
            SetAttrs {
                mtime,
                ..SetAttrs::default()
            },
        )
        .unwrap();
    device.pass(60);
    device.sync().unwrap();
    device.remove("copy").unwrap();
}

#[test]
fn an_original_is_not_given_up_with_its_duplicate_or_by_an_idle_save() {
    let firsts: [fn(&Device, &Device, &Stick); 4] = [
        |one, _, _| copy_and_delete(one, None),
        |one, _, _| copy_and_delete(one, Some(one.node("a").unwrap().attrs.mtime)),
        |one, _, _| one.put("a", "old"),
        |one, two, stick| {
            (
                two.put("copy", "old"),
                stick.push(two),
                two.remove("copy"),
                drop(stick.carry(two, one)),
            )
                .3
        },
    ];
    for first in firsts {
        let ([one, two], stick) = devices::<2>(&[("a", "old")]);
        first(&one, &two, &stick);
        one.pass(86400);
        one.sync().unwrap();
        one.fs().disconnect().unwrap();
        move_into_its_successors_way(&one, &stick, "new", |_, _| {});
        all_reach_the_share(&[&one], &["old", "new"]);
    }
}

#[test]
fn a_conflicts_copy_reaches_a_device_that_has_the_loser_once() {
    for is_edited in [false, true] {
        let ([one, two, three], stick) = devices::<3>(&[]);
        one.put("a", "loser");
        stick.carry(&one, &three);
        two.put("a", "winner");
        stick.carry(&two, &one);
        one.pass(60);
        one.fs()
            .resolve(Path::new("a"), Choice::Both, None)
            .unwrap();
        let copy = one
            .list("")
            .unwrap()
            .into_iter()
            .map(|it| it.0)
            .find(|name| name != Path::new("a"))
            .unwrap();
        is_edited.then(|| one.try_put(&copy, "edited").unwrap());
        stick.carry(&one, &three);
        assert_eq!(three.tree().unwrap(), one.tree().unwrap());
    }
}

#[test]
fn any_three_saves_syncs_and_hand_overs_leave_no_conflict() {
    const ACTS: [&str; 8] = [
        "new",
        "same",
        "revert",
        "tmp-same",
        "backup-same",
        "touch",
        "sync",
        "hand",
    ];
    let mut failed = Vec::new();
    for n in 0..512usize {
        let acts = [n & 7, n >> 3 & 7, n >> 6].map(|at| ACTS[at]);
        // What is sent before the first push does not travel, so the second device would edit an
        // old copy.
        if !(acts.contains(&"sync") || acts.contains(&"hand"))
            || matches!(acts, ["new" | "touch", "sync", "hand"])
        {
            continue;
        }
        let run = || {
            let (both, stick) = devices::<2>(&[("a", "first")]);
            let (mut at, mut now) = (0, "first".to_string());
            for (step, act) in acts.into_iter().enumerate() {
                let it = &both[at];
                match act {
                    "new" => (now = format!("step {step}"), it.put("a", &now)).1,
                    "same" => it.put("a", &now),
                    "revert" => {
                        (
                            it.put("a", "oops"),
                            stick.push(it),
                            it.pass(60),
                            it.put("a", &now),
                        )
                            .0
                    }
                    "tmp-same" => (it.put("t", &now), it.rename("t", "a")).1,
                    "backup-same" => {
                        (
                            it.rename("a", "a~"),
                            it.put("a", &now),
                            it.remove("a~").unwrap(),
                        )
                            .0
                    }
                    "touch" => it
                        .set(
                            "a",
                            SetAttrs {
                                mtime: Some(Time(it.clock.now().0)),
                                ..SetAttrs::default()
                            },
                        )
                        .unwrap(),
                    "sync" => (it.sync().unwrap(), it.fs().disconnect().unwrap()).1,
                    _ => {
                        stick.carry(it, &both[1 - at]);
                        at = 1 - at;
                        assert_eq!(both[at].text("a"), now);
                    }
                }
                it.idle();
                it.pass(60);
            }
            both[at].put("a", "the last");
            stick.carry(&both[at], &both[1 - at]);
            for at in [1 - at, at].iter() {
                both[*at].settles_on(&[("a", "the last")]);
            }
        };
        if std::panic::catch_unwind(std::panic::AssertUnwindSafe(run)).is_err() {
            failed.push(format!("{acts:?}"));
        }
    }
    assert!(failed.is_empty(), "\n{}", failed.join("\n"));
}

/// The new time is all that would show if the edit had been sent, and a colleague had taken it back.
#[test]
fn an_edit_that_has_travelled_is_a_conflict_with_a_file_that_was_touched_since() {
    let ([one, two], stick) = devices::<2>(&[("a", "first")]);
    one.pass(60);
    one.share.set_mtime("a", one.clock.now());
    one.pass(60);
    two.put("a", "edited");
    stick.carry(&two, &one);
    assert_eq!(one.sync().unwrap().conflicts, 1);
    assert_eq!(one.text("a"), "edited");
    assert_eq!(one.share.get("a").unwrap(), b"first");
}
