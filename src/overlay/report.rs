//! What the overlay tells the rooms above it.

use std::io;
use std::path::Path;

use serde::{Deserialize, Serialize};

use crate::types::{Bytes, shown};

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The share is out of reach, or the time ran out. Nothing is lost.
    #[error("{0}")]
    Unreachable(String),
    #[error("{0}")]
    Usage(String),
    #[error("{0}")]
    Failed(String),
}

impl Error {
    pub fn at(path: &Path, error: impl Into<io::Error>) -> Self {
        let path = shown(path);
        let error = error.into();
        match error.raw_os_error().map(nix::Error::from_raw) {
            Some(nix::Error::EHOSTDOWN) => Self::Unreachable(format!(
                "{path}: it is not cached, and the share is out of reach; see `stashfs status`"
            )),
            Some(nix::Error::ENOENT | nix::Error::ESTALE) => {
                Self::Failed(format!("{path}: there is no such file; check the path"))
            }
            Some(nix::Error::ENODATA) => Self::Failed(format!(
                "{path}: that version's content is not on this device; `stashfs log` shows which are kept"
            )),
            Some(nix::Error::ENOSPC) => {
                Self::Failed(format!("{path}: the cache's disk is full; free some space"))
            }
            Some(errno) => Self::Failed(format!("{path}: {}", errno.desc())),
            None => Self::Failed(format!("{path}: {error}")),
        }
    }

    pub fn gave_up() -> Self {
        Self::Unreachable(
            "the time ran out; nothing is lost, and sending goes on in the background".into(),
        )
    }

    pub fn of_cache(error: io::Error) -> Self {
        Self::Failed(format!(
            "the cache cannot be used: {error}; see `stashfs status`"
        ))
    }
}

pub fn unreadable(error: impl Into<io::Error>) -> Error {
    Error::Failed(format!(
        "history cannot be used: {}; see `stashfs check`",
        error.into()
    ))
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Progress {
    pub files_done: u64,
    pub files_left: u64,
    pub bytes_done: u64,
    pub bytes_left: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Problem {
    pub path: Bytes,
    pub error: String,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Pinned {
    pub files: u64,
    pub bytes: u64,
    pub fetched: u64,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Uncached {
    pub files: u64,
    pub bytes: u64,
}
