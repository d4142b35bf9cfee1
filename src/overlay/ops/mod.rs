//! The file system's operations, as plain methods.

pub mod attributes;
pub mod callers;
pub mod files;
pub mod lookup;
pub mod names;
pub mod passthrough;
pub mod through;
pub mod wait;
pub mod write;
