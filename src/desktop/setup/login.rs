//! Starting mounts and the tray at login.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::symlink;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use super::program::own_path;
use super::{Share, folders};
use crate::console::Failure;

const TEMPLATE: &str = "stashfs-share@.service";
const UNIT: &str = include_str!("../../../contrib/systemd/stashfs-share@.service");
const PACKAGED_PROGRAM: &str = "/usr/bin/stashfs";
const PACKAGED_UNITS: &str = "/usr/lib/systemd/user";
const LONGEST_UNIT_NAME: usize = 255;

fn units() -> Result<PathBuf, Failure> {
    Ok(folders::config()?.join("systemd/user"))
}

/// `None` if DIR's name is too long for a unit.
fn unit_link(share: &Share) -> Result<Option<PathBuf>, Failure> {
    let name = TEMPLATE.replace('@', &format!("@{}", instance(share.dir())));
    let link = units()?.join("default.target.wants").join(&name);
    Ok((name.len() <= LONGEST_UNIT_NAME).then_some(link))
}

fn autostart_entry(name: &str) -> Result<PathBuf, Failure> {
    Ok(folders::config()?.join(format!("autostart/stashfs-{name}.desktop")))
}

/// Through the user's systemd where one runs, and else through the desktop's autostart.
pub fn enable(share: &Share) -> Result<(), Failure> {
    let has_systemd = folders::runtime()?.join("systemd").is_dir();
    match unit_link(share)? {
        Some(link) if has_systemd => {
            let template = install_template()?;
            folders::remove(&link)?;
            folders::create_private(link.parent().unwrap_or(&link))
                .and_then(|()| symlink(template, &link))
                .map_err(|error| Failure::at(&link, error))?;
        }
        _ => autostart(
            &share.id(),
            "stashfs folder",
            &["mount".as_ref(), share.dir().as_ref()],
        )?,
    }
    autostart("tray", "stashfs status icon", &["tray".as_ref()])
}

/// The tray's entry goes with the last share.
pub fn disable(share: &Share) -> Result<(), Failure> {
    if let Some(link) = unit_link(share)? {
        folders::remove(&link)?;
    }
    folders::remove(&autostart_entry(&share.id())?)?;
    if Share::all_added().is_empty() {
        folders::remove(&autostart_entry("tray")?)?;
        folders::remove(&units()?.join(TEMPLATE))?;
    }
    Ok(())
}

/// A second one ends by itself.
pub fn start_tray() {
    let has_desktop = ["DISPLAY", "WAYLAND_DISPLAY"]
        .iter()
        .any(|name| std::env::var_os(name).is_some());
    if has_desktop && let Ok(program) = own_path() {
        let mut tray = Command::new(program);
        tray.arg("tray").current_dir("/").process_group(0);
        let _ = tray
            .stdin(Stdio::null())
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .spawn();
    }
}

fn install_template() -> Result<PathBuf, Failure> {
    let program = own_path()?;
    let packaged = Path::new(PACKAGED_UNITS).join(TEMPLATE);
    if program == Path::new(PACKAGED_PROGRAM) && fs::exists(&packaged).unwrap_or(false) {
        return Ok(packaged);
    }
    let escape = |&byte: &u8| match byte {
        b'%' => "%%".to_owned(),
        _ if byte.is_ascii_alphanumeric() || b"/._-".contains(&byte) => {
            char::from(byte).to_string()
        }
        _ => format!("\\x{byte:02x}"),
    };
    let program: String = program.as_os_str().as_bytes().iter().map(escape).collect();
    let own = units()?.join(TEMPLATE);
    folders::write(&own, UNIT.replace(PACKAGED_PROGRAM, &program).as_bytes())?;
    Ok(own)
}

/// As `systemd-escape --path` writes it.
fn instance(dir: &Path) -> String {
    let path = dir.strip_prefix("/").unwrap_or(dir).as_os_str().as_bytes();
    let escape = |(position, &byte): (usize, &u8)| match byte {
        b'/' => "-".to_owned(),
        b'.' if position > 0 => ".".to_owned(),
        _ if byte.is_ascii_alphanumeric() || b":_".contains(&byte) => char::from(byte).to_string(),
        _ => format!("\\x{byte:02x}"),
    };
    path.iter().enumerate().map(escape).collect()
}

fn autostart(name: &str, title: &str, arguments: &[&OsStr]) -> Result<(), Failure> {
    let program = own_path()?;
    let mut words = Vec::new();
    for word in [program.as_os_str()].iter().chain(arguments) {
        let text = word
            .to_str()
            .filter(|text| !text.contains(char::is_control));
        let cause = "a desktop cannot start this at login; choose a name in plain UTF-8";
        words.push(quoted(
            text.ok_or_else(|| Failure::at(word.as_ref(), cause))?,
        ));
    }
    let entry = format!(
        "[Desktop Entry]\nType=Application\nName={title}\nIcon=stashfs\nExec={}\nNoDisplay=true\n",
        words.join(" ")
    );
    folders::write(&autostart_entry(name)?, entry.as_bytes())
}

/// One argument in a desktop entry, which is unescaped twice: as a value, and as a command line.
fn quoted(word: &str) -> String {
    let escape = |letter| match letter {
        '\\' => r"\\\\".to_owned(),
        '"' | '`' | '$' => format!(r"\\{letter}"),
        '%' => "%%".to_owned(),
        _ => letter.to_string(),
    };
    format!("\"{}\"", String::from_iter(word.chars().map(escape)))
}

#[cfg(test)]
mod tests {
    #[test]
    fn an_instance_is_escaped_as_systemd_does() {
        let instance = super::instance("/home/ann/my-team ä.x".as_ref());
        assert_eq!(instance, r"home-ann-my\x2dteam\x20\xc3\xa4.x");
    }
}
