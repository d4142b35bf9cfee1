//! How history fails.

use std::io;

use rusqlite::ErrorCode;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(
        "history.db has format {found}, and this stashfs reads up to {supported}: use a newer stashfs"
    )]
    Newer { found: u32, supported: u32 },
    #[error("history.db is damaged: {cause}")]
    Damaged { cause: String },
    #[error("this content is not kept in history")]
    Missing,
    #[error("the disk that holds history.db is full: free some space")]
    Full,
    #[error(
        "the content is removed from history, but traces of it may remain in history's files: free {} MiB on the \
         cache's disk, then run `stashfs forget` again",
        .to_free.div_ceil(1 << 20)
    )]
    TracesRemain { to_free: u64 },
    #[error("history.db: {0}")]
    Io(io::Error),
}

impl Error {
    pub(super) fn damaged(cause: impl ToString) -> Self {
        Self::Damaged {
            cause: cause.to_string(),
        }
    }

    /// `errno` is that of SQLite's last failed system call.
    pub(super) fn of_sqlite(error: rusqlite::Error, errno: i32) -> Self {
        use rusqlite::Error::*;
        match (&error, error.sqlite_error_code()) {
            _ if is_corruption(&error) => Self::damaged(error),
            (_, Some(ErrorCode::DiskFull)) => Self::Full,
            (_, Some(ErrorCode::SystemIoFailure | ErrorCode::CannotOpen)) if errno != 0 => {
                io::Error::from_raw_os_error(errno).into()
            }
            // Our statements are fixed, so it is the file that has the wrong tables, rows or
            // values.
            (_, Some(ErrorCode::Unknown | ErrorCode::ConstraintViolation))
            | (SqlInputError { .. } | QueryReturnedNoRows | InvalidColumnType(..), _)
            | (FromSqlConversionFailure(..) | IntegralValueOutOfRange(..) | Utf8Error(..), _) => {
                Self::damaged(error)
            }
            _ => Self::Io(io::Error::other(error)),
        }
    }
}

/// Whether the file's structure is broken, and not only a value in it.
pub(super) fn is_corruption(error: &rusqlite::Error) -> bool {
    matches!(
        error.sqlite_error_code(),
        Some(ErrorCode::DatabaseCorrupt | ErrorCode::NotADatabase)
    )
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => Self::Full,
            _ => Self::Io(error),
        }
    }
}

impl From<Error> for io::Error {
    fn from(error: Error) -> Self {
        match error {
            Error::Missing => Self::from_raw_os_error(libc::ENODATA),
            Error::Full => Self::from_raw_os_error(libc::ENOSPC),
            Error::Damaged { .. } => Self::from_raw_os_error(libc::EIO),
            Error::Newer { .. } => Self::new(io::ErrorKind::Unsupported, error),
            Error::TracesRemain { .. } => Self::new(io::ErrorKind::StorageFull, error),
            Error::Io(error) => error,
        }
    }
}
