//! Making, renaming and removing names on the share.

use std::path::Path;

use nix::errno::Errno;
use nix::unistd::geteuid;

use super::guarded::expected;
use super::look::{Depth, Sighting};
use super::{Done, Fault, Outcome};
use crate::cache::{Base, ConflictKind, Intent, Node, Place, Theirs};
use crate::remote::{Act, Birth, Stat};
use crate::replaylog::engine::Engine;
use crate::replaylog::log::record::Item;
use crate::replaylog::plan::verdict::{self, Shown, folded_path};
use crate::replaylog::store::state::{By, State};
use crate::types::{Id, Kind};

impl Engine {
    pub(super) fn mkdir(&self, node: &Node) -> Done {
        let at = node.place.as_ref().ok_or(Fault::Replan)?;
        let path = self.path_of(at).ok_or(Fault::Replan)?;
        self.log_intent(node, Intent::Mkdir { at: at.clone() })?;
        // Its own mode follows once what belongs inside is there.
        let birth = node.birth();
        let birth = Birth { mode: birth.mode | 0o700, umask: birth.umask & !0o700 };
        let began = self.clock.elapsed();
        let stat = match self.remote.mkdir(&path, birth).map_err(Fault::from) {
            Err(Fault::Refused(errno)) => {
                let known = node.conflict.as_ref().map(|conflict| &conflict.theirs.base);
                let there = self.look_at(&path, at, known, Depth::Close)?.ok_or(Fault::Refused(errno))?;
                self.log_result(node.id, |_, _| Vec::new())?;
                self.check_name(node, at)?;
                return match there.theirs.kind {
                    Kind::Dir => self.unite(node, there.theirs),
                    _ => self.conflict_over_name(node, there, None),
                };
            }
            made => made?,
        };
        self.log_result(node.id, |state, now| {
            now.adopt_mode(stat.mode);
            now.rebase(Base::new(at.clone(), &stat, self.clock.now()));
            let is_locked = now.attrs.mode & 0o700 != 0o700;
            now.touched.mode = now.place.is_some() && (now.touched.mode || is_locked) && now.attrs.mode != stat.mode;
            now.touched.owner |= now.place.is_some() && stat.uid == 0 && now.attrs.uid != 0 && geteuid().is_root();
            now.conflict = None;
            state.mark_checked(node.id);
            state.listings.dir_mut(node.id).into_iter().for_each(|dir| dir.made = Some(began));
            Vec::new()
        })?;
        Ok(Outcome::Sent)
    }

    /// Both sides have a directory of this name, and the two become one.
    fn unite(&self, planned: &Node, theirs: Theirs) -> Done {
        if !planned.listed && planned.base.is_some() {
            // What is inside ours has to move one by one.
            self.refresh(planned.id)?;
            return Err(Fault::Replan);
        }
        // Listed first, so that the directory never passes for whole with only our half in it.
        let path = self.path_of(&theirs.base.place).ok_or(Fault::Replan)?;
        let entries = self.list_and_sweep(&path)?.ok_or(Fault::Replan)?;
        let (mut state, mut node) = self.confirm(planned)?;
        state.load(node.id)?;
        let inside = || state.tree.children(node.id).chain(state.tree.claims_in(node.id));
        if let Some(busy) = inside().find(|child| child.intent.is_some()) {
            return Err(Fault::Wait(busy.id));
        }
        if !node.touched.mode {
            node.attrs.mode = theirs.base.mode;
        }
        let items = state.rehome(node, theirs.base);
        state.commit(By::Us, items)?;
        let epoch = state.listings.begin();
        drop(state);
        let applied = self.apply_listing(planned.id, &entries, epoch, false);
        self.state().listings.end(epoch);
        applied.map(|()| Outcome::Learned)
    }

    pub(super) fn move_to(&self, node: &Node, to: &Place, over: Option<Id>) -> Done {
        if node.travelled && node.hash().is_some() && !self.can_rename_once(node, to)? {
            return self.move_by_copy(node);
        }
        let base = node.base.as_ref().ok_or(Fault::Replan)?;
        let from = self.path_of(&base.place);
        let source = from.as_ref().map(|from| self.remote.stat(from)).transpose()?.flatten();
        let (Some(from), Some(source)) = (from, source.filter(|stat| stat.kind == node.kind)) else {
            return self.on_base_missing(node);
        };
        let path = self.path_of(to).ok_or(Fault::Replan)?;
        // On a share that folds names, a directory that somebody respelled answers to its old name too.
        if node.is_dir() && path.parent().is_some_and(|dir| folded_path(dir).starts_with(&folded_path(&from))) {
            let beside = self.list_and_sweep(from.parent().ok_or(Fault::Replan)?)?.ok_or(Fault::Replan)?;
            let is_listed = |name: &[u8]| beside.iter().any(|(listed, _)| **listed == *name);
            if !is_listed(&base.place.name) {
                return self.on_base_missing(node);
            }
            // If it is the other that has gone, this one would be moved into itself.
            if path.iter().nth(from.iter().count() - 1).is_some_and(|other| !is_listed(other.as_encoded_bytes())) {
                return Err(Fault::Park);
            }
        }
        if self.holds_up_a_save(node, &source) {
            return self.move_by_copy(node);
        }
        self.check_journals_move_too(node, base)?;
        let is_set_aside = self.is_being_set_aside(node) && node.place.as_ref() == Some(to);
        if is_set_aside && let Some(done) = self.spare_their_work(node, &from)? {
            return Ok(done);
        }
        let over = over.map(|id| self.state().node(id)).transpose()?;
        over.iter().try_for_each(|over| self.secure_successor(over))?;
        let seen = node.conflict.as_ref().map(|conflict| &conflict.theirs.base).filter(|seen| seen.place == *to);
        let known = over.as_ref().and_then(|over| over.base.as_ref()).or(seen);
        self.log_intent(node, Intent::Move { to: to.clone() })?;
        let there = self.look_at(&path, to, known, Depth::Close)?;
        // The two paths may be one file. Once it has a third name, the share shows whether there is another.
        if there.is_some() && folded_path(&from) == folded_path(&path) {
            return self.log_result(node.id, |_, _| Vec::new()).and(Err(Fault::Park));
        }
        let theirs = there.as_ref().map(|there| &there.theirs);
        let same = theirs.is_some_and(|it| {
            it.kind == node.kind && it.base.hash.is_some_and(|hash| [base.hash, node.hash()].contains(&Some(hash)))
        });
        let is_expected =
            over.as_ref().is_some_and(|over| verdict::compare(over.kind, known, None, theirs) == Shown::Base);
        // A rename between two links of one file would leave both, so the same content is never renamed over.
        let replaced = theirs.map(|theirs| expected(theirs.kind, &theirs.base));
        if let Some(there) = there.filter(|_| !is_expected || (same && source.stamp == base.stamp)) {
            self.log_result(node.id, |_, _| Vec::new())?;
            return self.meet(node, there, over, same);
        }
        let guard = self.guard(node, &path, replaced, None);
        match self.if_expected(&path, self.remote.guarded(&path, guard, Act::Move { from: from.as_path().into() })) {
            Ok(Some(())) if is_set_aside && node.kind == Kind::File && self.has_changed(node.kind, &path, base)? => {
                // They saved it just as it went.
                self.remote.rename(&path, &from, false)?;
            }
            Ok(Some(())) => return self.moved(node.id, to, &source),
            Ok(None) | Err(Fault::Refused(Errno::EEXIST)) => {}
            // Somebody else has moved it first.
            Err(Fault::Refused(Errno::ENOENT)) if self.remote.stat(&from)?.is_none() => return Err(Fault::Replan),
            Err(Fault::Refused(Errno::EXDEV)) => {
                self.clear_up(node, &Intent::Move { to: to.clone() })?;
                self.log_result(node.id, |_, _| Vec::new())?;
                return self.move_by_copy(node);
            }
            Err(fault) => return Err(fault),
        }
        self.log_result(node.id, |_, _| Vec::new()).and(Err(Fault::Replan))
    }

    /// Something else has the name that a node was renamed to.
    fn meet(&self, planned: &Node, there: Sighting, over: Option<Node>, same: bool) -> Done {
        let to = &there.theirs.base.place;
        if planned.place.as_ref() != Some(to) {
            return Err(Fault::Problem(format!(
                "the share already has the temporary name {}; remove it there",
                to.name
            )));
        }
        if over.is_none() {
            self.check_name(planned, to)?;
        }
        if planned.is_dir() && there.theirs.kind == Kind::Dir {
            return self.unite(planned, there.theirs);
        }
        // A file of our own making, renamed over another, is a save whose temporary name was sent in between.
        let own = planned.cached.is_some() && planned.base.as_ref().is_some_and(|base| base.own);
        let saved = over.as_ref().filter(|over| own && over.kind == planned.kind && there.theirs.kind == planned.kind);
        let base = match saved.and_then(|over| over.base.clone()) {
            _ if same && planned.hash() == there.theirs.base.hash => {
                Base { version: planned.version, ..there.theirs.base }
            }
            _ if same => Base { version: planned.base.as_ref().and_then(|base| base.version), ..there.theirs.base },
            Some(base) => base,
            None => return self.conflict_over_name(planned, there, over.map(|over| over.id)),
        };
        let (mut state, node) = self.confirm(planned)?;
        let mut items = state.drop_tombstone_at(&base.place);
        items.extend(state.rehome(Node { replaced: true, ..node }, base));
        state.commit(By::Us, items)?;
        Ok(Outcome::Learned)
    }

    pub(super) fn moved(&self, id: Id, to: &Place, stat: &Stat) -> Done {
        self.log_result(id, |state, node| {
            let items = if state.tree.owner(to).is_some_and(|owner| owner.id != id) {
                state.drop_tombstone_at(to)
            } else {
                Vec::new()
            };
            node.conflict.take_if(|conflict| conflict.kind != ConflictKind::Edit);
            let theirs = node.conflict.iter_mut().map(|conflict| &mut conflict.theirs.base);
            theirs.chain(&mut node.base).for_each(|base| base.place = to.clone());
            if node.kind == Kind::File && node.base.as_ref().is_some_and(|base| base.stamp != stat.stamp) {
                state.expire(to.parent);
            }
            items
        })?;
        Ok(Outcome::Sent)
    }

    pub(super) fn remove(&self, node: &Node) -> Done {
        let base = node.base.as_ref().ok_or(Fault::Replan)?;
        if let Some(done) = self.check_database(node)? {
            return Ok(done);
        }
        if self.spare_database(base)? {
            return Ok(Outcome::Learned);
        }
        let Some(path) = self.path_of(&base.place) else { return self.removed(node.id, Outcome::Learned) };
        self.secure_successor(node)?;

        if self.is_respelled(&base.place)? {
            return self.removed(node.id, Outcome::Learned);
        }
        self.log_intent(node, Intent::Remove)?;
        // What was sent in place through another hard link shows under this name too.
        let mine = self.state().tree.names(node.ino).find_map(|link| link.base.as_ref()?.hash);
        let depth = if mine.is_some() || node.travelled { Depth::Close } else { Depth::Verdict };
        let there = self.look_at(&path, &base.place, Some(base), depth)?;
        let theirs = there.as_ref().map(|there| &there.theirs);
        let shown = match (verdict::compare(node.kind, Some(base), mine, theirs), theirs) {
            (_, Some(theirs)) if verdict::superseded(node, theirs).is_some() => Shown::Mine,
            // A colleague may have made the same file, an empty one above all. Its time tells them apart.
            (Shown::Base, Some(theirs)) if verdict::may_be_reverted(node, theirs) => Shown::Theirs,
            (shown, _) => shown,
        };
        match shown {
            Shown::Nothing => self.removed(node.id, Outcome::Learned),
            Shown::Base if base.contested && self.state().tree.at(&base.place).is_none() => {
                self.cancel_delete(node, there)
            }
            Shown::Base | Shown::Mine if node.is_dir() => {
                match self.remote.remove(&path, node.kind).map_err(Fault::from) {
                    Err(Fault::Refused(errno)) if self.is_inhabited(&path, errno)? => self.cancel_delete(node, there),
                    done => done.and_then(|()| self.removed(node.id, Outcome::Sent)),
                }
            }
            Shown::Base | Shown::Mine => {
                let guard = self.guard(node, &path, theirs.map(|theirs| expected(node.kind, &theirs.base)), None);
                match self.if_expected(&path, self.remote.guarded(&path, guard, Act::Remove))? {
                    Some(()) => self.removed(node.id, Outcome::Sent),
                    None => self.log_result(node.id, |_, _| Vec::new()).and(Err(Fault::Replan)),
                }
            }
            _ => self.cancel_delete(node, there),
        }
    }

    /// A file that was renamed and then saved anew leaves the share only once the save would survive a loss of power.
    fn secure_successor(&self, tombstone: &Node) -> std::io::Result<()> {
        if tombstone.replaced { self.sync_disk() } else { Ok(()) }
    }

    /// sshfs says EPERM for a directory that is not empty, and its listing may not show why yet.
    fn is_inhabited(&self, dir: &Path, errno: Errno) -> Result<bool, Fault> {
        let said = matches!(errno, Errno::ENOTEMPTY | Errno::EEXIST | Errno::EPERM);
        Ok(said || self.list_and_sweep(dir)?.is_some_and(|entries| !entries.is_empty()))
    }

    fn removed(&self, id: Id, outcome: Outcome) -> Done {
        self.log_result(id, |_, node| {
            node.base = None;
            Vec::new()
        })?;
        Ok(outcome)
    }

    /// What we deleted has new work of theirs in it.
    pub(super) fn cancel_delete(&self, planned: &Node, there: Option<Sighting>) -> Done {
        let theirs = there.ok_or(Fault::Replan)?.theirs;
        let mut state = self.state();
        let node = state.node(planned.id)?;
        if node.is_guess() {
            // It is not what was deleted here.
            return Ok(state.reappear(node, theirs, Vec::new()).map(|()| Outcome::Learned)?);
        }
        let why = if node.is_dir() { "somebody put something in it" } else { "somebody changed it" };
        let event = state.event_on("restored", node.id, format!("it was not deleted: {why} on the share"));
        state.tally.brought_back +=
            u64::from(!node.is_dir() || state.tree.get(node.parent()).is_some_and(|dir| dir.place.is_some()));
        state.reappear(node, theirs, vec![event])?;
        Ok(Outcome::Learned)
    }
}

impl State {
    /// Gives a node another base. A tombstone takes over the old one, with whatever is in it on the share.
    fn rehome(&mut self, mut node: Node, base: Base) -> Vec<Item> {
        let mut items = self.leave_base(&mut node);
        node.rebase(base);
        items.push(Node { conflict: None, ..node }.into());
        items
    }

    /// Gives up deleting what the share has at `place`.
    pub(in crate::replaylog) fn drop_tombstone_at(&self, place: &Place) -> Vec<Item> {
        let tombstone = self.tree.owner(place).filter(|owner| owner.place.is_none());
        tombstone.map(|owner| self.tombstone_of(Node { base: None, ..owner.clone() })).into_iter().collect()
    }
}
