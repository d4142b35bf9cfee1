//! Checking a git repository on the share as one thing.
//!
//! A file's own step cannot tell that a ref which it is about to write has been packed and moved,
//! or that an object which it is about to remove has come into use. So the first step in a
//! repository reads the share's refs (`survey`), unites the objects (`objects`), and rewrites this
//! device's files (`reconcile`) until each is an ordinary edit of what the share has. The steps
//! then send them like any others.

mod objects;
mod reconcile;
mod survey;
mod versions;

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

use parking_lot::Mutex;

use super::{Context, Fault, Outcome};
use crate::cache::{Node, Role};
use crate::replaylog::plan::bundle;
use crate::types::{Hash, Id, Kind};

/// A check serves the steps that follow within this time, or within as long as it took.
const GOOD_FOR: Duration = Duration::from_secs(1);
const FORGOTTEN: Duration = Duration::from_secs(600);

struct Repository {
    id: Id,
    /// On the share.
    path: PathBuf,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Cause {
    /// A step is about to begin.
    Step,
    /// A step has found something of theirs that no check had seen.
    Surprise,
}

#[derive(Default)]
struct Check {
    began: Duration,
    good_until: Duration,
    /// Stands for the share's refs when objects were last searched for.
    searched: Option<Hash>,
}

/// The last check of each repository. Its lock makes other steps wait for one that is under way.
#[derive(Default)]
pub struct Checks(Mutex<BTreeMap<Id, Check>>);

impl Context {
    /// `Some` if the node has to be planned again.
    pub(super) fn check_repository(
        &self,
        node: &Node,
        cause: Cause,
    ) -> Result<Option<Outcome>, Fault> {
        let Some((repository, changed)) = self.repository_to_check(node, cause) else {
            return Ok(None);
        };
        let mut checks = self.repositories.0.lock();
        let began = self.clock.elapsed();
        checks.retain(|_, check| began < check.good_until + FORGOTTEN);
        let check = checks.entry(repository.id).or_default();
        let is_good = cause == Cause::Step && check.began > changed && began < check.good_until;
        if !is_good {
            check.good_until = check.good_until.min(began);
            self.reconcile(&repository, cause, &mut check.searched)?;
            let ended = self.clock.elapsed();
            check.began = began;
            check.good_until = ended + GOOD_FOR.max(ended.saturating_sub(began));
        }
        drop(checks);
        let Ok((state, now)) = self.confirm(node) else {
            return Ok(Some(Outcome::Learned));
        };
        let must_wait =
            now.place.is_some() && bundle::awaited_objects(state.tree(), &now).is_some();
        let is_rewritten = node.hash().is_some() && now.hash() != node.hash();
        Ok((must_wait || is_rewritten || !now.is_pending()).then_some(Outcome::Learned))
    }

    /// With the time of the node's last change.
    fn repository_to_check(&self, node: &Node, cause: Cause) -> Option<(Repository, Duration)> {
        let state = self.state();
        let tree = state.tree();
        let member = tree.member_of(node)?;
        let is_needed = match cause {
            Cause::Step => member.role == Role::Ref || tree.has_undecided_work(member.repository),
            Cause::Surprise => node.kind == Kind::File && member.role != Role::Other,
        };
        if !is_needed {
            return None;
        }
        let repository = Repository {
            id: member.repository,
            path: tree.share_path(member.repository)?,
        };
        Some((repository, state.scheduler.get(node.id)?.changed))
    }

    /// The share was not as the last check of the node's repository had it.
    pub(super) fn forget_repository_check(&self, node: &Node) {
        let member = self.state().tree().member_of(node);
        // An object that is there already, or gone already, says nothing about the refs.
        let Some(member) = member.filter(|member| member.role == Role::Ref) else {
            return;
        };
        if let Some(check) = self.repositories.0.lock().get_mut(&member.repository) {
            check.began = Duration::ZERO;
        }
    }
}
