//! One TLS connection, on which no wait is without a limit.

use std::io::{self, BufReader, IoSlice, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::ops::DerefMut;
use std::time::{Duration, Instant};

use rustls::{ClientConnection, ConnectionCommon, ServerConnection, SideData, StreamOwned};

use super::tls::{Tls, proved_key};
use super::wire::{Wire, garbled};
use crate::devices::keyring::DeviceId;

/// What the other side may take before it has proved a key.
pub const HANDSHAKE_TIME: Duration = Duration::from_secs(5);
const HANDSHAKE_BYTES: u64 = 16 << 10;
const CONNECT_TIME: Duration = Duration::from_secs(2);
const BUFFER: usize = 64 << 10;

pub struct Link<C> {
    stream: StreamOwned<C, Socket>,
    /// How long one frame may take.
    pub patience: Duration,
}

pub type Outgoing = Link<ClientConnection>;
pub type Incoming = Link<ServerConnection>;

pub struct Socket {
    stream: BufReader<TcpStream>,
    deadline: Instant,
    /// How much more may be read.
    allowance: u64,
}

impl Socket {
    fn time_left(&self) -> io::Result<Option<Duration>> {
        match self.deadline.saturating_duration_since(Instant::now()) {
            Duration::ZERO => Err(io::ErrorKind::TimedOut.into()),
            left => Ok(Some(left)),
        }
    }
}

/// A socket says "would block" when its time is up, and rustls takes that for no error.
fn timed(result: io::Result<usize>) -> io::Result<usize> {
    result.map_err(|error| match error.kind() {
        io::ErrorKind::WouldBlock => io::ErrorKind::TimedOut.into(),
        _ => error,
    })
}

impl Read for Socket {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.stream.buffer().is_empty() {
            self.stream.get_ref().set_read_timeout(self.time_left()?)?;
        }
        let read = timed(self.stream.read(buffer))?;
        let left = self.allowance.checked_sub(read as u64);
        self.allowance = left.ok_or_else(|| garbled("its handshake is too long"))?;
        Ok(read)
    }
}

impl Write for Socket {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.write_vectored(&[IoSlice::new(bytes)])
    }

    fn write_vectored(&mut self, pieces: &[IoSlice]) -> io::Result<usize> {
        let mut stream = self.stream.get_ref();
        stream.set_write_timeout(self.time_left()?)?;
        timed(stream.write_vectored(pieces))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Outgoing {
    /// Fails unless the device that answers proves this key.
    pub fn dial(tls: &Tls, address: SocketAddr, device: DeviceId) -> io::Result<Self> {
        let stream = TcpStream::connect_timeout(&address, CONNECT_TIME)?;
        let connection = ClientConnection::new(tls.client.clone(), address.ip().into());
        let (link, proved) = shake_hands(connection.map_err(io::Error::other)?, stream)?;
        if proved != device {
            return Err(io::Error::other("another device has its address"));
        }
        Ok(link)
    }
}

impl Incoming {
    /// Also returns the key that the caller has proved.
    pub fn accept(tls: &Tls, stream: TcpStream) -> io::Result<(Self, DeviceId)> {
        let connection = ServerConnection::new(tls.server.clone());
        shake_hands(connection.map_err(io::Error::other)?, stream)
    }
}

fn shake_hands<C, S>(mut connection: C, stream: TcpStream) -> io::Result<(Link<C>, DeviceId)>
where
    C: DerefMut<Target = ConnectionCommon<S>>,
    S: SideData,
{
    stream.set_nodelay(true)?;
    let mut socket = Socket {
        stream: BufReader::with_capacity(BUFFER, stream),
        deadline: Instant::now() + HANDSHAKE_TIME,
        allowance: HANDSHAKE_BYTES,
    };
    connection.complete_io(&mut socket)?;
    let key = proved_key(&connection)?;
    socket.allowance = u64::MAX;
    let link = Link {
        stream: StreamOwned::new(connection, socket),
        patience: HANDSHAKE_TIME,
    };
    Ok((link, key))
}

impl<C> Read for Link<C>
where
    StreamOwned<C, Socket>: Read,
{
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.stream.read(buffer)
    }
}

impl<C> Write for Link<C>
where
    StreamOwned<C, Socket>: Write,
{
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.stream.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.stream.flush()
    }
}

impl<C> Wire for Link<C>
where
    Self: Read + Write,
{
    fn begin_frame(&mut self) {
        self.stream.sock.deadline = Instant::now() + self.patience;
    }
}
