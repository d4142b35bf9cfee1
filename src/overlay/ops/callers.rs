//! Which process a request comes from. The kernel names only the thread, and an editor may save on
//! another thread than it read on.

use std::fs;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use crate::cache::Process;

/// A thread's id is not used again this soon.
const TRUSTED_FOR: Duration = Duration::from_secs(1);
const MAX_REMEMBERED: usize = 256;

#[derive(Default)]
pub struct Callers(Mutex<FxHashMap<u32, (Instant, Option<Process>)>>);

impl Callers {
    /// `None` if the thread is hidden from us, as in another namespace.
    pub fn process_of(&self, thread: u32) -> Option<Process> {
        if let Some((read, process)) = self.0.lock().get(&thread)
            && read.elapsed() < TRUSTED_FOR
        {
            return *process;
        }
        let process = read_process(thread);
        let mut known = self.0.lock();
        if known.len() >= MAX_REMEMBERED {
            known.clear();
        }
        known.insert(thread, (Instant::now(), process));
        process
    }
}

fn read_process(thread: u32) -> Option<Process> {
    /// Counted from the field after the program's name, which may hold anything.
    const START_TIME: usize = 19;
    let read = |path: String| Some(String::from_utf8_lossy(&fs::read(path).ok()?).into_owned());
    let status = read(format!("/proc/{thread}/status"))?;
    let pid = status
        .lines()
        .find_map(|line| line.strip_prefix("Tgid:"))?
        .trim()
        .parse()
        .ok()?;
    let stat = read(format!("/proc/{pid}/task/{pid}/stat"))?;
    let started = stat
        .rsplit_once(')')?
        .1
        .split_whitespace()
        .nth(START_TIME)?
        .parse()
        .ok()?;
    Some(Process { pid, started })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn all_threads_of_a_process_are_one_caller() {
        let own = || {
            Callers::default()
                .process_of(nix::unistd::gettid().as_raw().cast_unsigned())
                .unwrap()
        };
        assert_eq!(own(), std::thread::spawn(own).join().unwrap());
        assert_eq!(own().pid, std::process::id());
        assert_eq!(Callers::default().process_of(0), None);
    }
}
