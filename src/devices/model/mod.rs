//! How devices' changes are ordered. Pure.
//!
//! Each path has a graph of revisions, much as a branch in git has commits. `revision` says what
//! one is, `graph` how they are related, and `reconcile` what a device does when it has one
//! revision and is offered another.

mod graph;
mod reconcile;
mod revision;
#[cfg(test)]
mod tests;

pub use graph::{Graph, Known};
pub use reconcile::{Decision, Lineages, decide, merge_without_reading, merged_file};
pub use revision::{File, Mode, Revision, RevisionId, Value};
