//! The unlisted, read-only `.stashfs/` in every directory: `at/WHEN/`, `snapshots/NAME/` and
//! `versions/FILE/`. What is in its `theirs/` and `base/` comes from `sides`.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use nix::errno::Errno;
use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use super::moment::{moment, versions};
use super::sides::SideFolder;
use crate::cache::{Attrs, ID_LIMIT};
use crate::history::{self, Look, Version};
use crate::overlay::ops::lookup::{Entry, Lookup};
use crate::overlay::ops::wait::{Halt, Op};
use crate::replaylog::{Content, Store};
use crate::types::{Bytes, Hash, Id, Kind, Name, Time, VersionId};

const FIRST_INO: u64 = 4 * ID_LIMIT;
const UNCHANGING: Duration = Duration::from_secs(3600);
/// How long a name such as `2h ago` keeps its meaning, so that a program can walk below it.
const RELATIVE: Duration = Duration::from_secs(60);

/// Each is about a directory of the present, but `Then` and `Old`.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
enum Key {
    Door(Id),
    Times(Id),
    Snapshots(Id),
    Files(Id),
    Sides(SideFolder),
    Versions(Id, Name),
    /// A node at a moment, below the directory in which the view was entered: no directory may have
    /// two names.
    Then {
        door: (Id, Name),
        time: Time,
        node: Id,
        version: Option<VersionId>,
    },
    Old(Id, VersionId),
}

#[derive(Clone)]
pub struct View {
    key: Key,
    look: Option<Look>,
    version: Option<Version>,
    since: Time,
}

type Listing = Arc<Vec<(Name, View)>>;

pub struct Past {
    store: Arc<Store>,
    /// Who runs the mount.
    user: u32,
    table: Mutex<Table>,
    /// The versions that were last listed, since `ls -l` goes on to look up each of them.
    last_versions: Mutex<Option<(Key, BTreeMap<Name, View>)>>,
}

#[derive(Default)]
struct Table {
    by_ino: FxHashMap<Id, Lent>,
    by_key: BTreeMap<Key, Id>,
    given: u64,
}

/// A view that the kernel knows.
struct Lent {
    view: View,
    lookups: u64,
    /// Kept while a program is partway through it.
    listing: Option<Listing>,
}

pub fn is_past(ino: Id) -> bool {
    ino.0 >= FIRST_INO
}

impl View {
    fn plain(key: Key) -> Self {
        Self {
            key,
            look: None,
            version: None,
            since: Time::default(),
        }
    }

    pub fn door(dir: Id) -> Self {
        Self::plain(Key::Door(dir))
    }

    fn then(
        door: &(Id, Name),
        time: Time,
        (entry, version): (history::Entry, Option<Version>),
    ) -> Self {
        let key = Key::Then {
            door: door.clone(),
            time,
            node: entry.node,
            version: entry.look.version,
        };
        Self {
            key,
            look: Some(entry.look),
            version,
            since: entry.since,
        }
    }

    /// What was never listed is a gap, not an empty directory.
    fn absence(&self) -> Errno {
        if self.look.as_ref().is_some_and(|look| !look.listed) {
            Errno::ENODATA
        } else {
            Errno::ENOENT
        }
    }
}

fn failed(error: history::Error) -> Halt {
    std::io::Error::from(error).into()
}

impl Past {
    pub fn new(store: Arc<Store>, user: u32) -> Self {
        Self {
            store,
            user,
            table: Mutex::default(),
            last_versions: Mutex::default(),
        }
    }

    fn view(&self, ino: Id) -> Result<View, Errno> {
        self.table
            .lock()
            .by_ino
            .get(&ino)
            .map(|lent| lent.view.clone())
            .ok_or(Errno::ESTALE)
    }

    pub fn side_folder(&self, ino: Id) -> Option<SideFolder> {
        if !is_past(ino) {
            return None;
        }
        match self.table.lock().by_ino.get(&ino)?.view.key {
            Key::Sides(folder) => Some(folder),
            _ => None,
        }
    }

    /// An entry that the kernel is about to be given, and will `forget`.
    pub fn lend(&self, view: View) -> Entry {
        let table = &mut *self.table.lock();
        let ino = *table.by_key.entry(view.key.clone()).or_insert_with(|| {
            table.given += 1;
            Id(FIRST_INO + table.given)
        });
        let entry = self.view_entry(ino, &view);
        let lent = table.by_ino.entry(ino).or_insert(Lent {
            view: view.clone(),
            lookups: 0,
            listing: None,
        });
        lent.view = view;
        lent.lookups += 1;
        entry
    }

    pub fn forget(&self, ino: Id, count: u64) {
        let table = &mut *self.table.lock();
        if let Some(lent) = table.by_ino.get_mut(&ino) {
            lent.lookups = lent.lookups.saturating_sub(count);
            if lent.lookups == 0 {
                table.by_key.remove(&lent.view.key);
                table.by_ino.remove(&ino);
            }
        }
    }

    fn view_entry(&self, ino: Id, view: &View) -> Entry {
        let Some(look) = &view.look else {
            // Its mode keeps everybody but the owner and root out, and its time makes the kernel
            // list it afresh.
            let now = self.store.clock.now();
            let gid = nix::unistd::getegid().as_raw();
            let attrs = Attrs {
                mode: 0o500,
                uid: self.user,
                gid,
                atime: now,
                mtime: now,
                ctime: now,
                ..Attrs::default()
            };
            return Entry {
                ino,
                kind: Kind::Dir,
                attrs,
                links: 1,
                attrs_for: Duration::ZERO,
                name_for: UNCHANGING,
            };
        };
        let mtime = view
            .version
            .as_ref()
            .map_or(view.since, |version| version.mtime);
        let size = match (&view.version, &look.target) {
            (Some(version), _) => version.size,
            (None, Some(target)) => target.len() as u64,
            (None, None) => 0,
        };
        let uid = self.store.settings.uid.unwrap_or(look.uid);
        let gid = self.store.settings.gid.unwrap_or(look.gid);
        let attrs = Attrs {
            mode: look.mode,
            uid,
            gid,
            size,
            atime: mtime,
            mtime,
            ctime: view.since,
            ..Attrs::default()
        };
        // A save counts from its close, but only once it has stood.
        let young = |time: Time| {
            time.distance(self.store.clock.now())
                < self.store.settings.delay.min(RELATIVE) + Duration::from_secs(2)
        };
        let lasts = if matches!(view.key, Key::Then { time, .. } if young(time)) {
            Duration::from_secs(1)
        } else {
            UNCHANGING
        };
        Entry {
            ino,
            kind: look.kind,
            attrs,
            links: 1,
            attrs_for: lasts,
            name_for: lasts,
        }
    }

    pub fn getattr(&self, ino: Id) -> Op<Entry> {
        Ok(self.view_entry(ino, &self.view(ino)?))
    }

    pub fn lookup(&self, parent: Id, name: &Name) -> Op<Lookup> {
        let above = self.view(parent)?;
        let found = self.child(&above, name)?.ok_or(above.absence())?;
        let entry = self.lend(found);
        let name_for = match above.key {
            Key::Times(_) => RELATIVE,
            Key::Then { .. } => entry.name_for,
            _ => Duration::ZERO,
        };
        Ok(Lookup::Found(Entry { name_for, ..entry }))
    }

    fn child(&self, above: &View, name: &Name) -> Op<Option<View>> {
        match &above.key {
            Key::Then {
                door, time, node, ..
            } => {
                let found = self
                    .store
                    .history
                    .child(*node, name, *time)
                    .map_err(failed)?;
                Ok(found.map(|found| View::then(door, *time, found)))
            }
            Key::Times(dir) => {
                let path = self.store.state().tree().path(*dir);
                let Ok(when) = str::from_utf8(name) else {
                    return Ok(None);
                };
                let Ok(moment) = moment(&self.store, &path, when) else {
                    return Ok(None);
                };
                self.directory_at(*dir, name, moment.time)
            }
            Key::Files(dir) => {
                let view = View::plain(Key::Versions(*dir, name.clone()));
                let has_versions = self.listed_version(&view, None).is_some()
                    || self
                        .listing(&view)
                        .is_ok_and(|versions| !versions.is_empty());
                Ok(has_versions.then_some(view))
            }
            _ => match self.listed_version(above, Some(name)) {
                Some(view) => Ok(Some(view)),
                None => {
                    let mut listing = self.listing(above)?.into_iter();
                    Ok(listing
                        .find(|(known, _)| known == name)
                        .map(|(_, view)| view))
                }
            },
        }
    }

    /// The version of that name, or any, if it was last listed in `dir` and history still has it.
    fn listed_version(&self, dir: &View, name: Option<&Name>) -> Option<View> {
        let last = self.last_versions.lock();
        let (_, versions) = last.as_ref().filter(|(key, _)| *key == dir.key)?;
        let view = match name {
            Some(name) => versions.get(name)?.clone(),
            None => versions.values().next()?.clone(),
        };
        drop(last);
        self.store
            .history
            .version(view.version.as_ref()?.id)
            .ok()??;
        Some(view)
    }

    /// A directory as it was, under whatever name; or else the one that had its path.
    fn directory_at(&self, dir: Id, name: &Name, time: Time) -> Op<Option<View>> {
        self.store.flush_notes()?;
        let path = self.store.state().tree().path(dir);
        let entry = match self.store.history.node_at(dir, time).map_err(failed)? {
            Some(itself) => Some(itself),
            None => self.store.history.at(&path, time).map_err(failed)?,
        };
        Ok(entry
            .filter(|entry| entry.look.kind == Kind::Dir)
            .map(|entry| View::then(&(dir, name.clone()), time, (entry, None))))
    }

    fn listing(&self, view: &View) -> Op<Vec<(Name, View)>> {
        let mut found = Vec::new();
        match &view.key {
            Key::Door(dir) => {
                let keys = [
                    ("at", Key::Times(*dir)),
                    ("snapshots", Key::Snapshots(*dir)),
                    ("versions", Key::Files(*dir)),
                    ("base", Key::Sides(SideFolder::base(*dir))),
                    ("theirs", Key::Sides(SideFolder::theirs(*dir))),
                ];
                found.extend(keys.map(|(name, key)| (name.into(), View::plain(key))));
            }
            Key::Snapshots(dir) => {
                for snapshot in self.store.history.snapshots().map_err(failed)? {
                    let door = Name::from(format!("/{}", snapshot.name).as_str());
                    if let Some(view) = self.directory_at(*dir, &door, snapshot.time)? {
                        found.push((snapshot.name.as_str().into(), view));
                    }
                }
            }
            Key::Files(dir) => {
                self.store.flush_notes()?;
                let names = self.store.history.names_ever(*dir).map_err(failed)?;
                found.extend(
                    names
                        .into_iter()
                        .map(|name| (name.clone(), View::plain(Key::Versions(*dir, name)))),
                );
            }
            Key::Versions(dir, name) => {
                let path = self.store.state().tree().path(*dir).join(name.as_path());
                for (_, version) in versions(&self.store, &path)?
                    .into_iter()
                    .filter(|(of, _)| *of == path)
                {
                    found.push((
                        version_name(&version, name),
                        self.version_view(*dir, name, version)?,
                    ));
                }
                *self.last_versions.lock() =
                    Some((view.key.clone(), found.iter().cloned().collect()));
            }
            Key::Then { .. } if view.absence() == Errno::ENODATA => {
                return Err(Errno::ENODATA.into());
            }
            Key::Then {
                door, time, node, ..
            } => {
                let children = self.store.history.children(*node, *time).map_err(failed)?;
                found.extend(
                    children
                        .into_iter()
                        .map(|child| (child.0.look.name.clone(), View::then(door, *time, child))),
                );
            }
            Key::Times(_) | Key::Old(..) | Key::Sides(_) => {}
        }
        Ok(found)
    }

    fn version_view(&self, dir: Id, name: &Name, version: Version) -> Op<View> {
        // Their side of a merge was never shown, and has no mode of its own.
        let look = self
            .store
            .history
            .last_look(&version.id)
            .map_err(failed)?
            .unwrap_or_else(|| Look {
                parent: dir,
                name: name.clone(),
                kind: Kind::File,
                mode: 0o400,
                uid: self.user,
                gid: 0,
                version: Some(version.id),
                target: None,
                listed: false,
            });
        Ok(View {
            key: Key::Old(dir, version.id),
            look: Some(look),
            since: version.time,
            version: Some(version),
        })
    }

    pub fn readdir(
        &self,
        dir: Id,
        offset: u64,
        add: &mut dyn FnMut(&[u8], u64, &Entry) -> bool,
    ) -> Op<()> {
        let view = self.view(dir)?;
        let begun = self
            .table
            .lock()
            .by_ino
            .get_mut(&dir)
            .and_then(|lent| lent.listing.take());
        let listing = match begun {
            Some(listing) if offset > 0 => listing,
            _ => Arc::new(self.listing(&view)?),
        };
        let itself = self.view_entry(dir, &view);
        for (name, at) in [(".", 1), ("..", 2)] {
            if at > offset && !add(name.as_bytes(), at, &itself) {
                return Ok(());
            }
        }
        let rest = listing
            .iter()
            .enumerate()
            .map(|(index, child)| (child, index as u64 + 3))
            .skip(offset.saturating_sub(2) as usize);
        let more = rest.len() > 0;
        for ((name, child), at) in rest {
            let entry = self.lend(child.clone());
            // A snapshot's name may go, and come back for another moment.
            let name_for = if matches!(view.key, Key::Then { .. }) {
                entry.name_for
            } else {
                Duration::ZERO
            };
            if !add(
                name,
                at,
                &Entry {
                    name_for,
                    ..entry.clone()
                },
            ) {
                self.forget(entry.ino, 1);
                break;
            }
        }
        if more && let Some(lent) = self.table.lock().by_ino.get_mut(&dir) {
            lent.listing = Some(listing);
        }
        Ok(())
    }

    pub fn readlink(&self, ino: Id) -> Op<Bytes> {
        Ok(self
            .view(ino)?
            .look
            .and_then(|look| look.target)
            .ok_or(Errno::ENODATA)?)
    }

    pub fn open(&self, ino: Id, writer: bool) -> Op<Content> {
        if writer {
            return Err(Errno::EROFS.into());
        }
        let view = self.view(ino)?;
        let node = match view.key {
            Key::Then { node, .. } => Some(node),
            _ => None,
        };
        let hash = match view.version.as_ref().and_then(|version| version.hash) {
            Some(hash) => hash,
            None => self.hash_learned_since(&view)?.ok_or(Errno::ENODATA)?,
        };
        Ok(self.store.content(&hash, node)?)
    }

    /// The file may have been fetched since the kernel looked it up.
    fn hash_learned_since(&self, view: &View) -> Op<Option<Hash>> {
        let Key::Then { time, version, .. } = view.key else {
            return Ok(None);
        };
        let Some(look) = &view.look else {
            return Ok(None);
        };
        self.store.flush_notes()?;
        match self
            .store
            .history
            .child(look.parent, &look.name, time)
            .map_err(failed)?
        {
            Some((_, Some(now))) if Some(now.id) == version => Ok(now.hash),
            _ => Ok(None),
        }
    }
}

/// It sorts by time, and ends as the file's name does so that programs know how to open it.
fn version_name(version: &Version, file: &Name) -> Name {
    let time = jiff::Timestamp::from_second(version.time.seconds()).unwrap_or_default();
    let time = time.to_zoned_datetime(jiff::tz::TimeZone::system());
    let name = format!("{}_{:.12}", time.strftime("%Y-%m-%d_%H.%M.%S"), version.id);
    let extension = file
        .as_path()
        .extension()
        .filter(|extension| extension.len() <= 16)
        .unwrap_or_default();
    std::path::Path::new(&format!("{name}.x"))
        .with_extension(extension)
        .as_path()
        .into()
}
