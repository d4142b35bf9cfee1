//! A share that is full.

use super::device::Device;

/// It has room for 150 bytes, of which `old` takes 100.
fn nearly_full() -> Device {
    let device = Device::offline_with(&[("old", &"o".repeat(100))]);
    device.share.set_capacity(150);
    device
}

#[test]
fn what_makes_room_goes_first_and_no_problem_is_reported() {
    let delete: fn(&Device) = |device| device.remove("old").unwrap();
    let shrink: fn(&Device) = |device| device.put("old", "s".repeat(45));
    for make_room in [delete, shrink] {
        let device = nearly_full();
        device.sync().unwrap();
        let new = "n".repeat(100);
        device.put("new", &new);
        for _ in 0..8 {
            // It keeps resting, for longer than a full share is borne with.
            if device.node("old").is_ok() {
                make_room(&device);
            }
            device.clock.advance(std::time::Duration::from_millis(600));
            device.fs().engine.run_ready();
        }
        device.idle();
        assert_eq!(device.share.get("new"), Some(new.into()));
        assert!(!device.events().contains(&"problem new".into()));
    }
}

#[test]
fn a_deletion_ends_the_problem_at_once() {
    let device = nearly_full();
    device.put("new", "n".repeat(100));
    assert_eq!(device.sync().unwrap().problems, 1);
    for _ in 0..12 {
        device.fs().engine.await_due();
        device.idle();
    }
    device.remove("old").unwrap();
    device.idle();
    assert!(device.share.get("new").is_some() && device.problems().is_empty());
}
