//! Files that are written here without a rest.

use std::time::Duration;

use super::device::Device;
use super::transfers::noise;
use crate::overlay::Settings;
use crate::remote::fake::Profile;

fn online_with(content: &[u8], delay: u64) -> Device {
    let settings = Settings {
        delay: Duration::from_secs(delay),
        ..Settings::default()
    };
    let device = Device::new(Profile::LOCAL, settings);
    device.share.put("f", content);
    device.pass(3600);
    device.agree();
    device
}

/// Calls `write` every second. Returns when the share's file changed, and to what.
fn watch(device: &Device, seconds: u64, write: impl Fn(u64)) -> Vec<(u64, Vec<u8>)> {
    let mut changes = Vec::new();
    let mut last = device.share.stat("f").unwrap().stamp;
    for second in 0..seconds {
        write(second);
        device.fs().engine.run_ready();
        device.pass(1);
        let stamp = device.share.stat("f").unwrap().stamp;
        if stamp != last {
            changes.push((second, device.share.get("f").unwrap()));
            last = stamp;
        }
    }
    changes
}

fn assert_once_a_minute(changes: &[(u64, Vec<u8>)]) {
    let times: Vec<u64> = changes.iter().map(|(second, _)| *second).collect();
    assert!(
        matches!(times[..], [first, second] if first < 60 && second < first + 60),
        "{times:?}"
    );
}

fn append(device: &Device, handle: u64) {
    let appended = device.call(|fs, _| fs.append(handle, 0, b"more\n", false));
    appended.unwrap();
}

#[test]
fn a_large_log_that_stays_open_is_sent_by_its_tail() {
    let device = online_with(&noise(2 << 20, 1), 1);
    let handle = device.open("f", libc::O_WRONLY | libc::O_APPEND).unwrap();
    assert_once_a_minute(&watch(&device, 120, |_| append(&device, handle)));
    assert!(device.share.sent() < 1000);
}

#[test]
fn a_file_that_is_saved_more_often_than_the_delay_is_sent() {
    let reopen: fn(&Device, u64) = |device, _| {
        let handle = device.open("f", libc::O_WRONLY | libc::O_APPEND).unwrap();
        append(device, handle);
        device.close(handle).unwrap();
    };
    let overwrite: fn(&Device, u64) = |device, second| device.put("f", second.to_string());
    let rename: fn(&Device, u64) = |device, second| {
        device.put("temporary", second.to_string());
        device.rename("temporary", "f");
    };
    for save in [reopen, overwrite, rename] {
        let device = online_with(b"start\n", 3);
        assert_once_a_minute(&watch(&device, 120, |second| save(&device, second)));
    }
}

#[test]
fn a_longer_delay_holds() {
    let device = online_with(b"start\n", 100);
    let changes = watch(&device, 120, |second| device.put("f", second.to_string()));
    assert!(matches!(changes[..], [(100..=110, _)]), "{changes:?}");
}

#[test]
fn a_busy_file_gets_versions_offline() {
    let device = online_with(b"start\n", 1);
    device.fs().disconnect().unwrap();
    let handle = device.open("f", libc::O_WRONLY | libc::O_APPEND).unwrap();
    watch(&device, 120, |_| append(&device, handle));
    assert_eq!(device.history("f").len(), 3);
}

#[test]
fn half_a_save_is_not_sent_however_long_it_takes() {
    let truncate: fn(&Device) -> u64 =
        |device| device.open("f", libc::O_WRONLY | libc::O_TRUNC).unwrap();
    let overwrite: fn(&Device) -> u64 = |device| device.open("f", libc::O_RDWR).unwrap();
    let recreate: fn(&Device) -> u64 = |device| {
        device.remove("f").unwrap();
        device.open("f", libc::O_WRONLY | libc::O_CREAT).unwrap()
    };
    for begin in [truncate, overwrite, recreate] {
        let device = online_with(b"old", 1);
        let handle = begin(&device);
        let write = |second| {
            if second < 70 {
                device.write_at(handle, second, b"x").unwrap();
            }
        };
        assert_eq!(watch(&device, 140, write), []);
        device.close(handle).unwrap();
        device.idle();
        assert_eq!(device.share.get("f"), Some(vec![b'x'; 70]));
    }
}

#[test]
fn a_file_that_is_rewritten_without_end_goes_as_of_an_fsync() {
    let device = online_with(b"0 0", 1);
    let handle = device.open("f", libc::O_RDWR).unwrap();
    let ino = device.node("f").unwrap().ino;
    let changes = watch(&device, 120, |second| {
        let digit = |second: u64| [b'0' + (second % 10) as u8];
        device.write_at(handle, 2, &digit(second)).unwrap();
        device.call(|fs, _| fs.fsync(handle)).unwrap();
        // With threads, the `fsync` would wait for this.
        if device.fs().state().must_pause(ino) {
            device.fs().engine.run_ready();
        }
        device.write_at(handle, 0, &digit(second + 1)).unwrap();
    });
    assert_once_a_minute(&changes);
    assert!(changes.iter().all(|(_, sent)| sent[0] == sent[2]));
}

#[test]
fn a_save_that_begins_after_the_upload_was_planned_is_not_sent() {
    let device = online_with(b"old", 1);
    device.put("f", "whole");
    device.pass(2);
    let job = device.fs().engine.next_job().unwrap();
    device.open("f", libc::O_WRONLY | libc::O_TRUNC).unwrap();
    device.fs().engine.run(job);
    assert_eq!(device.share.get("f"), Some(b"old".into()));
}

#[test]
fn a_log_that_is_cut_under_its_writer_goes_on_being_sent() {
    let device = online_with(b"start\n", 1);
    let handle = device.open("f", libc::O_WRONLY | libc::O_APPEND).unwrap();
    let cutter = device.open("f", libc::O_WRONLY | libc::O_TRUNC).unwrap();
    device.close(cutter).unwrap();
    assert_once_a_minute(&watch(&device, 120, |_| append(&device, handle)));
}
