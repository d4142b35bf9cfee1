//! Naming moments and versions: `snapshot`, `snapshots`, `purge`, `at` and `landmark`.

use std::path::{Path, PathBuf};

use nix::errno::Errno;

use super::Commands;
use crate::history::Snapshot;
use crate::overlay::{self, Error, Watch, time_of, unreadable};
use crate::types::{Bytes, Id, RESERVED, Time, VersionId, shown};

impl Commands {
    /// With `full`, everything on the share is fetched first.
    pub fn snapshot(&self, name: String, full: bool, watch: Watch) -> Result<Snapshot, Error> {
        check_snapshot_name(&name, self.overlay.clock.now())?;
        self.overlay.watched(watch, move |overlay, control| {
            // A file that left the cache before the snapshot held it would be a gap.
            let _no_eviction = overlay.space.hold();
            if full {
                let snapshots = overlay.store.history.snapshots().map_err(unreadable)?;
                if snapshots.iter().any(|snapshot| snapshot.name == name) {
                    return Err(name_taken(&name));
                }
                overlay.remote.check().map_err(|_| overlay.unreachable())?;
                overlay.fetcher.fetch_below(Id::ROOT, true, control)?;
            }
            overlay.make_versions().map_err(unreadable)?;
            let made = overlay
                .store
                .history
                .snapshot(&name, overlay.clock.now())
                .map_err(unreadable)?;
            made.ok_or_else(|| name_taken(&name))
        })
    }

    pub fn snapshots(&self) -> Result<Vec<Snapshot>, Error> {
        self.overlay.store.history.snapshots().map_err(unreadable)
    }

    pub fn purge(&self, name: &str) -> Result<(), Error> {
        let purged = self.overlay.store.history.purge(name).map_err(unreadable)?;
        if !purged {
            return Err(Error::Failed(format!(
                "there is no snapshot {name:?}; `stashfs snapshots` lists them"
            )));
        }
        Ok(())
    }

    /// Where, from the mount's root, `path` is shown as it was.
    pub fn past_path(&self, path: &Path, when: &str) -> Result<PathBuf, Error> {
        let moment = overlay::moment(&self.overlay.store, path, when)?;
        if self.entry_at(path, moment.time)?.is_none() {
            return Err(Error::Failed(format!(
                "{}: it is not known at {when:?}; see `stashfs log`",
                shown(path)
            )));
        }
        let exact = jiff::Timestamp::from_nanosecond(moment.time.0.into()).unwrap_or_default();
        let view = if moment.is_snapshot {
            format!("snapshots/{when}")
        } else {
            format!("at/{exact:.9}")
        };
        Ok(Path::new(RESERVED).join(view).iter().chain(path).collect())
    }

    /// Protects a version from the cleaner, or stops doing so. Returns its name.
    pub fn landmark(&self, path: &Path, when: Option<&str>, marked: bool) -> Result<String, Error> {
        let _no_eviction = self.overlay.space.hold();
        let id = match when {
            Some(when) => self.version_to_mark(path, when, marked)?,
            None => {
                let node = self
                    .current_version(path)
                    .map_err(|error| Error::at(path, error))?;
                node.version
                    .ok_or_else(|| Error::at(path, Errno::ENODATA))?
            }
        };
        self.overlay.store.flush_notes().map_err(unreadable)?;
        self.overlay
            .store
            .history
            .mark(&id, marked)
            .map_err(unreadable)?;
        Ok(format!("{id:.12}"))
    }

    /// A version whose content is gone can lose its mark, but cannot get one.
    fn version_to_mark(&self, path: &Path, when: &str, marked: bool) -> Result<VersionId, Error> {
        let version = self.version_at(path, when)?;
        let content = match version.hash {
            Some(hash) => self.overlay.store.content(&hash, None),
            None => Err(Errno::ENODATA.into()),
        };
        match content {
            Err(error) if marked => Err(Error::at(path, error)),
            _ => Ok(version.id),
        }
    }
}

fn check_snapshot_name(name: &str, now: Time) -> Result<(), Error> {
    let is_file_name =
        Bytes::from(name).is_component() && name.len() <= 255 && !name.contains(char::is_control);
    let is_time = time_of(name, now).is_ok();
    if !is_file_name || is_time {
        return Err(Error::Usage(format!(
            "{name:?} cannot name a snapshot; use a file name of up to 255 bytes that is not a time"
        )));
    }
    Ok(())
}

fn name_taken(name: &str) -> Error {
    Error::Failed(format!(
        "there is a snapshot {name:?} already; choose another name, or `stashfs purge` it"
    ))
}
