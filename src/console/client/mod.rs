//! The client's end of the socket.

pub mod complete;
pub mod devices;
pub mod dialogue;
pub mod graft;
pub mod json;
pub mod past;
pub mod progress;
pub mod prompt;
pub mod resolve;
pub mod session;
pub mod summary;
pub mod terminal;
pub mod text;

use std::io::{self, BufReader, Read, Write};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::time::Duration;

use interprocess::local_socket::traits::Stream as _;
use interprocess::local_socket::{GenericNamespaced, ToNsName};
use interprocess::os::unix::uds_local_socket::Stream;
use serde::de::DeserializeOwned;

use self::terminal::Interruptible;
use super::command::Subrequest;
use super::server::access::{self, Role};
use super::wire::{self, Reply, Request, Tag};
use super::{Command, Exit, Failure, Mount};
use crate::commands::Status;
use crate::overlay::Progress;
use crate::types::shown;

/// How long a daemon may take to show that it lives. The command itself may take any time.
const PATIENCE: Duration = Duration::from_secs(10);

/// A piece of an answer.
pub enum Part<T> {
    Row(T),
    Data(Vec<u8>),
    Progress(Progress),
}

pub struct Client<'a>(pub &'a Mount);

impl Client<'_> {
    /// Once a daemon has been killed anybody can listen under its name, hence the look at who does.
    fn connect(&self) -> Option<UnixStream> {
        let name = self
            .0
            .token
            .socket_name()
            .to_ns_name::<GenericNamespaced>()
            .ok()?;
        let stream = UnixStream::from(OwnedFd::from(Stream::connect(name).ok()?));
        if access::role(&stream, self.0.owner, None) == Role::Owner {
            Some(stream)
        } else {
            None
        }
    }

    pub fn has_daemon(&self) -> bool {
        self.connect().is_some()
    }

    /// Returns once the daemon has saved its state and ended.
    pub fn unmount(&self) -> Result<Status, Failure> {
        let mut last = None;
        let stream = self.exchange(Command::Part(Subrequest::Unmount), &[], |part| {
            if let Part::Row(status) = part {
                last = Some(status);
            }
            Ok(())
        })?;
        // State is safe by now, so a process that is slow to go is no failure.
        let _ = stream
            .set_read_timeout(Some(Duration::from_secs(1)))
            .and_then(|()| (&stream).read(&mut [0]));
        last.ok_or_else(|| self.garbled())
    }

    pub fn call<T: DeserializeOwned>(
        &self,
        command: Command,
        body: &[u8],
        take: impl FnMut(Part<T>) -> Result<(), Failure>,
    ) -> Result<(), Failure> {
        self.exchange(command, body, take).map(drop)
    }

    pub fn rows<T: DeserializeOwned>(&self, command: Command) -> Result<Vec<T>, Failure> {
        self.rows_with(command, &[])
    }

    pub fn rows_with<T: DeserializeOwned>(
        &self,
        command: Command,
        body: &[u8],
    ) -> Result<Vec<T>, Failure> {
        let mut rows = Vec::new();
        self.call(command, body, |part| {
            if let Part::Row(row) = part {
                rows.push(row);
            }
            Ok(())
        })?;
        Ok(rows)
    }

    pub fn row<T: DeserializeOwned>(&self, command: Command) -> Result<T, Failure> {
        self.rows(command)?.pop().ok_or_else(|| self.garbled())
    }

    pub fn copy(&self, command: Command, out: &mut impl Write) -> Result<(), Failure> {
        self.call::<()>(command, &[], |part| match part {
            Part::Data(data) => Ok(out.write_all(&data)?),
            _ => Ok(()),
        })
    }

    fn exchange<T: DeserializeOwned>(
        &self,
        command: Command,
        body: &[u8],
        mut take: impl FnMut(Part<T>) -> Result<(), Failure>,
    ) -> Result<UnixStream, Failure> {
        let point = shown(&self.0.point);
        let stream = self.connect().ok_or_else(|| {
            self.failure(&format!(
                "no daemon answers for this mount; run `stashfs unmount {point}` and mount it again"
            ))
        })?;
        let mut request = Vec::new();
        wire::write_json(
            &mut request,
            &Request {
                protocol: wire::PROTOCOL,
                command,
                body: body.len() as u64,
            },
        )
        .map_err(|error| Failure::usage(format!("the command is too long: {error}")))?;
        let wait = |limit| {
            stream
                .set_read_timeout(limit)
                .and(stream.set_write_timeout(limit))
        };
        wait(Some(PATIENCE)).map_err(|error| self.lost(error))?;
        // A daemon that refuses hangs up early, and its reason is still there to be read.
        let _ = (&stream)
            .write_all(&request)
            .and_then(|()| wire::write_data(&mut &stream, body));
        let mut input = BufReader::new(Interruptible(&stream));
        let mut frame = wire::read_frame(&mut input).map_err(|error| self.lost(error))?;
        wait(None).map_err(|error| self.lost(error))?;
        loop {
            match frame {
                (Tag::Data, data) => take(Part::Data(data))?,
                (Tag::Json, text) => {
                    match serde_json::from_slice(&text).map_err(|_| self.garbled())? {
                        Reply::Row(row) => take(Part::Row(row))?,
                        Reply::Progress(progress) => take(Part::Progress(progress))?,
                        Reply::Done(outcome) => break outcome?,
                    }
                }
            }
            frame = wire::read_frame(&mut input).map_err(|error| self.lost(error))?;
        }
        Ok(stream)
    }

    fn failure(&self, cause: &str) -> Failure {
        Failure::at(&self.0.point, cause)
    }

    pub(super) fn garbled(&self) -> Failure {
        self.failure(
            "the daemon's answer makes no sense; after an upgrade, `umount` it and mount it again",
        )
    }

    fn lost(&self, error: io::Error) -> Failure {
        match error.kind() {
            _ if terminal::take_interrupt() => Failure::silent(Exit::Interrupted),
            io::ErrorKind::InvalidData => self.garbled(),
            io::ErrorKind::WouldBlock => {
                self.failure("the daemon does not answer; see whether it has been suspended")
            }
            _ => self.failure(
                "the daemon ended before the command did; unsent work is kept for the next mount",
            ),
        }
    }
}
