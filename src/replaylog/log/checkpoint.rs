//! Checkpoints: status files catch up with the log, which then starts again from what is pending.

use std::{fs, io};

use super::record::{Item, Record};
use crate::cache::status;
use crate::replaylog::engine::Engine;
use crate::replaylog::log;
use crate::replaylog::store::load::BATCH;
use crate::replaylog::store::state::State;
use crate::types::Id;

/// How far the log may grow, beyond doubling, before a checkpoint is due whatever else goes on.
const GROWTH: u64 = 16 << 20;
/// Below this many nodes, memory is not worth the cost of loading a directory again.
const TRIM_ABOVE: usize = 20_000;

impl State {
    pub(in crate::replaylog) fn checkpoint_is_due(&self, idle: bool) -> bool {
        let size = self.log.size();
        let floor = self.backlog.floor;
        let behind = !self.backlog.outdated.is_empty() || !self.backlog.saving.is_empty();
        if idle && !self.backlog.used.is_empty() && floor < GROWTH {
            return true;
        }
        size > 2 * floor + GROWTH || (idle && behind && size > floor + floor / 4)
    }

    /// Begins a log file with every node that must be known without a search: the pending ones, and
    /// hard links.
    fn rotate(&mut self) -> io::Result<()> {
        let needed = self
            .tree
            .pending()
            .chain(self.tree.linked())
            .map(|node| node.id);
        let needed: Vec<Id> = [Id::ROOT].into_iter().chain(needed).collect();
        self.backlog.logged = Default::default();
        let time = self.shared.clock.now();
        let totals = self.totals;
        let mut metadata = Some(Item::MountMetadata(self.metadata.clone()));
        // The older files stay until the checkpoint ends, so a kill between two of these loses
        // nothing.
        let records = needed.chunks(BATCH).map(|ids| {
            let context = self.backlog.context(&self.tree, ids.into());
            // Only the first record carries it.
            let items = Vec::from_iter(metadata.take());
            Record {
                number: 0,
                time,
                totals,
                context,
                outdates: Vec::new(),
                items,
            }
        });
        if let Err(error) = self.log.rotate(records) {
            self.backlog.logged.clear();
            return Err(error);
        }
        self.backlog.floor = self.log.size();
        self.backlog.saving.append(&mut self.backlog.outdated);
        self.backlog.saving.append(&mut self.backlog.used);
        Ok(())
    }

    pub(in crate::replaylog) fn trim_if_large(&mut self) {
        if self.tree.len() > TRIM_ABOVE && !self.scheduler.is_held() {
            self.trim();
        }
    }
}

impl Engine {
    pub fn checkpoint(&self) -> io::Result<()> {
        let _alone = self.checkpointing.lock();
        self.durable.sync()?;
        let (dirs, generation) = {
            let mut state = self.state();
            state.ready()?;
            state.rotate()?;
            (state.backlog.saving.clone(), state.log.generation())
        };
        let mut staged = Vec::new();
        for id in dirs {
            self.keep_history_abreast();
            if self.stage_status(id)? {
                staged.push(id);
            }
        }
        // A status file may show changes made since the new log file began. Those must be durable
        // before it is.
        self.flush_notes()?;
        self.sync_disk()?;
        for id in staged {
            let state = &mut *self.state();
            let alive = state.tree.get(id).is_some_and(|dir| dir.place.is_some());
            if alive && let Some(dir) = state.disk.existing(&state.tree, id)? {
                status::publish(dir)?;
            }
        }
        self.sync_disk()?;
        for old in log::generations(&self.home.path())?
            .into_iter()
            .filter(|old| *old < generation)
        {
            fs::remove_file(log::path(&self.home.path(), old))?;
        }
        let mut state = self.state();
        for id in std::mem::take(&mut state.backlog.saving) {
            state.backlog.begun.remove(&id);
        }
        state.trim_if_large();
        Ok(())
    }

    fn stage_status(&self, id: Id) -> io::Result<bool> {
        let state = &mut *self.state();
        if state.tree.get(id).is_none_or(|dir| dir.place.is_none()) {
            return Ok(false);
        }
        state.load(id)?;
        // Made under the lock, or it could appear in a directory that is being removed.
        let file = status::stage(state.disk.dir(&state.tree, id)?)?;
        if let Err(error) = status::write(&file, id, state.tree.children(id).collect()) {
            // On a full disk, half a status file would only hold space.
            let _ = file.set_len(0);
            return Err(error);
        }
        Ok(true)
    }

    pub fn sync_disk(&self) -> io::Result<()> {
        nix::unistd::syncfs(&self.home.dir)?;
        #[cfg(test)]
        crate::cache::note_sync(&self.home.root);
        self.durable.sync()
    }
}
