//! A device that takes a change shows exactly that change, and makes no revision of its own.

use super::device::Device;
use super::meetings::holds;
use super::stick::devices;

fn mode(device: &Device, path: &str) -> u32 {
    device.node(path).unwrap().attrs.mode & 0o777
}

#[test]
fn a_save_that_brings_back_the_shares_mode_undoes_a_chmod_that_has_travelled() {
    let ([ann, bob], stick) = devices(&[("a", "old")]);
    ann.chmod("a", 0o740).unwrap();
    stick.carry(&ann, &bob);
    ann.put("temporary", "new");
    ann.rename("temporary", "a");
    stick.carry(&ann, &bob);
    assert_eq!([mode(&ann, "a"), mode(&bob, "a")], [0o644; 2]);
    ann.settles_on(&[("a", "new")]);
    stick.carry(&ann, &bob);
    assert!(bob.fs().pending().is_empty());
}

#[test]
fn a_folder_whose_deletion_was_sent_leaves_nothing_pending() {
    let ([ann, bob], stick) = devices(&[("d/e/a", "old")]);
    for path in ["d/e/a", "d/e", "d"] {
        ann.remove(path).unwrap();
    }
    stick.push(&ann);
    ann.settles_on(&[]);
    stick.carry(&ann, &bob);
    holds(&bob, &[]);
    assert!(bob.fs().pending().is_empty(), "{:?}", bob.fs().pending());
}

#[test]
fn a_file_in_place_of_a_folder_arrives_along_with_the_folders_sent_deletion() {
    let ([ann, bob, cat], stick) = devices(&[("d/a", "old")]);
    ann.remove("d/a").unwrap();
    ann.remove("d").unwrap();
    stick.carry(&ann, &cat);
    bob.remove("d/a").unwrap();
    bob.remove("d").unwrap();
    bob.put("d", "new");
    ann.settles_on(&[]);
    stick.push(&ann);
    stick.carry(&bob, &cat);
    holds(&cat, &[("d", "new")]);
    cat.settles_on(&[("d", "new")]);
}

#[test]
fn a_file_that_is_put_back_arrives_once_where_it_is_not_cached() {
    let ([ann, bob], stick) = devices(&[("a", "old")]);
    let node = bob.node("a").unwrap();
    bob.fs().state().evict(node, false).unwrap();
    ann.rename("a", "b");
    stick.push(&ann);
    ann.pass(60);
    ann.rename("b", "a");
    stick.carry(&ann, &bob);
    assert_eq!(stick.pull(&bob).changes, 0);
    bob.settles_on(&[("a", "old")]);
}
