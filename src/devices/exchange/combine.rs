//! Carrying out a decision about a path that both devices changed.

use std::io;

use super::install::Arrival;
use super::intake::{Hold, Intake};
use crate::cache::{Base, Conflict, ConflictKind, Node, Peer, Reason, Scratch, Theirs};
use crate::devices::model::{
    File, Known, Revision, RevisionId, Value, merge_without_reading, merged_file,
};
use crate::history::Origin;
use crate::replaylog::{By, Choice, Item, Policy, SideOrder};
use crate::types::{Bytes, Kind};

/// An edit follows so many renames in a row.
const MOST_RENAMES: usize = 16;

/// A merge's value and content, or why there is none.
type Merged = Result<(File, Scratch), Reason>;

impl Intake<'_, '_> {
    fn known(&mut self, path: &Bytes, id: RevisionId) -> Known {
        self.exchange.ledger.entry(path).graph[id].clone()
    }

    fn current(&mut self, path: &Bytes) -> Result<RevisionId, Hold> {
        self.exchange.ledger.entry(path).current.ok_or(Hold::Busy)
    }

    /// Replaces our revision and theirs with `value`. `content` is given if neither of them has it.
    pub(super) fn join(
        &mut self,
        path: &Bytes,
        theirs: RevisionId,
        value: Value,
        content: Option<Scratch>,
    ) -> Result<(), Hold> {
        let ours = self.current(path)?;
        self.check_other_conflict(path, theirs)?;
        let their_side = self.known(path, theirs);
        let our_side = self.known(path, ours);
        let mut revision = Revision::automatic(path.clone(), value.clone(), [ours, theirs]);
        if value == Value::Absent {
            revision.moved_to = our_side
                .revision
                .moved_to
                .max(their_side.revision.moved_to.clone());
        }
        let joined = Known::from(revision);
        let arrival = value
            .file()
            .map(|file| self.joint_arrival(path, &their_side, file, content))
            .transpose()?;
        if !self.show(path, &joined, arrival)? && value != Value::Absent {
            return self.clash(path, theirs);
        }
        Ok(())
    }

    /// A version that descends from the file at `path` and from `theirs`.
    fn joint_arrival(
        &self,
        path: &Bytes,
        theirs: &Known,
        file: File,
        content: Option<Scratch>,
    ) -> Result<Arrival, Hold> {
        let found = self.exchange.find(&mut self.fs.state(), path)?;
        let is_ours = found.value().hash() == file.hash;
        if theirs.value().file().is_none() {
            let version = found.version().filter(|_| is_ours).ok_or(Hold::NoContent)?;
            return Ok(Arrival {
                content: None,
                version,
                items: Vec::new(),
            });
        }
        let mut arrival = if content.is_some() || is_ours {
            if let Some(hash) = theirs.value().hash() {
                self.keep(&hash)?;
            }
            let (version, items) = self.import(crate::types::Id::ROOT, found.version(), theirs)?;
            Arrival {
                content,
                version,
                items,
            }
        } else {
            self.check_content(theirs)?;
            self.arrival(&found, theirs)?
        };
        let version = self.fs.state().version(
            file.hash,
            file.stamp(),
            Origin::Merge,
            &[found.version(), Some(arrival.version)],
        );
        arrival.version = version.id;
        arrival
            .items
            .push(Item::Version(crate::types::Id::ROOT, version));
        Ok(arrival)
    }

    /// A conflict that waits for a decision can give way only to something that has dealt with its
    /// other side.
    fn check_other_conflict(&mut self, path: &Bytes, theirs: RevisionId) -> Result<(), Hold> {
        let node = self.exchange.find(&mut self.fs.state(), path)?.node;
        let entry = self.exchange.ledger.entry(path);
        let is_dealt_with = entry
            .rival
            .is_some_and(|rival| entry.graph.ancestry(theirs).contains(&rival));
        let is_waiting = node.is_some_and(|node| node.has_peer_conflict()) && entry.rival.is_some();
        if is_waiting && !is_dealt_with {
            Err(Hold::InConflict)
        } else {
            Ok(())
        }
    }

    pub(super) fn merge(
        &mut self,
        path: &Bytes,
        theirs: RevisionId,
        sides: [File; 2],
        bases: &[File],
    ) -> Result<(), Hold> {
        self.check_other_conflict(path, theirs)?;
        let node = self
            .check_idle(&mut self.fs.state(), path)?
            .node
            .ok_or(Hold::Busy)?;
        if node.has_peer_conflict() && self.exchange.ledger.entry(path).rival == Some(theirs) {
            return Ok(());
        }
        if let Some(file) = self.choose_bookkeeping(&node, sides, bases.first())? {
            return self.join(path, theirs, Value::File(file), None);
        }
        match self.merge_contents(&node, sides, bases)? {
            Ok((file, content)) => {
                let changed = self.taken.changed;
                self.join(path, theirs, Value::File(file), Some(content))?;
                // A merge is reported as one, and not as a change too.
                self.taken.changed = changed;
                self.taken.merged += 1;
                let mut state = self.fs.state();
                let event = state.event_on("merged", node.id, "with another device's changes");
                Ok(state.commit(By::Us, vec![event])?)
            }
            Err(reason) => self.raise_conflict(path, theirs, bases.first().copied(), reason),
        }
    }

    fn merge_contents(
        &self,
        node: &Node,
        [ours, theirs]: [File; 2],
        bases: &[File],
    ) -> Result<Merged, Hold> {
        if !self.keep(&theirs.hash.ok_or(Hold::NoContent)?)? {
            return Err(Hold::NoContent);
        }
        let Some((base, others)) = bases.split_first() else {
            return Ok(Err(Reason::NoCommonVersion));
        };
        for hash in bases.iter().filter_map(|base| base.hash) {
            self.keep(&hash)?;
        }
        let mine = self.fs.store.freeze(node.id)?;
        let others: Vec<_> = others.iter().filter_map(|base| base.hash).collect();
        match self.fs.store.merge(
            &mine,
            Some(&side(node, *base)?),
            &others,
            &side(node, theirs)?,
            SideOrder::ByHash,
        )? {
            Ok((content, hash)) => {
                content.sync()?;
                let size = content.file.metadata()?.len();
                Ok(Ok((merged_file(ours, theirs, *base, hash, size), content)))
            }
            Err(reason) => Ok(Err(reason)),
        }
    }

    fn raise_conflict(
        &mut self,
        path: &Bytes,
        theirs: RevisionId,
        base: Option<File>,
        reason: Reason,
    ) -> Result<(), Hold> {
        let ours = self.current(path)?;
        let mut known = self.known(path, theirs);
        let file = known.value().file().ok_or(Hold::NoContent)?;
        let planned = self
            .check_idle(&mut self.fs.state(), path)?
            .node
            .ok_or(Hold::Busy)?;
        let (version, mut items) = self.import(planned.id, planned.version, &known)?;
        self.fs.store.history.sync().map_err(io::Error::from)?;
        let device = known
            .revision
            .author
            .as_deref()
            .map_or("another device".into(), Bytes::from);
        let their_side = Base {
            version: Some(version),
            ..side(&planned, file)?
        };
        let conflict = Conflict {
            kind: if base.is_some() {
                ConflictKind::Edit
            } else {
                ConflictKind::Create
            },
            reason: Reason::WithDevice {
                reason: Box::new(reason),
                device: device.to_string(),
            },
            theirs: Theirs {
                kind: Kind::File,
                target: None,
                base: their_side,
            },
            journals: None,
            base_hidden: false,
            peer: Some(Peer {
                base: base.map(|base| side(&planned, base)).transpose()?,
            }),
        };
        let mut state = self.fs.state();
        let node = self.check_idle(&mut state, path)?.node.ok_or(Hold::Busy)?;
        items.push(state.event_on("conflict", node.id, conflict.reason.to_string()));
        items.push(
            Node {
                conflict: Some(Box::new(conflict)),
                ..node
            }
            .into(),
        );
        state.commit(By::Us, items)?;
        drop(state);
        let entry = self.exchange.ledger.entry(path);
        known.version = Some(version);
        entry.rival = Some(entry.graph.insert(known));
        if entry.graph.are_rival_decisions(ours, theirs) && self.fs.settings.conflict != Policy::Ask
        {
            // Two policies that settle one conflict in opposite ways would go on for ever, so both
            // take one side.
            let choice = if ours < theirs {
                Choice::Mine
            } else {
                Choice::Theirs
            };
            self.fs.store.resolve(planned.id, &choice, None)?;
        } else {
            self.fs.store.apply_policy(planned.id);
        }
        Ok(())
    }

    /// Puts an edit where its file was moved to. If it does not merge with what is there by now, it
    /// keeps the old name.
    pub(super) fn follow(
        &mut self,
        path: &Bytes,
        theirs: RevisionId,
        to: &Bytes,
        edit: File,
        base: File,
    ) -> Result<(), Hold> {
        self.check_idle(&mut self.fs.state(), path)?;
        let has_followed = match self.destination(to) {
            Some((to, moved)) if edit.hash.is_some_and(|hash| self.spool.has(&hash)) => {
                self.carry_edit(&to, moved, edit, base)?
            }
            _ => false,
        };
        self.join(
            path,
            theirs,
            if has_followed {
                Value::Absent
            } else {
                Value::File(edit)
            },
            None,
        )
    }

    /// The file that a chain of renames ends in.
    fn destination(&self, first: &Bytes) -> Option<(Bytes, File)> {
        let mut path = first;
        for _ in 0..MOST_RENAMES {
            let entry = self
                .exchange
                .ledger
                .entries
                .get(path)
                .filter(|entry| entry.graph.is_linear())?;
            let revision = &entry.shown()?.revision;
            match revision.value.file() {
                Some(file) => return Some((path.clone(), file)),
                None => path = revision.moved_to.as_ref()?,
            }
        }
        None
    }

    fn carry_edit(
        &mut self,
        to: &Bytes,
        moved: File,
        edit: File,
        base: File,
    ) -> Result<bool, Hold> {
        let node = self.check_idle(&mut self.fs.state(), to)?.node;
        let Some(node) = node.filter(|node| node.cached.is_some() && node.conflict.is_none())
        else {
            return Ok(false);
        };
        let (file, content) = match merge_without_reading(moved, edit, &[base]) {
            Some(file) => (file, None),
            None => match self.merge_contents(&node, [moved, edit], &[base])? {
                Ok((file, content)) => (file, Some(content)),
                Err(_) => return Ok(false),
            },
        };
        let parent = self.current(to)?;
        let mut known = Known::from(Revision::automatic(to.clone(), Value::File(file), [parent]));
        let version =
            self.fs
                .state()
                .version(file.hash, file.stamp(), Origin::Merge, &[node.version]);
        known.version = Some(version.id);
        let found = self.exchange.find(&mut self.fs.state(), to)?;
        let content = match content {
            None => self.arrival(&found, &known)?.content,
            merged => merged,
        };
        let arrival = Arrival {
            content,
            version: version.id,
            items: vec![Item::Version(node.id, version)],
        };
        self.show(to, &known, Some(arrival))?;
        self.exchange.note_shown(to)?;
        Ok(true)
    }

    /// The greater value keeps the name, so that both devices decide alike.
    pub(super) fn clash(&mut self, path: &Bytes, theirs: RevisionId) -> Result<(), Hold> {
        let known = self.known(path, theirs);
        let ours = self.check_idle(&mut self.fs.state(), path)?.value();
        let parents = Vec::from_iter(
            self.exchange
                .ledger
                .entry(path)
                .current
                .into_iter()
                .chain([theirs]),
        );
        if ours < *known.value() {
            self.check_content(&known)?;
            self.move_aside(path)?;
            self.exchange.ledger.entry(path).current = None;
            let joined = Known {
                version: known.version,
                ..Revision::automatic(path.clone(), known.value().clone(), parents).into()
            };
            return self.show(path, &joined, None).map(drop);
        }
        let mut state = self.fs.state();
        let place = self.place_of(&mut state, path)?;
        let aside = state.copy_name(
            &place,
            false,
            known.revision.author.as_deref().unwrap_or("another device"),
        );
        drop(state);
        let aside = Bytes::from(
            path.as_path()
                .with_file_name(aside.name.as_path())
                .as_path(),
        );
        let copy = self
            .exchange
            .own_revision(&aside, known.value().clone(), []);
        self.show(
            &aside,
            &Known {
                revision: copy,
                version: known.version,
                sent: None,
            },
            None,
        )?;
        // Taking stock finds it as a new file.
        self.exchange.ledger.entries.remove(&aside);
        self.taken.aside.push(self.exchange.mount_path(&aside));
        let entry = self.exchange.ledger.entry(path);
        let version = entry.shown().and_then(|ours| ours.version);
        entry.was_pending = false;
        entry.current = Some(entry.graph.insert(Known {
            version,
            ..Revision::automatic(path.clone(), ours, parents).into()
        }));
        Ok(())
    }

    /// Gives our file or link the name of a conflict's copy.
    pub(super) fn move_aside(&mut self, path: &Bytes) -> Result<(), Hold> {
        let state = &mut *self.fs.state();
        let found = self.check_idle(state, path)?;
        let node = found
            .node
            .filter(|node| node.hash().is_some())
            .ok_or(Hold::NoContent)?;
        let place = node.place.clone().ok_or(Hold::Busy)?;
        let aside = state.copy_name(&place, false, &self.fs.settings.device);
        self.taken.aside.push(state.tree().path_of(&aside));
        let id = node.id;
        let items = state.guesses(id, true)?;
        state.rename(By::Us, node, aside, items)?;
        Ok(state.split(state.node(id)?)?)
    }
}

/// One side of a conflict over the node.
fn side(node: &Node, file: File) -> Result<Base, Hold> {
    let place = node.place.clone().ok_or(Hold::Busy)?;
    let access = (node.attrs.mode & 0o777, node.attrs.uid, node.attrs.gid);
    Ok(Base {
        hash: file.hash,
        ..Base::bare(place, file.stamp(), access)
    })
}
