//! Resolving a conflict with the share, as the user or `conflict=` decides.

use std::io;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use crate::cache::{Base, Conflict, ConflictKind, Node, Place, Scratch, Theirs};
use crate::history::Origin;
use crate::replaylog::Policy;
use crate::replaylog::log::record::Item;
use crate::replaylog::plan::database;
use crate::replaylog::store::Store;
use crate::replaylog::store::state::{By, State};
use crate::types::{Hash, Id, Kind, Stamp, shown};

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
        let theirs = node
            .conflict
            .iter()
            .flat_map(|conflict| conflict.all_theirs());
        let theirs: Vec<_> = theirs
            .map(|theirs| (theirs.kind, theirs.base.hash))
            .collect();
        let mine = (node.id, node.cached.map(|cached| cached.seal), &node.target);
        Self(Hash::of(
            &serde_json::to_vec(&(mine, theirs)).unwrap_or_default(),
        ))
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

impl Store {
    /// Returns the path of the copy that `Both` makes.
    pub fn resolve(
        &self,
        id: Id,
        choice: &Choice,
        seen: Option<Seen>,
    ) -> io::Result<Option<PathBuf>> {
        let node = self.state().node(id)?;
        let (Some(conflict), Some(place)) = (node.conflict.clone(), node.place.clone()) else {
            return Err(refusal(
                "it is not in conflict; `stashfs conflicts` lists what is",
            ));
        };
        match conflict.peer {
            Some(_) => self.resolve_with_peer(&node, &conflict, choice, seen),
            None => self.resolve_with_share(&node, &conflict, &place, choice, seen),
        }
    }

    fn resolve_with_share(
        &self,
        planned: &Node,
        conflict: &Conflict,
        place: &Place,
        choice: &Choice,
        seen: Option<Seen>,
    ) -> io::Result<Option<PathBuf>> {
        let keeps_theirs = matches!(choice, Choice::Theirs | Choice::Both);
        let parts = self.parts(conflict, place, keeps_theirs)?;
        if matches!(choice, Choice::Theirs | Choice::Edited(_)) {
            for part in &parts {
                self.secure_below(&part.place)?;
            }
        }
        let mut edited = None;
        if let Choice::Edited(bytes) = choice {
            let (content, hash) = self.scratch_of(&bytes[..])?;
            content.sync()?;
            edited = Some((content, hash));
        }

        let mut state = self.state();
        let node = state.node(planned.id)?;
        let unchanged = node.place == planned.place && node.conflict.as_deref() == Some(conflict);
        if !unchanged || seen.is_some_and(|seen| seen != Seen::of(&node)) {
            return Err(refusal(
                "it has changed since it was shown; look at it again",
            ));
        }
        state.check_resolvable(&node, conflict, &parts)?;
        if keeps_theirs && parts.iter().any(|part| state.is_lost(part)) {
            return Err(refusal(
                "their version is gone from the share, and cannot be read from history; use --mine",
            ));
        }
        if !keeps_theirs && conflict.theirs.kind == Kind::Dir {
            return Err(refusal(
                "the share has a directory of this name, which may hold anything; use --both or --theirs",
            ));
        }
        let mut copy = None;
        let detail = match choice {
            Choice::Mine => {
                state.keep_mine(parts)?;
                "settled for this device's version".to_owned()
            }
            Choice::Edited(_) => {
                state.check_replaceable(node.id)?;
                let (Some((content, hash)), Some(_)) = (edited, node.cached) else {
                    return Err(refusal("it is not a file to edit"));
                };
                state.take_edited(node, conflict.theirs.base.version, content, hash)?;
                state.keep_mine(parts)?;
                "settled by an edit".to_owned()
            }
            Choice::Theirs => {
                state.keep_theirs(parts)?;
                "settled for the share's version; this device's is in history".to_owned()
            }
            Choice::Both => {
                if node.kind == Kind::File
                    && node.cached.is_none()
                    && conflict.kind == ConflictKind::Edit
                {
                    return Err(refusal("this device holds no version of it; use --theirs"));
                }
                let to = state.copy_name(place, node.is_dir(), &self.settings.device);
                state.keep_both(parts, place, &to)?;
                let path = copy.insert(state.tree().path_of(&to));
                format!("both are kept; this device's version is {}", shown(path))
            }
        };
        let event = state.event("resolved", &state.tree().path_of(place), detail);
        state.commit(By::Us, vec![event])?;
        state.expire(place.parent);
        Ok(copy)
    }

    /// Resolves a new conflict as `conflict=` says. Returns whether it did.
    pub fn apply_policy(&self, id: Id) -> bool {
        let choices: &[Choice] = match self.settings.conflict {
            Policy::Ask => return false,
            Policy::Both => &[Choice::Both],
            // Where one side cannot win outright, nothing is lost by keeping both.
            Policy::Mine => &[Choice::Mine, Choice::Both],
            Policy::Theirs => &[Choice::Theirs, Choice::Both],
        };
        let mut state = self.state();
        let Ok(ours) = state.node(id) else {
            return false;
        };
        let stale = state.stale_after_losing(&ours);
        drop(state);
        if !choices
            .iter()
            .any(|choice| self.resolve(id, choice, None).is_ok())
        {
            return false;
        }
        // Nobody has looked at their version, so a program that saves ours again must meet it
        // again.
        state = self.state();
        let theirs = ours
            .place
            .and_then(|place| state.tree().at(&place))
            .filter(|node| node.id != id)
            .cloned();
        if let Some(theirs) = theirs.filter(|node| node.kind == Kind::File && stale.is_some()) {
            let _ = state.put(By::Us, Node { stale, ..theirs });
        }
        true
    }

    /// The journals come first, so that the conflict stands until the last of its parts is
    /// resolved.
    fn parts(
        &self,
        conflict: &Conflict,
        place: &Place,
        with_content: bool,
    ) -> io::Result<Vec<Part>> {
        let mut sides = Vec::new();
        if let Some(journals) = &conflict.journals {
            let theirs = |at: &Place| {
                journals
                    .iter()
                    .find(|theirs| theirs.base.place == *at)
                    .cloned()
            };
            sides.extend(database::journals(place).map(|at| (theirs(&at), at)));
        }
        sides.push((Some(conflict.theirs.clone()), place.clone()));
        let content = |theirs: &Theirs| {
            if !with_content || theirs.kind != Kind::File {
                return None;
            }
            let hash = theirs.base.hash?;
            // Without it, the file is fetched when it is next read.
            let mut scratch = self.scratch().ok()?;
            self.copy_version(&hash, &mut scratch.file).ok()?;
            scratch.sync().ok()?;
            Some(scratch)
        };
        Ok(sides
            .into_iter()
            .map(|(theirs, place)| Part {
                place,
                content: theirs.as_ref().and_then(content),
                theirs,
            })
            .collect())
    }

    /// Puts all unsent content at or below a place into history, before it is given up.
    fn secure_below(&self, place: &Place) -> io::Result<()> {
        let mut waiting: Vec<Id> = self
            .state()
            .tree()
            .at(place)
            .map(|node| node.id)
            .into_iter()
            .collect();
        while let Some(id) = waiting.pop() {
            let mut state = self.state();
            state.load(id)?;
            waiting.extend(state.tree().child_ids(id));
            drop(state);
            self.secure(id)?;
        }
        Ok(())
    }

    /// What is only kept on its way into history is dropped when the disk is full, so it is stored
    /// now.
    pub(super) fn secure(&self, id: Id) -> io::Result<()> {
        let mut state = self.state();
        let _ = state.was_written_unseen(id);
        if !state
            .tree()
            .get(id)
            .is_some_and(|node| node.cached.is_some() && node.is_edited())
        {
            return Ok(());
        }
        drop(state);
        let mine = self.freeze(id)?;
        let stored = self
            .history
            .store(&mut mine.frozen.reader())
            .and_then(|_| self.history.sync());
        stored.map_err(|error| {
            refusal(format!(
                "this device's version cannot be put into history: {error}; free some space first"
            ))
        })
    }
}

impl State {
    /// Fails where replay has to go on before anybody can decide.
    fn check_resolvable(&self, node: &Node, conflict: &Conflict, parts: &[Part]) -> io::Result<()> {
        let mut members = parts
            .iter()
            .filter_map(|part| database::member(self.tree(), &part.place));
        if node.intent.is_some() || members.any(|member| member.intent.is_some()) {
            return Err(refusal(
                "a change to it is on its way to the share; try again after `stashfs sync`",
            ));
        }
        let owner = self.tree().owner(&conflict.theirs.base.place);
        if owner.is_some_and(|owner| owner.id != node.id && owner.place.is_some()) {
            return Err(refusal(
                "their file has turned out to be one that was renamed here; run `stashfs sync` first",
            ));
        }
        if node.is_displaced() && conflict.journals.is_some() {
            return Err(refusal(
                "the database was renamed since; run `stashfs sync` first",
            ));
        }
        Ok(())
    }

    /// Whether their file can be had neither from history nor from the share.
    fn is_lost(&self, part: &Part) -> bool {
        let Some(theirs) = &part.theirs else {
            return false;
        };
        theirs.kind == Kind::File
            && part.content.is_none()
            && self.tree().share_path(theirs.base.place.parent).is_none()
    }

    fn keep_mine(&mut self, parts: Vec<Part>) -> io::Result<()> {
        for part in parts {
            self.take_mine(part)?;
        }
        Ok(())
    }

    fn keep_theirs(&mut self, parts: Vec<Part>) -> io::Result<()> {
        let ours: Vec<Id> = parts
            .iter()
            .filter_map(|part| Some(self.tree().at(&part.place)?.id))
            .collect();
        for id in ours {
            self.check_replaceable(id)?;
        }
        for part in parts {
            self.take_theirs(part, None)?;
        }
        Ok(())
    }

    /// Ours moves from `place` to `to`, and each journal keeps its suffix.
    fn keep_both(&mut self, parts: Vec<Part>, place: &Place, to: &Place) -> io::Result<()> {
        for part in parts {
            let suffix = &part.place.name[place.name.len()..];
            let aside = to.sibling([&*to.name, suffix].concat());
            self.take_theirs(part, Some(aside))?;
        }
        Ok(())
    }

    /// Fails unless all at or below the node is a version, and stays one.
    pub(super) fn check_replaceable(&mut self, id: Id) -> io::Result<()> {
        let node = self.node(id)?;
        let is_being_sent = node.intent.is_some() && node.problem.is_none();
        if self.open_files.has_writers(node.ino) || node.is_unhashed() || is_being_sent {
            return Err(refusal(format!(
                "{} is being written; close it first",
                shown(&self.tree().path(id))
            )));
        }
        if node.base.is_none() {
            for child in self.tree().child_ids(id) {
                self.check_replaceable(child)?;
            }
        }
        Ok(())
    }

    pub(super) fn move_back(&mut self, node: Node, to: Place) -> io::Result<()> {
        self.load(to.parent)?;
        let parent_lives = self
            .tree()
            .get(to.parent)
            .is_some_and(|dir| dir.place.is_some());
        let inside_itself = self.tree().lineage(to.parent).any(|dir| dir.id == node.id);
        if !parent_lives || inside_itself || to.name.is_reserved() || self.tree().at(&to).is_some()
        {
            let now = shown(&self.tree().path(node.id));
            let old = shown(&self.tree().path_of(&to));
            return Err(refusal(format!(
                "{now} cannot go back to {old}; give it another name instead"
            )));
        }
        self.rename(By::Us, node, to, Vec::new())
    }

    /// Moves back whatever of the share's was renamed into a directory that will never be sent.
    pub(super) fn return_moved_in(&mut self, dir: Id) -> io::Result<()> {
        self.load(dir)?;
        for id in self.tree().child_ids(dir) {
            let child = self.node(id)?;
            match child.base_place().cloned() {
                Some(place) => self.move_back(child, place)?,
                None => self.return_moved_in(id)?,
            }
        }
        Ok(())
    }

    /// What they were seen to have becomes the base, so that exactly that is replaced.
    fn take_mine(
        &mut self,
        Part {
            place, mut theirs, ..
        }: Part,
    ) -> io::Result<()> {
        let mut items = self.drop_tombstone_at(&place);
        let shown = self.tree().at(&place).cloned();
        let conflict = shown
            .as_ref()
            .and_then(|node| node.conflict.as_ref().map(|conflict| conflict.kind));
        let keeps_base = conflict == Some(ConflictKind::Rename);
        if let Some(mut node) = shown {
            if !keeps_base {
                let held = node.cached.is_some() || node.target.is_some();
                let base = theirs
                    .take_if(|theirs| theirs.kind == node.kind)
                    .map(|theirs| theirs.base);
                match base {
                    Some(base) => {
                        node.rebase(Base {
                            place: node.base_place().cloned().unwrap_or(base.place.clone()),
                            ..base
                        });
                        if !held {
                            self.part_from_content(&mut node);
                            node.uncache();
                        }
                    }
                    None if held || node.is_dir() => node.base = None,
                    None => return self.detach(node, false),
                }
            }
            items.push(
                Node {
                    conflict: None,
                    stale: None,
                    ..node
                }
                .into(),
            );
        }
        if let Some(theirs) = theirs {
            items.push(
                Node {
                    place: None,
                    ..theirs.node(self.new_id())
                }
                .into(),
            );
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
        node.attrs.mtime = self.clock.now();
        let stamp = Stamp {
            size: content.file.metadata()?.len(),
            mtime: node.attrs.mtime,
        };
        let version = self.version(Some(hash), stamp, Origin::Merge, &[node.version, theirs]);
        node.version = Some(version.id);
        let items = vec![Item::Version(node.id, version)];
        self.replace(node, content, hash, items)
    }

    /// Puts their side at its place. Ours moves `aside`, or else goes into history.
    fn take_theirs(
        &mut self,
        Part {
            place,
            mut theirs,
            content,
        }: Part,
        aside: Option<Place>,
    ) -> io::Result<()> {
        let mut items = self.drop_tombstone_at(&place);
        let pin = self.tree().at(&place).and_then(|node| node.pin);
        if let Some(ours) = self.tree().at(&place).cloned() {
            self.make_way(ours, theirs.as_mut(), aside)?;
        }
        let Some(mut theirs) = theirs.filter(|theirs| !theirs.kind.is_special()) else {
            return self.commit(By::Us, items);
        };
        let id = self.new_id();
        let hash = theirs.base.hash;
        let base_place = std::mem::replace(&mut theirs.base.place, place);
        let mut node = Node {
            pin,
            ..self.node_for(id, theirs, None, &mut items)
        };
        if self.tree().share_path(base_place.parent).is_none() {
            // The share has lost its directory since, so the version that was chosen has to be
            // sent.
            node.base = None;
            if node.is_dir() {
                return self.commit(By::Us, items);
            }
        } else if let Some(base) = &mut node.base {
            base.place = base_place;
        }
        if let (Some(content), Some(hash)) = (content, hash) {
            return self.replace(node, content, hash, items);
        }
        items.push(node.into());
        self.commit(By::Us, items)
    }

    /// Frees our node's name for theirs.
    fn make_way(
        &mut self,
        mut node: Node,
        theirs: Option<&mut Theirs>,
        aside: Option<Place>,
    ) -> io::Result<()> {
        let conflict = node.conflict.take();
        // Only after a rename onto their name is our base another file than theirs.
        let has_own_base = conflict.is_some_and(|conflict| conflict.kind == ConflictKind::Rename);
        if !has_own_base
            && let Some(theirs) = theirs
            && let Some(old) = node.base_place()
        {
            // It may have been renamed here since, and that rename still stands.
            theirs.base.place = old.clone();
        }
        let old_place = if has_own_base {
            node.base_place().cloned()
        } else {
            None
        };
        match (aside, old_place) {
            (Some(aside), Some(_)) => self.rename(By::Us, node, aside, Vec::new()),
            (None, Some(old)) => self.move_back(node, old),
            (Some(aside), None) if node.kind != Kind::File || node.cached.is_some() => {
                node.copy_of = self
                    .tree()
                    .share_path(node.id)
                    .map(|path| Box::new(path.as_path().into()));
                node.take_base();
                self.rename(By::Us, node, aside, Vec::new())
            }
            (_, None) => {
                self.return_moved_in(node.id)?;
                self.discard(node.id)
            }
        }
    }

    /// Removes a node and all below it from this device alone, keeping its content in history.
    fn discard(&mut self, id: Id) -> io::Result<()> {
        for child in self.tree().child_ids(id) {
            self.discard(child)?;
        }
        let node = self.node(id)?;
        self.remove(By::Us, Node { base: None, ..node }, Vec::new())
    }
}
