//! A content's last copy goes once somebody has given it up, in whatever way, and not before.

use std::path::Path;

use nix::errno::Errno;

use super::device::Device;
use super::moves::all_reach_the_share;
use super::stick::devices;
use crate::overlay::Choice;
use crate::remote::twin::{Fault, Op};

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
        (|it| it.with("a", libc::O_RDWR, |file| it.write_at(file, 0, b"U")).unwrap(), &[("a", "Unsent")]),
        (|it| (it.put("t", "new"), it.rename("t", "a")).1, &[("a", "new")]),
        (|it| (it.rename("a", "a~"), it.put("a", "new"), it.remove("a~").unwrap()).2, &[("a", "new")]),
        (|it| it.remove("a").unwrap(), &[]),
        (|it| while_unmounted(it, "new"), &[("a", "new")]),
        (|it| drop(it.fs().restore(Path::new("a"), "before", false).unwrap()), &[("a", "first")]),
    ];
    for (way, wanted) in ways {
        for (is_sent, sender) in [(false, 0), (false, 1), (true, 0), (true, 1)] {
            let (both, stick) = devices::<2>(&[("a", "first")]);
            let [one, two] = &both;
            one.fs().snapshot("before".into(), false, &mut |_| true).unwrap();
            one.pass(60);
            two.put("a", "unsent");
            stick.carry(two, one);
            if is_sent {
                two.sync().unwrap();
                two.fs().disconnect().unwrap();
            }
            one.pass(60);
            way(one);
            stick.carry(one, two);
            [&both[sender], &both[1 - sender]].iter().for_each(|device| device.settles_on(wanted));
        }
    }
}

#[test]
fn a_file_that_was_never_fetched_can_be_given_up() {
    let ([one, two], stick) = devices::<2>(&[]);
    ["a", "b"].iter().for_each(|name| _ = one.share.put(name, name.repeat(3)));
    one.pass(60);
    one.sync().unwrap();
    assert_eq!(one.list("").unwrap().len(), 2);
    one.fs().disconnect().unwrap();
    two.settles_on(&[("a", "aaa"), ("b", "bbb")]);
    one.put("a", "new");
    one.remove("b").unwrap();
    stick.carry(&one, &two);
    [two, one].iter().for_each(|device| device.settles_on(&[("a", "new")]));
}

#[test]
fn the_side_that_loses_a_conflict_is_given_up() {
    for (choice, wanted) in [(Choice::Mine, "\0one"), (Choice::Theirs, "\0two"), (Choice::Edited(b"x".into()), "x")] {
        for sender in 0..2 {
            let (both, stick) = devices::<2>(&[("a", "\0")]);
            both[0].put("a", "\0one");
            both[1].put("a", "\0two");
            stick.carry(&both[0], &both[1]);
            stick.carry(&both[1], &both[0]);
            both[0].fs().resolve(Path::new("a"), choice.clone(), None).unwrap();
            stick.carry(&both[0], &both[1]);
            [&both[sender], &both[1 - sender]].iter().for_each(|device| device.settles_on(&[("a", wanted)]));
        }
    }
}

/// The share had the original, as the other device rightly says, until the first took it off for the sake of its backup.
#[test]
fn a_backup_that_stands_in_for_the_share_is_not_dropped_on_old_news() {
    for has_exchanged in [false, true] {
        let ([one, two], stick) = devices::<2>(&[("a", "old")]);
        has_exchanged.then(|| (one.put("other", "1"), stick.push(&one)));
        one.rename("a", "a~");
        one.put("a", "new");
        one.share.set_hook(Box::new(|call| match call.to.as_deref() {
            Some(to) if call.op == Op::Rename && to == Path::new("a~") => Fault::Errno(Errno::EIO),
            _ => Fault::None,
        }));
        one.pass(60);
        one.sync().unwrap();
        one.fs().disconnect().unwrap();
        one.share.set_hook(Box::new(|_| Fault::None));
        assert_eq!((one.share.get("a"), one.share.get("a~")), (Some(b"new".into()), None));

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
