//! The real backend: a worker process that is killed and replaced when the share hangs.
//!
//! A thread stuck in a file system can outlast SIGKILL, and its process keeps its descriptors
//! meanwhile. The worker holds nothing that the daemon or its successor needs.

mod automount;
mod exchange;
mod process;
mod serve;

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use self::process::Process;
pub use self::serve::worker_main;
use super::backend::{Backend, Failure, Family, Mount, Probed, Reply, Request, Stream};
use super::wire::{Instruction, Watch};
use super::{Listener, mounts};
use crate::types::shown;

/// The first argument of a worker process.
pub const WORKER_ARG: &str = "--share-worker";

/// With this many killed workers stuck in one mount, no more are started for it.
const MAX_STUCK: usize = 6;
/// How many timeouts one call may stay silent while the share answers others. It doubles each time
/// that it runs out, since the call may have been a huge listing, of which sshfs shows nothing
/// until it has it all.
const PATIENCE: std::ops::RangeInclusive<u32> = 6..=192;
/// How long a call waits for a killed worker that may still change its path. Most are gone at once.
const DYING: Duration = Duration::from_millis(500);

/// Neither this nor the backend touches the share from the calling process. The worker starts with
/// the first call.
pub fn worker(share: &Path, timeout: Duration) -> Arc<dyn Backend> {
    let share = std::path::absolute(share).unwrap_or_else(|_| share.into());
    let workers = Workers {
        resolved: share.clone(),
        patience: *PATIENCE.start(),
        killed: Vec::new(),
        listener: None,
    };
    Arc::new(Supervisor {
        share,
        timeout,
        session: AtomicU64::new(0),
        workers: Mutex::new(workers),
        current: Mutex::default(),
    })
}

struct Supervisor {
    share: PathBuf,
    timeout: Duration,
    session: AtomicU64,
    /// Held while a worker starts, and taken before `current`.
    workers: Mutex<Workers>,
    current: Mutex<Option<Arc<Process>>>,
}

struct Workers {
    /// Where the share's path led at the last probe.
    resolved: PathBuf,
    patience: u32,
    /// Killed workers that are not gone yet.
    killed: Vec<Arc<Process>>,
    listener: Option<Weak<dyn Listener>>,
}

impl Supervisor {
    /// The running worker, or a new one.
    fn process(&self, session: u64) -> Result<Arc<Process>, Failure> {
        let mut workers = self.workers.lock();
        let ended = {
            let mut current = self.current.lock();
            if session != self.session() {
                return Err(Failure::Interrupted);
            }
            if let Some(process) = current.as_ref()
                && process.is_usable()
            {
                return Ok(Arc::clone(process));
            }
            current.take()
        };
        if let Some(process) = ended {
            process.kill(None);
            if process.ran_out_of_patience() {
                workers.patience = (workers.patience * 2).min(*PATIENCE.end());
            }
            workers.killed.push(process);
        }
        workers.killed.retain(|process| !process.is_gone());
        let mount_ids = self.mount_ids(&workers);
        if workers
            .killed
            .iter()
            .filter(|process| *process.mount_ids.lock() == mount_ids)
            .count()
            >= MAX_STUCK
        {
            let share = shown(&self.share);
            return Err(Failure::Lost(format!(
                "calls on {share} are stuck; if it stays so, mount it again"
            )));
        }
        let process = Process::spawn(
            &self.share,
            self.timeout,
            workers.patience,
            workers.listener.clone(),
        )
        .map_err(|error| Failure::Lost(format!("cannot start the worker process: {error}")))?;
        *process.mount_ids.lock() = mount_ids;
        let mut current = self.current.lock();
        *current = Some(Arc::clone(&process));
        if session != self.session() {
            process.kill(None);
        }
        Ok(process)
    }

    /// The ids of the mounts on the way to the share. A stuck worker keeps its mount's id from
    /// being used again.
    fn mount_ids(&self, workers: &Workers) -> Vec<u64> {
        let on_the_way =
            |point: &Path| self.share.starts_with(point) || workers.resolved.starts_with(point);
        mounts::table()
            .into_iter()
            .flatten()
            .filter(|mount| on_the_way(&mount.point))
            .map(|mount| mount.id)
            .collect()
    }

    /// Whether a killed worker is still in a call on the mount that this one has probed.
    fn is_stuck_in(&self, process: &Process) -> bool {
        let mount_ids = process.mount_ids.lock().clone();
        self.workers
            .lock()
            .killed
            .iter()
            .any(|killed| *killed.mount_ids.lock() == mount_ids && !killed.is_gone())
    }

    fn is_blocked(&self, mount: Mount, request: &Request) -> bool {
        let mut workers = self.workers.lock();
        workers.killed.retain(|process| !process.is_gone());
        workers
            .killed
            .iter()
            .any(|process| process.may_disturb(mount, request))
    }
}

impl Backend for Supervisor {
    fn session(&self) -> u64 {
        self.session.load(Ordering::SeqCst)
    }

    fn abandon(&self) {
        let current = self.current.lock();
        self.session.fetch_add(1, Ordering::SeqCst);
        if let Some(process) = &*current {
            process.kill(None);
        }
    }

    fn await_abandoned(&self, limit: Duration) {
        let begun = Instant::now();
        let is_any_left = || {
            let workers = self.workers.lock();
            workers
                .killed
                .iter()
                .chain(&*self.current.lock())
                .any(|process| !process.is_gone())
        };
        while is_any_left() && begun.elapsed() < limit {
            thread::sleep(DYING / 50);
        }
    }

    fn probe(&self, session: u64) -> Result<Probed, Failure> {
        let resolved = self.workers.lock().resolved.clone();
        automount::await_turn(&[&self.share, &resolved], &|| session != self.session());
        let process = self.process(session)?;
        *process.mount_ids.lock() = self.mount_ids(&self.workers.lock());
        match process.exchange(&Instruction::Probe, &mut Stream::None) {
            // rclone answers a probe by itself. Only the end of the call that it left unanswered
            // says more.
            Ok(Reply::Probed(seen))
                if seen.mount.family == Family::Rclone && self.is_stuck_in(&process) =>
            {
                Err(Failure::Lost(
                    "rclone is still waiting for its server".into(),
                ))
            }
            Ok(Reply::Probed(seen)) => {
                self.workers.lock().resolved = seen.path.as_path().into();
                Ok(*seen)
            }
            Ok(_) => Err(Failure::Interrupted),
            Err(Failure::Errno(errno)) => Err(Failure::Lost(format!(
                "{}: {}",
                shown(&self.share),
                errno.desc()
            ))),
            Err(failure) => Err(failure),
        }
    }

    fn call(
        &self,
        session: u64,
        mount: Mount,
        request: &Request,
        stream: &mut Stream,
    ) -> Result<Reply, Failure> {
        let process = self.process(session)?;
        let begun = Instant::now();
        while self.is_blocked(mount, request) {
            if begun.elapsed() > DYING || session != self.session() {
                return Err(Failure::Blocked);
            }
            thread::sleep(DYING / 50);
        }
        process.exchange(&Instruction::Call(mount, Box::new(request.clone())), stream)
    }

    fn silent_for(&self) -> Duration {
        self.current
            .lock()
            .as_ref()
            .map_or(Duration::ZERO, |process| process.silent_for())
    }

    fn listen(&self, listener: Weak<dyn Listener>) {
        self.workers.lock().listener = Some(listener);
    }

    fn watch(&self, mount: Mount, dir: &Path) {
        // inotify sees no other client's changes on a network mount.
        if let Some(process) = self.current.lock().as_ref()
            && mount.family.is_attached()
        {
            process.watch(&Watch {
                mount,
                dir: dir.into(),
            });
        }
    }
}

impl Drop for Supervisor {
    fn drop(&mut self) {
        self.abandon();
    }
}
