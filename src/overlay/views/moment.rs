//! What a WHEN stands for, in a command or as a name in `.stashfs/at/`.

use std::io;
use std::path::{Path, PathBuf};

use crate::history::{self, Version};
use crate::overlay::{Error, unreadable};
use crate::replaylog::Store;
use crate::types::{Time, shown};

/// The most versions that are listed for one path.
const LOG_LIMIT: usize = 100_000;

pub struct Moment {
    pub time: Time,
    /// Set if it named a version of the very file.
    pub version: Option<Version>,
    pub is_snapshot: bool,
}

/// A snapshot may not be named like this. One that is named `tuesday` comes before the day.
pub fn time_of(text: &str, now: Time) -> Result<Time, String> {
    history::parse_time(text, now, &jiff::tz::TimeZone::system())
}

pub fn versions(store: &Store, path: &Path) -> io::Result<Vec<(PathBuf, Version)>> {
    store.catch_up_history()?;
    Ok(store.history.versions(path, LOG_LIMIT)?)
}

/// A snapshot's name, a time, or a version of something at or below `path`.
pub fn moment(store: &Store, path: &Path, when: &str) -> Result<Moment, Error> {
    store.catch_up_history().map_err(unreadable)?;
    let snapshots = store.history.snapshots().map_err(unreadable)?;
    if let Some(snapshot) = snapshots.iter().find(|snapshot| snapshot.name == when) {
        return Ok(Moment {
            time: snapshot.time,
            version: None,
            is_snapshot: true,
        });
    }
    let zone = jiff::tz::TimeZone::system();
    let time = history::parse_spoken_time(when, store.clock.now(), &zone);
    // Twelve digits can be a time as well as a version, and then they were copied from `log`.
    let least_digits = if time.is_ok() { 12 } else { 4 };
    let could_be_version =
        when.len() >= least_digits && when.bytes().all(|byte| byte.is_ascii_hexdigit());
    if could_be_version && let Some(moment) = moment_of_version(store, path, when)? {
        return Ok(moment);
    }
    match time {
        Ok(time) => Ok(Moment {
            time,
            version: None,
            is_snapshot: false,
        }),
        Err(why) if could_be_version => Err(Error::Failed(format!(
            "{}: it has no version {when:?}, and {why}; see `stashfs log`",
            shown(path)
        ))),
        Err(why) => Err(Error::Usage(format!(
            "{why}; nor is it in `stashfs snapshots`"
        ))),
    }
}

fn moment_of_version(store: &Store, path: &Path, prefix: &str) -> Result<Option<Moment>, Error> {
    let mut found = versions(store, path).map_err(unreadable)?;
    found.retain(|(_, version)| version.id.to_string().starts_with(prefix));
    if found.len() > 1 {
        return Err(Error::Usage(format!(
            "{prefix:?} is ambiguous: it begins several versions; give more of it"
        )));
    }
    let Some((file, version)) = found.pop() else {
        return Ok(None);
    };
    Ok(Some(Moment {
        time: version.time,
        version: (file == path).then_some(version),
        is_snapshot: false,
    }))
}
