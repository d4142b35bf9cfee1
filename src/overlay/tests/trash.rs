//! What is thrown away before it was sent.

use super::device::Device;

#[test]
fn a_never_sent_file_in_the_trash_stays_here_until_it_is_taken_out() {
    let device = Device::offline_with(&[("old", "old")]);
    for dir in [".Trash-0", ".Trash-0/files", ".Trash-0/info", "drafts"] {
        device.mkdir(dir).unwrap();
    }
    device.put("new", "new");
    device.put("drafts/a", "a");
    for name in ["new", "drafts", "old"] {
        device.put(&format!(".Trash-0/info/{name}.trashinfo"), name);
        device.rename(name, &format!(".Trash-0/files/{name}"));
    }
    device.sync().unwrap();
    let is_sent = |path| device.share.get(format!(".Trash-0/{path}")).is_some();
    assert!(is_sent("files/old") && is_sent("info/old.trashinfo"));
    assert!(!is_sent("files/new") && !is_sent("info/new.trashinfo") && !is_sent("files/drafts/a"));
    device.rename(".Trash-0/files/drafts", "drafts");
    device.sync().unwrap();
    assert_eq!(device.share.get("drafts/a"), Some(b"a".into()));
}
