//! Taking in what the share shows. Only clean nodes follow it; a pending one meets it in its own
//! step.

use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};
use rustc_hash::FxHashSet;

use super::claims::Claims;
use super::moves::{Above, Moves};
use super::steps::Fault;
use crate::cache::{Intent, Node, Place, Theirs};
use crate::history::Origin;
use crate::remote::{Remote, Stat};
use crate::replaylog::log::record::Item;
use crate::replaylog::plan::{database, locked, verdict};
use crate::replaylog::store::Store;
use crate::replaylog::store::listings::ListingEpoch;
use crate::replaylog::store::load::BATCH;
use crate::replaylog::store::lose::REMOVED_AT_ONCE;
use crate::replaylog::store::state::{By, State};
use crate::types::{Id, Kind, Name, Time, VersionId};

/// Absences that are asked about one by one. More than that are a deletion, not a listing from a
/// stale cache.
const DOUBTED: usize = 16;

/// What came of asking the share about a path.
#[derive(PartialEq)]
pub(super) enum Asked {
    Answered,
    /// A directory of the path has moved or gone.
    Astray,
}

/// A node's path on the share, for a look that changes nothing there.
pub struct PathLease<'a> {
    store: &'a Store,
    pub path: PathBuf,
    pub node: Node,
    pub began: Time,
    pub(super) epoch: ListingEpoch,
}

impl PathLease<'_> {
    /// Whether the path has meant the same node all along.
    pub fn holds(&self, state: &State) -> bool {
        let unmoved = state
            .tree()
            .share_lineage(self.node.id)
            .all(|node| !state.listings.moved(self.epoch, node.id));
        unmoved
            && state.tree().share_path(self.node.id).as_ref() == Some(&self.path)
            && !is_moving(state, self.node.id)
    }
}

/// It takes the lock, so it must outlive any guard.
impl Drop for PathLease<'_> {
    fn drop(&mut self) {
        self.store.state().listings.end(self.epoch);
    }
}

fn is_moving(state: &State, id: Id) -> bool {
    state
        .tree()
        .share_lineage(id)
        .any(|node| matches!(node.intent.as_deref(), Some(Intent::Move { .. })))
}

/// Lists the share, and brings the clean nodes in line with it.
pub struct Lister {
    pub(super) store: Arc<Store>,
    pub(super) remote: Arc<Remote>,
    pub(super) claims: Arc<Claims>,
    pub(super) moves: Moves,
    /// When the share last showed that it is itself and not empty.
    verified: Mutex<Option<Duration>>,
}

impl Lister {
    pub(in crate::replaylog) fn new(
        store: Arc<Store>,
        remote: Arc<Remote>,
        claims: Arc<Claims>,
    ) -> Self {
        Self {
            store,
            remote,
            claims,
            moves: Moves::default(),
            verified: Mutex::default(),
        }
    }

    /// `None` if the node is not on the share.
    pub fn lease_path(&self, id: Id) -> Result<Option<PathLease<'_>>, Fault> {
        let mut state = self.store.state();
        let (Some(node), Some(path)) = (state.tree().get(id).cloned(), state.tree().share_path(id))
        else {
            return Ok(None);
        };
        if is_moving(&state, id) {
            return Err(if self.remote.is_online() {
                Fault::Replan
            } else {
                Fault::Unreachable
            });
        }
        Ok(Some(PathLease {
            store: &self.store,
            path,
            node,
            began: self.store.clock.now(),
            epoch: state.listings.begin(),
        }))
    }

    /// Makes sure that the share is itself and has not been emptied. With `lately`, the last
    /// second's answer will do.
    pub fn verify_share(&self, lately: bool) -> Result<(), Fault> {
        let asked = self.store.clock.elapsed();
        let mut verified = self.verified.lock();
        if !self.remote.is_online() {
            return Err(Fault::Unreachable);
        }
        let good_for = if lately {
            Duration::from_secs(1)
        } else {
            Duration::ZERO
        };
        if verified.is_none_or(|at| at + good_for <= asked) {
            let began = self.store.clock.elapsed();
            self.remote.check()?;
            *verified = Some(began);
        }
        Ok(())
    }

    /// Lists a directory on the share, and brings its entries up to date.
    pub fn refresh(&self, dir: Id) -> Result<(), Fault> {
        self.moves.forget_old_listings(self.store.clock.elapsed());
        again_if_astray(|| self.list(dir, None))
    }

    /// `lead` is a directory that may have what this one has lost.
    pub(super) fn list(&self, dir: Id, lead: Option<&Path>) -> Result<Asked, Fault> {
        let began = self.store.clock.elapsed();
        let Some(lease) = self.lease_path(dir)? else {
            self.store.state().mark_checked(dir);
            return Ok(Asked::Answered);
        };
        self.remote.watch(&lease.path);
        let Some(mut entries) = self.list_and_sweep(&lease.path)? else {
            return self.on_dir_missing(&lease, lead);
        };
        let gone = self.confirm_absences(&lease, &mut entries)?;
        if !lease.holds(&self.store.state()) {
            return Err(Fault::Replan);
        }
        self.follow_moves(&gone, Some(&entries), lead)?;
        if lead.is_none() {
            self.check_sources(&lease, &entries)?;
        }
        if !lease.holds(&self.store.state()) {
            return Ok(Asked::Astray);
        }
        self.apply_listing(dir, &entries, lease.epoch, true)?;
        let mut state = self.store.state();
        state.mark_checked(dir);
        if let Some(dir) = state.listings.dir_mut(dir) {
            dir.listed_at = self.store.clock.elapsed();
        }
        // A huge directory is not listed again sooner than its listing is worth.
        if let Some(dir) = state.listings.dir_mut(dir)
            && entries.len() > 10 * BATCH
        {
            dir.fresh_until += 4 * self.store.clock.elapsed().saturating_sub(began);
        }
        Ok(Asked::Answered)
    }

    fn on_dir_missing(&self, lease: &PathLease, lead: Option<&Path>) -> Result<Asked, Fault> {
        if lease.node.id == Id::ROOT {
            self.verify_share(false)?;
            return Err(Fault::Unreachable);
        }
        if self.check_dirs(lease, true, lead)? == Above::Undecided {
            self.store.state().mark_checked(lease.node.id);
            return Ok(Asked::Answered);
        }
        Ok(Asked::Astray)
    }

    /// Afterwards, a look that is under way takes as deleted only what has not moved.
    fn follow_moves(
        &self,
        gone: &[Id],
        entries: Option<&[(Name, Stat)]>,
        lead: Option<&Path>,
    ) -> Result<(), Fault> {
        if gone.is_empty() {
            return Ok(());
        }
        for id in self.trace(gone, entries, lead)? {
            let mut state = self.store.state();
            if let Some(place) = state.tree().get(id).and_then(Node::base_place).cloned() {
                state.listings.overtake(place);
            }
        }
        Ok(())
    }

    /// Adds the entries that a listing lacks although the share has them, and returns the rest.
    /// Those count as gone only once the share has been verified.
    fn confirm_absences(
        &self,
        lease: &PathLease,
        entries: &mut Vec<(Name, Stat)>,
    ) -> Result<Vec<Id>, Fault> {
        let listed = FxHashSet::from_iter(entries.iter().map(|(name, _)| name));
        let absent = State::pick_entries(&mut self.store.state(), lease.node.id, |_, node| {
            let name = &node.base_place()?.name;
            (!node.is_displaced() && !listed.contains(name)).then(|| (node.id, name.clone()))
        })?;
        if absent.is_empty() {
            return Ok(Vec::new());
        }
        let is_doubted = absent.len() <= DOUBTED;
        let mut gone = Vec::new();
        for (id, name) in absent {
            if !is_doubted || !self.add_if_there(lease, name, entries)? {
                gone.push(id);
            }
        }
        self.verify_share(false)?;
        // What was sent or moved here meanwhile is newer than the listing.
        let state = self.store.state();
        gone.retain(|id| {
            let place = state.tree().get(*id).and_then(Node::base_place);
            place.is_some_and(|place| !state.listings.overtaken(lease.epoch, place))
        });
        Ok(gone)
    }

    fn add_if_there(
        &self,
        lease: &PathLease,
        name: Name,
        entries: &mut Vec<(Name, Stat)>,
    ) -> Result<bool, Fault> {
        // On a share that folds names, the old spelling of a renamed file still answers.
        let folded = verdict::folded(&name);
        if entries
            .iter()
            .any(|(other, _)| verdict::folded(other) == folded)
        {
            return Ok(false);
        }
        let Some(stat) = self.remote.stat(&lease.path.join(name.as_path()))? else {
            return Ok(false);
        };
        entries.retain(|(other, listed)| *listed != stat || !is_mangled(other, &name));
        entries.push((name, stat));
        Ok(true)
    }

    /// `absences` says whether a name that the listing lacks is gone.
    pub(super) fn apply_listing(
        &self,
        dir: Id,
        entries: &[(Name, Stat)],
        epoch: ListingEpoch,
        absences: bool,
    ) -> Result<(), Fault> {
        let entries: BTreeMap<&Name, &Stat> = entries
            .iter()
            .filter(|(_, it)| !it.kind.is_special())
            .map(|(n, s)| (n, s))
            .collect();
        let mut state = self.store.state();
        let mut items = Vec::new();
        let mut shadowed = Vec::new();
        let now = self.store.clock.now();
        let is_live = |state: &mut State| {
            state.load(dir)?;
            io::Result::Ok(
                state
                    .tree()
                    .get(dir)
                    .is_some_and(|dir| dir.place.is_some() && dir.base.is_some()),
            )
        };
        for (index, (name, stat)) in entries.iter().enumerate() {
            if index % BATCH == 0 {
                state.commit(By::Us, std::mem::take(&mut items))?;
                MutexGuard::bump(&mut state);
                if !is_live(&mut state)? {
                    return Ok(());
                }
            }
            state.observe(
                Place::new(dir, (*name).clone()),
                Some(stat),
                epoch,
                now,
                &mut items,
            )?;
            if state.is_shadowed(dir, name) {
                shadowed.push(*name);
            }
        }
        state.commit(By::Us, std::mem::take(&mut items))?;
        if absences {
            let unlisted = State::pick_entries(&mut state, dir, |_, node| {
                node.place
                    .as_ref()
                    .filter(|at| !entries.contains_key(&at.name))
                    .cloned()
            })?;
            for (index, place) in unlisted.into_iter().enumerate() {
                if index % REMOVED_AT_ONCE == 0 || state.removed_dir(&place, epoch).is_some() {
                    state.commit(By::Us, std::mem::take(&mut items))?;
                    prepare_removal(&mut state, &place, epoch)?;
                    if index > 0 {
                        MutexGuard::bump(&mut state);
                    }
                    if !is_live(&mut state)? {
                        return Ok(());
                    }
                }
                state.observe(place, None, epoch, now, &mut items)?;
            }
        }
        if !is_live(&mut state)? {
            return Ok(());
        }
        state.note_shadowed(dir, shadowed.into_iter());
        let mut node = state.node(dir)?;
        if !node.listed {
            node.listed = true;
            state
                .listings
                .first_listed
                .add(dir, self.store.clock.elapsed());
            items.extend([Item::Begun(dir), node.into()]);
        }
        Ok(state.commit(By::Us, items)?)
    }

    /// Asks the share about one name.
    pub fn refresh_name(&self, place: &Place) -> Result<(), Fault> {
        again_if_astray(|| self.ask_about(place))
    }

    fn ask_about(&self, place: &Place) -> Result<Asked, Fault> {
        let Some(lease) = self.lease_path(place.parent)? else {
            return Ok(Asked::Answered);
        };
        let stat = self.stat_in(&lease, &place.name)?;
        let owner = self.store.state().tree().owner(place).map(|node| node.id);
        match (&stat, owner) {
            (None, Some(owner)) => {
                self.verify_share(false)?;
                match self.check_dirs(&lease, false, None)? {
                    Above::AllThere => {}
                    Above::Changed => return Ok(Asked::Astray),
                    Above::Undecided => return Ok(Asked::Answered),
                }
                let state = self.store.state();
                let is_gone = lease.holds(&state) && !state.listings.overtaken(lease.epoch, place);
                drop(state);
                if is_gone {
                    self.follow_moves(&[owner], None, None)?;
                }
            }
            (Some(stat), None) => {
                self.check_sources(&lease, &[(place.name.clone(), stat.clone())])?;
            }
            _ => {}
        }
        self.apply_stat(&lease, place, stat)?;
        Ok(Asked::Answered)
    }

    /// Takes in a name if the share has it, and asks no further.
    pub(super) fn take_in_name(&self, place: &Place) -> Result<(), Fault> {
        if let Some(lease) = self.lease_path(place.parent)?
            && let Some(stat) = self.stat_in(&lease, &place.name)?
        {
            self.apply_stat(&lease, place, Some(stat))?;
        }
        Ok(())
    }

    fn stat_in(&self, dir: &PathLease, name: &Name) -> Result<Option<Stat>, Fault> {
        let stat = self.remote.stat(&dir.path.join(name.as_path()))?;
        Ok(stat.filter(|stat| !stat.kind.is_special()))
    }

    fn apply_stat(
        &self,
        lease: &PathLease,
        place: &Place,
        stat: Option<Stat>,
    ) -> Result<(), Fault> {
        let mut state = self.store.state();
        let mut items = Vec::new();
        state.load(place.parent)?;
        if stat.is_none() && lease.holds(&state) {
            prepare_removal(&mut state, place, lease.epoch)?;
            state.load(place.parent)?;
        }
        if !lease.holds(&state) {
            return Err(Fault::Replan);
        }
        if state
            .tree()
            .get(place.parent)
            .is_some_and(|dir| dir.place.is_some())
        {
            state.observe(
                place.clone(),
                stat.as_ref(),
                lease.epoch,
                lease.began,
                &mut items,
            )?;
        }
        Ok(state.commit(By::Us, items)?)
    }
}

/// The share has nothing at `place`.
fn prepare_removal(
    state: &mut MutexGuard<State>,
    place: &Place,
    epoch: ListingEpoch,
) -> io::Result<()> {
    let Some(dir) = state.removed_dir(place, epoch) else {
        return Ok(());
    };
    State::remove_clean_entries(state, dir, |state| {
        state.removed_dir(place, epoch) == Some(dir)
    })
}

/// A directory that has followed a rename is asked about under its new path.
fn again_if_astray(ask: impl Fn() -> Result<Asked, Fault>) -> Result<(), Fault> {
    if ask()? == Asked::Answered || ask()? == Asked::Answered {
        Ok(())
    } else {
        Err(Fault::Replan)
    }
}

impl State {
    /// The directory's entries are trusted for `fresh` from now.
    pub fn mark_checked(&mut self, dir: Id) {
        let now = self.clock.elapsed();
        if let Some(dir) = self.listings.dir_mut(dir) {
            dir.fresh_until = now + self.settings.fresh;
        }
    }

    /// Remembers which of the share's names are hidden here by something else.
    pub(super) fn note_shadowed<'a>(&mut self, dir: Id, names: impl Iterator<Item = &'a Name>) {
        let shadowed = names
            .filter(|name| self.is_shadowed(dir, name))
            .cloned()
            .collect();
        if let Some(dir) = self.listings.dir_mut(dir) {
            dir.shadowed = shadowed;
        }
    }

    fn is_shadowed(&self, dir: Id, name: &Name) -> bool {
        let shown = self.tree().child(dir, name);
        shown.is_some_and(|node| node.base_place() != node.place.as_ref())
    }

    fn heeds_listing(&self, place: &Place, epoch: ListingEpoch) -> bool {
        let tree = self.tree();
        let is_changing = tree.claims_on(place).any(|node| node.intent.is_some());
        // Their changes must still be news when our move meets them.
        let is_closed = tree.is_closed_to_listings(place);
        !self.listings.overtaken(epoch, place) && !is_changing && !is_closed
    }

    /// The directory that `observe` would remove, given that the share has nothing at `place`.
    fn removed_dir(&self, place: &Place, epoch: ListingEpoch) -> Option<Id> {
        let dir = self
            .tree()
            .owner(place)
            .filter(|node| node.is_dir() && !node.is_displaced())?;
        (self.heeds_listing(place, epoch) && self.may_follow_share(dir)).then_some(dir.id)
    }

    /// Takes in what the share has at one name. Changes that touch nothing on disk are left in
    /// `items`.
    fn observe(
        &mut self,
        place: Place,
        stat: Option<&Stat>,
        epoch: ListingEpoch,
        now: Time,
        items: &mut Vec<Item>,
    ) -> io::Result<()> {
        if !self.heeds_listing(&place, epoch) {
            return Ok(());
        }
        let is_known = self.tree().owner(&place).is_some() || self.tree().at(&place).is_some();
        if is_known && stat.is_some_and(|stat| stat.unreadable) {
            return Ok(());
        }
        self.recheck_conflicts(&place, stat);
        if let Some(owner) = self.tree().owner(&place) {
            if !self.may_follow_share(owner) {
                return Ok(());
            }
            match stat.filter(|stat| stat.kind == owner.kind) {
                Some(stat) if is_current(owner, stat) => return Ok(()),
                Some(stat) => {
                    let theirs = Theirs::new(place, stat, now);
                    return self.observe_change(owner.clone(), theirs, epoch, items);
                }
                None if owner.is_displaced() => return Ok(()),
                None => self.observe_removal(owner.id, &place, items)?,
            }
        }
        let Some(stat) = stat else { return Ok(()) };
        if let Some(shown) = self.tree().at(&place) {
            if shown.removed_on_share && stat.kind == Kind::Dir {
                self.scheduler
                    .poke(shown.id, |entry| entry.hints.needed = true);
            }
            return Ok(());
        }
        self.observe_addition(place, stat, now, items)
    }

    /// Whether the node can take on what the share has without losing or confusing anything of
    /// ours.
    fn may_follow_share(&self, node: &Node) -> bool {
        let is_busy = node.intent.is_some() || node.conflict.is_some() || self.is_running(node.id);
        // Another device may have sent its rename, and what has the old name now would then be
        // another file.
        let may_be_renamed = node.travelled && node.is_displaced() && node.cached.is_some();
        let is_changed_here =
            node.place.is_none() || node.is_edited() || self.open_files.has_writers(node.ino);
        !is_busy && !may_be_renamed && !is_changed_here
    }

    fn observe_change(
        &mut self,
        node: Node,
        mut theirs: Theirs,
        epoch: ListingEpoch,
        items: &mut Vec<Item>,
    ) -> io::Result<()> {
        if let Some(old) = node.base.as_ref().filter(|_| node.is_dir()) {
            if old.stamp != theirs.base.stamp {
                self.listings.stirred.add(node.id, self.clock.elapsed());
            }
            // Replay may have opened it for a while, and that is nobody's change.
            if node.touched.mode && locked::was_unlocked_here(&node) {
                theirs.base.mode &= old.mode | !locked::OPEN;
            }
        }
        self.update(node, theirs, epoch, items)
    }

    /// The share no longer has the node at `place`.
    fn observe_removal(&mut self, id: Id, place: &Place, items: &mut Vec<Item>) -> io::Result<()> {
        let Node { kind, attrs, .. } = self.node(id)?;
        self.commit(By::Us, std::mem::take(items))?;
        if kind == Kind::File
            && !self.metadata().refilling
            && !self.admit_database_change(place, attrs.size)?
        {
            return Ok(());
        }
        let event = self.event_on("removed", id, "on the share");
        self.on_removed(id)?;
        if self.tree().get(id).is_none_or(|node| node.removed_on_share) {
            items.push(event);
        }
        Ok(())
    }

    /// The share has something under a name that is free here.
    fn observe_addition(
        &mut self,
        place: Place,
        stat: &Stat,
        now: Time,
        items: &mut Vec<Item>,
    ) -> io::Result<()> {
        let listed = self.tree().get(place.parent).is_some_and(|dir| dir.listed);
        if listed && stat.kind == Kind::File && database::of_journal(self.tree(), &place).is_some()
        {
            self.commit(By::Us, std::mem::take(items))?;
            if !self.admit_database_change(&place, stat.stamp.size)? {
                return Ok(());
            }
        }
        let id = self.new_id();
        if listed {
            self.listings.arrivals.add(id, self.clock.elapsed());
            items.push(self.event("added", &self.tree().path_of(&place), "on the share"));
            // The time that this gave the directory on the share may pass for an echo of our own
            // changes.
            if self
                .listings
                .dir(place.parent)
                .is_some_and(|dir| dir.acted.is_some())
            {
                items.push(Item::Touch(place.parent));
            }
        }
        let stale = if listed && stat.kind == Kind::File {
            self.stale_for_new(&place)
        } else {
            None
        };
        let is_pinned = self.listings.take_pin(&place, self.clock.elapsed());
        let mut node = self.node_for(id, Theirs::new(place, stat, now), None, items);
        node.stale = stale;
        node.pin = is_pinned.then_some(true);
        items.push(node.into());
        Ok(())
    }

    /// A clean node for something of theirs, with its version in `items`.
    pub fn node_for(
        &mut self,
        id: Id,
        mut theirs: Theirs,
        parent: Option<VersionId>,
        items: &mut Vec<Item>,
    ) -> Node {
        if theirs.kind == Kind::File && theirs.base.version.is_none() {
            let version = self.version(
                theirs.base.hash,
                theirs.base.stamp,
                Origin::Share,
                &[parent],
            );
            theirs.base.version = Some(version.id);
            items.push(Item::Version(id, version));
        }
        if let Some(target) = &theirs.target {
            // The node holds the target. The link on disk is only for whoever reads the cache
            // without us.
            let _ = self.disk().symlink(&theirs.base.place, target);
        }
        let local = self.is_local(&theirs.base.place, theirs.kind == Kind::Dir);
        Node {
            local,
            ..theirs.node(id)
        }
    }

    fn recheck_conflicts(&mut self, place: &Place, stat: Option<&Stat>) {
        let tree = self.namespace.tree();
        let nodes = [
            tree.at(place),
            tree.owner(place),
            database::of_journal(tree, place),
        ];
        for node in nodes.into_iter().flatten() {
            let Some(conflict) = &node.conflict else {
                continue;
            };
            let mut seen = conflict.all_theirs();
            let then = seen
                .find(|theirs| theirs.base.place == *place)
                .map(|theirs| (theirs.kind, theirs.base.stamp));
            let moved = match (then, stat) {
                (Some((Kind::Dir, _)), Some(stat)) => stat.kind != Kind::Dir,
                (None, _) if conflict.journals.is_none() => false,
                _ => then != stat.map(|stat| (stat.kind, stat.stamp)),
            };
            if moved {
                self.scheduler.recheck(node.id);
            }
        }
    }
}

/// Samba lists a name that Windows reserves, such as `CON`, under a short one like `C0ZL9S~Q`. Both
/// lead to one file.
fn is_mangled(listed: &[u8], name: &[u8]) -> bool {
    let stem = listed
        .split(|byte| *byte == b'.')
        .next()
        .unwrap_or_default();
    let begins_alike = stem
        .first()
        .zip(name.first())
        .is_some_and(|(one, other)| one.eq_ignore_ascii_case(other));
    stem.len() == 8 && stem[6] == b'~' && (begins_alike || stem[0] == b'_')
}

fn is_current(node: &Node, stat: &Stat) -> bool {
    let Some(base) = &node.base else { return false };
    let same_content = base.stamp == stat.stamp && !base.unsettled && node.target == stat.target;
    let same_access =
        base.access() == (stat.mode, stat.uid, stat.gid) && base.granted == stat.granted;
    same_content && same_access
}
