//! The link's logic, on the fake share.

use super::*;
use crate::remote::fake::{Entry, FakeShare, Fault, Op, Profile};
use crate::types::ManualClock;

fn rig(profile: Profile) -> (Arc<FakeShare>, Arc<Remote>, Arc<Recorder>) {
    let share = FakeShare::new(profile, Arc::new(ManualClock::default()));
    let (remote, recorder) = connect(share.clone(), Memory::default());
    (share, remote, recorder)
}

fn fail_once(share: &FakeShare, op: Op, fault: Fault) {
    let mut fault = Some(fault);
    share.set_hook(Box::new(move |call| {
        fault.take_if(|_| call.op == op).unwrap_or(Fault::None)
    }));
}

#[test]
fn every_profile_acts_like_a_share() {
    for profile in Profile::ALL {
        exercise(&rig(profile).1);
    }
}

#[test]
fn a_dead_link_is_neither_an_absence_nor_a_refusal() {
    for profile in Profile::ALL {
        let (share, remote, recorder) = rig(profile);
        remote.check().unwrap();
        share.set_reachable(false);
        assert!(unreachable(remote.stat(at("a"))));
        share.set_reachable(true);
        assert!(
            unreachable(remote.stat(at("a"))),
            "only a probe ends an outage"
        );
        remote.check().unwrap();
        fail_once(&share, Op::Stat, Fault::Errno(Errno::EIO));
        assert_eq!(refusal(remote.stat(at("a"))), Some(Errno::EIO));
        assert_eq!(*recorder.links.lock(), [Link::Offline, Link::Online]);
    }
}

#[test]
fn another_share_is_held_across_restarts_until_it_leaves_or_is_accepted() {
    let (share, remote, recorder) = rig(Profile::NFS);
    remote.check().unwrap();
    share.swap_identity();
    assert!(unreachable(put(&remote, "a", b"1")) && share.tree().is_empty());
    let (remote, _recorder) = connect(share.clone(), recorder.memory.lock().clone());
    assert!(remote.link() == Link::Held && remote.why().contains("another"));
    share.swap_identity();
    remote.check().unwrap();
    share.swap_identity();
    assert!(unreachable(remote.reconnect(false)));
    remote.reconnect(true).unwrap();
    put(&remote, "a", b"1").unwrap();
}

#[test]
fn an_emptied_share_is_held_once_each_time() {
    let (share, remote, recorder) = rig(Profile::LOCAL);
    recorder.known.store(10, Ordering::Relaxed);
    share.put("top/a", "1");
    remote.check().unwrap();
    share.remove("top");
    assert!(unreachable(remote.stat(at("top/a"))) && remote.link() == Link::Held);
    remote.reconnect(true).unwrap();
    remote.check().unwrap();
    assert!(names(&remote, "").is_empty());
    put(&remote, "a", b"1").unwrap();
    share.remove("a");
    assert!(unreachable(remote.list(at(""))) && remote.link() == Link::Held);
}

#[test]
fn a_disconnection_is_remembered_and_touches_nothing() {
    let (share, remote, recorder) = rig(Profile::LOCAL);
    remote.disconnect();
    share.set_hook(Box::new(|call| panic!("{call:?} while disconnected")));
    let (remote, recorder) = connect(share.clone(), recorder.memory.lock().clone());
    assert!(unreachable(remote.check()) && unreachable(remote.stat(at(""))));
    share.set_hook(Box::new(|_| Fault::None));
    remote.reconnect(false).unwrap();
    assert_eq!(*recorder.links.lock(), [Link::Online]);
    assert!(!recorder.memory.lock().disconnected);
}

#[test]
fn the_identity_is_stored_before_the_first_write() {
    let (share, remote, recorder) = rig(Profile::LOCAL);
    share.set_hook(Box::new(move |call| {
        assert_eq!(
            recorder.memory.lock().identity.is_some(),
            call.op != Op::Probe
        );
        Fault::None
    }));
    put(&remote, "a", b"1").unwrap();
}

#[test]
fn a_stored_memory_still_names_its_share() {
    let stored = r#"{"identity":{"mount_point":"/twin","fs_type":"nfs","source":{"name":"twin"},"root":"/"},
        "disconnected":false,"held":null,"empty_accepted":false}"#;
    let (_share, remote, recorder) = rig(Profile::NFS);
    remote.check().unwrap();
    assert_eq!(
        serde_json::from_str::<Memory>(stored).unwrap(),
        *recorder.memory.lock()
    );
}

#[test]
fn a_late_change_holds_up_only_its_paths() {
    let (share, remote, _recorder) = rig(Profile::SSHFS);
    share.put("a", "1");
    fail_once(&share, Op::Rename, Fault::Late);
    assert!(unreachable(remote.rename(at("a"), at("b"), false)));
    remote.check().unwrap();
    assert!(unreachable(remote.stat(at("b"))));
    put(&remote, "c", b"2").unwrap();
    share.land_late();
    assert_eq!(
        (get(&remote, "b").unwrap().unwrap(), share.received()),
        (b"1".into(), 1)
    );
}

#[test]
fn faults_land_as_far_as_they_say() {
    for (fault, landed) in [
        (Fault::DownBefore, None),
        (Fault::Partial, Some(512)),
        (Fault::DownAfter, Some(1200)),
    ] {
        let (share, remote, _recorder) = rig(Profile::RCLONE);
        fail_once(&share, Op::Write, fault);
        assert!(unreachable(put(&remote, "a", &[7; 1200])));
        assert_eq!(share.get("a"), landed.map(|length| vec![7; length]));
    }
    let (share, remote, _recorder) = rig(Profile::RCLONE);
    assert!(share.put("a", "1") && share.put("b", "2"));
    fail_once(&share, Op::Rename, Fault::Partial);
    assert!(unreachable(remote.rename(at("a"), at("b"), true)));
    assert_eq!(
        share.tree(),
        [("a".into(), Entry::File(b"1".into()))].into()
    );
}

#[test]
fn the_fake_share_has_its_profiles_quirks() {
    let (share, remote, _recorder) = rig(Profile::SSHFS);
    assert!(share.mkdir("d") && names(&remote, "d").is_empty());
    share.shift_clock(-1_700_000_000);
    assert!(share.put("d/a", "1") && share.chmod("d/a", 0o600) && share.symlink("l", "d"));
    assert!(names(&remote, "d").is_empty() && remote.stat(at("l/a")).unwrap().is_none());
    assert_eq!(
        remote
            .stat(at("d/a"))
            .unwrap()
            .map(|stat| (stat.mode, stat.stamp.mtime)),
        Some((0o600, Time(0)))
    );
    share.set_capacity(2);
    assert_eq!(refusal(put(&remote, "b", b"12")), Some(Errno::EPERM));

    let (share, remote, _recorder) = rig(Profile::EXFAT);
    assert!(
        share.put("README", "1")
            && share.rename("README", "Readme")
            && share.set_mtime("readme", Time(7))
    );
    assert_eq!(
        share.stat("README").map(|stat| stat.stamp.mtime),
        Some(Time(0))
    );
    assert_eq!(refusal(put(&remote, "a:b", b"")), Some(Errno::ENOENT));
    assert_eq!(names(&remote, ""), ["Readme"]);
}

#[test]
fn the_thread_reconnects_by_itself() {
    let (share, remote, _recorder) = rig(Profile::NFS);
    share.set_reachable(false);
    remote.start();
    until(|| remote.link() == Link::Offline);
    share.set_reachable(true);
    until(|| remote.link() == Link::Online);
    remote.stop();
    assert!(unreachable(remote.stat(at(""))));
}

#[test]
fn bad_calls_never_reach_the_share() {
    let (share, remote, _recorder) = rig(Profile::LOCAL);
    share.set_hook(Box::new(|call| panic!("{call:?} got through")));
    for path in ["..", "a/../b", "/a", "a\0b", ""] {
        assert_eq!(
            refusal(remote.mkdir(at(path), Birth::exactly(0))),
            Some(Errno::EINVAL)
        );
    }
    assert_eq!(
        refusal(remote.stat(at(&"a/".repeat(40_000)))),
        Some(Errno::ENAMETOOLONG)
    );
    let settings = Settings {
        read_only: true,
        ..SETTINGS
    };
    let remote = Remote::new(
        share,
        settings,
        Memory::default(),
        Arc::new(ManualClock::default()),
    );
    assert_eq!(refusal(put(&remote, "a", b"")), Some(Errno::EROFS));
}
