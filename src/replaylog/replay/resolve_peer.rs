//! Settling a conflict with another device. The result descends from both sides, so it settles theirs too.

use std::io;
use std::path::PathBuf;

use super::resolve::{Choice, Seen, refusal};
use crate::cache::{Conflict, Node, Place, Scratch};
use crate::history::Origin;
use crate::replaylog::engine::Engine;
use crate::replaylog::log::record::Item;
use crate::replaylog::store::state::{By, State};
use crate::types::{Hash, Kind, Stamp, shown};

impl Engine {
    pub(super) fn resolve_with_peer(
        &self,
        planned: &Node,
        conflict: &Conflict,
        choice: &Choice,
        seen: Option<Seen>,
    ) -> io::Result<Option<PathBuf>> {
        let (mine, theirs) = (self.freeze(planned.id)?, &conflict.theirs.base);
        let new = match (choice, theirs.hash) {
            (Choice::Mine, _) | (_, None) => None,
            (Choice::Edited(bytes), _) => Some((self.scratch_of(&bytes[..])?, self.clock.now())),
            (_, Some(hash)) => {
                let mut content = self.scratch()?;
                let lost =
                    |_| refusal("their version cannot be read from history; use --mine, or `stashfs check --repair`");
                self.copy_version(&hash, &mut content.file).map_err(lost)?;
                Some(((content, hash), theirs.stamp.mtime))
            }
        };
        let copy = (*choice == Choice::Both).then(|| self.scratch_of(mine.frozen.reader())).transpose()?;
        new.iter().map(|(it, _)| it).chain(&copy).try_for_each(|(content, _)| content.sync())?;

        let state = &mut *self.state();
        let mut node = state.node(planned.id)?;
        let is_same = node.conflict.as_deref() == Some(conflict) && node.version == mine.node.version;
        let Some(place) = node.place.clone().filter(|_| is_same && seen.is_none_or(|seen| seen == Seen::of(&node)))
        else {
            return Err(refusal("it has changed since it was shown; look at it again"));
        };
        if new.is_some() {
            state.check_replaceable(node.id)?;
        }
        let aside = copy.as_ref().map(|_| state.copy_name(&place, false, &self.settings.device));
        if let Some((copy, aside)) = copy.zip(aside.clone()) {
            state.copy_aside(&node, aside, copy)?;
        }
        let aside = aside.map(|aside| state.tree.path_of(&aside));
        let detail = match (choice, &aside) {
            (_, Some(path)) => format!("both are kept; this device's version is {}", shown(path)),
            (Choice::Mine, _) => "settled for this device's version".into(),
            (Choice::Theirs, _) => "settled for the other device's version; this device's is in history".into(),
            _ => "settled by an edit".into(),
        };
        let (hash, stamp) = match &new {
            Some(((content, hash), mtime)) => (*hash, Stamp { size: content.file.metadata()?.len(), mtime: *mtime }),
            None => (mine.hash, Stamp { size: mine.frozen.size, mtime: mine.node.attrs.mtime }),
        };
        let version = state.version(Some(hash), stamp, Origin::Merge, &[node.version, theirs.version]);
        (node.version, node.conflict) = (Some(version.id), None);
        // Their device may send its side before it learns of this.
        node.superseded.push(theirs.content());
        node.travelled = true;
        let mut items = vec![Item::Version(node.id, version), state.event_on("resolved", node.id, detail)];
        if let Some(((content, hash), mtime)) = new {
            node.attrs.mtime = mtime;
            state.replace(node, content, hash, items)?;
        } else {
            items.extend(state.with_links(node));
            state.commit(By::Us, items)?;
        }
        Ok(aside)
    }
}

impl State {
    /// Makes a new file of a node's content. It gets a new time, since other devices know the old one as what lost.
    fn copy_aside(&mut self, of: &Node, at: Place, (content, hash): (Scratch, Hash)) -> io::Result<()> {
        let parent = at.parent;
        let mut copy = Node::new(self.new_id(), Kind::File, at, of.attrs);
        copy.attrs.mtime = self.shared.clock.now();
        let stamp = Stamp { size: content.file.metadata()?.len(), mtime: copy.attrs.mtime };
        let version = self.version(Some(hash), stamp, Origin::Local, &[of.version]);
        copy.version = Some(version.id);
        let items = vec![Item::Touch(parent), Item::Version(copy.id, version)];
        self.replace(copy, content, hash, items)
    }
}
