//! Descriptors that programs cannot use up, so that commands are answered when the rest are taken.

use std::io;

use nix::sys::resource::{Resource, getrlimit, setrlimit};

const SPARE: u64 = 32;

/// Raises the limit on open files as far as it goes, but for the spare ones. Every file that a
/// program holds open in the mount is a descriptor here.
pub fn keep_spare() -> io::Result<()> {
    let (_, most) = getrlimit(Resource::RLIMIT_NOFILE)?;
    Ok(setrlimit(
        Resource::RLIMIT_NOFILE,
        most - SPARE.min(most / 8),
        most,
    )?)
}

/// The spare descriptors can be had while `work` runs, and those that it takes stay open.
pub async fn with_spare<T>(work: impl Future<Output = T>) -> io::Result<T> {
    let (_, most) = getrlimit(Resource::RLIMIT_NOFILE)?;
    setrlimit(Resource::RLIMIT_NOFILE, most, most)?;
    let result = work.await;
    keep_spare()?;
    Ok(result)
}
