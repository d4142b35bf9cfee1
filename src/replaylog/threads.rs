//! Ways for threads to wait for each other without waking while nothing happens.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

/// Wakes one background thread.
#[derive(Default)]
pub struct Notifier(Mutex<bool>, Condvar);

impl Notifier {
    pub fn notify(&self) {
        let was_rung = std::mem::replace(&mut *self.0.lock(), true);
        if !was_rung {
            self.1.notify_one();
        }
    }

    /// Returns whether it rang.
    pub fn wait(&self, limit: Option<Duration>) -> bool {
        let mut rung = self.0.lock();
        match limit {
            Some(limit) => {
                self.1.wait_while_for(&mut rung, |rung| !*rung, limit);
            }
            None => self.1.wait_while(&mut rung, |rung| !*rung),
        }
        std::mem::take(&mut *rung)
    }
}

/// Wakes everybody who waits for something to happen again.
#[derive(Default)]
pub struct Counter(Mutex<u64>, Condvar);

impl Counter {
    pub fn get(&self) -> u64 {
        *self.0.lock()
    }

    pub fn raise(&self) {
        *self.0.lock() += 1;
        self.1.notify_all();
    }

    pub fn wait_past_without_limit(&self, seen: u64) {
        self.1
            .wait_while(&mut self.0.lock(), |count| *count == seen);
    }

    pub fn wait_past(&self, seen: u64, limit: Duration) {
        self.1
            .wait_while_for(&mut self.0.lock(), |count| *count == seen, limit);
    }
}

type Task = Box<dyn FnOnce() + Send>;

#[derive(Default)]
struct Queue {
    tasks: VecDeque<Task>,
    idle_threads: usize,
}

/// Threads for tasks that block. Each task gets one at once, and idle ones end.
#[derive(Default)]
pub struct ThreadPool {
    queue: Mutex<Queue>,
    handed: Condvar,
    /// Its threads give way to programs when the processor is busy.
    is_background: bool,
}

impl ThreadPool {
    const IDLE: Duration = Duration::from_secs(5);

    pub fn background() -> Self {
        Self {
            is_background: true,
            ..Self::default()
        }
    }

    pub fn run(self: &Arc<Self>, task: impl FnOnce() + Send + 'static) {
        let mut queue = self.queue.lock();
        queue.tasks.push_back(Box::new(task));
        if queue.tasks.len() <= queue.idle_threads {
            self.handed.notify_one();
            return;
        }
        drop(queue);
        let pool = self.clone();
        if let Err(error) = std::thread::Builder::new()
            .name("stashfs-task".into())
            .spawn(move || pool.serve())
        {
            tracing::warn!("cannot start a thread, so a task waits for the next free one: {error}");
        }
    }

    fn serve(&self) {
        if self.is_background {
            // SAFETY: the call takes plain numbers. On Linux it concerns this thread alone, and may
            // fail without harm.
            unsafe { libc::setpriority(libc::PRIO_PROCESS, 0, 10) };
        }
        let mut queue = self.queue.lock();
        let mut until = Instant::now() + Self::IDLE;
        loop {
            if let Some(task) = queue.tasks.pop_front() {
                parking_lot::MutexGuard::unlocked(&mut queue, task);
                until = Instant::now() + Self::IDLE;
            } else if Instant::now() >= until {
                return;
            } else {
                queue.idle_threads += 1;
                self.handed.wait_until(&mut queue, until);
                queue.idle_threads -= 1;
            }
        }
    }
}
