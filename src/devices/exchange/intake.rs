//! Taking in other devices' revisions: a union of the graphs, and then one decision for each new
//! head.

use std::collections::BTreeMap;
use std::io;
use std::path::PathBuf;

use super::bases::base_of;
use super::install::new_node;
use super::{Exchange, Graphs};
use crate::cache::{Node, Theirs};
use crate::devices::model::{Decision, Known, RevisionId, Value, decide};
use crate::devices::report::{Change, Changes};
use crate::devices::spool::Spool;
use crate::history::Version;
use crate::overlay::Overlay;
use crate::replaylog::By;
use crate::types::{Bytes, Id, VersionId};

/// What the trusted devices on a carrier have pushed.
#[derive(Default)]
pub struct Offer {
    pub graphs: Graphs,
    pub versions: BTreeMap<VersionId, Version>,
}

/// What taking in an offer did. Paths are from the mount's root.
#[derive(Default)]
pub struct Taken {
    pub changed: u64,
    pub merged: u64,
    pub changes: Changes,
    /// What got another name, because its own was taken.
    pub aside: Vec<PathBuf>,
    /// What has to wait for a later pull, and why.
    pub held: BTreeMap<PathBuf, Hold>,
}

pub struct Foreseen {
    /// Only its `changes` and `held`.
    pub taken: Taken,
    pub wanted: Vec<Wanted>,
}

/// A head that would be acted on.
pub struct Wanted {
    pub path: Bytes,
    pub head: RevisionId,
    /// What is at the path here.
    pub node: Option<Id>,
}

/// Why a change has to wait.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum Hold {
    #[error("it is being written or sent here; pull again when that is over")]
    Busy,
    #[error("it is in another conflict already; resolve that one, and pull again")]
    InConflict,
    #[error("its content has not arrived, and is not here; push again from the other device")]
    NoContent,
    #[error("it was renamed here, and is not wholly cached; run `stashfs sync`, and pull again")]
    Renamed,
    #[error(
        "both devices changed this database or its journal, or it is open here; the share settles that"
    )]
    Database,
    #[error("it waits for another change that is held back")]
    Waiting,
    #[error("{0}")]
    Failed(String),
}

impl From<io::Error> for Hold {
    fn from(error: io::Error) -> Self {
        Self::Failed(error.to_string())
    }
}

pub struct Intake<'a, 'x> {
    pub(super) fs: &'x Overlay,
    pub(super) exchange: &'a mut Exchange<'x>,
    pub(super) offer: &'a Offer,
    pub(super) spool: &'a Spool<'a>,
    pub(super) taken: Taken,
    /// Folders that were renamed, and still have something under the old name.
    pub(super) kept_folders: BTreeMap<Bytes, Known>,
}

impl Exchange<'_> {
    pub fn take_in(&mut self, offer: &Offer, spool: &Spool) -> io::Result<Taken> {
        let before: Vec<Position> = offer
            .graphs
            .keys()
            .map(|path| self.position(path))
            .collect();
        for (path, graph) in &offer.graphs {
            self.ledger.entry(path).graph.absorb(graph);
        }
        let taken = Intake::new(self, offer, spool).run()?;
        self.fs.store.flush_notes()?;
        let mut changed = Vec::new();
        for (path, before) in offer.graphs.keys().zip(before) {
            if self.is_for_share() && self.position(path) != before {
                changed.push(path);
            }
        }
        self.advance_bases(changed)?;
        for path in offer.graphs.keys() {
            self.note_shown(path)?;
        }
        self.take_stock()?;
        Ok(taken)
    }

    /// What taking in an offer would do, as far as that shows without its content. It changes
    /// nothing that is stored.
    pub fn foresee(mut self, offer: &Offer) -> io::Result<Foreseen> {
        for (path, graph) in &offer.graphs {
            self.ledger.entry(path).graph.absorb(graph);
        }
        let spool = Spool::empty(self.fs);
        let torn = super::databases::torn(&self, &offer.graphs)?;
        let mut intake = Intake::new(&mut self, offer, &spool);
        let mut wanted = Vec::new();
        for path in offer.graphs.keys() {
            for head in intake.new_heads(path) {
                match intake.judge(path, head) {
                    Ok(Decision::Nothing) => {}
                    Ok(_) if torn.contains(path) => intake.hold(path, Hold::Database),
                    Ok(_) => {
                        let found = intake.exchange.find(&mut intake.fs.state(), path)?;
                        let node = found.node.map(|node| node.id);
                        wanted.push(Wanted {
                            path: path.clone(),
                            head,
                            node,
                        });
                        let change = intake.change_by(path, head)?;
                        intake.note_change(path, change);
                    }
                    Err(hold) => intake.hold(path, hold),
                }
            }
        }
        let taken = intake.taken;
        Ok(Foreseen { taken, wanted })
    }

    fn position(&self, path: &Bytes) -> Position {
        let entry = self.ledger.entries.get(path)?;
        entry
            .current
            .map(|current| (current, entry.graph.last_sent(current)))
    }
}

/// A path's current revision, and what the share is known to have had of it.
type Position = Option<(RevisionId, Vec<RevisionId>)>;

impl<'a, 'x> Intake<'a, 'x> {
    fn new(exchange: &'a mut Exchange<'x>, offer: &'a Offer, spool: &'a Spool<'a>) -> Self {
        Self {
            fs: exchange.fs,
            exchange,
            offer,
            spool,
            taken: Taken::default(),
            kept_folders: BTreeMap::new(),
        }
    }

    fn run(mut self) -> io::Result<Taken> {
        let torn = super::databases::torn(self.exchange, &self.offer.graphs)?;
        for path in self.order()? {
            match if torn.contains(path) {
                Err(Hold::Database)
            } else {
                self.take_path(path)
            } {
                Ok(()) => {}
                Err(Hold::Failed(cause)) if self.fs.store.is_stopped() => {
                    return Err(io::Error::other(cause));
                }
                Err(hold) => self.hold(path, hold),
            }
        }
        if let Err(Hold::Failed(cause)) = self.move_stragglers() {
            return Err(io::Error::other(cause));
        }
        Ok(self.taken)
    }

    /// What arrives comes first, from the top down. What goes follows, from the bottom up.
    fn order(&self) -> io::Result<Vec<&'a Bytes>> {
        let mut arrivals = Vec::new();
        let mut removals = Vec::new();
        for (path, graph) in &self.offer.graphs {
            let is_dir = self
                .exchange
                .find(&mut self.fs.state(), path)?
                .node
                .is_some_and(|node| node.is_dir());
            let removes = |head: RevisionId| match graph[head].value() {
                Value::Absent => true,
                Value::Dir { .. } => false,
                _ => is_dir,
            };
            let has_dir = graph
                .heads()
                .into_iter()
                .any(|head| matches!(graph[head].value(), Value::Dir { .. }));
            if graph.heads().into_iter().any(removes) && !has_dir {
                removals.push(path);
            } else {
                arrivals.push(path);
            }
        }
        arrivals.extend(removals.into_iter().rev());
        Ok(arrivals)
    }

    fn hold(&mut self, path: &Bytes, hold: Hold) {
        self.taken.held.insert(self.exchange.mount_path(path), hold);
    }

    /// How a head differs from what is here.
    fn change_by(&self, path: &Bytes, head: RevisionId) -> io::Result<Option<Change>> {
        let ours = self.exchange.find(&mut self.fs.state(), path)?.value();
        let theirs = self.exchange.ledger.entries[path].graph[head].value();
        Ok(theirs
            .changes(&ours)
            .then(|| Change::between(&ours, theirs)))
    }

    fn note_change(&mut self, path: &Bytes, change: Option<Change>) {
        if let Some(change) = change {
            let path = self.exchange.mount_path(path);
            self.taken.changes.insert(path.as_path().into(), change);
        }
    }

    fn take_path(&mut self, path: &Bytes) -> Result<(), Hold> {
        for head in self.new_heads(path) {
            let decision = self.judge(path, head)?;
            if decision == Decision::Nothing {
                continue;
            }
            let change = self.change_by(path, head)?;
            self.carry_out(path, head, decision)?;
            self.note_change(path, change);
        }
        Ok(())
    }

    fn new_heads(&mut self, path: &Bytes) -> Vec<RevisionId> {
        let offered = &self.offer.graphs[path];
        let entry = self.exchange.ledger.entry(path);
        let mut heads = entry.graph.heads();
        heads.retain(|head| offered.contains(*head) && Some(*head) != entry.current);
        // What descends from ours may end a conflict that the others would raise.
        heads.sort_by_key(|head| {
            !entry
                .current
                .is_some_and(|ours| entry.graph.ancestry(*head).contains(&ours))
        });
        heads
    }

    /// What to do about one of their heads. It changes the ledger, and not the tree.
    fn judge(&mut self, path: &Bytes, theirs: RevisionId) -> Result<Decision, Hold> {
        let found = self.exchange.find(&mut self.fs.state(), path)?;
        let entry = self.exchange.ledger.entry(path);
        let known = entry.graph[theirs].clone();
        if found.is_private() || self.is_local(path, known.value()) {
            return Ok(Decision::Nothing);
        }
        if self.exchange.held.cover(path.as_path()) {
            return if known.is_sent() {
                Ok(Decision::Nothing)
            } else {
                Err(Hold::Renamed)
            };
        }
        let is_clean = self.exchange.is_for_share() && !found.is_unsent();
        let ours = match self.exchange.ledger.entry(path).current {
            Some(ours) => ours,
            None if is_clean && found.is_known => {
                self.exchange
                    .add_root(path, found.base_value(), found.base_version())
            }
            None if is_clean && known.is_sent() => return Ok(Decision::Nothing),
            None if is_clean => return Ok(Decision::Adopt),
            None if found.node.is_none() && found.owner.is_none() => {
                return Ok(Decision::Take);
            }
            // Stock could not be taken of it.
            None => return Err(Hold::Busy),
        };
        if is_clean
            && !known.is_sent()
            && let Some(file) = known
                .value()
                .file()
                .filter(|file| !found.value().is_same(&Value::File(*file)))
            && self.was_seen_on_share(path, file)?
        {
            return Ok(Decision::Nothing);
        }
        let is_cached = found
            .node
            .as_ref()
            .is_some_and(|node| node.cached.is_some());
        let is_unfetched = is_clean && found.value().file().is_some_and(|file| file.hash.is_none());
        self.exchange.ledger.entry(path).current = Some(ours);
        let graph = &self.exchange.ledger.entries[path].graph;
        let decision = decide(graph, ours, theirs, &self.lineages(graph, ours, theirs)?);
        tracing::debug!("{path}: {ours} meets {theirs}: {decision:?}, in {graph}");
        Ok(match decision {
            Decision::Nothing => Decision::Nothing,
            // Their base says more than ours, which is only a stamp.
            _ if is_unfetched && !known.is_sent() => Decision::Adopt,
            Decision::Merge { .. } if !is_cached => Decision::Adopt,
            decision => decision,
        })
    }

    fn carry_out(
        &mut self,
        path: &Bytes,
        theirs: RevisionId,
        decision: Decision,
    ) -> Result<(), Hold> {
        match decision {
            Decision::Nothing => Ok(()),
            Decision::Take => self.take(path, theirs),
            Decision::Adopt => self.adopt(path, theirs),
            Decision::Join(value) => self.join(path, theirs, value, None),
            Decision::Merge {
                ours,
                theirs: their_file,
                bases,
            } => self.merge(path, theirs, [ours, their_file], &bases),
            Decision::Follow { to, edit, base } => self.follow(path, theirs, &to, edit, base),
            Decision::Clash => self.clash(path, theirs),
        }
    }

    fn is_local(&self, path: &Bytes, value: &Value) -> bool {
        let path = self.exchange.mount_path(path);
        let rules = &self.fs.state().rules;
        let mut above = path
            .ancestors()
            .skip(1)
            .filter(|dir| !dir.as_os_str().is_empty());
        rules.is_local(&path, matches!(value, Value::Dir { .. }))
            || above.any(|dir| rules.is_local(dir, true))
    }

    fn take(&mut self, path: &Bytes, theirs: RevisionId) -> Result<(), Hold> {
        let known = self.exchange.ledger.entry(path).graph[theirs].clone();
        match self.show(path, &known, None) {
            // The share will bring it.
            Err(_) if known.is_sent() => Ok(()),
            Ok(false) if *known.value() != Value::Absent => self.clash(path, theirs),
            Ok(false) => {
                self.note_kept_folder(&known);
                Ok(())
            }
            shown => shown.map(drop),
        }
    }

    /// Shows what their change started from in place of our clean file, and then takes the change.
    fn adopt(&mut self, path: &Bytes, theirs: RevisionId) -> Result<(), Hold> {
        // The news that ours has been sent may have come with this very pull.
        let from_here = self.offer.graphs.range(path.clone()..).map(|(it, _)| it);
        let at_or_below = from_here
            .take_while(|it| it.starts_with(path))
            .filter(|it| it.as_path().starts_with(path.as_path()));
        self.exchange.advance_bases(at_or_below.collect())?;
        let graph = &self.exchange.ledger.entry(path).graph;
        let known = graph[theirs].clone();
        if let Some(base) = graph.last_sent(theirs).first().map(|id| graph[*id].clone()) {
            if !known.value().may_be_same(base.value()) {
                self.check_content(&known)?;
            }
            // A merge with what the share has by now will start from it.
            if let Some(file) = base.value().file()
                && let Some(hash) = file.hash.filter(|_| file.size <= crate::merge::SIZE_LIMIT)
            {
                self.keep(&hash)?;
            }
            if *base.value() != Value::Absent {
                self.make_parents(path, *known.value() != Value::Absent)?;
            }
            if !self.believe_base(path, &base)? {
                return Ok(());
            }
        }
        self.exchange.ledger.entry(path).current = None;
        self.take(path, theirs)
    }

    /// Makes the tree show `base` as clean. False where only a listing can tell.
    fn believe_base(&self, path: &Bytes, base: &Known) -> Result<bool, Hold> {
        let state = &mut *self.fs.state();
        let found = self.check_idle(state, path)?;
        let is_shown = found.value().is_same(base.value());
        if found.is_unsent() {
            return Err(Hold::Busy);
        }
        if is_shown || found.node.as_ref().is_some_and(Node::is_dir) {
            return Ok(is_shown);
        }
        let Ok(place) = self.place_of(state, path) else {
            return Ok(false);
        };
        let stale = found.node.as_ref().and_then(|old| state.stale_after(old));
        let pin = found.node.as_ref().and_then(|old| old.pin);
        if let Some(old) = found.node {
            state.remove(By::Us, Node { base: None, ..old }, Vec::new())?;
            state.expire(place.parent);
        }
        if *base.value() != Value::Absent {
            let shown = new_node(state, place.clone(), base.value())?;
            let theirs = Theirs {
                kind: shown.kind,
                base: base_of(&shown, place, base),
                target: shown.target,
            };
            let mut items = Vec::new();
            let node = state.node_for(shown.id, theirs, None, &mut items);
            items.push(Node { stale, pin, ..node }.into());
            state.commit(By::Us, items)?;
        }
        Ok(true)
    }
}
