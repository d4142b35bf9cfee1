//! Where a share is, as the user names it.
//!
//! Whatever is taken from an address becomes one argument of another program, and never begins with
//! a dash.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

use percent_encoding::percent_decode;

use crate::console::Failure;
use crate::types::shown;

const FORMS: &str = "use a directory, sftp://HOST/PATH, HOST:PATH, smb://HOST/SHARE, dav://, davs:// or rclone:REMOTE:PATH";

#[derive(Debug, PartialEq)]
pub enum Address {
    Directory(PathBuf),
    Ssh {
        /// `[USER@]HOST`, where an IPv6 address is in brackets.
        login: String,
        port: Option<u16>,
        /// From the home directory, unless it is absolute.
        path: OsString,
    },
    /// A URL that gvfs knows.
    Gvfs(String),
    /// `REMOTE:PATH`.
    Rclone(OsString),
}

impl Address {
    /// Whether `text` names a directory by its form alone.
    pub fn is_path(text: &OsStr) -> bool {
        let first = text.as_bytes().iter().find(|byte| b"/:".contains(byte));
        first != Some(&b':')
    }

    pub fn parse(text: &OsStr) -> Result<Self, Failure> {
        if Self::is_path(text) {
            return Ok(Self::Directory(text.into()));
        }
        parse_remote(text.as_bytes()).map_err(|cause| {
            Failure::usage(format!(
                "{}: {cause}",
                shown(without_password(text).as_ref())
            ))
        })
    }

    /// What to call its folder.
    pub fn name(&self) -> OsString {
        let (host, path) = match self {
            Self::Directory(path) => (&b""[..], path.as_os_str().as_bytes().to_vec()),
            Self::Ssh { login, path, .. } => (login.as_bytes(), path.as_bytes().to_vec()),
            Self::Gvfs(url) => (&b""[..], percent_decode(url.as_bytes()).collect()),
            Self::Rclone(remote) => {
                let (remote, path) = split(remote.as_bytes(), b":").unwrap_or_default();
                (remote, path.to_vec())
            }
        };
        let name = Path::new(OsStr::from_bytes(&path))
            .file_name()
            .map(OsStr::as_bytes);
        let host = host
            .rsplit(|&byte| byte == b'@')
            .next()
            .filter(|host| !host.is_empty());
        OsStr::from_bytes(name.or(host).unwrap_or(b"share")).to_owned()
    }
}

fn split<'a>(text: &'a [u8], separator: &[u8]) -> Option<(&'a [u8], &'a [u8])> {
    let start = text
        .windows(separator.len())
        .position(|found| found == separator)?;
    Some((&text[..start], &text[start + separator.len()..]))
}

fn parse_remote(text: &[u8]) -> Result<Address, String> {
    if text.iter().any(u8::is_ascii_control) {
        return Err("an address cannot hold control characters".into());
    }
    if let Some(remote) = text.strip_prefix(b"rclone:") {
        return match split(remote, b":") {
            Some((name, _)) if is_word(name, b"_-.+@ ") => {
                Ok(Address::Rclone(OsStr::from_bytes(remote).into()))
            }
            _ => Err("expected rclone:REMOTE:PATH, with a remote from `rclone listremotes`".into()),
        };
    }
    if let Some((scheme, rest)) = split(text, b"://").filter(|(scheme, _)| is_word(scheme, b"+-")) {
        return parse_url(&String::from_utf8_lossy(scheme).to_lowercase(), rest);
    }
    let host_end = split(text, b"]:")
        .map(|(host, _)| host.len() + 1)
        .filter(|&end| !text[..end].contains(&b'/'));
    let colon = host_end
        .or_else(|| text.iter().position(|&byte| byte == b':'))
        .ok_or(FORMS)?;
    // SFTP starts in the home directory, and has no shell to expand a tilde.
    let path = match &text[colon + 1..] {
        b"~" => b"",
        path => path.strip_prefix(b"~/").unwrap_or(path),
    };
    Ok(Address::Ssh {
        login: login(&text[..colon])?,
        port: None,
        path: OsStr::from_bytes(path).into(),
    })
}

fn parse_url(scheme: &str, rest: &[u8]) -> Result<Address, String> {
    let (authority, path) = rest.split_at(
        rest.iter()
            .position(|&byte| byte == b'/')
            .unwrap_or(rest.len()),
    );
    if split(authority, b"@").is_some_and(|(user, _)| user.contains(&b':')) {
        return Err("leave the password out; it is asked for, and stashfs stores none".into());
    }
    let path = OsString::from_vec(percent_decode(path).collect());
    if path.as_bytes().contains(&0) {
        return Err("an address cannot hold control characters".into());
    }
    match scheme {
        "file" if authority.is_empty() => Ok(Address::Directory(path.into())),
        "sftp" | "ssh" => {
            let colon = authority.iter().rposition(|&byte| byte == b':').filter(|_| !authority.ends_with(b"]"));
            let port = colon.map(|colon| String::from_utf8_lossy(&authority[colon + 1..]).parse());
            Ok(Address::Ssh {
                login: login(&Vec::from_iter(percent_decode(&authority[..colon.unwrap_or(authority.len())])))?,
                port: port.transpose().map_err(|_| "the port is not a number up to 65535")?,
                path,
            })
        }
        "smb" if Path::new(&path).file_name().is_none() => Err("name the share too, as in smb://HOST/SHARE".into()),
        "smb" | "dav" | "davs" if !authority.is_empty() => {
            let rest = str::from_utf8(rest).map_err(|_| "the address is not UTF-8")?;
            Ok(Address::Gvfs(format!("{scheme}://{rest}")))
        }
        "ftp" | "ftps" => Err("FTP gives no reliable times and cannot replace a file safely, so saves could be lost; use the server's sftp:// or dav:// address".into()),
        "http" | "https" => Err("for WebDAV, write dav:// in place of http://, or davs:// in place of https://".into()),
        _ => Err(format!("this kind of address is not known; {FORMS}")),
    }
}

fn login(text: &[u8]) -> Result<String, String> {
    let at = text.iter().rposition(|&byte| byte == b'@');
    let host = &text[at.map_or(0, |at| at + 1)..];
    let is_host = match host
        .strip_prefix(b"[")
        .and_then(|host| host.strip_suffix(b"]"))
    {
        Some(numeric) => is_word(numeric, b":.%"),
        None => is_word(host, b"_-."),
    };
    if is_host && at.is_none_or(|at| is_word(&text[..at], b"_-.@\\")) {
        Ok(String::from_utf8_lossy(text).into())
    } else {
        Err(format!("this is not a user and host name; {FORMS}"))
    }
}

fn is_word(text: &[u8], signs: &[u8]) -> bool {
    let is_allowed = |byte: &u8| byte.is_ascii_alphanumeric() || signs.contains(byte);
    !text.is_empty() && !text.starts_with(b"-") && text.iter().all(is_allowed)
}

/// For messages, which may end up in a log.
fn without_password(text: &OsStr) -> OsString {
    let shortened = split(text.as_bytes(), b"://").and_then(|(scheme, rest)| {
        let (user, host) = split(rest, b"@")?;
        Some([scheme, b"://", split(user, b":")?.0, b"@", host].concat())
    });
    shortened.map_or(text.to_owned(), OsString::from_vec)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ssh(login: &str, port: Option<u16>, path: &str) -> Address {
        Address::Ssh {
            login: login.into(),
            port,
            path: path.into(),
        }
    }

    #[test]
    fn each_form_is_understood_and_names_its_folder() {
        for (text, address, name) in [
            ("/mnt/a:b/", Address::Directory("/mnt/a:b".into()), "a:b"),
            (
                "file:///mnt/my%20team",
                Address::Directory("/mnt/my team".into()),
                "my team",
            ),
            (
                "sftp://nas/srv/my%20team",
                ssh("nas", None, "/srv/my team"),
                "my team",
            ),
            ("SFTP://ann@nas:2222", ssh("ann@nas", Some(2222), ""), "nas"),
            ("sftp://[::1]/a", ssh("[::1]", None, "/a"), "a"),
            (
                "ann@[::1]:$(a); -b",
                ssh("ann@[::1]", None, "$(a); -b"),
                "$(a); -b",
            ),
            ("nas:~/work", ssh("nas", None, "work"), "work"),
            ("nas:work/..", ssh("nas", None, "work/.."), "nas"),
            (
                "smb://ann@nas/a%20b/",
                Address::Gvfs("smb://ann@nas/a%20b/".into()),
                "a b",
            ),
            (
                "rclone:my drive:",
                Address::Rclone("my drive:".into()),
                "my drive",
            ),
        ] {
            let parsed = Address::parse(text.as_ref()).unwrap();
            assert_eq!(parsed.name(), name, "{text}");
            assert_eq!(parsed, address);
        }
    }

    #[test]
    fn what_could_become_an_option_or_store_a_password_is_refused() {
        for (text, cause) in [
            ("-oProxyCommand=x:a", "not a user and host"),
            ("sftp://-oProxyCommand=x/a", "not a user and host"),
            ("sftp://%2Dv@nas/a", "not a user and host"),
            ("nas,allow_other:a", "not a user and host"),
            ("nas:a\nb", "control characters"),
            ("sftp://nas:ssh/a", "port"),
            ("rclone:--config=x:a", "listremotes"),
            ("rclone::local:a", "listremotes"),
            (
                "smb://ann:secret@nas/a",
                "smb://ann@nas/a: leave the password out",
            ),
            ("smb://nas/", "name the share"),
            ("ftp://nas/a", "FTP gives no"),
            ("gopher://nas/a", "not known"),
        ] {
            let message = Address::parse(text.as_ref()).unwrap_err().message;
            assert!(message.contains(cause), "{text}: {message}");
        }
    }
}
