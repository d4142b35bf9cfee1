//! Erasing content for good.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::content::BATCH;
use super::timeline::{self, END_OF_TIME};
use super::{Error, History, drafts};
use crate::types::Hash;

pub struct Forgotten {
    pub hashes: BTreeSet<Hash>,
    /// Other files that have or had one of these contents.
    pub others: Vec<PathBuf>,
}

impl History {
    /// The contents of every version in the log of a file or a tree. Changes nothing.
    pub fn to_forget(&self, path: &Path) -> Result<Forgotten, Error> {
        let top = PathBuf::from_iter(timeline::names(path)?.into_iter().map(OsStr::from_bytes));
        let log = self.versions(path, usize::MAX)?;
        let own = BTreeSet::from_iter(log.iter().map(|(_, version)| version.id));
        let hashes = BTreeSet::from_iter(log.iter().filter_map(|(_, version)| version.hash));
        let mut others = BTreeSet::new();
        for hash in &hashes {
            self.each_version_of(hash, |node, version| {
                // An editor's backup that has gone is not another file.
                let is_another_file =
                    !own.contains(&version.id) || self.node_at(node, END_OF_TIME)?.is_some();
                if is_another_file
                    && let Some(other) = self.last_path(node)?
                    && !other.starts_with(&top)
                {
                    others.insert(other);
                }
                Ok(())
            })?;
        }
        Ok(Forgotten {
            hashes,
            others: others.into_iter().collect(),
        })
    }

    /// Frees these contents whatever holds them. Their bytes stay only in chunks that other
    /// contents use.
    ///
    /// After `Error::TracesRemain`, a second call finishes the work, although it finds nothing left
    /// to free.
    pub fn forget(&self, hashes: &BTreeSet<Hash>) -> Result<(), Error> {
        for batch in Vec::from_iter(hashes).chunks(BATCH) {
            let _alone = self.sweeping.lock();
            let drafts: Vec<_> = self.database.write_with_reserve(|db, _| {
                batch.iter().map(|hash| drafts::unlink(db, hash)).collect()
            })?;
            self.abandoned.lock().extend(drafts.into_iter().flatten());
        }
        match self
            .sweep_all()
            .and_then(|()| self.database.erase_remains())
        {
            Err(Error::Full) => Err(Error::TracesRemain {
                to_free: self.database.space_to_free_for_vacuum(),
            }),
            other => other,
        }
    }
}
