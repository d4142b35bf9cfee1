//! What taking stock would find, without splitting a rename or marking anything as travelled.

use std::io;

use super::Exchange;
use super::renames::is_whole;
use super::stock::shows;
use crate::devices::model::Value;
use crate::devices::report::{Change, Changes};
use crate::devices::selection::Selection;
use crate::overlay::Error;
use crate::types::{Bytes, Id, Kind};

impl Exchange<'_> {
    /// Fails for a path that is neither here nor deleted, since that is a slip of the hand.
    pub fn check_known(&self, path: &Bytes) -> Result<(), Error> {
        let failed = |error| Error::at(path.as_path(), error);
        let found = self.find(&mut self.fs.state(), path).map_err(failed)?;
        if found.node.is_none() && found.owner.is_none() && !self.ledger.entries.contains_key(path)
        {
            return Err(failed(nix::Error::ENOENT.into()));
        }
        Ok(())
    }

    /// The selected changes that the ledger lacks.
    pub fn preview_stock(&mut self, selection: &Selection) -> io::Result<Changes> {
        let whole = self.hold_partial_renames()?;
        let mut changes = Changes::new();
        for path in self.paths_to_review()? {
            let found = self.find(&mut self.fs.state(), &path)?;
            let last = self.ledger.entries.get(&path).and_then(|it| it.shown());
            let is_new = match last {
                Some(last) => found.is_known && !shows(&found, last.value()),
                None => found.is_unsent(),
            };
            let (before, after) = (found.base_value(), found.value());
            let kind = after.kind().or(before.kind());
            if is_new
                && !found.is_private()
                && !self.held.cover(path.as_path())
                && selection.covers(&path, kind == Some(Kind::Dir))
            {
                let is_on_share = !found.is_unsent() && after != Value::Absent;
                let change = Change::between(&before, &after);
                changes.insert(path, if is_on_share { Change::Edit } else { change });
            }
        }
        for id in whole {
            self.preview_rename(id, selection, &mut changes);
        }
        Ok(changes)
    }

    /// Holds back the renames that could not be split, and returns the others.
    pub fn hold_partial_renames(&mut self) -> io::Result<Vec<Id>> {
        let (mut whole, mut partial) = (Vec::new(), Vec::new());
        for id in self.renamed() {
            if is_whole(self.fs, id)? {
                whole.push(id);
            } else {
                partial.push(id);
            }
        }
        self.hold_renames(partial);
        Ok(whole)
    }

    /// A creation and a deletion, for it and for all below it.
    fn preview_rename(&self, top: Id, selection: &Selection, changes: &mut Changes) {
        let mut waiting = vec![top];
        while let Some(id) = waiting.pop() {
            let state = self.fs.state();
            let tree = state.tree();
            let Some(node) = tree.get(id).filter(|node| !node.local) else {
                continue;
            };
            waiting.extend(tree.child_ids(id));
            let new = Bytes::from(tree.path(id).as_path());
            if !selection.covers(&new, node.is_dir()) {
                continue;
            }
            changes.insert(new, Change::Create);
            if let Some(old) = tree.share_path(id).as_deref().map(Bytes::from)
                && selection.covers(&old, node.is_dir())
            {
                changes.entry(old).or_insert(Change::Delete);
            }
        }
    }
}
