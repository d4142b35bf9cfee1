//! The durable log, recovery from it, and its replay on the share.
//!
//! `state` is the one write path. `plan` and `verdict` decide, and are pure; `agenda` and `executor` schedule;
//! `steps` act. `observe` takes in what the share shows.

mod agenda;
mod brake;
mod checkpoint;
mod content;
#[cfg(test)]
mod crash;
pub mod database;
mod edit;
mod engine;
mod executor;
mod guess;
mod image;
mod inodes;
mod load;
mod locality;
mod log;
mod lose;
mod observe;
mod plan;
mod readers;
mod record;
mod recover;
mod rescue;
mod resolve;
mod resolve_peer;
mod retry;
mod settings;
mod sight;
mod state;
mod steps;
mod temporary;
mod threads;
mod throttle;
mod upkeep;
mod verdict;
mod walk;

pub use brake::is_braked;
#[cfg(test)]
pub use crash::cut_log;
pub use engine::{Engine, ReplayPause};
pub use guess::guess;
pub use inodes::{Inode, Pages, SIDE_SUFFIXES};
pub use observe::Route;
pub use record::Item;
pub use rescue::{Rescued, rescue};
pub use resolve::{Choice, Seen};
pub use settings::{Policy, Settings};
pub use state::{By, Observer, State};
pub use steps::Fault;
pub use threads::Bell;
pub use throttle::Awaited;

#[cfg(fuzzing)]
pub mod fuzzed {
    pub use super::image::Image;
    pub use super::record::{Record, Scanned, encode, scan};
}
