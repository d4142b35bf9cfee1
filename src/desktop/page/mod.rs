//! The page in the browser: `stashfs ui`.
//!
//! `server` takes a request past `guard`. A GET goes to `views`, which only read, and a POST to
//! `actions`. Both are clients of the console's socket.

mod actions;
mod address;
mod browser;
mod compare;
mod content;
mod folders;
mod guard;
mod icons;
mod jobs;
mod server;
mod standing;
mod views;
mod widgets;
mod words;

use std::io::{self, IsTerminal, Write};
use std::net::{Ipv4Addr, TcpListener};
use std::path::{Path, PathBuf};
use std::time::Duration;

use self::address::Address;
use self::folders::Folders;
use self::guard::Guard;
use self::server::Site;
use crate::commands::{ConflictRow, Listed, Logged, Status};
use crate::console::{self, Client, Command, Failure, Location, Mount};
use crate::types::{Bytes, Kind};

/// Show conflicts, versions, pins and unsent work in the browser
#[derive(clap::Args)]
pub struct Ui {
    /// A file for its conflict or its versions, or a folder for what is in it
    path: Option<PathBuf>,
    /// Only print the page's address
    #[arg(long)]
    no_open: bool,
    /// End when the page has not been open for this long
    #[arg(long, value_name = "DURATION", value_parser = console::duration, default_value = "15m")]
    idle: Duration,
}

impl Ui {
    pub fn run(self, directory: Option<&Path>, json: bool) -> Result<(), Failure> {
        let (mount, path) = self.locate(directory)?;
        let view = first_view(&Client(&mount), path)?;
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).map_err(cannot_serve)?;
        let address = listener.local_addr().map_err(cannot_serve)?;
        let guard = Guard::new(address).map_err(cannot_serve)?;
        let url = format!("{}/{}/{view}", guard.root(), folders::key(&mount));

        // Started from a desktop, the output goes to a log, which is no place for the secret.
        if json {
            writeln!(io::stdout(), "{}", serde_json::json!({ "url": url }))?;
        } else if self.no_open || io::stdout().is_terminal() {
            writeln!(io::stdout(), "{url}")?;
        }
        if !self.no_open {
            browser::open(&guard.ticket_url());
        }
        let site = Site::new(guard, Folders::with(mount.point), url);
        server::serve(listener, site, self.idle).map_err(cannot_serve)
    }

    fn locate(&self, directory: Option<&Path>) -> Result<(Mount, Bytes), Failure> {
        let found = Location::find(directory, self.path.as_deref());
        match (found, &self.path) {
            (Ok(location), Some(path)) => Ok((location.mount.clone(), location.inside(path)?)),
            (Ok(location), None) => Ok((location.mount, Bytes::default())),
            (Err(failure), None) if directory.is_none() => {
                Ok((most_urgent_mount()?.ok_or(failure)?, Bytes::default()))
            }
            (Err(failure), _) => Err(failure),
        }
    }
}

/// The first mount where something waits for a decision, or else the first that answers.
fn most_urgent_mount() -> Result<Option<Mount>, Failure> {
    let rank = |mount: &Mount| match Client(mount).row::<Status>(Command::Status) {
        Ok(status) if status.conflicts + status.problems > 0 => 0,
        Ok(_) => 1,
        Err(_) => 2,
    };
    Ok(super::own_mounts()?.into_iter().min_by_key(rank))
}

fn first_view(client: &Client, path: Bytes) -> Result<Address, Failure> {
    let conflicts: Vec<ConflictRow> = client.rows(Command::Conflicts)?;
    let view = if path.is_empty() {
        "overview"
    } else if conflicts.iter().any(|row| row.path == path) {
        "conflict"
    } else if is_or_was_file(client, &path) {
        "versions"
    } else {
        "files"
    };
    Ok(Address::of(view, &path))
}

fn is_or_was_file(client: &Client, path: &Bytes) -> bool {
    if let Ok(rows) = client.rows::<Listed>(Command::Ls { path: path.clone() }) {
        return matches!(&rows[..], [only] if only.path == *path && only.kind != Kind::Dir);
    }
    let versions = client.rows::<Logged>(Command::Log { path: path.clone() });
    versions.is_ok_and(|rows| rows.iter().any(|row| row.path == *path))
}

fn cannot_serve(error: io::Error) -> Failure {
    Failure::failed(format!("cannot serve the page on 127.0.0.1: {error}"))
}
