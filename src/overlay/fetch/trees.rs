//! Listing and fetching whole trees for a command.

use std::io;
use std::time::Duration;

use nix::errno::Errno;
use parking_lot::Mutex;

use super::jobs::{Job, Priority, Ticket};
use super::pins::lacks_content;
use crate::overlay::{Control, Error, Overlay, TICK, unreadable};
use crate::types::Id;

impl Overlay {
    /// Fetches all at or below `top`. Offline and without `afresh`, what is listed and cached will
    /// do.
    pub fn fetch_below(&self, top: Id, afresh: bool, control: &Control) -> Result<(), Error> {
        let failure = Mutex::new(None);
        let walked = self.walk(top, self.throttle.transfers(), &|dir| {
            if let Some((id, error)) =
                self.fetch_directory(dir, afresh || self.is_online(), control)
            {
                let error = Error::at(&self.state().tree.path(id), error);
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
            .state()
            .tree
            .get(dir)
            .is_some_and(|dir| dir.is_dir() && (asks_share || !dir.listed));
        if needs_listing && let Err(fault) = self.persist(|| self.refresh(dir)) {
            failure = Some((dir, fault.into()));
        }
        let tickets = self.want_files(dir, asks_share);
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

    fn want_files(&self, dir: Id, outdated_too: bool) -> Vec<(Id, Ticket)> {
        let state = self.state();
        let mut tickets = Vec::new();
        for node in state.tree.children(dir).chain(state.tree.get(dir)) {
            if lacks_content(&state, node) && (outdated_too || node.cached.is_none()) {
                tickets.push((
                    node.id,
                    self.want_sized(Job::Whole(node.id), Priority::Command, node.attrs.size),
                ));
            }
        }
        tickets
    }

    /// Lists every known directory that we have not made since `began`, and fetches the cached
    /// files that changed.
    pub fn refresh_all(&self, began: Duration, control: &Control) -> Result<(), Error> {
        let going = || self.is_online() && !control.is_given_up();
        let walked = self.walk(Id::ROOT, self.throttle.transfers(), &|dir| {
            self.refresh_if_known(dir, began, &going)
        });
        let tops = self.pin_tops();
        let missing = self.survey(&tops, None).map_err(Error::of_cache)?.missing;
        control.plan(missing);
        *self.pins.missing.lock() = missing;
        let tickets = self.want_outdated(Priority::Command);
        if missing.files > 0 && self.disk_room().map_err(Error::of_cache)? >= missing.bytes {
            self.fetch_pinned(&tops, Priority::Command, Some(control))
                .map_err(Error::of_cache)?;
        }
        self.run_jobs_if_threadless();
        for ticket in tickets {
            while going() && ticket.wait(TICK).is_none() {}
        }
        if going() {
            walked.map_err(Error::of_cache)
        } else if self.is_online() {
            Err(Error::gave_up())
        } else {
            Err(self.unreachable())
        }
    }

    /// Returns whether to go on below it.
    fn refresh_if_known(
        &self,
        dir: Id,
        began: Duration,
        going: &dyn Fn() -> bool,
    ) -> io::Result<bool> {
        let mut state = self.state();
        state.load(dir)?;
        let is_listed = state.tree.get(dir).is_some_and(|dir| dir.listed);
        let is_known =
            dir == Id::ROOT || is_listed || !state.tree.is_empty(dir) || state.tree.is_pinned(dir);
        let is_just_made = state
            .listings
            .dir(dir)
            .is_some_and(|dir| dir.made.is_some_and(|at| at >= began));
        drop(state);
        if !is_known {
            return Ok(false);
        }
        // A directory that the share refuses to list keeps what is known of it.
        if !is_just_made && going() && self.persist(|| self.refresh(dir)).is_err() {
            self.state().expire(dir);
        }
        Ok(going())
    }

    pub fn fetch_outdated_in_background(&self) {
        self.want_outdated(Priority::Background);
    }
}
