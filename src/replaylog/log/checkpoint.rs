//! Checkpoints: status files catch up with the log, which then starts again from what is pending.

use std::{fs, io};

use parking_lot::MutexGuard;

use crate::cache::status;
use crate::replaylog::log;
use crate::replaylog::store::Store;
use crate::replaylog::store::load::BATCH;
use crate::replaylog::store::state::State;
use crate::types::Id;

impl Store {
    pub fn checkpoint(&self) -> io::Result<()> {
        let mut staged = self.staged.lock();
        staged.clear();
        self.durable.sync()?;
        let (dirs, generation) = self.begin_log_file()?;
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
        for id in staged.drain(..) {
            let state = &mut *self.state();
            let alive = state.tree().get(id).is_some_and(|dir| dir.place.is_some());
            if alive && let Some(dir) = state.disk().existing(id)? {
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
        state.journal.end_checkpoint();
        State::trim_if_large(&mut state);
        Ok(())
    }

    /// Returns the directories whose status files must be written, and the new file's generation.
    fn begin_log_file(&self) -> io::Result<(Vec<Id>, u64)> {
        let mut guard = self.state();
        let state = &mut *guard;
        state.ready()?;
        let needed = state
            .journal
            .begin_checkpoint(&state.namespace, self.clock.now())?;
        for ids in needed.chunks(BATCH) {
            MutexGuard::bump(&mut guard);
            let state = &mut *guard;
            #[cfg(test)]
            state.signals.crash_point()?;
            state
                .journal
                .carry_over(&state.namespace, self.clock.now(), ids)?;
        }
        Ok((guard.journal.dirs_to_save(), guard.journal.generation()))
    }

    fn stage_status(&self, id: Id) -> io::Result<bool> {
        let mut state = self.state();
        if state.tree().get(id).is_none_or(|dir| dir.place.is_none()) {
            return Ok(false);
        }
        state.load(id)?;
        // Made under the lock, or it could appear in a directory that is being removed.
        let file = status::stage(state.disk().dir(id)?)?;
        let children = state.tree().child_ids(id);
        drop(state);
        // What changes between two batches is in the new log file, which overrules the status file.
        let entries = children.chunks(BATCH).flat_map(|ids| {
            let state = self.state();
            let nodes = ids.iter().filter_map(|id| state.tree().get(*id));
            let stayed = nodes.filter(|node| node.place.is_some() && node.parent() == id);
            Vec::from_iter(stayed.cloned())
        });
        if let Err(error) = status::write(&file, id, entries) {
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
