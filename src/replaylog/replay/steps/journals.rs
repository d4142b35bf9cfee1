//! Checking a database and its journals on the share as one thing.

use super::diverge::new_conflict;
use super::look::Depth;
use super::{Fault, Outcome};
use crate::cache::{Base, Conflict, ConflictKind, Node, Place};
use crate::replaylog::engine::Engine;
use crate::replaylog::plan::database;
use crate::replaylog::plan::verdict::{self, Shown};
use crate::types::Kind;

impl Engine {
    /// Before a database or a journal changes on the share: if any of them changed there, they are one conflict.
    pub(super) fn check_database(&self, node: &Node) -> Result<Option<Outcome>, Fault> {
        let (main, members) = {
            let tree = &self.state().tree;
            let Some(place) = node.place.as_ref().or(node.base_place()).filter(|_| node.kind == Kind::File) else {
                return Ok(None);
            };
            let main = database::of_journal(tree, place).unwrap_or(node).clone();
            let Some(place) = main.place.as_ref().filter(|_| !main.is_displaced() && !main.local) else {
                return Ok(None);
            };
            let members: Vec<(Place, _)> =
                database::journals(place).map(|at| (at.clone(), database::member(tree, &at).cloned())).collect();
            (main, members)
        };
        let has_journal = members.iter().any(|(_, member)| member.is_some());
        let ours_changed = main.is_edited() || members.iter().filter_map(|(_, it)| it.as_ref()).any(Node::is_pending);
        if !ours_changed || !self.is_database(&main, has_journal) {
            return Ok(None);
        }
        let (mut diverged, mut journals) = (false, Vec::new());
        let mut look = |place: &Place, member: Option<&Node>| {
            let base = member.and_then(|member| member.base.as_ref()).filter(|base| base.place == *place);
            let there = self.look(place, base, Depth::Close)?;
            let size = there.as_ref().map(|it| &it.theirs.base).or(base).map_or(0, |base| base.stamp.size);
            diverged |= (Some(place) == main.place.as_ref() || database::matters(place, size))
                && match verdict::compare(
                    Kind::File,
                    base,
                    member.and_then(Node::hash),
                    there.as_ref().map(|it| &it.theirs),
                ) {
                    Shown::Nothing => base.is_some() && member.is_some_and(|member| member.place.is_some()),
                    Shown::Theirs => match member.zip(there.as_ref()) {
                        Some((member, there)) => verdict::superseded(member, &there.theirs).is_none(),
                        None => true,
                    },
                    shown => shown == Shown::OtherKind,
                };
            Ok::<_, Fault>(there.filter(|there| there.theirs.kind == Kind::File))
        };
        for (place, member) in &members {
            journals.extend(look(place, member.as_ref())?);
        }
        // With no journal on either side, it is one file like any other.
        if !has_journal && journals.is_empty() {
            return Ok(None);
        }
        let there = look(main.place.as_ref().ok_or(Fault::Replan)?, Some(&main))?;
        if !diverged || (there.is_none() && main.base.is_none()) {
            return Ok(None);
        }
        self.abandon(node)?;
        let Some(there) = there else {
            self.verify_share(false)?;
            let mut state = self.confirm(&main)?.0;
            for id in members.iter().filter_map(|(_, member)| Some(member.as_ref()?.id)).chain([main.id]) {
                let member = state.node(id)?;
                state.detach(member, true)?;
            }
            return Ok(Some(Outcome::Learned));
        };
        let mut items = Vec::new();
        let journals =
            journals.into_iter().map(|it| self.store_theirs(&main, it, &mut items)).collect::<Result<_, _>>()?;
        let kind = if main.base.is_some() { ConflictKind::Edit } else { ConflictKind::Create };
        let reason = "both sides changed this database or its journal".into();
        let conflict = Conflict {
            journals: Some(journals),
            ..new_conflict(kind, reason, self.store_theirs(&main, there, &mut items)?)
        };
        self.conflict(&main, conflict, items).map(Some)
    }

    /// By its header or extension. A file with a journal beside it is one too, unless it is plain text.
    pub fn is_database(&self, main: &Node, has_journal: bool) -> bool {
        if main.place.as_ref().is_some_and(has_database_extension) {
            return true;
        }
        let mut head = [0; 512];
        let body = self.state().body(main);
        match body.and_then(|body| std::os::unix::fs::FileExt::read_at(&body.file, &mut head, 0)) {
            Ok(length) => {
                head.starts_with(b"SQLite format 3\0") || (has_journal && (length == 0 || head[..length].contains(&0)))
            }
            Err(_) => has_journal,
        }
    }

    /// Where a deleted or renamed database's parts are on the share, with their nodes. Empty if it is no database.
    fn parts_on_share(&self, place: &Place) -> Vec<(Place, Option<Node>)> {
        let tree = &self.state().tree;
        let main = database::stem(&place.name).map_or_else(|| place.clone(), |stem| place.sibling(stem));
        let parts: Vec<_> = [main.clone()]
            .into_iter()
            .chain(database::journals(&main))
            .map(|at| (at.clone(), tree.owner(&at).cloned()))
            .collect();
        let has_left = parts[0].1.as_ref().is_some_and(|main| main.kind == Kind::File && main.is_displaced());
        let has_journal = parts[1..].iter().any(|(_, node)| node.is_some());
        if has_left && (has_journal || has_database_extension(&main)) { parts } else { Vec::new() }
    }

    /// A database that somebody else has been writing to is not deleted, and neither are its journals.
    pub(super) fn spare_database(&self, base: &Base) -> Result<bool, Fault> {
        let (mut changed, mut found) = (false, Vec::new());
        for (index, (place, node)) in self.parts_on_share(&base.place).into_iter().enumerate() {
            let known = node.as_ref().and_then(|node| node.base.as_ref());
            let Some(there) = self.look(&place, known, Depth::Verdict)? else { continue };
            let counts = index == 0 || database::matters(&place, there.theirs.base.stamp.size);
            changed |= counts && verdict::compare(Kind::File, known, None, Some(&there.theirs)) != Shown::Base;
            found.extend(node.filter(|node| node.place.is_none() && node.intent.is_none()).map(|node| (node, there)));
        }
        let spared = changed && found.iter().any(|(node, _)| node.base.as_ref() == Some(base));
        for (node, there) in found.into_iter().filter(|_| spared) {
            self.cancel_delete(&node, Some(there))?;
        }
        Ok(spared)
    }

    /// A database is not renamed away from a journal of somebody else's.
    pub(super) fn check_journals_move_too(&self, node: &Node, base: &Base) -> Result<(), Fault> {
        let is_main = node.kind == Kind::File && database::stem(&base.place.name).is_none();
        for (place, journal) in self.parts_on_share(&base.place).into_iter().skip(1).filter(|_| is_main) {
            let known = journal.as_ref().and_then(|journal| journal.base.as_ref());
            let moves = journal.as_ref().is_some_and(|journal| journal.is_displaced() && journal.place.is_some());
            if let Some(there) = self.look(&place, known, Depth::Verdict)?.filter(|_| !moves)
                && database::matters(&place, there.theirs.base.stamp.size)
                && verdict::compare(Kind::File, known, None, Some(&there.theirs)) != Shown::Base
            {
                return Err(Fault::Problem(format!(
                    "somebody has written to its journal {}, which would be left behind",
                    place.name
                )));
            }
        }
        Ok(())
    }
}

fn has_database_extension(place: &Place) -> bool {
    place
        .name
        .as_path()
        .extension()
        .is_some_and(|found| ["db", "sqlite", "sqlite3"].iter().any(|known| found == *known))
}
