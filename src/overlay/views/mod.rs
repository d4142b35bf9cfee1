//! Files that the mount makes up: the past, and the sides of a conflict.

mod locks;
pub mod moment;
pub mod past;
pub mod sides;
