//! One [`Command`] behind the command line, the prompt and the socket.
//!
//! To add a command, give it a variant in `command`, an arm in `execute` (the daemon's half) and an
//! arm in `session` (the client's half).

mod client;
mod command;
mod failure;
mod locate;
mod mounts;
mod server;
mod units;
mod wire;

pub use client::graft::Graft;
pub use client::json::print as print_json;
pub use client::prompt::prompt;
pub use client::session::{Session, say, show_rescued, show_unmounted};
pub use client::terminal::{harmless, is_attended};
pub use client::{Client, Part};
pub use command::{Command, Keep, Subrequest, Switch};
pub use failure::{Exit, Failure};
pub use locate::{Location, carrier_path, follow_links};
pub use mounts::{Mount, MountTable, Token};
pub use server::{Server, Stop};
pub use units::{bytes, count, duration, rate, size, transfers};

#[cfg(fuzzing)]
pub mod fuzzed {
    pub use super::wire::*;
}

pub use server::descriptors::keep_spare as keep_spare_descriptors;
