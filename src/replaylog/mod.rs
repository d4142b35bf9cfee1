//! The durable log, recovery from it, and its replay on the share.
//!
//! `store` is this device's half, and writes through `log`. `plan` decides, and is pure. `replay`
//! acts on the share. `engine` joins them.

mod engine;
mod log;
mod plan;
mod replay;
mod settings;
mod signals;
mod store;
mod threads;
mod throttle;

pub use engine::{Engine, ReplayPause};
#[cfg(test)]
pub use log::crash::cut_log;
pub use log::record::Item;
pub use log::rescue::{Rescued, rescue};
pub use plan::{database, git};
pub use replay::delete_limit::is_over_delete_limit;
pub use replay::merging::SideOrder;
pub use replay::observe::{Lister, PathLease};
pub use replay::resolve::{Choice, Seen};
pub use replay::steps::Fault;
pub use settings::{Policy, Settings};
pub use store::Store;
pub use store::guess::guess;
pub use store::open_files::{Inode, Observer, Pages, SIDE_SUFFIXES};
pub use store::state::{By, State};
pub use store::versions::Content;
pub use threads::Notifier;
pub use throttle::{Awaited, Throttle};

#[cfg(fuzzing)]
pub mod fuzzed {
    pub use super::log::image::Image;
    pub use super::log::record::{Record, Scanned, encode, scan};
}
