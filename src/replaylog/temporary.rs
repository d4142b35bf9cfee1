//! Our temporary names on the share, and clearing up those that a colleague's rename of their directory carried off.

use std::path::Path;

use super::engine::Engine;
use super::state::State;
use super::steps::Fault;
use crate::cache::Intent;
use crate::remote::Stat;
use crate::types::{Id, Name, TEMPORARY, VersionId};

/// For something of the share's that is between two names. It ends as its new name does, so that a person can tell
/// what it is.
pub fn parked_name(mark: &str, id: Id, name: &[u8]) -> Name {
    let plain = |byte: &u8| if byte.is_ascii_alphanumeric() || *byte == b'.' { char::from(*byte) } else { '_' };
    let hint: String = name[name.len().saturating_sub(48)..].iter().map(plain).collect();
    format!("{TEMPORARY}{mark}-moving-{}-{}", id.0, hint.trim_end_matches('.')).as_str().into()
}

/// For a parked file that nothing will move on. Another device may have recovered one of the same name.
fn recovered_name(rest: &[u8], taken: &[(Name, Stat)]) -> Name {
    let name = |number: usize| {
        let prefix = if number == 1 { "recovered-".into() } else { format!("recovered{number}-") };
        Name::from([prefix.as_bytes(), rest].concat())
    };
    (1..).map(name).find(|name| taken.iter().all(|it| it.0 != *name)).unwrap_or_else(|| name(1))
}

impl State {
    /// For a file being uploaded.
    pub(super) fn temporary_name(&mut self) -> Name {
        let unique = VersionId(self.unique());
        format!("{TEMPORARY}{}-{unique:.12}", self.facts.mark).as_str().into()
    }

    fn uses_temporary(&self, name: &Name) -> bool {
        // The running steps come first: they are few, and nearly always the answer.
        let running = self.agenda.running.keys().filter_map(|id| self.tree.get(*id));
        running.chain(self.tree.pending()).any(|node| {
            let writing =
                matches!(node.intent.as_deref(), Some(Intent::Write { temporary: Some(it), .. }) if it == name);
            writing || node.places().any(|place| place.name == *name)
        })
    }
}

impl Engine {
    /// Lists a directory on the share without its temporary names, and clears up those of ours that nothing uses.
    pub(super) fn list_and_sweep(&self, dir: &Path) -> Result<Option<Vec<(Name, Stat)>>, Fault> {
        let Some(mut entries) = self.remote.list(dir)? else { return Ok(None) };
        let temporary: Vec<_> = entries.extract_if(.., |(name, _)| name.is_reserved()).collect();
        for (name, stat) in temporary.into_iter().filter(|_| !self.settings.read_only) {
            let stray = {
                let state = self.state();
                let rest = name.strip_prefix(format!("{TEMPORARY}{}-", state.facts.mark).as_bytes());
                rest.filter(|_| !state.uses_temporary(&name))
            };
            let path = dir.join(name.as_path());
            // A refusal leaves it for the next listing.
            match stray.map(|rest| rest.strip_prefix(b"moving-")) {
                Some(None) => drop(self.remote.remove(&path, stat.kind)),
                Some(Some(rest)) => {
                    let visible = recovered_name(rest, &entries);
                    let renamed = self.remote.rename(&path, &dir.join(visible.as_path()), false);
                    entries.extend(renamed.is_ok().then_some((visible, stat)));
                }
                None => {}
            }
        }
        Ok(Some(entries))
    }
}
