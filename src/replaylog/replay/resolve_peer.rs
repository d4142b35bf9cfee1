//! Resolving a conflict with another device. The result descends from both sides, so it resolves
//! theirs too.

use std::io;
use std::path::PathBuf;

use super::resolve::{Choice, Seen, refusal};
use crate::cache::{Base, Conflict, Node, Place, Reason, Scratch};
use crate::history::Origin;
use crate::replaylog::log::record::Item;
use crate::replaylog::store::Store;
use crate::replaylog::store::state::{By, State};
use crate::types::{Hash, Kind, Stamp, Time, shown};

/// What takes the place of this device's content.
struct Chosen {
    content: Scratch,
    hash: Hash,
    mtime: Time,
}

impl Store {
    pub(super) fn resolve_with_peer(
        &self,
        planned: &Node,
        conflict: &Conflict,
        choice: &Choice,
        seen: Option<Seen>,
    ) -> io::Result<Option<PathBuf>> {
        let mine = self.freeze(planned.id)?;
        let theirs = &conflict.theirs.base;
        let new = self.chosen_content(choice, theirs)?;
        let copy = if *choice == Choice::Both {
            Some(self.scratch_of(mine.frozen.reader())?)
        } else {
            None
        };
        if let Some(new) = &new {
            new.content.sync()?;
        }
        if let Some((content, _)) = &copy {
            content.sync()?;
        }

        let state = &mut *self.state();
        let mut node = state.node(planned.id)?;
        let is_same =
            node.conflict.as_deref() == Some(conflict) && node.version == mine.node.version;
        let is_as_seen = seen.is_none_or(|seen| seen == Seen::of(&node));
        let place = match &node.place {
            Some(place) if is_same && is_as_seen => place.clone(),
            _ => {
                return Err(refusal(
                    "it has changed since it was shown; look at it again",
                ));
            }
        };
        if new.is_some() {
            state.check_replaceable(node.id)?;
        }
        let mut aside = None;
        if let Some(copy) = copy {
            let at = state.copy_name(&place, false, &self.settings.device);
            state.copy_aside(&node, at.clone(), copy)?;
            aside = Some(state.tree().path_of(&at));
        }
        let detail = match (choice, &aside) {
            (_, Some(path)) => format!("both are kept; this device's version is {}", shown(path)),
            (Choice::Mine, _) => "settled for this device's version".into(),
            (Choice::Theirs, _) => {
                "settled for the other side's version; this device's is in history".into()
            }
            _ => "settled by an edit".into(),
        };
        let (hash, stamp) = match &new {
            Some(new) => (
                new.hash,
                Stamp {
                    size: new.content.file.metadata()?.len(),
                    mtime: new.mtime,
                },
            ),
            None => (
                mine.hash,
                Stamp {
                    size: mine.frozen.size,
                    mtime: mine.node.attrs.mtime,
                },
            ),
        };
        let version = state.version(
            Some(hash),
            stamp,
            Origin::Merge,
            &[node.version, theirs.version],
        );
        node.version = Some(version.id);
        node.conflict = None;
        if conflict.reason != Reason::MergeUndone {
            // Their device may send its side before it learns of this.
            node.superseded.push(theirs.content());
            node.travelled = true;
        }
        let mut items = vec![
            Item::Version(node.id, version),
            state.event_on("resolved", node.id, detail),
        ];
        if let Some(Chosen {
            content,
            hash,
            mtime,
        }) = new
        {
            node.attrs.mtime = mtime;
            state.replace(node, content, hash, items)?;
        } else {
            items.extend(state.with_links(node));
            state.commit(By::Us, items)?;
        }
        Ok(aside)
    }

    /// `None` if this device's content stays.
    fn chosen_content(&self, choice: &Choice, theirs: &Base) -> io::Result<Option<Chosen>> {
        let Some(their_hash) = theirs.hash else {
            return Ok(None);
        };
        match choice {
            Choice::Mine => Ok(None),
            Choice::Edited(bytes) => {
                let (content, hash) = self.scratch_of(&bytes[..])?;
                Ok(Some(Chosen {
                    content,
                    hash,
                    mtime: self.clock.now(),
                }))
            }
            Choice::Theirs | Choice::Both => {
                let mut content = self.scratch()?;
                let lost = |_| {
                    refusal(
                        "their version cannot be read from history; use --mine, or `stashfs check --repair`",
                    )
                };
                self.copy_version(&their_hash, &mut content.file)
                    .map_err(lost)?;
                Ok(Some(Chosen {
                    content,
                    hash: their_hash,
                    mtime: theirs.stamp.mtime,
                }))
            }
        }
    }
}

impl State {
    /// Makes a new file of a node's content. It gets a new time, since other devices know the old
    /// one as what lost.
    fn copy_aside(
        &mut self,
        of: &Node,
        at: Place,
        (content, hash): (Scratch, Hash),
    ) -> io::Result<()> {
        let parent = at.parent;
        let mut copy = Node::new(self.new_id(), Kind::File, at, of.attrs);
        copy.attrs.mtime = self.clock.now();
        let stamp = Stamp {
            size: content.file.metadata()?.len(),
            mtime: copy.attrs.mtime,
        };
        let version = self.version(Some(hash), stamp, Origin::Local, &[of.version]);
        copy.version = Some(version.id);
        let items = vec![Item::Touch(parent), Item::Version(copy.id, version)];
        self.replace(copy, content, hash, items)
    }
}
