//! Checking a database and its journals on the share as one thing.

use super::diverge::new_conflict;
use super::look::Depth;
use super::{Fault, Outcome};
use crate::cache::{Conflict, ConflictKind, Node, Place};
use crate::replaylog::database;
use crate::replaylog::engine::Engine;
use crate::replaylog::verdict::{self, Shown};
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
                    shown => !matches!(shown, Shown::Base | Shown::Mine),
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
            self.vouch(false)?;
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
    fn is_database(&self, main: &Node, has_journal: bool) -> bool {
        let name = main.place.as_ref().map(|place| place.name.as_path());
        let extension = name.and_then(|name| name.extension());
        if extension.is_some_and(|found| ["db", "sqlite", "sqlite3"].iter().any(|known| found == *known)) {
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
}
