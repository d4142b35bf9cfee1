//! The real command on real mounts. These tests need root, `/dev/fuse`, loop devices, and the
//! programs that `scripts/test` installs.

mod access;
mod calls;
mod console;
mod contrib;
mod crashes;
mod damage;
mod devices;
mod disks;
mod growth;
mod holds;
mod laptop;
mod mistakes;
mod mounting;
mod outages;
mod page;
mod passthrough;
mod past;
mod programs;
mod replacing;
mod rig;
mod shares;
mod team;
mod unknown;
