//! Files that the mount makes up: the past, and the sides of a conflict.

pub mod moment;
pub mod past;
pub mod sides;
