//! Giving a file other content and another base at once, as the decision about a bundle does.

use std::io;

use super::state::{By, State};
use crate::cache::{Attrs, Base, Node, Place, Scratch, Touched};
use crate::history::Origin;
use crate::replaylog::log::record::Item;
use crate::types::{Hash, Id, Kind, Stamp};

pub struct Rewrite {
    /// The file or tombstone that the decision was made for.
    pub planned: Option<Node>,
    /// Of the file that is shown afterwards.
    pub id: Id,
    /// What the share has under its name.
    pub theirs: Option<Base>,
    /// `None` removes the file.
    pub content: Option<(Scratch, Hash)>,
    pub items: Vec<Item>,
}

impl State {
    /// Whether a path below `top` still has this node, with nobody at work on it.
    pub fn is_as_planned(&self, top: Id, path: &[u8], planned: Option<&Node>) -> bool {
        match (self.tree().descend(top, path), planned) {
            (None, None) => true,
            (Some(now), Some(planned)) => {
                let is_same = now.id == planned.id
                    && now.place == planned.place
                    && now.base == planned.base
                    && now.hash() == planned.hash();
                is_same && now.intent.is_none() && !self.open_files.has_writers(now.ino)
            }
            _ => false,
        }
    }

    pub fn rewrite(&mut self, top: Id, path: &[u8], mut rewrite: Rewrite) -> io::Result<()> {
        let Some((content, hash)) = rewrite.content.take() else {
            return self.rewrite_as_removed(rewrite);
        };
        let place = self.make_parents(top, path)?;
        let mut items = rewrite.items;
        let mut theirs = rewrite.theirs;
        theirs.take_if(|_| self.tree().share_path(place.parent).is_none());
        let mut node = match self.tree().at(&place) {
            Some(node) => node.clone(),
            None => {
                items.extend(self.drop_tombstone_at(&place));
                let attrs = self.attributes_in(place.parent, theirs.as_ref())?;
                Node::new(rewrite.id, Kind::File, place.clone(), attrs)
            }
        };
        let is_new_content = node.cached.is_none() || node.hash() != Some(hash);
        if is_new_content {
            // A git that is running has read the old value, and must not replace theirs by it.
            node.stale = self.stale_after_losing(&node);
        }
        node.conflict = None;
        node.saved_from = None;
        match theirs.map(|theirs| Base { place, ..theirs }) {
            Some(theirs) if theirs.hash == Some(hash) => become_theirs(&mut node, theirs),
            theirs => {
                let their_version = theirs.as_ref().and_then(|theirs| theirs.version);
                match theirs {
                    Some(theirs) => node.rebase(theirs),
                    None => node.base = None,
                }
                node.replaced = node.base.is_some();
                if is_new_content {
                    node.attrs.mtime = self.clock.now();
                    let stamp = Stamp {
                        size: content.file.metadata()?.len(),
                        mtime: node.attrs.mtime,
                    };
                    let parents = [node.version, their_version];
                    let version = self.version(Some(hash), stamp, Origin::Merge, &parents);
                    node.version = Some(version.id);
                    items.push(Item::Version(node.id, version));
                }
            }
        }
        if is_new_content {
            return self.replace(node, content, hash, items);
        }
        items.push(node.into());
        self.commit(By::Us, items)
    }

    fn rewrite_as_removed(&mut self, rewrite: Rewrite) -> io::Result<()> {
        let Some(planned) = rewrite.planned else {
            return Ok(());
        };
        let mut node = self.node(planned.id)?;
        let place = node.place.as_ref().or(node.base_place()).cloned();
        let place = place.filter(|place| self.tree().share_path(place.parent).is_some());
        node.base = rewrite
            .theirs
            .zip(place)
            .map(|(theirs, place)| Base { place, ..theirs });
        let mut items = rewrite.items;
        if node.place.is_some() {
            let parent = node.parent();
            self.remove(By::Us, node, items)?;
            return self.remove_unsent_if_empty(parent);
        }
        items.push(self.tombstone_of(node));
        self.commit(By::Us, items)
    }

    /// The share may have a ref under the name of a directory that was made for ours.
    fn remove_unsent_if_empty(&mut self, mut dir: Id) -> io::Result<()> {
        loop {
            let node = self.node(dir)?;
            let is_unsent = dir != Id::ROOT && node.base.is_none() && node.intent.is_none();
            // Git needs `refs/heads` and its like, whatever they hold.
            let is_deep = self
                .tree()
                .member_of(&node)
                .is_some_and(|member| member.path.iter().filter(|byte| **byte == b'/').count() > 1);
            if !is_unsent || !is_deep || !self.tree().is_empty(dir) {
                return Ok(());
            }
            dir = node.parent();
            self.remove(By::Us, node, Vec::new())?;
        }
    }

    /// The place of a path below `top`. Directories that it lacks are made.
    fn make_parents(&mut self, top: Id, path: &[u8]) -> io::Result<Place> {
        let mut names = path.split(|byte| *byte == b'/');
        let last = names.next_back().unwrap_or_default();
        let mut dir = top;
        for name in names {
            self.load(dir)?;
            dir = match self.tree().child(dir, name) {
                Some(found) if found.is_dir() => found.id,
                Some(_) => return Err(nix::Error::ENOTDIR.into()),
                None => self.make_directory(Place::new(dir, name))?,
            };
        }
        self.load(dir)?;
        Ok(Place::new(dir, last))
    }

    fn make_directory(&mut self, place: Place) -> io::Result<Id> {
        self.ready()?;
        let id = self.new_id();
        let attrs = self.node(place.parent)?.attrs;
        self.disk().mkdir(id, &place, &attrs)?;
        self.listings.load(id);
        let node = Node {
            listed: true,
            ..Node::new(id, Kind::Dir, place.clone(), attrs)
        };
        let items = vec![Item::Begun(id), Item::Touch(place.parent), node.into()];
        self.commit(By::Us, items)?;
        self.fold(&place)?;
        Ok(id)
    }

    /// A new file is open to whom its directory is.
    fn attributes_in(&self, dir: Id, theirs: Option<&Base>) -> io::Result<Attrs> {
        if let Some(theirs) = theirs {
            return Ok(theirs.attrs());
        }
        let attrs = self.node(dir)?.attrs;
        Ok(Attrs {
            mode: attrs.mode & 0o666,
            ..attrs
        })
    }
}

fn become_theirs(node: &mut Node, theirs: Base) {
    node.attrs = Attrs {
        ctime: node.attrs.ctime,
        ..theirs.attrs()
    };
    node.version = theirs.version;
    node.touched = Touched::default();
    node.withheld = 0;
    node.forget_how_it_was_saved();
    node.base = Some(theirs);
}
