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
mod file_managers;
mod growth;
mod holds;
mod laptop;
mod mistakes;
mod mounting;
mod nearby;
mod outages;
mod package;
mod page;
mod passthrough;
mod past;
mod programs;
mod replacing;
mod rig;
mod setup;
mod shares;
mod team;
mod tray;
mod unknown;
