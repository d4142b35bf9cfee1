//! The user's decisions: settling a conflict, and giving a change up.

use std::io;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use crate::cache::{Base, Conflict, ConflictKind, Intent, Node, Place, Scratch, Theirs};
use crate::history::Origin;
use crate::replaylog::Policy;
use crate::replaylog::engine::Engine;
use crate::replaylog::log::record::Item;
use crate::replaylog::plan::database;
use crate::replaylog::store::state::{By, State};
use crate::types::{Hash, Id, Kind, Name, Stamp, shown};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Choice {
    Mine,
    Theirs,
    Both,
    Edited(Vec<u8>),
}

/// Stands for both sides of a conflict as they were shown.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Seen(pub Hash);

impl Seen {
    pub fn of(node: &Node) -> Self {
        let theirs = node.conflict.iter().flat_map(|it| it.journals.iter().flatten().chain([&it.theirs]));
        let theirs: Vec<_> = theirs.map(|theirs| (theirs.kind, theirs.base.hash)).collect();
        let mine = (node.id, node.cached.map(|cached| cached.seal), &node.target);
        Self(Hash::of(&serde_json::to_vec(&(mine, theirs)).unwrap_or_default()))
    }
}

/// One name of a conflict: a database has several.
struct Part {
    place: Place,
    theirs: Option<Theirs>,
    /// Their content, where it is to be in the cache.
    content: Option<Scratch>,
}

pub(super) fn refusal(text: impl Into<String>) -> io::Error {
    io::Error::other(text.into())
}

impl Engine {
    /// Returns the path of the copy that `Both` makes.
    pub fn resolve(&self, id: Id, choice: &Choice, seen: Option<Seen>) -> io::Result<Option<PathBuf>> {
        let node = self.state().node(id)?;
        let (Some(conflict), Some(place)) = (node.conflict.clone(), node.place.clone()) else {
            return Err(refusal("it is not in conflict; `stashfs conflicts` lists what is"));
        };
        match conflict.peer {
            Some(_) => self.resolve_with_peer(&node, &conflict, choice, seen),
            None => self.resolve_with_share(&node, (&conflict, place), choice, seen),
        }
    }

    fn resolve_with_share(
        &self,
        node: &Node,
        (conflict, place): (&Conflict, Place),
        choice: &Choice,
        seen: Option<Seen>,
    ) -> io::Result<Option<PathBuf>> {
        let id = node.id;
        let parts = self.parts(conflict, &place, matches!(choice, Choice::Theirs | Choice::Both))?;
        if matches!(choice, Choice::Theirs | Choice::Edited(_)) {
            parts.iter().try_for_each(|part| self.secure_below(&part.place))?;
        }
        let edited = if let Choice::Edited(bytes) = choice { Some(self.scratch_of(&bytes[..])?) } else { None };
        edited.iter().try_for_each(|(content, _)| content.sync())?;

        let mut state = self.state();
        let now = state.node(id)?;
        let unchanged = now.place == node.place && now.conflict.as_deref() == Some(conflict);
        if !unchanged || seen.is_some_and(|seen| seen != Seen::of(&now)) {
            return Err(refusal("it has changed since it was shown; look at it again"));
        }
        if parts
            .iter()
            .filter_map(|part| database::member(&state.tree, &part.place))
            .chain([&now])
            .any(|it| it.intent.is_some())
        {
            return Err(refusal("a change to it is on its way to the share; try again after `stashfs sync`"));
        }
        if state.tree.owner(&conflict.theirs.base.place).is_some_and(|owner| owner.id != id && owner.place.is_some()) {
            return Err(refusal("their file has turned out to be one that was renamed here; run `stashfs sync` first"));
        }
        if now.is_displaced() && conflict.journals.is_some() {
            return Err(refusal("the database was renamed since; run `stashfs sync` first"));
        }
        let is_gap = |part: &Part| {
            let file = part.theirs.as_ref().filter(|theirs| theirs.kind == Kind::File);
            part.content.is_none() && file.is_some_and(|file| state.tree.share_path(file.base.place.parent).is_none())
        };
        if matches!(choice, Choice::Theirs | Choice::Both) && parts.iter().any(is_gap) {
            return Err(refusal("their version is gone from the share, and cannot be read from history; use --mine"));
        }
        let (mut copy, mut detail) = (None, "settled for this device's version".to_owned());
        match choice {
            Choice::Mine | Choice::Edited(_) if conflict.theirs.kind == Kind::Dir => {
                return Err(refusal(
                    "the share has a directory of this name, which may hold anything; use --both or --theirs",
                ));
            }
            Choice::Mine => parts.into_iter().try_for_each(|part| state.take_mine(part))?,
            Choice::Edited(_) => {
                state.check_replaceable(id)?;
                let (content, hash) =
                    edited.filter(|_| now.cached.is_some()).ok_or_else(|| refusal("it is not a file to edit"))?;
                state.take_edited(now, conflict.theirs.base.version, content, hash)?;
                parts.into_iter().try_for_each(|part| state.take_mine(part))?;
                detail = "settled by an edit".into();
            }
            Choice::Theirs => {
                let shown: Vec<Id> = parts.iter().filter_map(|part| Some(state.tree.at(&part.place)?.id)).collect();
                shown.into_iter().try_for_each(|id| state.check_replaceable(id))?;
                parts.into_iter().try_for_each(|part| state.take_theirs(part, None))?;
                detail = "settled for the share's version; this device's is in history".into();
            }
            Choice::Both => {
                if now.kind == Kind::File && now.cached.is_none() && conflict.kind == ConflictKind::Edit {
                    return Err(refusal("this device holds no version of it; use --theirs"));
                }
                let to = state.copy_name(&place, now.is_dir(), &self.settings.device);
                for part in parts {
                    let aside = to.sibling([&*to.name, &part.place.name[place.name.len()..]].concat());
                    state.take_theirs(part, Some(aside))?;
                }
                let path = state.tree.path_of(&to);
                detail = format!("both are kept; this device's version is {}", shown(&path));
                copy = Some(path);
            }
        }
        let event = state.event("resolved", &state.tree.path_of(&place), detail);
        state.commit(By::Us, vec![event])?;
        state.expire(place.parent);
        Ok(copy)
    }

    /// Settles a new conflict as `conflict=` says. Returns whether it did.
    pub fn apply_policy(&self, id: Id) -> bool {
        let choices: &[Choice] = match self.settings.conflict {
            Policy::Ask => &[],
            Policy::Both => &[Choice::Both],
            // Where one side cannot win outright, nothing is lost by keeping both.
            Policy::Mine => &[Choice::Mine, Choice::Both],
            Policy::Theirs => &[Choice::Theirs, Choice::Both],
        };
        let mut state = self.state();
        let Some(ours) = state.node(id).ok().filter(|_| !choices.is_empty()) else { return false };
        let stale = state.stale_after_losing(&ours);
        drop(state);
        if !choices.iter().any(|choice| self.resolve(id, choice, None).is_ok()) {
            return false;
        }
        // Nobody has looked at their version, so a program that saves ours again must meet it again.
        state = self.state();
        let theirs = ours.place.and_then(|place| state.tree.at(&place)).filter(|node| node.id != id).cloned();
        if let Some(theirs) = theirs.filter(|node| node.kind == Kind::File && stale.is_some()) {
            let _ = state.put(By::Us, Node { stale, ..theirs });
        }
        true
    }

    /// The journals come first, so that the conflict stands until the last of its parts is settled.
    fn parts(&self, conflict: &Conflict, place: &Place, with_content: bool) -> io::Result<Vec<Part>> {
        let mut sides = Vec::new();
        if let Some(journals) = &conflict.journals {
            let theirs = |at: &Place| journals.iter().find(|theirs| theirs.base.place == *at).cloned();
            sides.extend(database::journals(place).map(|at| (theirs(&at), at)));
        }
        sides.push((Some(conflict.theirs.clone()), place.clone()));
        let content = |theirs: &Theirs| {
            let hash = theirs.base.hash.filter(|_| with_content && theirs.kind == Kind::File)?;
            // Without it, the file is fetched when it is next read.
            let mut scratch = self.scratch().ok()?;
            self.copy_version(&hash, &mut scratch.file).and_then(|()| scratch.sync()).ok().map(|()| scratch)
        };
        Ok(sides
            .into_iter()
            .map(|(theirs, place)| Part { place, content: theirs.as_ref().and_then(content), theirs })
            .collect())
    }

    /// Puts all unsent content at or below a place into history, before it is given up.
    fn secure_below(&self, place: &Place) -> io::Result<()> {
        let mut waiting: Vec<Id> = self.state().tree.at(place).map(|node| node.id).into_iter().collect();
        while let Some(id) = waiting.pop() {
            let mut state = self.state();
            state.load(id)?;
            waiting.extend(state.tree.child_ids(id));
            drop(state);
            self.secure(id)?;
        }
        Ok(())
    }

    /// What is only kept on its way into history is dropped when the disk is full, so it is stored now.
    pub(super) fn secure(&self, id: Id) -> io::Result<()> {
        let mut state = self.state();
        let _ = state.was_written_unseen(id);
        if !state.tree.get(id).is_some_and(|node| node.cached.is_some() && node.is_edited()) {
            return Ok(());
        }
        drop(state);
        let mine = self.freeze(id)?;
        let stored = self.history.store(&mut mine.frozen.reader()).and_then(|_| self.history.sync());
        stored.map_err(|error| {
            refusal(format!("this device's version cannot be put into history: {error}; free some space first"))
        })
    }

    /// Gives up the change that is a problem, and says what became of the file.
    pub fn skip(&self, id: Id) -> io::Result<&'static str> {
        // A new file stays, unless it is torn.
        if self.state().tree.get(id).is_some_and(|node| node.base.is_some() || node.is_in_doubt()) {
            self.secure(id)?;
        }
        let mut state = self.state();
        let mut node = state.node(id)?;
        if node.problem.is_none() || state.is_running(id) {
            return Err(refusal("it is not a problem; `stashfs problems` lists what is"));
        }
        let torn = node.problem.as_ref().is_some_and(|problem| problem.error == crate::replaylog::store::load::TORN);
        (node.problem, node.conflict, node.stale) = (None, None, None);
        // Should the change have landed after all, the next listing shows it. A torn file's rename still stands.
        node.intent.take_if(|intent| !torn || matches!(**intent, Intent::Write { .. }));
        let event = state.event_on("skipped", id, "the change was given up");
        let outcome = match node.base.clone() {
            Some(base) if node.place.is_none() => {
                let theirs = Theirs { kind: node.kind, target: node.target.clone(), base };
                state.reappear(node, theirs, Vec::new())?;
                "it stays on the share, and shows here again"
            }
            Some(base) if node.is_displaced() && !torn => {
                state.move_back(node, base.place)?;
                "it has its old name again"
            }
            Some(_) if node.is_edited() && node.target.is_none() => {
                state.check_replaceable(id)?;
                state.evict(node, true)?;
                "the share's version shows again; this device's is in `stashfs log`"
            }
            Some(base) if node.is_edited() => {
                state.remove(By::Us, Node { base: None, ..node }, Vec::new())?;
                state.expire(base.place.parent);
                "the share's link shows again"
            }
            Some(base) => {
                (node.attrs.mode, node.attrs.uid, node.attrs.gid) = (base.mode, base.uid, base.gid);
                state.put(By::Us, Node { touched: Default::default(), ..node })?;
                "its attributes are the share's again"
            }
            None if torn => {
                state.check_replaceable(id)?;
                state.expire(node.parent());
                state.remove(By::Us, node, Vec::new())?;
                "it is removed here; what was left of it is in `stashfs log`"
            }
            None => {
                state.return_moved_in(id)?;
                state.set_local(node, true)?;
                "it stays on this device only, until it is renamed"
            }
        };
        state.commit(By::Us, vec![event]).map(|()| outcome)
    }
}

impl State {
    /// Fails unless all at or below the node is a version, and stays one.
    pub(super) fn check_replaceable(&mut self, id: Id) -> io::Result<()> {
        let node = self.node(id)?;
        if self.inodes.has_writers(node.ino) || node.is_unhashed() || node.intent.is_some() && node.problem.is_none() {
            return Err(refusal(format!("{} is being written; close it first", shown(&self.tree.path(id)))));
        }
        let inside = if node.base.is_none() { self.tree.child_ids(id) } else { Vec::new() };
        inside.into_iter().try_for_each(|child| self.check_replaceable(child))
    }

    fn move_back(&mut self, node: Node, to: Place) -> io::Result<()> {
        self.load(to.parent)?;
        let parent_lives = self.tree.get(to.parent).is_some_and(|dir| dir.place.is_some());
        let inside_itself = self.tree.lineage(to.parent).any(|dir| dir.id == node.id);
        if !parent_lives || inside_itself || to.name.is_reserved() || self.tree.at(&to).is_some() {
            let (now, old) = (shown(&self.tree.path(node.id)), shown(&self.tree.path_of(&to)));
            return Err(refusal(format!("{now} cannot go back to {old}; give it another name instead")));
        }
        self.rename(By::Us, node, to, Vec::new())
    }

    /// Moves back whatever of the share's was renamed into a directory that will never be sent.
    fn return_moved_in(&mut self, dir: Id) -> io::Result<()> {
        self.load(dir)?;
        for id in self.tree.child_ids(dir) {
            let child = self.node(id)?;
            match child.base_place().cloned() {
                Some(place) => self.move_back(child, place)?,
                None => self.return_moved_in(id)?,
            }
        }
        Ok(())
    }

    /// What they were seen to have becomes the base, so that exactly that is replaced.
    fn take_mine(&mut self, Part { place, theirs, .. }: Part) -> io::Result<()> {
        let mut items = self.drop_tombstone_at(&place);
        let shown = self.tree.at(&place).cloned();
        let conflict = shown.as_ref().and_then(|node| node.conflict.as_ref().map(|conflict| conflict.kind));
        let (mut theirs, keeps_base) = (theirs, conflict == Some(ConflictKind::Rename));
        if let Some(mut node) = shown {
            if !keeps_base {
                let held = node.cached.is_some() || node.target.is_some();
                let base = theirs.take_if(|theirs| theirs.kind == node.kind).map(|theirs| theirs.base);
                match base {
                    Some(base) => {
                        node.rebase(Base { place: node.base_place().cloned().unwrap_or(base.place.clone()), ..base });
                        if !held {
                            self.part_from_content(&mut node);
                            node.uncache();
                        }
                    }
                    None if held || node.is_dir() => node.base = None,
                    None => return self.detach(node, false),
                }
            }
            items.push(Node { conflict: None, stale: None, ..node }.into());
        }
        if let Some(theirs) = theirs {
            items.push(Node { place: None, ..theirs.node(self.new_id()) }.into());
        }
        self.commit(By::Us, items)
    }

    fn take_edited(
        &mut self,
        mut node: Node,
        theirs: Option<crate::types::VersionId>,
        content: Scratch,
        hash: Hash,
    ) -> io::Result<()> {
        node.attrs.mtime = self.shared.clock.now();
        let stamp = Stamp { size: content.file.metadata()?.len(), mtime: node.attrs.mtime };
        let version = self.version(Some(hash), stamp, Origin::Merge, &[node.version, theirs]);
        node.version = Some(version.id);
        let items = vec![Item::Version(node.id, version)];
        self.replace(node, content, hash, items)
    }

    /// Puts their side at its place. Ours moves `aside`, or else goes into history.
    fn take_theirs(&mut self, Part { place, mut theirs, content }: Part, aside: Option<Place>) -> io::Result<()> {
        let (mut items, pin) = (self.drop_tombstone_at(&place), self.tree.at(&place).and_then(|node| node.pin));
        if let Some(mut node) = self.tree.at(&place).cloned() {
            let own_base = node.conflict.take().is_some_and(|conflict| conflict.kind == ConflictKind::Rename);
            if let Some((theirs, old)) = theirs.as_mut().zip(node.base_place()).filter(|_| !own_base) {
                // It may have been renamed here since, and that rename still stands.
                theirs.base.place = old.clone();
            }
            match (aside, node.base_place().cloned().filter(|_| own_base)) {
                (Some(aside), Some(_)) => self.rename(By::Us, node, aside, Vec::new())?,
                (None, Some(old)) => self.move_back(node, old)?,
                (Some(aside), None) if node.kind != Kind::File || node.cached.is_some() => {
                    node.copy_of = self.tree.share_path(node.id).map(|path| Box::new(path.as_path().into()));
                    node.take_base();
                    self.rename(By::Us, node, aside, Vec::new())?;
                }
                (_, None) => {
                    self.return_moved_in(node.id)?;
                    self.discard(node.id)?;
                }
            }
        }
        let Some(mut theirs) = theirs.filter(|theirs| !theirs.kind.is_special()) else {
            return self.commit(By::Us, items);
        };
        let (id, hash, base_place) =
            (self.new_id(), theirs.base.hash, std::mem::replace(&mut theirs.base.place, place));
        let mut node = Node { pin, ..self.node_for(id, theirs, None, &mut items) };
        node.base.iter_mut().for_each(|base| base.place = base_place.clone());
        // The share has lost its directory since, so the version that was chosen has to be sent.
        if node.base.take_if(|_| self.tree.share_path(base_place.parent).is_none()).is_some() && node.is_dir() {
            return self.commit(By::Us, items);
        }
        match content.zip(hash) {
            Some((content, hash)) => self.replace(node, content, hash, items),
            None => self.commit(By::Us, items.into_iter().chain([node.into()]).collect()),
        }
    }

    /// Removes a node and all below it from this device alone, keeping its content in history.
    fn discard(&mut self, id: Id) -> io::Result<()> {
        self.tree.child_ids(id).into_iter().try_for_each(|child| self.discard(child))?;
        let node = self.node(id)?;
        self.remove(By::Us, Node { base: None, ..node }, Vec::new())
    }

    /// `report (DEVICE DATE).txt`, numbered if that is taken on either side.
    pub fn copy_name(&self, place: &Place, is_dir: bool, device: &str) -> Place {
        let dot = place.name.iter().rposition(|byte| *byte == b'.').filter(|dot| *dot > 0 && !is_dir);
        let (stem, extension) =
            place.name.split_at(dot.filter(|dot| place.name.len() - dot <= 16).unwrap_or(place.name.len()));
        let time = jiff::Timestamp::from_second(self.shared.clock.now().seconds()).unwrap_or_default();
        let date = time.to_zoned_datetime(jiff::tz::TimeZone::system()).date();
        let unsafe_on_shares = |letter: char| letter.is_control() || r#""*/:<>?\|"#.contains(letter);
        let device: String = device.replace(unsafe_on_shares, "-").chars().take(32).collect();
        let candidate = |number: u32| {
            let mark = if number == 1 { format!(" ({device} {date})") } else { format!(" ({device} {date} {number})") };
            // Room is left for a journal's suffix, and the cut never falls inside a UTF-8 character.
            let mut end = stem.len().min(247 - mark.len() - extension.len());
            while end > 0 && stem.get(end).is_some_and(|byte| byte & 0xc0 == 0x80) {
                end -= 1;
            }
            place.sibling(Name::from([&stem[..end], mark.as_bytes(), extension].concat()))
        };
        let free = |at: &Place| self.tree.at(at).is_none() && self.tree.claims_on(at).next().is_none();
        let all_free = |at: &Place| free(at) && database::journals(at).all(|journal| free(&journal));
        (1..u32::MAX).map(candidate).find(all_free).unwrap_or_else(|| candidate(0))
    }
}
