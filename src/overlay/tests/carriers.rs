//! The carrier itself: what is written, whom it is believed from, and what damage does.

use std::fs;
use std::path::{Path, PathBuf};

use super::device::Device;
use super::stick::{Stick, TRUST, devices, named};
use super::transfers::noise;
use crate::devices::Keyring;
use crate::devices::Round;
use crate::devices::carrier::DIR;
use crate::devices::carrier::pack::{self, TRAILER, Trailer};
use crate::devices::{PullFlags, PushFlags};
use crate::overlay::Choice;
use crate::remote::fake::{Entry, Fault, Op};
use crate::types::Time;

const FULL: PushFlags = PushFlags {
    paths: Vec::new(),
    full: true,
    compact: false,
    any_share: false,
    dry_run: false,
};
const COMPACT: PushFlags = PushFlags {
    paths: Vec::new(),
    full: false,
    compact: true,
    any_share: false,
    dry_run: false,
};

fn packs(stick: &Stick) -> Vec<(PathBuf, Vec<u8>)> {
    let file = |(path, entry)| {
        if let Entry::File(bytes) = entry {
            Some((path, bytes))
        } else {
            None
        }
    };
    stick.0.tree().into_iter().filter_map(file).collect()
}

fn refusal(stick: &Stick, device: &Device, flags: PullFlags) -> String {
    let before = (
        device.tree(),
        device.devices().known_devices().unwrap().len(),
    );
    let error = stick.pull_with(device, flags).unwrap_err().to_string();
    assert_eq!(
        (
            device.tree(),
            device.devices().known_devices().unwrap().len()
        ),
        before
    );
    error
}

#[test]
fn one_small_edit_among_5000_files_is_a_small_push() {
    let names: Vec<_> = (0..5000)
        .map(|number| format!("d{}/file-{number}", number / 100))
        .collect();
    let ([one], stick) = devices(
        &names
            .iter()
            .map(|name| (&**name, &**name))
            .collect::<Vec<_>>(),
    );
    for flags in [PushFlags::default(), FULL] {
        stick.push_with(&one, flags.clone()).unwrap();
        one.put(&names[77], format!("edited {}", flags.full));
        assert!((1..2048).contains(&stick.push_with(&one, flags).unwrap().bytes));
    }
}

#[test]
fn chunks_are_written_once_and_outlive_their_writers_compaction() {
    let ([one, two, three], stick) = devices(&[]);
    let mut big = noise(1 << 20, 1);
    one.put("big", &big);
    one.put("gone", noise(1 << 20, 2));
    stick.carry(&one, &two);
    big[500_000] ^= 1;
    two.put("mine", &big);
    assert!(stick.push(&two).bytes < 100 << 10);
    for name in ["big", "gone"] {
        one.remove(name).unwrap();
    }
    stick.carry(&one, &two);
    stick.push_with(&two, COMPACT).unwrap();
    stick.push_with(&one, COMPACT).unwrap();
    assert!(
        packs(&stick).len() == 2
            && packs(&stick).iter().map(|it| it.1.len()).sum::<usize>() < 1200 << 10
    );
    stick.pull(&three);
    assert!(three.read("mine").unwrap() == big && three.tree().unwrap().len() == 1);
}

#[test]
fn many_pushes_leave_few_files() {
    let ([one, two], stick) = devices(&[]);
    for turn in 0..70 {
        one.put(&format!("f{}", turn % 7), format!("save {turn}"));
        stick.push(&one);
    }
    stick.pull(&two);
    assert!(packs(&stick).len() <= 32 && one.tree() == two.tree());
}

#[test]
fn a_push_that_is_cut_off_anywhere_leaves_the_last_one_whole() {
    let faults = [Fault::DownBefore, Fault::DownAfter, Fault::Partial];
    for (op, fault) in [Op::Write, Op::Rename, Op::Remove]
        .into_iter()
        .flat_map(|op| faults.map(|fault| (op, fault)))
    {
        let ([one, two], stick) = devices(&[]);
        one.put("a", "first");
        stick.push(&one);
        one.put("b", noise(100_000, 1));
        stick.0.set_hook(Box::new(
            move |call| if call.op == op { fault } else { Fault::None },
        ));
        stick.push_with(&one, COMPACT).unwrap_err();
        stick.0.set_hook(Box::new(|_| Fault::None));
        stick.pull(&two);
        assert_eq!(two.text("a"), "first");
        stick.carry(&one, &two);
        assert!(
            one.tree() == two.tree()
                && packs(&stick)
                    .iter()
                    .all(|it| it.0.extension().unwrap() == "pack")
        );
    }
}

#[test]
fn a_stranger_is_named_and_refused_until_trusted_and_again_once_dropped() {
    let ([one, two], stick) = devices(&[]);
    one.put("a", "1");
    let fingerprint = stick.push(&one).fingerprint;
    assert!(
        refusal(&stick, &two, PullFlags::default())
            .contains(&format!("dev0 (fingerprint {fingerprint})"))
    );
    assert_eq!(stick.pull(&two).trusted[0].fingerprint, fingerprint);
    one.put("a", "2");
    stick.push(&one);
    two.stop();
    two.start();
    assert_eq!(
        stick.pull_with(&two, PullFlags::default()).unwrap().changes,
        1
    );
    two.devices().drop_device(&fingerprint[..8]).unwrap();
    assert!(refusal(&stick, &two, PullFlags::default()).contains("has not met"));
}

#[test]
fn no_damaged_byte_and_no_cut_changes_anything() {
    let ([one, two], stick) = devices(&[("a", "old"), ("b", "b")]);
    one.put("a", "new");
    one.remove("b").unwrap();
    stick.push(&one);
    let (path, whole) = packs(&stick).remove(0);
    for at in 0..whole.len() {
        let mut flipped = whole.clone();
        flipped[at] ^= 4;
        for bytes in [&flipped[..], &whole[..at]]
            .into_iter()
            .take(1 + usize::from(at % 16 == 0))
        {
            assert!(stick.0.put(&path, bytes));
            assert!(
                refusal(&stick, &two, TRUST).contains(path.to_str().unwrap()),
                "{at}"
            );
        }
    }
    stick.carry(&one, &two);
    assert_eq!(one.tree(), two.tree());
}

#[test]
fn a_signed_pack_cannot_name_a_path_outside_or_pass_for_another_device() {
    let ([one, two], stick) = devices(&[("base", "1")]);
    one.put("base", "2");
    stick.push(&one);
    let (path, whole) = packs(&stick).remove(0);
    let trailer = Trailer::parse(&whole).unwrap();
    let (chunks, stored) =
        whole[..whole.len() - TRAILER].split_at(whole.len() - TRAILER - trailer.stored as usize);
    let json = serde_json::to_string(&trailer.open(stored, chunks.len() as u64).unwrap()).unwrap();
    let forge = |json: &str, by: &Device| {
        let keyring = Keyring::open(&by.fs().store.home.path(), Time(0)).unwrap();
        assert!(stick.0.put(
            &path,
            [chunks, &pack::seal(json.as_bytes(), &keyring).unwrap()].concat()
        ));
        refusal(&stick, &two, TRUST)
    };
    for bad in ["", "..", "../x", "/etc/passwd", ".stashfs", "a\\u0000"] {
        for forged in [
            format!(r#""path":"{bad}""#),
            format!(r#""path":"base","moved_to":"{bad}""#),
        ] {
            assert!(
                forge(&json.replace(r#""path":"base""#, &forged), &one).contains("not allowed"),
                "{forged}"
            );
        }
    }
    assert!(forge(&json, &two).contains("not signed under this name"));
}

#[test]
fn a_missing_pack_is_reported_and_the_next_push_mends_it() {
    let ([one, two], stick) = devices(&[]);
    one.put("a", "1");
    stick.push(&one);
    one.put("b", "2");
    stick.push(&one);
    assert!(stick.0.remove(&packs(&stick)[0].0));
    assert!(refusal(&stick, &two, TRUST).contains("dev0 pushed is missing"));
    stick.carry(&one, &two);
    assert_eq!(one.tree(), two.tree());
}

#[test]
fn a_carrier_for_another_share_is_refused_with_both_named() {
    let ([one], stick) = devices(&[]);
    one.put("a", "1");
    stick.push(&one);
    one.share.swap_identity();
    let two = named(&one.share, &one.clock, 1);
    for error in [
        refusal(&stick, &two, TRUST),
        stick.push_with(&two, FULL).unwrap_err().to_string(),
    ] {
        assert!(
            ["twin:/", "another:/", "--any-share"]
                .iter()
                .all(|words| error.contains(words)),
            "{error}"
        );
    }
    assert_eq!(
        stick
            .pull_with(
                &two,
                PullFlags {
                    any_share: true,
                    ..TRUST
                }
            )
            .unwrap()
            .changes,
        1
    );
    stick.carry(&two, &two);
}

#[test]
fn a_full_push_gives_a_new_device_the_whole_tree_offline() {
    let ([one], stick) = devices(&[("d/a", "1"), ("b", "2")]);
    one.put("b", "edited");
    stick.push_with(&one, FULL).unwrap();
    let two = named(&one.share, &one.clock, 1);
    two.fs().disconnect().unwrap();
    assert_eq!(
        (
            stick.pull(&two).cached,
            two.tree(),
            two.fs().status().pending
        ),
        (1, one.tree(), 1)
    );
    assert!(two.share.put("d/a", "newer"));
    two.settles_on(&[("b", "edited"), ("d/a", "newer")]);
}

#[test]
fn a_peer_serves_only_the_version_that_the_share_shows() {
    let ([one], stick) = devices(&[]);
    let files = [
        ("small", noise(10_000, 1)),
        ("large", noise(6 << 20, 2)),
        ("changed", noise(10_000, 3)),
    ];
    assert!(
        files
            .iter()
            .all(|(name, content)| one.share.put(name, content))
    );
    let two = named(&one.share, &one.clock, 1);
    one.pass(60);
    one.sync().unwrap();
    one.tree().unwrap();
    stick.carry(&one, &two);
    stick.push_with(&one, FULL).unwrap();
    assert!(one.share.put("changed", noise(10_000, 4)));
    one.pass(60);
    two.devices()
        .meet_peer(&stick.dock(&two), &mut Round::default());
    let before = two.share.received();
    two.agree();
    assert_eq!(two.share.received() - before, 10_000);
}

#[test]
fn peers_exchange_by_themselves_and_come_to_rest() {
    let (both, stick) = devices::<2>(&[]);
    let (docks, mut rounds) = (
        both.each_ref().map(|it| stick.dock(it)),
        [Round::default(), Round::default()],
    );
    let mut meet = || {
        for at in [0, 1, 0, 1, 0, 1] {
            both[at].idle();
            both[at].devices().meet_peer(&docks[at], &mut rounds[at]);
        }
    };
    both[0].put("a", "1");
    meet();
    assert!(
        both[1].fs().status().warnings[0].contains("has not met")
            && both[1].tree().unwrap().is_empty()
    );
    stick.pull(&both[1]);
    stick.carry(&both[1], &both[0]);
    both[1].put("a", "2");
    both[0].put("b", "3");
    meet();
    let at_rest = stick.0.sent();
    meet();
    assert_eq!(
        (both[0].text("a"), both[1].text("b"), stick.0.sent()),
        ("2".into(), "3".into(), at_rest)
    );
    assert!(
        both.iter()
            .all(|device| device.fs().status().warnings.is_empty())
    );
}

#[test]
fn a_damaged_copy_of_the_cache_changes_nothing() {
    let ([one], stick) = devices::<1>(&[("d/a", "first"), ("d/b", "second")]);
    stick.push_with(&one, FULL).unwrap();
    let (path, mut bytes) = packs(&stick).remove(0);
    bytes[8] ^= 1;
    stick.0.put(path, bytes);
    let new = named(&one.share, &one.clock, 1);
    new.list("").unwrap();
    new.fs().disconnect().unwrap();
    assert!(refusal(&stick, &new, TRUST).contains("damaged"));
    assert!(new.node("d/a").is_err());
}

/// A device that was killed in a conflict with another, and their carrier. They are never made
/// again.
#[test]
fn state_of_format_2_and_a_carrier_of_format_1_open() {
    let ([device, _, third], stick) = devices::<3>(&[("f", "\0base"), ("old", "1")]);
    device.kill();
    // The time that the fixture's share had.
    device
        .share
        .set_mtime("f", crate::types::Time(1_700_000_000_000_005_000));
    let unpacked = tempfile::tempdir().unwrap();
    let fixture = concat!(
        env!("CARGO_MANIFEST_DIR"),
        "/tests/fixtures/format-2.tar.gz"
    );
    let mut tar = std::process::Command::new("tar");
    assert!(
        tar.args(["--no-same-owner", "-xpzf", fixture, "-C"])
            .arg(unpacked.path())
            .status()
            .unwrap()
            .success()
    );
    fs::remove_dir_all(device.dir.path()).unwrap();
    let mut copy = std::process::Command::new("cp");
    assert!(
        copy.arg("-a")
            .arg(unpacked.path().join("dir"))
            .arg(device.dir.path())
            .status()
            .unwrap()
            .success()
    );
    stick.0.mkdir(DIR);
    for pack in fs::read_dir(unpacked.path().join(DIR))
        .unwrap()
        .map(Result::unwrap)
    {
        stick.0.put(
            Path::new(DIR).join(pack.file_name()),
            fs::read(pack.path()).unwrap(),
        );
    }
    device.pass(3600);
    device.start();
    assert_eq!(
        (
            device.conflicts(),
            device.devices().known_devices().unwrap().len()
        ),
        (vec!["edit f".to_owned()], 2)
    );
    assert_eq!(
        stick
            .pull_with(&device, PullFlags::default())
            .unwrap()
            .changes,
        0
    );
    assert_eq!(
        (stick.pull(&third).conflicts, third.text("d/new")),
        (1, "2".into())
    );
    device
        .fs()
        .resolve(Path::new("f"), Choice::Theirs, None)
        .unwrap();
    assert_eq!(stick.carry(&device, &third).conflicts, 0);
    for it in [device, third].iter() {
        it.settles_on(&[("f", "\0theirs"), ("d/new", "2"), ("d/moved", "1")]);
    }
}
