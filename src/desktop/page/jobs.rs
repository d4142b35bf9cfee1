//! Actions run in threads of their own, so that a long one shows its progress while the user looks
//! at other things.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use super::words;
use crate::console::{Failure, size};
use crate::overlay::Progress;

const MOST_RUNNING: usize = 16;
const MOST_REMEMBERED: usize = 64;

/// A sentence for the user, either way.
pub type Outcome = Result<String, String>;

pub struct Job {
    pub id: u64,
    /// The key of its mount.
    folder: String,
    pub title: String,
    progress: Mutex<Progress>,
    outcome: Mutex<Option<Outcome>>,
    ended: Condvar,
}

impl Job {
    pub fn report(&self, progress: Progress) {
        *self.progress.lock() = progress;
    }

    pub fn outcome(&self) -> Option<Outcome> {
        self.outcome.lock().clone()
    }

    pub fn wait(&self, patience: Duration) -> Option<Outcome> {
        let mut outcome = self.outcome.lock();
        self.ended
            .wait_while_for(&mut outcome, |outcome| outcome.is_none(), patience);
        outcome.clone()
    }

    /// `None` until it is known how much there is to do.
    pub fn percent(&self) -> Option<u64> {
        const FILE_WEIGHT: f64 = 16_384.0;
        let progress = self.progress.lock();
        let done = progress.bytes_done as f64 + progress.files_done as f64 * FILE_WEIGHT;
        let left = progress.bytes_left as f64 + progress.files_left as f64 * FILE_WEIGHT;
        (left > 0.0).then(|| (100.0 * done / (done + left)) as u64)
    }

    pub fn what_is_left(&self) -> String {
        let progress = self.progress.lock();
        if progress.files_left == 0 {
            return String::new();
        }
        let files = words::count(progress.files_left, "file");
        format!("{files} and {} to go", size(progress.bytes_left))
    }

    fn runs(&self) -> bool {
        self.outcome.lock().is_none()
    }
}

#[derive(Default)]
pub struct Jobs(Mutex<Vec<Arc<Job>>>);

impl Jobs {
    /// `None` if too many are running.
    pub fn start(
        &self,
        folder: String,
        title: String,
        work: impl FnOnce(&Job) -> Result<String, Failure> + Send + 'static,
    ) -> Option<Arc<Job>> {
        let mut jobs = self.0.lock();
        if jobs.iter().filter(|job| job.runs()).count() >= MOST_RUNNING {
            return None;
        }
        let job = Arc::new(Job {
            id: jobs.last().map_or(1, |last| last.id + 1),
            folder,
            title,
            progress: Mutex::default(),
            outcome: Mutex::default(),
            ended: Condvar::new(),
        });
        let running = job.clone();
        let thread = std::thread::Builder::new().spawn(move || {
            let outcome = work(&running).map_err(|failure| words::failure(&failure));
            *running.outcome.lock() = Some(outcome);
            running.ended.notify_all();
        });
        thread.ok()?;
        if jobs.len() >= MOST_REMEMBERED
            && let Some(oldest) = jobs.iter().position(|job| !job.runs())
        {
            jobs.remove(oldest);
        }
        jobs.push(job.clone());
        Some(job)
    }

    pub fn outcome(&self, id: u64) -> Option<Outcome> {
        self.0.lock().iter().find(|job| job.id == id)?.outcome()
    }

    pub fn running_in(&self, folder: &str) -> Vec<Arc<Job>> {
        let mut jobs = self.0.lock().clone();
        jobs.retain(|job| job.folder == folder && job.runs());
        jobs
    }

    pub fn any_runs(&self) -> bool {
        self.0.lock().iter().any(|job| job.runs())
    }
}
