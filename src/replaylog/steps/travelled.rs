//! Meeting our own work on the share, where another device that it travelled to has put it first.

use std::io;
use std::time::Duration;

use super::{Fault, Outcome};
use crate::cache::{Base, Node, Place, Theirs};
use crate::history::{Order, Row, Tick, Version};
use crate::remote::Stat;
use crate::replaylog::agenda::Stage;
use crate::replaylog::engine::Engine;
use crate::replaylog::state::{By, State};
use crate::types::{Id, Kind, Name, Stamp};

const SETTLING: Duration = Duration::from_secs(2);
/// How many of a directory's entries are asked about, to learn whether it is still where it was.
const WITNESSES: usize = 3;

impl Engine {
    /// What was exchanged of a node, or under its name.
    pub(super) fn exchanged(&self, node: &Node) -> Vec<Row> {
        if !self.history.has_books() {
            return Vec::new();
        }
        let path = self.state().tree.path(node.id);
        // Without them, the worst that happens is a conflict.
        self.history.exchanged(node.id, &path).unwrap_or_default()
    }

    pub(in crate::replaylog) fn has_travelled(&self, node: &Node) -> bool {
        !self.exchanged(node).is_empty()
    }

    /// What the share may last have had of a node, newest first: another device may have sent any version since its base.
    /// There is nothing if the base may be of a file that had left the name before this one took it.
    pub(super) fn possible_bases(&self, node: &Node, base: &Base) -> io::Result<Vec<Base>> {
        if !self.has_travelled(node) {
            return Ok(vec![base.clone()]);
        }
        self.flush_notes()?;
        let own = self.history.ancestry(node.version)?;
        let Some(line) = own.line_from(&self.history.ancestry(base.version)?) else { return Ok(Vec::new()) };
        // Whatever is older than a version that the share was seen to have is no longer this file.
        let seen = line.iter().position(|it| it.is_sighted());
        let sent = line.iter().take(seen.map_or(line.len(), |at| at + 1)).map(|it| {
            let stamp = Stamp { size: it.size, mtime: it.mtime };
            Base { hash: it.hash, version: Some(it.id), stamp, ..base.clone() }
        });
        Ok(sent.chain(seen.is_none().then(|| base.clone())).collect())
    }

    /// What the share shows, as a base, if it is an ancestor of what the node holds or deletes, and later than its base.
    pub(super) fn own_ancestor(&self, node: &Node, theirs: &Theirs) -> io::Result<Option<Base>> {
        let mut rows = self.exchanged(node);
        let Some(hash) = theirs.base.hash.filter(|_| (node.is_guess() || !rows.is_empty()) && theirs.kind == node.kind)
        else {
            return Ok(None);
        };
        self.flush_notes()?;
        // Nobody here has replaced a file that the share lost, should it come back.
        rows.retain(|row| !row.closed && self.history.has_vanished(row.node).is_ok_and(|has| !has));
        rows.retain(|_| self.history.is_book_reliable().unwrap_or(false));
        if node.kind == Kind::Symlink {
            return Ok(rows.iter().any(|row| row.change.link == Some(hash)).then(|| theirs.base.clone()));
        }
        let base = self.history.ancestry(node.base.as_ref().and_then(|base| base.version))?;
        // A deletion covers only what was exchanged: `rm -r` settles a conflict without anybody looking at it.
        rows.retain(|row| node.place.is_some() || row.node == node.id || !row.change.is_alive());
        let own = node.version.filter(|_| node.place.is_some() || node.is_guess());
        // What lost against it under one name may live on, and be what somebody has put under the other.
        let is_settled = node.base.is_some() && !node.is_displaced();
        let is_moved = !is_settled && rows.iter().any(|it| it.change.moved != Tick::default());
        let is_renamed = is_moved || (node.is_guess() && node.replaced);
        for head in own.into_iter().chain(rows.iter().filter_map(|row| row.change.version)) {
            let ancestry = self.history.ancestry(Some(head))?;
            // With another time it is somebody's revert, except that each device gives a merge its own.
            let has_time = |it: &&Version| it.mtime.rounds_to(theirs.base.stamp.mtime);
            let is_dated = |it: &&Version| has_time(it) || (it.parents.len() > 1 && !node.is_guess());
            let is_it = |it: &&Version| it.hash == Some(hash) && !(is_renamed && ancestry.may_be_copied(it.id));
            if let Some(version) = ancestry.beyond(&base).filter(is_dated).filter(is_it).min_by_key(|it| !has_time(it))
                && ancestry.overtook(&self.history.ancestry(Some(version.id))?).is_none()
            {
                return Ok(Some(Base { version: Some(version.id), ..theirs.base.clone() }));
            }
        }
        Ok(None)
    }

    /// Whether the base's content may have been put there anew. Under a new time it may be a revert, after another device
    /// has sent this very change. And if a device saw the share go on from it, it was moved, and nobody replaced it.
    pub(super) fn may_be_reverted(&self, node: &Node, theirs: &Theirs) -> io::Result<bool> {
        let Some(base) = node.base.as_ref().filter(|_| node.kind == Kind::File) else { return Ok(false) };
        let rows = self.exchanged(node);
        if rows.is_empty() {
            return Ok(false);
        }
        self.flush_notes()?;
        let agreed = self.history.ancestry(base.version)?;
        for head in node.version.into_iter().chain(rows.iter().filter_map(|row| row.change.version)) {
            // A base that was seen after that is one that we know to have come back.
            let ancestry = self.history.ancestry(Some(head))?;
            if ancestry.overtook(&agreed) > agreed.head().map(|base| base.time) || ancestry.has_only_lost(&agreed) {
                return Ok(true);
            }
        }
        // Another device may have seen it under the new time, and given that up.
        if base.stamp.rounds_to(theirs.base.stamp) || self.history.is_given_up(theirs.base.print(), None)? {
            return Ok(false);
        }
        // It was put back by a device whose version ours builds on.
        let own = self.history.ancestry(node.version)?;
        let is_shown =
            |it: &Version| !it.is_sighted() && it.hash == base.hash && it.mtime.rounds_to(theirs.base.stamp.mtime);
        if node.hash() != base.hash && own.beyond(&agreed).any(is_shown) {
            return Ok(false);
        }
        // Some shares change the time of an upload a little later.
        if base.unsettled
            && base.stamp.mtime.distance(theirs.base.stamp.mtime) < SETTLING
            && !agreed.head().is_some_and(Version::is_sighted)
        {
            return Ok(false);
        }
        for Row { change, .. } in rows {
            let order = self.history.ancestry(change.version)?.order(&agreed);
            if order == Order::Ahead || (!change.is_alive() && (node.place.is_none() || order == Order::Same)) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Whether a tombstone lies in a directory that another device has already replaced on the share, with one that is
    /// being renamed to there. What has the tombstone's path now is then not what was deleted.
    pub(super) fn is_replaced_above(&self, tombstone: &Node) -> Result<bool, Fault> {
        let heirs: Vec<Node> = {
            let tree = &self.state().tree;
            let gone = tree
                .share_lineage(tombstone.id)
                .filter(|dir| self.history.has_books() && dir.is_dir() && dir.place.is_none());
            let heirs = gone.filter_map(|dir| tree.at(dir.base_place()?));
            heirs.filter(|heir| heir.is_dir() && heir.is_displaced()).cloned().collect()
        };
        for heir in heirs.iter().filter(|heir| self.has_travelled(heir)) {
            let mut state = self.state();
            state.load(heir.id)?;
            let known = state.tree.children(heir.id).chain(state.tree.claims_in(heir.id)).filter(|it| !it.is_guess());
            let inside = known
                .filter_map(|it| Some((it.is_dir(), it.base.clone().filter(|base| base.place.parent == heir.id)?)));
            let mut witnesses: Vec<(bool, Base)> = inside.take(WITNESSES).collect();
            drop(state);
            if witnesses.is_empty() {
                witnesses.extend(heir.base.clone().map(|base| (true, base)));
            }
            let mut is_unmoved = false;
            for (is_dir, base) in witnesses {
                let stat = self.path_of(&base.place).map(|path| self.remote.stat(&path)).transpose()?.flatten();
                is_unmoved |= stat.is_some_and(|stat| is_dir || stat.stamp.rounds_to(base.stamp));
            }
            if !is_unmoved {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Finds a rename that travelled already done on the share, or one of the renames that led up to it.
    pub(super) fn find_renamed(&self, node: &Node) -> Result<Option<Outcome>, Fault> {
        if !node.is_displaced() {
            return Ok(None);
        }
        let row =
            self.exchanged(node).into_iter().find(|row| row.node == node.id && row.change.moved != Tick::default());
        let (Some(row), Some(base)) = (row, &node.base) else { return Ok(None) };
        let stat = |place: &Place| -> Result<Option<Stat>, Fault> {
            let stat = self.path_of(place).map(|path| self.remote.stat(&path)).transpose()?.flatten();
            Ok(stat.filter(|stat| stat.kind == node.kind))
        };
        let is_base = |stat: &Stat| node.kind == Kind::File && stat.stamp.rounds_to(base.stamp);
        let has_successor = self.state().tree.at(&base.place).is_some();
        let source = stat(&base.place)?;
        let is_gone = source.is_none();
        let (is_strange, may_be_there) = (source.is_some() && !has_successor, source.is_some() && node.is_dir());
        if source.is_some_and(|source| is_base(&source) || (is_strange && node.kind != Kind::File)) {
            return Ok(None);
        }
        let (mut places, last) = (Vec::from_iter(node.place.clone()), self.history.exchanged_path(&row).ok());
        for path in last.as_deref().into_iter().chain(row.trail.iter().map(|path| path.as_path())) {
            let dir = path.parent().map(|dir| self.state().find(dir)).transpose()?.flatten();
            places.extend(dir.zip(path.file_name()).map(|(dir, name)| Place::new(dir, name)));
        }
        // Only later names count then, or it would go back and forth between two directories for ever.
        let later = places.iter().take_while(|place| !may_be_there || **place != base.place);
        for place in later.filter(|place| **place != base.place) {
            let Some(there) = stat(place)? else { continue };
            if self.is_respelled(place)? {
                continue;
            } else if node.is_dir() && self.find_swapped(node, base, place)? {
                return Ok(Some(Outcome::Learned));
            }
            let is_sent = |it: &Base| node.kind == Kind::File && there.stamp.rounds_to(it.stamp);
            let is_sent = is_gone && self.possible_bases(node, base)?.iter().any(is_sent);
            let (mut state, now) = self.confirm(node)?;
            let is_inside = state.tree.share_lineage(place.parent).any(|dir| dir.id == node.id);
            let is_claimed = state.tree.claims_on(place).any(|other| other.intent.is_some());
            let owner = state.tree.owner(place);
            let is_owners = owner
                .is_some_and(|owner| owner.is_dir() || owner.base.as_ref().is_some_and(|it| it.stamp == there.stamp));
            let is_it =
                is_base(&there) || is_sent || node.is_dir() || (Some(place) == node.place.as_ref() && !is_strange);
            if is_inside || is_claimed || is_owners || !is_it {
                continue;
            } else if owner.is_none_or(|owner| owner.place.is_none()) {
                drop(state);
                return self.moved(node.id, place, &there).map(|_| Some(Outcome::Learned));
            } else if is_base(&there) && now.cached.is_none() {
                // Two files were swapped. The next listing shows this one where it is.
                state.expire(place.parent);
                return Ok(state.detach(now, false).map(|()| Some(Outcome::Learned))?);
            }
        }
        Ok(None)
    }

    /// Where directories took each other's names, only what is in them shows whether the share has followed.
    fn find_swapped(&self, node: &Node, base: &Base, place: &Place) -> Result<bool, Fault> {
        let is_rival = |owner: &&Node| owner.is_dir() && owner.is_displaced() && owner.place.is_some();
        let Some(other) = self.state().tree.owner(place).filter(is_rival).map(|owner| owner.id) else {
            return Ok(false);
        };
        let list = |at| self.path_of(at).map(|path| self.remote.list(&path)).transpose().map(Option::flatten);
        let (Some(source), Some(target)) = (list(&base.place)?, list(place)?) else { return Ok(false) };
        let (mut state, mut node) = self.confirm(node)?;
        [node.id, other].into_iter().try_for_each(|dir| state.load(dir))?;
        let likeness = |dir: Id, listing: &[(Name, Stat)]| -> usize {
            let known = |(name, stat): &(Name, Stat)| {
                let owner = state.tree.owner(&Place::new(dir, name.clone()))?;
                Some(1 + usize::from(owner.base.as_ref()?.stamp.rounds_to(stat.stamp)))
            };
            listing.iter().filter_map(known).sum()
        };
        let is_swapped = likeness(node.id, &target) + likeness(other, &source)
            > likeness(node.id, &source) + likeness(other, &target);
        let mut other = state.node(other)?;
        let is_inside = |inner: &Node, outer: &Node| state.tree.share_lineage(inner.id).any(|dir| dir.id == outer.id);
        let is_apart = !is_inside(&node, &other) && !is_inside(&other, &node);
        if !is_swapped || !is_apart || other.base_place() != Some(place) || other.intent.is_some() {
            return Ok(false);
        } else if state.is_running(other.id) {
            return Err(Fault::Wait(other.id));
        }
        node.base.iter_mut().for_each(|it| it.place = place.clone());
        other.base.iter_mut().for_each(|it| it.place = base.place.clone());
        Ok(state.commit(By::Us, vec![node.into(), other.into()]).map(|()| true)?)
    }

    /// As `renaming_above`, where another directory takes the name. Its listing may be that one's already.
    pub(in crate::replaylog) fn is_swapping_above(&self, state: &State, dir: Id) -> bool {
        let dir = self.renaming_above(state, dir).and_then(|dir| state.tree.get(dir));
        dir.and_then(|dir| state.tree.at(dir.base_place()?)).is_some_and(Node::is_displaced)
    }

    /// A directory at or above `dir` whose rename is next in turn, and which another device may have renamed already. Until
    /// that is known, it has not gone from the share.
    pub(in crate::replaylog) fn renaming_above(&self, state: &State, dir: Id) -> Option<Id> {
        let is_due = |id| {
            state.agenda.get(id).is_some_and(|it| matches!(it.stage, Stage::Ready | Stage::Resting(_) | Stage::Running))
        };
        let mut above = state.tree.share_lineage(dir).filter(|_| self.history.has_books());
        above.find(|dir| dir.is_displaced() && dir.place.is_some() && is_due(dir.id)).map(|dir| dir.id)
    }
}
