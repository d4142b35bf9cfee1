//! A git repository that both sides work in.

use miniz_oxide::deflate::compress_to_vec_zlib;

use super::device::Device;
use crate::overlay::Choice;

const MAIN: &str = "r/refs/heads/main";

fn id(digit: char) -> String {
    digit.to_string().repeat(40)
}

fn loose(digit: char) -> String {
    format!("{}\n", id(digit))
}

fn object(digit: char) -> String {
    format!("r/objects/{}/{}", &id(digit)[..2], &id(digit)[2..])
}

fn packed(refs: &[(&str, char)]) -> String {
    let line = |(name, digit): &(&str, char)| format!("{} refs/heads/{name}\n", id(*digit));
    let lines: String = refs.iter().map(line).collect();
    format!("# pack-refs with: peeled fully-peeled sorted \n{lines}")
}

/// An index with one file.
fn index(digit: u8, mtime: u8) -> Vec<u8> {
    let times = [mtime; 24];
    let entry = [&times[..], &[0; 16], &[digit; 20], b"\0\x01f\0"].concat();
    [&b"DIRC\0\0\0\x02\0\0\0\x01"[..], &entry].concat()
}

/// `main` is at a, and `topic` at d.
fn repository() -> Device {
    Device::offline_with(&[
        ("r/HEAD", "ref: refs/heads/main\n"),
        ("r/config", "base\n"),
        ("r/index", str::from_utf8(&index(1, 0)).unwrap()),
        (MAIN, &loose('a')),
        ("r/refs/heads/topic", &loose('d')),
        (&object('a'), "a"),
        (&object('d'), "d"),
    ])
}

fn git_writes(device: &Device, path: &str, content: impl AsRef<[u8]>) {
    let lock = format!("{path}.lock");
    device.put(&lock, content);
    device.rename(&lock, path);
}

fn settle(device: &Device) {
    let synced = device.sync().unwrap();
    assert_eq!((synced.conflicts, synced.problems), (0, 0));
    device.agree();
}

/// The loose branch that keeps this device's side of `main`.
fn kept(device: &Device) -> Option<String> {
    let heads = device.list("r/refs/heads").unwrap();
    let (path, _) = heads
        .iter()
        .find(|(path, _)| path.to_str().unwrap().contains("main-lap-"))?;
    Some(device.text(path.to_str()?))
}

#[test]
fn a_branch_that_both_moved_stays_theirs_and_ours_gets_a_name() {
    let device = repository();
    git_writes(&device, MAIN, loose('b'));
    git_writes(&device, "r/index", index(2, 0));
    device.share.put(MAIN, loose('c'));
    device.share.put("r/index", index(3, 0));
    settle(&device);
    assert_eq!(device.text(MAIN), loose('c'));
    assert_eq!(kept(&device), Some(loose('b')));
    assert_eq!(device.read("r/index").unwrap(), index(3, 0));
    assert!(device.events().contains(&"diverged r".into()));
}

#[test]
fn a_packed_branch_is_compared_by_value_even_if_it_is_listed_first() {
    for (theirs, wanted) in [('a', None), ('c', Some(loose('b')))] {
        let device = repository();
        git_writes(&device, MAIN, loose('b'));
        device
            .share
            .put("r/packed-refs", packed(&[("main", theirs)]));
        device.share.remove(MAIN);
        device.fs().remote.reconnect(false).unwrap();
        device.tree().unwrap();
        settle(&device);
        assert_eq!(device.share.get(MAIN).is_some(), wanted.is_none());
        assert_eq!(kept(&device), wanted);
    }
}

#[test]
fn a_deleted_branch_leaves_their_packed_refs() {
    let device = repository();
    device.remove("r/refs/heads/topic").unwrap();
    let theirs = packed(&[("main", 'a'), ("topic", 'd')]);
    device.share.put("r/packed-refs", theirs);
    device.share.remove("r/refs/heads/topic");
    settle(&device);
    assert_eq!(device.text("r/packed-refs"), packed(&[("main", 'a')]));
}

#[test]
fn an_index_that_they_only_refreshed_gives_way() {
    let device = repository();
    git_writes(&device, "r/index", index(2, 0));
    device.share.put("r/index", index(1, 9));
    settle(&device);
    assert_eq!(device.read("r/index").unwrap(), index(2, 0));
}

#[test]
fn an_object_is_pruned_only_if_nobody_else_has_moved_a_ref() {
    for is_built_on in [false, true] {
        let device = repository();
        device.remove("r/refs/heads/topic").unwrap();
        device.remove(object('d')).unwrap();
        if is_built_on {
            device.share.put("r/refs/heads/more", loose('d'));
        }
        settle(&device);
        assert_eq!(device.share.get(object('d')).is_some(), is_built_on);
    }
}

#[test]
fn an_object_that_they_pruned_is_sent_again_with_our_ref() {
    let device = repository();
    git_writes(&device, "r/refs/heads/more", loose('d'));
    device.share.remove("r/refs/heads/topic");
    device.share.remove("r/objects/dd");
    settle(&device);
    assert_eq!(device.share.get(object('d')), Some(b"d".into()));
}

#[test]
fn an_object_that_both_wrote_is_no_conflict() {
    let device = repository();
    let path = format!("r/objects/aa/{}", "b".repeat(38));
    device.put(&path, compress_to_vec_zlib(b"blob 1\0b", 0));
    device
        .share
        .put(&path, compress_to_vec_zlib(b"blob 1\0b", 9));
    settle(&device);
}

#[test]
fn an_object_that_is_cut_short_on_the_share_does_not_replace_ours() {
    let whole = compress_to_vec_zlib(b"blob 1\0b", 9);
    for length in [0, whole.len() - 1] {
        let device = repository();
        let path = format!("r/objects/aa/{}", "b".repeat(38));
        device.put(&path, &whole);
        device.share.put(&path, &whole[..length]);
        assert_eq!(device.sync().unwrap().conflicts, 1);
        assert_eq!(device.read(&path).unwrap(), whole);
    }
}

#[test]
fn a_repository_that_was_packed_and_renamed_is_compared_at_its_new_path() {
    let device = repository();
    git_writes(&device, MAIN, loose('b'));
    device.pass(60);
    device.share.put("r/packed-refs", packed(&[("main", 'c')]));
    device.share.remove(MAIN);
    assert!(device.share.rename("r", "s"));
    settle(&device);
    assert_eq!(device.share.get("s/refs/heads/main"), None);
    assert!(device.events().contains(&"diverged s".into()));
}

#[test]
fn what_is_not_understood_is_a_conflict_that_git_never_sees() {
    let device = repository();
    for path in ["r/config", MAIN] {
        git_writes(&device, path, "mine\n");
        device.share.put(path, "theirs\n");
    }
    device.sync().unwrap();
    assert_eq!(device.conflicts().len(), 2);
    assert_eq!(device.list("r/refs/heads").unwrap().len(), 2);
    device
        .fs()
        .resolve(MAIN.as_ref(), Choice::Both, None)
        .unwrap();
    assert_eq!(kept(&device), Some("mine\n".into()));
}

#[test]
fn the_lock_of_a_running_git_is_not_sent() {
    let device = repository();
    device.put("r/index.lock", "half");
    device.sync().unwrap();
    assert_eq!(device.share.get("r/index.lock"), None);
}

#[test]
fn a_repository_that_they_deleted_is_sent_again_whole() {
    let device = repository();
    git_writes(&device, MAIN, loose('b'));
    device.share.put("k", "k");
    device.share.remove("r");
    settle(&device);
    assert!(device.share.get("r/HEAD").is_some() && device.share.get(object('a')).is_some());
}
