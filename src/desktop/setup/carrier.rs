//! A carrier at an ssh address. It is mounted as a share is, by a process of its own that unmounts
//! it when whoever asked has ended, in whatever way.

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::Duration;

use super::keeper::{self, Keeper};
use super::program::{IS_ENDING, Manner};
use super::transport::{Transport, first_contact};
use super::{Address, Share};
use crate::console::{Command, Exit, Failure, Location};
use crate::types::{Bytes, shown};

/// Makes this program the keeper of the carrier that is described on its standard input.
pub const CARRIER_ARG: &str = "--keep-carrier";

const LOOK_EVERY: Duration = Duration::from_secs(5);
const AFTER_FAILURE: Duration = Duration::from_secs(20);

/// It is unmounted when this is dropped.
pub struct SshCarrier {
    pub address: Bytes,
    /// Where it shows while it is connected.
    pub point: PathBuf,
    share: Share,
    keeper: Option<Keeper>,
}

impl SshCarrier {
    /// Whether `text` is meant as an address. `typed` is what it would be as a path.
    pub fn is_meant(text: &Path, typed: &Path) -> bool {
        !Address::is_path(text.as_os_str()) && !typed.exists()
    }

    /// Nothing is connected yet.
    pub fn at(address: &Path) -> Result<Self, Failure> {
        if !matches!(Address::parse(address.as_os_str())?, Address::Ssh { .. }) {
            return Err(Failure::usage(format!(
                "{}: a carrier is a directory or an ssh address; mount this, and name its directory",
                shown(address)
            )));
        }
        // No directory has this name. It only gives the mount point one.
        let name = format!("/carrier/{}", std::process::id());
        let share = Share::new(name.as_ref(), address, &[])?;
        let point = share.mounted_path()?;
        Ok(Self {
            address: address.into(),
            point: point.ok_or_else(|| Failure::at(address, "it has no place to be mounted"))?,
            share,
            keeper: None,
        })
    }

    /// Connects whenever that works without a password, for as long as this lives.
    pub fn keep_connected(&mut self) -> Result<(), Failure> {
        self.keeper = Some(Keeper::spawn(CARRIER_ARG, &self.share)?);
        Ok(())
    }

    /// Connects now. At a terminal, it may ask for a password.
    fn connect(&mut self) -> Result<(), Failure> {
        first_contact(&mut self.share).inspect_err(|_| self.share.leave())?;
        self.keep_connected().inspect_err(|_| self.share.leave())
    }
}

/// Mounts the carrier of a `push` or `pull` if it is an address, and points the command there.
pub fn reach_carrier(
    location: &Location,
    command: &mut Command,
) -> Result<Option<SshCarrier>, Failure> {
    let (Command::Push {
        carrier, address, ..
    }
    | Command::Pull {
        carrier, address, ..
    }) = command
    else {
        return Ok(None);
    };
    if !SshCarrier::is_meant(carrier.as_path(), &location.outside(carrier.as_path())) {
        return Ok(None);
    }
    let mut reached = SshCarrier::at(carrier.as_path())?;
    reached.connect()?;
    *carrier = reached.point.as_path().into();
    *address = Some(reached.address.clone());
    Ok(Some(reached))
}

pub fn carrier_main() -> Result<Exit, Failure> {
    let share = keeper::begin()?;
    let transport = Transport::of(&share)?;
    let (alive, ended) = mpsc::channel::<()>();
    thread::Builder::new().spawn(move || {
        let _ = io::copy(&mut io::stdin(), &mut io::sink());
        IS_ENDING.store(true, Ordering::Relaxed);
        drop(alive);
    })?;
    let _ = writeln!(io::stdout());
    let mut last_failure = String::new();
    loop {
        let failure = transport.connect(Manner::Quiet).err();
        let pause = if failure.is_some() {
            AFTER_FAILURE
        } else {
            LOOK_EVERY
        };
        let failure = failure.map(|failure| failure.message).unwrap_or_default();
        if !failure.is_empty() && failure != last_failure {
            tracing::warn!("{}: {failure}", share.address);
        }
        last_failure = failure;
        if ended.recv_timeout(pause) != Err(RecvTimeoutError::Timeout) {
            transport.disconnect();
            return Ok(Exit::Done);
        }
    }
}
