//! One worker process, and its calls in flight.

use std::io::{self, IoSlice};
use std::net::Shutdown;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::net::{UnixDatagram, UnixStream};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::{Arc, Weak};
use std::thread;
use std::time::{Duration, Instant};

use nix::sys::socket::{self, ControlMessage, MsgFlags};
use nix::sys::wait::{Id, WaitPidFlag, waitid};
use nix::unistd::Pid;
use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use super::WORKER_ARG;
use crate::remote::Listener;
use crate::remote::backend::{Failure, Family, Mount, Request, Stream};
use crate::remote::wire::{Instruction, MAX_HINT, Watch};
use crate::types::Bytes;

/// Each idle socket keeps a thread in the worker.
const MAX_IDLE: usize = 48;

pub struct Process {
    child: Mutex<Child>,
    /// Carries the calls' sockets to the worker, which exits when this closes.
    control: UnixStream,
    hints: UnixDatagram,
    timeout: Duration,
    patience: u32,
    calls: Mutex<Calls>,
    /// The mounts on the way to the share when this worker last probed it.
    pub mount_ids: Mutex<Vec<u64>>,
}

#[derive(Default)]
struct Calls {
    /// By the number of the socket.
    flights: FxHashMap<i32, Flight>,
    idle: Vec<Arc<UnixStream>>,
    last_life: Option<Instant>,
    pinging: bool,
    killed: bool,
    /// Why the watchdog killed the worker, if it did.
    verdict: Option<String>,
    impatient: bool,
    /// Changes that were in flight when the worker was killed.
    abandoned: Vec<(Mount, Vec<PathBuf>)>,
}

struct Flight {
    socket: Arc<UnixStream>,
    /// `None` while the caller is busy with its own source or sink.
    waiting_since: Option<Instant>,
    changes: Option<(Mount, Vec<PathBuf>)>,
    /// Whether an answered ping says that the call is only slow. rclone answers pings with its
    /// server dead; only its uploads, which show no progress while they last, get the benefit of
    /// the doubt.
    trusts_pings: bool,
}

impl Calls {
    fn silence(&self, since: Instant) -> Duration {
        self.last_life
            .map_or(since, |life| life.max(since))
            .elapsed()
    }
}

impl Process {
    pub fn spawn(
        share: &Path,
        timeout: Duration,
        patience: u32,
        listener: Option<Weak<dyn Listener>>,
    ) -> io::Result<Arc<Self>> {
        let (control, their_control) = UnixStream::pair()?;
        let (hints, their_hints) = UnixDatagram::pair()?;
        control.set_write_timeout(Some(timeout))?;
        let child = Command::new("/proc/self/exe")
            .arg0("stashfs")
            .arg(WORKER_ARG)
            .arg(share)
            .arg(timeout.as_millis().to_string())
            .current_dir("/")
            // A Ctrl-C is for the daemon, which then stops in good order.
            .process_group(0)
            .stdin(OwnedFd::from(their_control))
            .stdout(OwnedFd::from(their_hints))
            .stderr(Stdio::null())
            .spawn()?;
        let pid = Pid::from_raw(child.id() as i32);
        let process = Arc::new(Self {
            child: Mutex::new(child),
            control,
            hints,
            timeout,
            patience,
            calls: Mutex::default(),
            mount_ids: Mutex::default(),
        });
        let minded = Arc::clone(&process);
        thread::Builder::new()
            .name("worker".into())
            .spawn(move || minded.mind(pid, listener))?;
        Ok(process)
    }

    /// Passes on the worker's hints until it is killed, then reaps it.
    fn mind(&self, pid: Pid, listener: Option<Weak<dyn Listener>>) {
        let mut datagram = vec![0; MAX_HINT];
        loop {
            match self.hints.recv(&mut datagram) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Ok(0) | Err(_) => break,
                Ok(length) => {
                    if let Ok(dir) = serde_json::from_slice::<Bytes>(&datagram[..length])
                        && let Some(listener) = listener.as_ref().and_then(Weak::upgrade)
                    {
                        listener.changed(dir.as_path());
                    }
                }
            }
        }
        // Only `Child` reaps, so that it never signals a process id that has been used again.
        let _ = waitid(Id::Pid(pid), WaitPidFlag::WEXITED | WaitPidFlag::WNOWAIT);
        self.is_gone();
    }

    /// A process cannot be reaped while any of its threads is still inside a call.
    pub fn is_gone(&self) -> bool {
        !matches!(self.child.lock().try_wait(), Ok(None))
    }

    pub fn is_usable(&self) -> bool {
        !self.calls.lock().killed && !self.is_gone()
    }

    pub fn ran_out_of_patience(&self) -> bool {
        self.calls.lock().impatient
    }

    pub fn may_disturb(&self, mount: Mount, request: &Request) -> bool {
        self.calls
            .lock()
            .abandoned
            .iter()
            .any(|(theirs, paths)| *theirs == mount && request.waits_for(paths))
    }

    pub fn silent_for(&self) -> Duration {
        let calls = self.calls.lock();
        let oldest = calls
            .flights
            .values()
            .filter_map(|flight| flight.waiting_since)
            .min();
        oldest.map_or(Duration::ZERO, |since| calls.silence(since))
    }

    /// Ends all calls. Returns the failure that they report.
    pub fn kill(&self, verdict: Option<String>) -> Failure {
        let mut calls = self.calls.lock();
        if !calls.killed {
            calls.killed = true;
            // These fail only for what has ended already.
            let _ = self.child.lock().kill();
            let _ = self.hints.shutdown(Shutdown::Both);
            let _ = self.control.shutdown(Shutdown::Both);
            calls.verdict = verdict;
            calls.idle.clear();
            for flight in std::mem::take(&mut calls.flights).into_values() {
                // A stuck worker keeps its end open, so the caller must be woken from this one.
                let _ = flight.socket.shutdown(Shutdown::Both);
                if let Some(changes) = flight.changes {
                    calls.abandoned.push(changes);
                }
            }
        }
        calls
            .verdict
            .clone()
            .map_or(Failure::Interrupted, Failure::Lost)
    }

    pub fn watch(&self, watch: &Watch) {
        if let Ok(datagram) = serde_json::to_vec(watch)
            && datagram.len() <= MAX_HINT
        {
            // A watch that finds the socket full is dropped: it would only have shortened a wait.
            let _ = socket::send(
                self.hints.as_raw_fd(),
                &datagram,
                MsgFlags::MSG_DONTWAIT | MsgFlags::MSG_NOSIGNAL,
            );
        }
    }

    /// Registers a call and gives it a socket.
    pub(super) fn begin(&self, instruction: &Instruction) -> io::Result<Arc<UnixStream>> {
        let idle = self.calls.lock().idle.pop();
        let socket = match idle {
            Some(socket) => socket,
            None => Arc::new(self.connect()?),
        };
        let changes = match instruction {
            Instruction::Call(mount, request) if request.mutates() => {
                Some((*mount, request.affected()))
            }
            _ => None,
        };
        let trusts_pings = match instruction {
            Instruction::Call(mount, request) => {
                mount.family != Family::Rclone || request.mutates()
            }
            Instruction::Probe => true,
            Instruction::Ping | Instruction::Content | Instruction::Cancel => false,
        };
        let mut calls = self.calls.lock();
        if calls.killed {
            return Err(io::ErrorKind::BrokenPipe.into());
        }
        calls.flights.insert(
            socket.as_raw_fd(),
            Flight {
                socket: Arc::clone(&socket),
                waiting_since: None,
                changes,
                trusts_pings,
            },
        );
        Ok(socket)
    }

    pub(super) fn end(&self, socket: Arc<UnixStream>, reusable: bool) {
        let mut calls = self.calls.lock();
        calls.flights.remove(&socket.as_raw_fd());
        if reusable && !calls.killed && calls.idle.len() < MAX_IDLE {
            calls.idle.push(socket);
        }
    }

    fn connect(&self) -> io::Result<UnixStream> {
        let (ours, theirs) = UnixStream::pair()?;
        ours.set_read_timeout(Some(
            (self.timeout / 10).clamp(Duration::from_millis(1), Duration::from_secs(1)),
        ))?;
        ours.set_write_timeout(Some(self.timeout))?;
        let rights = [ControlMessage::ScmRights(&[theirs.as_raw_fd()])];
        socket::sendmsg::<()>(
            self.control.as_raw_fd(),
            &[IoSlice::new(&[0])],
            &rights,
            MsgFlags::MSG_NOSIGNAL,
            None,
        )?;
        Ok(ours)
    }

    /// Notes whether the call now waits for the worker, and whether the share has just shown life.
    pub(super) fn note(&self, socket: &UnixStream, waiting_since: Option<Instant>, life: bool) {
        let mut calls = self.calls.lock();
        if let Some(flight) = calls.flights.get_mut(&socket.as_raw_fd()) {
            flight.waiting_since = waiting_since;
        }
        if life {
            calls.last_life = Some(Instant::now());
        }
    }

    /// The watchdog, which each waiting caller runs for itself. It ends a call by killing the
    /// worker.
    pub(super) fn watch_over(self: &Arc<Self>, since: Instant) {
        let mut calls = self.calls.lock();
        let silence = calls.silence(since);
        let limit = self.timeout.saturating_mul(self.patience);
        let verdict = if silence >= self.timeout {
            format!("the share has not answered for {:?}", self.timeout)
        } else if since.elapsed() >= limit {
            calls.impatient = true;
            format!("a call on the share has been stuck for {limit:?}")
        } else {
            let ping_would_tell = calls.flights.values().any(|flight| flight.trusts_pings);
            if silence >= self.timeout / 4 && !calls.pinging && ping_would_tell {
                let process = Arc::clone(self);
                calls.pinging = thread::Builder::new()
                    .name("ping".into())
                    .spawn(move || process.ping())
                    .is_ok();
            }
            return;
        };
        drop(calls);
        self.kill(Some(verdict));
    }

    /// Tells a slow call from a dead share: an answer counts as a sign of life like any other.
    fn ping(self: &Arc<Self>) {
        let _ = self.exchange(&Instruction::Ping, &mut Stream::None);
        self.calls.lock().pinging = false;
    }
}
