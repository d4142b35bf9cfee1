//! Something is gone from the share: did a colleague move it?
//!
//! Whoever finds a name missing asks here before taking it as deleted. `losses` gathers what was
//! known of it, `search` lists the share around it, `recognise` compares the two, and
//! `State::follow` moves the node. Shares have no inode numbers to rely on, so the evidence is
//! names, stamps and samples, and a tie is no answer.

mod likeness;
mod losses;
mod noticing;
mod recognise;
mod sample;
mod search;

use std::collections::BTreeMap;
use std::path::Path;
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};

use self::likeness::Pair;
pub(super) use self::likeness::is_named_after;
pub(super) use self::losses::Stake;
use self::losses::{Losses, Lost, STALE_FOR};
pub(super) use self::noticing::Above;
use self::recognise::Recogniser;
pub(super) use self::search::{Search, Start};
use self::search::{Survey, unless_refused};
use super::observe::Lister;
use super::steps::{Fault, PATIENCE};
use crate::cache::Place;
use crate::remote::Stat;
use crate::types::{Id, Kind, Name};

/// How long until a node whose fate is undecided is looked at again.
pub(super) const UNDECIDED_FOR: Duration = Duration::from_secs(1);
/// Other missing directories that are compared with the one that is looked for.
const MOST_RIVALS: usize = 32;

#[derive(Default)]
pub(super) struct Moves {
    /// Held for a whole search.
    survey: Mutex<Survey>,
    /// Nodes whose fate is undecided: since when, and when that was last asked.
    waits: Mutex<BTreeMap<Id, (Duration, Duration)>>,
}

impl Moves {
    pub fn forget_old_listings(&self, now: Duration) {
        if let Some(mut survey) = self.survey.try_lock() {
            survey.forget_if_old(now);
        }
    }

    fn has_waited(&self, id: Id, needed: Duration, now: Duration) -> bool {
        let mut waits = self.waits.lock();
        waits.retain(|_, (_, asked)| now < *asked + 2 * STALE_FOR);
        let (since, asked) = waits.entry(id).or_insert((now, now));
        *asked = now;
        now >= *since + needed
    }
}

impl Lister {
    /// Without threads, a search that is under way is the caller's own, and cannot be waited for.
    fn shared_survey(&self) -> Option<MutexGuard<'_, Survey>> {
        if self.store.has_threads() {
            Some(self.moves.survey.lock())
        } else {
            self.moves.survey.try_lock()
        }
    }

    pub(super) fn forget_survey(&self) {
        if let Some(mut survey) = self.shared_survey() {
            *survey = Survey::default();
        }
    }

    /// Looks for entries of one directory that the share no longer has, and moves the nodes that it
    /// finds. Returns those that must not be taken as deleted yet.
    pub(super) fn trace(
        &self,
        gone: &[Id],
        entries: Option<&[(Name, Stat)]>,
        lead: Option<&Path>,
    ) -> Result<Vec<Id>, Fault> {
        let mut state = self.store.state();
        if state.metadata().refilling {
            return Ok(Vec::new());
        }
        let mut losses = Losses::gather(&mut state, gone)?;
        let Some(dir) = losses.all.first().map(|lost| lost.place.parent) else {
            return Ok(Vec::new());
        };
        let origin = state.nearest_on_share(dir);
        drop(state);
        let tops = losses.all.iter().take_while(|lost| lost.parent.is_none());
        let names: Vec<Name> = tops.map(|lost| lost.place.name.clone()).collect();
        let start = Start {
            origin: &origin,
            gone: &names,
            entries,
            lead,
        };
        let mut search = Search::begin(self, &start, losses.stake);
        let mut round = search.next_round()?;
        if entries.is_none() {
            let is_too_early =
                |lost: &Lost| search.is_too_early(lost.id, lost.kind, &lost.place.name);
            if losses.all.first().is_some_and(is_too_early) {
                return Ok(gone.into());
            }
            self.add_rivals(&search, &origin, &mut losses)?;
        }

        let mut recogniser = Recogniser::new(self, &losses);
        let mut undecided = Vec::new();
        while !round.is_empty() {
            for pair in recogniser.dirs_in(&mut search, &round)? {
                if recogniser.is_settled(pair.lost) {
                    continue;
                }
                let lost = &losses.all[pair.lost];
                if self.may_be_mid_save(lost, &origin, &pair.path) {
                    undecided.push(lost.id);
                } else if lost.is_free {
                    self.move_node(lost, &pair)?;
                }
                recogniser.settle(pair.lost);
            }
            for pair in recogniser.files_in(&mut search, &round)? {
                self.move_node(&losses.all[pair.lost], &pair)?;
                recogniser.settle(pair.lost);
            }
            if recogniser.is_done() {
                break;
            }
            round = search.next_round()?;
        }
        Ok(undecided)
    }

    /// The directories beside a missing one that are missing too.
    fn add_rivals(&self, search: &Search, origin: &Path, losses: &mut Losses) -> Result<(), Fault> {
        let Some(lost) = losses.all.first().filter(|lost| lost.kind == Kind::Dir) else {
            return Ok(());
        };
        let listing = search.listing(origin).unwrap_or_default();
        let mut state = self.store.state();
        let rivals: Vec<Id> = state
            .tree()
            .children(lost.place.parent)
            .filter(|node| node.is_dir() && node.id != lost.id && !node.is_displaced())
            .filter(|node| {
                node.base_place()
                    .is_some_and(|at| !listing.contains_key(&at.name))
            })
            .map(|node| node.id)
            .take(MOST_RIVALS)
            .collect();
        for id in rivals {
            losses.add_rival(&mut state, id)?;
        }
        Ok(())
    }

    /// A program may have moved a directory aside to write it anew, and unsent work belongs in the
    /// new one.
    fn may_be_mid_save(&self, lost: &Lost, origin: &Path, path: &Path) -> bool {
        let name = path.file_name().unwrap_or_default().as_encoded_bytes();
        let is_beside = lost.parent.is_none() && path.parent() == Some(origin);
        if !is_beside || !lost.is_free || !is_named_after(name, &lost.place.name) {
            return false;
        }
        let has_work = self.store.state().work_below(lost.id).is_some();
        let now = self.store.clock.elapsed();
        has_work && !self.moves.has_waited(lost.id, PATIENCE, now)
    }

    fn move_node(&self, lost: &Lost, pair: &Pair) -> Result<(), Fault> {
        let Some(to) = self.place_of(&pair.path)? else {
            return Ok(());
        };
        // The listing may be another search's, from before a rename of our own.
        if lost.kind == Kind::Dir && unless_refused(self.remote.stat(&pair.path))?.is_none() {
            return Ok(());
        }
        self.store.recall(lost.id)?;
        let mut state = self.store.state();
        let _ = state.was_written_unseen(lost.id);
        let Ok(mut node) = state.node(lost.id) else {
            return Ok(());
        };
        let is_as_lost = node.base.as_ref().is_some_and(|base| {
            base.place == lost.place && (node.is_dir() || base.stamp == lost.stamp)
        });
        let is_still_there = state.tree().share_path_of(&to).as_ref() == Some(&pair.path);
        if !is_as_lost || !is_still_there || !losses::is_free(&state, &node) {
            return Ok(());
        }
        if lost.is_pinned && !state.tree().is_pinned(to.parent) {
            node.pin = Some(true);
        }
        state.follow(node, to)?;
        Ok(())
    }

    /// The place of a path on the share. The directories above it are taken in if they are unknown.
    pub(super) fn place_of(&self, path: &Path) -> Result<Option<Place>, Fault> {
        let mut dir = Id::ROOT;
        for name in path.parent().unwrap_or(path) {
            let place = Place::new(dir, name);
            let known = || {
                let mut state = self.store.state();
                state.load(place.parent)?;
                let owner = state.tree().owner(&place).filter(|node| node.is_dir());
                Ok::<_, Fault>(owner.map(|node| node.id))
            };
            if known()?.is_none() {
                self.take_in_name(&place)?;
            }
            let Some(id) = known()? else { return Ok(None) };
            dir = id;
        }
        Ok(path.file_name().map(|name| Place::new(dir, name)))
    }
}
