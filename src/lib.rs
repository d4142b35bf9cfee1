//! stashfs makes a mounted share as fast as the local disk and usable with no network.
//!
//! The product is the `stashfs` command. `docs/design.md` describes the modules; imports point down
//! this list.

#[cfg(fuzzing)]
pub mod fuzz;

mod daemon;

mod desktop;

mod console;

mod commands;

mod devices;

mod overlay;

mod replaylog;

mod cache;

mod history;

mod merge;

mod remote;

mod types;

pub use daemon::main;
