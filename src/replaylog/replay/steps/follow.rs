//! When a node's base is gone from the share: was it renamed, or deleted?

use std::path::{Path, PathBuf};
use std::time::Duration;

use super::look::Depth;
use super::stillness::PATIENCE;
use super::{Context, Done, Fault, Outcome};
use crate::cache::{Base, Content, Node, Place};
use crate::replaylog::replay::moves::{Search, Stake, Start, UNDECIDED_FOR, is_named_after};
use crate::replaylog::store::state::By;
use crate::types::{Kind, Safeguard, Stamp};

/// Files of the right size that one search reads, of those with the same name and again of the
/// rest.
const CANDIDATES: usize = 64;

impl Context {
    /// The share no longer has the node. An edit follows a rename, and otherwise survives under its
    /// own name.
    pub(super) fn on_base_missing(&self, planned: &Node) -> Done {
        let base = planned.base.as_ref().ok_or(Fault::Replan)?;
        self.lister.verify_share(false)?;
        if self.notice_missing_parent(&base.place)? {
            return Err(Fault::Replan);
        }
        if planned.kind == Kind::File && planned.is_edited() {
            if !planned.is_displaced() && self.follow_with_edit(planned, base)? {
                return Ok(Outcome::Learned);
            }
        } else if !self.lister.trace(&[planned.id], None, None)?.is_empty() {
            return Err(Fault::Later(UNDECIDED_FOR));
        }
        let (mut state, node) = self.confirm(planned)?;
        let survives = node.is_edited() || node.is_displaced();
        let detail = match (survives, node.cached.is_some() || node.kind != Kind::File) {
            (true, true) => {
                "it was gone from the share, and is sent again because it was changed here"
            }
            (true, false) => "it was renamed here but is gone from the share, and was never cached",
            (false, _) => "it is gone from the share, so its attributes are not sent",
        };
        let event = state.event_on(if survives { "revived" } else { "gone" }, node.id, detail);
        let mut items = vec![event];
        // What it was renamed over is not deleted for nothing: somebody may have made the same
        // rename already.
        if node.kind == Kind::File
            && node.cached.is_none()
            && let Some(place) = &node.place
            && state
                .tree()
                .owner(place)
                .is_some_and(|over| over.kind == Kind::File && over.intent.is_none())
        {
            items.extend(state.drop_tombstone_at(place));
            state.expire(place.parent);
        }
        state.commit(By::Us, items)?;
        state.expire(base.place.parent);
        state.detach(node, survives)?;
        Ok(Outcome::Learned)
    }

    /// Moves the node to where its latest version on the share has turned up, if there is exactly
    /// one such place. The edit will replace that file, so all of it is compared.
    fn follow_with_edit(&self, planned: &Node, base: &Base) -> Result<bool, Fault> {
        // In a conflict, it is their side that will have moved.
        let (base, mut wanted) = match &planned.conflict {
            Some(conflict) => (&conflict.theirs.base, vec![conflict.theirs.base.clone()]),
            None => {
                // Another device may have sent any of these.
                let as_base = |it: &Content| Base {
                    stamp: it.stamp,
                    hash: it.hash,
                    version: it.version,
                    ..base.clone()
                };
                (
                    base,
                    planned
                        .superseded
                        .iter()
                        .map(as_base)
                        .chain([base.clone()])
                        .collect(),
                )
            }
        };
        wanted.retain(|it| it.hash.is_some() && it.stamp.size > 0);
        if wanted.is_empty() {
            return Ok(false);
        }
        let newcomers = self.newcomers(planned, base, &wanted)?;
        for wanted in wanted {
            match &self.with_content(&newcomers, &wanted, wanted != *base)?[..] {
                [] => {}
                [there] => {
                    self.await_end_of_save(&base.place, &there.place)?;
                    let there = Base {
                        version: wanted.version,
                        ..there.clone()
                    };
                    return self.take_place(planned, there);
                }
                _ => break,
            }
        }
        Ok(false)
    }

    /// The files of a wanted size that have turned up on the share since the edit.
    fn newcomers(
        &self,
        planned: &Node,
        base: &Base,
        wanted: &[Base],
    ) -> Result<Vec<(PathBuf, Stamp)>, Fault> {
        let state = self.state();
        let origin = state.nearest_on_share(base.place.parent);
        let entry = state.scheduler.get(planned.id);
        let is_in_origin = state.tree().share_path(base.place.parent).is_some();
        drop(state);
        let stake = Stake {
            is_precious: true,
            since: entry.map_or(Duration::ZERO, |entry| entry.since),
            ..Stake::default()
        };
        let gone = Vec::from_iter(is_in_origin.then(|| base.place.name.clone()));
        let start = Start {
            origin: &origin,
            gone: &gone,
            entries: None,
            lead: None,
        };
        // Edits share a search, unless it is older than they are.
        let mut surveyed = self.surveyed.lock();
        let began = match *surveyed {
            Some((began, _)) if began >= stake.since => began,
            _ => {
                self.lister.forget_survey();
                self.clock.elapsed()
            }
        };
        let mut search = Search::begin(&self.lister, &start, stake);
        let mut newcomers = Vec::new();
        loop {
            let round = search.next_round()?;
            if round.is_empty() {
                *surveyed = Some((began, self.clock.elapsed()));
                return Ok(newcomers);
            }
            if is_in_origin && search.is_too_early(planned.id, Kind::File, &base.place.name) {
                return Err(Fault::Later(UNDECIDED_FOR));
            }
            for dir in round {
                for (name, stat) in search.possible_newcomers(&dir)?.iter() {
                    let fits = wanted.iter().any(|it| it.stamp.size == stat.stamp.size);
                    if !fits || stat.kind != Kind::File {
                        continue;
                    }
                    let path = dir.join(name.as_path());
                    if search.is_newcomer(&path)? {
                        newcomers.push((path, stat.stamp));
                    }
                }
            }
        }
    }

    /// Those that have this content, and with `is_dated` this mtime.
    fn with_content(
        &self,
        newcomers: &[(PathBuf, Stamp)],
        base: &Base,
        is_dated: bool,
    ) -> Result<Vec<Base>, Fault> {
        let fits = |stamp: &Stamp| {
            stamp.size == base.stamp.size && (!is_dated || stamp.rounds_to(base.stamp))
        };
        let alike = newcomers.iter().filter(|(_, stamp)| fits(stamp));
        // Where a whole directory was renamed, its name tells a file from its copies.
        let (named, others): (Vec<_>, Vec<_>) =
            alike.partition(|(path, _)| path.ends_with(base.place.name.as_path()));
        let mut found = Vec::new();
        for group in [named, others] {
            for (path, _) in group.into_iter().take(CANDIDATES) {
                found.extend(self.if_it_has(path, base)?);
            }
            if !found.is_empty() {
                break;
            }
        }
        Ok(found)
    }

    fn if_it_has(&self, path: &Path, base: &Base) -> Result<Option<Base>, Fault> {
        let Some(place) = self.lister.place_of(path)? else {
            return Ok(None);
        };
        let state = self.state();
        let tree = state.tree();
        // What went into the trash was deleted.
        let is_trashed = tree.is_in_trash(place.parent)
            && !tree.is_in_trash(base.place.parent)
            && Safeguard::VacatedName.is_on();
        if is_trashed || tree.owner(&place).is_some_and(Node::is_pending) {
            return Ok(None);
        }
        drop(state);
        let known = Base {
            unsettled: true,
            ..base.clone()
        };
        let there = match self.look(&place, Some(&known), Depth::Verdict) {
            Err(Fault::Refused(_)) => None,
            there => there?.map(|there| there.theirs.base),
        };
        Ok(there.filter(|there| there.hash == base.hash))
    }

    /// Their program may be about to write the file anew, and then to remove what it has moved
    /// aside.
    fn await_end_of_save(&self, old: &Place, new: &Place) -> Result<(), Fault> {
        let is_like_a_backup = new.parent == old.parent && is_named_after(&new.name, &old.name);
        if is_like_a_backup && self.look(old, None, Depth::First)?.is_none() {
            self.await_stillness(old, None, PATIENCE)?;
        }
        Ok(())
    }

    fn take_place(&self, planned: &Node, there: Base) -> Result<bool, Fault> {
        let (mut state, mut node) = self.confirm(planned)?;
        let to = there.place.clone();
        if node.conflict.is_none() {
            node.rebase(there);
        }
        Ok(state.follow(node, to)?)
    }
}
