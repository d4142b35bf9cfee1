//! `-o`: mount options.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use nix::mount::MsFlags;
use nix::unistd::{Gid, Group, Uid, User};

use super::user::Account;
use crate::console::{self, Failure, duration};
use crate::overlay::{Policy, Settings};
use crate::types::Bytes;

pub const HELP: &str = "\
Mount options:
  remote=PATH          the share, when the source is only a label
  timeout=5s           a share call stuck for this long takes the link offline
  reconnect=auto       or manual: stay offline until `reconnect`, `sync` or `probe`
  fresh=3s             how long what was seen on the share is trusted
  delay=1s             how long a change rests before it is sent
  conflict=ask         or both, mine, theirs: for what cannot be merged
  verify=auto          or always: compare content of any size before replacing
  write=behind         or through: a call returns once the share has the change
  upload=replace       or patch: write only a large file's changed blocks
  transfers=32         parallel calls on the share
  bwlimit=RATE         bytes a second, as in 500k
  cache-size=SIZE      evict the least recently used files beyond this
  min-free=SIZE        or to keep this free; by default 5% of the disk, up to 2G
  history-size=SIZE    by default 10% of the disk, up to 20G; the oldest go first
  max-deletes=N        a larger batch of deletions waits until `retry`
  passthrough=auto     or off: never let the kernel use cache files directly
  device=NAME          this device's name; by default the host name
  peer=CARRIER         a directory or ssh address to exchange with when present
  nearby=off           or on: exchange with trusted devices on the network
  nearby-port=N        where they reach this one; by default any free port
  uid=USER,gid=GROUP   show the share's files as owned by these
  setuid=USER          mount as root, then run as USER
  console-group=GROUP  let GROUP use the commands too
  ro, allow_other      as usual";

/// Options that the kernel applies: the word that sets each, and the word that clears it.
pub const FLAGS: [(&str, &str, MsFlags); 6] = [
    (
        "nosymfollow",
        "symfollow",
        MsFlags::from_bits_retain(libc::MS_NOSYMFOLLOW),
    ),
    ("ro", "rw", MsFlags::MS_RDONLY),
    ("noexec", "exec", MsFlags::MS_NOEXEC),
    ("noatime", "atime", MsFlags::MS_NOATIME),
    ("sync", "async", MsFlags::MS_SYNCHRONOUS),
    ("dirsync", "nodirsync", MsFlags::MS_DIRSYNC),
];

/// Meant for mount(8), always in force, or without meaning here. `mount.fuse3` adds `suid` and
/// `dev` unasked, and a share is never trusted with either.
const WITHOUT_EFFECT: &str = "defaults auto noauto user nouser users owner group nofail _netdev comment \
    suid nosuid dev nodev default_permissions relatime norelatime strictatime nostrictatime diratime nodiratime \
    lazytime nolazytime iversion noiversion mand nomand silent loud uhelper helper seclabel";

/// The name becomes part of a file name.
const LONGEST_DEVICE: usize = 64;

pub struct Options {
    pub settings: Settings,
    pub remote: Option<PathBuf>,
    pub user: Option<Account>,
    /// SELinux labels, as the kernel takes them.
    pub contexts: Vec<String>,
    pub console_group: Option<Gid>,
    pub flags: MsFlags,
}

impl Options {
    /// Later options override earlier ones. `sloppy` lets unknown ones pass.
    pub fn parse(lists: &[OsString], sloppy: bool) -> Result<Self, Failure> {
        let mut options = Self {
            settings: Settings::default(),
            remote: None,
            user: None,
            contexts: Vec::new(),
            console_group: None,
            flags: MsFlags::empty(),
        };
        for list in lists {
            for option in split(list.as_bytes())? {
                let mut halves = option.splitn(2, |byte| *byte == b'=');
                let key = String::from_utf8_lossy(halves.next().unwrap_or_default());
                let value = halves.next();
                let is_known = options
                    .set(&key, value)
                    .map_err(|cause| Failure::usage(format!("option {option}: {cause}")))?;
                if !is_known && !sloppy {
                    return Err(Failure::usage(format!(
                        "unknown option {option}; `stashfs mount --help` lists them"
                    )));
                }
            }
        }
        options.settings.read_only = options.flags.contains(MsFlags::MS_RDONLY);
        options.settings.sync_writes = options.flags.contains(MsFlags::MS_SYNCHRONOUS);
        options.settings.sync_names = options
            .flags
            .intersects(MsFlags::MS_SYNCHRONOUS | MsFlags::MS_DIRSYNC);
        Ok(options)
    }

    /// Returns whether `key` is known.
    fn set(&mut self, key: &str, value: Option<&[u8]>) -> Result<bool, String> {
        let bytes = || {
            value
                .filter(|value| !value.is_empty())
                .ok_or("needs a value")
        };
        let text = || str::from_utf8(bytes()?).map_err(|_| "the value is not UTF-8");
        let bare = || {
            if value.is_none() {
                Ok(())
            } else {
                Err("takes no value")
            }
        };
        let settings = &mut self.settings;
        match key {
            "remote" => self.remote = Some(OsStr::from_bytes(bytes()?).into()),
            "timeout" => {
                let timeout = duration(text()?)?;
                if timeout.is_zero() {
                    return Err("cannot be zero".into());
                }
                settings.timeout = timeout;
            }
            "reconnect" => {
                settings.auto_reconnect = one_of(text()?, [("auto", true), ("manual", false)])?
            }
            "fresh" => settings.fresh = duration(text()?)?,
            "delay" => settings.delay = duration(text()?)?,
            "conflict" => {
                let policies = [
                    ("ask", Policy::Ask),
                    ("both", Policy::Both),
                    ("mine", Policy::Mine),
                    ("theirs", Policy::Theirs),
                ];
                settings.conflict = one_of(text()?, policies)?;
            }
            "verify" => {
                settings.verify_always = one_of(text()?, [("auto", false), ("always", true)])?
            }
            "write" => {
                settings.write_through = one_of(text()?, [("behind", false), ("through", true)])?
            }
            "upload" => settings.patch = one_of(text()?, [("replace", false), ("patch", true)])?,
            "passthrough" => {
                settings.passthrough = one_of(text()?, [("auto", true), ("off", false)])?
            }
            "transfers" => settings.transfers = console::transfers(text()?)?,
            "bwlimit" => settings.bwlimit = Some(console::rate(text()?)?),
            "cache-size" => settings.cache_size = Some(console::bytes(text()?)?),
            "min-free" => settings.min_free = Some(console::bytes(text()?)?),
            "history-size" => settings.history_size = Some(console::bytes(text()?)?),
            "max-deletes" => {
                settings.max_deletes =
                    Some(text()?.parse().map_err(|_| "expected a number of files")?)
            }
            "device" => settings.device = device(text()?)?,
            "peer" => settings.peer = Some(OsStr::from_bytes(bytes()?).into()),
            "nearby" => settings.nearby = one_of(text()?, [("off", false), ("on", true)])?,
            "nearby-port" => {
                settings.nearby_port = text()?
                    .parse()
                    .map_err(|_| "expected a number up to 65535")?
            }
            "uid" => {
                settings.uid = Some(
                    text()?
                        .parse()
                        .or_else(|_| user(text()?).map(|user| user.uid.as_raw()))?,
                )
            }
            "gid" => settings.gid = Some(group(text()?)?.as_raw()),
            "setuid" => self.user = Some(account(text()?)?),
            "context" | "fscontext" | "defcontext" | "rootcontext" => {
                self.contexts.push(format!("{key}=\"{}\"", text()?))
            }
            "console-group" => self.console_group = Some(group(text()?)?),
            "allow_other" => {
                bare()?;
                settings.allow_other = true;
            }
            "remount" => {
                return Err("`stashfs set` changes bwlimit and transfers; for others, unmount and mount again".into());
            }
            _ => match FLAGS.iter().find(|(on, off, _)| key == *on || key == *off) {
                Some((on, _, flag)) => {
                    bare()?;
                    self.flags.set(*flag, key == *on);
                }
                None => {
                    let is_for_others = key.starts_with("x-") || key.starts_with("X-");
                    return Ok(is_for_others || WITHOUT_EFFECT.split(' ').any(|known| known == key));
                }
            },
        }
        Ok(true)
    }
}

/// As in fstab, double quotes protect a comma.
fn split(list: &[u8]) -> Result<Vec<Bytes>, Failure> {
    let mut quoted = false;
    let pieces = list.split(|byte| {
        if *byte == b'"' {
            quoted = !quoted;
        }
        *byte == b',' && !quoted
    });
    let unquoted = |piece: &[u8]| {
        piece
            .iter()
            .copied()
            .filter(|byte| *byte != b'"')
            .collect::<Vec<_>>()
            .into()
    };
    let options = pieces
        .filter(|piece| !piece.is_empty())
        .map(unquoted)
        .collect();
    if quoted {
        return Err(Failure::usage(format!(
            "options {}: a quote is not closed",
            Bytes::from(list)
        )));
    }
    Ok(options)
}

fn one_of<T, const N: usize>(text: &str, choices: [(&str, T); N]) -> Result<T, String> {
    let expected = format!(
        "expected one of {}",
        choices.each_ref().map(|(name, _)| *name).join(", ")
    );
    choices
        .into_iter()
        .find(|(name, _)| *name == text)
        .map(|(_, choice)| choice)
        .ok_or(expected)
}

fn device(name: &str) -> Result<String, String> {
    if name.len() > LONGEST_DEVICE
        || name.contains(|letter: char| letter == '/' || letter.is_control())
    {
        return Err(format!(
            "expected up to {LONGEST_DEVICE} bytes, with no slash or control character"
        ));
    }
    Ok(name.into())
}

fn user(name: &str) -> Result<User, String> {
    let found = name.parse().map_or_else(
        |_| User::from_name(name),
        |number| User::from_uid(Uid::from_raw(number)),
    );
    found.ok().flatten().ok_or("there is no such user".into())
}

/// A number needs no entry in the user database, which at boot may not answer yet.
fn account(name: &str) -> Result<Account, String> {
    match (user(name), name.parse()) {
        (Ok(user), _) => Ok(Account {
            uid: user.uid,
            known: Some(user),
        }),
        (Err(_), Ok(number)) if number != u32::MAX => Ok(Account {
            uid: Uid::from_raw(number),
            known: None,
        }),
        (Err(cause), _) => Err(format!(
            "{cause}; one from a directory service is known at boot only by number"
        )),
    }
}

fn group(name: &str) -> Result<Gid, String> {
    let found = name
        .parse()
        .ok()
        .map(Gid::from_raw)
        .or_else(|| Some(Group::from_name(name).ok()??.gid));
    found.ok_or("there is no such group".into())
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use proptest::test_runner::TestRunner;

    use super::*;
    use crate::console::Exit;

    fn parse(list: &str) -> Result<Options, Failure> {
        Options::parse(&[list.into()], false)
    }

    #[test]
    fn an_fstab_line_is_understood() {
        let list = r#"rw,nosuid,_netdev,x-systemd.automount,,remote="/mnt/a,b=c",delay=0,fresh=500ms,ro,uid=root,gid=7"#;
        let Options {
            settings,
            remote,
            flags,
            ..
        } = parse(list).unwrap();
        assert_eq!(remote, Some("/mnt/a,b=c".into()));
        assert_eq!(
            (settings.delay, settings.fresh),
            (Duration::ZERO, Duration::from_millis(500))
        );
        assert_eq!(
            (settings.uid, settings.gid, settings.read_only, flags),
            (Some(0), Some(7), true, MsFlags::MS_RDONLY)
        );
        assert!(!parse("ro,rw").unwrap().settings.read_only);
    }

    #[test]
    fn a_bad_option_is_refused_by_name() {
        let bad = "colour timeout=0 delay fresh=soon conflict=newest transfers=0 device=a/b ro=1 allow_other=no \
                   setuid=no-such-user console-group=no-such-group remote= remount remote=\"a";
        for option in bad.split(' ') {
            let failure = parse(&format!("rw,{option}")).err().unwrap();
            assert!(
                failure.exit == Exit::Usage && failure.message.contains(option),
                "{failure:?}"
            );
        }
    }

    #[test]
    fn sloppiness_excuses_unknown_options_but_not_bad_values() {
        assert!(Options::parse(&["colour=red".into()], true).is_ok());
        assert!(Options::parse(&["delay=red".into()], true).is_err());
    }

    #[test]
    fn any_list_is_taken_or_refused_harmlessly() {
        let lists = r#"((delay|fresh|transfers|device|remote|ro|\x1b)=?[0-9a-z.é"\x00-\x1f -]{0,12},?){0,4}"#;
        let outcome = TestRunner::deterministic().run(&lists, |list| {
            assert!(
                parse(&list)
                    .err()
                    .is_none_or(|failure| !failure.message.contains(char::is_control))
            );
            Ok(())
        });
        outcome.unwrap();
    }
}
