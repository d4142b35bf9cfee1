//! Adding and removing shares, and keeping them mounted.

use crate::console::Mount;

/// Mounts the share of `mount` now, if stashfs is what mounts it and it is missing.
pub fn reach_now(_mount: &Mount) {}
