//! Listing and fetching whole trees for a command.

use std::io;
use std::time::Duration;

use nix::errno::Errno;
use parking_lot::Mutex;

use super::Fetcher;
use super::jobs::{Job, Priority, Ticket};
use super::pins::lacks_content;
use crate::overlay::{Control, Error, unreadable};
use crate::replaylog::State;
use crate::types::Id;

impl Fetcher {
    /// Fetches all at or below `top`. Offline and without `afresh`, what is listed and cached will
    /// do.
    pub fn fetch_below(&self, top: Id, afresh: bool, control: &Control) -> Result<(), Error> {
        let failure = Mutex::new(None);
        let walked = self.store.walk(top, self.throttle.transfers(), &|dir| {
            if let Some((id, error)) =
                self.fetch_directory(dir, afresh || self.remote.is_online(), control)
            {
                let error = Error::at(&self.store.state().tree().path(id), error);
                failure.lock().get_or_insert(error);
            }
            Ok(failure.lock().is_none())
        });
        match failure.into_inner() {
            Some(error) => Err(error),
            None => walked.map_err(unreadable),
        }
    }

    /// Fetches a directory's listing and files, or a single file. Returns the first that failed.
    fn fetch_directory(
        &self,
        dir: Id,
        asks_share: bool,
        control: &Control,
    ) -> Option<(Id, io::Error)> {
        let mut failure = None;
        let needs_listing = self
            .store
            .state()
            .tree()
            .get(dir)
            .is_some_and(|dir| dir.is_dir() && (asks_share || !dir.listed));
        if needs_listing && let Err(fault) = self.retry(|| self.lister.refresh(dir)) {
            failure = Some((dir, fault.into()));
        }
        let tickets = match self.want_files(dir, asks_share) {
            Ok(tickets) => tickets,
            Err(error) => return failure.or(Some((dir, error))),
        };
        self.run_jobs_if_threadless();
        for (id, ticket) in tickets {
            let result = ticket
                .wait_while(|| !control.is_given_up())
                .unwrap_or(Err(Errno::EINTR));
            if let Err(errno) = result {
                failure.get_or_insert((id, errno.into()));
            }
        }
        failure
    }

    fn want_files(&self, dir: Id, outdated_too: bool) -> io::Result<Vec<(Id, Ticket)>> {
        State::pick_files(&mut self.store.state(), dir, |state, node| {
            let want = || self.want_sized(Job::Whole(node.id), Priority::Command, node.attrs.size);
            let is_wanted = lacks_content(state, node) && (outdated_too || node.cached.is_none());
            is_wanted.then(|| (node.id, want()))
        })
    }

    /// Returns whether to go on below it.
    pub(in crate::overlay) fn refresh_if_known(
        &self,
        dir: Id,
        began: Duration,
        going: &dyn Fn() -> bool,
    ) -> io::Result<bool> {
        let mut state = self.store.state();
        state.load(dir)?;
        let is_listed = state.tree().get(dir).is_some_and(|dir| dir.listed);
        let is_known = dir == Id::ROOT
            || is_listed
            || !state.tree().is_empty(dir)
            || state.tree().is_pinned(dir);
        let is_just_made = state
            .listings
            .dir(dir)
            .is_some_and(|dir| dir.made.is_some_and(|at| at >= began));
        drop(state);
        if !is_known {
            return Ok(false);
        }
        // A directory that the share refuses to list keeps what is known of it.
        if !is_just_made && going() && self.retry(|| self.lister.refresh(dir)).is_err() {
            self.store.state().expire(dir);
        }
        Ok(going())
    }

    pub fn fetch_outdated_in_background(&self) {
        self.want_outdated(Priority::Background);
    }
}
