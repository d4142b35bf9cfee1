//! Who may see the page.
//!
//! The secret is the first part of every path. A cookie would also go to every other port of
//! 127.0.0.1, where another user may listen.
//!
//! The browser is started with a ticket, because anybody can read a command line. The ticket is
//! exchanged for the secret once, and only over a connection that this user made. Unlike a private
//! file, that also works for a browser in a sandbox.

use std::net::{IpAddr, SocketAddr};
use std::sync::atomic::{AtomicBool, Ordering};
use std::{fs, io};

use axum::http::{HeaderMap, Method, header};
use nix::unistd::geteuid;

pub const HEADERS: [(&str, &str); 7] = [
    (
        "content-security-policy",
        "default-src 'none'; style-src 'self'; script-src 'self'; img-src 'self'; \
         connect-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'",
    ),
    ("x-content-type-options", "nosniff"),
    ("x-frame-options", "DENY"),
    // With `no-referrer`, browsers would not name our own forms' origin.
    ("referrer-policy", "same-origin"),
    ("cross-origin-resource-policy", "same-origin"),
    ("cross-origin-opener-policy", "same-origin"),
    ("cache-control", "no-store"),
];

pub struct Guard {
    address: SocketAddr,
    secret: String,
    ticket: String,
    ticket_is_used: AtomicBool,
}

impl Guard {
    pub fn new(address: SocketAddr) -> io::Result<Self> {
        Ok(Self {
            address,
            secret: random_word()?,
            ticket: random_word()?,
            ticket_is_used: AtomicBool::new(false),
        })
    }

    pub fn root(&self) -> String {
        format!("http://{}/{}", self.address, self.secret)
    }

    pub fn ticket_url(&self) -> String {
        format!("http://{}/open/{}", self.address, self.ticket)
    }

    /// Whether the request is meant for this server, and no other site has made it.
    pub fn is_ours(&self, method: &Method, headers: &HeaderMap) -> bool {
        let host = self.address.to_string();
        if headers.get(header::HOST).is_none_or(|given| *given != host) {
            return false;
        }
        match headers.get(header::ORIGIN) {
            Some(origin) => *origin == format!("http://{host}"),
            None => method == Method::GET || method == Method::HEAD,
        }
    }

    pub fn is_secret(&self, given: &str) -> bool {
        same_in_constant_time(given, &self.secret)
    }

    pub fn redeem(&self, ticket: &str, peer: SocketAddr) -> bool {
        if !same_in_constant_time(ticket, &self.ticket) {
            return false;
        }
        let table = fs::read_to_string("/proc/net/tcp").unwrap_or_default();
        if socket_owner(&table, peer, self.address) != Some(geteuid().as_raw()) {
            return false;
        }
        !self.ticket_is_used.swap(true, Ordering::Relaxed)
    }
}

fn random_word() -> io::Result<String> {
    let mut bytes = [0; 16];
    getrandom::fill(&mut bytes).map_err(|error| io::Error::other(error.to_string()))?;
    Ok(format!("{:032x}", u128::from_le_bytes(bytes)))
}

fn same_in_constant_time(one: &str, other: &str) -> bool {
    blake3::hash(one.as_bytes()) == blake3::hash(other.as_bytes())
}

/// The user whose socket is connected from `from` to `to`. One that is closing has no owner, though
/// the table says root.
fn socket_owner(table: &str, from: SocketAddr, to: SocketAddr) -> Option<u32> {
    const ESTABLISHED: &str = "01";
    let from = as_in_table(from)?;
    let to = as_in_table(to)?;
    for line in table.lines() {
        let fields: Vec<&str> = line.split_whitespace().collect();
        if let [_, local, remote, ESTABLISHED, _, _, _, user, ..] = fields[..]
            && local == from
            && remote == to
        {
            return user.parse().ok();
        }
    }
    None
}

fn as_in_table(address: SocketAddr) -> Option<String> {
    let IpAddr::V4(ip) = address.ip() else {
        return None;
    };
    let number = u32::from_ne_bytes(ip.octets());
    Some(format!("{number:08X}:{:04X}", address.port()))
}
