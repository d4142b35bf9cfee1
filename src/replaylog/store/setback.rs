//! Noticing that the share has lost many files at once, or has gone back to a backup.

use std::io;
use std::path::Path;
use std::time::Duration;

use super::Store;
use super::state::{By, State};
use crate::history::Loss;
use crate::replaylog::log::record::{Item, MountMetadata, Setback};
use crate::types::{Time, common_ancestor};

/// Fewer files are a colleague's ordinary work.
pub const MANY_LOSSES: usize = 10;
/// Losses that are noticed this close together are one.
const GAP: Duration = Duration::from_secs(60);
const SHOWN_FOR: Duration = Duration::from_secs(3 * 86_400);
const MILLISECOND: i64 = 1_000_000;

impl Store {
    /// Looks at what history has learned of losses, and reports them if they are many.
    pub fn notice_setback(&self) -> io::Result<()> {
        if !self.history.take_news_of_losses() {
            return Ok(());
        }
        let since = self.state().metadata().losses_accepted;
        let mut losses = self.history.last_losses(since, GAP)?;
        // A repository removes many of its own files whenever it is packed.
        losses.retain(|loss| loss.is_file && !self.state().is_in_repository(&loss.path));
        let Some(setback) = setback_of(&losses) else {
            return Ok(());
        };
        let mut state = self.state();
        let known = state.metadata().setback.as_deref();
        if known == Some(&setback) {
            return Ok(());
        }
        let mut items = Vec::new();
        if known.is_none_or(|known| known.before != setback.before) {
            let detail = format!(
                "many files were removed on the share, or went back in time; `stashfs restore` with `--lost --at {}` undoes that",
                setback.when()
            );
            items.push(state.event("setback", setback.path.as_path(), detail));
        }
        items.push(Item::MountMetadata(MountMetadata {
            setback: Some(Box::new(setback)),
            ..state.metadata().clone()
        }));
        state.commit(By::Us, items)?;
        Ok(())
    }
}

impl State {
    fn is_in_repository(&self, path: &Path) -> bool {
        let nearest = path.ancestors().find_map(|dir| self.on_share(dir));
        nearest.is_some_and(|dir| self.tree().is_in_repository(dir.id))
    }

    /// The setback that the user should still hear of.
    pub fn setback(&self) -> Option<&Setback> {
        let setback = self.metadata().setback.as_deref()?;
        (setback.before.distance(self.now()) < SHOWN_FOR).then_some(setback)
    }

    /// The user has undone the setback, or agrees with it.
    pub fn end_setback(&mut self) -> io::Result<()> {
        let now = self.now();
        self.set_metadata(|metadata| {
            metadata.setback = None;
            metadata.losses_accepted = now;
        })
    }
}

impl Setback {
    /// `before`, as `--at` takes it. Without a fraction it would mean the end of that second.
    pub fn when(&self) -> String {
        let time = jiff::Timestamp::from_nanosecond(self.before.0.into()).unwrap_or_default();
        format!("{time:.3}")
    }
}

/// `losses` are newest first.
fn setback_of(losses: &[Loss]) -> Option<Setback> {
    if losses.len() < MANY_LOSSES {
        return None;
    }
    let first = losses.last()?;
    let older = losses.iter().filter(|loss| loss.went_back).count();
    Some(Setback {
        path: common_ancestor(losses.iter().map(|loss| &loss.path))
            .as_path()
            .into(),
        before: Time((first.time.0 - 1) / MILLISECOND * MILLISECOND),
        removed: (losses.len() - older) as u64,
        older: older as u64,
    })
}
