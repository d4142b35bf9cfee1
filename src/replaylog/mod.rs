//! The durable log, recovery from it, and its replay on the share.
//!
//! `state` is the one write path. `plan` and `verdict` decide, and are pure; `scheduler` and
//! `executor` schedule; `steps` act. `observe` takes in what the share shows.

mod engine;
mod log;
mod plan;
mod replay;
mod settings;
mod store;
mod threads;
mod throttle;

pub use engine::{Engine, ReplayPause};
#[cfg(test)]
pub use log::crash::cut_log;
pub use log::record::Item;
pub use log::rescue::{Rescued, rescue};
pub use plan::database;
pub use replay::delete_limit::is_over_delete_limit;
pub use replay::observe::PathLease;
pub use replay::resolve::{Choice, Seen};
pub use replay::steps::Fault;
pub use settings::{Policy, Settings};
pub use store::guess::guess;
pub use store::inodes::{Inode, Pages, SIDE_SUFFIXES};
pub use store::state::{By, Observer, State};
pub use threads::Notifier;
pub use throttle::Awaited;

#[cfg(fuzzing)]
pub mod fuzzed {
    pub use super::log::image::Image;
    pub use super::log::record::{Record, Scanned, encode, scan};
}
