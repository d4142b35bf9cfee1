//! Both sides changed a name: merge, or store a conflict.

use std::io;

use super::look::Sighting;
use super::upload::Sending;
use super::{Done, Fault, Outcome, command};
use crate::cache::{Conflict, ConflictKind, MergeRule, Node, Scratch, Theirs};
use crate::history::Origin;
use crate::merge::{self, Unmerged};
use crate::replaylog::content::Mine;
use crate::replaylog::engine::Engine;
use crate::replaylog::plan::REPOSITORIES;
use crate::replaylog::record::Item;
use crate::replaylog::state::By;
use crate::replaylog::{Choice, Policy};
use crate::types::{Hash, Id, Kind, Stamp};

const OPEN: &str = "it merges once the program that is writing to it has closed it";

impl Engine {
    pub(super) fn diverge(&self, sending: &Sending, there: Sighting) -> Done {
        let node = sending.node;
        if node.base.is_none() {
            return self.conflict_over_name(node, there, None);
        }
        let mut items = Vec::new();
        let theirs = self.store_theirs(node, there, &mut items)?;
        let merged = match sending.file {
            Some(mine) => self.merge(mine, &theirs)?.map(|merged| (mine, merged)),
            None => Err("both sides changed where the link points".into()),
        };
        match merged {
            Ok((mine, (content, hash))) => self.take_merged(mine, theirs, content, hash, items),
            Err(reason) => self.conflict(node, new_conflict(ConflictKind::Edit, reason, theirs), items),
        }
    }

    /// The name that a node was created with or renamed to is somebody else's. `over` stood for its earlier content.
    pub(super) fn conflict_over_name(&self, node: &Node, there: Sighting, over: Option<Id>) -> Done {
        let mut items = Vec::new();
        let theirs = self.store_theirs(node, there, &mut items)?;
        let (kind, reason) = match (node.base.is_some(), theirs.kind == node.kind) {
            (true, _) if over.is_some() => {
                (ConflictKind::Rename, "it was renamed over a file that changed on the share")
            }
            (true, _) => (ConflictKind::Rename, "it was renamed to a name that is taken on the share"),
            (false, true) => (ConflictKind::Create, "both sides created it"),
            (false, false) => (ConflictKind::Type, "it is a different kind of thing on each side"),
        };
        self.conflict(node, new_conflict(kind, reason.into(), theirs), items)
    }

    /// Puts their content into history, durably: it must be there before anybody can decide to replace it.
    pub(super) fn store_theirs(
        &self,
        node: &Node,
        mut there: Sighting,
        items: &mut Vec<Item>,
    ) -> Result<Theirs, Fault> {
        if there.theirs.kind != Kind::File {
            return Ok(there.theirs);
        }
        if there.theirs.base.hash.is_none_or(|hash| !self.history.has(&hash).unwrap_or(false)) {
            if there.copy.is_none() {
                let seen = there.theirs.base;
                let path = self.path_of(&seen.place).ok_or(Fault::Replan)?;
                there = self.read_theirs(&path, &seen.place, Some(&seen), true)?.ok_or(Fault::Replan)?;
            }
            let mut copy = there.copy.take().ok_or(io::Error::from(nix::Error::ENOSPC))?;
            self.history.store(&mut copy).and_then(|_| self.history.sync()).map_err(io::Error::from)?;
        }
        let mut theirs = there.theirs;
        let earlier = node.conflict.iter().flat_map(|it| it.journals.iter().flatten().chain([&it.theirs]));
        let same = earlier.map(|it| &it.base).find(|it| it.hash == theirs.base.hash).and_then(|it| it.version);
        theirs.base.version = theirs.base.version.or(same);
        if theirs.base.version.is_none() {
            let parent =
                node.base.as_ref().filter(|base| base.place == theirs.base.place).and_then(|base| base.version);
            let version = self.state().version(theirs.base.hash, theirs.base.stamp, Origin::Share, &[parent]);
            theirs.base.version = Some(version.id);
            items.push(Item::Version(node.id, version));
        }
        Ok(theirs)
    }

    /// The merged content, or the reason why there is none.
    fn merge(&self, mine: &Mine, theirs: &Theirs) -> io::Result<Result<(Scratch, Hash), String>> {
        let (path, rule) = {
            let state = self.state();
            let path = state.tree.path(mine.node.id);
            (path.clone(), state.rules.merge(&path))
        };
        let base = mine.node.base.as_ref().and_then(|base| base.hash.map(|hash| (hash, base.stamp.size)));
        let (Some((base, base_size)), Some(their_hash)) = (base.filter(|(hash, _)| self.holds(hash)), theirs.base.hash)
        else {
            return Ok(Err(
                "both sides changed it, and the version that they started from is not on this device".into()
            ));
        };
        let reason = match rule {
            Some(MergeRule::Command(words)) => return command::merge(self, &words, &path, &base, mine, &their_hash),
            Some(MergeRule::Never) => "both sides changed it, and a rule says not to merge it".into(),
            None if path.iter().any(|name| REPOSITORIES.iter().any(|known| name == *known)) => {
                "both sides changed it, and files inside a repository are never merged".into()
            }
            None if base_size.max(mine.frozen.size).max(theirs.base.stamp.size) > merge::SIZE_LIMIT => {
                Unmerged::TooLarge.to_string()
            }
            None => {
                // One at a time: a large merge takes several times its size in memory.
                let _alone = self.merging.lock();
                let Ok(base) = self.version_bytes(&base) else {
                    return Ok(Err("both sides changed it, and the version that they started from is damaged".into()));
                };
                match merge::merge(&base, &mine.bytes()?, &self.version_bytes(&their_hash)?) {
                    Ok(merged) if !self.rival_agrees(mine, &their_hash, &merged)? => {
                        "both sides changed it, and a broken link hid whether theirs includes our last upload".into()
                    }
                    Ok(merged) => return self.scratch_of(&merged[..]).map(Ok),
                    Err(unmerged) => unmerged.to_string(),
                }
            }
        };
        Ok(Err(reason))
    }

    /// Where there are two possible bases, a merge must come out the same from both.
    fn rival_agrees(&self, mine: &Mine, theirs: &Hash, merged: &[u8]) -> io::Result<bool> {
        let Some(rival) =
            mine.node.base.as_ref().and_then(|base| base.rival.as_deref()).filter(|rival| **rival != mine.hash)
        else {
            return Ok(true);
        };
        let Ok(rival) = self.version_bytes(rival) else { return Ok(false) };
        Ok(merge::merge(&rival, &mine.bytes()?, &self.version_bytes(theirs)?).is_ok_and(|other| other == merged))
    }

    /// The merge becomes an ordinary edit of their version, and is sent like one.
    fn take_merged(&self, mine: &Mine, theirs: Theirs, content: Scratch, hash: Hash, mut items: Vec<Item>) -> Done {
        // Our side is only in this file from here on, as far as a loss of power is concerned.
        content.file.sync_data()?;
        self.await_close(mine.node.ino);
        let (mut state, mut node) = self.confirm(&mine.node)?;
        if hash != mine.hash {
            // A program's later writes would go to the file that the merge replaced.
            if state.inodes.has_writers(node.ino) {
                drop(state);
                return self.conflict(&mine.node, new_conflict(ConflictKind::Edit, OPEN.into(), theirs), items);
            }
            if !mine.frozen.is_current() || node.hash() != Some(mine.hash) {
                return Err(Fault::Replan);
            }
            node.attrs.mtime = self.clock.now();
            let stamp = Stamp { size: content.file.metadata()?.len(), mtime: node.attrs.mtime };
            let version = state.version(Some(hash), stamp, Origin::Merge, &[node.version, theirs.base.version]);
            (node.version, node.touched.mtime) = (Some(version.id), false);
            items.push(Item::Version(node.id, version));
        }
        node.rebase(theirs.base);
        node.conflict = None;
        items.push(state.event_on("merged", node.id, "both sides' changes are in it"));
        state.tally.merged += 1;
        if hash == mine.hash {
            items.push(node.into());
            state.commit(By::Us, items)?;
        } else {
            state.replace(node, content, hash, items)?;
        }
        Ok(Outcome::Learned)
    }

    pub(super) fn conflict(&self, planned: &Node, mut conflict: Conflict, mut items: Vec<Item>) -> Done {
        let (mut state, node) = self.confirm(planned)?;
        let old = node.conflict.as_deref();
        conflict.base_hidden = old.is_some_and(|old| old.base_hidden);
        if old.is_none_or(|old| (old.theirs.base.hash, old.kind) != (conflict.theirs.base.hash, conflict.kind)) {
            items.push(state.event_on("conflict", node.id, &conflict.reason));
        }
        if conflict.kind == ConflictKind::Rename {
            items.extend(state.drop_tombstone_at(&conflict.theirs.base.place));
        }
        let choices: &[Choice] = match self.settings.conflict {
            _ if conflict.reason == OPEN => &[],
            Policy::Ask => &[],
            Policy::Both => &[Choice::Both],
            // Where one side cannot win outright, nothing is lost by keeping both.
            Policy::Mine => &[Choice::Mine, Choice::Both],
            Policy::Theirs => &[Choice::Theirs, Choice::Both],
        };
        if old != Some(&conflict) {
            items.push(Node { conflict: Some(Box::new(conflict)), ..node.clone() }.into());
        }
        state.commit(By::Us, items)?;
        drop(state);
        let resolved = choices.iter().any(|choice| self.resolve(node.id, choice, None).is_ok());
        Ok(if resolved { Outcome::Learned } else { Outcome::Conflict })
    }
}

pub fn new_conflict(kind: ConflictKind, reason: String, theirs: Theirs) -> Conflict {
    Conflict { kind, reason, theirs, journals: None, base_hidden: false }
}
