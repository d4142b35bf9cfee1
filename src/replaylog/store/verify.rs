//! Hashing the files that may have been replaced just as power was lost, without the tree's lock.

use std::io;

use super::Store;
use super::state::{By, State};
use crate::cache::{Frozen, Problem, ProblemKind};
use crate::types::{Hash, Id};

/// A file's content, and the hash that its node has for it.
struct Sample {
    content: Frozen,
    expected: Hash,
}

/// What was not read, or has changed before it could be, stays in doubt.
fn is_intact(sample: Option<Sample>) -> bool {
    sample.is_some_and(|sample| {
        sample
            .content
            .hash()
            .is_ok_and(|found| found == sample.expected)
    })
}

impl State {
    fn unverified(&self) -> Vec<Id> {
        let pending = self.tree().pending();
        let unverified = pending.filter(|node| node.has_problem(ProblemKind::Unverified));
        unverified.map(|node| node.id).collect()
    }

    fn sample(&mut self, id: Id) -> Option<Sample> {
        let node = self.node(id).ok()?;
        Some(Sample {
            expected: node.hash()?,
            content: self.view(&node).ok()?,
        })
    }

    fn end_verification(&mut self, id: Id, is_intact: bool) -> io::Result<()> {
        let mut node = match self.node(id) {
            Ok(node) if node.has_problem(ProblemKind::Unverified) => node,
            _ => return Ok(()),
        };
        if is_intact {
            node.problem = None;
        } else {
            node.problem = Some(Problem::torn());
            if let Some(cached) = &mut node.cached {
                cached.hash = None;
            }
        }
        self.put(By::Us, node)
    }

    /// For recovery, when nobody waits for the lock.
    pub(in crate::replaylog) fn verify_suspects(&mut self) -> io::Result<()> {
        for id in self.unverified() {
            let sample = self.sample(id);
            self.end_verification(id, is_intact(sample))?;
        }
        Ok(())
    }
}

impl Store {
    pub(super) fn verify_suspects(&self) -> io::Result<()> {
        let ids = self.state().unverified();
        for id in ids {
            let sample = self.state().sample(id);
            let is_intact = is_intact(sample);
            self.state().end_verification(id, is_intact)?;
        }
        Ok(())
    }
}
