//! What the daemon and its worker say to each other. Both run the same binary, so there is no
//! version.
//!
//! Each call has a socket to itself. A frame is a 32-bit length and that much JSON. File content
//! follows the frame that announces it, as it is.

use std::io::{self, Read, Write};
use std::os::unix::net::UnixStream;

use parking_lot::Mutex;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::Stat;
use super::backend::{Mount, Reply, Request};
use crate::types::{Bytes, Name};

const MAX_FRAME: usize = 4 << 20;
/// The most file content that follows one frame.
pub const MAX_PIECE: usize = 256 << 10;
/// The most entries in one frame. They fit even if each is a symbolic link with the longest target.
pub const MAX_BATCH: usize = 128;
/// The longest datagram about a watched directory.
pub const MAX_HINT: usize = 32 << 10;

/// From the daemon.
#[derive(Serialize, Deserialize)]
pub enum Instruction {
    Probe,
    /// Asks for any sign of life.
    Ping,
    Call(Mount, Box<Request>),
    /// Answers [`Report::Want`], and is followed by the content.
    Content,
    /// Answers [`Report::Want`] when the content cannot be read.
    Cancel,
}

/// From the worker.
#[derive(Serialize, Deserialize)]
pub enum Report {
    /// The call is waiting its turn, not for the share.
    Queued,
    /// The share has answered a part of the call.
    Progress,
    Entries(Vec<(Name, Stat)>),
    /// Followed by this many bytes.
    Content(usize),
    Want {
        offset: u64,
        length: usize,
    },
    Synced(u64),
    End(Result<Reply, Stop>),
}

/// A datagram from the daemon. The worker answers with the bare path whenever the directory
/// changes.
#[derive(Serialize, Deserialize)]
pub struct Watch {
    pub mount: Mount,
    pub dir: Bytes,
}

/// Why the worker could not finish a call.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub enum Stop {
    Errno(i32),
    Moved,
    Changed,
    Unexpected,
    Claimed,
    Cancelled,
}

impl From<rustix::io::Errno> for Stop {
    fn from(errno: rustix::io::Errno) -> Self {
        // The kernel's own ENOTSUPP, which NFS lets out for what its server lacks.
        const ENOTSUPP: i32 = 524;
        match errno.raw_os_error() {
            ENOTSUPP => Self::Errno(libc::EOPNOTSUPP),
            errno => Self::Errno(errno),
        }
    }
}

impl From<io::Error> for Stop {
    fn from(error: io::Error) -> Self {
        Self::Errno(error.raw_os_error().unwrap_or(libc::EIO))
    }
}

pub fn send(mut socket: impl Write, message: &impl Serialize) -> io::Result<()> {
    let mut frame = vec![0; 4];
    serde_json::to_writer(&mut frame, message)?;
    let length = within(frame.len() - 4, MAX_FRAME)? as u32;
    frame[..4].copy_from_slice(&length.to_le_bytes());
    socket.write_all(&frame)
}

pub fn receive<T: DeserializeOwned>(mut socket: impl Read) -> io::Result<T> {
    let mut length = [0; 4];
    socket.read_exact(&mut length)?;
    let mut frame = vec![0; within(u32::from_le_bytes(length) as usize, MAX_FRAME)?];
    socket.read_exact(&mut frame)?;
    Ok(serde_json::from_slice(&frame)?)
}

pub fn within(length: usize, limit: usize) -> io::Result<usize> {
    if length > limit {
        return Err(io::Error::other(format!(
            "a message of {length} bytes is past the limit of {limit}"
        )));
    }
    Ok(length)
}

/// The worker's end of one call's socket.
pub struct Caller(Mutex<UnixStream>);

impl Caller {
    pub fn new(socket: UnixStream) -> Self {
        Self(Mutex::new(socket))
    }

    pub fn instruction(&self) -> Result<Instruction, Stop> {
        receive(&*self.0.lock()).map_err(|_| Stop::Cancelled)
    }

    pub fn report(&self, report: &Report) -> Result<(), Stop> {
        send(&*self.0.lock(), report).map_err(|_| Stop::Cancelled)
    }

    pub fn deliver(&self, content: &[u8]) -> Result<(), Stop> {
        content.chunks(MAX_PIECE).try_for_each(|piece| {
            self.report(&Report::Content(piece.len()))?;
            self.0.lock().write_all(piece).map_err(|_| Stop::Cancelled)
        })
    }

    pub fn fetch(&self, mut offset: u64, buffer: &mut [u8]) -> Result<(), Stop> {
        for piece in buffer.chunks_mut(MAX_PIECE) {
            self.report(&Report::Want {
                offset,
                length: piece.len(),
            })?;
            let Instruction::Content = self.instruction()? else {
                return Err(Stop::Cancelled);
            };
            self.0
                .lock()
                .read_exact(piece)
                .map_err(|_| Stop::Cancelled)?;
            offset += piece.len() as u64;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_oversized_frame_is_refused_before_its_body_is_read() {
        let error = receive::<Report>(u32::MAX.to_le_bytes().chain(io::repeat(b' '))).err();
        assert!(error.is_some_and(|error| error.to_string().contains("past the limit")));
    }
}
