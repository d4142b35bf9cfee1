//! Runs the planner's steps, independent ones in parallel, while the mount is in use.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use super::room::frees_room;
use super::scheduler::{Entry, Stage, UrgentWork};
use super::steps::{Fault, Outcome};
use crate::cache::{Node, Place, Problem, ProblemKind};
use crate::replaylog::engine::Engine;
use crate::replaylog::plan::retry::{self, Retry, Streak};
use crate::replaylog::plan::{self, Next, Step};
use crate::replaylog::plan::{database, verdict};
use crate::replaylog::store::state::{By, State};
use crate::types::Id;

/// A file that is held open is sent once it has been still for this long.
const STILL: Duration = Duration::from_secs(30);
/// A file that was found half saved is planned again after this long, or at its close.
const SAVE_UNDER_WAY: Duration = Duration::from_secs(1);
/// Nodes planned in one hold of the lock.
const PLANNED_AT_ONCE: usize = 256;

pub struct Job {
    pub step: Step,
    /// As planned. A step acts only while the node's place and base are still these.
    pub node: Node,
    entry: Entry,
    sync: u64,
    began: Duration,
    /// Nothing was sent for a while, so the share may have been emptied unnoticed.
    pub first: bool,
}

impl Job {
    /// Whether it makes a version of the file as that is by then.
    fn takes_view(&self) -> bool {
        matches!(self.step, Step::Upload | Step::Hash) && self.node.cached.is_some()
    }

    /// Leaves in the node's entry what its next step has to know of this one.
    fn pass_on_result(
        &self,
        result: &Result<Outcome, Fault>,
        is_at_place: bool,
        entry: &mut Entry,
    ) {
        let is_still_unchecked =
            self.entry.hints.recheck && !matches!(result, Ok(Outcome::Conflict));
        if is_still_unchecked || matches!(result, Ok(Outcome::Unsettled)) {
            entry.hints.recheck = true;
        }
        if matches!(result, Err(Fault::Park)) {
            entry.park = true;
        } else if result.is_ok() && self.step != Step::Hash {
            entry.park = false;
        }
        if self.step == Step::Upload && matches!(result, Ok(Outcome::Sent)) {
            entry.hints.sent = true;
            // Whatever was written after the upload began is later than the sync that waits for it.
            if is_at_place && entry.urgent.is_some_and(|sync| sync <= self.sync) {
                entry.urgent = None;
            }
        }
    }
}

/// What a running step must have to itself.
pub struct Locks {
    /// Folded, so that names which some share takes for one are never worked on at once.
    names: Vec<Place>,
    ino: Id,
    /// The directories that its paths lead through.
    above: Vec<Id>,
    moves_dir: bool,
    /// For a step that removals should follow: when its change was made.
    adds: Option<Duration>,
}

impl Locks {
    fn new(state: &State, node: &Node, step: &Step, entry: &Entry) -> Self {
        let fold = |place: &Place| {
            place.sibling(verdict::folded(
                database::stem(&place.name).unwrap_or(&place.name),
            ))
        };
        let places: Vec<&Place> = if *step == Step::Hash {
            Vec::new()
        } else {
            node.places().collect()
        };
        Self {
            names: places.iter().copied().map(fold).collect(),
            ino: node.ino,
            above: places
                .iter()
                .flat_map(|place| state.tree().share_lineage(place.parent))
                .map(|dir| dir.id)
                .collect(),
            moves_dir: node.is_dir()
                && matches!(
                    step,
                    Step::Move { .. } | Step::Recover | Step::Attributes { .. }
                ),
            adds: node.place.as_ref().map(|_| entry.changed),
        }
    }

    fn clash(&self, id: Id, other_id: Id, other: &Self) -> bool {
        self.ino == other.ino
            || self.names.iter().any(|name| other.names.contains(name))
            || (self.moves_dir && other.above.contains(&id))
            || (other.moves_dir && self.above.contains(&other_id))
    }
}

impl State {
    /// Plans ready nodes until one has a step that can start.
    fn next_job(&mut self, online: bool, transfers: usize) -> Option<Job> {
        let now = self.clock.elapsed();
        self.sweep_busy(now);
        for _ in 0..PLANNED_AT_ONCE {
            if self.scheduler.running.len() >= transfers || self.scheduler.is_giving_way(now) {
                return None;
            }
            let id = self.scheduler.first_ready(now)?;
            match self.plan(id, online, now) {
                Ok(None) => {}
                Ok(job) => return job,
                Err(error) => {
                    tracing::warn!("cannot plan for {:?}: {error}", self.tree().path(id));
                    let _ = self.set_problem(
                        id,
                        format!("the cache cannot be used: {error}"),
                        ProblemKind::Refused,
                    );
                    self.scheduler.set(id, Stage::Idle);
                }
            }
        }
        self.signals.work.notify();
        None
    }

    fn plan(&mut self, id: Id, online: bool, now: Duration) -> io::Result<Option<Job>> {
        self.load(id)?;
        let (Some(entry), Some(node)) = (
            self.scheduler.get(id),
            self.tree().get(id).filter(|it| it.is_pending()).cloned(),
        ) else {
            self.scheduler.remove(id);
            self.room.forget(id);
            return Ok(None);
        };
        let may_park = entry.park && !node.is_blocked();
        let mut next = match plan::parking(self.tree(), &node, &self.metadata().mark) {
            Some(to) if may_park => Next::Do(Step::Move { to, over: None }),
            _ => plan::next(self.tree(), &node, entry.hints),
        };
        let is_paused = self.metadata().paused && entry.urgent.is_none();
        let online = online && !is_paused;
        let can_send = online && !self.settings.read_only;
        let is_overdue = self.is_overdue(&node, now);
        let cannot_wait =
            is_overdue || node.is_lock_file() || self.open_files.has_writers(node.ino);
        let offer_deadline = if cannot_wait {
            None
        } else {
            self.scheduler.await_offer(&entry, now)
        };
        if node.is_unhashed() && !node.is_blocked() && !node.local {
            let uploads = can_send && offer_deadline.is_none() && next == Next::Do(Step::Upload);
            let writers_done = self.await_writers(&node, &entry, is_overdue, now);
            let open = writers_done.is_some();
            let has_other_step = can_send && !uploads && matches!(next, Next::Do(_));
            if let Some(until) = writers_done
                && entry.urgent.is_none()
                && !has_other_step
            {
                self.scheduler.set(id, Stage::Resting(until));
                return Ok(None);
            }
            // A change becomes a version once it has stood, whether or not it can be sent.
            if !open && !uploads && !matches!(next, Next::Inherit { .. }) {
                next = Next::Do(Step::Hash);
            }
        }
        match next {
            Next::Idle => self.scheduler.set(id, Stage::Idle),
            Next::Needs(other) => self.wait(id, other, true)?,
            Next::After(other) => self.wait(id, other, false)?,
            Next::Inherit {
                replacement,
                replaced,
            } => {
                self.inherit(replacement, replaced)?;
                if is_overdue {
                    self.end_rest(replacement);
                }
            }
            Next::Lose(child) => self.on_removed(child)?,
            Next::Forget => self.remove(By::Us, node, Vec::new())?,
            Next::Do(step) if step != Step::Hash && !can_send => {
                self.scheduler
                    .set(id, if online { Stage::Idle } else { Stage::Offline });
            }
            Next::Do(Step::Hash) => return self.start(node, Step::Hash, entry, now),
            Next::Do(step) => match (offer_deadline, self.awaited_for_room(id, now)) {
                (Some(until), _) => self.scheduler.set(id, Stage::Resting(until)),
                (None, Some(other)) => self.wait(id, other, false)?,
                (None, None) => return self.start(node, step, entry, now),
            },
        }
        Ok(None)
    }

    /// Until when a file rests because a program has it open for writing.
    fn await_writers(
        &self,
        node: &Node,
        entry: &Entry,
        is_overdue: bool,
        now: Duration,
    ) -> Option<Duration> {
        if self.is_half_saved(node) {
            return Some(now + STILL);
        }
        let still = self.last_write(node.ino, now).max(entry.changed) + STILL;
        let rests = self.open_files.has_writers(node.ino) && now < still && !is_overdue;
        rests.then_some(still)
    }

    fn start(
        &mut self,
        node: Node,
        step: Step,
        entry: Entry,
        now: Duration,
    ) -> io::Result<Option<Job>> {
        let id = node.id;
        if step == Step::Remove && !entry.hints.needed {
            // Whoever has it open reads it from the share.
            if entry.urgent.is_none()
                && self.open_files.is_open(node.ino)
                && self.open_files.body(node.ino).is_none()
            {
                self.scheduler.set(id, Stage::Resting(now + STILL / 10));
                return Ok(None);
            }
            if self
                .removal_limit()
                .is_some_and(|limit| entry.changed >= limit)
            {
                self.scheduler.set(id, Stage::Behind);
                return Ok(None);
            }
        }
        if step == Step::Remove && !self.may_remove(&node, now)? {
            return Ok(None);
        }
        let locks = Locks::new(self, &node, &step, &entry);
        if let Some((other, _)) = self
            .scheduler
            .running
            .iter()
            .find(|(other_id, other)| locks.clash(id, **other_id, other))
        {
            self.wait(id, *other, false)?;
            return Ok(None);
        }
        let first = self
            .scheduler
            .last_finished
            .is_none_or(|last| now > last + Duration::from_secs(1));
        self.scheduler.running.insert(id, locks);
        self.scheduler.update(id, |entry| {
            entry.stage = Stage::Running;
            entry.hints.recheck = false;
        });
        let job = Job {
            step,
            node,
            entry,
            sync: self.scheduler.syncs,
            began: now,
            first,
        };
        if job.takes_view() {
            self.begin_sending(&job.node, now);
        }
        Ok(Some(job))
    }

    fn last_write(&self, ino: Id, now: Duration) -> Duration {
        let Some(body) = self.open_files.body(ino) else {
            return Duration::ZERO;
        };
        // Writes that bypass the mount show only in the file's time.
        let age = || body.file.metadata().ok()?.modified().ok()?.elapsed().ok();
        if self.open_files.bypass(ino).writers > 0
            && let Some(age) = age()
        {
            return body.written().max(now.saturating_sub(age));
        }
        body.written()
    }

    /// Removals made since this moment may be the other half of a step that is running: a copy,
    /// then a deletion.
    fn removal_limit(&self) -> Option<Duration> {
        let oldest = self
            .scheduler
            .running
            .values()
            .filter_map(|locks| locks.adds)
            .min();
        oldest.map(|changed| changed.saturating_sub(self.settings.delay + Duration::from_secs(1)))
    }

    fn wait(&mut self, id: Id, other: Id, needs: bool) -> io::Result<()> {
        let Some(cycle) = self.scheduler.wait(id, other, needs) else {
            return Ok(());
        };
        let can_park = |id: &&Id| {
            let node = self.tree().get(**id).filter(|node| node.problem.is_none());
            node.is_some_and(|node| {
                plan::parking(self.tree(), node, &self.metadata().mark).is_some()
            })
        };
        match cycle.iter().find(can_park) {
            Some(mover) => self.scheduler.poke(*mover, |entry| entry.park = true),
            None => {
                let error = "it waits for a change that waits for it; give it another name";
                self.set_problem(id, error.into(), ProblemKind::Refused)?;
            }
        }
        Ok(())
    }

    fn set_problem(&mut self, id: Id, error: String, kind: ProblemKind) -> io::Result<()> {
        let Ok(node) = self.node(id) else {
            return Ok(());
        };
        let problem = Some(Box::new(Problem {
            kind,
            error: error.clone(),
        }));
        if node.is_blocked() || node.problem == problem || !node.is_pending() {
            return Ok(());
        }
        let event = self.event_on("problem", id, error);
        self.commit(By::Us, vec![event, Node { problem, ..node }.into()])
    }

    fn clear_passing_problem(&mut self, id: Id) -> io::Result<()> {
        match self.tree().get(id) {
            Some(node) if node.problem.is_some() && !node.is_blocked() => self.put(
                By::Us,
                Node {
                    problem: None,
                    ..node.clone()
                },
            ),
            _ => Ok(()),
        }
    }

    /// Counts a step that has ended, and makes a problem of a failure where that is due. Returns
    /// the stage in which the node is to wait, unless it can go on at once.
    fn judge(
        &mut self,
        job: &Job,
        result: &Result<Outcome, Fault>,
        now: Duration,
    ) -> Option<Stage> {
        let id = job.node.id;
        let is_failure = matches!(result, Err(_) | Ok(Outcome::Unsettled));
        let is_progress =
            !is_failure && (job.step != Step::Recover || matches!(result, Ok(Outcome::Sent)));
        self.scheduler.update(id, |entry| {
            if is_progress {
                entry.failures = 0;
            } else if is_failure && !matches!(result, Err(Fault::Later(_) | Fault::Unreachable)) {
                if entry.failures == 0 {
                    entry.failing_since = now;
                }
                entry.failures += 1;
            }
        });
        let entry = self.scheduler.get(id)?;
        let fault = match result {
            Err(fault) => fault,
            Ok(Outcome::Unsettled) => {
                return Some(Stage::Deferred(
                    now + 4 * retry::back_off(entry.failures, 150),
                ));
            }
            Ok(_) if is_progress && self.clear_passing_problem(id).is_err() => {
                return Some(Stage::Deferred(now + STILL));
            }
            Ok(_) => return None,
        };
        let failing_for = now.saturating_sub(entry.failing_since);
        let streak = Streak {
            failures: entry.failures,
            failing_for,
            is_urgent: entry.urgent.is_some(),
        };
        let again = match retry::after(fault, streak) {
            Retry::After(pause) if pause.is_zero() => return None,
            Retry::After(pause) => return Some(Stage::Resting(now + pause)),
            // A change of its name may have mended it already.
            _ if self
                .tree()
                .get(id)
                .is_none_or(|node| node.place != job.node.place) =>
            {
                return None;
            }
            Retry::ReportAndAfter(pause) => Some(Stage::Deferred(now + pause)),
            Retry::Report => None,
        };
        let kind = if again.is_some() {
            ProblemKind::Passing
        } else {
            ProblemKind::Refused
        };
        match self.set_problem(id, fault.describe(&job.step), kind) {
            Ok(()) => again,
            Err(_) => Some(Stage::Deferred(now + STILL)),
        }
    }

    /// Keeps track of which files are overdue, and of which lack room on the share.
    fn note_result(&mut self, job: &Job, result: &Result<Outcome, Fault>) {
        let was_sent = matches!(result, Ok(Outcome::Sent));
        if job.takes_view() {
            self.end_pause(job.node.ino);
            let is_tried_again = matches!(
                result,
                Err(Fault::Replan | Fault::Later(_) | Fault::Claimed | Fault::Unreachable)
            );
            if !is_tried_again {
                self.begin_next_interval(&job.node, job.began, was_sent);
            }
        }
        match result {
            // A lock file is urgent, and must not hurry a deletion that rests.
            Err(Fault::Refused(errno)) if retry::is_full(*errno) && !job.node.is_lock_file() => {
                self.room.note_refusal(job.node.id)
            }
            Ok(Outcome::Sent) => self.room.forget(job.node.id),
            _ => {}
        }
        if was_sent && frees_room(&job.node) {
            self.retry_what_lacks_room();
        }
    }

    fn finish(&mut self, job: Job, result: Result<Outcome, Fault>, online: bool) {
        let id = job.node.id;
        let now = self.clock.elapsed();
        let online = online && !self.is_held_back(id);
        let is_unreachable = matches!(result, Err(Fault::Unreachable));
        // A change that takes several steps counts once, as it does in `pending`.
        let is_done = self.tree().get(id).is_none_or(|node| !node.is_pending());
        if matches!(result, Ok(Outcome::Sent)) && (is_done || job.step == Step::Upload) {
            self.tally.sent += 1;
        }
        let is_at_place = self.tree().get(id).is_some_and(|node| !node.is_displaced());
        self.note_result(&job, &result);
        let lacks_room = matches!(result, Err(Fault::Refused(errno)) if retry::is_full(errno));
        let waiting = if lacks_room && self.awaited_for_room(id, now).is_some() {
            // It is no problem yet: its next plan has it wait.
            None
        } else {
            self.judge(&job, &result, now)
        };

        self.scheduler.running.remove(&id);
        if online && is_unreachable {
            self.scheduler.urgent_work.blocked.get_or_insert(now);
        } else {
            self.scheduler.urgent_work.blocked = None;
        }
        if job.step != Step::Hash && result.is_ok() {
            self.scheduler.last_finished = Some(now);
        }
        self.scheduler.wake_waiters(id);
        self.scheduler.release_removals(self.removal_limit());
        if self.tree().get(id).is_none_or(|node| !node.is_pending()) {
            self.room.forget(id);
            return self.scheduler.remove(id);
        }

        let waiting = if is_unreachable && !online {
            Some(Stage::Offline)
        } else {
            waiting
        };
        self.scheduler.update(id, |entry| {
            job.pass_on_result(&result, is_at_place, entry);
            entry.stage = waiting.unwrap_or_else(|| entry.resumed(now));
            if matches!(entry.stage, Stage::Deferred(_)) {
                entry.urgent = None;
            }
        });
        let may_make_way =
            |other: &Node| other.is_displaced() || other.intent.is_some() || other.replaced;
        if let Err(Fault::Wait(other)) = result
            && self.tree().get(other).is_some_and(may_make_way)
        {
            let _ = self.wait(id, other, true);
        }
    }

    pub fn is_running(&self, id: Id) -> bool {
        self.scheduler.running.contains_key(&id)
    }

    /// It is being discarded; or transfers are paused, and nobody has asked for this one.
    pub(super) fn is_held_back(&self, id: Id) -> bool {
        let is_asked_for = self
            .scheduler
            .get(id)
            .is_some_and(|entry| entry.urgent.is_some());
        self.discarding.contains(&id) || (self.metadata().paused && !is_asked_for)
    }

    /// Expedites `also`, and what programs have changed since the last call unless it is still open
    /// for writing.
    pub fn expedite_recent(&mut self, also: &[Id]) -> Vec<Id> {
        let is_closed = |id: &Id| {
            self.tree()
                .get(*id)
                .is_none_or(|node| !self.open_files.has_writers(node.ino))
        };
        let ids: Vec<Id> = self
            .scheduler
            .recent
            .iter()
            .copied()
            .filter(is_closed)
            .chain(also.iter().copied())
            .collect();
        for id in &ids {
            self.scheduler.expedite(Some(*id));
        }
        self.scheduler.retain_urgent_recent();
        ids
    }

    /// Whether any of these was expedited, and can still get to the share without a decision.
    pub fn is_urgent(&self, ids: &[Id]) -> bool {
        let moving =
            self.scheduler.urgent_work.active > 0 && self.scheduler.urgent_work.blocked.is_none();
        moving
            && ids.iter().any(|id| {
                self.scheduler
                    .get(*id)
                    .is_some_and(|entry| entry.urgent.is_some())
            })
    }

    pub fn urgent_work(&self) -> UrgentWork {
        self.scheduler.urgent_work
    }

    /// Has a node, or everything pending, sent without rest. What the share refused is tried again.
    pub fn expedite(&mut self, only: Option<Id>) -> io::Result<()> {
        let wanted = |node: &&Node| {
            only.map_or(!node.is_in_doubt(), |id| id == node.id) && node.problem.is_some()
        };
        let retried = self.tree().pending().filter(wanted).map(|node| {
            Node {
                problem: None,
                ..node.clone()
            }
            .into()
        });
        self.commit(By::Us, retried.collect())?;
        self.scheduler.expedite(only);
        Ok(())
    }

    /// The last program that could write to the file has closed it.
    pub fn closed(&mut self, ino: Id) {
        let now = self.clock.elapsed();
        for node in self
            .namespace
            .tree()
            .names(ino)
            .filter(|node| node.is_pending())
        {
            self.scheduler
                .changed(node.id, Some(node), By::Program, now);
        }
    }
}

impl Engine {
    pub fn next_job(&self) -> Option<Job> {
        let mut state = self.store.state();
        // Read under the lock, so that a link that comes up finds the nodes that were set aside as
        // offline.
        let online = self.remote.is_online();
        state.next_job(online, self.throttle.transfers())
    }

    pub fn run(&self, mut job: Job) {
        let result = self
            .check_whole(&mut job)
            .and_then(|()| self.steps.perform(&job));
        let mut state = self.store.state();
        let online = self.remote.is_online();
        state.finish(job, result, online);
        self.store.signals.work.notify();
    }

    /// Fails if a program has begun to rewrite the file since the step was planned. A `sync` takes
    /// it as it is.
    fn check_whole(&self, job: &mut Job) -> Result<(), Fault> {
        if !job.takes_view() || job.entry.urgent.is_some() {
            return Ok(());
        }
        // No call to the share may come between the check and the step's view.
        if job.first && job.step == Step::Upload {
            let may_skip = self.store.state().may_skip_verifying(&job.node);
            if !may_skip {
                self.lister.verify_share(true)?;
            }
            job.first = false;
        }
        if self.store.state().hold_if_whole(&job.node) {
            Ok(())
        } else {
            Err(Fault::Later(SAVE_UNDER_WAY))
        }
    }

    /// Starts steps as they become possible, until the engine stops.
    pub(in crate::replaylog) fn dispatch(self: &Arc<Self>) {
        while !self.store.is_stopped() {
            while let Some(job) = self.next_job() {
                let engine = self.clone();
                self.store.background.run(move || {
                    let mut next = Some(job);
                    while let Some(job) = next {
                        engine.run(job);
                        engine.store.keep_history_abreast();
                        next = engine.next_job();
                    }
                });
            }
            // Changes that fall due close together start together.
            let state = self.store.state();
            let due = state
                .scheduler
                .next_due(self.store.clock.elapsed())
                .map(|due| state.next_sweep().map_or(due, |sweep| sweep.min(due)));
            drop(state);
            self.store.signals.work.wait(due.map(|due| {
                due.saturating_sub(self.store.clock.elapsed()) + Duration::from_millis(5)
            }));
        }
    }

    /// Without threads: waits until the next resting step is due. False if none is resting.
    pub fn await_due(&self) -> bool {
        let now = self.store.clock.elapsed();
        let due = self.store.state().scheduler.next_due(now);
        let Some(due) = due else { return false };
        self.store.clock.sleep(due.saturating_sub(now));
        true
    }

    /// Without threads: runs steps in the caller until none can start.
    pub fn run_ready(&self) {
        loop {
            match self.next_job() {
                Some(job) => self.run(job),
                None if self
                    .store
                    .state()
                    .scheduler
                    .first_ready(self.store.clock.elapsed())
                    .is_none() =>
                {
                    return;
                }
                None => {}
            }
        }
    }
}
