//! Merges that go past a clash: by `merge=union`, or by preferring a side.

use std::path::Path;

use super::device::{Device, lines};
use super::stick::devices;
use crate::merge::{Clashes, Side};

const MINE: Clashes = Clashes::Prefer(Side::Mine);
const THEIRS: Clashes = Clashes::Prefer(Side::Theirs);

fn set_merge(device: &Device, value: &str) {
    let setting = ("merge".into(), value.into());
    device.fs().set_rule("*", &[setting]).unwrap();
}

/// Both sides changed line 3 of `name`, and each another line.
fn clashing(name: &str) -> Device {
    let device = Device::offline_with(&[(name, &lines(&[]))]);
    device.put(name, lines(&[(3, "mine"), (10, "my own")]));
    let theirs = lines(&[(3, "theirs"), (30, "their own")]);
    device.share.put(name, theirs);
    assert_eq!(device.sync().unwrap().conflicts, 1);
    device
}

fn merged(at_clash: &str) -> String {
    lines(&[(3, at_clash), (10, "my own"), (30, "their own")])
}

#[test]
fn a_union_rule_keeps_both_additions_except_in_a_repository() {
    let device = Device::offline_with(&[("log", "a\n"), (".git/log", "a\n")]);
    set_merge(&device, "union");
    for name in ["log", ".git/log"] {
        device.put(name, "a\nmine\n");
        device.share.put(name, "a\ntheirs\n");
    }
    device.sync().unwrap();
    assert_eq!(device.share.get("log").unwrap(), b"a\ntheirs\nmine\n");
    assert_eq!(device.conflicts(), ["edit .git/log"]);
}

#[test]
fn a_lines_rule_turns_off_the_merger_of_a_format() {
    let device = Device::offline_with(&[("a.csv", "id,x,y\n1,a,b\n")]);
    set_merge(&device, "lines");
    device.put("a.csv", "id,x,y\n1,mine,b\n");
    device.share.put("a.csv", "id,x,y\n1,a,theirs\n");
    assert_eq!(device.sync().unwrap().conflicts, 1);
    let path = Path::new("a.csv");
    device.fs().merge_conflict(path, MINE, None).unwrap();
    device.settles_on(&[("a.csv", "id,x,y\n1,mine,b\n")]);
}

#[test]
fn two_devices_that_merge_the_same_additions_make_the_same_file() {
    for (name, rule) in [("log", "union"), ("table.csv", "")] {
        let base = "id,name\n1,Ann\n";
        let (both, stick) = devices::<2>(&[(name, base)]);
        for (device, row) in both.iter().zip(["2,Bo\n", "3,Cy\n"]) {
            set_merge(device, rule);
            device.put(name, [base, row].concat());
            stick.push(device);
        }
        for device in &both {
            assert_eq!(stick.pull(device).merged, 1, "{name}");
        }
        let merged = both[0].text(name);
        assert_eq!(both[1].text(name), merged);
        assert_eq!(merged.lines().count(), 4, "{merged}");
        assert_eq!(stick.carry(&both[0], &both[1]).merged, 0);
        both[0].settles_on(&[(name, &merged)]);

        // The second device's base is still the first version, and yet nothing is added twice.
        let longer = merged + "4,Di\n";
        both[0].share.put(name, &longer);
        both[1].settles_on(&[(name, &longer)]);
    }
}

#[test]
fn a_preference_decides_only_the_clash() {
    let ways = [MINE, THEIRS, Clashes::KeepBoth];
    for (clashes, at_clash) in ways.into_iter().zip(["mine", "theirs", "theirs\nmine"]) {
        let device = clashing("a");
        let path = Path::new("a");
        assert_eq!(device.fs().ways_to_merge(path).unwrap(), ways);
        let sides = device.fs().sides(path).unwrap();
        device.fs().merge_conflict(path, clashes, None).unwrap();
        device.settles_on(&[("a", &merged(at_clash))]);
        for side in [sides.mine, sides.theirs] {
            let side = String::from_utf8(side).unwrap();
            assert!(device.history("a").contains(&side));
        }
    }
}

#[test]
fn a_preference_does_not_cover_a_later_save() {
    let device = clashing("a");
    let path = Path::new("a");
    let seen = device.fs().sides(path).unwrap().seen;
    let later = |text| lines(&[(3, text), (30, "their own")]);
    device.share.put("a", later("second thoughts"));
    device.sync().unwrap();
    assert!(device.fs().merge_conflict(path, MINE, Some(seen)).is_err());

    device.share.put("a", later("not seen here"));
    device.fs().merge_conflict(path, MINE, None).unwrap();
    assert_eq!(device.sync().unwrap().conflicts, 1);
    let on_share = device.share.get("a").unwrap();
    assert_eq!(on_share, later("not seen here").as_bytes());
}

#[test]
fn a_preference_between_devices_means_this_devices_side() {
    let (both, stick) = devices::<2>(&[("a", &lines(&[]))]);
    both[0].put("a", lines(&[(3, "first"), (10, "my own")]));
    both[1].put("a", lines(&[(3, "second"), (30, "their own")]));
    for device in &both {
        stick.push(device);
    }
    for (device, own) in both.iter().zip(["first", "second"]) {
        stick.pull(device);
        let path = Path::new("a");
        device.fs().merge_conflict(path, MINE, None).unwrap();
        assert_eq!(device.text("a"), merged(own));
    }
}

#[test]
fn what_cannot_be_merged_is_refused_with_its_cause() {
    let refuses = |device: &Device, name: &str, cause: &str| {
        let path = Path::new(name);
        let before = device.text(name);
        let error = device.fs().merge_conflict(path, MINE, None).unwrap_err();
        let error = error.to_string();
        assert!(error.starts_with(name) && error.contains(cause), "{error}");
        assert_eq!(device.fs().ways_to_merge(path).unwrap(), []);
        assert_eq!(device.text(name), before);
    };
    let device = clashing("a");
    for (rule, cause) in [("no", "a rule says not to"), ("false %A", "to a command")] {
        set_merge(&device, rule);
        refuses(&device, "a", cause);
    }
    refuses(&clashing(".git/a"), ".git/a", "inside a repository");

    let device = Device::offline_with(&[("binary", "\0")]);
    for name in ["binary", "new"] {
        device.put(name, "mine\n");
        device.share.put(name, "theirs\n");
    }
    device.sync().unwrap();
    refuses(&device, "binary", "is binary");
    refuses(&device, "new", "both sides created it");
}
