//! Lock files are about now.

use std::time::Duration;

use nix::errno::Errno;

use super::device::Device;

const LOCK: &str = ".~lock.a.odt#";

#[test]
fn ours_that_lost_stays_here_and_removing_it_leaves_theirs() {
    for was_there in [false, true] {
        let files = [("a.odt", "a"), (LOCK, "them")];
        let device = Device::offline_with(&files[..1 + usize::from(was_there)]);
        assert_eq!(device.read(LOCK), Err(Errno::ENOENT));
        assert_eq!(device.list("").unwrap().len(), 1);
        device.put(LOCK, "me");
        device.share.put(LOCK, "them");
        assert_eq!(device.sync().unwrap().conflicts, 0);
        assert_eq!(device.text(LOCK), "me");
        device.remove(LOCK).unwrap();
        device.settles_on(&files);
    }
}

#[test]
fn one_that_is_held_open_is_sent_at_once_and_shows_offline() {
    let device = Device::offline_with(&[("a", "a")]);
    device.sync().unwrap();
    let handle = device.open(".a.swp", libc::O_RDWR | libc::O_CREAT).unwrap();
    device.write_at(handle, 0, b"me").unwrap();
    device.clock.advance(Duration::from_millis(200));
    device.fs().engine.run_ready();
    assert_eq!(device.share.get(".a.swp"), Some(b"me".into()));
    device.fs().disconnect().unwrap();
    assert_eq!(device.text(".a.swp"), "me");
    device.close(handle).unwrap();
    device.remove(".a.swp").unwrap();
    device.settles_on(&[("a", "a")]);
}

#[test]
fn a_folder_that_looks_empty_can_be_removed_and_their_lock_stays() {
    let files = [("d/~$a.docx", "them"), ("k", "k")];
    let device = Device::offline_with(&files);
    device.remove("d").unwrap();
    device.settles_on(&files);
}

#[test]
fn neither_ours_nor_theirs_is_in_history() {
    let device = Device::offline_with(&[("k", "k"), ("~$b.docx", "them")]);
    device.put(LOCK, "me");
    device.sync().unwrap();
    for name in [LOCK, "~$b.docx"] {
        assert!(
            device
                .fs()
                .log(name.as_ref())
                .unwrap_or_default()
                .is_empty()
        );
    }
}
