//! Files that are being run.

use nix::errno::Errno;

use super::device::Device;
use crate::overlay::ops::files::FMODE_EXEC;

#[test]
fn a_read_only_open_does_not_empty_a_running_program() {
    let device = Device::offline_with(&[("program", "code")]);
    let truncate = || device.with("program", libc::O_RDONLY | libc::O_TRUNC, |_| Ok(()));
    let running = device.open("program", libc::O_RDONLY | FMODE_EXEC).unwrap();
    assert_eq!(
        (truncate(), device.text("program")),
        (Err(Errno::ETXTBSY), "code".into())
    );
    device.close(running).unwrap();
    assert_eq!(
        (truncate(), device.text("program")),
        (Ok(()), String::new())
    );
}
