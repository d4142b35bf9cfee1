//! `stashfs add`. The doc comments of its arguments are the help text.

use std::ffi::OsString;
use std::fs;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use clap::Args;
use serde_json::json;

use super::files::Files;
use super::program::stashfs;
use super::transport::{Contact, first_contact};
use super::{Address, Share, bookmarks, folders, login, remove};
use crate::commands::{Listed, Status};
use crate::console::{
    Client, Command, Exit, Failure, Location, MountTable, Session, print_json, say,
};
use crate::overlay::{Pinned, Rule};
use crate::remote::Link;
use crate::types::{Bytes, DEPENDENCY_FOLDERS, RESERVED, shown};

const MAX_DELETES: u32 = 500;

/// Set a share up: mount it now and at every login
#[derive(Args)]
pub struct Add {
    /// A directory, sftp://[USER@]HOST[:PORT]/PATH, [USER@]HOST:PATH, smb://, dav://, davs:// or rclone:REMOTE:PATH
    address: PathBuf,
    /// A new or empty directory; by default the share's name in your home directory
    dir: Option<PathBuf>,
    /// Mount options, separated by commas; `stashfs mount --help` lists them
    #[arg(short)]
    pub options: Vec<OsString>,
    /// Keep this file or folder of the share for offline use; `.` is all of it
    #[arg(long, value_name = "PATH")]
    pin: Vec<PathBuf>,
}

/// What was at DIR before.
#[derive(Clone, Copy, PartialEq)]
enum Found {
    Nothing,
    Empty,
    /// It may hold unsent work.
    Cache,
}

impl Add {
    /// `typed` gives a path as the user typed it its meaning.
    pub fn run(self, typed: impl Fn(&Path) -> PathBuf, json: bool) -> Result<(), Failure> {
        let mut share = self.share(typed)?;
        let known = Share::load(share.dir())?.filter(|known| known.added);
        let found = inspect(&share, known.as_ref())?;
        if let Some(known) = &known
            && self.options.is_empty()
        {
            share.options = known.options.clone();
        }
        let contact = first_contact(&mut share).inspect_err(|_| share.leave())?;
        let pins = match self.set_up(&share, found) {
            Ok(pins) => pins,
            Err(failure) => {
                match known {
                    Some(known) => known.save()?,
                    None => undo(&share, found),
                }
                return Err(failure);
            }
        };
        login::start_tray();

        let location = Location::find(Some(share.dir()), None)?;
        let has_pins = !pins.is_empty();
        let pin = Command::Pin {
            recent: None,
            paths: pins,
        };
        if json {
            if has_pins {
                Client(&location.mount).rows::<Pinned>(pin)?;
            }
            return Ok(print_json(
                &json!({"dir": share.dir, "address": share.address}),
            )?);
        }
        say(summary(&share, found, contact))?;
        if has_pins {
            Session {
                location: &location,
                json,
            }
            .run(pin)?;
        }
        Ok(())
    }

    fn share(&self, typed: impl Fn(&Path) -> PathBuf) -> Result<Share, Failure> {
        let address = if typed(&self.address).is_dir() {
            Address::Directory(self.address.clone())
        } else {
            Address::parse(self.address.as_os_str())?
        };
        let (name, source) = match address {
            Address::Directory(path) if typed(&path).is_dir() => {
                let path =
                    std::path::absolute(typed(&path)).map_err(|error| Failure::at(&path, error))?;
                (Address::Directory(path.clone()).name(), path)
            }
            Address::Directory(path) => {
                return Err(Failure::at(
                    &path,
                    "no such directory; mount the share there first, or give its address",
                ));
            }
            remote => (remote.name(), self.address.clone()),
        };
        let dir = match &self.dir {
            Some(dir) => typed(dir),
            None => folders::home()?.join(name),
        };
        let options = [
            &[format!("max-deletes={MAX_DELETES}").into()],
            &self.options[..],
        ]
        .concat();
        let mut share = Share::new(&dir, &source, &options)?;
        share.added = true;
        Ok(share)
    }

    /// Gives the paths to pin.
    fn set_up(&self, share: &Share, found: Found) -> Result<Vec<Bytes>, Failure> {
        let dir = share.dir();
        if found == Found::Nothing {
            fs::create_dir(dir)
                .map_err(|error| Failure::at(dir, format!("cannot create it: {error}")))?;
        }
        share.save()?;
        stashfs(&["mount".as_ref(), dir.as_ref()])?;
        let location = Location::find(Some(dir), None)?;
        let client = Client(&location.mount);
        let status: Status = client.row(Command::Probe)?;
        if status.link == Link::Offline {
            return Err(Failure {
                exit: Exit::Unreachable,
                ..Failure::at(
                    share.address.as_path(),
                    format!("cannot be reached: {}", shown(status.why.as_ref())),
                )
            });
        }
        // Offline, a folder that was never listed can neither be shown nor take a new file.
        if status.link == Link::Online {
            client.rows::<Listed>(Command::Ls {
                path: Bytes::default(),
            })?;
        }
        if found != Found::Cache {
            for folder in DEPENDENCY_FOLDERS {
                client.rows::<Rule>(Command::Rule {
                    glob: Some(format!("{folder}/")),
                    settings: vec![("sync".into(), "no".into())],
                })?;
            }
        }
        let pins: Result<Vec<_>, _> = self.pin.iter().map(|path| location.inside(path)).collect();
        let pins = pins?;
        for path in pins.clone() {
            client.rows::<Listed>(Command::Ls { path })?;
        }
        login::enable(share)?;
        bookmarks::add(dir)?;
        Ok(pins)
    }
}

/// Refuses a DIR whose files would be sent to the share unasked.
fn inspect(share: &Share, known: Option<&Share>) -> Result<Found, Failure> {
    let dir = share.dir();
    let taken = |cause: String| {
        Failure::at(
            dir,
            format!("{cause}; name another folder after the address"),
        )
    };
    if let Address::Directory(path) = share.parsed_address()? {
        let path = Share::resolve(&path)?;
        let table = MountTable::read()?;
        if table.is_within(dir, &path) || table.is_within(&path, dir) {
            return Err(taken("overlaps the share itself".into()));
        }
    }
    if let Some(known) = known {
        if known.address != share.address {
            return Err(taken(format!("already shows {}", known.address)));
        }
        if MountTable::read()?.stashfs_around(dir).is_some() {
            return Ok(Found::Cache);
        }
    } else if let Some(mount) = MountTable::read()?.stashfs_around(dir) {
        let point = shown(&mount.point);
        return Err(taken(format!(
            "is in the stashfs mount on {point}, which `stashfs unmount` ends"
        )));
    }
    match fs::read_dir(dir).map(|mut entries| entries.next().is_none()) {
        Ok(true) => Ok(Found::Empty),
        Ok(false) if dir.join(RESERVED).is_dir() => Ok(Found::Cache),
        Ok(false) => Err(taken(
            "is not empty, and its files would be sent to the share".into(),
        )),
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(Found::Nothing),
        Err(error) => Err(taken(error.to_string())),
    }
}

/// The failure that led here is the one to report.
fn undo(share: &Share, found: Found) {
    if let Ok(Some(mount)) = remove::mount_of(share.dir()) {
        let _ = Client(&mount).unmount();
    }
    share.leave();
    let _ = remove::forget(share);
    let is_unmounted = matches!(remove::mount_of(share.dir()), Ok(None));
    if found != Found::Cache && is_unmounted {
        let _ = Files::sort(share.dir(), false).and_then(|files| files.free());
    }
    if found == Found::Nothing {
        let _ = fs::remove_dir(share.dir());
    }
}

fn summary(share: &Share, found: Found, contact: Contact) -> String {
    let mut lines = vec![format!(
        "{} now shows {}, and will after every login.",
        share.dir, share.address
    )];
    if found != Found::Cache {
        lines.push(format!(
            "Folders called {} stay on this device.",
            DEPENDENCY_FOLDERS.join(", ")
        ));
    }
    if !share
        .options
        .iter()
        .skip(1)
        .any(|list| list.to_string().contains("max-deletes"))
    {
        lines.push(format!(
            "Deleting over {MAX_DELETES} files at once waits for your word."
        ));
    }
    match (contact, share.gvfs_path.is_some()) {
        (Contact::Plain, _) => {}
        (Contact::AsGuest, _) => lines.push("You are a guest there. To use an account, put USER@ before the host.".into()),
        (Contact::ByPassword, true) => lines.push(
            "To connect without a password next time, open the address once in your file manager and let it remember the password. Until then, `stashfs reconnect` asks.".into(),
        ),
        (Contact::ByPassword, false) => lines.push(
            "The password is not stored, so after an outage `stashfs reconnect` asks for it. With a key (`ssh-copy-id`), the share comes back by itself.".into(),
        ),
    }
    lines.join("\n")
}
