//! The steps that change the share. Each logs its intent, looks at the share again, acts, and logs
//! the result.

mod attributes;
mod diverge;
mod follow;
mod guarded;
mod journals;
mod lock_files;
mod look;
mod names;
mod patch;
mod recover;
mod rejoin;
mod repository;
mod send;
mod spelling;
mod split;
mod stillness;
mod unlock;
mod upload;

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use nix::errno::Errno;
use parking_lot::{Mutex, MutexGuard};

use self::repository::{Cause, Checks};
use self::spelling::Spellings;
pub(super) use self::stillness::PATIENCE;
use self::stillness::Stillness;
use super::claims::Claims;
use super::executor::Job;
use super::observe::Lister;
use crate::cache::{Intent, Node, Place};
use crate::remote::{self, Remote, Stat};
use crate::replaylog::store::Store;
use crate::replaylog::throttle::Throttle;

use crate::replaylog::log::record::Item;
use crate::replaylog::plan::Step;
use crate::replaylog::plan::retry;
use crate::replaylog::store::state::{By, State};
use crate::types::{Clock, Id, Kind};

pub enum Outcome {
    /// The share has changed.
    Sent,
    /// Only what we know has changed.
    Learned,
    Conflict,
    /// A conflict with a version that somebody may still be writing. It is looked at again by
    /// itself.
    Unsettled,
}

#[derive(Debug)]
pub enum Fault {
    /// One side changed during the step.
    Replan,
    /// The share takes that node's name for this one's.
    Wait(Id),
    /// The share takes the new name for the old one, so the way leads through a third.
    Park,
    /// There is nothing to do but look again after this long.
    Later(Duration),
    /// Another device is changing the name.
    Claimed,
    Unreachable,
    Refused(Errno),
    Local(io::Error),
    Problem(String),
}

type Done = Result<Outcome, Fault>;

impl From<remote::Error> for Fault {
    fn from(error: remote::Error) -> Self {
        match error {
            remote::Error::Unreachable => Self::Unreachable,
            remote::Error::Refused(errno) => Self::Refused(errno),
            remote::Error::Changed | remote::Error::Unexpected => Self::Replan,
            remote::Error::Claimed => Self::Claimed,
            // Paused: it goes on later, as after a broken link.
            remote::Error::Local(error) if error.raw_os_error() == Some(libc::ECANCELED) => {
                Self::Unreachable
            }
            remote::Error::Local(error) => Self::Local(error),
        }
    }
}

impl From<io::Error> for Fault {
    fn from(error: io::Error) -> Self {
        // The tree's way of saying that a node is gone.
        if error.raw_os_error() == Some(libc::ESTALE) {
            Self::Replan
        } else {
            Self::Local(error)
        }
    }
}

impl From<Fault> for io::Error {
    fn from(fault: Fault) -> Self {
        match fault {
            Fault::Replan | Fault::Wait(_) | Fault::Park | Fault::Later(_) | Fault::Claimed => {
                Errno::EAGAIN.into()
            }
            Fault::Unreachable => Errno::EHOSTDOWN.into(),
            Fault::Refused(errno) => errno.into(),
            Fault::Local(error) => error,
            Fault::Problem(text) => Self::other(text),
        }
    }
}

impl Fault {
    pub(super) fn describe(&self, step: &Step) -> String {
        let doing = match step {
            Step::Recover | Step::Hash => "show what became of it",
            Step::Mkdir => "create it",
            Step::Upload => "take it",
            Step::Move { .. } => "rename it",
            Step::Attributes { .. } => "change its attributes",
            Step::Remove => "remove it",
        };
        match self {
            Self::Refused(Errno::ENOENT | Errno::EINVAL | Errno::EILSEQ | Errno::ENAMETOOLONG)
                if *step != Step::Remove =>
            {
                format!("the share refused to {doing}: it may not allow this name")
            }
            Self::Refused(Errno::ENODEV) => {
                "it is on a volume of the share that is not mounted; mount that, or give \
                                             the volume up with `stashfs reconnect --accept`"
                    .into()
            }
            Self::Refused(errno) => format!("the share refused to {doing}: {}", errno.desc()),
            Self::Local(error) => format!("the cache failed: {error}"),
            Self::Problem(text) => text.clone(),
            Self::Replan => "it keeps changing on the share while it is checked".into(),
            Self::Claimed => "another device keeps it busy".into(),
            Self::Wait(_) | Self::Park | Self::Later(_) | Self::Unreachable => {
                "it could not be sent yet".into()
            }
        }
    }
}

/// All that a step may use.
pub struct Context {
    store: Arc<Store>,
    remote: Arc<Remote>,
    lister: Arc<Lister>,
    claims: Arc<Claims>,
    throttle: Arc<Throttle>,
    clock: Arc<dyn Clock>,
    stillness: Stillness,
    repositories: Checks,
    spellings: Mutex<Spellings>,
    /// When the last search for renamed files began and ended.
    surveyed: Mutex<Option<(Duration, Duration)>>,
}

impl Context {
    pub fn new(lister: Arc<Lister>, throttle: Arc<Throttle>) -> Self {
        Self {
            store: lister.store.clone(),
            remote: lister.remote.clone(),
            claims: lister.claims.clone(),
            clock: lister.store.clock.clone(),
            lister,
            throttle,
            stillness: Stillness::default(),
            repositories: Checks::default(),
            spellings: Mutex::default(),
            surveyed: Mutex::default(),
        }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.store.state()
    }

    pub(super) fn perform(&self, job: &Job) -> Done {
        let node = &job.node;
        if job.first && job.step != Step::Hash {
            self.lister.verify_share(true)?;
        }
        let is_change = !matches!(job.step, Step::Hash | Step::Recover);
        if is_change && let Some(outcome) = self.check_repository(node, Cause::Step)? {
            return Ok(outcome);
        }
        let done = match &job.step {
            Step::Hash => {
                self.store.freeze(node.id)?;
                return Ok(Outcome::Learned);
            }
            Step::Recover => self.recover(node, true),
            Step::Mkdir => self.unless_renamed(node, || self.mkdir(node)),
            Step::Upload => self.unless_renamed(node, || self.upload(node, None)),
            Step::Move { to, over } => self.move_to(node, to, *over),
            Step::Attributes { mtime } => self.send_attributes(node, *mtime),
            Step::Remove => self.remove(node),
        };
        if !matches!(done, Ok(Outcome::Sent)) {
            self.forget_repository_check(node);
        }
        if let Err(fault) = &done {
            tracing::debug!("{:?} of node {}: {fault:?}", job.step, node.id.0);
        }
        match done {
            Err(fault @ (Fault::Refused(_) | Fault::Local(_))) => self.after_refusal(node, fault),
            done => done,
        }
    }

    fn unless_renamed(&self, node: &Node, create: impl FnOnce() -> Done) -> Done {
        match self.rejoin(node)? {
            Some(outcome) => Ok(outcome),
            None => create(),
        }
    }

    /// A refusal is a problem only if the change did not land after all, and its directory is still
    /// there.
    fn after_refusal(&self, planned: &Node, fault: Fault) -> Done {
        let node = self.state().node(planned.id)?;
        let may_go_on = matches!(fault, Fault::Refused(errno) if retry::may_pass(errno) && !retry::is_full(errno));
        let is_partly_sent = matches!(
            node.intent.as_deref(),
            Some(Intent::Write {
                temporary: Some(_),
                synced: 1..,
                ..
            })
        );
        if may_go_on && is_partly_sent {
            // What has been sent is kept for the next try.
            return Err(fault);
        }
        if node.intent.is_some()
            && let done @ (Ok(Outcome::Sent) | Err(Fault::Unreachable)) = self.recover(&node, false)
        {
            return done;
        }
        let is_cache_full =
            matches!(&fault, Fault::Local(error) if error.raw_os_error() == Some(libc::ENOSPC));
        if is_cache_full && self.state().journal.release_reserve() {
            return Err(Fault::Replan);
        }
        if let Fault::Refused(_) = fault {
            for place in planned.places() {
                if self.notice_missing_parent(place)? {
                    return Err(Fault::Replan);
                }
            }
        }
        Err(fault)
    }

    /// The node as it is now, if its place and base are still as planned.
    fn confirm(&self, planned: &Node) -> Result<(MutexGuard<'_, State>, Node), Fault> {
        let state = self.state();
        let node = state.node(planned.id)?;
        let same =
            node.place == planned.place && node.base == planned.base && node.local == planned.local;
        if same {
            Ok((state, node))
        } else {
            Err(Fault::Replan)
        }
    }

    /// Makes an intent durable, and with it all that led to it.
    fn log_intent(&self, planned: &Node, intent: Intent) -> Result<(), Fault> {
        let (mut state, mut node) = self.confirm(planned)?;
        // Unless this goes on with an earlier write, the name is free by now, and there is nothing
        // to merge with.
        if node.intent.is_none() {
            node.saved_from = None;
        }
        node.intent = Some(Box::new(intent));
        state.put(By::Us, node)?;
        drop(state);
        Ok(self.store.durable.sync()?)
    }

    /// Logs an intent's result, on the node as it is by now: programs may have changed it
    /// meanwhile.
    fn log_result(
        &self,
        id: Id,
        result: impl FnOnce(&mut State, &mut Node) -> Vec<Item>,
    ) -> Result<(), Fault> {
        let intent = self.state().node(id)?.intent;
        if let Some(place) = intent.as_deref().and_then(Intent::place) {
            self.spellings.lock().forget(place.parent);
        }
        let mut state = self.state();
        let mut node = Node {
            intent: None,
            ..state.node(id)?
        };
        let mut items = result(&mut state, &mut node);
        node.rewind();
        let places: Vec<Place> = node.places().cloned().collect();
        let gone = node.place.is_none()
            && node.base.is_none()
            && state.tree().claims_in(id).next().is_none();
        items.push(if gone { Item::Drop(id) } else { node.into() });
        state.commit(By::Us, items)?;
        for place in &places {
            state.fold(place)?;
        }
        Ok(())
    }

    /// Ends an intent that has changed nothing.
    fn clear_intent(&self, id: Id) -> Result<(), Fault> {
        self.log_result(id, |_, _| Vec::new())
    }

    /// Where a place is on the share and what is there, if that is of this kind.
    fn stat_of_kind(&self, place: &Place, kind: Kind) -> Result<Option<(PathBuf, Stat)>, Fault> {
        let Some(path) = self.path_of(place) else {
            return Ok(None);
        };
        match self.remote.stat(&path)? {
            Some(stat) if stat.kind == kind => Ok(Some((path, stat))),
            _ => Ok(None),
        }
    }

    /// Where a place is on the share, unless its directory is known not to be there.
    fn path_of(&self, place: &Place) -> Option<PathBuf> {
        self.state().tree().share_path_of(place)
    }
}
