//! Verifying all that is stored.

use std::path::PathBuf;

use super::{Error, History, Version, content};
use crate::types::Hash;

const STEP: usize = 1 << 20;

pub struct Damage {
    pub hash: Hash,
    /// Each under its file's last path.
    pub versions: Vec<(PathBuf, Version)>,
}

#[derive(Default)]
pub struct Checked {
    pub contents: u64,
    pub bytes: u64,
    pub damaged: Vec<Damage>,
}

impl History {
    /// Verifies every content and each of its chunks. If stopped, it tells of those that it
    /// finished.
    pub fn check(&self, stop: &dyn Fn() -> bool) -> Result<Checked, Error> {
        let mut checked = Checked::default();
        let mut last = None;
        while !stop()
            && let Some((hash, size)) = self.database.read(|db| content::next_after(db, last))?
        {
            last = Some(hash);
            match self.hash_again(&hash, stop) {
                Ok(None) | Err(Error::Missing) => continue,
                Ok(Some(found)) if found == hash => {}
                Ok(Some(_)) | Err(Error::Damaged { .. }) => {
                    checked.damaged.push(self.damage(hash)?)
                }
                Err(error) => return Err(error),
            }
            checked.contents += 1;
            checked.bytes = checked.bytes.saturating_add(size);
        }
        Ok(checked)
    }

    fn hash_again(&self, hash: &Hash, stop: &dyn Fn() -> bool) -> Result<Option<Hash>, Error> {
        let mut whole = blake3::Hasher::new();
        while !stop() {
            let bytes = self.read_at(hash, whole.count(), STEP)?;
            whole.update(&bytes);
            if bytes.len() < STEP {
                return Ok(Some(whole.finalize().into()));
            }
        }
        Ok(None)
    }

    fn damage(&self, hash: Hash) -> Result<Damage, Error> {
        let mut versions = Vec::new();
        self.each_version_of(&hash, |node, version| {
            if let Some(path) = self.last_path(node)? {
                versions.push((path, version));
            }
            Ok(())
        })?;
        Ok(Damage { hash, versions })
    }
}
