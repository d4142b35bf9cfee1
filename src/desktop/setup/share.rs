//! What is remembered about a DIR: its share and options, in a TOML file of its own.

use std::ffi::OsString;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::transport::Transport;
use super::{Address, folders};
use crate::console::{Failure, MountTable, follow_links};
use crate::types::{Bytes, Hash, is_default, shown};

const FORMAT: u32 = 1;

/// How many mounts are remembered besides those that were added.
const REMEMBERED: usize = 100;

/// This is a stored format: add fields with defaults, and never rename one.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Share {
    format: u32,
    pub dir: Bytes,
    /// Or a label, if the options have `remote=`.
    pub address: Bytes,
    /// Lists, as `-o` takes them.
    #[serde(default)]
    pub options: Vec<Bytes>,
    /// By `add`, and so mounted at every login.
    #[serde(default)]
    pub added: bool,
    #[serde(default, skip_serializing_if = "is_default")]
    pub is_label: bool,
    /// Where gvfs shows it.
    #[serde(default, skip_serializing_if = "is_default")]
    pub(super) gvfs_path: Option<Bytes>,
    /// The server lets anybody in.
    #[serde(default, skip_serializing_if = "is_default")]
    pub(super) as_guest: bool,
}

#[derive(Deserialize)]
struct Versioned {
    format: u32,
}

impl Share {
    /// `address` is absolute if it is a directory.
    pub fn new(dir: &Path, address: &Path, options: &[OsString]) -> Result<Self, Failure> {
        Ok(Self {
            format: FORMAT,
            dir: Self::resolve(dir)?.as_path().into(),
            address: address.into(),
            options: options.iter().map(|list| list.as_os_str().into()).collect(),
            added: false,
            is_label: false,
            gvfs_path: None,
            as_guest: false,
        })
    }

    /// The one name under which a DIR is known, found without waiting for any mount.
    pub fn resolve(dir: &Path) -> Result<PathBuf, Failure> {
        let table = MountTable::read()?;
        follow_links(dir, |path| {
            table.may_hang(path) || table.stashfs_around(path).is_some()
        })
    }

    pub fn dir(&self) -> &Path {
        self.dir.as_path()
    }

    pub(super) fn parsed_address(&self) -> Result<Address, Failure> {
        if self.is_label {
            return Ok(Address::Directory(self.address.as_path().into()));
        }
        Address::parse(self.address.as_path().as_os_str())
    }

    /// Where the share shows, if stashfs is what mounts it.
    pub fn mounted_path(&self) -> Result<Option<PathBuf>, Failure> {
        Ok(Transport::of(self)?.path())
    }

    /// Makes ready to mount an address that was typed. One that DIR has not had before must answer,
    /// since an empty mount point could be taken for the share.
    pub fn meet(&mut self) -> Result<(), Failure> {
        match Self::load(self.dir())? {
            Some(known) if known.address == self.address => {
                self.gvfs_path = known.gvfs_path;
                self.as_guest = known.as_guest;
                Ok(())
            }
            _ => super::transport::first_contact(self).map(drop),
        }
    }

    /// Undoes [`Self::meet`], unless DIR is in use.
    pub fn leave(&self) {
        let is_mounted =
            MountTable::read().is_ok_and(|table| table.stashfs_around(self.dir()).is_some());
        if !is_mounted && let Ok(transport) = Transport::of(self) {
            transport.disconnect();
        }
    }

    /// A file name that stands for DIR.
    pub(super) fn id(&self) -> String {
        id_of(self.dir())
    }

    pub fn load(dir: &Path) -> Result<Option<Self>, Failure> {
        match folder() {
            Ok(folder) => read(&folder.join(id_of(dir) + ".toml")),
            Err(_) => Ok(None),
        }
    }

    /// Each that was added, or why it cannot be read.
    pub(super) fn all_added() -> Vec<Result<Self, Failure>> {
        let shares = files()
            .into_iter()
            .filter_map(|path| read(&path).transpose());
        shares
            .filter(|share| !matches!(share, Ok(Self { added: false, .. })))
            .collect()
    }

    pub(super) fn file(&self, extension: &str) -> Result<PathBuf, Failure> {
        Ok(folder()?.join(format!("{}.{extension}", self.id())))
    }

    pub(super) fn save(&self) -> Result<(), Failure> {
        let path = self.file("toml")?;
        let text = toml::to_string(self).map_err(|error| Failure::at(&path, error))?;
        folders::write(&path, text.as_bytes())
    }

    /// For a later `mount DIR`. What `add` has saved stays as it is.
    pub fn remember(&self) -> Result<(), Failure> {
        // A mount never waits for a home on the network, and under sudo leaves nothing in it.
        let folder = Self::resolve(&folder()?)?;
        let table = MountTable::read()?;
        if table.may_hang(&folder) || table.stashfs_around(&folder).is_some() || !is_own(&folder) {
            return Ok(());
        }
        let is_added = Self::load(self.dir())?.is_some_and(|known| known.added);
        if is_added {
            return Ok(());
        }
        self.save()?;
        let mut others = files();
        others.retain(|path| matches!(read(path), Ok(Some(Self { added: false, .. }))));
        others
            .sort_by_cached_key(|path| fs::metadata(path).and_then(|about| about.modified()).ok());
        others
            .iter()
            .rev()
            .skip(REMEMBERED)
            .try_for_each(|path| folders::remove(path))
    }
}

fn id_of(dir: &Path) -> String {
    let name = dir.file_name().unwrap_or_default().as_bytes().iter();
    let letters = name.filter(|byte| byte.is_ascii_alphanumeric()).take(24);
    let hash = Hash::of(dir.as_os_str().as_bytes()).to_string();
    format!(
        "{}-{}",
        String::from_iter(letters.map(|&byte| char::from(byte))),
        &hash[..12]
    )
}

/// Whether this user owns `folder`, or else the nearest above it that exists.
fn is_own(folder: &Path) -> bool {
    let nearest = folder
        .ancestors()
        .find_map(|above| fs::metadata(above).ok());
    nearest.is_some_and(|about| about.uid() == nix::unistd::geteuid().as_raw())
}

fn folder() -> Result<PathBuf, Failure> {
    Ok(folders::config()?.join("stashfs/shares"))
}

fn files() -> Vec<PathBuf> {
    let entries = folder().ok().and_then(|folder| fs::read_dir(folder).ok());
    let paths = entries
        .into_iter()
        .flatten()
        .flatten()
        .map(|entry| entry.path());
    paths
        .filter(|path| path.extension().is_some_and(|end| end == "toml"))
        .collect()
}

fn read(path: &Path) -> Result<Option<Share>, Failure> {
    let Some(content) = folders::read(path)? else {
        return Ok(None);
    };
    let damaged = |error: toml::de::Error| {
        let cause = shown(error.message().trim().as_ref()).to_string();
        Failure::at(
            path,
            format!("{cause}; mend this file, or delete it and add the share again"),
        )
    };
    if toml::from_slice::<Versioned>(&content)
        .map_err(damaged)?
        .format
        > FORMAT
    {
        return Err(Failure::at(
            path,
            "was written by a newer stashfs; upgrade this one",
        ));
    }
    toml::from_slice(&content).map(Some).map_err(damaged)
}
