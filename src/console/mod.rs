//! One [`Command`] behind the command line, the prompt and the socket.
//!
//! To add a command, give it a variant in `command`, an arm in `execute` (the daemon's half) and an arm in `session`
//! (the client's half).

mod access;
mod client;
mod command;
mod complete;
mod devices;
mod dialogue;
mod execute;
mod failure;
mod graft;
mod json;
mod locate;
mod mounts;
mod past;
mod progress;
mod prompt;
mod resolve;
mod server;
mod session;
mod terminal;
mod text;
mod units;
mod wire;

pub use client::Client;
pub use command::Command;
pub use failure::{Exit, Failure};
pub use graft::Graft;
pub use locate::{Place, carrier_path, follow_links};
pub use mounts::{Mount, MountTable, Token};
pub use prompt::prompt;
pub use server::{Server, Stop};
pub use session::{Session, show_rescued, show_unmounted};
pub use units::{bytes, duration, rate, transfers};

#[cfg(fuzzing)]
pub mod fuzzed {
    pub use super::wire::*;
}
