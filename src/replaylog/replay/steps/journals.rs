//! Checking a database and its journals on the share as one thing.

use super::diverge::new_conflict;
use super::look::{Depth, Sighting};
use super::{Context, Done, Fault, Outcome};
use crate::cache::{Base, Conflict, ConflictKind, Node, Place, Reason};
use crate::replaylog::plan::database;
use crate::replaylog::plan::verdict::{self, Shown};
use crate::types::Kind;

/// Where a database or one of its journals is, and the node that stands for it there, if any.
type Part = (Place, Option<Node>);

struct PartOnShare {
    file: Option<Sighting>,
    has_changed: bool,
}

impl Context {
    /// Before a database or a journal changes on the share: if any of them changed there, they are
    /// one conflict.
    pub(super) fn check_database(&self, node: &Node) -> Result<Option<Outcome>, Fault> {
        let Some((main, members)) = self.database_of(node) else {
            return Ok(None);
        };
        let journals_here: Vec<&Node> = members
            .iter()
            .filter_map(|(_, member)| member.as_ref())
            .collect();
        let has_journal = !journals_here.is_empty();
        let ours_changed =
            main.is_edited() || journals_here.iter().any(|journal| journal.is_pending());
        if !ours_changed || !self.store.is_database(&main, has_journal) {
            return Ok(None);
        }
        let mut theirs_changed = false;
        let mut journals_there = Vec::new();
        for (place, member) in &members {
            let look = self.look_at_part(&main, place, member.as_ref())?;
            if look.has_changed {
                theirs_changed = true;
            }
            if let Some(file) = look.file {
                journals_there.push(file);
            }
        }
        // With no journal on either side, it is one file like any other.
        if !has_journal && journals_there.is_empty() {
            return Ok(None);
        }
        let look = self.look_at_part(
            &main,
            main.place.as_ref().ok_or(Fault::Replan)?,
            Some(&main),
        )?;
        let is_new = look.file.is_none() && main.base.is_none();
        if is_new || !(theirs_changed || look.has_changed) {
            return Ok(None);
        }
        self.abandon(node)?;
        let outcome = match look.file {
            Some(there) => self.conflict_over_database(&main, there, journals_there)?,
            None => self.on_database_missing(&main, &journals_here)?,
        };
        Ok(Some(outcome))
    }

    /// The file that would be the database, which is the node itself unless that is a journal, and
    /// its journals.
    fn database_of(&self, node: &Node) -> Option<(Node, Vec<Part>)> {
        if node.kind != Kind::File {
            return None;
        }
        let state = self.state();
        let tree = state.tree();
        let place = node.place.as_ref().or(node.base_place())?;
        let main = database::of_journal(tree, place).unwrap_or(node);
        if main.is_displaced() || main.local {
            return None;
        }
        let journals = database::journals(main.place.as_ref()?);
        let members = journals
            .map(|at| (at.clone(), database::member(tree, &at).cloned()))
            .collect();
        Some((main.clone(), members))
    }

    fn look_at_part(
        &self,
        main: &Node,
        place: &Place,
        member: Option<&Node>,
    ) -> Result<PartOnShare, Fault> {
        let base = member
            .and_then(|member| member.base.as_ref())
            .filter(|base| base.place == *place);
        let there = self.look(place, base, Depth::Close)?;
        let theirs = there.as_ref().map(|there| &there.theirs);
        let differs = match verdict::compare(Kind::File, base, member.and_then(Node::hash), theirs)
        {
            Shown::Base | Shown::Mine => false,
            Shown::OtherKind => true,
            Shown::Nothing => base.is_some() && member.is_some_and(|member| member.place.is_some()),
            Shown::Theirs => member
                .zip(theirs)
                .is_none_or(|(member, theirs)| verdict::superseded(member, theirs).is_none()),
        };
        let size = theirs
            .map(|theirs| &theirs.base)
            .or(base)
            .map_or(0, |base| base.stamp.size);
        let matters = main.place.as_ref() == Some(place) || database::matters(place, size);
        let file = there.filter(|there| there.theirs.kind == Kind::File);
        Ok(PartOnShare {
            file,
            has_changed: differs && matters,
        })
    }

    /// All of it is sent again as new.
    fn on_database_missing(&self, main: &Node, journals: &[&Node]) -> Done {
        self.lister.verify_share(false)?;
        let (mut state, _) = self.confirm(main)?;
        for id in journals.iter().map(|journal| journal.id).chain([main.id]) {
            let member = state.node(id)?;
            state.detach(member, true)?;
        }
        Ok(Outcome::Learned)
    }

    fn conflict_over_database(
        &self,
        main: &Node,
        there: Sighting,
        journals: Vec<Sighting>,
    ) -> Done {
        let mut items = Vec::new();
        let mut stored = Vec::new();
        for journal in journals {
            stored.push(self.store_theirs(main, journal, &mut items)?);
        }
        let theirs = self.store_theirs(main, there, &mut items)?;
        let kind = if main.base.is_some() {
            ConflictKind::Edit
        } else {
            ConflictKind::Create
        };
        let reason = Reason::Database;
        let conflict = Conflict {
            journals: Some(stored),
            ..new_conflict(kind, reason, theirs)
        };
        self.conflict(main, conflict, items)
    }

    /// Where a deleted or renamed database's parts are on the share, with their nodes. Empty if it
    /// is no database.
    fn parts_on_share(&self, place: &Place) -> Vec<Part> {
        let state = self.state();
        let tree = state.tree();
        let main =
            database::stem(&place.name).map_or_else(|| place.clone(), |stem| place.sibling(stem));
        let parts: Vec<_> = [main.clone()]
            .into_iter()
            .chain(database::journals(&main))
            .map(|at| (at.clone(), tree.owner(&at).cloned()))
            .collect();
        let has_left = parts[0]
            .1
            .as_ref()
            .is_some_and(|main| main.kind == Kind::File && main.is_displaced());
        let has_journal = parts[1..].iter().any(|(_, node)| node.is_some());
        if has_left && (has_journal || database::has_database_extension(&main)) {
            parts
        } else {
            Vec::new()
        }
    }

    /// A database that somebody else has been writing to is not deleted, and neither are its
    /// journals.
    pub(super) fn spare_database(&self, base: &Base) -> Result<bool, Fault> {
        let mut changed = false;
        let mut tombstones = Vec::new();
        for (index, (place, node)) in self.parts_on_share(&base.place).into_iter().enumerate() {
            let known = node.as_ref().and_then(|node| node.base.as_ref());
            let Some(there) = self.look(&place, known, Depth::Verdict)? else {
                continue;
            };
            let counts = index == 0 || database::matters(&place, there.theirs.base.stamp.size);
            if counts
                && verdict::compare(Kind::File, known, None, Some(&there.theirs)) != Shown::Base
            {
                changed = true;
            }
            if let Some(node) = node
                && node.place.is_none()
                && node.intent.is_none()
            {
                tombstones.push((node, there));
            }
        }
        let is_among_them = tombstones
            .iter()
            .any(|(node, _)| node.base.as_ref() == Some(base));
        if !changed || !is_among_them {
            return Ok(false);
        }
        for (node, there) in tombstones {
            self.cancel_delete(&node, Some(there))?;
        }
        Ok(true)
    }

    /// A database is not renamed away from a journal of somebody else's.
    pub(super) fn check_journals_move_too(&self, node: &Node, base: &Base) -> Result<(), Fault> {
        let is_main = node.kind == Kind::File && database::stem(&base.place.name).is_none();
        if !is_main {
            return Ok(());
        }
        for (place, journal) in self.parts_on_share(&base.place).into_iter().skip(1) {
            let known = journal.as_ref().and_then(|journal| journal.base.as_ref());
            let moves = journal
                .as_ref()
                .is_some_and(|journal| journal.is_displaced() && journal.place.is_some());
            if let Some(there) = self.look(&place, known, Depth::Verdict)?
                && !moves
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
