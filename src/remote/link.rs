//! The link's state, and the probes that move it.

use std::collections::VecDeque;
use std::path::Path;
use std::sync::{Arc, OnceLock, Weak};
use std::thread::{self, ThreadId};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::backend::{Backend, Failure, Family, Mount, Probed, Request};
use super::identity::{MANY_FILES, Verdict};
use super::pace::Pace;
use super::reconnect::{Alarm, Backoff};
use super::{Error, Link, Listener, Memory, Settings};
use crate::types::{Bytes, Clock};

const BY_COMMAND: &str = "disconnected by command";
const ASLEEP: &str = "the machine is going to sleep";
/// Less than logind waits.
const LEAVING: Duration = Duration::from_secs(3);

/// The share, as far as it can be reached and trusted. Paths are relative to its root. All calls
/// block.
pub struct Remote {
    pub(super) backend: Arc<dyn Backend>,
    pub(super) settings: Settings,
    pub(super) clock: Arc<dyn Clock>,
    pub(super) state: Mutex<State>,
    pub(super) changed: Condvar,
    pub(super) pace: Pace,
    /// The path at which stashfs itself mounts the share, and the address that the user gave.
    address: OnceLock<(String, String)>,
}

pub(super) struct State {
    pub link: Link,
    why: String,
    memory: Memory,
    /// What the last probe approved. While online, `None` means that first contact is still to
    /// come.
    pub mount: Option<Mount>,
    pub stopped: bool,
    /// The machine is about to sleep or to shut down, which a call on the share could prevent.
    pub asleep: bool,
    probes_begun: u64,
    probes_ended: u64,
    pub backoff: Backoff,
    pub alarm: Option<Arc<Alarm>>,
    listener: Option<Weak<dyn Listener>>,
    /// The newest link and memory that the listener has been or will be told.
    told_link: Link,
    told_memory: Memory,
    /// A notice stays here until the listener has returned from it.
    notices: VecDeque<Notice>,
    teller: Option<ThreadId>,
}

#[derive(Clone)]
enum Notice {
    Memory(Memory),
    Link(Link, String),
}

/// Leave to make one call.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Pass {
    pub session: u64,
    pub mount: Mount,
}

type Guard<'a> = MutexGuard<'a, State>;

impl Remote {
    pub fn new(
        backend: Arc<dyn Backend>,
        settings: Settings,
        memory: Memory,
        clock: Arc<dyn Clock>,
    ) -> Arc<Self> {
        let (link, why) = match &memory.held {
            _ if memory.disconnected => (Link::Disconnected, BY_COMMAND.into()),
            Some(why) => (Link::Held, why.clone()),
            None => (Link::Online, String::new()),
        };
        let state = State {
            link,
            why,
            told_link: link,
            told_memory: memory.clone(),
            memory,
            mount: None,
            stopped: false,
            asleep: false,
            probes_begun: 0,
            probes_ended: 0,
            backoff: Backoff::default(),
            alarm: None,
            listener: None,
            notices: VecDeque::new(),
            teller: None,
        };
        Arc::new(Self {
            backend,
            settings,
            clock,
            state: Mutex::new(state),
            changed: Condvar::new(),
            pace: Pace::default(),
            address: OnceLock::new(),
        })
    }

    pub fn listen(&self, listener: Weak<dyn Listener>) {
        self.backend.listen(listener.clone());
        self.state.lock().listener = Some(listener);
    }

    /// Ends all calls, now and later. Never waits for the share.
    pub fn stop(&self) {
        let mut state = self.state.lock();
        state.stopped = true;
        self.backend.abandon();
        self.wake(&state);
    }

    pub fn link(&self) -> Link {
        self.state.lock().link
    }

    pub fn is_online(&self) -> bool {
        self.link() == Link::Online
    }

    pub fn is_slow(&self) -> bool {
        self.pace.is_slow()
    }

    /// Why the link is not online, for people.
    pub fn why(&self) -> String {
        self.state.lock().why.clone()
    }

    /// Has reasons name the share by its address, since `path` means nothing to the user.
    pub fn set_address(&self, path: String, address: String) {
        let _ = self.address.set((path, address));
    }

    /// As the mount table had it when the directory was last reached.
    pub fn fs_type(&self) -> Option<String> {
        self.state
            .lock()
            .memory
            .identity
            .as_ref()
            .map(|identity| identity.fs_type.clone())
    }

    /// rclone can only write a file from its beginning.
    pub fn writes_only_whole_files(&self) -> bool {
        self.state
            .lock()
            .mount
            .is_some_and(|mount| mount.family == Family::Rclone)
    }

    /// Whether the protocol has a way to copy a file on the server. The server may still lack it.
    pub fn may_copy(&self) -> bool {
        let mount = self.state.lock().mount;
        mount.is_some_and(|mount| matches!(mount.family, Family::Nfs | Family::Smb))
    }

    /// Whether the share may be no more than the empty directory on which it should have been
    /// mounted.
    pub fn is_provisional(&self) -> bool {
        self.state.lock().memory.provisional
    }

    /// The volumes below the share whose contents the request is about.
    pub(super) fn volumes_holding(&self, request: &Request) -> Vec<Bytes> {
        let is_listing = matches!(request, Request::List { .. });
        let holds =
            |volume: &Path, path: &Path| path.starts_with(volume) && (is_listing || path != volume);
        let state = self.state.lock();
        let volumes = state.memory.volumes.iter();
        volumes
            .filter(|volume| {
                request
                    .paths()
                    .iter()
                    .any(|path| holds(volume.as_path(), path))
            })
            .cloned()
            .collect()
    }

    pub(super) fn forget_volume(&self, path: &Bytes) {
        let mut state = self.state.lock();
        state.memory.volumes.retain(|volume| volume != path);
        self.tell(&mut state);
    }

    /// How long calls have been outstanding with no sign of life. Zero when idle.
    pub fn silent_for(&self) -> Duration {
        self.backend.silent_for()
    }

    /// Probes now, unless disconnected. Ends an outage or a hold if the right share is there.
    pub fn check(&self) -> Result<(), Error> {
        self.probe(false)
    }

    pub fn disconnect(&self) {
        let mut state = self.state.lock();
        state.memory.disconnected = true;
        self.backend.abandon();
        self.set_link(&mut state, Link::Disconnected, BY_COMMAND.into());
        self.tell(&mut state);
    }

    /// Ends all calls, and starts none until [`Self::wake_up`]. It waits a moment for them to leave
    /// the kernel.
    pub fn fall_asleep(&self) {
        let mut state = self.state.lock();
        state.asleep = true;
        if state.link == Link::Online {
            self.set_link(&mut state, Link::Offline, ASLEEP.into());
        }
        self.backend.abandon();
        self.tell(&mut state);
        drop(state);
        self.backend.await_abandoned(LEAVING);
    }

    pub fn wake_up(&self) {
        let mut state = self.state.lock();
        state.asleep = false;
        state.backoff = Backoff::default();
        self.wake(&state);
        // With `reconnect=manual`, only a link that the sleep itself took down comes back unasked.
        let needs_probe = !self.settings.auto_reconnect && state.why == ASLEEP;
        drop(state);
        if needs_probe {
            let _ = self.check();
        }
    }

    /// Ends a disconnection and probes. `accept` takes whatever is there, short of a bare mount
    /// point, as the share.
    pub fn reconnect(&self, accept: bool) -> Result<(), Error> {
        let mut state = self.state.lock();
        state.backoff = Backoff::default();
        if std::mem::take(&mut state.memory.disconnected) {
            // The listener hears only of the state that the probe finds.
            let (link, why) = match &state.memory.held {
                Some(why) => (Link::Held, why.clone()),
                None => (Link::Offline, "reconnecting".into()),
            };
            state.link = link;
            state.why = why;
        }
        drop(state);
        self.probe(accept)
    }

    /// Asks for [`Listener::changed`] on this directory. Watches lapse, so ask again with each
    /// listing.
    pub fn watch(&self, dir: &Path) {
        let mount = self.state.lock().mount;
        if let Some(mount) = mount {
            self.backend.watch(mount, dir);
        }
    }

    /// Waits for first contact, or makes it, and for what it learnt to be stored.
    pub(super) fn admit(&self) -> Result<Pass, Error> {
        let begun = Instant::now();
        let mut state = self.state.lock();
        while state.link == Link::Online && !state.stopped {
            let unstored = state
                .notices
                .iter()
                .any(|notice| matches!(notice, Notice::Memory(_)));
            match state.mount {
                Some(_) if unstored && state.teller != Some(thread::current().id()) => {
                    self.changed.wait(&mut state)
                }
                Some(mount) => {
                    return Ok(Pass {
                        session: self.backend.session(),
                        mount,
                    });
                }
                None if state.probes_begun == state.probes_ended => self.look(&mut state, false),
                None => {
                    let left = self.settings.timeout.saturating_sub(begun.elapsed());
                    if self.changed.wait_for(&mut state, left).timed_out() {
                        break;
                    }
                }
            }
        }
        Err(Error::Unreachable)
    }

    /// Takes the link offline, unless the news is from a session that has already ended.
    pub(super) fn go_offline(&self, session: u64, why: String) {
        let mut state = self.state.lock();
        if session == self.backend.session() {
            self.set_link(&mut state, Link::Offline, why);
            self.tell(&mut state);
        }
    }

    /// Notes that the root has an entry, so that its emptiness is suspect again.
    pub(super) fn saw_entry(&self, session: u64) {
        let mut state = self.state.lock();
        if state.memory.empty_accepted && session == self.backend.session() {
            state.memory.empty_accepted = false;
            self.tell(&mut state);
        }
    }

    /// Whether an empty root would be a surprise.
    pub(super) fn expects_files(&self) -> bool {
        let state = self.state.lock();
        if state.memory.empty_accepted {
            return false;
        }
        let listener = state.listener.clone();
        drop(state);
        listener
            .and_then(|weak| weak.upgrade())
            .is_some_and(|listener| listener.known_files() >= MANY_FILES)
    }

    /// Probes run one at a time. A caller may share one that began after it came, never an earlier
    /// one.
    fn probe(&self, accept: bool) -> Result<(), Error> {
        let mut state = self.state.lock();
        let earlier = state.probes_begun;
        loop {
            if state.stopped || state.asleep || state.link == Link::Disconnected {
                return Err(Error::Unreachable);
            }
            if state.probes_ended > earlier && !accept {
                self.tell(&mut state);
                break;
            }
            if state.probes_begun == state.probes_ended {
                self.look(&mut state, accept);
                break;
            }
            self.changed.wait(&mut state);
        }
        if state.link == Link::Online && !state.stopped {
            Ok(())
        } else {
            Err(Error::Unreachable)
        }
    }

    fn look(&self, state: &mut Guard, accept: bool) {
        state.probes_begun += 1;
        let session = self.backend.session();
        let (seen, expect_files) = MutexGuard::unlocked(state, || {
            // Files that we sent or removed during the look must not count against an empty root.
            let before = self.expects_files();
            let seen = self.backend.probe(session);
            (seen, before && self.expects_files())
        });
        state.probes_ended += 1;
        if session == self.backend.session() {
            self.apply_probe(state, seen, expect_files, accept);
        }
        self.changed.notify_all();
        self.tell(state);
    }

    fn apply_probe(
        &self,
        state: &mut State,
        seen: Result<Probed, Failure>,
        expect_files: bool,
        accept: bool,
    ) {
        let why = match seen {
            Ok(seen) => match state.memory.judge(&seen, expect_files, accept) {
                Verdict::Approved => {
                    state.mount = Some(seen.mount);
                    return self.set_link(state, Link::Online, String::new());
                }
                Verdict::Held(why) => return self.set_link(state, Link::Held, why),
                Verdict::Offline(why) => why,
            },
            Err(Failure::Lost(why)) => why,
            Err(Failure::Errno(errno)) => format!("the share cannot be read: {}", errno.desc()),
            Err(_) => "the worker process ended unexpectedly".into(),
        };
        match state.memory.held.clone() {
            Some(why) => self.set_link(state, Link::Held, why),
            None => self.set_link(state, Link::Offline, why),
        }
    }

    fn set_link(&self, state: &mut State, link: Link, why: String) {
        let now = self.clock.elapsed();
        match (state.link == Link::Online, link == Link::Online) {
            (true, true) => return,
            (true, false) => {
                state.mount = None;
                state.backoff.went_down(now);
                self.backend.abandon();
            }
            (false, true) => state.backoff.came_up(now),
            (false, false) => state.backoff.failed(now),
        }
        state.link = link;
        state.why = match self.address.get() {
            Some((path, address)) if link == Link::Offline && why.contains(path) => {
                format!("no connection to {address}")
            }
            _ => why,
        };
        self.wake(state);
    }

    fn wake(&self, state: &State) {
        self.changed.notify_all();
        if let Some(alarm) = &state.alarm {
            alarm.notify();
        }
    }

    /// Returns once the listener knows the present state. One thread tells it at a time, so that an
    /// old memory cannot overwrite a newer one.
    fn tell(&self, state: &mut Guard) {
        if state.told_memory != state.memory {
            let memory = state.memory.clone();
            state.told_memory = memory.clone();
            state.notices.push_back(Notice::Memory(memory));
        }
        if state.told_link != state.link {
            let notice = Notice::Link(state.link, state.why.clone());
            state.told_link = state.link;
            state.notices.push_back(notice);
        }
        let me = thread::current().id();
        while let Some(notice) = state.notices.front().cloned() {
            match state.teller {
                // The listener has called back in. The loop further up this stack delivers the
                // rest.
                Some(teller) if teller == me => return,
                Some(_) => self.changed.wait(state),
                None => {
                    state.teller = Some(me);
                    let listener = state.listener.clone();
                    MutexGuard::unlocked(state, || {
                        match (listener.and_then(|weak| weak.upgrade()), notice) {
                            (Some(listener), Notice::Memory(memory)) => listener.remember(memory),
                            (Some(listener), Notice::Link(link, why)) => {
                                listener.link_changed(link, &why)
                            }
                            (None, _) => {}
                        }
                    });
                    state.notices.pop_front();
                    state.teller = None;
                    self.changed.notify_all();
                }
            }
        }
    }
}
