//! What is to be here offline: pinning, uncaching and refreshing, by path.

use std::path::{Path, PathBuf};
use std::time::Duration;

use parking_lot::Mutex;

use super::fetch::jobs::Priority;
use super::{Control, Error, Overlay, Pinned, TICK, Uncached, Watch};
use crate::cache::Node;
use crate::replaylog::State;
use crate::types::{Id, Time};

impl Overlay {
    /// Keeps these offline, and returns when they are here. With `recent`, only their files that
    /// were used lately. `paths` is not empty.
    pub fn pin(
        &self,
        paths: Vec<PathBuf>,
        recent: Option<Duration>,
        watch: Watch,
    ) -> Result<Pinned, Error> {
        self.watched(watch, move |overlay, control| {
            let mut tops = Vec::new();
            let found = paths
                .iter()
                .try_for_each(|path| overlay.find_to_pin(path, recent, &mut tops));
            let ids: Vec<Id> = tops.iter().map(|(id, _)| *id).collect();
            let pinned = found.and_then(|()| overlay.pins.pin(&ids, &paths[0], control));
            for (_, ino) in &tops {
                overlay.forget(*ino, 1);
            }
            pinned
        })
    }

    /// Adds nodes to `tops`, with the inodes by which they are held in memory.
    fn find_to_pin(
        &self,
        path: &Path,
        recent: Option<Duration>,
        tops: &mut Vec<(Id, Id)>,
    ) -> Result<(), Error> {
        let top = self.node_at(path)?;
        let found = Mutex::new(tops);
        let take = |state: &mut State, node: &Node| {
            state.open_files.hold(node.ino);
            found.lock().push((node.id, node.ino));
        };
        let Some(span) = recent else {
            take(&mut self.state(), &top);
            return Ok(());
        };
        let since = Time(
            self.clock
                .now()
                .0
                .saturating_sub(span.as_nanos().try_into().unwrap_or(i64::MAX)),
        );
        let walked = self.store.each_file(top.id, &|state, node| {
            if node.used > since.max(Time(0)) {
                take(state, &node);
            }
            Ok(())
        });
        walked.map_err(|error| Error::at(path, error))
    }

    pub fn unpin(&self, path: &Path) -> Result<(), Error> {
        let node = self.node_at(path)?;
        self.pins
            .unpin(&node)
            .map_err(|error| Error::at(path, error))
    }

    /// Frees the space of every file at or below `path` that the share has. It fails if any had to
    /// stay.
    pub fn uncache(&self, path: &Path) -> Result<Uncached, Error> {
        let top = self.node_at(path)?;
        if self.space.may_be_only_copy() {
            return Err(self.unreachable());
        }
        self.space.uncache(&top, path)
    }

    pub fn node_at(&self, path: &Path) -> Result<Node, Error> {
        self.resolve_path(path)
            .map_err(|errno| Error::at(path, errno))
    }

    /// Lists every known directory that we have not made since `began`, and fetches the cached
    /// files that changed.
    pub fn refresh_all(&self, began: Duration, control: &Control) -> Result<(), Error> {
        let going = || self.remote.is_online() && !control.is_given_up();
        let walked = self
            .store
            .walk(Id::ROOT, self.engine.throttle.transfers(), &|dir| {
                self.fetcher.refresh_if_known(dir, began, &going)
            });
        self.pins.fetch_missing(control).map_err(Error::of_cache)?;
        let tickets = self.fetcher.want_outdated(Priority::Command);
        self.fetcher.run_jobs_if_threadless();
        for ticket in tickets {
            while going() && ticket.wait(TICK).is_none() {}
        }
        if going() {
            walked.map_err(Error::of_cache)
        } else if self.remote.is_online() {
            Err(Error::gave_up())
        } else {
            Err(self.unreachable())
        }
    }
}
