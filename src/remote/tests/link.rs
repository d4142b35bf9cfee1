//! The link's logic, on the twin.

use super::*;
use crate::remote::fake::{Entry, FakeShare, Fault, Op, Profile};
use crate::types::ManualClock;

fn rig(profile: Profile) -> (Arc<FakeShare>, Arc<Remote>, Arc<Ear>) {
    let twin = FakeShare::new(profile, Arc::new(ManualClock::default()));
    let (remote, ear) = connect(twin.clone(), Memory::default());
    (twin, remote, ear)
}

fn fail_once(twin: &FakeShare, op: Op, fault: Fault) {
    let mut fault = Some(fault);
    twin.set_hook(Box::new(move |call| fault.take_if(|_| call.op == op).unwrap_or(Fault::None)));
}

#[test]
fn every_profile_acts_like_a_share() {
    Profile::ALL.into_iter().for_each(|profile| exercise(&rig(profile).1));
}

#[test]
fn a_dead_link_is_neither_an_absence_nor_a_refusal() {
    for profile in Profile::ALL {
        let (twin, remote, ear) = rig(profile);
        remote.check().unwrap();
        twin.set_reachable(false);
        assert!(unreachable(remote.stat(at("a"))));
        twin.set_reachable(true);
        assert!(unreachable(remote.stat(at("a"))), "only a probe ends an outage");
        remote.check().unwrap();
        fail_once(&twin, Op::Stat, Fault::Errno(Errno::EIO));
        assert_eq!(refusal(remote.stat(at("a"))), Some(Errno::EIO));
        assert_eq!(*ear.links.lock(), [Link::Offline, Link::Online]);
    }
}

#[test]
fn another_share_is_held_across_restarts_until_it_leaves_or_is_accepted() {
    let (twin, remote, ear) = rig(Profile::NFS);
    remote.check().unwrap();
    twin.swap_identity();
    assert!(unreachable(put(&remote, "a", b"1")) && twin.tree().is_empty());
    let (remote, _ear) = connect(twin.clone(), ear.memory.lock().clone());
    assert!(remote.link() == Link::Held && remote.why().contains("another"));
    twin.swap_identity();
    remote.check().unwrap();
    twin.swap_identity();
    assert!(unreachable(remote.reconnect(false)));
    remote.reconnect(true).unwrap();
    put(&remote, "a", b"1").unwrap();
}

#[test]
fn an_emptied_share_is_held_once_each_time() {
    let (twin, remote, ear) = rig(Profile::LOCAL);
    ear.known.store(10, Ordering::Relaxed);
    twin.put("top/a", "1");
    remote.check().unwrap();
    twin.remove("top");
    assert!(unreachable(remote.stat(at("top/a"))) && remote.link() == Link::Held);
    remote.reconnect(true).unwrap();
    remote.check().unwrap();
    assert!(names(&remote, "").is_empty());
    put(&remote, "a", b"1").unwrap();
    twin.remove("a");
    assert!(unreachable(remote.list(at(""))) && remote.link() == Link::Held);
}

#[test]
fn a_disconnection_is_remembered_and_touches_nothing() {
    let (twin, remote, ear) = rig(Profile::LOCAL);
    remote.disconnect();
    twin.set_hook(Box::new(|call| panic!("{call:?} while disconnected")));
    let (remote, ear) = connect(twin.clone(), ear.memory.lock().clone());
    assert!(unreachable(remote.check()) && unreachable(remote.stat(at(""))));
    twin.set_hook(Box::new(|_| Fault::None));
    remote.reconnect(false).unwrap();
    assert_eq!(*ear.links.lock(), [Link::Online]);
    assert!(!ear.memory.lock().disconnected);
}

#[test]
fn the_identity_is_stored_before_the_first_write() {
    let (twin, remote, ear) = rig(Profile::LOCAL);
    twin.set_hook(Box::new(move |call| {
        assert_eq!(ear.memory.lock().identity.is_some(), call.op != Op::Probe);
        Fault::None
    }));
    put(&remote, "a", b"1").unwrap();
}

#[test]
fn a_stored_memory_still_names_its_share() {
    let stored = r#"{"identity":{"mount_point":"/twin","fs_type":"nfs","source":{"name":"twin"},"root":"/"},
        "disconnected":false,"held":null,"empty_accepted":false}"#;
    let (_twin, remote, ear) = rig(Profile::NFS);
    remote.check().unwrap();
    assert_eq!(serde_json::from_str::<Memory>(stored).unwrap(), *ear.memory.lock());
}

#[test]
fn a_late_change_holds_up_only_its_paths() {
    let (twin, remote, _ear) = rig(Profile::SSHFS);
    twin.put("a", "1");
    fail_once(&twin, Op::Rename, Fault::Late);
    assert!(unreachable(remote.rename(at("a"), at("b"), false)));
    remote.check().unwrap();
    assert!(unreachable(remote.stat(at("b"))));
    put(&remote, "c", b"2").unwrap();
    twin.land_late();
    assert_eq!((get(&remote, "b").unwrap().unwrap(), twin.received()), (b"1".into(), 1));
}

#[test]
fn faults_land_as_far_as_they_say() {
    for (fault, landed) in [(Fault::DownBefore, None), (Fault::Partial, Some(512)), (Fault::DownAfter, Some(1200))] {
        let (twin, remote, _ear) = rig(Profile::RCLONE);
        fail_once(&twin, Op::Write, fault);
        assert!(unreachable(put(&remote, "a", &[7; 1200])));
        assert_eq!(twin.get("a"), landed.map(|length| vec![7; length]));
    }
    let (twin, remote, _ear) = rig(Profile::RCLONE);
    assert!(twin.put("a", "1") && twin.put("b", "2"));
    fail_once(&twin, Op::Rename, Fault::Partial);
    assert!(unreachable(remote.rename(at("a"), at("b"), true)));
    assert_eq!(twin.tree(), [("a".into(), Entry::File(b"1".into()))].into());
}

#[test]
fn the_twin_has_its_profiles_quirks() {
    let (twin, remote, _ear) = rig(Profile::SSHFS);
    assert!(twin.mkdir("d") && names(&remote, "d").is_empty());
    twin.shift_clock(-1_700_000_000);
    assert!(twin.put("d/a", "1") && twin.chmod("d/a", 0o600) && twin.symlink("l", "d"));
    assert!(names(&remote, "d").is_empty() && remote.stat(at("l/a")).unwrap().is_none());
    assert_eq!(remote.stat(at("d/a")).unwrap().map(|stat| (stat.mode, stat.stamp.mtime)), Some((0o600, Time(0))));
    twin.set_capacity(2);
    assert_eq!(refusal(put(&remote, "b", b"12")), Some(Errno::EPERM));

    let (twin, remote, _ear) = rig(Profile::EXFAT);
    assert!(twin.put("README", "1") && twin.rename("README", "Readme") && twin.set_mtime("readme", Time(7)));
    assert_eq!(twin.stat("README").map(|stat| stat.stamp.mtime), Some(Time(0)));
    assert_eq!(refusal(put(&remote, "a:b", b"")), Some(Errno::ENOENT));
    assert_eq!(names(&remote, ""), ["Readme"]);
}

#[test]
fn the_thread_reconnects_by_itself() {
    let (twin, remote, _ear) = rig(Profile::NFS);
    twin.set_reachable(false);
    remote.start();
    until(|| remote.link() == Link::Offline);
    twin.set_reachable(true);
    until(|| remote.link() == Link::Online);
    remote.stop();
    assert!(unreachable(remote.stat(at(""))));
}

#[test]
fn bad_calls_never_reach_the_share() {
    let (twin, remote, _ear) = rig(Profile::LOCAL);
    twin.set_hook(Box::new(|call| panic!("{call:?} got through")));
    for path in ["..", "a/../b", "/a", "a\0b", ""] {
        assert_eq!(refusal(remote.mkdir(at(path), Birth::exactly(0))), Some(Errno::EINVAL));
    }
    assert_eq!(refusal(remote.stat(at(&"a/".repeat(40_000)))), Some(Errno::ENAMETOOLONG));
    let settings = Settings { read_only: true, ..SETTINGS };
    let remote = Remote::new(twin, settings, Memory::default(), Arc::new(ManualClock::default()));
    assert_eq!(refusal(put(&remote, "a", b"")), Some(Errno::EROFS));
}
