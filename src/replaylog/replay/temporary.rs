//! Our temporary names on the share, and clearing up those that a colleague's rename of their
//! directory carried off.

use std::path::Path;

use nix::errno::Errno;

use super::observe::Lister;
use super::steps::Fault;
use crate::cache::Intent;
use crate::remote::{Remote, Stat};
use crate::replaylog::store::state::State;
use crate::types::{CLAIM, Id, Kind, Name, TEMPORARY, VersionId};

/// What a temporary name is for, by how it goes on after the cache's mark. One that fits none of
/// these is an upload's.
const MOVING: &str = "moving-";
const ASIDE: &str = "aside-";
const HOLDER: &str = "holder-";

/// It ends as `name` does, so that a person can tell what it is.
fn name_for(purpose: &str, mark: &str, id: Id, name: &[u8]) -> Name {
    let plain = |byte: &u8| {
        if byte.is_ascii_alphanumeric() || *byte == b'.' {
            char::from(*byte)
        } else {
            '_'
        }
    };
    let hint: String = name[name.len().saturating_sub(48)..]
        .iter()
        .map(plain)
        .collect();
    format!(
        "{TEMPORARY}{mark}-{purpose}{}-{}",
        id.0,
        hint.trim_end_matches('.')
    )
    .as_str()
    .into()
}

/// For something of the share's that is between two names.
pub fn parked_name(mark: &str, id: Id, name: &[u8]) -> Name {
    name_for(MOVING, mark, id, name)
}

/// For what a step displaces, until it has been checked.
pub fn aside_name(mark: &str, id: Id, name: &[u8]) -> Name {
    name_for(ASIDE, mark, id, name)
}

/// What a step with no upload writes into its claim. No file has this name.
pub fn holder_name(mark: &str, id: Id) -> Name {
    name_for(HOLDER, mark, id, b"x")
}

/// Whether this is the name of some cache's upload, which is never the only copy of anything.
pub fn is_upload(name: &Name) -> bool {
    let is_plain = |rest: &[u8]| {
        rest.iter()
            .all(|byte| byte.is_ascii_hexdigit() || *byte == b'-')
    };
    name.strip_prefix(TEMPORARY.as_bytes())
        .is_some_and(is_plain)
}

/// The end of a name under which one of the share's own files is hidden.
fn hidden_file(rest: &[u8]) -> Option<&[u8]> {
    rest.strip_prefix(MOVING.as_bytes())
        .or_else(|| rest.strip_prefix(ASIDE.as_bytes()))
}

/// For a parked file that nothing will move on. Another device may have recovered one of the same
/// name.
fn recovered_name(rest: &[u8], taken: &[(Name, Stat)]) -> Name {
    let name = |number: usize| {
        let prefix = if number == 1 {
            "recovered-".into()
        } else {
            format!("recovered{number}-")
        };
        Name::from([prefix.as_bytes(), rest].concat())
    };
    (1..)
        .map(name)
        .find(|name| taken.iter().all(|it| it.0 != *name))
        .unwrap_or_else(|| name(1))
}

/// Removes a temporary file, and says whether it was there.
pub fn remove(remote: &Remote, path: &Path) -> Result<bool, Fault> {
    match remote.remove(path, Kind::File).map_err(Fault::from) {
        Ok(()) => Ok(true),
        Err(Fault::Refused(errno)) if errno == Errno::ENOENT || remote.stat(path)?.is_none() => {
            Ok(false)
        }
        Err(fault) => Err(fault),
    }
}

impl State {
    /// For a file being uploaded.
    pub(super) fn temporary_name(&mut self) -> Name {
        let unique = VersionId(self.unique());
        format!("{TEMPORARY}{}-{unique:.12}", self.metadata().mark)
            .as_str()
            .into()
    }

    /// What follows this cache's mark in a temporary name of ours.
    pub(super) fn own_temporary<'a>(&self, name: &'a Name) -> Option<&'a [u8]> {
        name.strip_prefix(format!("{TEMPORARY}{}-", self.metadata().mark).as_bytes())
    }

    pub(super) fn uses_temporary(&self, name: &Name) -> bool {
        // The running steps come first: they are few, and nearly always the answer.
        let running = self
            .scheduler
            .running
            .keys()
            .filter_map(|id| self.tree().get(*id));
        running.chain(self.tree().pending()).any(|node| {
            let is_its =
                |purpose| name.starts_with(&name_for(purpose, &self.metadata().mark, node.id, b""));
            let is_acting = match node.intent.as_deref() {
                Some(Intent::Write {
                    temporary: Some(upload),
                    ..
                }) if name.starts_with(upload) => true,
                Some(_) => is_its(ASIDE) || is_its(HOLDER),
                None => false,
            };
            is_acting || node.places().any(|place| place.name == *name)
        })
    }
}

impl Lister {
    /// Lists a directory on the share without its temporary names, and clears up those that nothing
    /// uses.
    pub(super) fn list_and_sweep(&self, dir: &Path) -> Result<Option<Vec<(Name, Stat)>>, Fault> {
        let Some(mut entries) = self.remote.list(dir)? else {
            return Ok(None);
        };
        let temporary: Vec<_> = entries
            .extract_if(.., |(name, _)| name.is_reserved())
            .collect();
        if self.store.settings.read_only {
            return Ok(Some(entries));
        }
        // A refusal leaves it for the next listing.
        for (name, stat) in temporary {
            let path = dir.join(name.as_path());
            if name.starts_with(CLAIM.as_bytes()) {
                let _ = self.claims.sweep_claim(&path);
                continue;
            }
            let state = self.store.state();
            let Some(rest) = state.own_temporary(&name) else {
                continue;
            };
            if state.uses_temporary(&name) {
                continue;
            }
            drop(state);
            if hidden_file(rest).is_none() {
                let _ = self.remote.remove(&path, stat.kind);
            } else if let Ok(visible) = self.reveal(&path, &entries) {
                entries.push((visible, stat));
            }
        }
        Ok(Some(entries))
    }

    /// Gives a file of the share's that is left under a temporary name of ours one that people can
    /// see.
    pub(super) fn reveal(&self, path: &Path, taken: &[(Name, Stat)]) -> Result<Name, Fault> {
        let name = Name::from(path.file_name().unwrap_or_default());
        let rest = self
            .store
            .state()
            .own_temporary(&name)
            .and_then(hidden_file)
            .ok_or(Fault::Replan)?;
        let visible = recovered_name(rest, taken);
        self.remote
            .rename(path, &path.with_file_name(visible.as_path()), false)?;
        Ok(visible)
    }
}
