//! A share's name as other devices can recognise it, although they mount it under other paths and
//! logins.

use std::fmt;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::backend::Family;
use super::identity::{Identity, Memory, Source};
use crate::types::{Bytes, Hash};

/// Part of the carrier's format.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Label {
    /// A host without its login, or a disk.
    host: String,
    path: Bytes,
    fs_type: String,
}

impl Memory {
    /// `None` until the share has been seen.
    pub fn label(&self) -> Option<Label> {
        self.identity.as_ref().map(Label::of)
    }
}

impl Label {
    fn of(identity: &Identity) -> Self {
        let (host, export) = match &identity.source {
            Source::Disk {
                uuid: Some(uuid), ..
            } => (format!("UUID={uuid}"), String::new()),
            Source::Disk { size, .. } => (format!("a disk of {size} bytes"), String::new()),
            Source::Name(name) => {
                let name = String::from_utf8_lossy(name);
                let parts = match name.strip_prefix("//") {
                    Some(rest) => rest.split_once('/'),
                    None => name.split_once("]:").or(name.split_once(':')),
                };
                let (host, export) = parts.unwrap_or((&name, "/"));
                let without_login = host.rsplit('@').next().unwrap_or(host);
                (
                    without_login.trim_start_matches('[').to_lowercase(),
                    export.into(),
                )
            }
        };
        let below = identity
            .root
            .as_path()
            .strip_prefix("/")
            .unwrap_or(identity.root.as_path());
        let path: PathBuf = Path::new(&export).join(below).components().collect();
        Self {
            host,
            path: path.as_path().into(),
            fs_type: identity.fs_type.clone(),
        }
    }

    /// Sixteen bits that labels have in common if they resemble each other. They are too few to work
    /// a name out from, so they can be told to strangers.
    pub fn tag(&self) -> u16 {
        let is_numeric = self.host.parse::<std::net::IpAddr>().is_ok();
        let host = match self.host.split_once('.') {
            Some((short, _)) if !is_numeric => short,
            _ => &self.host,
        };
        let mut path = self.path.as_path().as_os_str();
        if !Family::of(&self.fs_type).is_attached() {
            path = self.path.as_path().file_name().unwrap_or_default();
        }
        let Hash([first, second, ..]) =
            Hash::of(&[host.as_bytes(), b"\0", path.as_encoded_bytes()].concat());
        u16::from_le_bytes([first, second])
    }

    /// A path from a home directory, or by another protocol, shows only how the other one ends.
    pub fn resembles(&self, other: &Self) -> bool {
        let is_short_for = |short: &str, long: &str| {
            long.strip_prefix(short)
                .is_some_and(|rest| rest.starts_with('.'))
        };
        let ends = |whole: &Self, end: &Self| {
            let mut tail = end.path.as_path();
            if whole.fs_type != end.fs_type {
                tail = tail.strip_prefix("/").unwrap_or(tail);
            }
            !tail.as_os_str().is_empty() && whole.path.as_path().ends_with(tail)
        };
        let same_host = self.host == other.host
            || is_short_for(&self.host, &other.host)
            || is_short_for(&other.host, &self.host);
        let same_path = self.path == other.path || ends(self, other) || ends(other, self);
        same_host && same_path
    }
}

impl fmt::Display for Label {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let host = Bytes::from(&*self.host);
        let fs_type = Bytes::from(&*self.fs_type);
        if self.host.starts_with("UUID=") || self.host.contains(' ') {
            write!(out, "/{} on {host} ({fs_type})", self.path)
        } else {
            write!(out, "{host}:{} ({fs_type})", self.path)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn label(text: &str) -> Label {
        let [fs_type, source, root] = text.split(' ').collect::<Vec<_>>()[..] else {
            panic!("{text}")
        };
        let source = Source::Name(source.into());
        Label::of(&Identity {
            mount_point: "/mnt".into(),
            fs_type: fs_type.into(),
            source,
            root: root.into(),
        })
    }

    #[test]
    fn one_share_is_known_under_other_logins_paths_and_protocols() {
        let ours = label("sshfs ann@nas:/srv/work /");
        for same in [
            "sshfs bob@NAS.example.org:/srv /work",
            "sshfs nas:work /",
            "nfs4 nas:/srv/work/ /",
            "cifs //nas/work /",
        ] {
            assert!(
                ours.resembles(&label(same)) && label(same).resembles(&ours),
                "{same}"
            );
            assert_eq!(ours.tag(), label(same).tag(), "{same}");
        }
        for other in [
            "sshfs nas2:/srv/work /",
            "sshfs nas:/work /",
            "sshfs nas: /",
            "sshfs nas:/srv/work /a",
            "cifs //nas/play /",
        ] {
            assert!(
                !ours.resembles(&label(other)) && !label(other).resembles(&ours),
                "{other}"
            );
        }
    }
}
