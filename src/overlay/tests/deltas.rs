//! A large file of which little has changed, on a server that can copy.

use super::device::Device;
use super::transfers::{noise, once};
use crate::overlay::Settings;
use crate::remote::fake::{Fault, Op, Profile};

const MIB: usize = 1 << 20;

/// Offline, with a few bytes changed in a cached image. Returns what that now holds.
fn with_changed_image(profile: Profile) -> (Device, Vec<u8>) {
    let device = Device::new(profile, Settings::default());
    let mut content = noise(5 * MIB, 1);
    device.share.put("image", &content);
    device.pass(60);
    let device = device.leaving_with(&[]);
    for offset in [MIB - 10, 5 * MIB] {
        let write = |handle| device.write_at(handle, offset as u64, &[7; 1000]);
        device.with("image", libc::O_WRONLY, write).unwrap();
        content.splice(offset..content.len().min(offset + 1000), [7; 1000]);
    }
    (device, content)
}

#[test]
fn only_the_changes_are_sent_also_to_a_colleagues_file() {
    for (profile, owner) in [
        (Profile::NFS, None),
        (Profile::SMB, None),
        (Profile::NFS, Some(77)),
    ] {
        let (device, content) = with_changed_image(profile);
        if let Some(owner) = owner {
            device.share.chmod("image", 0o666);
            device.share.give_away("image", owner);
        }
        assert_eq!(device.sync().unwrap().conflicts, 0);
        assert!(device.share.get("image") == Some(content));
        assert!(device.share.sent() < MIB as u64 / 2, "{}", profile.name);
    }
}

#[test]
fn one_that_is_cut_short_leaves_the_old_file_whole_and_a_colleagues_save_is_a_conflict() {
    for colleague in [false, true] {
        let (device, mut content) = with_changed_image(Profile::NFS);
        once(&device, Op::Write, |_, _| Fault::Partial);
        assert!(device.fs().reconnect(None, &mut |_| true).is_err());
        assert!(device.share.get("image") == Some(noise(5 * MIB, 1)));
        device.kill();
        device.start();
        if colleague {
            content = noise(5 * MIB, 2);
            device.share.put("image", &content);
        }
        assert_eq!(device.sync().unwrap().conflicts, u64::from(colleague));
        assert!(device.share.get("image") == Some(content));
        assert_eq!(device.share.tree().len(), 1);
    }
}
