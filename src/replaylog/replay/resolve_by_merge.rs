//! Merging a conflict after all, with the user's answer for the places where its sides clash.

use std::fmt::Display;
use std::io;

use super::merging::{Method, SideOrder};
use super::resolve::{Seen, refusal};
use crate::cache::Reason;
use crate::merge::Clashes;
use crate::replaylog::store::Store;
use crate::types::{Id, Kind};

impl Store {
    /// The merged content, and the token for the sides that went into it. Nothing is resolved yet.
    pub fn merge_conflict(
        &self,
        id: Id,
        clashes: Clashes,
        shown: Option<Seen>,
    ) -> io::Result<(Vec<u8>, Seen)> {
        const NOT_FILES: &str = "the conflict is not between the contents of two files";
        if self.state().node(id)?.cached.is_none() {
            return Err(unmergeable(NOT_FILES));
        }
        let mine = self.freeze(id)?;
        let seen = Seen::of(&mine.node);
        let is_as_shown = shown.is_none_or(|shown| shown == seen);
        let (Some(conflict), true) = (&mine.node.conflict, is_as_shown) else {
            return Err(refusal(
                "it has changed since it was shown; look at it again",
            ));
        };
        if conflict.theirs.kind != Kind::File {
            return Err(unmergeable(NOT_FILES));
        }
        if !allows_another_try(&conflict.reason) {
            return Err(unmergeable(&conflict.reason));
        }

        let base = mine.node.conflict_base();
        let unconfirmed = base.and_then(|base| base.unconfirmed.as_deref().copied());
        let unconfirmed = unconfirmed.filter(|hash| *hash != mine.hash);
        let job = self
            .merge_job(&mine, base, unconfirmed.as_slice(), &conflict.theirs.base)
            .map_err(unmergeable)?;
        let Method::BuiltIn(parts, _) = job.method else {
            return Err(unmergeable("a rule leaves its merge to a command"));
        };
        let merger = self.merger.lock();
        let merged = merger.merge(self, &job, parts, clashes, SideOrder::AsGiven)?;
        Ok((merged.map_err(unmergeable)?, seen))
    }
}

/// Whether a merge would meet this cause again, if it still holds. The others are doubts about the
/// sides themselves, which a merge cannot see and a preference does not answer.
fn allows_another_try(reason: &Reason) -> bool {
    match reason {
        Reason::WithDevice { reason, .. } => allows_another_try(reason),
        Reason::Unmerged(_)
        | Reason::MergeUndone
        | Reason::CommandFailed(_)
        | Reason::RuleForbidsMerge
        | Reason::InRepository
        | Reason::NoBase
        | Reason::DamagedBase => true,
        _ => false,
    }
}

fn unmergeable(cause: impl Display) -> io::Error {
    refusal(format!(
        "cannot be merged: {cause}; use --mine, --theirs or --both"
    ))
}
