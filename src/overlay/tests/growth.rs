//! Files that grow on the share, and files that only look as if they had.

use nix::errno::Errno;

use super::device::Device;
use super::transfers::noise;
use crate::overlay::Settings;
use crate::remote::fake::Profile;

const KIB: usize = 1 << 10;
const MIB: usize = 1 << 20;

fn log(size: usize) -> Vec<u8> {
    let mut text = Vec::new();
    for number in 0.. {
        if text.len() >= size {
            break;
        }
        text.extend(format!("{number} {}\n", "is a line of the log ".repeat(9)).bytes());
    }
    text
}

fn listing(content: &[u8]) -> Device {
    let device = Device::new(Profile::LOCAL, Settings::default());
    device.share.put("f", content);
    device.pass(3600);
    device.list("").unwrap();
    device
}

fn caching(content: &[u8]) -> Device {
    let device = listing(content);
    assert!(device.read("f").unwrap() == content);
    device.idle();
    assert!(device.node("f").unwrap().cached.is_some());
    device
}

fn append(device: &Device, bytes: &[u8]) {
    device.pass(4);
    assert!(device.share.append(device.share.open("f").unwrap(), bytes));
    device.pass(1);
}

/// Has the change noticed, and returns how many bytes that fetched.
fn look(device: &Device) -> usize {
    let before = device.share.received();
    device.list("").unwrap();
    device.idle();
    (device.share.received() - before) as usize
}

fn is_current(device: &Device) -> bool {
    device.read("f").ok() == device.share.get("f")
}

#[test]
fn a_cached_log_gets_only_its_tail_and_its_reader_reads_on() {
    for (size, most) in [(10, KIB), (300 * KIB, 32 * KIB), (5 * MIB, 32 * KIB)] {
        let device = caching(&log(size));
        let reader = device.open("f", libc::O_RDONLY).unwrap();
        for turn in 0..4 {
            let end = device.node("f").unwrap().attrs.size;
            append(&device, b"more\n");
            let fetched = look(&device);
            let is_proof = turn == 0 && size < MIB;
            assert!(is_proof || fetched < most, "{fetched} bytes for {size}");
            assert_eq!(device.read_at(reader, end, 100).unwrap(), b"more\n");
        }
        device.kill();
        device.start();
        assert!(device.fs().status().pending == 0 && is_current(&device));
    }
}

#[test]
fn a_run_of_appends_makes_one_event_and_few_versions_and_the_last_is_kept() {
    for is_cached in [true, false] {
        let device = if is_cached { caching } else { listing }(b"start\n");
        for _ in 0..40 {
            append(&device, b"more\n");
            look(&device);
        }
        let last = String::from_utf8(device.share.get("f").unwrap()).unwrap();
        device.share.remove("f");
        device.pass(5);
        look(&device);
        device.fs().make_versions().unwrap();
        let updates = device.events().into_iter().filter(|it| it == "updated f");
        assert_eq!(updates.count(), 1);
        assert!(device.fs().log("f".as_ref()).unwrap().len() <= 5);
        assert_eq!(device.history("f").contains(&last), is_cached);
    }
}

#[test]
fn a_partly_fetched_log_keeps_its_ranges_and_its_reader() {
    for content in [log(6 * MIB), noise(6 * MIB, 1)] {
        let device = listing(&content);
        let reader = device.open("f", libc::O_RDONLY).unwrap();
        for offset in [0, 5 * MIB, 2 * MIB] {
            append(&device, b"more\n");
            let bytes = device.read_at(reader, offset as u64, 100).unwrap();
            assert_eq!(bytes, content[offset..][..100]);
        }
        look(&device);
        let tail = device.read_at(reader, content.len() as u64, 100).unwrap();
        assert_eq!(tail, b"more\n".repeat(3));
        device.fs().disconnect().unwrap();
        let bytes = device.read_at(reader, 5 * MIB as u64, 100).unwrap();
        assert_eq!(bytes, content[5 * MIB..][..100]);
    }
}

#[test]
fn a_partly_fetched_file_that_is_rewritten_and_longer_is_stale() {
    for is_listed in [false, true] {
        let mut content = noise(6 * MIB, 1);
        let device = listing(&content);
        let reader = device.open("f", libc::O_RDONLY).unwrap();
        device.read_at(reader, 0, 100).unwrap();
        content[70 * KIB] ^= 1;
        content.push(1);
        device.share.put("f", &content);
        if is_listed {
            device.pass(5);
            look(&device);
        }
        assert_eq!(device.read_at(reader, MIB as u64, 1), Err(Errno::ESTALE));
        assert!(is_current(&device));
    }
}

#[test]
fn a_cached_file_that_is_rewritten_and_longer_is_fetched_whole() {
    let overwrite: fn(&mut Vec<u8>) = |content| content[100_003] ^= 1;
    let insert: fn(&mut Vec<u8>) = |content| content.insert(100_003, b'x');
    for (mut content, edit) in [
        (log(MIB), overwrite),
        (noise(5 * MIB, 1), overwrite),
        (log(5 * MIB), insert),
    ] {
        let device = caching(&content);
        edit(&mut content);
        content.extend(b"more\n");
        device.share.put("f", &content);
        device.pass(5);
        look(&device);
        assert!(is_current(&device));
    }
}

/// A large text with an edit that moves nothing and lies between the samples.
fn deceived() -> (Device, Vec<u8>) {
    let mut content = log(5 * MIB);
    let device = caching(&content);
    content[5000] = b'#';
    content.extend(b"more\n");
    device.share.put("f", &content);
    device.pass(5);
    assert!(look(&device) < MIB && !is_current(&device));
    (device, content)
}

#[test]
fn an_edit_that_samples_miss_is_found_once_the_file_rests() {
    let (device, _) = deceived();
    device.pass(400);
    look(&device);
    assert!(is_current(&device));
    device.pass(400);
    assert_eq!(look(&device), 0);
}

#[test]
fn an_edit_that_samples_miss_is_neither_overwritten_nor_deleted() {
    for removes in [false, true] {
        let (device, theirs) = deceived();
        if removes {
            device.remove("f").unwrap();
        } else {
            device.put("f", "mine");
        }
        device.sync().unwrap();
        assert!(device.share.get("f") == Some(theirs));
    }
}

#[test]
fn only_a_file_that_somebody_waits_on_is_asked_about() {
    let device = caching(b"");
    let fs = device.fs();
    let reader = device.open("f", libc::O_RDONLY).unwrap();
    let ino = device.node("f").unwrap().ino;
    append(&device, b"more\n");
    assert!(fs.prompt_followers(reader));
    device.idle();
    assert_eq!(device.read_at(reader, 0, 100).unwrap(), b"");
    fs.note_getattr(ino);
    device.idle();
    assert_eq!(device.read_at(reader, 0, 100).unwrap(), b"more\n");
}
