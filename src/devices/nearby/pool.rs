//! The connections to one device. An idle one sends nothing.

use std::time::Instant;

use parking_lot::{Condvar, Mutex};

use super::answer::IDLE_LIMIT;
use super::link::Outgoing;

pub struct Pool {
    most: usize,
    links: Mutex<Links>,
    returned: Condvar,
}

#[derive(Default)]
struct Links {
    /// With the time of their last use.
    idle: Vec<(Outgoing, Instant)>,
    lent: usize,
}

impl Pool {
    pub fn new(most: usize) -> Self {
        Self {
            most,
            links: Mutex::default(),
            returned: Condvar::new(),
        }
    }

    pub fn clear(&self) {
        self.links.lock().idle.clear();
    }

    /// A connection on which a talk has failed is not used again.
    pub fn lend<T, E>(
        &self,
        dial: impl FnOnce() -> Result<Outgoing, E>,
        talk: impl FnOnce(&mut Outgoing) -> Result<T, E>,
    ) -> Result<T, E> {
        let mut links = self.links.lock();
        self.returned
            .wait_while(&mut links, |links| links.lent == self.most);
        links.lent += 1;
        links
            .idle
            .retain(|(_, used)| used.elapsed() < IDLE_LIMIT / 2);
        let idle = links.idle.pop();
        drop(links);

        let link = idle.map_or_else(dial, |(link, _)| Ok(link));
        let outcome = link.and_then(|mut link| Ok((talk(&mut link)?, link)));

        let mut links = self.links.lock();
        links.lent -= 1;
        self.returned.notify_one();
        let (answer, link) = outcome?;
        links.idle.push((link, Instant::now()));
        Ok(answer)
    }
}
