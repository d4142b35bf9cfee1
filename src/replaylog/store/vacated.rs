//! A conflict belongs to a name, and outlasts a save that puts another file there.
//!
//! Whether a program renames a new file over the old one, or first removes that or moves it away,
//! the name is free for a moment. Its conflict is noted then, and handed to the file that follows.

use std::collections::BTreeMap;
use std::io;
use std::time::Duration;

use super::state::{By, State};
use crate::cache::{Conflict, ConflictKind, Node, Place, Reason};
use crate::types::Kind;

/// A file that comes later than this is no save of the one that went.
const SAVE_TIME: Duration = Duration::from_secs(60);

/// It is in memory only. After a kill in the middle of a save, replay finds the conflict again.
#[derive(Default)]
pub struct Vacated(BTreeMap<Place, (Duration, Box<Conflict>)>);

impl State {
    /// A program takes the node from its name.
    pub(super) fn note_vacated(&mut self, node: &Node) {
        let (Some(place), Some(conflict), Kind::File) = (&node.place, &node.conflict, node.kind)
        else {
            return;
        };
        let now = self.clock.elapsed();
        let vacated = &mut self.readers.vacated.0;
        // The first is checked alone, so that removing many conflicts stays linear.
        if vacated
            .values()
            .next()
            .is_some_and(|(at, _)| *at + SAVE_TIME < now)
        {
            vacated.retain(|_, (at, _)| now <= *at + SAVE_TIME);
        }
        vacated.insert(place.clone(), (now, conflict.clone()));
    }

    /// Gives the file at `place` the conflict of the one that it has replaced.
    pub(super) fn hand_on_conflict(&mut self, place: &Place) -> io::Result<()> {
        if !self.readers.vacated.0.contains_key(place) {
            return Ok(());
        }
        let Some(node) = self.tree().at(place).cloned() else {
            return Ok(());
        };
        let has_yet_to_inherit = self.tree().owner(place).is_some_and(|it| it.id != node.id);
        if has_yet_to_inherit {
            return Ok(());
        }
        let Some((at, conflict)) = self.readers.vacated.0.remove(place) else {
            return Ok(());
        };
        if at + SAVE_TIME < self.clock.elapsed() {
            return Ok(());
        }
        match inherited(&node, *conflict) {
            Some(conflict) => {
                let conflict = Some(Box::new(conflict));
                self.put(By::Us, Node { conflict, ..node })
            }
            None => Ok(()),
        }
    }
}

/// The conflict as it is for the new file, unless it has ended meanwhile.
fn inherited(node: &Node, mut conflict: Conflict) -> Option<Conflict> {
    let is_a_save = node.kind == Kind::File
        && node.conflict.is_none()
        && node.intent.is_none()
        && !node.local
        && !node.is_displaced();
    let has_seen_theirs = node.base.as_ref().is_some_and(|base| {
        base.stamp == conflict.theirs.base.stamp && base.hash == conflict.theirs.base.hash
    });
    if !is_a_save || has_seen_theirs {
        return None;
    }
    if conflict.peer.is_some() {
        return Some(conflict);
    }
    if conflict.kind == ConflictKind::Rename && conflict.theirs.kind == Kind::File {
        conflict.kind = ConflictKind::Create;
        conflict.reason = Reason::BothCreated;
    }
    let fits = match conflict.kind {
        ConflictKind::Edit => node.base.is_some(),
        ConflictKind::Create | ConflictKind::Type => node.base.is_none(),
        ConflictKind::Rename => false,
    };
    let is_about_this_name = node.place.as_ref() == Some(&conflict.theirs.base.place);
    (fits && is_about_this_name).then_some(conflict)
}
