//! Fetching the new version of a large cached file beside the old one, in pieces that outlast a
//! broken link.

use std::fs::{self, File};
use std::os::unix::fs::OpenOptionsExt;

use super::Fetcher;
use super::jobs::Slot;
use super::{samples, write_sparsely};
use crate::cache::Base;
use crate::remote::Stat;
use crate::replaylog::{Fault, PathLease};

impl Fetcher {
    pub(in crate::overlay) fn renew(
        &self,
        slot: &Slot,
        lease: &PathLease,
        old: &Base,
        stat: &Stat,
    ) -> Result<(), Fault> {
        let stamp = stat.stamp;
        // Its name says of which version it is the beginning, and its length how far that goes.
        let prefix = format!("{}-", lease.node.id.0);
        let dir = self.store.home.partial();
        let path = dir.join(format!("{prefix}{}-{}", stamp.size, stamp.mtime.0));
        for other in fs::read_dir(&dir)?
            .flatten()
            .filter(|other| other.path() != path)
        {
            if other
                .file_name()
                .as_encoded_bytes()
                .starts_with(prefix.as_bytes())
            {
                fs::remove_file(other.path())?;
            }
        }
        let mut base = Base::new(old.place.clone(), stat, lease.began);
        let file = File::options()
            .read(true)
            .write(true)
            .create(true)
            .truncate(base.unsettled)
            .mode(0o600)
            .open(&path)?;
        loop {
            let from = file.metadata()?.len();
            if from >= stamp.size {
                break;
            }
            let to = stamp.size.min(from + self.piece());
            let awaited = self.admit(slot, to - from)?;
            let piece = from..to;
            let parts = self.read_parts(lease, &[piece])?.ok_or(Fault::Replan)?;
            drop(awaited);
            if parts.stat.stamp != stamp {
                let is_longer = parts.stat.stamp.size > stamp.size;
                let may_grow = is_longer && (base.grown || self.is_log(lease, old)?);
                if !may_grow || !self.still_begins_with(slot, lease, &file)? {
                    return Err(Fault::Replan);
                }
                base.unsettled = true;
                base.grown = true;
            }
            if !lease.holds(&self.store.state()) {
                return Err(Fault::Replan);
            }
            write_sparsely(&file, &parts.bytes[0], from)?;
            file.set_len(to)?;
            self.count_fetched(to - from);
        }
        let arrived = self.assembled(&path, base)?;
        fs::remove_file(path)?;
        self.take_whole(lease, arrived)
    }

    /// Whether the share's file, which is still being written, is a text or goes on from the cached
    /// one. Half a film must not take the place of a whole one.
    fn is_log(&self, lease: &PathLease, old: &Base) -> Result<bool, Fault> {
        let Some(cached) = self.view_of(lease, old)? else {
            return Ok(false);
        };
        let ranges = self.sample(&[(0, cached.size)]);
        let parts = self.read_parts(lease, &ranges)?.ok_or(Fault::Replan)?;
        let is_text = parts
            .bytes
            .first()
            .is_some_and(|head| samples::is_text(head));
        Ok(is_text || parts.agree(&ranges, |bytes, at| cached.read_exact_at(bytes, at))?)
    }

    /// Whether the share's file still begins with what is here of its new version.
    fn still_begins_with(
        &self,
        slot: &Slot,
        lease: &PathLease,
        here: &File,
    ) -> Result<bool, Fault> {
        match here.metadata()?.len() {
            0 => Ok(true),
            _ if self.store.settings.verify_always => Ok(false),
            length => self.still_has(slot, lease, here, &self.sample(&[(0, length)])),
        }
    }
}
