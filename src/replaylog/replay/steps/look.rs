//! Looking at one name on the share, closely enough to act on it.

use std::io::{Seek, Write};
use std::path::Path;

use tempfile::SpooledTempFile;

use super::{Context, Fault};
use crate::cache::{Base, Node, Place, Theirs};
use crate::replaylog::plan::verdict::{self, ALWAYS_COMPARED};
use crate::replaylog::replay::moves::{Above, UNDECIDED_FOR};
use crate::types::{Hash, Kind, Name, shown};

#[derive(Clone, Copy, PartialEq)]
pub enum Depth {
    /// Nothing is read, and an unmoved stamp is believed. A closer look must follow before anything
    /// is replaced.
    First,
    /// Content is compared where the stamp is not enough, and is at hand afterwards if it differs.
    Close,
    /// As `Close`, where only the verdict matters.
    Verdict,
}

pub struct Sighting {
    pub theirs: Theirs,
    pub links: u32,
    /// The content, if it was read and there was room for it.
    pub copy: Option<SpooledTempFile>,
}

impl Context {
    /// What the share has at `place`. `known` is what it is expected to have.
    pub(super) fn look(
        &self,
        place: &Place,
        known: Option<&Base>,
        depth: Depth,
    ) -> Result<Option<Sighting>, Fault> {
        let Some(path) = self.path_of(place) else {
            return Ok(None);
        };
        self.look_at(&path, place, known, depth)
    }

    pub(super) fn look_at(
        &self,
        path: &Path,
        place: &Place,
        known: Option<&Base>,
        depth: Depth,
    ) -> Result<Option<Sighting>, Fault> {
        // It would be read whatever its stamp, so asking for that first is a round trip wasted.
        let small =
            known.is_some_and(|known| known.hash.is_some() && known.stamp.size < ALWAYS_COMPARED);
        if small
            && depth == Depth::Close
            && let Some(read) = self.read_theirs(path, place, known, true)?
        {
            return Ok(Some(read));
        }
        let began = self.clock.now();
        let Some(stat) = self.remote.stat(path)? else {
            return Ok(None);
        };
        let believed = known.filter(|known| match depth {
            Depth::First => known.stamp == stat.stamp,
            _ => verdict::stamp_suffices(known, stat.stamp, self.store.settings.verify_always),
        });
        let differs =
            known.is_none_or(|known| known.hash.is_none() || known.stamp.size != stat.stamp.size);
        let is_read = depth == Depth::Close || (depth == Depth::Verdict && !differs);
        if stat.kind == Kind::File && believed.is_none() && is_read {
            let read = self
                .read_theirs(path, place, known, depth != Depth::Verdict)?
                .ok_or(Fault::Replan)?;
            return Ok(Some(read));
        }
        let mut theirs = Theirs::new(place.clone(), &stat, began);
        if stat.kind == Kind::File
            && let Some(known) = believed
        {
            theirs.base.hash = known.hash;
            theirs.base.version = known.version;
            theirs.base.unsettled = known.unsettled;
        }
        Ok(Some(Sighting {
            theirs,
            links: stat.links,
            copy: None,
        }))
    }

    pub(super) fn read_theirs(
        &self,
        path: &Path,
        place: &Place,
        known: Option<&Base>,
        keep: bool,
    ) -> Result<Option<Sighting>, Fault> {
        let began = self.clock.now();
        let mut hasher = blake3::Hasher::new();
        let mut copy = keep.then(|| {
            tempfile::spooled_tempfile_in(ALWAYS_COMPARED as usize, self.store.home.scratch())
        });
        let fetched = self.remote.read(path, 0..u64::MAX, &mut |bytes| {
            self.throttle.take(bytes.len() as u64, &|| false);
            hasher.update(bytes);
            // A full disk must not stop the check: most often the file has not changed, and no copy
            // is needed.
            if let Some(file) = &mut copy
                && file.write_all(bytes).is_err()
            {
                copy = None;
            }
            Ok(())
        })?;
        let Some(fetched) = fetched else {
            return Ok(None);
        };
        let mut theirs = Theirs::new(place.clone(), &fetched.stat, began);
        theirs.base.hash = Some(hasher.finalize().into());
        theirs.base.version = known
            .filter(|known| known.hash == theirs.base.hash)
            .and_then(|known| known.version);
        if let Some(file) = &mut copy
            && file.rewind().is_err()
        {
            copy = None;
        }
        Ok(Some(Sighting {
            theirs,
            links: fetched.stat.links,
            copy,
        }))
    }

    /// Whether our own copy of a version is gone or torn.
    pub(super) fn lacks(&self, hash: &Hash) -> bool {
        self.store.copy_version(hash, &mut std::io::sink()).is_err()
    }

    /// Stores what is about to be replaced if we lack it.
    pub(super) fn keep_if_lacking(&self, there: &mut Sighting) {
        let (Some(hash), Some(copy)) = (there.theirs.base.hash, &mut there.copy) else {
            return;
        };
        // A full disk must not stop replay, which is the way to free it.
        if self.lacks(&hash)
            && let Err(error) = self
                .store
                .history
                .store(copy)
                .and_then(|_| self.store.history.sync())
        {
            tracing::warn!("cannot keep the version that is replaced: {error}");
        }
    }

    /// Something answers to `place` on the share. Fails if that is really another name, which the
    /// share folds to it.
    pub(super) fn check_name(&self, node: &Node, place: &Place) -> Result<(), Fault> {
        let dir = {
            let state = self.state();
            if state
                .listings
                .dir(place.parent)
                .is_some_and(|dir| dir.shadowed.contains(&place.name))
            {
                return Ok(());
            }
            state.tree().share_path(place.parent).ok_or(Fault::Replan)?
        };
        let names: Vec<Name> = self
            .lister
            .list_and_sweep(&dir)?
            .ok_or(Fault::Replan)?
            .into_iter()
            .map(|(name, _)| name)
            .collect();
        let mut state = self.state();
        state.note_shadowed(place.parent, names.iter());
        if names.contains(&place.name) {
            return Ok(());
        }
        let folded = verdict::folded(&place.name);
        let Some(other) = names.iter().find(|name| verdict::folded(name) == folded) else {
            return Ok(());
        };
        let is_free_to_move = |it: &Node| {
            it.is_displaced() && it.place.is_some() && it.conflict.is_none() && it.problem.is_none()
        };
        match state.tree().owner(&place.sibling(other.clone())) {
            Some(owner) if owner.id == node.id => Err(Fault::Park),
            // Its own rename may need our old name, in a spelling that the planner takes for
            // another.
            Some(owner)
                if is_free_to_move(owner)
                    && is_free_to_move(node)
                    && node.base_place().is_some_and(|old| !old.name.is_reserved()) =>
            {
                Err(Fault::Park)
            }
            Some(owner) if owner.is_displaced() => Err(Fault::Wait(owner.id)),
            _ => Err(Fault::Problem(format!(
                "the share takes this name for {}; rename one of them",
                shown(other.as_path())
            ))),
        }
    }

    /// Whether a directory above `place` has moved or gone on the share, so that what the step has
    /// seen there means nothing. The tree then shows that, whichever step noticed it first.
    pub(super) fn notice_missing_parent(&self, place: &Place) -> Result<bool, Fault> {
        let above = match self.lister.lease_path(place.parent)? {
            Some(lease) => self.lister.check_dirs(&lease, false, None)?,
            None => Above::AllThere,
        };
        let was_misled = self.state().listings.misled.remove(place);
        match above {
            Above::AllThere => Ok(was_misled),
            Above::Changed => Ok(true),
            Above::Undecided => Err(Fault::Later(UNDECIDED_FOR)),
        }
    }
}
