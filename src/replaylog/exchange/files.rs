//! Taking in another device's content, by where its version stands to ours.

use std::io::{self, Seek};
use std::path::Path;

use super::intake::{Intake, busy, held};
use crate::cache::{Conflict, ConflictKind, Node, Scratch};
use crate::history::{Ancestry, Change, Import, Key, Order, Origin, Row, Version};
use crate::replaylog::record::Item;
use crate::replaylog::state::{By, State};
use crate::types::{Hash, Id, Kind, Stamp, Time, VersionId};

/// How far back a name's past is searched for what the share has had.
const RECENT: usize = 64;

/// A file here, and what another device has made of it.
pub(super) struct Meeting<'a> {
    pub key: Key,
    pub node: Node,
    pub change: &'a Change,
    pub head: Version,
    pub ours: Ancestry,
    pub theirs: Ancestry,
}

pub(super) fn lacking() -> io::Error {
    held("its content is not on the carrier; push again from the other device")
}

/// The share has their content, as far as they know.
pub(super) fn is_sent(change: &Change, head: Option<&Version>) -> bool {
    let hash = head.map_or(change.link, |head| head.hash);
    change.base.as_ref().is_some_and(|base| base.hash == hash || hash.is_none())
}

impl Intake<'_, '_> {
    pub(super) fn theirs(&self, version: Option<VersionId>) -> io::Result<Ancestry> {
        Ok(self.exchange.engine.history.ancestry_with(version, &self.offer.versions)?)
    }

    /// Where a row's version stands to theirs.
    pub(super) fn order(&self, row: &Row, change: &Change) -> io::Result<Order> {
        if row.change.version == change.version {
            return Ok(Order::Same);
        }
        let ours = self.exchange.engine.history.ancestry(row.change.version)?;
        let order = ours.order(&self.theirs(change.version)?);
        // What they started from is known by its place on the share, even where its time was changed.
        let bases = row.change.base.as_ref().zip(change.base.as_ref());
        let alike = bases.filter(|(own, theirs)| own.is_like(theirs) && is_sent(&row.change, ours.head()));
        let Some((own, theirs)) = alike else { return Ok(order) };
        // What was never fetched has nothing else to be known by.
        let is_deleted = row.change.is_alive() && !change.is_alive() && own.hash.is_none() && own.path == theirs.path;
        Ok(match order {
            Order::Ahead | Order::Apart(_) if is_deleted || !order.is_related() => Order::Behind(theirs.hash),
            order => order,
        })
    }

    /// As `node`, for one whose content is about to go.
    pub(super) fn settled(&self, state: &mut State, key: Key) -> io::Result<Node> {
        let Row { change, node, .. } = self.row(key)?;
        state.was_written_unseen(node)?;
        let node = self.node(state, key)?;
        let is_as_seen = !node.is_unhashed() && (node.kind != Kind::File || node.version == change.version);
        Some(node).filter(|node| is_as_seen && !state.inodes.has_writers(node.ino)).ok_or_else(busy)
    }

    /// Whether something that this device knows nothing of should be made.
    pub(super) fn is_wanted(&self, change: &Change, path: &Path) -> io::Result<bool> {
        let (engine, theirs) = (self.exchange.engine, self.theirs(change.version)?);
        // Where its key is another file's here, it was given a new one. Their change to that may claim this row, and it
        // would then be made again at every pull.
        let book = &self.exchange.book;
        let is_it = |Row { change: ours, .. }: &Row| {
            ours.aliases.contains(&change.key) && (ours.version, ours.link) == (change.version, change.link)
        };
        if change.kind != Kind::Dir && book.get(change.key).is_some() && book.rows().any(is_it) {
            return Ok(false);
        }
        if is_sent(change, theirs.head()) {
            // The share is the better source. Other directories are made when something goes into them.
            let hash = theirs.head().and_then(|head| head.hash);
            let is_here = change.made || change.target.is_some() || hash.is_some_and(|hash| self.supply.has(&hash));
            if engine.is_online() || !is_here {
                return Ok(false);
            }
        }
        let Some(head) = theirs.head().filter(|_| self.exchange.is_for_share()) else { return Ok(true) };
        // What has the name is the twin of another change, so its past says nothing about this one.
        let holder = engine.state().find(path)?;
        if holder.and_then(|id| self.exchange.book.of_node(id)).is_some_and(|row| row.change.kind == Kind::File) {
            return Ok(true);
        }
        // We saw it reach the share, and go again.
        let past = engine.history.versions(path, RECENT)?;
        let is_later =
            |ours: &Version| ours.is_sighted() && ours.hash.is_some() && (head.is_sighted() || ours.time >= head.time);
        Ok(!past.iter().any(|(_, ours)| is_later(ours) && ours.is_sighting_of(head)))
    }

    /// Whether a version covers the other side of a conflict.
    pub(super) fn ends(&self, version: &Ancestry, conflict: &Conflict) -> io::Result<bool> {
        let side = self.exchange.engine.history.ancestry(conflict.theirs.base.version)?;
        let is_about_content =
            matches!(conflict.kind, ConflictKind::Edit | ConflictKind::Create) && conflict.journals.is_none();
        Ok(is_about_content && side.head().is_some() && version.order(&side).covers())
    }

    /// Tells history of their version and its ancestors, and with `contents` stores the earlier ones that came along.
    pub(super) fn learn(
        &self,
        node: Id,
        ours: Option<VersionId>,
        theirs: Option<VersionId>,
        contents: bool,
    ) -> io::Result<Import> {
        let engine = self.exchange.engine;
        let import = engine.history.import(&engine.history.ancestry(ours)?, &self.theirs(theirs)?)?;
        let earlier = import.versions.iter().filter(|version| contents && Some(version.id) != theirs);
        earlier.filter_map(|version| version.hash).try_for_each(|hash| self.keep(&hash).map(drop))?;
        // In a record of their own, they do not date the file's arrival back to when they were made.
        let note = |it: &Version| Item::Version(node, Version { time: it.time.min(engine.clock.now()), ..it.clone() });
        let items = import.versions.iter().map(note).collect();
        engine.state().commit(By::Us, items).map(|()| import)
    }

    /// Puts a content into history if it can be had, and says whether it is there.
    pub(super) fn keep(&self, hash: &Hash) -> io::Result<bool> {
        let engine = self.exchange.engine;
        // A copy that is only on its way into history may have been torn by a loss of power.
        if self.supply.has(hash) && !engine.history.has(hash).unwrap_or(false) {
            let mut content = self.fetch(hash)?;
            content.file.rewind()?;
            engine.history.store(&mut content.file)?;
        }
        Ok(engine.holds(hash))
    }

    pub(super) fn can_fetch(&self, hash: &Hash) -> bool {
        self.supply.has(hash) || self.exchange.engine.holds(hash)
    }

    pub(super) fn fetch(&self, hash: &Hash) -> io::Result<Scratch> {
        let mut content = self.exchange.engine.scratch()?;
        match self.supply.has(hash) {
            true => self.supply.copy(hash, &mut content.file)?,
            false => self.exchange.engine.copy_version(hash, &mut content.file)?,
        }
        Ok(content)
    }

    pub(super) fn fetch_new(
        &self,
        id: Id,
        dead: Option<&Row>,
        change: &Change,
    ) -> io::Result<(Scratch, Hash, Time, Import)> {
        let head = self.theirs(change.version)?.head().cloned().ok_or_else(lacking)?;
        let hash = head.hash.filter(|hash| self.can_fetch(hash)).ok_or_else(lacking)?;
        let import = self.learn(id, dead.and_then(|row| row.change.version), change.version, true)?;
        Ok((self.fetch(&hash)?, hash, head.mtime, import))
    }

    pub(super) fn update_file(&mut self, key: Key, change: &Change) -> io::Result<()> {
        let (engine, row) = (self.exchange.engine, self.row(key)?);
        let order = self.order(&row, change)?;
        if order == Order::Ahead || row.change.version == change.version {
            return self.adopt_base(key, change, None);
        }
        let (theirs, ours) = (self.theirs(change.version)?, engine.history.ancestry(row.change.version)?);
        // A backup that was put back looks like ours, but only their version keeps an older push from replacing it.
        if order == Order::Same && !theirs.returns_to(&ours) {
            return self.adopt_base(key, change, None);
        }
        let (Some(head), Some(own)) = (theirs.head().cloned(), ours.head().cloned()) else { return Err(lacking()) };
        let node = engine.state().node(row.node)?;
        let side = engine.history.ancestry(node.conflict.as_ref().and_then(|conflict| conflict.theirs.base.version))?;
        if side.head().is_some()
            && side.order(&theirs).covers()
            && head.hash != own.hash
            && matches!(order, Order::Apart(_))
        {
            return Ok(());
        }
        engine.await_close(node.ino);
        let node = self.settled(&mut engine.state(), key)?;
        let (sent, is_clean) = (is_sent(change, Some(&head)), self.exchange.is_for_share() && !node.is_edited());
        let is_here = head.hash.is_some_and(|hash| self.supply.has(&hash));
        let is_stranger = self.meets_stranger(&row, &node, change, &order)?;
        let meeting = Meeting { key, node, change, head, ours, theirs };
        let Meeting { node, head, .. } = &meeting;
        match order {
            _ if head.hash.is_some() && head.hash == own.hash => self.stay(&meeting, matches!(order, Order::Apart(_))),
            // Without our content there is nothing to show beside theirs, which reaches the share from their device.
            _ if is_stranger && (sent || node.cached.is_none()) => Ok(()),
            _ if is_stranger && is_here => self.combine(&meeting, &[]),
            _ if is_here && !(sent && is_clean) && self.may_be_back(&meeting, &order)? => self.combine(&meeting, &[]),
            Order::Behind(_) if !is_here && sent => self.retire(key, change),
            _ if !is_here => sent.then_some(()).ok_or_else(lacking),
            Order::Behind(_) if self.is_base_theirs(node, change) || self.is_base_unknown(&row, &meeting) => {
                match node.intent {
                    None => self.take(&meeting, false, |node| node.base = None),
                    Some(_) => Err(busy()),
                }
            }
            Order::Behind(hash) => self.take(&meeting, false, |node| {
                // What was never fetched is compared with what they replaced, and not only by its stamp.
                node.base.iter_mut().for_each(|base| base.hash = base.hash.or(hash.filter(|_| own.hash.is_none())));
            }),
            // Both are or were on the share, which will show the later one. Until then it is only a matter of caching.
            Order::Apart(_) if sent && is_clean && (engine.is_online() || head.mtime <= own.mtime) => Ok(()),
            Order::Apart(bases) if sent && !is_clean && bases.is_empty() => Ok(()),
            // Ours is safe on the share, and meets their change there, just as it would coming from them.
            Order::Apart(bases)
                if is_clean && (sent || node.cached.is_none() || (bases.is_empty() && change.base.is_some())) =>
            {
                self.defer_to_share(&meeting)
            }
            Order::Apart(bases) => self.combine(&meeting, &bases),
            Order::Same | Order::Ahead => Ok(()),
        }
    }

    /// Commits what a meeting has come to: a version, and with it maybe new content.
    pub(super) fn conclude(
        &mut self,
        meeting: &Meeting,
        (version, mut items): (VersionId, Vec<Item>),
        content: Option<(Scratch, Hash, Time)>,
        also: impl FnOnce(&mut Node),
    ) -> io::Result<()> {
        let Meeting { key, node: planned, theirs, .. } = meeting;
        let is_over = planned.conflict.as_ref().map_or(Ok(false), |conflict| self.ends(theirs, conflict))?;
        // Our side is only in this file from here on, as far as a loss of power is concerned.
        content.iter().filter(|_| planned.is_edited()).try_for_each(|(content, ..)| content.sync())?;
        let state = &mut *self.exchange.engine.state();
        state.ready_to_grow()?;
        let mut node = self.settled(state, *key)?;
        if (&node.base, &node.conflict) != (&planned.base, &planned.conflict) {
            return Err(busy());
        }
        node.conflict.take_if(|_| is_over);
        node.version = Some(version);
        also(&mut node);
        if let Some((content, hash, mtime)) = content {
            (node.attrs.mtime, node.touched.mtime, node.problem) = (mtime, false, None);
            node.replaced |= state.tree.is_linked(node.ino);
            node.stale = state.stale_after(&state.node(node.id)?);
            state.replace(node, content, hash, items)?;
        } else {
            items.extend(state.with_links(node));
            state.commit(By::Us, items)?;
        }
        state.agenda.recheck(planned.id);
        self.exchange.book.update(*key, |row| (row.change.set_version(version), row.change.base = None).0);
        Ok(())
    }

    pub(super) fn joint(
        &self,
        Meeting { node, head, .. }: &Meeting,
        hash: Option<Hash>,
        stamp: Stamp,
    ) -> (VersionId, Vec<Item>) {
        let version = self.exchange.engine.state().joint(hash, stamp, [node.version, Some(head.id)]);
        (version.id, vec![Item::Version(node.id, version)])
    }

    /// Our content stays, and covers theirs from now on.
    pub(super) fn stay(&mut self, meeting: &Meeting, joins: bool) -> io::Result<()> {
        let Meeting { key, node, change, head, .. } = meeting;
        let import = self.learn(node.id, node.version, change.version, true)?;
        let stamp = Stamp { size: node.attrs.size, mtime: node.attrs.mtime };
        let version = if joins { self.joint(meeting, node.hash().or(head.hash), stamp) } else { (head.id, Vec::new()) };
        self.conclude(meeting, version, None, |_| {})?;
        self.adopt_base(*key, change, Some(&import))
    }

    /// Their content takes the place of ours. With `joins`, ours is not one of its ancestors.
    pub(super) fn take(&mut self, meeting: &Meeting, joins: bool, also: impl FnOnce(&mut Node)) -> io::Result<()> {
        let Meeting { key, node, change, head, .. } = meeting;
        let hash = head.hash.ok_or_else(lacking)?;
        if !self.has_new_files && !self.survivors(node, change)?.is_empty() {
            self.postponed.insert(change.key, *key);
            return Ok(());
        }
        self.spare(*key, node, change)?;
        let (import, content) = (self.learn(node.id, node.version, change.version, true)?, self.fetch(&hash)?);
        let stamp = Stamp { size: head.size, mtime: head.mtime };
        let (version, mut items) = if joins { self.joint(meeting, Some(hash), stamp) } else { (head.id, Vec::new()) };
        let state = self.exchange.engine.state();
        items.push(self.event(&state, &state.tree.path(node.id), "changed"));
        drop(state);
        self.conclude(meeting, (version, items), Some((content, hash, head.mtime)), also)?;
        self.adopt_base(*key, change, Some(&import))
    }

    /// Takes their content with their base, in place of a clean file that it does not descend from.
    fn defer_to_share(&mut self, meeting: &Meeting) -> io::Result<()> {
        let Meeting { node, change, .. } = meeting;
        let path = self.exchange.engine.state().tree.share_path(node.id);
        let is_here =
            change.base.as_ref().map_or(!node.is_displaced(), |base| Some(base.path.as_path()) == path.as_deref());
        if !is_here || node.intent.is_some() || node.conflict.is_some() {
            return Ok(());
        } else if self.deferred.insert(change.key, meeting.key).is_none() {
            // It has a second turn, after `unsay_deferred`.
            return Ok(());
        }
        let version = change.base.as_ref().and_then(|base| base.version);
        let version = version.map(|id| self.learn(node.id, None, version, false).map(|it| it.id_of(id))).transpose()?;
        change.base.iter().flat_map(|base| &base.hash).try_for_each(|hash| self.keep(hash).map(drop))?;
        self.take(meeting, false, |node| {
            node.base = node
                .base
                .as_ref()
                .zip(change.base.as_ref())
                .map(|(ours, theirs)| super::bases::like(ours, theirs, version));
        })
    }

    /// Saves the deferred rows without their versions. After a kill, what is in their place would else seem to have
    /// replaced those knowingly.
    pub(super) fn unsay_deferred(&mut self) -> io::Result<()> {
        let (engine, book) = (self.exchange.engine, &mut self.exchange.book);
        let said: Vec<_> =
            self.deferred.values().filter_map(|key| Some((*key, book.get(*key)?.change.version))).collect();
        engine.sync_disk()?;
        said.iter().for_each(|(key, _)| book.update(*key, |row| row.change.version = None));
        let saved = engine.history.save(book);
        said.into_iter().for_each(|(key, version)| book.update(key, |row| row.change.version = version));
        Ok(saved?)
    }
}

impl State {
    /// A version that joins two others.
    pub(super) fn joint(&mut self, hash: Option<Hash>, stamp: Stamp, parents: [Option<VersionId>; 2]) -> Version {
        let version = self.version(hash, stamp, Origin::Merge, &parents);
        Version { id: Version::joint_id(&version.parents, hash), ..version }
    }
}
