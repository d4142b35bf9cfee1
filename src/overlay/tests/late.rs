//! Work that travelled meets a share that another device has sent it to already, and that may have
//! moved on since.

use std::path::Path;

use super::device::Device;
use super::meetings::{Files, holds};
use super::stick::{Stick, devices, named};
use crate::overlay::ops::names::Renaming;

/// The second device takes in the first one's work, and acts on it, not knowing that the first has
/// sent it meanwhile.
fn follow_unawares(before: Files, first: fn(&Device), second: fn(&Device), after: Files) {
    let ([one, two], stick) = devices::<2>(before);
    first(&one);
    stick.carry(&one, &two);
    one.sync().unwrap();
    second(&two);
    let synced = two.sync().unwrap();
    assert_eq!(
        (synced.conflicts, synced.problems, synced.brought_back),
        (0, 0, 0)
    );
    for device in [two, one] {
        device.pass(60);
        device.agree();
        holds(&device, after);
    }
}

#[test]
fn a_deletion_or_a_rename_reaches_what_another_device_has_sent() {
    let make = |it: &Device| (it.mkdir("d").unwrap(), it.put("d/n", "new")).0;
    follow_unawares(&[], make, |it| it.remove("d/n").unwrap(), &[]);
    follow_unawares(&[], make, |it| it.rename("d/n", "m"), &[("m", "new")]);
    follow_unawares(&[], make, |it| it.rename("d", "e"), &[("e/n", "new")]);
    follow_unawares(
        &[],
        make,
        |it| {
            ["d/n", "d"]
                .into_iter()
                .try_for_each(|path| it.remove(path))
                .unwrap()
        },
        &[],
    );
    follow_unawares(
        &[],
        make,
        |it| (it.put("d/n", "newer"), it.rename("d/n", "m")).0,
        &[("m", "newer")],
    );
    follow_unawares(
        &[("a", "1")],
        |it| it.rename("a", "b"),
        |it| it.remove("b").unwrap(),
        &[],
    );
}

#[test]
fn a_guess_spares_what_a_colleague_has_under_that_name() {
    for theirs in ["mine", "ours"] {
        let ([one, two], stick) = devices::<2>(&[]);
        one.put("n", "ours");
        stick.carry(&one, &two);
        two.pass(60);
        two.share.put("n", theirs);
        two.remove("n").unwrap();
        two.settles_on(&[("n", theirs)]);
    }
}

#[test]
fn directories_that_another_device_has_swapped_stay_swapped() {
    let swap = |it: &Device| it.rename_as("p", "q", Renaming::Exchange).unwrap();
    follow_unawares(
        &[("p/f", "1"), ("q/f", "22")],
        swap,
        |_| {},
        &[("p/f", "22"), ("q/f", "1")],
    );
}

#[test]
fn a_directory_that_replaced_another_keeps_what_the_two_had_in_common() {
    for carries_twice in [false, true] {
        let ([one, two], stick) = devices::<2>(&[
            ("site/logo", "same"),
            ("new/logo", "same"),
            ("new/page", "1"),
        ]);
        for path in ["site/logo", "site"] {
            one.remove(path).unwrap();
        }
        carries_twice.then(|| stick.carry(&one, &two));
        one.rename("new", "site");
        stick.carry(&one, &two);
        holds(&two, &[("site/logo", "same"), ("site/page", "1")]);
        for it in [one, two].iter() {
            it.settles_on(&[("site/logo", "same"), ("site/page", "1")]);
        }
    }
}

#[test]
fn a_revert_on_the_share_is_not_overwritten() {
    for reverted in ["\0first", "\0second"] {
        let ([one, two], stick) = devices::<2>(&[("f", "\0first")]);
        for content in ["\0second", "\0third"] {
            one.pass(60);
            one.put("f", content);
            stick.carry(&one, &two);
        }
        one.sync().unwrap();
        one.pass(60);
        one.share.put("f", reverted);
        assert_eq!(
            (two.sync().unwrap().conflicts, two.share.get("f").unwrap()),
            (1, reverted.into())
        );
    }
}

#[test]
fn a_change_that_was_taken_back_is_not_sent_by_who_missed_that() {
    let changes: [fn(&Device); 2] = [|it| it.remove("f").unwrap(), |it| it.put("f", "changed")];
    let returns: [fn(&Device); 2] = [
        |it| it.put("f", "kept"),
        |it| _ = it.fs().restore(Path::new("f"), "before", false).unwrap(),
    ];
    let cases = changes
        .into_iter()
        .flat_map(|change| returns.map(|back| (change, back)));
    for ((change, take_back), order) in cases.flat_map(|case| [(case, [0, 1]), (case, [1, 0])]) {
        let ([one, two], stick) = devices::<2>(&[("f", "kept")]);
        one.fs()
            .snapshot("before".into(), false, &mut |_| true)
            .unwrap();
        one.pass(60);
        change(&one);
        stick.carry(&one, &two);
        one.pass(60);
        take_back(&one);
        for at in order {
            [&one, &two][at].sync().unwrap();
        }
        assert_eq!(two.share.get("f").unwrap(), b"kept");
    }
}

#[test]
fn an_old_deletion_spares_a_file_that_was_made_again() {
    let ([one, two], stick) = devices::<2>(&[("f", "same")]);
    one.remove("f").unwrap();
    stick.push(&one);
    one.sync().unwrap();
    one.pass(60);
    one.share.put("f", "same");
    two.settles_on(&[("f", "same")]);
    stick.pull(&two);
    two.settles_on(&[("f", "same")]);
}

#[test]
fn an_old_mode_does_not_replace_a_later_one() {
    let ([one, two], stick) = devices::<2>(&[("f", "1")]);
    one.chmod("f", 0o666).unwrap();
    stick.push(&one);
    one.sync().unwrap();
    two.chmod("f", 0o600).unwrap();
    two.sync().unwrap();
    stick.pull(&two);
    two.sync().unwrap();
    assert_eq!(two.share.stat("f").unwrap().mode & 0o777, 0o600);
}

#[test]
fn an_old_rename_leaves_alone_what_has_its_old_name_now() {
    let ([one], stick) = devices::<1>(&[("cur/a", "old"), ("archive/keep", "1")]);
    one.rename("cur", "archive/last");
    stick.push(&one);
    one.sync().unwrap();
    one.pass(60);
    one.share.mkdir("cur");
    one.share.put("cur/b", "new");
    stick.push(&one);
    for is_online in [true, false] {
        let late = named(&one.share, &one.clock, 1);
        late.list("").unwrap();
        (!is_online).then(|| late.fs().disconnect().unwrap());
        stick.pull(&late);
        late.settles_on(&[
            ("archive/keep", "1"),
            ("archive/last/a", "old"),
            ("cur/b", "new"),
        ]);
    }
}

#[test]
fn a_directory_that_was_sent_under_two_names_is_not_moved_aside() {
    let ([one, two], stick) = devices::<2>(&[]);
    one.mkdir("n").unwrap();
    one.put("n/f", "1");
    stick.carry(&one, &two);
    one.rename("n", "m");
    one.sync().unwrap();
    two.sync().unwrap();
    for (from, to) in [(&one, &two), (&two, &one), (&one, &two)] {
        assert!(stick.carry(from, to).renamed.is_empty());
        to.sync().unwrap();
    }
    assert_eq!(one.share.get("m/f").unwrap(), b"1");
}

#[test]
fn an_old_push_does_not_undo_the_return_of_a_backup() {
    let ([one, two, three], old) = devices::<3>(&[("f", "first")]);
    one.rename("f", "f~");
    one.put("f", "second");
    old.carry(&one, &two);
    assert_eq!(two.text("f"), "second");
    two.rename("f~", "f");
    Stick::new(&two).carry(&two, &three);
    old.pull(&three);
    for it in [three, two].iter() {
        it.settles_on(&[("f", "first")]);
    }
}

#[test]
fn the_side_that_lost_a_conflict_is_replaced_on_the_share_long_after_a_rename() {
    let ([one, two], stick) = devices::<2>(&[("draft", "first")]);
    one.rename("draft", "a");
    stick.carry(&one, &two);
    for device in [&one, &two] {
        device.sync().unwrap();
        device.fs().disconnect().unwrap();
    }
    one.put("a", "one's");
    two.put("a", "two's");
    assert_eq!(stick.carry(&two, &one).conflicts, 1);
    one.fs()
        .resolve(Path::new("a"), crate::overlay::Choice::Mine, None)
        .unwrap();
    two.sync().unwrap();
    one.pass(60);
    one.settles_on(&[("a", "one's")]);
}
