//! A folder's place in the side bar of file managers.

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_encode};
use quick_xml::escape::escape;

use super::folders;
use crate::console::Failure;

const IN_URL: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'/')
    .remove(b'-')
    .remove(b'_')
    .remove(b'.')
    .remove(b'~');

fn url(dir: &Path) -> String {
    format!(
        "file://{}",
        percent_encode(dir.as_os_str().as_bytes(), IN_URL)
    )
}

/// Nautilus, Nemo, Caja, Thunar and GTK's dialogues share it.
fn gtk_file() -> Result<PathBuf, Failure> {
    Ok(folders::config()?.join("gtk-3.0/bookmarks"))
}

fn kde_file() -> Result<PathBuf, Failure> {
    Ok(folders::data()?.join("user-places.xbel"))
}

pub fn add(dir: &Path) -> Result<(), Failure> {
    remove(dir)?;
    let mut lines = folders::read(&gtk_file()?)?.unwrap_or_default();
    if lines.last().is_some_and(|&last| last != b'\n') {
        lines.push(b'\n');
    }
    lines.extend(format!("{}\n", url(dir)).into_bytes());
    folders::write(&gtk_file()?, &lines)?;

    let name = dir
        .file_name()
        .unwrap_or_default()
        .to_string_lossy()
        .replace(char::is_control, " ");
    let place = format!(
        "{}<title>{}</title></bookmark>\n",
        kde_start(dir),
        escape(name)
    );
    edit_kde(|places| {
        let end = places.rfind("</xbel>")?;
        Some([&places[..end], &place, &places[end..]].concat())
    })
}

pub fn remove(dir: &Path) -> Result<(), Failure> {
    if let Some(lines) = folders::read(&gtk_file()?)? {
        let url = url(dir);
        let is_other = |line: &&[u8]| {
            line.trim_ascii_end().split(|&byte| byte == b' ').next() != Some(url.as_bytes())
        };
        let others = Vec::from_iter(
            lines
                .split_inclusive(|&byte| byte == b'\n')
                .filter(is_other),
        )
        .concat();
        if others != lines {
            folders::write(&gtk_file()?, &others)?;
        }
    }
    edit_kde(|places| {
        let (before, rest) = places.split_once(&kde_start(dir))?;
        let (_, after) = rest.split_once("</bookmark>")?;
        Some([before, after.strip_prefix('\n').unwrap_or(after)].concat())
    })
}

fn kde_start(dir: &Path) -> String {
    format!("<bookmark href=\"{}\">", url(dir))
}

/// Only where KDE has made the file, since it fills a new one with its own places.
fn edit_kde(edit: impl FnOnce(&str) -> Option<String>) -> Result<(), Failure> {
    let places = folders::read(&kde_file()?)?.and_then(|bytes| String::from_utf8(bytes).ok());
    match places.as_deref().and_then(edit) {
        Some(edited) => folders::write(&kde_file()?, edited.as_bytes()),
        None => Ok(()),
    }
}
