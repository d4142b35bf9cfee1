//! Listing the share outwards from where something went missing. Nothing is taken into the tree, so
//! a search that finds nothing leaves no trace.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::MutexGuard;

use super::likeness::Listing;
use super::losses::{STALE_FOR, Stake};
use crate::cache::Place;
use crate::remote::{self, Stat};
use crate::replaylog::replay::observe::Lister;
use crate::replaylog::replay::steps::Fault;
use crate::replaylog::store::state::State;
use crate::types::{Id, Kind, Name, Time};

/// Listings in one search. For what is precious, those of familiar directories are not counted.
const MOST_LISTINGS: u64 = 256;
/// Listings that are asked for at once.
const LANES: usize = 8;
/// A directory that shows no sign of change counts as this much further away.
const QUIET: u32 = 2;
/// One move changes both of its directories. The rest of the same tidying may change either again.
const SAME_SITTING: Duration = Duration::from_secs(600);
/// A directory of this size is too slow to list for the sake of a download.
const HUGE: u64 = 1 << 20;

/// Listings that searches share, so that many losses at once cost one search.
#[derive(Default)]
pub struct Survey {
    listings: BTreeMap<PathBuf, Arc<Listing>>,
    /// Of a listing, the names that this device lacked or had only just met. Each search would otherwise
    /// go through every file of the share.
    unknown: BTreeMap<PathBuf, Arc<Listing>>,
    good_until: Option<Duration>,
}

impl Survey {
    pub fn forget_if_old(&mut self, now: Duration) {
        if self.good_until.is_some_and(|until| until <= now) {
            *self = Self::default();
        }
    }

    /// Whether it was made after these left `origin`. If it cannot tell, that is `None`.
    fn is_after(&self, origin: &Path, gone: &[Name]) -> Option<bool> {
        let listing = self.listings.get(origin)?;
        Some(!gone.iter().any(|name| listing.contains_key(name)))
    }
}

/// Where a search begins.
pub struct Start<'a> {
    /// The directory that has lost these names.
    pub origin: &'a Path,
    pub gone: &'a [Name],
    /// Its listing, if that is at hand.
    pub entries: Option<&'a [(Name, Stat)]>,
    /// A directory in which something like them has been seen.
    pub lead: Option<&'a Path>,
}

/// What this device knew of a path before the loss.
#[derive(Clone, Copy, PartialEq)]
pub enum Standing {
    /// It was not there, or a directory above it was not.
    New,
    /// A directory with all its entries.
    Familiar,
    Unfamiliar(Option<Id>),
}

pub struct Search<'a> {
    lister: &'a Lister,
    /// The survey goes back here at the end.
    shared: Option<MutexGuard<'a, Survey>>,
    survey: Survey,
    stake: Stake,
    origin: PathBuf,
    began: Duration,
    /// By distance from the origin, with whether each is familiar.
    queue: BTreeSet<(u32, PathBuf, bool)>,
    queued: BTreeSet<PathBuf>,
    last_round: Vec<(u32, PathBuf)>,
    listings_left: u64,
    times: BTreeMap<PathBuf, Option<Time>>,
}

impl Drop for Search<'_> {
    fn drop(&mut self) {
        let store = &self.lister.store;
        let now = store.clock.elapsed();
        let good_for = store.settings.fresh.max(4 * now.saturating_sub(self.began));
        self.survey.good_until.get_or_insert(now + good_for);
        if let Some(shared) = &mut self.shared {
            **shared = std::mem::take(&mut self.survey);
        }
    }
}

impl<'a> Search<'a> {
    /// Waits for any other search to end.
    pub fn begin(lister: &'a Lister, start: &Start, stake: Stake) -> Self {
        let mut shared = lister.shared_survey();
        let mut survey = shared
            .as_deref_mut()
            .map(std::mem::take)
            .unwrap_or_default();
        let began = lister.store.clock.elapsed();
        survey.forget_if_old(began);
        let is_after = survey.is_after(start.origin, start.gone);
        if !is_after.unwrap_or(!stake.is_precious) {
            survey = Survey::default();
        }
        if let Some(entries) = start.entries {
            let listing = Arc::new(entries.iter().cloned().collect());
            survey.listings.insert(start.origin.into(), listing);
            survey.unknown.remove(start.origin);
        }
        if let Some(lead) = start.lead {
            survey.listings.remove(lead);
            survey.unknown.remove(lead);
        }
        let mut search = Self {
            lister,
            shared,
            survey,
            stake,
            origin: start.origin.into(),
            began,
            queue: BTreeSet::new(),
            queued: BTreeSet::new(),
            last_round: Vec::new(),
            listings_left: match stake.is_precious {
                true => MOST_LISTINGS,
                false => stake.listings.min(MOST_LISTINGS),
            },
            times: BTreeMap::new(),
        };
        let leads = start.lead.into_iter().flat_map(Path::ancestors);
        for dir in leads.chain([start.origin]) {
            search.enqueue(0, dir.into(), true);
        }
        search
    }

    /// Lists the nearest directories that are left, and returns their paths. None at the end.
    pub fn next_round(&mut self) -> Result<Vec<PathBuf>, Fault> {
        for (distance, dir) in std::mem::take(&mut self.last_round) {
            self.enqueue_neighbours(distance, &dir)?;
        }
        while let Some((distance, ..)) = self.queue.first() {
            let is_further = |(nearest, _): &(u32, PathBuf)| nearest < distance;
            if self.last_round.first().is_some_and(is_further) {
                break;
            }
            let Some((distance, dir, is_familiar)) = self.queue.pop_first() else {
                break;
            };
            let is_free = distance == 0 || (is_familiar && self.stake.is_precious);
            if is_free || self.listings_left > 0 {
                self.listings_left -= u64::from(!is_free);
                self.last_round.push((distance, dir));
            }
        }
        let round: Vec<PathBuf> = self.last_round.iter().map(|it| it.1.clone()).collect();
        let unlisted: Vec<&PathBuf> = round
            .iter()
            .filter(|dir| !self.survey.listings.contains_key(*dir))
            .collect();
        for dirs in unlisted.chunks(LANES) {
            for (dir, listing) in dirs.iter().zip(list_at_once(self.lister, dirs)) {
                self.survey.listings.insert(dir.into(), Arc::new(listing?));
            }
        }
        Ok(round)
    }

    pub fn listing(&self, dir: &Path) -> Option<Arc<Listing>> {
        self.survey.listings.get(dir).cloned()
    }

    /// What its directory's listing says of a path.
    pub fn stat(&self, path: &Path) -> Option<&Stat> {
        let listing = self.survey.listings.get(path.parent()?)?;
        listing.get(&Name::from(path.file_name()?))
    }

    /// Whether to ask again later. A listing that still shows what has left the origin is from the
    /// client's cache, and lacks the new name too.
    pub fn is_too_early(&self, id: Id, kind: Kind, name: &Name) -> bool {
        let listed = self.stat(&self.origin.join(name.as_path()));
        let is_stale = listed.is_some_and(|stat| stat.kind == kind);
        let now = self.lister.store.clock.elapsed();
        is_stale && self.stake.is_precious && !self.lister.moves.has_waited(id, STALE_FOR, now)
    }

    fn enqueue(&mut self, distance: u32, dir: PathBuf, is_familiar: bool) {
        if self.queued.insert(dir.clone()) {
            self.queue.insert((distance, dir, is_familiar));
        }
    }

    fn enqueue_neighbours(&mut self, distance: u32, dir: &Path) -> Result<(), Fault> {
        if self.listings_left == 0 && !self.stake.is_precious {
            return Ok(());
        }
        if let Some(parent) = dir.parent() {
            self.enqueue(distance + QUIET, parent.into(), true);
        }
        let listing = self.listing(dir).unwrap_or_default();
        for (name, stat) in listing.iter().filter(|(_, stat)| stat.kind == Kind::Dir) {
            let path = dir.join(name.as_path());
            if stat.unreadable || (stat.stamp.size > HUGE && !self.stake.is_precious) {
                continue;
            }
            let standing = self.standing(&path)?;
            let is_likely = standing == Standing::New || self.has_changed(&path)?;
            let further = if is_likely { 1 } else { 1 + QUIET };
            self.enqueue(distance + further, path, standing == Standing::Familiar);
        }
        Ok(())
    }

    pub fn standing(&self, path: &Path) -> Result<Standing, Fault> {
        let since = self.stake.since;
        let mut state = self.lister.store.state();
        let is_familiar = |state: &State, dir: Id| {
            state.tree().get(dir).is_some_and(|dir| dir.listed)
                && !state.listings.first_listed.has(dir, since)
        };
        let mut id = Id::ROOT;
        let origin = state.on_share(&self.origin).map(|dir| dir.id);
        for name in path {
            state.load(id)?;
            let since = if origin == Some(id) {
                since
            } else {
                since.saturating_sub(self.stake.slack)
            };
            match state.tree().owner(&Place::new(id, name)) {
                Some(node) if state.listings.arrivals.has(node.id, since) => {
                    return Ok(Standing::New);
                }
                Some(node) => id = node.id,
                None if is_familiar(&state, id) => return Ok(Standing::New),
                None => return Ok(Standing::Unfamiliar(None)),
            }
        }
        if is_familiar(&state, id) {
            Ok(Standing::Familiar)
        } else {
            Ok(Standing::Unfamiliar(Some(id)))
        }
    }

    /// The part of a directory's listing in which `is_newcomer` may find something.
    pub fn possible_newcomers(&mut self, dir: &Path) -> Result<Arc<Listing>, Fault> {
        let listing = self.listing(dir).unwrap_or_default();
        if self.standing(dir)? != Standing::Familiar {
            return Ok(listing);
        }
        if let Some(unknown) = self.survey.unknown.get(dir) {
            return Ok(unknown.clone());
        }
        let mut state = self.lister.store.state();
        let Some(id) = state.on_share(dir).map(|dir| dir.id) else {
            return Ok(listing);
        };
        State::load_yielding(&mut state, id)?;
        drop(state);
        let mut unknown = Listing::new();
        for (name, stat) in listing.iter() {
            let state = self.lister.store.state();
            let owner = state.tree().owner(&Place::new(id, name.clone()));
            if owner.is_none_or(|node| state.listings.arrivals.has(node.id, Duration::ZERO)) {
                unknown.insert(name.clone(), stat.clone());
            }
        }
        let unknown = Arc::new(unknown);
        self.survey.unknown.insert(dir.into(), unknown.clone());
        Ok(unknown)
    }

    /// Whether this may have come to its path since the loss. An old copy has the same names and
    /// stamps, and must not be taken for the original.
    pub fn is_newcomer(&mut self, path: &Path) -> Result<bool, Fault> {
        let Some(dir) = path.parent() else {
            return Ok(false);
        };
        match self.standing(path)? {
            Standing::New => Ok(true),
            Standing::Familiar => Ok(false),
            Standing::Unfamiliar(_) if self.standing(dir)? == Standing::Familiar => Ok(false),
            Standing::Unfamiliar(_) => self.has_changed(dir),
        }
    }

    /// Whether a directory has another time than it had, or about that of the origin.
    fn has_changed(&mut self, dir: &Path) -> Result<bool, Fault> {
        let Some(time) = self.time_of(dir)? else {
            return Ok(false);
        };
        {
            let state = self.lister.store.state();
            if let Some(node) = state.on_share(dir)
                && let Some(base) = &node.base
                && (base.stamp.mtime != time
                    || state.listings.stirred.has(node.id, self.stake.since))
            {
                return Ok(true);
            }
        }
        // What rclone serves seldom has real directories, and theirs all have one time.
        if self.lister.remote.writes_only_whole_files() {
            return Ok(false);
        }
        let left = self.time_of(&self.origin.clone())?;
        Ok(left.is_some_and(|left| time >= left || time.distance(left) < SAME_SITTING))
    }

    fn time_of(&mut self, dir: &Path) -> Result<Option<Time>, Fault> {
        if let Some(stat) = self.stat(dir) {
            return Ok(Some(stat.stamp.mtime));
        }
        if let Some(time) = self.times.get(dir) {
            return Ok(*time);
        }
        let stat = unless_refused(self.lister.remote.stat(dir))?;
        let time = stat.map(|stat| stat.stamp.mtime);
        self.times.insert(dir.into(), time);
        Ok(time)
    }
}

/// What cannot be read only narrows the search.
pub fn unless_refused<T>(result: Result<Option<T>, remote::Error>) -> Result<Option<T>, Fault> {
    match result {
        Err(remote::Error::Refused(_) | remote::Error::Changed) => Ok(None),
        result => Ok(result?),
    }
}

fn list(lister: &Lister, dir: &Path) -> Result<Listing, Fault> {
    let entries = unless_refused(lister.remote.list(dir))?.unwrap_or_default();
    let shown = entries.into_iter().filter(|(name, _)| !name.is_reserved());
    Ok(shown.collect())
}

fn list_at_once(lister: &Lister, dirs: &[&PathBuf]) -> Vec<Result<Listing, Fault>> {
    if dirs.len() == 1 || !lister.store.has_threads() {
        return dirs.iter().map(|dir| list(lister, dir)).collect();
    }
    std::thread::scope(|scope| {
        let mut lanes = Vec::new();
        for dir in dirs {
            lanes.push(std::thread::Builder::new().spawn_scoped(scope, move || list(lister, dir)));
        }
        lanes
            .into_iter()
            .map(|lane| lane?.join().unwrap_or(Err(Fault::Replan)))
            .collect()
    })
}
