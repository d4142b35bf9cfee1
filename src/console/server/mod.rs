//! The daemon's end of the socket. One thread waits for connections and signals; each command gets
//! a thread of its own.

pub mod access;
pub mod descriptors;
pub mod devices;
mod execute;
mod follow;

use std::io::{self, BufWriter, Write};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::Duration;

use interprocess::local_socket::traits::tokio::Listener as _;
use interprocess::local_socket::{GenericNamespaced, ListenerOptions, ToNsName};
use interprocess::os::unix::uds_local_socket::tokio::{Listener, Stream};
use nix::unistd::{Gid, geteuid};
use serde::Serialize;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::runtime::Runtime;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use self::access::Role;
use self::execute::execute;
use super::command::Subrequest;
use super::wire::{self, Reply, Request, Tag};
use super::{Command, Failure, Token};
use crate::commands::{Commands, Status};
use crate::overlay::Progress;

const MOST_COMMANDS: usize = 128;
/// How long a client may take over its request.
const PATIENCE: Duration = Duration::from_secs(10);

/// Why the daemon should end.
pub enum Stop {
    Signal,
    /// `stashfs unmount`, which waits for the outcome.
    Asked(Responder),
    /// The kernel has ended the FUSE session.
    SessionEnded(io::Result<()>),
}

pub struct Server {
    pub token: Token,
    runtime: Runtime,
    listener: Listener,
    signals: Vec<Signal>,
}

impl Server {
    /// From here on, connections and the signals that stop a daemon queue up. Starts no thread.
    pub fn bind() -> io::Result<Self> {
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build()?;
        let _context = runtime.enter();
        let mut signals = vec![
            signal(SignalKind::terminate())?,
            signal(SignalKind::interrupt())?,
        ];
        if !ignores_hangup() {
            signals.push(signal(SignalKind::hangup())?);
        }
        loop {
            let token = Token::random();
            let name = token.socket_name().to_ns_name::<GenericNamespaced>()?;
            match ListenerOptions::new().name(name).create_tokio_as() {
                Err(error) if error.kind() == io::ErrorKind::AddrInUse => {}
                listener => {
                    return Ok(Self {
                        token,
                        listener: listener?,
                        runtime,
                        signals,
                    });
                }
            }
        }
    }

    /// Serves until the process ends.
    pub fn spawn(
        self,
        commands: Arc<Commands>,
        guests: Option<Gid>,
        stops: mpsc::Sender<Stop>,
    ) -> io::Result<()> {
        let Self {
            runtime,
            listener,
            signals,
            ..
        } = self;
        for mut signal in signals {
            let stops = stops.clone();
            runtime.spawn(async move {
                if signal.recv().await.is_some() {
                    let _ = stops.send(Stop::Signal);
                }
            });
        }
        let service = Arc::new(Service {
            commands,
            guests,
            stops,
            places: Arc::new(Semaphore::new(MOST_COMMANDS)),
        });
        let serve = async move {
            loop {
                match accept(&listener).await {
                    Ok(stream) => {
                        tokio::spawn(service.clone().admit(stream));
                    }
                    Err(error) => {
                        // Trying again at once would not cure it.
                        tracing::warn!("cannot accept a command: {error}");
                        tokio::time::sleep(Duration::from_millis(200)).await;
                    }
                }
            }
        };
        thread::Builder::new()
            .name("console".into())
            .spawn(move || runtime.block_on(serve))
            .map(drop)
    }
}

async fn accept(listener: &Listener) -> io::Result<Stream> {
    loop {
        match listener.accept().await {
            Err(error) if error.raw_os_error() == Some(libc::EMFILE) => {}
            accepted => return accepted,
        }
        // The kernel says so whether or not anybody is waiting.
        let at_once = tokio::time::timeout(Duration::ZERO, listener.accept());
        if let Ok(accepted) = descriptors::with_spare(at_once).await? {
            return accepted;
        }
    }
}

/// As under `nohup`.
fn ignores_hangup() -> bool {
    // SAFETY: all zeroes are a valid `sigaction`, and with no new action the call only fills in the
    // present one.
    unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        libc::sigaction(libc::SIGHUP, std::ptr::null(), &mut action) == 0
            && action.sa_sigaction == libc::SIG_IGN
    }
}

struct Service {
    commands: Arc<Commands>,
    guests: Option<Gid>,
    stops: mpsc::Sender<Stop>,
    places: Arc<Semaphore>,
}

impl Service {
    /// An error here means that the client has gone, so nobody is left to tell.
    async fn admit(self: Arc<Self>, mut stream: Stream) -> io::Result<()> {
        match self.take_request(&mut stream).await {
            Ok((place, request)) => {
                let stream = UnixStream::from(OwnedFd::try_from(stream)?);
                let work = move || {
                    let _place = place;
                    self.answer(request, stream)
                };
                thread::Builder::new()
                    .name("command".into())
                    .spawn(work)
                    .map(drop)
            }
            Err(failure) => {
                let mut frame = Vec::new();
                wire::write_json(&mut frame, &Reply::<()>::Done(Err(failure)))?;
                stream.write_all(&frame).await
            }
        }
    }

    /// The permit is the command's place among the `MOST_COMMANDS`.
    async fn take_request(
        &self,
        stream: &mut Stream,
    ) -> Result<(OwnedSemaphorePermit, Request), Failure> {
        let role = access::role(stream.inner(), geteuid(), self.guests);
        if role == Role::Denied {
            return Err(Failure::failed(
                "this mount takes commands only from its owner, root and its console-group",
            ));
        }
        let place = self.places.clone().try_acquire_owned().map_err(|_| {
            Failure::failed(format!(
                "{MOST_COMMANDS} commands are running on this mount; wait for one to end"
            ))
        })?;
        let payload = tokio::time::timeout(PATIENCE, receive(stream)).await;
        let request = wire::parse_request(
            &payload
                .map_err(io::Error::from)
                .flatten()
                .map_err(bad_request)?,
        )?;
        if role == Role::Guest && request.command.is_for_owner_only() {
            return Err(Failure::failed(
                "only the mount's owner and root may unmount it, name a program, or deal with other devices",
            ));
        }
        Ok((place, request))
    }

    fn answer(&self, request: Request, mut stream: UnixStream) -> io::Result<()> {
        stream.set_nonblocking(false)?;
        stream.set_read_timeout(Some(PATIENCE))?;
        let body = wire::read_body(&mut stream, request.body).map_err(bad_request);
        let mut out = Responder(BufWriter::new(stream));
        out.ping()?;
        if matches!(request.command, Command::Part(Subrequest::Unmount)) {
            return self
                .stops
                .send(Stop::Asked(out))
                .map_err(|_| io::ErrorKind::BrokenPipe.into());
        }
        let outcome =
            body.and_then(|body| execute(&self.commands, request.command, body, &mut out));
        out.done(outcome)
    }
}

async fn receive(stream: &mut Stream) -> io::Result<Vec<u8>> {
    let mut header = [0; wire::HEADER];
    stream.read_exact(&mut header).await?;
    let mut payload = vec![0; wire::parse_header(header)?.1];
    stream.read_exact(&mut payload).await?;
    Ok(payload)
}

fn bad_request(error: io::Error) -> Failure {
    Failure::failed(format!("the daemon cannot read the request: {error}"))
}

/// The way back to a client. What is written to it arrives as data.
pub struct Responder(BufWriter<UnixStream>);

impl Responder {
    pub(super) fn rows<T: Serialize>(
        &mut self,
        rows: impl IntoIterator<Item = T>,
    ) -> io::Result<()> {
        for row in rows {
            wire::write_json(&mut self.0, &Reply::Row(row))?;
        }
        Ok(())
    }

    pub(super) fn progress(&mut self, progress: &Progress) -> io::Result<()> {
        wire::write_json(&mut self.0, &Reply::<()>::Progress(progress.clone()))?;
        self.flush()
    }

    /// Sends what is buffered, and fails if the client has gone.
    pub(super) fn ping(&mut self) -> io::Result<()> {
        wire::write_frame(&mut self.0, Tag::Data, &[])?;
        self.flush()
    }

    fn done(&mut self, outcome: Result<(), Failure>) -> io::Result<()> {
        wire::write_json(&mut self.0, &Reply::<()>::Done(outcome))?;
        self.flush()
    }

    /// Answers [`Stop::Asked`] when the daemon goes on.
    pub fn refuse(mut self, failure: Failure) {
        let _ = self.done(Err(failure));
    }

    /// Answers [`Stop::Asked`] when the daemon is about to end.
    pub fn farewell(mut self, last: &Status, outcome: Result<(), Failure>) {
        let _ = self.rows([last]).and_then(|()| self.done(outcome));
        // The client takes the end of the connection for the end of the process, and so of its hold
        // on DIR's disk.
        std::mem::forget(self);
    }
}

impl Write for Responder {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        wire::write_data(&mut self.0, data).map(|()| data.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}
