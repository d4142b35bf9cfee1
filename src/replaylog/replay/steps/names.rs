//! Making, renaming and removing names on the share.

use std::path::Path;

use nix::errno::Errno;
use nix::unistd::geteuid;

use super::guarded::expected;
use super::look::{Depth, Sighting};
use super::{Context, Done, Fault, Outcome};
use crate::cache::{Base, ConflictKind, Intent, Node, Place, Theirs};
use crate::remote::{Act, Birth, Stat};
use crate::replaylog::log::record::Item;
use crate::replaylog::plan::verdict::{self, Removal, Rename, folded_path};
use crate::replaylog::store::state::{By, State};
use crate::types::{Id, Kind};

/// One rename on the share.
struct Move<'a> {
    node: &'a Node,
    base: &'a Base,
    from: &'a Path,
    /// What is under the old name.
    source: &'a Stat,
    to: &'a Place,
    path: &'a Path,
    /// It goes into a trash folder or becomes a backup, where nobody would look for their work.
    is_set_aside: bool,
}

impl Context {
    pub(super) fn mkdir(&self, node: &Node) -> Done {
        let at = node.place.as_ref().ok_or(Fault::Replan)?;
        let path = self.path_of(at).ok_or(Fault::Replan)?;
        self.unlock_dirs(node)?;
        self.log_intent(node, Intent::Mkdir { at: at.clone() })?;
        // Its own mode follows once what belongs inside is there.
        let birth = node.birth();
        let birth = Birth {
            mode: birth.mode | 0o700,
            umask: birth.umask & !0o700,
        };
        let began = self.clock.elapsed();
        let stat = match self.remote.mkdir(&path, birth).map_err(Fault::from) {
            Err(Fault::Refused(errno)) => return self.on_mkdir_refused(node, at, &path, errno),
            made => made?,
        };
        self.log_result(node.id, |state, now| {
            now.adopt_mode(stat.mode);
            now.rebase(Base::new(at.clone(), &stat, self.clock.now()));
            let is_locked = now.attrs.mode & 0o700 != 0o700;
            let is_shown = now.place.is_some();
            let wants_own_mode = now.touched.mode || is_locked;
            now.touched.mode = is_shown && wants_own_mode && now.attrs.mode != stat.mode;
            let was_made_as_root = stat.uid == 0 && now.attrs.uid != 0 && geteuid().is_root();
            if is_shown && was_made_as_root {
                now.touched.owner = true;
            }
            now.conflict = None;
            state.mark_checked(node.id);
            if let Some(dir) = state.listings.dir_mut(node.id) {
                dir.made = Some(began);
            }
            Vec::new()
        })?;
        Ok(Outcome::Sent)
    }

    /// Shares differ in how they say that a name is taken, so any refusal is followed by a look.
    fn on_mkdir_refused(&self, node: &Node, at: &Place, path: &Path, errno: Errno) -> Done {
        let known = node.conflict.as_ref().map(|conflict| &conflict.theirs.base);
        let there = self
            .look_at(path, at, known, Depth::Close)?
            .ok_or(Fault::Refused(errno))?;
        self.clear_intent(node.id)?;
        self.check_name(node, at)?;
        match there.theirs.kind {
            Kind::Dir => self.unite(node, there.theirs),
            _ => self.conflict_over_name(node, there, None),
        }
    }

    /// Both sides have a directory of this name, and the two become one.
    fn unite(&self, planned: &Node, theirs: Theirs) -> Done {
        if !planned.listed && planned.base.is_some() {
            // What is inside ours has to move one by one.
            self.lister.refresh(planned.id)?;
            return Err(Fault::Replan);
        }
        // Listed first, so that the directory never passes for whole with only our half in it.
        let path = self.path_of(&theirs.base.place).ok_or(Fault::Replan)?;
        let entries = self.lister.list_and_sweep(&path)?.ok_or(Fault::Replan)?;
        let (mut state, mut node) = self.confirm(planned)?;
        state.load(node.id)?;
        let inside = || {
            state
                .tree()
                .children(node.id)
                .chain(state.tree().claims_in(node.id))
        };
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
        let applied = self
            .lister
            .apply_listing(planned.id, &entries, epoch, false);
        self.state().listings.end(epoch);
        applied?;
        Ok(Outcome::Learned)
    }

    pub(super) fn move_to(&self, node: &Node, to: &Place, over: Option<Id>) -> Done {
        self.unlock_dirs(node)?;
        if node.travelled && node.hash().is_some() && !self.can_rename_once(node, to)? {
            return self.move_by_copy(node);
        }
        let base = node.base.as_ref().ok_or(Fault::Replan)?;
        let Some((from, source)) = self.stat_of_kind(&base.place, node.kind)? else {
            return self.on_base_missing(node);
        };
        let path = self.path_of(to).ok_or(Fault::Replan)?;
        if node.is_dir() && !self.is_source_listed(&base.place, &from, &path)? {
            return self.on_base_missing(node);
        }
        if self.holds_up_a_save(node, &source) {
            return self.move_by_copy(node);
        }
        self.check_journals_move_too(node, base)?;
        let is_set_aside = self.is_being_set_aside(node) && node.place.as_ref() == Some(to);
        if is_set_aside && let Some(done) = self.spare_their_work(node, &from)? {
            return Ok(done);
        }
        self.look_and_move(
            &Move {
                node,
                base,
                from: &from,
                source: &source,
                to,
                path: &path,
                is_set_aside,
            },
            over,
        )
    }

    /// On a share that folds names, a directory that somebody respelled answers to its old name
    /// too. That is checked only where it seems to move into itself.
    fn is_source_listed(&self, source: &Place, from: &Path, to: &Path) -> Result<bool, Fault> {
        let seems_inside = to
            .parent()
            .is_some_and(|dir| folded_path(dir).starts_with(&folded_path(from)));
        if !seems_inside {
            return Ok(true);
        }
        let parent = from.parent().ok_or(Fault::Replan)?;
        let beside = self.lister.list_and_sweep(parent)?.ok_or(Fault::Replan)?;
        let is_listed = |name: &[u8]| beside.iter().any(|(listed, _)| **listed == *name);
        if !is_listed(&source.name) {
            return Ok(false);
        }
        // If it is the other spelling that has gone, this one would be moved into itself.
        let other = to.iter().nth(from.iter().count() - 1);
        if other.is_some_and(|other| !is_listed(other.as_encoded_bytes())) {
            return Err(Fault::Park);
        }
        Ok(true)
    }

    fn look_and_move(&self, moving: &Move, over: Option<Id>) -> Done {
        let &Move {
            node,
            from,
            source,
            to,
            path,
            ..
        } = moving;
        let over = over.map(|id| self.state().node(id)).transpose()?;
        if let Some(over) = &over {
            self.secure_successor(over)?;
        }
        self.log_intent(node, Intent::Move { to: to.clone() })?;
        let known = verdict::known_at_target(node, to, over.as_ref());
        let Some(there) = self.look_at(path, to, known, Depth::Close)? else {
            return self.rename_on_share(moving, None);
        };
        // The two paths may be one file. Once it has a third name, the share shows whether there is
        // another.
        if folded_path(from) == folded_path(path) {
            self.clear_intent(node.id)?;
            return Err(Fault::Park);
        }
        match verdict::for_rename(node, source.stamp, over.as_ref(), &there.theirs) {
            Rename::Replace => self.rename_on_share(moving, Some(&there.theirs)),
            found @ (Rename::SameContent | Rename::Taken) => {
                self.clear_intent(node.id)?;
                self.meet(node, there, over, found == Rename::SameContent)
            }
        }
    }

    fn rename_on_share(&self, moving: &Move, replaced: Option<&Theirs>) -> Done {
        let &Move {
            node,
            base,
            from,
            source,
            to,
            path,
            is_set_aside,
        } = moving;
        let replaced = replaced.map(|theirs| expected(theirs.kind, &theirs.base));
        let guard = self.guard(node, path, replaced, None);
        let renamed = self
            .remote
            .guarded(path, guard, Act::Move { from: from.into() });
        match self.if_expected(path, renamed) {
            Ok(Some(()))
                if is_set_aside
                    && node.kind == Kind::File
                    && self.has_changed(node.kind, path, base)? =>
            {
                // They saved it just as it went.
                self.remote.rename(path, from, false)?;
            }
            Ok(Some(())) => return self.moved(node.id, to, source),
            Ok(None) | Err(Fault::Refused(Errno::EEXIST)) => {}
            // Somebody else has moved it first.
            Err(Fault::Refused(Errno::ENOENT)) if self.remote.stat(from)?.is_none() => {
                return Err(Fault::Replan);
            }
            Err(Fault::Refused(Errno::EXDEV)) => {
                self.clear_up(node, &Intent::Move { to: to.clone() })?;
                self.clear_intent(node.id)?;
                return self.move_by_copy(node);
            }
            Err(fault) => return Err(fault),
        }
        self.clear_intent(node.id)?;
        Err(Fault::Replan)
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
        // A file of our own making, renamed over another, is a save whose temporary name was sent
        // in between.
        let own = planned.cached.is_some() && planned.base.as_ref().is_some_and(|base| base.own);
        let saved = over
            .as_ref()
            .filter(|over| own && over.kind == planned.kind && there.theirs.kind == planned.kind);
        let base = if same && planned.hash() == there.theirs.base.hash {
            Base {
                version: planned.version,
                ..there.theirs.base
            }
        } else if same {
            Base {
                version: planned.base.as_ref().and_then(|base| base.version),
                ..there.theirs.base
            }
        } else if let Some(base) = saved.and_then(|over| over.base.clone()) {
            base
        } else {
            return self.conflict_over_name(planned, there, over.map(|over| over.id));
        };
        let (mut state, node) = self.confirm(planned)?;
        let mut items = state.drop_tombstone_at(&base.place);
        items.extend(state.rehome(
            Node {
                replaced: true,
                ..node
            },
            base,
        ));
        state.commit(By::Us, items)?;
        Ok(Outcome::Learned)
    }

    pub(super) fn moved(&self, id: Id, to: &Place, stat: &Stat) -> Done {
        self.log_result(id, |state, node| {
            let items = if state.tree().owner(to).is_some_and(|owner| owner.id != id) {
                state.drop_tombstone_at(to)
            } else {
                Vec::new()
            };
            node.conflict
                .take_if(|conflict| conflict.kind != ConflictKind::Edit);
            if let Some(conflict) = &mut node.conflict {
                conflict.theirs.base.place = to.clone();
            }
            if let Some(base) = &mut node.base {
                base.place = to.clone();
            }
            if node.kind == Kind::File
                && node
                    .base
                    .as_ref()
                    .is_some_and(|base| base.stamp != stat.stamp)
            {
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
        let Some(path) = self.path_of(&base.place) else {
            return self.removed(node.id, Outcome::Learned);
        };
        self.secure_successor(node)?;
        self.unlock_dirs(node)?;
        if self.is_respelled(&base.place)? {
            return self.removed(node.id, Outcome::Learned);
        }
        self.log_intent(node, Intent::Remove)?;
        // What was sent in place through another hard link shows under this name too.
        let mine = self
            .state()
            .tree()
            .names(node.ino)
            .find_map(|link| link.base.as_ref()?.hash);
        let depth = if mine.is_some() || node.travelled {
            Depth::Close
        } else {
            Depth::Verdict
        };
        let there = self.look_at(&path, &base.place, Some(base), depth)?;
        let theirs = there.as_ref().map(|there| &there.theirs);
        match verdict::for_removal(node, mine, theirs) {
            Removal::AlreadyGone => self.on_nothing_to_remove(node, &base.place),
            Removal::Cancel => self.cancel_delete(node, there),
            Removal::OnlyIfReplaced if self.state().tree().at(&base.place).is_none() => {
                self.cancel_delete(node, there)
            }
            Removal::Remove | Removal::OnlyIfReplaced if node.is_dir() => {
                self.remove_dir(node, &path, there)
            }
            Removal::Remove | Removal::OnlyIfReplaced => self.remove_file(node, &path, theirs),
        }
    }

    /// If its directory was renamed, it is still to be removed there.
    fn on_nothing_to_remove(&self, node: &Node, place: &Place) -> Done {
        let fault = match self.notice_missing_parent(place) {
            Ok(false) => return self.removed(node.id, Outcome::Learned),
            Ok(true) => Fault::Replan,
            Err(fault) => fault,
        };
        self.clear_intent(node.id)?;
        Err(fault)
    }

    fn remove_dir(&self, node: &Node, path: &Path, there: Option<Sighting>) -> Done {
        match self.remote.remove(path, node.kind).map_err(Fault::from) {
            Ok(()) => self.removed(node.id, Outcome::Sent),
            Err(Fault::Refused(errno)) if self.is_inhabited(path, errno)? => {
                self.cancel_delete(node, there)
            }
            Err(fault) => Err(fault),
        }
    }

    fn remove_file(&self, node: &Node, path: &Path, theirs: Option<&Theirs>) -> Done {
        let guard = self.guard(
            node,
            path,
            theirs.map(|theirs| expected(node.kind, &theirs.base)),
            None,
        );
        let removed = self.remote.guarded(path, guard, Act::Remove);
        if self.if_expected(path, removed)?.is_none() {
            self.clear_intent(node.id)?;
            return Err(Fault::Replan);
        }
        self.removed(node.id, Outcome::Sent)
    }

    /// A file that was renamed and then saved anew leaves the share only once the save would
    /// survive a loss of power.
    fn secure_successor(&self, tombstone: &Node) -> std::io::Result<()> {
        if tombstone.replaced {
            self.store.sync_disk()
        } else {
            Ok(())
        }
    }

    /// sshfs says EPERM for a directory that is not empty, and its listing may not show why yet.
    fn is_inhabited(&self, dir: &Path, errno: Errno) -> Result<bool, Fault> {
        let said = matches!(errno, Errno::ENOTEMPTY | Errno::EEXIST | Errno::EPERM);
        Ok(said
            || self
                .lister
                .list_and_sweep(dir)?
                .is_some_and(|entries| !entries.is_empty()))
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
            state.reappear(node, theirs, Vec::new())?;
            return Ok(Outcome::Learned);
        }
        let why = if node.is_dir() {
            "somebody put something in it"
        } else {
            "somebody changed it"
        };
        let event = state.event_on(
            "restored",
            node.id,
            format!("it was not deleted: {why} on the share"),
        );
        let is_parent_shown = state
            .tree()
            .get(node.parent())
            .is_some_and(|dir| dir.place.is_some());
        if !node.is_dir() || is_parent_shown {
            state.tally.brought_back += 1;
        }
        state.reappear(node, theirs, vec![event])?;
        Ok(Outcome::Learned)
    }
}

impl State {
    /// Gives a node another base. A tombstone takes over the old one, with whatever is in it on the
    /// share.
    fn rehome(&mut self, mut node: Node, base: Base) -> Vec<Item> {
        let mut items = self.leave_base(&mut node);
        node.rebase(base);
        items.push(
            Node {
                conflict: None,
                ..node
            }
            .into(),
        );
        items
    }

    /// Gives up deleting what the share has at `place`.
    pub(in crate::replaylog) fn drop_tombstone_at(&self, place: &Place) -> Vec<Item> {
        match self.tree().owner(place) {
            Some(owner) if owner.place.is_none() => vec![self.tombstone_of(Node {
                base: None,
                ..owner.clone()
            })],
            _ => Vec::new(),
        }
    }
}
