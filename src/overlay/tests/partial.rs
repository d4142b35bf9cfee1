//! Handing over part of the work, and looking before doing so.

use nix::errno::Errno;

use super::device::Device;
use super::stick::{Stick, TRUST, devices, named};
use crate::devices::{PathChange, PullFlags, PushFlags, Pushed};

fn only(paths: &[&str]) -> PushFlags {
    PushFlags {
        paths: paths.iter().map(|path| (*path).into()).collect(),
        ..PushFlags::default()
    }
}

fn listed(paths: &[PathChange]) -> Vec<String> {
    let line = |row: &PathChange| format!("{} {}", row.change.name(), row.path);
    paths.iter().map(line).collect()
}

fn paths_of(device: &Device) -> Vec<String> {
    let tree = device.tree().unwrap();
    tree.keys().map(|path| path.display().to_string()).collect()
}

/// Pushes, after a dry run that has changed nothing and has listed the same.
#[track_caller]
fn push_as_previewed(stick: &Stick, device: &Device, flags: PushFlags) -> Pushed {
    let look = || format!("{:?} {:?}", stick.0.tree(), device.fs().pending());
    let before = look();
    let dry = PushFlags {
        dry_run: true,
        ..flags.clone()
    };
    let preview = stick.push_with(device, dry).unwrap();
    assert_eq!(look(), before);
    let pushed = stick.push_with(device, flags).unwrap();
    assert_eq!(listed(&preview.paths), listed(&pushed.paths));
    pushed
}

#[test]
fn a_dry_run_lists_what_then_moves() {
    let ([one, two], stick) = devices(&[("edited", "1"), ("gone", "2"), ("dir/moved", "3")]);
    one.put("edited", "11");
    one.put("new", "4");
    one.remove("gone").unwrap();
    one.rename("dir", "other");
    let expected = [
        "delete dir",
        "delete dir/moved",
        "edit edited",
        "delete gone",
        "create new",
        "create other",
        "create other/moved",
    ];
    assert_eq!(
        listed(&push_as_previewed(&stick, &one, only(&[])).paths),
        expected
    );
    assert_eq!(push_as_previewed(&stick, &one, only(&[])).paths, []);

    let dry = PullFlags {
        dry_run: true,
        ..TRUST
    };
    let before = two.tree();
    assert_eq!(listed(&stick.pull_with(&two, dry).unwrap().paths), expected);
    assert_eq!(two.tree(), before);
    assert_eq!(two.devices().known_devices().unwrap().len(), 1);
    assert_eq!(listed(&stick.pull(&two).paths), expected);
    assert_eq!(stick.pull_with(&two, dry).unwrap().paths, []);
}

#[test]
fn partial_pushes_add_up_and_leave_the_rest_here() {
    let ([one, two], stick) = devices(&[("notes/old", "1"), ("private/k", "2")]);
    one.mkdir("new").unwrap();
    for path in ["notes/a", "new/b", "new/c", "private/draft"] {
        one.put(path, path);
    }
    let pushed = push_as_previewed(&stick, &one, only(&["notes"]));
    assert_eq!(listed(&pushed.paths), ["create notes/a"]);
    let compact = PushFlags {
        compact: true,
        ..only(&["new/b"])
    };
    let pushed = push_as_previewed(&stick, &one, compact);
    assert_eq!(listed(&pushed.paths), ["create new", "create new/b"]);
    stick.pull(&two);
    let expected = [
        "new",
        "new/b",
        "notes",
        "notes/a",
        "notes/old",
        "private",
        "private/k",
    ];
    assert_eq!(paths_of(&two), expected);
    assert!(
        stick
            .push_with(&one, only(&["nots"]))
            .unwrap_err()
            .to_string()
            .contains("no such file")
    );
}

#[test]
fn the_old_name_of_a_moved_file_goes_only_with_the_new_one() {
    let ([one, two], stick) = devices(&[("notes/a", "1"), ("private/k", "2")]);
    one.rename("notes/a", "private/a");
    let pushed = push_as_previewed(&stick, &one, only(&["notes"]));
    assert_eq!(
        (pushed.changes, pushed.held[0].path.to_string()),
        (0, "notes/a".into())
    );
    stick.pull(&two);
    assert_eq!(two.read("notes/a").unwrap(), b"1");
}

#[test]
fn a_rule_keeps_a_path_off_the_carrier_with_its_journal_and_its_cached_copy() {
    let ([one, two], stick) = devices(&[("private/cached", "a secret"), ("public", "1")]);
    for path in ["private/draft", "mail.db", "mail.db-wal"] {
        one.put(path, "a secret");
    }
    stick.push(&one);
    for glob in ["private/", "*.db"] {
        one.fs()
            .set_rule(glob, &[("travel".into(), "no".into())])
            .unwrap();
    }
    let flags = PushFlags {
        full: true,
        compact: true,
        ..only(&[])
    };
    assert_eq!(
        listed(&push_as_previewed(&stick, &one, flags).paths),
        ["copy public"]
    );
    let bytes = format!("{:?}", b"a secret");
    assert!(!format!("{:?}", stick.0.tree()).contains(bytes.trim_matches(['[', ']'])));
    stick.pull(&two);
    assert_eq!(paths_of(&two), ["private", "private/cached", "public"]);
}

#[test]
fn what_arrives_in_a_folder_that_was_never_listed_can_be_browsed() {
    let ([one], stick) = devices(&[("deep/er/old", "1"), ("deep/other/x", "2"), ("far/y", "3")]);
    let two = named(&one.share, &one.clock, 1);
    two.list("").unwrap();
    two.fs().disconnect().unwrap();
    one.put("deep/er/new", "4");
    stick.carry(&one, &two);
    two.stop();
    two.start();
    let names = |dir| two.list(dir).map(|entries| entries.len());
    assert_eq!(
        [names("deep"), names("deep/er"), names("far")],
        [Ok(1), Ok(1), Err(Errno::EHOSTDOWN)]
    );
    // The rest is unknown, and not absent.
    assert_eq!(two.read("deep/er/old"), Err(Errno::EHOSTDOWN));
    two.remove("deep/er/new").unwrap();
    assert_eq!(two.remove("deep/er"), Err(Errno::EHOSTDOWN));
}
