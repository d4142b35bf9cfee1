//! When a node's base is gone from the share: was it renamed, or deleted?

use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use super::look::Depth;
use super::stillness::PATIENCE;
use super::{Context, Done, Fault, Outcome};
use crate::cache::{Base, Content, Node, Place};
use crate::replaylog::store::state::By;
use crate::types::{Id, Kind, Safeguard};

/// New directories that one search looks into, in case they are renamed ones.
const NEW_DIRS: usize = 256;
/// Files of the right size that one search reads, of those with the same name and again of the
/// rest.
const CANDIDATES: usize = 64;

/// Whether a name is another with something added, as a backup's is.
fn is_named_after(new: &Place, old: &Place) -> bool {
    let name = new.name.strip_prefix(b".").unwrap_or(&new.name);
    new.parent == old.parent && (name.starts_with(&old.name) || new.name.starts_with(&old.name))
}

impl Context {
    /// The share no longer has the node. An edit follows a rename, and otherwise survives under its
    /// own name.
    pub(super) fn on_base_missing(&self, planned: &Node) -> Done {
        let base = planned.base.as_ref().ok_or(Fault::Replan)?;
        self.lister.verify_share(false)?;
        self.notice_missing_parent(&base.place)?;
        let may_follow =
            planned.kind == Kind::File && planned.is_edited() && !planned.is_displaced();
        if may_follow && self.follow(planned, base)? {
            return Ok(Outcome::Learned);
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
    /// one such place.
    fn follow(&self, planned: &Node, base: &Base) -> Result<bool, Fault> {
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
        let since = self
            .state()
            .scheduler
            .get(planned.id)
            .map_or(Duration::ZERO, |entry| entry.since);
        self.survey(since)?;
        for wanted in wanted {
            match &self.find_arrivals(&wanted, wanted != *base, since)?[..] {
                [] => {}
                [(theirs, there)] => {
                    // Their program may be about to write the file anew, and then to remove what it
                    // has moved aside.
                    if is_named_after(&there.place, &base.place)
                        && self.look(&base.place, None, Depth::First)?.is_none()
                    {
                        self.await_stillness(&base.place, None, PATIENCE)?;
                    }
                    return self.take_place(
                        planned,
                        theirs,
                        Base {
                            version: wanted.version,
                            ..there.clone()
                        },
                    );
                }
                _ => break,
            }
        }
        Ok(false)
    }

    /// The files with this content, and with `is_dated` this mtime, that are new on the share.
    fn find_arrivals(
        &self,
        base: &Base,
        is_dated: bool,
        since: Duration,
    ) -> Result<Vec<(Node, Base)>, Fault> {
        let alike: Vec<Node> = {
            let state = self.state();
            let arrived = state
                .listings
                .arrivals
                .iter()
                .filter(|(at, _)| *at >= since)
                .filter_map(|(_, id)| state.tree().get(*id));
            let fits = |new: &Base| {
                if is_dated {
                    new.stamp.rounds_to(base.stamp)
                } else {
                    new.stamp.size == base.stamp.size
                }
            };
            let clean = arrived.filter(|node| node.kind == Kind::File && !node.is_pending());
            // What went into the trash was deleted.
            let was_in_trash =
                state.tree().is_in_trash(base.place.parent) || !Safeguard::VacatedName.is_on();
            let kept =
                clean.filter(|node| was_in_trash || !state.tree().is_in_trash(node.parent()));
            kept.filter(|node| node.base.as_ref().is_some_and(fits))
                .cloned()
                .collect()
        };
        // Where a whole directory was renamed, its name tells a file from its copies.
        let same_name = |node: &Node| {
            node.base_place()
                .is_some_and(|place| place.name == base.place.name)
        };
        let (named, others): (Vec<_>, Vec<_>) = alike.into_iter().partition(same_name);
        let mut found = Vec::new();
        for group in [named, others] {
            for node in group.into_iter().take(CANDIDATES) {
                let Some(place) = node.base_place() else {
                    continue;
                };
                let known = Base {
                    unsettled: true,
                    ..base.clone()
                };
                let there = self
                    .look(place, Some(&known), Depth::Verdict)?
                    .map(|there| there.theirs.base);
                if let Some(there) = there
                    && there.hash == base.hash
                {
                    found.push((node, there));
                }
            }
            if !found.is_empty() {
                break;
            }
        }
        Ok(found)
    }

    fn take_place(&self, planned: &Node, theirs: &Node, there: Base) -> Result<bool, Fault> {
        let (mut state, mut node) = self.confirm(planned)?;
        let untouched = state
            .tree()
            .get(theirs.id)
            .is_some_and(|now| !now.is_pending() && now.place == theirs.place);
        if !untouched || state.open_files.has_writers(theirs.ino) {
            return Ok(false);
        }
        let to = there.place.clone();
        let path = state.tree().path(node.id);
        let event = state.event(
            "followed",
            &state.tree().path_of(&to),
            format!("renamed on the share from {}", crate::types::shown(&path)),
        );
        let theirs = state.node(theirs.id)?;
        state.detach(theirs, false)?;
        if let Some(conflict) = &mut node.conflict {
            conflict.theirs.base.place = to.clone();
            if let Some(base) = &mut node.base {
                base.place = to.clone();
            }
        } else {
            node.rebase(there);
        }
        state.rename(By::Us, node, to, vec![event])?;
        Ok(true)
    }

    /// Lists every known directory, and some new ones, unless that has been done since `since` and
    /// is still fresh.
    fn survey(&self, since: Duration) -> Result<(), Fault> {
        let mut surveyed = self.surveyed.lock();
        let began = self.clock.elapsed();
        if surveyed
            .is_some_and(|(start, end)| start >= since && began < end + self.store.settings.fresh)
        {
            return Ok(());
        }
        let new_dirs = AtomicUsize::new(0);
        let walked = self
            .store
            .walk(Id::ROOT, self.throttle.transfers(), &|dir| {
                let (listed, arrived) = {
                    let state = self.state();
                    let listed = state.tree().get(dir).is_some_and(|dir| dir.listed);
                    (listed, !listed && state.listings.has_arrived(dir, since))
                };
                if !listed && (!arrived || new_dirs.fetch_add(1, Ordering::Relaxed) >= NEW_DIRS) {
                    return Ok(false);
                }
                self.lister.refresh(dir)?;
                if arrived {
                    let mut state = self.state();
                    let now = self.clock.elapsed();
                    for child in state.tree().child_ids(dir) {
                        state.listings.arrived(child, now);
                    }
                }
                Ok(true)
            });
        // A directory that cannot be read only narrows the search.
        if walked.is_err() && !self.remote.is_online() {
            return Err(Fault::Unreachable);
        }
        *surveyed = Some((began, self.clock.elapsed()));
        Ok(())
    }
}
