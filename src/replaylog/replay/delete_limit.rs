//! `max-deletes`: a large batch of deletions waits for the user, while everything else goes on.

use std::collections::{BTreeSet, VecDeque};
use std::io;
use std::time::Duration;

use crate::cache::{Node, Problem, ProblemKind};
use crate::replaylog::log::record::Item;
use crate::replaylog::store::state::{By, State};
use crate::types::Id;

const OVER_LIMIT: &str = "more files were deleted at once than max-deletes allows";
/// Deletions this close together are one batch, however fast the first ones were sent.
const BATCH_GAP: Duration = Duration::from_secs(60);

#[derive(Default)]
pub struct DeleteLimit {
    sent: VecDeque<(Duration, Id)>,
    approved: BTreeSet<Id>,
    /// The user has been told of the batch that is waiting.
    told: bool,
}

pub fn is_over_delete_limit(node: &Node) -> bool {
    node.has_problem(ProblemKind::OverDeleteLimit)
}

impl State {
    /// Says whether a removal may start. If not, it rests or becomes a problem.
    pub(super) fn may_remove(&mut self, node: &Node, now: Duration) -> io::Result<bool> {
        Ok(self.is_within_delete_limit(node, now)? && !self.rest_if_due(node.id, now)?)
    }

    fn is_within_delete_limit(&mut self, node: &Node, now: Duration) -> io::Result<bool> {
        let Some(most) = self.settings.max_deletes else {
            return Ok(true);
        };
        if node.is_dir() {
            return Ok(true);
        }
        let tree = self.namespace.tree();
        let DeleteLimit { sent, approved, .. } = &mut self.delete_limit;
        if approved.contains(&node.id) {
            return Ok(true);
        }
        while sent.front().is_some_and(|(at, _)| *at + BATCH_GAP < now) {
            sent.pop_front();
        }
        let under_way = sent
            .iter()
            .filter(|(_, id)| tree.get(*id).is_some())
            .count();
        approved.retain(|id| tree.get(*id).is_some());
        let waiting = tree.deleted_files().saturating_sub(approved.len());
        if (waiting + sent.len() - under_way) as u64 <= most {
            if sent.iter().all(|(_, id)| *id != node.id) {
                sent.push_back((now, node.id));
            }
            self.delete_limit.told = false;
            return Ok(true);
        }
        let problem = Problem {
            kind: ProblemKind::OverDeleteLimit,
            error: OVER_LIMIT.into(),
        };
        let mut items = vec![
            Node {
                problem: Some(Box::new(problem)),
                ..node.clone()
            }
            .into(),
        ];
        if !self.delete_limit.told {
            self.delete_limit.told = true;
            items.push(self.event_on("problem", node.id, OVER_LIMIT));
        }
        self.commit(By::Us, items)?;
        Ok(false)
    }

    /// Lets every deletion made so far go ahead.
    pub fn release_delete_limit(&mut self) -> io::Result<()> {
        let deleted = || self.tree().pending().filter(|node| node.place.is_none());
        let ids: Vec<Id> = deleted().map(|node| node.id).collect();
        let approved = deleted()
            .filter(|node| !node.is_dir())
            .map(|node| node.id)
            .collect();
        let freed: Vec<Item> = deleted()
            .filter(|it| is_over_delete_limit(it))
            .map(|it| {
                Node {
                    problem: None,
                    ..it.clone()
                }
                .into()
            })
            .collect();
        self.delete_limit = DeleteLimit {
            approved,
            ..DeleteLimit::default()
        };
        self.commit(By::Us, freed)?;
        for id in ids {
            self.scheduler.expedite(Some(id));
        }
        Ok(())
    }

    /// The deletions that were over the limit have been taken back.
    pub fn reset_delete_limit(&mut self) {
        self.delete_limit = DeleteLimit::default();
    }
}
