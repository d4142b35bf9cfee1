//! A share in memory that fails on demand. It starts no thread, and the same calls give the same
//! answers.

mod colleague;
mod guarded;
mod profile;
mod server;
mod tree;

use std::cell::RefCell;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};
use std::time::Duration;

use nix::errno::Errno;
use parking_lot::{MappedMutexGuard, Mutex, MutexGuard, ReentrantMutex};

pub use self::colleague::OpenFile;
use self::guarded::Calls;
pub use self::profile::Profile;
use self::server::Server;
use self::tree::Tree;
use super::backend::{Backend, Failure, Mount, Probed, Reply, Request, Stream};
use super::identity::{Identity, Source};
use super::{Listener, Open};
use crate::types::{Bytes, CLAIM, Clock, Time};

/// A write that fails half way leaves a whole number of these.
const BLOCK: usize = 512;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Entry {
    File(Vec<u8>),
    Dir,
    Symlink(Bytes),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Op {
    Probe,
    Stat,
    List,
    Read,
    Write,
    SetMeta,
    Mkdir,
    Symlink,
    HardLink,
    Rename,
    Remove,
    /// Any call on a claim.
    Claim,
    /// A call on an aside name, other than the one that is itself the removal or the rename.
    Aside,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Call {
    pub op: Op,
    pub path: PathBuf,
    /// The new name of a rename or a hard link.
    pub to: Option<PathBuf>,
}

/// All but `None` and `Errno` take the link offline. The next probe finds the share again if it is
/// reachable.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    None,
    DownBefore,
    /// The call lands, and its caller does not learn so.
    DownAfter,
    /// Half of a write or a read gets through, or the deletion with which some shares begin a
    /// rename.
    Partial,
    /// A change lands at [`FakeShare::land_late`], and calls on its paths are unreachable until
    /// then.
    Late,
    Errno(Errno),
}

pub type Hook = Box<dyn FnMut(&Call) -> Fault + Send>;

/// One client's view of the share.
pub struct FakeShare {
    clock: Arc<dyn Clock>,
    client: usize,
    state: Arc<Mutex<State>>,
    /// Calls that the hook itself makes pass by it.
    hook: ReentrantMutex<RefCell<Hook>>,
}

struct State {
    server: Server,
    reachable: bool,
    swapped: bool,
    mountings: u64,
    clock_shift: i64,
    /// By client.
    sessions: Vec<u64>,
    late: Vec<Late>,
    sent: u64,
    received: u64,
}

/// A change that its client has given up on.
struct Late {
    client: usize,
    request: Request,
    content: Vec<u8>,
    affected: Vec<PathBuf>,
}

impl State {
    fn mount(&self) -> Mount {
        Mount {
            id: self.mountings,
            device: (0, 0),
            family: self.server.tree.profile.family,
        }
    }
}

fn no_hook() -> ReentrantMutex<RefCell<Hook>> {
    ReentrantMutex::new(RefCell::new(Box::new(|_| Fault::None)))
}

fn is_ours(path: &Path) -> bool {
    tree::last_name(path).is_reserved()
}

fn lost() -> Failure {
    Failure::Lost("the fake share does not answer".into())
}

impl FakeShare {
    pub fn new(profile: Profile, clock: Arc<dyn Clock>) -> Arc<Self> {
        let tree = Tree::new(profile, clock.now());
        let state = State {
            server: Server {
                tree,
                capacity: 1 << 40,
                elapsed: Duration::ZERO,
                client: 0,
                listings: Default::default(),
                names: Default::default(),
                checks_owners: false,
            },
            reachable: true,
            swapped: false,
            mountings: 0,
            clock_shift: 0,
            sessions: vec![0],
            late: Vec::new(),
            sent: 0,
            received: 0,
        };
        Arc::new(Self {
            clock,
            client: 0,
            state: Arc::new(Mutex::new(state)),
            hook: no_hook(),
        })
    }

    /// Another machine's mount of the same share, with caches and a hook of its own.
    pub fn another_client(&self) -> Arc<Self> {
        let mut state = self.state();
        state.sessions.push(0);
        let client = state.sessions.len() - 1;
        Arc::new(Self {
            clock: self.clock.clone(),
            client,
            state: self.state.clone(),
            hook: no_hook(),
        })
    }

    pub fn profile(&self) -> Profile {
        self.state.lock().server.tree.profile
    }

    /// The hook runs before each call and probe, and may change either side.
    pub fn set_hook(&self, hook: Hook) {
        *self.hook.lock().borrow_mut() = hook;
    }

    pub fn set_reachable(&self, reachable: bool) {
        self.state().reachable = reachable;
    }

    pub fn set_capacity(&self, bytes: u64) {
        self.server().capacity = bytes;
    }

    /// Moves the server's clock, on top of earlier shifts.
    pub fn shift_clock(&self, seconds: i64) {
        self.state().clock_shift += seconds;
    }

    /// Mounts another file system with the same content at the share's path, or the first one
    /// again.
    pub fn swap_identity(&self) {
        let mut state = self.state();
        state.swapped = !state.swapped;
        state.mountings += 1;
        state.server.listings.clear();
    }

    pub fn land_late(&self) {
        let mut state = self.state();
        let late: Vec<Late> = state
            .late
            .extract_if(.., |late| late.client == self.client)
            .collect();
        for Late {
            request,
            mut content,
            ..
        } in late
        {
            // Nobody is left to hear how it went.
            let _ = state.server.apply(&request, &mut content, &mut Vec::new());
        }
    }

    /// Bytes of content that went to the share.
    pub fn sent(&self) -> u64 {
        self.state().sent
    }

    /// Bytes of content that came from the share.
    pub fn received(&self) -> u64 {
        self.state().received
    }

    fn state(&self) -> MutexGuard<'_, State> {
        let mut state = self.state.lock();
        state.server.tree.now = Time(
            self.clock
                .now()
                .0
                .saturating_add(Time::new(state.clock_shift, 0).0),
        );
        state.server.elapsed = self.clock.elapsed();
        state.server.client = self.client;
        state
    }

    fn server(&self) -> MappedMutexGuard<'_, Server> {
        MutexGuard::map(self.state(), |state| &mut state.server)
    }

    /// Runs the hook, and ends the calls that do not reach the server.
    fn admit(&self, session: u64, call: &Call) -> Result<Fault, Failure> {
        let fault = self
            .hook
            .lock()
            .try_borrow_mut()
            .map_or(Fault::None, |mut hook| hook(call));
        let state = self.state();
        match fault {
            _ if session != state.sessions[self.client] => Err(Failure::Interrupted),
            _ if !state.reachable => Err(state
                .server
                .tree
                .profile
                .down
                .map_or_else(lost, Failure::Errno)),
            Fault::DownBefore => Err(lost()),
            Fault::Errno(errno) => Err(Failure::Errno(errno)),
            fault => Ok(fault),
        }
    }

    fn check_may_begin(&self, mount: Mount, whole: &Request) -> Result<(), Failure> {
        let state = self.state();
        if mount != state.mount() {
            return Err(Failure::Moved);
        }
        if state
            .late
            .iter()
            .any(|late| late.client == self.client && whole.waits_for(&late.affected))
        {
            return Err(Failure::Blocked);
        }
        Ok(())
    }

    /// `whole` is the change that `request` is a part of, or itself.
    fn single_call(
        &self,
        session: u64,
        mount: Mount,
        request: &Request,
        whole: &Request,
        stream: &mut Stream,
    ) -> Result<Reply, Failure> {
        let call = describe(request);
        let fault = self.admit(session, &call)?;
        self.check_may_begin(mount, whole)?;
        let (start, mut content) = take_upload(request, stream)?;
        if fault == Fault::Partial {
            // A write is cut short at a block.
            let half_in_blocks = content.len() / 2 / BLOCK;
            content.truncate(half_in_blocks * BLOCK);
        }

        let mut state = self.state();
        let is_content = !matches!(call.op, Op::Claim | Op::Aside);
        if is_content {
            state.sent += content.len() as u64;
        }
        let mut entries = Vec::new();
        let outcome = match fault {
            Fault::Late => {
                if request.mutates() {
                    let affected = whole.affected();
                    state.late.push(Late {
                        client: self.client,
                        request: request.clone(),
                        content,
                        affected,
                    });
                }
                return Err(lost());
            }
            Fault::Partial if request.mutates() => state
                .server
                .apply_part(request, &content)
                .map(|()| Reply::Done),
            _ => state.server.apply(request, &mut content, &mut entries),
        };
        if !request.mutates() {
            if fault == Fault::Partial {
                content.truncate(content.len() / 2);
            }
            if is_content {
                state.received += content.len() as u64;
            }
        }
        drop(state);

        match stream {
            Stream::Entries(found) => **found = entries,
            Stream::Sink(sink) if !content.is_empty() => sink(&content).map_err(Failure::Local)?,
            Stream::Source { synced, .. } if outcome.is_ok() => {
                synced(start + content.len() as u64)
            }
            _ => {}
        }
        if fault == Fault::None {
            outcome.map_err(Failure::Errno)
        } else {
            Err(lost())
        }
    }
}

/// The offset at which a write starts, and all the bytes that it sends. Other calls send none.
fn take_upload(request: &Request, stream: &mut Stream) -> Result<(u64, Vec<u8>), Failure> {
    let (Request::Write { open, size, .. }, Stream::Source { fill, .. }) = (request, stream) else {
        return Ok((0, Vec::new()));
    };
    let start = match *open {
        Open::Resume(offset) | Open::Append(offset) => offset,
        _ => 0,
    };
    if *size < start {
        return Err(Failure::Errno(Errno::ESPIPE));
    }
    let ranges = match open {
        Open::Patch(ranges) | Open::Delta { ranges, .. } => ranges.clone(),
        _ => vec![(start, *size)],
    };
    let mut content = Vec::new();
    for (from, to) in ranges {
        let at = content.len();
        content.resize(at + (to - from) as usize, 0);
        if from < to {
            fill(from, &mut content[at..]).map_err(Failure::Local)?;
        }
    }
    Ok((start, content))
}

impl Backend for FakeShare {
    fn session(&self) -> u64 {
        self.state.lock().sessions[self.client]
    }

    fn abandon(&self) {
        self.state.lock().sessions[self.client] += 1;
    }

    fn await_abandoned(&self, _: Duration) {}

    fn probe(&self, session: u64) -> Result<Probed, Failure> {
        if self.admit(
            session,
            &Call {
                op: Op::Probe,
                path: PathBuf::new(),
                to: None,
            },
        )? != Fault::None
        {
            return Err(lost());
        }
        let state = self.state();
        let server = &state.server;
        let path = Bytes::from("/twin");
        let source = Source::Name(if state.swapped { "another" } else { "twin" }.into());
        let fs_type = server.tree.profile.name.into();
        Ok(Probed {
            identity: Identity {
                mount_point: path.clone(),
                fs_type,
                source,
                root: "/".into(),
            },
            mount: state.mount(),
            path,
            awaited: None,
            empty: server.root_is_empty(),
            is_mount_point: true,
            volumes: Vec::new(),
        })
    }

    fn call(
        &self,
        session: u64,
        mount: Mount,
        request: &Request,
        stream: &mut Stream,
    ) -> Result<Reply, Failure> {
        let calls = Calls {
            share: self,
            session,
            mount,
            whole: request,
            failure: RefCell::default(),
        };
        let outcome = match request {
            Request::Guarded { path, guard, act } => {
                guard.act(&calls, path.as_path(), act).map(|()| Reply::Done)
            }
            Request::Write {
                path,
                guard: Some(guard),
                ..
            } => guard.write(&calls, path.as_path(), || calls.call(request, stream)),
            _ => calls.call(request, stream),
        };
        outcome.map_err(|stop| calls.failure.take().unwrap_or(stop.into()))
    }

    fn silent_for(&self) -> Duration {
        Duration::ZERO
    }

    /// Like a network share, the fake share reports no changes.
    fn listen(&self, _: Weak<dyn Listener>) {}

    fn watch(&self, _: Mount, _: &Path) {}
}

fn describe(request: &Request) -> Call {
    let is_aside =
        |path: &Path| is_ours(path) && tree::last_name(path).to_string().contains("-aside-");
    let op = match request {
        _ if request
            .paths()
            .iter()
            .any(|path| tree::last_name(path).starts_with(CLAIM.as_bytes())) =>
        {
            Op::Claim
        }
        Request::Rename { from, to, .. } if is_aside(to.as_path()) && !is_ours(from.as_path()) => {
            Op::Remove
        }
        _ if request.paths().into_iter().any(is_aside) => Op::Aside,
        Request::Stat { .. } | Request::MayWrite { .. } | Request::Volume { .. } => Op::Stat,
        Request::Guarded { .. } => unreachable!("it is made of the other calls"),
        Request::List { .. } => Op::List,
        Request::Read { .. } | Request::ReadGrowing { .. } => Op::Read,
        Request::Write { .. } => Op::Write,
        Request::SetMeta { .. } => Op::SetMeta,
        Request::Mkdir { .. } => Op::Mkdir,
        Request::Symlink { .. } => Op::Symlink,
        // This is how an upload takes a free name.
        Request::HardLink { from, .. } if is_ours(from.as_path()) => Op::Rename,
        Request::HardLink { .. } => Op::HardLink,
        Request::Rename { .. } => Op::Rename,
        Request::Remove { .. } => Op::Remove,
    };
    let mut paths = request.paths().into_iter().map(PathBuf::from);
    Call {
        op,
        path: paths.next().unwrap_or_default(),
        to: paths.next(),
    }
}
