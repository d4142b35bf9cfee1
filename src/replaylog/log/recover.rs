//! From what is on disk to a running state, after a clean stop, a kill or a loss of power.

use std::collections::BTreeSet;
use std::fs;
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::sync::Arc;

use rustc_hash::FxHashSet;

use super::Log;
use super::image::Image;
use super::journal::Journal;
use super::record::{Boot, Item, MountMetadata};
use crate::cache::{Attrs, Base, Home, Node, OpenDirs, Place, Problem, Rules, stamp_of};
use crate::replaylog::settings::Settings;
use crate::replaylog::store::load::BATCH;
use crate::replaylog::store::namespace::Namespace;
use crate::replaylog::store::state::{By, State};
use crate::types::{Clock, Hash, Id, Kind, Name, Time, VersionId};

/// More ids than can be given out between two syncs of the log.
const ID_GAP: u64 = 1 << 24;

pub fn recover(
    home: Arc<Home>,
    settings: Arc<Settings>,
    clock: Arc<dyn Clock>,
    mut image: Image,
    rules: Rules,
    applied: u64,
) -> io::Result<State> {
    let dir = home.path();
    let session = home.session()?;
    let log_lost = image.number < applied || (image.number == 0 && image.generation > 1);
    let damaged = log_lost || !image.damaged.is_empty();
    let power_lost = damaged
        || image
            .metadata
            .session
            .as_ref()
            .is_some_and(|last| *last != session);
    for generation in &image.damaged {
        // Best effort: on a full disk, starting matters more than the copy.
        let _ = fs::copy(
            super::path(&dir, *generation),
            dir.join(format!("damaged-log.{generation}")),
        );
    }
    if image.number == 0 && log_lost {
        // Status files hold ids that nothing else remembers.
        image.totals.next_id = (clock.now().0 / 1000).unsigned_abs();
    }
    image.totals.next_id = image.totals.next_id.max(Id::ROOT.0 + 1);
    if power_lost {
        image.totals.next_id += ID_GAP;
    }
    sweep_partial(&home, power_lost)?;
    let number = image.number.max(applied);
    let log = Log::open(dir, image.generation, image.end, number, settings.reserve)?;
    let Image {
        tree,
        metadata,
        totals,
        notes,
        logged,
        changed,
        outdated,
        begun,
        rename,
        time,
        ..
    } = image;
    let journal = Journal::new(log, totals.next_id, outdated, begun, notes);
    let namespace = Namespace::new(tree, OpenDirs::new(home.root.clone()), metadata, totals);
    let mut state = State::new(journal, namespace, rules, settings, clock, home)?;
    if let Some(rename) = rename
        && let Err(error) = state.finish_rename(&rename, power_lost)
    {
        tracing::warn!("cannot finish an interrupted rename in the cache: {error}");
    }
    state.home.clear_scratch()?;
    // If this start is cut short, the next one has to do the checks.
    let logged_session = if power_lost {
        "unchecked".into()
    } else {
        session.clone()
    };
    let metadata = state.metadata_at_start(logged_session, power_lost, time)?;
    state.log_start(metadata, damaged)?;
    if power_lost {
        // Loading takes up what is on disk, after which the nodes no longer say what the log did.
        let before = BeforePowerLoss::of(&state, changed);
        state.load_known_dirs(&logged)?;
        state.check_after_power_loss(&before)?;
        state.set_metadata(|metadata| metadata.session = Some(session))?;
    } else {
        state.load_known_dirs(&logged)?;
    }
    state.schedule_pending();
    Ok(state)
}

/// What the log says of the files that a loss of power may have torn.
struct BeforePowerLoss {
    /// Since the last checkpoint began.
    changed: BTreeSet<Id>,
    /// Those of them that were cached copies of their base.
    clean: BTreeSet<Id>,
    edited: Vec<Id>,
}

impl BeforePowerLoss {
    fn of(state: &State, changed: FxHashSet<Id>) -> Self {
        let is_clean = |id: &Id| {
            state
                .tree()
                .get(*id)
                .is_some_and(|node| node.cached.is_some() && !node.is_edited())
        };
        let clean = changed.iter().copied().filter(is_clean).collect();
        let edited = state
            .tree()
            .pending()
            .filter(|node| node.cached.is_some() && node.is_edited());
        Self {
            changed: changed.into_iter().collect(),
            clean,
            edited: edited.map(|node| node.id).collect(),
        }
    }
}

/// `last` is what the previous daemon left.
fn this_boot(last: &MountMetadata, now: Time) -> io::Result<Boot> {
    let id = crate::cache::boot_id()?;
    if id == last.boot.id {
        return Ok(Boot {
            lost_uses: last.boot.lost_uses || last.session.is_some(),
            ..last.boot.clone()
        });
    }
    let uptime = nix::time::clock_gettime(nix::time::ClockId::CLOCK_BOOTTIME)?;
    Ok(Boot {
        id,
        time: Time::new(now.seconds() - uptime.tv_sec() - 1, 0),
        lost_uses: false,
    })
}

/// Removes the unfinished new versions of large files that cannot be trusted, or that nobody came
/// back for.
fn sweep_partial(home: &Home, power_lost: bool) -> io::Result<()> {
    const FORGOTTEN: std::time::Duration = std::time::Duration::from_secs(7 * 86_400);
    for entry in fs::read_dir(home.partial())? {
        let entry = entry?;
        let is_old = || {
            entry
                .metadata()
                .and_then(|about| about.modified())
                .is_ok_and(|at| at.elapsed().is_ok_and(|age| age > FORGOTTEN))
        };
        if entry.file_name().as_encoded_bytes().contains(&b'-') && (power_lost || is_old()) {
            fs::remove_file(entry.path())?;
        }
    }
    Ok(())
}

fn root(state: &State) -> io::Result<Node> {
    let about = state.home.root.metadata()?;
    let place = Place::new(Id::ROOT, Name::default());
    let stamp = stamp_of(&about);
    let access = (about.mode() & 0o7777, about.uid(), about.gid());
    let base = Base::bare(place.clone(), stamp, access);
    let attrs = Attrs {
        ctime: Time::new(about.ctime(), about.ctime_nsec()),
        ..base.attrs()
    };
    Ok(Node {
        base: Some(base),
        ..Node::new(Id::ROOT, Kind::Dir, place, attrs)
    })
}

impl State {
    /// `last_record` is the time of the last record that survived.
    fn metadata_at_start(
        &mut self,
        session: String,
        power_lost: bool,
        last_record: Time,
    ) -> io::Result<MountMetadata> {
        let mut metadata = self.metadata().clone();
        metadata.session = Some(session);
        if power_lost {
            // File times come from the kernel's clock, whatever ours is.
            metadata.doubt_before = Some(std::time::SystemTime::now().into());
            metadata.doubt_since.get_or_insert(last_record);
        }
        if metadata.mark.is_empty() {
            metadata.mark = format!("{:.12}", VersionId(self.unique()));
        }
        metadata.boot = this_boot(self.metadata(), self.clock.now())?;
        Ok(metadata)
    }

    fn log_start(&mut self, metadata: MountMetadata, log_is_damaged: bool) -> io::Result<()> {
        let mut items = vec![Item::MountMetadata(metadata)];
        let has_root = self
            .tree()
            .get(Id::ROOT)
            .is_some_and(|root| root.is_dir() && root.place.is_some() && root.base.is_some());
        if !has_root {
            items.push(root(self)?.into());
        }
        if log_is_damaged {
            let detail = "the log was damaged; what could be read is kept, and unsent renames and deletions are problems";
            items.push(self.event("damage", "".as_ref(), detail));
            let moves = self
                .tree()
                .pending()
                .filter(|node| node.is_displaced() && !node.is_in_doubt());
            let why = "the log was damaged, so this change may have been undone since";
            items.extend(moves.map(|node| {
                Node {
                    problem: Problem::doubt(why),
                    ..node.clone()
                }
                .into()
            }));
        }
        self.commit(By::Us, items)
    }

    /// Every node in memory has its directory loaded, so that no status file can bring an older
    /// form of it back.
    fn load_known_dirs(&mut self, logged: &FxHashSet<Id>) -> io::Result<()> {
        let parents = self
            .tree()
            .nodes()
            .flat_map(Node::places)
            .map(|place| place.parent);
        let dirs: BTreeSet<Id> = parents.chain(self.journal.dirs_to_save()).collect();
        let mut by_depth: Vec<_> = dirs
            .into_iter()
            .map(|id| (self.tree().lineage(id).count(), id))
            .collect();
        by_depth.sort_unstable();
        for (_, id) in by_depth {
            self.load_without(id, logged)?;
        }
        Ok(())
    }

    fn check_after_power_loss(&mut self, before: &BeforePowerLoss) -> io::Result<()> {
        self.verify_suspects()?;
        for id in &before.changed {
            self.verify(*id, before.clean.contains(id))?;
        }
        // A file may have been deleted because it had been copied, and the copy has not survived.
        let is_whole = |id: &Id| {
            self.tree()
                .get(*id)
                .is_some_and(|node| node.cached.is_some() && !node.is_in_doubt())
        };
        if !before.edited.iter().all(is_whole) || self.tree().pending().any(Node::is_in_doubt) {
            let why = "it was deleted just before power was lost, and a file that was written then is incomplete";
            let changed = before.changed.iter().filter_map(|id| self.tree().get(*id));
            let deleted = changed.filter(|node| node.place.is_none() && !node.is_dir());
            let doubted = deleted
                .map(|node| {
                    Node {
                        problem: Problem::doubt(why),
                        ..node.clone()
                    }
                    .into()
                })
                .collect();
            self.commit(By::Us, doubted)?;
        }
        self.distrust_bases()
    }

    fn schedule_pending(&mut self) {
        let now = self.clock.elapsed();
        for node in self.namespace.tree().pending() {
            self.scheduler.changed(node.id, Some(node), By::Us, now);
            self.scheduler.recheck(node.id);
        }
    }

    /// Our copy of what a change replaces, or the backup that a program made of it, may be torn. So
    /// the share's is read before it goes, whatever its size.
    fn distrust_bases(&mut self) -> io::Result<()> {
        let is_trusted = |node: &&Node| {
            node.base
                .as_ref()
                .is_some_and(|base| base.hash.is_some() && !base.unsettled)
        };
        let replacing = self
            .tree()
            .pending()
            .filter(|node| node.kind == Kind::File && (node.is_edited() || node.is_displaced()));
        let mut nodes: Vec<Node> = replacing.filter(is_trusted).cloned().collect();
        for node in &mut nodes {
            if let Some(base) = &mut node.base {
                base.unsettled = true;
            }
        }
        for batch in nodes.chunks(BATCH) {
            self.commit(By::Us, batch.iter().cloned().map(Item::from).collect())?;
        }
        Ok(())
    }

    fn finish_rename(&mut self, rename: &Item, power_lost: bool) -> io::Result<()> {
        // Later renames may have outlasted their records, and brought the file back and another to
        // its new name.
        if let Item::Rename {
            to,
            exchange: false,
            ..
        } = rename
            && power_lost
            && self.disk().inode(to)?.is_some()
        {
            return Ok(());
        }
        let Item::Install { file, to, over } = rename else {
            return self.rename_on_disk(rename);
        };
        let Ok(new) = fs::metadata(self.home.scratch().join(file.as_path())) else {
            return Ok(());
        };
        let Some(node) = self.tree().at(to).cloned() else {
            return Ok(());
        };
        let found = self
            .disk()
            .open(to)
            .and_then(|old| old.metadata())
            .ok()
            .map(|about| stamp_of(&about));
        let whole = !power_lost
            || node
                .cached
                .is_some_and(|cached| cached.seal == stamp_of(&new));
        if found.is_none() || (found == *over && whole) {
            return self.rename_on_disk(rename);
        }
        // The old file was edited since, so it must not pass for an edit of the new base.
        self.put(
            By::Us,
            Node {
                base: None,
                version: None,
                ..node
            },
        )
    }

    /// Checks a file that may not have been durable when power was lost.
    fn verify(&mut self, id: Id, was_clean: bool) -> io::Result<()> {
        let Ok(mut node) = self.node(id) else {
            return Ok(());
        };
        if !node.ranges.is_empty() {
            node.ranges.clear();
            return self.put(By::Us, node);
        }
        let base = node
            .base
            .as_ref()
            .and_then(|base| base.hash.map(|hash| (hash, base.stamp.size)));
        let (Some(place), Some(cached)) = (node.place.clone(), node.cached) else {
            return Ok(());
        };
        if cached.hash.is_none() && (!node.is_in_doubt() || base.is_none()) {
            return Ok(());
        }
        let file = self.disk().open(&place)?;
        let found = Hash::from(blake3::Hasher::new().update_reader(&file)?.finalize());
        if Some(found) == cached.hash {
            return Ok(());
        }
        if base.is_some_and(|(hash, _)| hash == found) {
            node.seal(cached.seal, Some(found));
            node.problem = None;
        } else if was_clean && is_torn(&file, cached.seal.size, base)? {
            // It could also be an edit whose record was lost, so it is kept in history.
            let version = self.version(
                Some(found),
                cached.seal,
                crate::history::Origin::Local,
                &[node.version],
            );
            let event = self.event_on(
                "damage",
                id,
                "the cached copy did not survive a loss of power; it is fetched again",
            );
            node.seal(cached.seal, Some(found));
            node.problem = None;
            self.commit(By::Us, vec![Item::Version(id, version), event])?;
            return self.evict(node, true);
        } else {
            node.seal(cached.seal, None);
            node.problem = Some(Problem::torn());
        }
        self.put(By::Us, node)
    }
}

/// Whether a file looks like a copy of its base that never reached the disk: cut short at a block,
/// or with blocks of zeros. Anything else is more likely an edit, and the user decides.
fn is_torn(file: &fs::File, size: u64, base: Option<(Hash, u64)>) -> io::Result<bool> {
    const SECTOR: usize = 512;
    if base.is_some_and(|(_, whole)| size < whole) && size.is_multiple_of(SECTOR as u64) {
        return Ok(true);
    }
    let mut buffer = vec![0; 128 * SECTOR];
    for offset in (0..size).step_by(buffer.len()) {
        let part = &mut buffer[..(size - offset).min(128 * SECTOR as u64) as usize];
        file.read_exact_at(part, offset)?;
        if part
            .chunks(SECTOR)
            .any(|sector| sector.iter().all(|byte| *byte == 0))
        {
            return Ok(base.is_some_and(|(_, whole)| size == whole));
        }
    }
    Ok(false)
}
