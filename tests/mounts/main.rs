//! The real command on real mounts. These tests need root, `/dev/fuse`, `sshfs` and `sftp-server`: run `scripts/test`.

mod console;
mod mounting;
mod rig;
