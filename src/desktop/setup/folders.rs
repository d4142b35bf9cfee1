//! The user's folders, as the XDG base directory specification names them.

use std::fs::{self, DirBuilder};
use std::io::{self, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use crate::console::Failure;

fn from_environment(name: &str) -> Option<PathBuf> {
    std::env::var_os(name)
        .map(PathBuf::from)
        .filter(|path| path.is_absolute())
}

pub fn home() -> Result<PathBuf, Failure> {
    from_environment("HOME")
        .ok_or_else(|| Failure::failed("HOME is not set; set it to your home directory"))
}

pub fn config() -> Result<PathBuf, Failure> {
    from_environment("XDG_CONFIG_HOME").map_or_else(|| Ok(home()?.join(".config")), Ok)
}

pub fn data() -> Result<PathBuf, Failure> {
    from_environment("XDG_DATA_HOME").map_or_else(|| Ok(home()?.join(".local/share")), Ok)
}

/// For what ends with the session.
pub fn runtime() -> Result<PathBuf, Failure> {
    from_environment("XDG_RUNTIME_DIR").map_or_else(|| Ok(home()?.join(".cache")), Ok)
}

pub fn create_private(dir: &Path) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(dir)
}

/// Replaces a file whole. If it is a link, as in a collection of dotfiles, the link stays.
pub fn write(path: &Path, content: &[u8]) -> Result<(), Failure> {
    let replace = || {
        let path = path.canonicalize().unwrap_or(path.to_owned());
        let dir = path.parent().unwrap_or(&path);
        create_private(dir)?;
        let mut file = tempfile::NamedTempFile::new_in(dir)?;
        file.write_all(content)?;
        file.as_file().sync_all()?;
        file.persist(&path).map(drop).map_err(io::Error::from)
    };
    replace().map_err(|error| Failure::at(path, format!("cannot write it: {error}")))
}

/// `None` if there is no such file.
pub fn read(path: &Path) -> Result<Option<Vec<u8>>, Failure> {
    match fs::read(path) {
        Ok(content) => Ok(Some(content)),
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        Err(error) => Err(Failure::at(path, format!("cannot read it: {error}"))),
    }
}

pub fn remove(path: &Path) -> Result<(), Failure> {
    match fs::remove_file(path) {
        Err(error) if error.kind() != io::ErrorKind::NotFound => {
            Err(Failure::at(path, format!("cannot remove it: {error}")))
        }
        _ => Ok(()),
    }
}
