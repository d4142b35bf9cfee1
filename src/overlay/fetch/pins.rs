//! Pins: what is fetched unasked and kept current, so that it is there offline.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::Mutex;

use super::jobs::{Job, Priority};
use crate::cache::Node;
use crate::overlay::{Control, Error, Overlay, Pinned, TICK, Watch};
use crate::replaylog::{By, State};
use crate::types::{Id, Kind, Time, shown};

/// Pinned trees are listed again after this many times `fresh`, or times what the last pass took.
const PASS_AFTER_FRESH: u32 = 5;
const PASS_AFTER_COST: u32 = 50;
const LEAST_PAUSE: Duration = Duration::from_secs(2);

#[derive(Default)]
pub struct Pins {
    /// A pin that may yet be taken back must not be fetched by the background pass.
    busy: Mutex<()>,
    /// Commands that wait for it. The background pass gives way to them.
    waiting: AtomicU64,
    /// Files and bytes that the last look found missing.
    pub missing: Mutex<Tally>,
}

#[derive(Clone, Copy, Default)]
pub struct Tally {
    pub files: u64,
    pub bytes: u64,
}

impl Tally {
    fn add(&mut self, bytes: u64) {
        self.files += 1;
        self.bytes += bytes;
    }

    pub fn less(self, other: Self) -> Self {
        Self {
            files: self.files.saturating_sub(other.files),
            bytes: self.bytes.saturating_sub(other.bytes),
        }
    }
}

/// What a look at pinned trees found.
#[derive(Default)]
pub struct Survey {
    all: Tally,
    pub missing: Tally,
    /// The first directory that is not wholly known.
    unlisted: Option<PathBuf>,
}

pub fn lacks_content(state: &State, node: &Node) -> bool {
    node.kind == Kind::File
        && node.place.is_some()
        && (node.cached.is_none() || state.listings.outdated.contains(&node.id))
}

impl Overlay {
    /// What is pinned and was not here at the last look.
    pub fn unfetched(&self) -> Tally {
        *self.pins.missing.lock()
    }

    /// Keeps these offline, and returns when they are here. With `recent`, only their files that
    /// were used lately. `paths` is not empty.
    pub fn pin(
        &self,
        paths: Vec<PathBuf>,
        recent: Option<Duration>,
        watch: Watch,
    ) -> Result<Pinned, Error> {
        self.watched(watch, move |overlay, control| {
            overlay.pins.waiting.fetch_add(1, Ordering::Relaxed);
            let _alone = overlay.pins.busy.lock();
            overlay.pins.waiting.fetch_sub(1, Ordering::Relaxed);
            let mut tops = Vec::new();
            let found = paths
                .iter()
                .try_for_each(|path| overlay.find_to_pin(path, recent, &mut tops));
            let pinned = found.and_then(|()| overlay.pin_held(&tops, &paths[0], control));
            for (_, ino) in &tops {
                overlay.forget(*ino, 1);
            }
            // If it was cut short, the background pass carries on.
            let behind = if pinned.is_err() {
                tops.iter().map(|(id, _)| *id).collect()
            } else {
                Default::default()
            };
            overlay.state().listings.pins_behind = behind;
            overlay.pinning.notify();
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
        let top = self
            .resolve_path(path)
            .map_err(|errno| Error::at(path, errno))?;
        let found = Mutex::new(tops);
        let take = |state: &mut State, node: &Node| {
            state.inodes.hold(node.ino);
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
        let walked = self.each_file(top.id, &|state, node| {
            if node.used > since.max(Time(0)) {
                take(state, &node);
            }
            Ok(())
        });
        walked.map_err(|error| Error::at(path, error))
    }

    fn pin_held(&self, tops: &[(Id, Id)], path: &Path, control: &Control) -> Result<Pinned, Error> {
        let failed = |error: io::Error| Error::at(path, error);
        let ids: Vec<Id> = tops.iter().map(|(id, _)| *id).collect();
        let before: Vec<_> = ids
            .iter()
            .map(|id| self.set_pin(*id, Some(true)))
            .collect::<Result<_, _>>()
            .map_err(failed)?;
        self.durable.sync().map_err(failed)?;
        for id in &ids {
            self.clear_pins_below(*id, |pin| !pin).map_err(failed)?;
        }
        let survey = self.survey(&ids, Some(control)).map_err(failed)?;
        if let Some(why) = self.misfit(survey.missing.bytes).map_err(failed)? {
            for (id, pin) in ids.iter().zip(before) {
                self.set_pin(*id, pin).map_err(failed)?;
            }
            return Err(Error::Failed(format!(
                "{}: {why}; nothing was pinned, so pin less or make room",
                shown(path)
            )));
        }
        control.plan(survey.missing);
        *self.pins.missing.lock() = survey.missing;
        let refused = self
            .fetch_pinned(&ids, Priority::Command, Some(control))
            .map_err(failed)?;
        let left = self.survey(&ids, None).map_err(failed)?;
        *self.pins.missing.lock() = left.missing;
        // The train leaves now, and the lid may close on a battery that is flat.
        self.checkpoint().map_err(failed)?;
        match refused.or(left.unlisted.map(|dir| (dir, nix::Error::EACCES))) {
            None if left.missing.files == 0 => Ok(Pinned {
                files: left.all.files,
                bytes: left.all.bytes,
                fetched: survey.missing.files,
            }),
            Some((path, errno)) if self.is_online() && !control.is_given_up() => {
                Err(Error::Failed(format!(
                    "{}: cannot be fetched: {}; all else is pinned",
                    shown(&path),
                    errno.desc()
                )))
            }
            _ => Err(Error::Unreachable(format!(
                "{}: it is pinned, but not all of it is here yet; the rest is fetched when the share can be reached",
                shown(path)
            ))),
        }
    }

    /// Returns what the node's own pin was.
    pub(super) fn set_pin(&self, id: Id, pin: Option<bool>) -> io::Result<Option<bool>> {
        let mut state = self.state();
        let node = state.node(id)?;
        let old = node.pin;
        if old != pin {
            state.put(By::Us, Node { pin, ..node })?;
        }
        Ok(old)
    }

    fn clear_pins_below(&self, top: Id, which: fn(bool) -> bool) -> io::Result<()> {
        // The search of DIR has met every pin, and those stay in memory.
        self.scan()?;
        let below: Vec<Id> = {
            let tree = &self.state().tree;
            let is_below = |node: &&Node| {
                node.id != top
                    && (top == Id::ROOT || tree.lineage(node.id).any(|dir| dir.id == top))
            };
            tree.pins()
                .filter(|node| node.pin.is_some_and(which))
                .filter(is_below)
                .map(|node| node.id)
                .collect()
        };
        for id in below {
            self.set_pin(id, None)?;
        }
        Ok(())
    }

    /// Stops keeping these, and all below them. Nothing leaves the cache until the space is needed.
    pub fn unpin(&self, path: &Path) -> Result<(), Error> {
        let node = self
            .resolve_path(path)
            .map_err(|errno| Error::at(path, errno))?;
        let inherited = node.id != Id::ROOT && self.state().tree.is_pinned(node.parent());
        let unpinned = self
            .set_pin(node.id, inherited.then_some(false))
            .and_then(|_| self.clear_pins_below(node.id, |_| true));
        *self.pins.missing.lock() = Tally::default();
        self.pinning.notify();
        self.growing.notify();
        unpinned.map_err(|error| Error::at(path, error))
    }

    /// Visits every known file at or below `top`, under the lock.
    pub fn each_file(
        &self,
        top: Id,
        visit: &(dyn Fn(&mut State, Node) -> io::Result<()> + Sync),
    ) -> io::Result<()> {
        self.walk(top, 1, &|dir| {
            let mut state = self.state();
            state.load(dir)?;
            for id in state.tree.child_ids(dir).into_iter().chain([dir]) {
                if let Some(file) = state
                    .tree
                    .get(id)
                    .filter(|node| node.kind == Kind::File)
                    .cloned()
                {
                    visit(&mut state, file)?;
                }
            }
            Ok(true)
        })
    }

    /// Counts what is pinned at and below `tops`. With `listing`, the share is asked first.
    pub(in crate::overlay) fn survey(
        &self,
        tops: &[Id],
        listing: Option<&Control>,
    ) -> io::Result<Survey> {
        let survey = Mutex::new(Survey::default());
        self.each_pinned(tops, &|id| {
            let is_dir = self.state().tree.get(id).is_some_and(Node::is_dir);
            if is_dir && listing.is_some_and(|control| !control.is_given_up()) && self.is_online() {
                // One that cannot be listed shows below.
                let _ = self.persist(|| self.refresh(id));
            }
            let mut state = self.state();
            let mut survey = survey.lock();
            state.load(id)?;
            if is_dir && state.tree.get(id).is_some_and(|dir| !dir.listed) {
                survey.unlisted.get_or_insert_with(|| state.tree.path(id));
            }
            for node in pinned_files(&state, id) {
                survey.all.add(node.attrs.size);
                // A copy that is fetched again only because its stamp proves nothing is here all
                // the same.
                let rechecked =
                    node.cached.is_some() && node.base.as_ref().is_some_and(|base| base.unsettled);
                if lacks_content(&state, node) && !rechecked {
                    let here = if node.cached.is_some() {
                        0
                    } else {
                        node.cached_bytes().min(node.attrs.size)
                    };
                    survey.missing.add(node.attrs.size - here);
                }
            }
            Ok(())
        })?;
        Ok(survey.into_inner())
    }

    /// Visits `tops` and the pinned directories below them, in parallel.
    fn each_pinned(
        &self,
        tops: &[Id],
        visit: &(dyn Fn(Id) -> io::Result<()> + Sync),
    ) -> io::Result<()> {
        self.walk_all(tops, self.throttle.transfers(), &|id| {
            let wanted = self.state().tree.is_pinned(id);
            if wanted {
                visit(id).map(|()| true)
            } else {
                Ok(false)
            }
        })
    }

    /// Fetches what is pinned and not here. Returns the first file that could not be fetched.
    pub(in crate::overlay) fn fetch_pinned(
        &self,
        tops: &[Id],
        priority: Priority,
        control: Option<&Control>,
    ) -> io::Result<Option<(PathBuf, nix::Error)>> {
        let refused = Mutex::new(None);
        let is_wanted = || match control {
            Some(control) => !control.is_given_up(),
            None => self.pins.waiting.load(Ordering::Relaxed) == 0,
        };
        let going = || self.is_online() && is_wanted();
        self.each_pinned(tops, &|id| {
            let tickets: Vec<_> = {
                let mut state = self.state();
                state.load(id)?;
                let missing =
                    pinned_files(&state, id).filter(|node| going() && lacks_content(&state, node));
                missing
                    .map(|node| {
                        (
                            node.id,
                            node.attrs.size,
                            self.want_sized(Job::Whole(node.id), priority, node.attrs.size),
                        )
                    })
                    .collect()
            };
            self.run_jobs_if_threadless();
            for (id, size, ticket) in tickets {
                match ticket.wait_while(going) {
                    Some(Ok(())) => {
                        let mut missing = self.pins.missing.lock();
                        *missing = missing.less(Tally {
                            files: 1,
                            bytes: size,
                        });
                    }
                    Some(Err(errno)) => {
                        refused
                            .lock()
                            .get_or_insert_with(|| (self.state().tree.path(id), errno));
                    }
                    None => break,
                }
            }
            Ok(())
        })?;
        Ok(refused.into_inner())
    }

    /// The pinned nodes that are not inside a pinned directory.
    pub(in crate::overlay) fn pin_tops(&self) -> Vec<Id> {
        let tree = &self.state().tree;
        let is_top = |node: &&Node| {
            node.pin == Some(true) && (node.id == Id::ROOT || !tree.is_pinned(node.parent()))
        };
        tree.pins().filter(is_top).map(|node| node.id).collect()
    }

    /// Keeps pinned trees current for as long as the mount runs. With no pins it never wakes.
    pub(in crate::overlay) fn tend_pins(&self) {
        let _ = self.scan();
        let mut next_pass = Duration::ZERO;
        while !self.is_stopped() {
            let tops = self.pin_tops();
            let began = self.clock.elapsed();
            if tops.is_empty() || !self.is_online() || self.state().metadata.paused {
                next_pass = Duration::ZERO;
                self.pinning.wait(None);
            } else {
                let due = began >= next_pass;
                if let Err(error) = self.pass(&tops, due) {
                    tracing::warn!("cannot keep the pins current: {error}");
                }
                if due {
                    let now = self.clock.elapsed();
                    let pause = (self.settings.fresh * PASS_AFTER_FRESH)
                        .max((now - began) * PASS_AFTER_COST);
                    next_pass = now + pause.max(LEAST_PAUSE);
                }
                self.pinning
                    .wait(Some(next_pass.saturating_sub(self.clock.elapsed())));
            }
            std::thread::sleep(TICK);
        }
    }

    /// Lists and fetches everything pinned, or only the directories in which something is known to
    /// have changed.
    pub(in crate::overlay) fn pass(&self, tops: &[Id], everything: bool) -> io::Result<()> {
        let _alone = self.pins.busy.lock();
        let changed: Vec<Id> = std::mem::take(&mut self.state().listings.pins_behind)
            .into_iter()
            .collect();
        let tops = if everything { tops } else { &changed };
        if everything {
            for id in tops {
                self.refresh_if_file(*id);
            }
        }
        let missing = self.survey(tops, Some(&Control::default()))?.missing;
        if everything || missing.files > 0 {
            *self.pins.missing.lock() = missing;
        }
        if missing.files > 0 && self.disk_room()? >= missing.bytes {
            self.fetch_pinned(tops, Priority::Background, None)?;
        }
        Ok(())
    }

    /// A file that is pinned by itself is in no listing that a pass asks for.
    fn refresh_if_file(&self, id: Id) {
        let place = self
            .state()
            .tree
            .get(id)
            .filter(|node| !node.is_dir())
            .and_then(Node::base_place)
            .cloned();
        if let Some(place) = place {
            let _ = self.persist(|| self.refresh_name(&place));
        }
    }

    /// Why pins that lack this many bytes would not fit, even with everything else evicted.
    fn misfit(&self, needed: u64) -> io::Result<Option<String>> {
        let size = |bytes: u64| format!("{:.1} MiB", bytes as f64 / f64::from(1 << 20));
        let room = self.disk_room()?;
        let cached = self.state().totals.cached_bytes;
        let fits_cache = self
            .settings
            .cache_size
            .is_none_or(|limit| cached + needed <= limit);
        if needed == 0 || (needed <= room && fits_cache) {
            return Ok(None);
        }
        let spare = AtomicU64::new(0);
        self.each_file(Id::ROOT, &|state, node| {
            if super::space::obstacle(state, &node).is_none() {
                spare.fetch_add(node.cached_bytes(), Ordering::Relaxed);
            }
            Ok(())
        })?;
        let spare = spare.into_inner();
        let in_cache = self
            .settings
            .cache_size
            .map(|limit| limit.saturating_sub(cached.saturating_sub(spare)));
        Ok(match in_cache {
            Some(left) if needed > left => Some(format!(
                "it will not fit: it needs {}, and cache-size leaves {}",
                size(needed),
                size(left)
            )),
            _ if needed > room + spare => Some(format!(
                "it will not fit: it needs {}, and the disk has {}",
                size(needed),
                size(room + spare)
            )),
            _ => None,
        })
    }
}

/// The pinned files in a pinned directory, or the pinned file itself.
fn pinned_files(state: &State, id: Id) -> impl Iterator<Item = &Node> {
    state
        .tree
        .children(id)
        .chain(state.tree.get(id))
        .filter(|node| node.kind == Kind::File && node.pin != Some(false))
}
