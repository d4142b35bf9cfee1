//! A file that both devices changed: merged from their common ancestor, or else a conflict.

use std::io;

use super::files::{Meeting, lacking};
use super::intake::{Intake, busy, held};
use super::returns::is_edit;
use crate::cache::{Base, Conflict, ConflictKind, Node, Peer, Theirs};
use crate::history::Version;
use crate::replaylog::resolve::Choice;
use crate::replaylog::settings::Policy;
use crate::replaylog::state::By;
use crate::types::{Bytes, Kind, Stamp};

impl Intake<'_, '_> {
    pub(super) fn combine(&mut self, meeting: &Meeting, bases: &[Version]) -> io::Result<()> {
        let (engine, Meeting { key, node, change, head, ours, theirs }) = (self.exchange.engine, meeting);
        let (mine, hash) = (engine.freeze(node.id)?, head.hash.ok_or_else(lacking)?);
        // What one side moved here is no base for the other, which replaced it under its old name and never saw it here.
        let ours_sent = ours.head().filter(|_| node.base.as_ref().is_some_and(|base| base.version == node.version));
        let theirs_sent = Some(head).filter(|_| change.base.as_ref().is_some_and(|it| it.version == change.version));
        let mut bases = bases;
        for base in bases {
            let old = self.theirs(Some(base.id))?;
            if (base.hash == Some(mine.hash) && ours.moves_in(base, theirs, !is_edit(theirs, &old, ours_sent)))
                || (base.hash == head.hash && theirs.moves_in(base, ours, !is_edit(ours, &old, theirs_sent)))
                || ours.is_copy_apart_from(theirs, &old)
                || theirs.is_copy_apart_from(ours, &old)
            {
                bases = &[];
            }
        }
        match bases {
            [base] if base.hash == Some(mine.hash) => return self.take(meeting, true, |_| {}),
            [base] if base.hash == head.hash => return self.stay(meeting, true),
            _ => {}
        }
        let import = self.learn(node.id, node.version, change.version, true)?;
        bases.iter().flat_map(|base| &base.hash).chain([&hash]).try_for_each(|hash| self.keep(hash).map(drop))?;
        let place = node.place.clone().ok_or_else(busy)?;
        let side = |version: &Version| {
            let stamp = Stamp { size: version.size, mtime: version.mtime };
            let bare = Base::bare(place.clone(), stamp, (change.mode & 0o777, node.attrs.uid, node.attrs.gid));
            Base { hash: version.hash, version: Some(import.id_of(version.id)), ..bare }
        };
        let (theirs, base) = (side(head), bases.first().map(side));
        let merged = match bases.iter().skip(1).map(|base| base.hash).collect::<Option<Vec<_>>>() {
            _ if base.is_none() => Err("both sides created it".into()),
            rivals => {
                engine.merge(&mine, base.as_ref().filter(|_| rivals.is_some()), &rivals.unwrap_or_default(), &theirs)?
            }
        };
        match merged {
            Ok((content, hash)) => {
                let stamp = Stamp { size: content.file.metadata()?.len(), mtime: engine.clock.now() };
                let (version, mut items) = self.joint(meeting, Some(hash), stamp);
                items.push(engine.state().event_on(
                    "merged",
                    node.id,
                    format!("with the changes of {}", Bytes::from(self.device)),
                ));
                items.extend(node.given_up().into_iter().chain([theirs.given_up()]));
                self.conclude(meeting, (version, items), Some((content, hash, stamp.mtime)), |_| {})?;
                self.taken.merged += 1;
                self.adopt_base(*key, change, Some(&import))
            }
            Err(reason) => self.raise(meeting, reason, theirs, base),
        }
    }

    fn raise(&mut self, meeting: &Meeting, reason: String, theirs: Base, base: Option<Base>) -> io::Result<()> {
        let (engine, Meeting { key, node: planned, .. }) = (self.exchange.engine, meeting);
        if planned.conflict.as_ref().map_or(Ok(false), |old| self.ends(&meeting.theirs, old).map(|ends| !ends))? {
            return Err(held("it is in another conflict already; resolve that one, and pull again"));
        }
        engine.history.sync()?;
        let conflict = Conflict {
            kind: if base.is_some() { ConflictKind::Edit } else { ConflictKind::Create },
            reason: format!("{reason} (theirs is from {})", Bytes::from(self.device)),
            theirs: Theirs { kind: Kind::File, target: None, base: theirs },
            journals: None,
            base_hidden: false,
            peer: Some(Peer { base }),
        };
        let mut state = engine.state();
        let node = self.settled(&mut state, *key)?;
        if node.intent.is_some() || state.is_running(node.id) || node.cached.is_none() {
            return Err(busy());
        }
        let event = state.event_on("conflict", node.id, &conflict.reason);
        state.commit(By::Us, vec![event, Node { conflict: Some(Box::new(conflict)), ..node }.into()])?;
        drop(state);
        // Two policies that settle one conflict in opposite ways would go on for ever, so both take one side.
        let is_rival =
            |own: &&Version| own.parents.len() > 1 && own.parents.iter().all(|it| meeting.head.parents.contains(it));
        match meeting.ours.head().filter(is_rival).filter(|_| engine.settings.conflict != Policy::Ask) {
            Some(own) => {
                _ = engine.resolve(
                    planned.id,
                    if own.id < meeting.head.id { &Choice::Mine } else { &Choice::Theirs },
                    None,
                )
            }
            None => _ = engine.apply_policy(planned.id),
        }
        Ok(())
    }
}
