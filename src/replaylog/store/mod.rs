//! The tree of nodes behind its lock, and the one way to change it: `State::commit`.

pub mod content;
pub mod edit;
pub mod guess;
pub mod inodes;
pub mod listings;
pub mod load;
pub mod locality;
pub mod lose;
pub mod readers;
pub mod state;
pub mod upkeep;
pub mod walk;
