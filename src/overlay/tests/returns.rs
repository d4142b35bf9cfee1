//! A new file under a deleted name replaces the deleted file, but not one that was put back or only
//! renamed.

use super::device::Device;
use super::grafts::graft;
use super::moves::all_reach_the_share;
use super::stick::{Stick, devices, named};
use crate::devices::Pulled;

type Act = fn(&Device);

/// Each takes the file `a` away, and later puts it back.
const WAYS: [(Act, Act); 3] = [
    (|it| it.remove("a").unwrap(), |it| it.put("a", "first")),
    (|it| it.rename("a", "b"), |it| it.rename("b", "a")),
    (
        |it| it.rename("a", "b"),
        |it| (it.rename("b", "a"), it.put("b", "new")).1,
    ),
];

/// Each way, with and without something.
fn cases() -> impl Iterator<Item = (usize, bool)> {
    (0..WAYS.len()).flat_map(|way| [(way, false), (way, true)])
}

/// How many files met another under their name, and were kept beside it.
fn clashes(pulled: Pulled) -> usize {
    pulled.conflicts as usize + pulled.renamed.len()
}

/// The second device has made a new `a` where it saw none. The first has put the old one back.
fn after_it_came_back(way: usize, is_deletion_sent: bool) -> ([Device; 3], Stick) {
    let (all, stick) = devices::<3>(&[("a", "first"), ("b", "other")]);
    let [one, two, _] = &all;
    WAYS[way].0(one);
    stick.carry(one, two);
    if is_deletion_sent {
        one.sync().unwrap();
        one.fs().disconnect().unwrap();
    }
    one.pass(60);
    two.put("a", "second");
    WAYS[way].1(one);
    (all, stick)
}

fn each_case(case: impl Fn([Device; 3], Stick)) {
    for (way, is_deletion_sent) in cases() {
        let (all, stick) = after_it_came_back(way, is_deletion_sent);
        case(all, stick);
    }
}

#[test]
fn a_file_that_was_put_back_conflicts_with_a_new_one() {
    for from in [0, 1] {
        each_case(|all, stick| {
            assert_eq!(clashes(stick.carry(&all[from], &all[1 - from])), 1);
            all_reach_the_share(&[&all[1 - from], &all[from]], &["first", "second"]);
        });
    }
}

#[test]
fn so_it_does_on_a_device_that_missed_the_deletion() {
    each_case(|[one, two, three], _| {
        assert_eq!(clashes(Stick::new(&one).carry(&one, &three)), 0);
        assert_eq!(clashes(Stick::new(&two).carry(&two, &three)), 1);
        all_reach_the_share(&[&three, &one, &two], &["first", "second"]);
    });
}

#[test]
fn and_after_it_was_sent() {
    for pulls in [false, true] {
        each_case(|[one, two, _], stick| {
            stick.push(&one);
            stick.push(&two);
            one.sync().unwrap();
            pulls.then(|| stick.pull(&one));
            all_reach_the_share(&[&one, &two], &["first", "second"]);
        });
    }
}

#[test]
fn a_new_file_replaces_the_deleted_one_where_nobody_put_that_back() {
    let ([one, two, three], stick) = devices::<3>(&[("a", "first")]);
    one.remove("a").unwrap();
    stick.carry(&one, &two);
    two.put("a", "second");
    assert_eq!(Stick::new(&two).carry(&two, &three).conflicts, 0);
    for it in [three, two].iter() {
        it.settles_on(&[("a", "second")]);
    }
}

#[test]
fn a_file_that_was_put_back_can_be_edited_by_a_device_that_has_it() {
    for ((way, by_share), pulls) in cases().flat_map(|case| [(case, false), (case, true)]) {
        let ([one, two], stick) = devices::<2>(&[("a", "first"), ("b", "other")]);
        WAYS[way].0(&one);
        stick.push(&one);
        one.pass(60);
        WAYS[way].1(&one);
        stick.push(&one);
        if by_share {
            one.sync().unwrap();
            two.pass(60);
            two.sync().unwrap();
            two.agree();
            two.fs().disconnect().unwrap();
        } else {
            stick.pull(&two);
        }
        two.put("a", "second");
        assert!(!pulls || clashes(stick.carry(&one, &two)) == 0);
        assert_eq!(
            (stick.carry(&two, &one).conflicts, one.text("a")),
            (0, "second".into())
        );
        assert_eq!(
            (two.sync().unwrap().conflicts, one.sync().unwrap().conflicts),
            (0, 0)
        );
    }
}

#[test]
fn a_graft_does_not_replace_a_file_that_was_put_back() {
    for (go, come) in WAYS {
        let (left, right) = (
            Device::offline_with(&[("a", "first"), ("b", "other")]),
            Device::offline_with(&[]),
        );
        graft(&left, "", &right, "copy");
        go(&left);
        graft(&left, "", &right, "copy");
        right.put("copy/a", "second");
        come(&left);
        assert_eq!(
            (clashes(graft(&right, "copy", &left, "")), left.text("a")),
            (1, "first".into())
        );
    }
}

#[test]
fn a_new_file_over_the_deletion_of_its_successor_does_not_replace_what_was_renamed() {
    let ([one, two, three], stick) = devices::<3>(&[("draft", "ours")]);
    let four = named(&one.share, &one.clock, 3).leaving_with(&[]);
    one.rename("draft", "final");
    Stick::new(&one).push(&one);
    one.sync().unwrap();
    one.fs().disconnect().unwrap();
    one.pass(60);
    one.share.put("draft", "another");
    two.sync().unwrap();
    two.agree();
    two.fs().disconnect().unwrap();
    two.remove("draft").unwrap();
    stick.carry(&two, &three);
    assert!(one.share.remove("draft"));
    four.pass(60);
    four.sync().unwrap();
    four.agree();
    four.fs().disconnect().unwrap();
    four.put("draft", "new");
    Stick::new(&four).carry(&four, &three);
    Stick::new(&three).carry(&three, &one);
    all_reach_the_share(&[&one, &three, &four], &["ours", "new"]);
}

/// Syncs, reads everything, and leaves again. Returns the number of conflicts.
fn visit(device: &Device) -> u64 {
    device.pass(60);
    let conflicts = device.sync().unwrap().conflicts;
    device.tree().unwrap();
    device.fs().disconnect().unwrap();
    conflicts
}

#[test]
fn a_return_that_was_sent_before_any_exchange_is_not_replaced() {
    for carries in [false, true] {
        each_case(|[one, two, _], stick| {
            visit(&one);
            stick.push(&one);
            carries.then(|| stick.carry(&two, &one));
            all_reach_the_share(&[&one, &two], &["first", "second"]);
        });
    }
}

#[test]
fn nor_is_one_that_a_device_knows_only_from_the_share() {
    for pushes in [false, true] {
        each_case(|[one, two, three], stick| {
            pushes.then(|| stick.push(&one));
            visit(&one);
            visit(&three);
            Stick::new(&two).carry(&two, &three);
            Stick::new(&three).carry(&three, &one);
            all_reach_the_share(&[&three, &one, &two], &["first", "second"]);
        });
    }
}

/// The first device has deleted `a` and put it back, with a push after each.
fn after_a_return() -> ([Device; 2], Stick) {
    let ([one, two], stick) = devices::<2>(&[("a", "first")]);
    one.remove("a").unwrap();
    stick.push(&one);
    one.pass(60);
    one.put("a", "first");
    stick.push(&one);
    one.pass(60);
    ([one, two], stick)
}

#[test]
fn edits_of_the_file_that_was_put_back_are_taken_in() {
    for syncs in 0..3 {
        let ([one, two], stick) = after_a_return();
        (syncs > 0).then(|| (visit(&one), stick.push(&one), visit(&two)));
        two.put("a", "second");
        (syncs > 1).then(|| visit(&two));
        two.put("a", "third");
        assert_eq!(
            (clashes(stick.carry(&two, &one)), one.text("a")),
            (0, "third".into())
        );
        for it in [one, two].iter() {
            it.settles_on(&[("a", "third")]);
        }
    }
}

#[test]
fn an_edit_of_a_return_that_was_pulled_replaces_it_on_the_share() {
    let ([one, two], stick) = after_a_return();
    stick.pull(&two);
    two.put("a", "second");
    assert_eq!(visit(&one), 0);
    two.settles_on(&[("a", "second")]);
}

#[test]
fn an_edit_of_what_had_its_name_meanwhile_does_not_replace_it() {
    for from in [0, 1] {
        let (pair, stick) = devices::<2>(&[("a", "first")]);
        let [one, two] = &pair;
        one.remove("a").unwrap();
        stick.push(one);
        visit(one);
        one.share.put("a", "second");
        visit(two);
        two.put("a", "third");
        assert!(one.share.rename("a", "b"));
        one.pass(60);
        one.put("a", "first");
        stick.push(one);
        visit(one);
        stick.carry(&pair[from], &pair[1 - from]);
        all_reach_the_share(&[&pair[1 - from], &pair[from]], &["first", "third"]);
    }
}
