//! mDNS, in a process of its own: anybody on the network can feed it, and whatever that does to it
//! must not reach the file system.
//!
//! The daemon writes an `Instruction` on each line of its input, and reads `News` from its output. It says
//! goodbye to the network when its input ends.

use std::io::{self, BufRead, BufReader, Write};
use std::net::{SocketAddr, SocketAddrV6};
use std::os::unix::process::CommandExt;
use std::process::{ChildStdin, Command, ExitCode, Stdio};
use std::thread;
use std::time::Duration;

use mdns_sd::{ResolvedService, ScopedIp, ServiceDaemon, ServiceEvent, ServiceInfo};
use nix::sys::resource::{Resource, setrlimit};
use serde::{Deserialize, Serialize};

use crate::devices::keyring::DeviceId;

/// Makes this program the process that speaks mDNS.
pub const DISCOVERY_ARG: &str = "--discover";

const SERVICE: &str = "_stashfs._tcp.local.";
const MEMORY_LIMIT: u64 = 128 << 20;
const MOST_ADDRESSES: usize = 4;
const LONGEST_NAME: usize = 64;

/// What a device tells the network. Anybody can claim any of it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Announcement {
    pub key: DeviceId,
    pub name: String,
    /// See `Label::tag`.
    pub share: Option<u16>,
    pub port: u16,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Discovered {
    pub announcement: Announcement,
    pub addresses: Vec<SocketAddr>,
}

#[derive(Serialize, Deserialize)]
pub enum Instruction {
    Announce(Announcement),
    /// Ask now who is there.
    Search,
}

/// With the service's full name.
#[derive(Serialize, Deserialize)]
pub enum News {
    Seen(String, Discovered),
    Gone(String),
    /// The process has ended, for this reason.
    Ended(String),
}

/// The daemon's end.
pub struct Discovery(ChildStdin);

impl Discovery {
    pub fn start(tell: impl Fn(News) + Send + 'static) -> io::Result<Self> {
        let mut child = Command::new("/proc/self/exe")
            .arg0("stashfs")
            .arg(DISCOVERY_ARG)
            .process_group(0)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::null())
            .spawn()?;
        let pipes = child.stdin.take().zip(child.stdout.take());
        let (input, output) = pipes.ok_or(io::ErrorKind::BrokenPipe)?;
        thread::Builder::new()
            .name("discovery".into())
            .spawn(move || {
                let mut why = "its process ended".to_owned();
                for line in BufReader::new(output).lines().map_while(Result::ok) {
                    match serde_json::from_str(&line) {
                        Ok(News::Ended(cause)) => why = cause,
                        Ok(news) => tell(news),
                        Err(_) => {}
                    }
                }
                let _ = child.wait();
                tell(News::Ended(why));
            })?;
        Ok(Self(input))
    }

    /// If the process has ended, `News::Ended` says so.
    pub fn instruct(&self, instruction: &Instruction) {
        let _ = write_line(&self.0, instruction);
    }
}

fn write_line(mut out: impl Write, message: &impl Serialize) -> io::Result<()> {
    out.write_all(&[serde_json::to_vec(message)?, b"\n".to_vec()].concat())
}

pub fn discovery_main() -> ExitCode {
    let _ = setrlimit(Resource::RLIMIT_DATA, MEMORY_LIMIT, MEMORY_LIMIT);
    let _ = setrlimit(Resource::RLIMIT_CORE, 0, 0);
    let _ = nix::sys::signal::SigSet::empty().thread_set_mask();
    match discover() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            let _ = write_line(io::stdout(), &News::Ended(error.to_string()));
            ExitCode::FAILURE
        }
    }
}

fn discover() -> Result<(), Box<dyn std::error::Error>> {
    let mdns = ServiceDaemon::new()?;
    for line in io::stdin().lines() {
        match serde_json::from_str(&line?)? {
            Instruction::Announce(announcement) => mdns.register(announcement.service()?)?,
            Instruction::Search => {
                // This ends the search before it, and so that one's thread.
                let events = mdns.browse(SERVICE)?;
                thread::Builder::new().spawn(move || {
                    for news in events.iter().filter_map(news_of) {
                        let _ = write_line(io::stdout(), &news);
                    }
                })?;
            }
        }
    }
    let _ = mdns.shutdown()?.recv_timeout(Duration::from_secs(1));
    Ok(())
}

fn news_of(event: ServiceEvent) -> Option<News> {
    match event {
        ServiceEvent::ServiceResolved(service) => {
            let property = |key: &str| service.get_property_val_str(key);
            let sighting = Discovered {
                announcement: Announcement::parse(property, service.port)?,
                addresses: addresses_of(&service),
            };
            Some(News::Seen(service.fullname, sighting))
        }
        ServiceEvent::ServiceRemoved(_, name) => Some(News::Gone(name)),
        _ => None,
    }
}

/// IPv4 first.
fn addresses_of(service: &ResolvedService) -> Vec<SocketAddr> {
    let with_port = |ip: &ScopedIp| match ip {
        ScopedIp::V6(ip) => {
            SocketAddrV6::new(*ip.addr(), service.port, 0, ip.scope_id().index).into()
        }
        _ => SocketAddr::new(ip.to_ip_addr(), service.port),
    };
    let mut addresses: Vec<SocketAddr> = service.addresses.iter().map(with_port).collect();
    addresses.sort();
    addresses.truncate(MOST_ADDRESSES);
    addresses
}

impl Announcement {
    /// From the properties of a TXT record.
    pub fn parse<'a>(property: impl Fn(&str) -> Option<&'a str>, port: u16) -> Option<Self> {
        let name = property("name")?;
        if name.len() > LONGEST_NAME || name.contains(char::is_control) {
            return None;
        }
        Some(Self {
            key: DeviceId(property("key")?.parse().ok()?),
            name: name.into(),
            share: property("share").and_then(|tag| tag.parse().ok()),
            port,
        })
    }

    /// The instance and the host are named after the key.
    fn service(&self) -> mdns_sd::Result<ServiceInfo> {
        let fingerprint = self.key.fingerprint();
        let mut properties = vec![("key", self.key.0.to_string()), ("name", self.name.clone())];
        properties.extend(self.share.map(|tag| ("share", tag.to_string())));
        let host = format!("{fingerprint}.local.");
        let service =
            ServiceInfo::new(SERVICE, &fingerprint, &host, (), self.port, &properties[..])?;
        Ok(service.enable_addr_auto())
    }
}
