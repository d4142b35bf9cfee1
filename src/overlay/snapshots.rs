//! Naming moments and versions: WHEN, `snapshot`, `snapshots`, `purge`, `at` and `landmark`.

use std::io;
use std::path::{Path, PathBuf};

use super::fetch::jobs::{Job, Priority};
use super::sync::{Control, TICK, Watch};
use super::{Error, Overlay};
use crate::cache::Node;
use crate::history::{self, Snapshot, Version};
use crate::types::{Bytes, Id, Kind, RESERVED, Time, shown};

/// What a WHEN stands for.
pub struct Moment {
    pub time: Time,
    /// Set if it named a version of the very file.
    pub version: Option<Version>,
    is_snapshot: bool,
}

pub fn unreadable(error: impl Into<io::Error>) -> Error {
    Error::Failed(format!("history cannot be used: {}; see `stashfs check`", error.into()))
}

fn time_of(text: &str, now: Time) -> Result<Time, String> {
    history::parse_time(text, now, &jiff::tz::TimeZone::system())
}

impl Overlay {
    /// A snapshot's name, a time, or a version of something at or below `path`.
    pub(super) fn moment(&self, path: &Path, when: &str) -> Result<Moment, Error> {
        self.flush_notes().map_err(unreadable)?;
        if let Some(snapshot) = self.snapshots()?.into_iter().find(|snapshot| snapshot.name == when) {
            return Ok(Moment { time: snapshot.time, version: None, is_snapshot: true });
        }
        let time = time_of(when, self.clock.now());
        // Twelve digits can be a time as well as a version, and then they were copied from `log`.
        let could_be_version =
            when.len() >= if time.is_ok() { 12 } else { 4 } && when.bytes().all(|byte| byte.is_ascii_hexdigit());
        let mut versions = if could_be_version { self.versions(path).map_err(unreadable)? } else { Vec::new() };
        versions.retain(|(_, version)| version.id.to_string().starts_with(when));
        match (versions.pop(), time) {
            (Some(_), _) if !versions.is_empty() => {
                Err(Error::Usage(format!("{when:?} is ambiguous: it begins several versions; give more of it")))
            }
            (Some((of, version)), _) => {
                Ok(Moment { time: version.time, version: (of == path).then_some(version), is_snapshot: false })
            }
            (None, Ok(time)) => Ok(Moment { time, version: None, is_snapshot: false }),
            (None, Err(why)) if could_be_version => {
                Err(Error::Failed(format!("{}: it has no version {when:?}, and {why}; see `stashfs log`", shown(path))))
            }
            (None, Err(why)) => Err(Error::Usage(format!("{why}; nor is it in `stashfs snapshots`"))),
        }
    }

    /// What was at `path`, with its version if it was a file.
    pub(super) fn entry_at(&self, path: &Path, time: Time) -> Result<Option<(history::Entry, Option<Version>)>, Error> {
        let Some(entry) = self.history.at(path, time).map_err(unreadable)? else { return Ok(None) };
        let with_version = self.history.child(entry.look.parent, &entry.look.name, time).map_err(unreadable)?;
        Ok(with_version.filter(|_| entry.look.kind == Kind::File).or(Some((entry, None))))
    }

    pub(super) fn version_at(&self, path: &Path, when: &str) -> Result<Version, Error> {
        let moment = self.moment(path, when)?;
        let then = moment
            .version
            .map_or_else(|| Ok(self.entry_at(path, moment.time)?.and_then(|(_, it)| it)), |it| Ok(Some(it)))?;
        then.ok_or_else(|| {
            Error::Failed(format!(
                "{}: no such file is known at {when:?}; `stashfs log` lists its versions",
                shown(path)
            ))
        })
    }

    /// Makes a version of everything that was written and is not one yet, so that history has this moment.
    pub fn make_versions(&self) -> io::Result<()> {
        self.scan()?;
        self.collect_writes();
        let ids: Vec<Id> = self.state().tree.pending().filter(|node| node.is_unhashed()).map(|node| node.id).collect();
        for id in ids {
            match self.freeze(id) {
                Err(error) if error.raw_os_error() != Some(libc::ESTALE) => return Err(error),
                _ => {}
            }
        }
        self.flush_notes()
    }

    /// With `full`, everything on the share is fetched first.
    pub fn snapshot(&self, name: String, full: bool, watch: Watch) -> Result<Snapshot, Error> {
        let is_time = time_of(&name, self.clock.now()).is_ok();
        if !Bytes::from(name.as_str()).is_component() || name.len() > 255 || name.contains(char::is_control) || is_time
        {
            return Err(Error::Usage(format!(
                "{name:?} cannot name a snapshot; use a file name of up to 255 bytes that is not a time"
            )));
        }
        self.watched(watch, move |overlay, control| {
            let taken = || {
                Error::Failed(format!(
                    "there is a snapshot {name:?} already; choose another name, or `stashfs purge` it"
                ))
            };
            // A file that left the cache before the snapshot held it would be a gap.
            let _no_eviction = overlay.space.hold();
            if full && overlay.snapshots()?.iter().any(|snapshot| snapshot.name == name) {
                return Err(taken());
            } else if full {
                overlay.remote.check().map_err(|_| overlay.unreachable())?;
                overlay.fetch_below(Id::ROOT, true, control)?;
            }
            overlay.make_versions().map_err(unreadable)?;
            overlay.history.snapshot(&name, overlay.clock.now()).map_err(unreadable)?.ok_or_else(taken)
        })
    }

    /// Fetches all at or below `top`. Offline and without `afresh`, what is listed and cached will do.
    pub fn fetch_below(&self, top: Id, afresh: bool, control: &Control) -> Result<(), Error> {
        let failure = parking_lot::Mutex::new(None);
        let walked = self.walk(top, self.throttle.transfers(), &|dir| {
            let is_asked = afresh || self.is_online();
            let is_listed = self.state().tree.get(dir).is_none_or(|it| !it.is_dir() || (it.listed && !is_asked));
            let listed = if is_listed { Ok(()) } else { self.persist(|| self.refresh(dir)) };
            let mut fetched = listed.map_err(|fault| (dir, io::Error::from(fault)));
            let tickets: Vec<_> = {
                let state = self.state();
                let lacking = state.tree.children(dir).chain(state.tree.get(dir));
                let lacking = lacking.filter(|node| {
                    super::fetch::pins::lacks_content(&state, node) && (is_asked || node.cached.is_none())
                });
                lacking
                    .map(|node| (node.id, self.want_sized(Job::Whole(node.id), Priority::Command, node.attrs.size)))
                    .collect()
            };
            self.run_jobs_if_threadless();
            for (id, ticket) in tickets {
                let done =
                    std::iter::repeat_with(|| ticket.wait(TICK)).find(|done| done.is_some() || control.is_given_up());
                fetched =
                    fetched.and(done.flatten().unwrap_or(Err(nix::Error::EINTR)).map_err(|errno| (id, errno.into())));
            }
            if let Err((id, error)) = fetched {
                failure.lock().get_or_insert(Error::at(&self.state().tree.path(id), error));
            }
            Ok(failure.lock().is_none())
        });
        failure.into_inner().map_or(walked.map_err(unreadable), Err)
    }

    pub fn snapshots(&self) -> Result<Vec<Snapshot>, Error> {
        self.history.snapshots().map_err(unreadable)
    }

    pub fn purge(&self, name: &str) -> Result<(), Error> {
        let purged = self.history.purge(name).map_err(unreadable)?;
        purged
            .then_some(())
            .ok_or_else(|| Error::Failed(format!("there is no snapshot {name:?}; `stashfs snapshots` lists them")))
    }

    /// Where, from the mount's root, `path` is shown as it was.
    pub fn past_path(&self, path: &Path, when: &str) -> Result<PathBuf, Error> {
        let moment = self.moment(path, when)?;
        if self.entry_at(path, moment.time)?.is_none() {
            return Err(Error::Failed(format!("{}: it is not known at {when:?}; see `stashfs log`", shown(path))));
        }
        let exact = jiff::Timestamp::from_nanosecond(moment.time.0.into()).unwrap_or_default();
        let view = if moment.is_snapshot { format!("snapshots/{when}") } else { format!("at/{exact:.9}") };
        Ok(Path::new(RESERVED).join(view).iter().chain(path).collect())
    }

    /// The file at `path`, fetched if need be and made a version.
    pub(super) fn current_version(&self, path: &Path) -> io::Result<Node> {
        let node = self.resolve_path(path)?;
        if node.kind != Kind::File {
            return Err(io::Error::other("it is not a file; `stashfs snapshot` protects a tree"));
        }
        self.await_close(node.ino);
        self.block(|overlay, _| {
            let node = overlay.state().node(node.id)?;
            if node.cached.is_some() { Ok(()) } else { Err(overlay.need_whole(&node)) }
        })?;
        Ok(self.freeze(node.id)?.node)
    }

    /// Protects a version from the cleaner, or stops doing so. Returns its name.
    pub fn landmark(&self, path: &Path, when: Option<&str>, marked: bool) -> Result<String, Error> {
        let _no_eviction = self.space.hold();
        let id = match when {
            Some(when) => {
                let version = self.version_at(path, when)?;
                let content = version.hash.ok_or(nix::Error::ENODATA.into()).and_then(|hash| self.content(&hash, None));
                content.map(drop).or_else(|error| if marked { Err(Error::at(path, error)) } else { Ok(()) })?;
                version.id
            }
            None => self
                .current_version(path)
                .and_then(|node| Ok(node.version.ok_or(nix::Error::ENODATA)?))
                .map_err(|error| Error::at(path, error))?,
        };
        self.flush_notes().map_err(unreadable)?;
        self.history.mark(&id, marked).map_err(unreadable)?;
        Ok(format!("{id:.12}"))
    }
}
