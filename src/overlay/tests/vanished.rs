//! A device finds a file gone from the share, where another device has only renamed it.

use super::device::Device;
use super::moves::all_reach_the_share;
use super::stick::{Stick, devices};

fn visit_share(device: &Device) {
    device.pass(60);
    device.sync().unwrap();
    device.list("").unwrap();
    device.fs().disconnect().unwrap();
}

/// Both devices have exchanged `a`. The first has since renamed it to `c` on the share, and the second has seen it go.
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

const EXCHANGES: [fn(&Device, &Device, &Stick); 3] = [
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
];

#[test]
fn a_new_file_under_the_name_does_not_replace_it() {
    for (exchange, name) in EXCHANGES.into_iter().zip(["a", "a", "b"]) {
        for (pushes_between, sends) in [(false, false), (false, true), (true, false), (true, true)] {
            let ([one, two, _], stick) = after_it_went(exchange);
            pushes_between.then(|| stick.push(&two));
            two.put(name, "second");
            sends.then(|| visit_share(&two));
            assert_eq!(stick.carry(&two, &one).conflicts, 0);
            one.sync().unwrap();
            [one, two].iter().for_each(|it| it.settles_on(&[(name, "second"), ("c", "first")]));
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
