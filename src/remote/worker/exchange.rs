//! The daemon's side of one call.

use std::io::{self, Read, Write};
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::time::Instant;

use super::process::Process;
use crate::remote::backend::{Failure, Reply, Stream};
use crate::remote::wire::{self, Instruction, MAX_PIECE, Report, Stop};

/// Reads from the worker, and runs the watchdog while nothing comes.
struct Watched<'a> {
    process: &'a Arc<Process>,
    socket: &'a UnixStream,
    since: Instant,
}

impl Read for Watched<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            match self.socket.read(buffer) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                    self.process.watch_over(self.since)
                }
                outcome => return outcome,
            }
        }
    }
}

impl Process {
    pub fn exchange(
        self: &Arc<Self>,
        instruction: &Instruction,
        stream: &mut Stream,
    ) -> Result<Reply, Failure> {
        // After a broken conversation nobody knows what the worker is doing, so it must not go on.
        let socket = self.begin(instruction).map_err(|_| self.kill(None))?;
        let outcome = self
            .converse(&socket, instruction, stream)
            .unwrap_or_else(|_| Err(self.kill(None)));
        self.end(socket, !matches!(outcome, Err(Failure::Local(_))));
        outcome
    }

    fn converse(
        self: &Arc<Self>,
        mut socket: &UnixStream,
        instruction: &Instruction,
        stream: &mut Stream,
    ) -> io::Result<Result<Reply, Failure>> {
        wire::send(socket, instruction)?;
        let mut piece = Vec::new();
        let mut source_error = None;
        loop {
            let mut watched = Watched {
                process: self,
                socket,
                since: Instant::now(),
            };
            self.note(socket, Some(watched.since), false);
            let report = wire::receive(&mut watched)?;
            self.note(
                socket,
                None,
                !matches!(report, Report::Queued | Report::Want { .. }),
            );
            match (report, &mut *stream) {
                (Report::Queued | Report::Progress, _) => {}
                (Report::Entries(batch), Stream::Entries(entries)) => entries.extend(batch),
                (Report::Content(length), Stream::Sink(sink)) => {
                    piece.resize(wire::within(length, MAX_PIECE)?, 0);
                    watched.read_exact(&mut piece)?;
                    if let Err(error) = sink(&piece) {
                        return Ok(Err(Failure::Local(error)));
                    }
                }
                (Report::Want { offset, length }, Stream::Source { fill, .. }) => {
                    piece.resize(wire::within(length, MAX_PIECE)?, 0);
                    source_error = fill(offset, &mut piece).err();
                    if source_error.is_some() {
                        // The call goes on until the worker has closed the file, so that no write
                        // lands later.
                        wire::send(socket, &Instruction::Cancel)?;
                    } else {
                        wire::send(socket, &Instruction::Content)?;
                        socket.write_all(&piece)?;
                    }
                }
                (Report::Synced(offset), Stream::Source { synced, .. }) => synced(offset),
                (Report::End(outcome), _) => {
                    return Ok(outcome.map_err(|stop| match source_error {
                        Some(error) if stop == Stop::Cancelled => Failure::Local(error),
                        _ => stop.into(),
                    }));
                }
                _ => return Err(io::ErrorKind::InvalidData.into()),
            }
        }
    }
}
