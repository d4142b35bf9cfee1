//! Fetching the new version of a large cached file beside the old one, in pieces that outlast a
//! broken link.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;

use super::Fetcher;
use super::jobs::Slot;
use super::{Arrived, write_sparsely};
use crate::cache::{Base, Scratch};
use crate::remote::Stat;
use crate::replaylog::{Fault, PathLease};
use crate::types::Xattrs;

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
        let base = Base::new(old.place.clone(), stat, lease.began);
        let file = File::options()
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
            let mut bytes = Vec::new();
            let _awaited = self.admit(slot, to - from)?;
            let fetched = self
                .remote
                .read(&lease.path, from..to, &mut |piece| bytes.write_all(piece))?;
            if fetched.is_none_or(|fetched| fetched.stat.stamp != stamp)
                || !lease.holds(&self.store.state())
            {
                return Err(Fault::Replan);
            }
            write_sparsely(&file, &bytes, from)?;
            file.set_len(to)?;
            self.count_fetched(to - from);
        }
        let content = Scratch::link(&path, &self.store.home.scratch())?;
        fs::remove_file(path)?;
        content.sync()?;
        let hash = blake3::Hasher::new()
            .update_reader(&content.file)?
            .finalize()
            .into();
        self.take_in(
            lease,
            Arrived {
                content,
                hash,
                base,
                xattrs: Xattrs::new(),
            },
        )
    }
}
