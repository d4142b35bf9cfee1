//! Taking calls, and what a caller can cost before it has proved a trusted key.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, Shutdown, SocketAddr, TcpListener, TcpStream};
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::link::{HANDSHAKE_TIME, Incoming};
use super::network::Network;
use super::wire::Wire;
use crate::devices::keyring::DeviceId;

/// Of all strangers together, and of each trusted device.
const MOST_CALLS: usize = 16;
/// Before each call is taken, which bounds the processor time that handshakes get.
const GAP: Duration = Duration::from_millis(10);
/// Each kind of trouble with strangers is reported at most this often.
const REPORT_EVERY: Duration = Duration::from_secs(60);

pub struct Listener {
    socket: TcpListener,
    pub port: u16,
    /// Oldest first.
    calls: Mutex<Vec<Call>>,
    reported: Mutex<BTreeMap<Trouble, Instant>>,
}

struct Call {
    from: SocketAddr,
    stream: TcpStream,
    /// `None` for a stranger.
    device: Option<DeviceId>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Trouble {
    Garbage,
    Slow,
    HungUp,
    Untrusted,
    Crowd,
}

impl Listener {
    pub fn bind(port: u16) -> io::Result<Self> {
        let any: [IpAddr; 2] = [Ipv6Addr::UNSPECIFIED.into(), Ipv4Addr::UNSPECIFIED.into()];
        let socket = TcpListener::bind(&any.map(|ip| SocketAddr::new(ip, port))[..])?;
        Ok(Self {
            port: socket.local_addr()?.port(),
            socket,
            calls: Mutex::default(),
            reported: Mutex::default(),
        })
    }

    /// Ends every call, and takes no more.
    pub fn close(&self) {
        let _ =
            nix::sys::socket::shutdown(self.socket.as_raw_fd(), nix::sys::socket::Shutdown::Both);
        self.hang_up(|_| true);
    }

    pub fn hang_up_on(&self, device: DeviceId) {
        self.hang_up(|call| call.device == Some(device));
    }

    fn hang_up(&self, is_meant: impl Fn(&Call) -> bool) {
        for call in self.calls.lock().extract_if(.., |call| is_meant(call)) {
            let _ = call.stream.shutdown(Shutdown::Both);
        }
    }

    /// If `device` has too many calls, ends the oldest from the address that has the most, and
    /// returns that. So a crowd cannot keep anybody else out.
    fn make_room(&self, device: Option<DeviceId>) -> Option<SocketAddr> {
        let calls = self.calls.lock();
        let own = calls.iter().filter(|call| call.device == device);
        let own: Vec<SocketAddr> = own.map(|call| call.from).collect();
        drop(calls);
        if own.len() < MOST_CALLS {
            return None;
        }
        let crowding = |from: &&SocketAddr| own.iter().filter(|it| it.ip() == from.ip()).count();
        let oldest = *own.iter().rev().max_by_key(crowding)?;
        self.hang_up(|call| call.from == oldest);
        Some(oldest)
    }

    fn recognise(&self, from: SocketAddr, device: DeviceId) {
        self.make_room(Some(device));
        for call in self
            .calls
            .lock()
            .iter_mut()
            .filter(|call| call.from == from)
        {
            call.device = Some(device);
        }
    }
}

impl Network {
    pub(super) fn take_calls(self: &Arc<Self>) {
        while !self.is_down() {
            thread::sleep(GAP);
            if let Ok((stream, from)) = self.listener.socket.accept()
                && let Err(error) = self.take_call(stream, from)
            {
                self.listener.hang_up(|call| call.from == from);
                tracing::debug!("cannot take a call from {from}: {error}");
            }
        }
    }

    fn take_call(self: &Arc<Self>, stream: TcpStream, from: SocketAddr) -> io::Result<()> {
        if let Some(cut_off) = self.listener.make_room(None) {
            self.report(cut_off, Trouble::Crowd, "made too many connections at once");
        }
        self.listener.calls.lock().push(Call {
            from,
            stream: stream.try_clone()?,
            device: None,
        });
        let network = self.clone();
        let serve = move || {
            network.serve(stream, from);
            network.listener.hang_up(|call| call.from == from);
        };
        thread::Builder::new()
            .name("nearby-call".into())
            .spawn(serve)
            .map(drop)
    }

    fn serve(self: &Arc<Self>, stream: TcpStream, from: SocketAddr) {
        let (mut link, device) = match Incoming::accept(&self.tls, stream) {
            Ok(proved) => proved,
            Err(error) => return self.report_handshake(from, &error),
        };
        let Some(neighbour) = self.neighbour(device) else {
            let _ = link.refuse();
            let fingerprint = device.fingerprint();
            let what =
                format!("has the fingerprint {fingerprint}, which this device does not trust");
            return self.report(from, Trouble::Untrusted, &what);
        };
        self.listener.recognise(from, device);
        // Whether it has gone shows when this device next calls it.
        if let Err(error) = self.answer(&mut link, &neighbour, from)
            && error.kind() == ErrorKind::InvalidData
        {
            let what = format!(
                "is {}, and sent what makes no sense ({error})",
                neighbour.name
            );
            self.report(from, Trouble::Garbage, &what);
        }
    }

    fn report_handshake(&self, from: SocketAddr, error: &io::Error) {
        let seconds = HANDSHAKE_TIME.as_secs();
        let (trouble, what) = match error.kind() {
            ErrorKind::TimedOut => (Trouble::Slow, format!("proved no key within {seconds} s")),
            ErrorKind::InvalidData => (
                Trouble::Garbage,
                format!("sent garbage or a replay in place of a handshake ({error})"),
            ),
            _ => (Trouble::HungUp, "hung up before it proved a key".into()),
        };
        self.report(from, trouble, &what);
    }

    fn report(&self, from: SocketAddr, trouble: Trouble, what: &str) {
        let mut reported = self.listener.reported.lock();
        if reported
            .get(&trouble)
            .is_none_or(|last| last.elapsed() > REPORT_EVERY)
        {
            reported.insert(trouble, Instant::now());
            drop(reported);
            let ip = from.ip().to_canonical();
            self.event(format!("a caller at {ip} {what}; it was cut off"));
        }
    }
}
