//! The merge room.
