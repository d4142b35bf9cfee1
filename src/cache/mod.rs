//! What this device knows and holds: the node tree, its status files, and the shadowed directory.

mod base;
mod body;
mod conflict;
mod disk;
mod durable;
mod home;
mod kept;
mod lock_file;
mod node;
mod reason;
mod repository;
mod rules;
mod stale;
pub mod status;
mod trash;
mod tree;

pub use base::Base;
pub use body::{Bodies, Body, Frozen, UndoStore};
pub use conflict::{Conflict, ConflictKind, Peer, Problem, ProblemKind, Theirs};
pub use disk::{Disk, Found, OpenDirs, Scratch, fd_path, holes_of, stamp_of};
pub use durable::sync_content;
#[cfg(test)]
pub use durable::{note_sync, watch_syncs};
pub use home::{Home, boot_id};
pub use kept::{Fate, Kept};
pub use lock_file::is_lock_name;
pub use node::{Attrs, Cached, ID_LIMIT, Intent, Node, Place, Touched};
pub use reason::Reason;
pub use repository::Role;
pub use rules::{MergeRule, Rule, Rules};
pub use stale::{Buffer, Content, Process, Stale};
pub use tree::Tree;

/// The version of everything under DIR but the history database.
pub const FORMAT: u32 = 3;

/// The error for state that a later release wrote.
pub fn newer_format(what: &str, format: u32) -> std::io::Error {
    let text = format!(
        "{what} has format {format}, and this stashfs reads up to {FORMAT}; upgrade stashfs"
    );
    std::io::Error::new(std::io::ErrorKind::Unsupported, text)
}
