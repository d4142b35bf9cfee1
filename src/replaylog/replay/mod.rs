//! Sending what is pending. `scheduler` and `executor` say when, `steps` act, and `observe` takes
//! in what the share shows.

pub mod busy;
pub mod claims;
mod copy_name;
pub mod delete_limit;
mod discard;
pub mod executor;
mod give_up;
mod merge_command;
pub mod merging;
mod moves;
pub mod observe;
pub mod resolve;
mod resolve_by_merge;
pub mod resolve_peer;
pub mod rest;
pub mod room;
pub mod scheduler;
pub mod steps;
pub mod temporary;
mod unmerge;
mod update;
