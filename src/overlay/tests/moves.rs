//! A file that took or left a name is told from an edit, whichever device or colleague moved it.

use std::path::Path;
use std::sync::Arc;

use super::device::{Device, lines};
use super::stick::{Stick, devices, named};
use crate::overlay::Choice;
use crate::remote::fake::{Entry, FakeShare, Profile};
use crate::types::{Kind, ManualClock, Time};

/// Each device in turn syncs and keeps both sides of its conflicts. The share must then have all of
/// `contents`.
#[track_caller]
pub fn all_reach_the_share(devices: &[&Device], contents: &[&str]) {
    for device in devices {
        device.pass(60);
        device.sync().unwrap();
        device
            .fs()
            .conflicts()
            .iter()
            .for_each(|row| drop(device.fs().resolve(row.path.as_path(), Choice::Both, None)));
        device.sync().unwrap();
    }
    let tree = devices[0].share.tree();
    for content in contents {
        assert!(
            tree.values()
                .any(|entry| *entry == Entry::File((*content).into())),
            "{content} is not in {tree:?}"
        );
    }
}

/// The file `a` travels as `b`, and goes back. After `meanwhile` a `new` file takes that name, and
/// a colleague moves the first into its way on the share.
pub fn move_into_its_successors_way(
    device: &Device,
    stick: &Stick,
    new: &str,
    meanwhile: impl FnOnce(&Device, &Stick),
) {
    device.rename("a", "b");
    stick.push(device);
    device.rename("b", "a");
    device.pass(60);
    meanwhile(device, stick);
    device.put("b", new);
    stick.push(device);
    assert!(device.share.rename("a", "b"));
}

#[test]
fn a_new_file_under_the_old_name_is_no_version_of_what_was_renamed() {
    let ([one, two], stick) = devices::<2>(&[("draft", "ours")]);
    one.rename("draft", "final");
    stick.carry(&one, &two);
    one.sync().unwrap();
    one.pass(60);
    one.share.put("draft", "another");
    two.fs().remote.reconnect(false).unwrap();
    two.tree().unwrap();
    stick.carry(&two, &one);
    for it in [one, two].iter() {
        it.settles_on(&[("draft", "another"), ("final", "ours")]);
    }
}

#[test]
fn what_looked_like_an_edit_of_the_old_name_does_not_replace_what_was_renamed() {
    for first in [0, 1] {
        let (pair, stick) = devices::<2>(&[("draft", "ours")]);
        let [one, two] = &pair;
        one.rename("draft", "final");
        stick.push(one);
        one.sync().unwrap();
        one.pass(60);
        one.share.put("draft", "another");
        two.fs().remote.reconnect(false).unwrap();
        two.agree();
        two.fs().disconnect().unwrap();
        two.put("draft", "another, edited");
        stick.pull(two);
        stick.carry(two, one);
        all_reach_the_share(
            &[&pair[first], &pair[1 - first]],
            &["ours", "another, edited"],
        );
    }
}

/// A colleague saves `f` and keeps a backup. The device reads that, and edits it offline.
fn edit_after_a_colleague(device: &Device) {
    device.pass(60);
    assert!(device.share.rename("f", "f~") && device.share.put("f", "second"));
    device.pass(60);
    device.fs().remote.reconnect(false).unwrap();
    device.agree();
    device.fs().disconnect().unwrap();
    device.put("f", "third");
}

#[test]
fn a_backup_that_was_put_back_can_be_edited_and_deleted() {
    for edits in [true, false] {
        let ([one], stick) = devices::<1>(&[("f", "first")]);
        edit_after_a_colleague(&one);
        stick.push(&one);
        one.sync().unwrap();
        one.share.rename("f~", "f");
        one.pass(60);
        one.settles_on(&[("f", "first")]);
        if edits {
            one.put("f", "fourth")
        } else {
            one.remove("f").unwrap()
        }
        one.settles_on(if edits { &[("f", "fourth")] } else { &[] });
    }
}

#[test]
fn a_conflict_with_a_backup_that_was_put_back_is_settled_at_once() {
    let ([one, two], stick) = devices::<2>(&[("f", "first")]);
    edit_after_a_colleague(&two);
    stick.carry(&two, &one);
    one.share.rename("f~", "f");
    one.pass(60);
    assert_eq!(one.sync().unwrap().conflicts, 1);
    one.fs()
        .resolve(Path::new("f"), Choice::Mine, None)
        .unwrap();
    one.settles_on(&[("f", "third")]);
}

#[test]
fn a_colleagues_edit_that_was_renamed_and_edited_again_is_taken_in() {
    let ([one, two], stick) = devices::<2>(&[("f", "first")]);
    edit_after_a_colleague(&two);
    two.rename("f", "g");
    stick.push(&two);
    two.sync().unwrap();
    two.fs().disconnect().unwrap();
    two.put("g", "fourth");
    stick.carry(&two, &one);
    assert_eq!(
        (one.conflicts(), one.read("g").unwrap()),
        (Vec::new(), b"fourth".to_vec())
    );
}

#[test]
fn a_rename_over_a_copy_that_was_made_on_the_share_too_deletes_nothing() {
    let ([one], _) = devices::<1>(&[]);
    assert!(one.share.put("a", "same") && one.share.put("b", "same"));
    one.share
        .set_mtime("a", one.share.stat("b").unwrap().stamp.mtime);
    one.pass(60);
    one.sync().unwrap();
    one.list("").unwrap();
    one.fs().disconnect().unwrap();
    one.rename("a", "b");
    assert!(one.share.rename("a", "b"));
    one.settles_on(&[("b", "same")]);
}

#[test]
fn an_edit_that_travelled_follows_a_colleagues_rename() {
    for by_rename in [false, true] {
        let ([one, two], stick) = devices::<2>(&[("a", "first")]);
        one.put(if by_rename { "new" } else { "a" }, "second");
        by_rename.then(|| one.rename("new", "a"));
        stick.carry(&one, &two);
        assert!(one.share.rename("a", "b"));
        for device in [two, one] {
            device.pass(60);
            device.settles_on(&[("b", "second")]);
        }
    }
}

#[test]
fn a_later_edit_follows_a_rename_of_what_another_device_has_sent() {
    let ([one, two], stick) = devices::<2>(&[("a", "first")]);
    one.put("a", "second");
    stick.carry(&one, &two);
    one.pass(60);
    one.put("a", "and third");
    two.sync().unwrap();
    assert!(one.share.rename("a", "b"));
    for device in [one, two] {
        device.pass(60);
        device.settles_on(&[("b", "and third")]);
    }
}

#[test]
fn an_edit_follows_what_was_sent_of_it_and_not_a_copy_of_its_base() {
    let ([one, two], stick) = devices::<2>(&[("a", "first")]);
    one.put("a", "second");
    stick.carry(&one, &two);
    two.sync().unwrap();
    assert!(one.share.put("orig", "first") && one.share.rename("a", "b"));
    one.pass(60);
    one.settles_on(&[("b", "second"), ("orig", "first")]);
}

#[test]
fn a_backup_that_was_put_back_conflicts_with_an_edit_of_what_it_replaced() {
    for to_restorer in [true, false] {
        let ([one, two], stick) = devices::<2>(&[("f", "first")]);
        edit_after_a_colleague(&two);
        one.fs().remote.reconnect(false).unwrap();
        one.agree();
        one.fs().disconnect().unwrap();
        one.rename("f~", "f");
        let pulled = if to_restorer {
            stick.carry(&two, &one)
        } else {
            stick.carry(&one, &two)
        };
        assert_eq!(pulled.conflicts, 1);
        all_reach_the_share(&[&one, &two], &["first", "third"]);
    }
}

#[test]
fn a_moved_file_is_no_base_whoever_wrote_or_forwarded_it() {
    for forwarded in [false, true] {
        let ([one, two, three], stick) = devices::<3>(&[]);
        one.put("a", "first");
        stick.carry(&one, &two);
        two.put("b", "x");
        stick.push(&two);
        two.rename("a", "b");
        let holder = if forwarded {
            (Stick::new(&two).carry(&two, &three), &three).1
        } else {
            &two
        };
        one.put("b", "y");
        stick.push(&one);
        one.put("a", "second");
        one.rename("a", "b");
        assert_eq!(Stick::new(&one).carry(&one, holder).conflicts, 1);
        all_reach_the_share(&[holder], &["first", "second"]);
    }
}

#[test]
fn a_kill_at_any_point_of_a_pull_confuses_no_file_with_its_successor() {
    let mut kills = 0;
    for (on_share, point) in (1..=16).flat_map(|point| [(true, point), (false, point)]) {
        let ([one, two], stick) = devices::<2>(if on_share { &[("a", "old")] } else { &[] });
        if !on_share {
            one.put("a", "old");
            stick.carry(&one, &two);
        }
        one.rename("a", "b");
        stick.push(&one);
        one.pass(60);
        one.put("a", "newer");
        stick.push(&one);
        two.fs().store.signals.crash_after(point);
        drop(stick.pull_with(&two, super::stick::TRUST));
        kills += usize::from(two.fs().store.is_stopped());
        two.kill();
        two.start();
        stick.carry(&two, &one);
        stick.carry(&one, &two);
        stick.carry(&two, &one);
        for it in [one, two].iter() {
            it.settles_on(&[("a", "newer"), ("b", "old")]);
        }
    }
    assert!((2..32).contains(&kills), "{kills} pulls were killed");
}

/// Disconnected, after each has listed the share without reading its one file.
fn devices_that_listed(name: &str, content: &str) -> ([Device; 2], Stick) {
    let (pair, stick) = devices::<2>(&[]);
    pair[0].share.put(name, content);
    pair[0].pass(60);
    pair.iter().for_each(epoch);
    (pair, stick)
}

/// Lists the share, and sends nothing.
fn epoch(device: &Device) {
    device.fs().remote.reconnect(false).unwrap();
    device.list("").unwrap();
    device.fs().disconnect().unwrap();
}

#[test]
fn a_rename_that_another_device_has_sent_is_not_made_again_with_a_new_file() {
    for cached in [true, false] {
        let ([one, two], stick) = if cached {
            devices(&[("a", "first")])
        } else {
            devices_that_listed("a", "first")
        };
        one.rename("a", "b");
        stick.carry(&one, &two);
        one.rename("b", "c");
        stick.push(&one);
        one.sync().unwrap();
        one.pass(60);
        one.share.put("a", "another");
        epoch(&two);
        stick.pull(&two);
        all_reach_the_share(&[&two, &one], &["first", "another"]);
    }
}

#[test]
fn an_old_name_is_not_removed_by_a_device_that_lacks_its_content() {
    let ([one, two], stick) = devices::<2>(&[]);
    one.put("a", "ours");
    two.mkdir("a").unwrap();
    stick.carry(&one, &two);
    one.share.put("a", "a colleague's");
    one.pass(60);
    one.sync().unwrap();
    one.fs()
        .resolve(Path::new("a"), Choice::Theirs, None)
        .unwrap();
    one.agree();
    one.fs().disconnect().unwrap();
    stick.carry(&two, &one);
    let (aside, _) = one
        .list("")
        .unwrap()
        .into_iter()
        .find(|it| it.1 == Kind::File)
        .unwrap();
    one.rename(aside.to_str().unwrap(), "b");
    stick.carry(&one, &two);
    all_reach_the_share(&[&two, &one], &["a colleague's"]);
}

#[test]
fn a_file_put_over_an_uncached_name_replaces_nothing_on_another_device() {
    for has_row in [false, true] {
        let ([one, two], stick) = devices::<2>(&[("a", "first")]);
        if has_row {
            one.chmod("a", 0o600).unwrap();
            stick.push(&one);
        }
        one.stop();
        std::fs::remove_file(one.dir.path().join("a")).unwrap();
        one.start();
        one.stop();
        std::fs::write(one.dir.path().join("a"), "by hand").unwrap();
        one.start();
        stick.carry(&one, &two);
        all_reach_the_share(&[&two, &one], &["first", "by hand"]);
    }
}

#[test]
fn a_new_file_under_the_old_name_does_not_remove_unsent_work_from_where_it_was_moved() {
    for deletes in [false, true] {
        let ([one, two], stick) = devices::<2>(&[]);
        one.put("draft", "ours");
        stick.carry(&one, &two);
        one.sync().unwrap();
        for (from, to) in [("draft", "next"), ("next", "final")] {
            two.rename(from, to);
            stick.push(&two);
        }
        // A third device has sent the first rename.
        assert!(one.share.rename("draft", "next") && one.share.put("draft", "another"));
        one.pass(60);
        one.sync().unwrap();
        one.agree();
        one.fs().disconnect().unwrap();
        if deletes {
            one.remove("draft").unwrap()
        } else {
            one.put("draft", "another, edited")
        }
        Stick::new(&one).carry(&one, &two);
        all_reach_the_share(&[&two, &one], &["ours"]);
    }
}

#[test]
fn unsent_work_that_a_colleague_has_edited_follows_a_rename_and_a_deletion() {
    for edits in [true, false] {
        let ([one, two], stick) = devices::<2>(&[]);
        one.put("draft", "ours");
        stick.carry(&one, &two);
        two.sync().unwrap();
        two.pass(60);
        two.share.put("draft", "a colleague's edit");
        two.sync().unwrap();
        two.agree();
        two.fs().disconnect().unwrap();
        edits.then(|| two.put("draft", "edited again"));
        two.rename("draft", "final");
        assert_eq!(stick.carry(&two, &one).conflicts, 0);
        (!edits).then(|| (two.remove("final").unwrap(), stick.carry(&two, &one)));
        for it in [two, one].iter() {
            it.settles_on(if edits {
                &[("final", "edited again")]
            } else {
                &[]
            })
        }
    }
}

#[test]
fn a_rename_over_a_file_of_the_same_stamp_is_not_taken_for_done() {
    let ([one], stick) = devices::<1>(&[]);
    assert!(one.share.put("a", "AAAA") && one.share.put("b", "BBBB"));
    let time = one.share.stat("b").unwrap().stamp.mtime;
    one.share.set_mtime("a", time);
    one.pass(60);
    one.sync().unwrap();
    one.list("").unwrap();
    one.read("a").unwrap();
    let node = one.node("a").unwrap();
    one.fs().state().evict(node, false).unwrap();
    one.fs().disconnect().unwrap();
    one.rename("a", "b");
    stick.push(&one);
    one.share.set_mtime("a", Time::new(time.seconds() + 10, 0));
    one.settles_on(&[("b", "AAAA")]);
}

#[test]
fn an_edit_merges_with_an_undo_that_was_renamed() {
    let ([one, two], stick) = devices::<2>(&[("f", &lines(&[]))]);
    one.put("f", lines(&[(1, "one")]));
    one.sync().unwrap();
    one.fs().disconnect().unwrap();
    two.pass(60);
    two.sync().unwrap();
    two.agree();
    two.fs().disconnect().unwrap();
    one.put("f", lines(&[]));
    one.rename("f", "g");
    stick.push(&one);
    one.sync().unwrap();
    two.put("f", lines(&[(1, "one"), (9, "two")]));
    assert_eq!(
        (stick.carry(&two, &one).conflicts, one.text("g")),
        (0, lines(&[(9, "two")]))
    );
}

#[test]
fn a_copy_under_the_name_that_its_original_was_given_is_not_replaced() {
    for is_sent in [false, true] {
        let ([one, two, three], stick) = devices::<3>(&[]);
        two.put("a", "first");
        stick.carry(&two, &one);
        one.rename("a", "b");
        Stick::new(&one).push(&one);
        one.sync().unwrap();
        three.put("a", "second");
        assert_eq!(Stick::new(&three).carry(&three, &two).conflicts, 1);
        two.fs()
            .resolve(Path::new("a"), Choice::Both, None)
            .unwrap();
        let (copy, _) = two
            .list("")
            .unwrap()
            .into_iter()
            .find(|it| it.0 != Path::new("a"))
            .unwrap();
        two.rename(copy.to_str().unwrap(), "b");
        stick.push(&two);
        if is_sent {
            two.sync().unwrap();
            two.fs().disconnect().unwrap();
            two.put("a", "third");
        }
        stick.carry(&two, &one);
        two.sync().unwrap();
        all_reach_the_share(
            &[&one, &two],
            &["first", if is_sent { "third" } else { "second" }],
        );
    }
}

#[test]
fn a_directory_that_was_made_again_under_its_new_name_does_not_pass_for_renamed() {
    let ([one, two, three], stick) = devices::<3>(&[]);
    one.mkdir("d").unwrap();
    one.put("d/f", "ours");
    stick.carry(&one, &two);
    stick.pull(&three);
    one.sync().unwrap();
    one.fs().disconnect().unwrap();
    two.rename("d", "e");
    stick.carry(&two, &one);
    stick.pull(&three);
    two.fs().remote.reconnect(false).unwrap();
    two.pass(60);
    while two.share.stat("e").is_none() {
        two.fs().engine.run(two.fs().engine.next_job().unwrap());
    }
    two.fs().disconnect().unwrap();
    stick.carry(&two, &one);
    stick.carry(&one, &three);
    stick.pull(&two);
    all_reach_the_share(&[&three, &one, &two], &["ours"]);
}

#[test]
fn deleting_a_file_that_was_renamed_over_another_deletes_both() {
    let ([one, two], stick) = devices::<2>(&[("old", "first")]);
    one.put("new", "second");
    stick.carry(&one, &two);
    two.rename("new", "old");
    two.remove("old").unwrap();
    stick.carry(&two, &one);
    assert_eq!(one.list("").unwrap(), []);
    for it in [one, two].iter() {
        it.settles_on(&[]);
    }
}

#[test]
fn a_conflicts_copy_is_not_replaced_by_the_winner_under_the_same_name() {
    for first in [0, 1] {
        let (pair, stick) = devices::<2>(&[]);
        let [one, two] = &pair;
        one.put("a", "ours");
        two.mkdir("a").unwrap();
        assert_eq!(stick.carry(one, two).renamed.len(), 1);
        one.share.put("a", "a colleague's");
        one.pass(60);
        one.sync().unwrap();
        one.fs()
            .resolve(Path::new("a"), Choice::Both, None)
            .unwrap();
        one.sync().unwrap();
        one.fs().disconnect().unwrap();
        one.put("a", "edited");
        stick.carry(one, two);
        stick.carry(two, one);
        all_reach_the_share(&[&pair[first], &pair[1 - first]], &["ours", "edited"]);
    }
}

#[test]
fn another_spelling_of_the_new_name_is_not_the_renamed_file() {
    let clock = Arc::new(ManualClock::default());
    let share = FakeShare::new(Profile::EXFAT, clock.clone());
    let one = named(&share, &clock, 0).leaving_with(&[("draft", "first")]);
    let stick = Stick::new(&one);
    one.put("draft", "second");
    stick.push(&one);
    let time = one.node("draft").unwrap().attrs.mtime;
    one.pass(60);
    one.put("draft", "third");
    one.rename("draft", "FINAL");
    stick.push(&one);
    // Another device has kept the second version, under a name of its own.
    assert!(share.remove("draft") && share.put("final", "second"));
    share.set_mtime("final", time);
    one.pass(60);
    assert_eq!(one.sync().unwrap().problems, 1);
    assert_eq!(share.get("final").unwrap(), b"second");
}

#[test]
fn a_change_of_case_follows_a_rename_and_an_edit_that_another_device_has_sent() {
    let clock = Arc::new(ManualClock::default());
    let share = FakeShare::new(Profile::EXFAT, clock.clone());
    let one = named(&share, &clock, 0).leaving_with(&[("draft", "first")]);
    let (two, stick) = (named(&share, &clock, 1).leaving_with(&[]), Stick::new(&one));
    one.put("draft", "the second");
    one.rename("draft", "final");
    stick.carry(&one, &two);
    two.sync().unwrap();
    one.rename("final", "Final");
    stick.push(&one);
    one.settles_on(&[("Final", "the second")]);
}
