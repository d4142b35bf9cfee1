//! The engine's side of a guarded change: saying what the name must hold, and clearing up after one
//! that was cut short.

use std::path::Path;

use nix::errno::Errno;

use super::look::Depth;
use super::{Context, Fault};
use crate::cache::{Base, Intent, Node, Place};
use crate::remote::{self, Expected, Guard};
use crate::replaylog::plan::verdict::{self, ALWAYS_COMPARED, Shown};
use crate::replaylog::replay::temporary::{self, aside_name, holder_name};
use crate::replaylog::store::state::By;
use crate::types::{Hash, Kind, Name};

/// A small file is compared by content in the last look itself. A large one would hold the claim
/// for too long.
pub fn expected(kind: Kind, base: &Base) -> Expected {
    let is_large_file = kind == Kind::File && base.stamp.size >= ALWAYS_COMPARED;
    let hash = if is_large_file { None } else { base.hash };
    Expected {
        kind,
        stamp: base.stamp,
        hash,
        access: None,
    }
}

impl Context {
    pub(super) fn guard(
        &self,
        node: &Node,
        path: &Path,
        expected: Option<Expected>,
        upload: Option<Name>,
    ) -> Guard {
        let mark = self.state().metadata().mark.clone();
        let name = path.file_name().unwrap_or_default().as_encoded_bytes();
        Guard {
            expected,
            claim: self.claims.needed_for(path),
            holder: upload.unwrap_or_else(|| holder_name(&mark, node.id)),
            aside: aside_name(&mark, node.id, name),
        }
    }

    /// The result of a guarded call on `path`. `None` if the name held something else, and nothing
    /// was changed.
    pub(super) fn if_expected<T>(
        &self,
        path: &Path,
        outcome: Result<T, remote::Error>,
    ) -> Result<Option<T>, Fault> {
        match outcome {
            Ok(done) => Ok(Some(done)),
            Err(remote::Error::Unexpected) => Ok(None),
            Err(remote::Error::Claimed) => {
                self.claims.meet_claim(path)?;
                Err(Fault::Claimed)
            }
            Err(error) => Err(error.into()),
        }
    }

    /// Removes the claim and the aside name that the node's intent may have left.
    pub(super) fn clear_up(&self, node: &Node, intent: &Intent) -> Result<(), Fault> {
        let place = match intent {
            Intent::Mkdir { .. } => None,
            Intent::Remove => node.base_place(),
            Intent::Move { to: at } | Intent::Write { at, .. } => Some(at),
        };
        let Some(place) = place else { return Ok(()) };
        let Some(path) = self.path_of(place) else {
            return Ok(());
        };
        self.clear_aside(node, intent, place, &path)?;
        self.claims.clear_own_claim(&path)
    }

    fn clear_aside(
        &self,
        node: &Node,
        intent: &Intent,
        place: &Place,
        path: &Path,
    ) -> Result<(), Fault> {
        let (aside, known) = {
            let state = self.state();
            let name = aside_name(&state.metadata().mark, node.id, &place.name);
            (
                path.with_file_name(name.as_path()),
                state
                    .tree()
                    .owner(place)
                    .and_then(|owner| owner.base.clone()),
            )
        };
        let (ours, source): (Option<Hash>, _) = match intent {
            Intent::Write {
                hash, temporary, ..
            } => (
                Some(*hash),
                temporary
                    .as_ref()
                    .map(|name| path.with_file_name(name.as_path())),
            ),
            Intent::Move { .. } => (None, node.base_place().and_then(|from| self.path_of(from))),
            _ => (None, None),
        };
        let Some(found) = self.look_at(&aside, place, known.as_ref(), Depth::Close)? else {
            return Ok(());
        };
        let shown = verdict::compare(node.kind, known.as_ref(), ours, Some(&found.theirs));
        let in_place = self
            .look_at(path, place, Some(&found.theirs.base), Depth::Verdict)?
            .map(|there| there.theirs);
        let is_known = matches!(shown, Shown::Base | Shown::Mine);
        let is_spare = match (
            verdict::compare(node.kind, Some(&found.theirs.base), None, in_place.as_ref()),
            source,
        ) {
            // The act never came, and this is a second name.
            (Shown::Base, _) => true,
            // SMB may remove a rename's target and then refuse the rename.
            (Shown::Nothing, Some(source)) if self.remote.stat(&source)?.is_some() => false,
            _ => is_known,
        };
        if is_spare {
            temporary::remove(&self.remote, &aside)?;
            return Ok(());
        }
        match self.remote.rename(&aside, path, false) {
            Err(remote::Error::Refused(Errno::EEXIST)) => self.report_displaced(place, &aside),
            put_back => Ok(put_back?),
        }
    }

    fn report_displaced(&self, place: &Place, aside: &Path) -> Result<(), Fault> {
        let beside = self
            .remote
            .list(aside.parent().ok_or(Fault::Replan)?)?
            .unwrap_or_default();
        let visible = self.lister.reveal(aside, &beside)?;
        let mut state = self.state();
        let detail =
            format!("somebody saved it just as it was replaced; their version is {visible}");
        let event = state.event("recovered", &state.tree().path_of(place), detail);
        state.expire(place.parent);
        Ok(state.commit(By::Us, vec![event])?)
    }
}
