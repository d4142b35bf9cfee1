//! The keeper: a process beside the daemon that mounts the share whenever it is lost, and follows
//! the network. It ends when the daemon does, in whatever way, and unmounts the share.

use std::fs::File;
use std::io::{self, BufRead, Write};
use std::os::fd::AsFd;
use std::process::{Child, Command as Process, Stdio};
use std::sync::atomic::Ordering;
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::thread;
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::signal::SigSet;
use nix::sys::stat::{Mode, umask};

use super::program::{IS_ENDING, Manner};
use super::transport::Transport;
use super::{Share, network};
use crate::commands::Status;
use crate::console::{Client, Command, Exit, Failure, Mount, MountTable, Part};
use crate::history::Event;
use crate::remote::Link;
use crate::remote::mounts::MOUNTINFO;

/// Makes this program the keeper of the share that is described on its standard input.
pub const KEEPER_ARG: &str = "--keep-share";

const FIRST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);
/// How long a mount waits for the first try, and an unmount for the keeper to end.
const WAIT: Duration = Duration::from_secs(2);

/// The daemon's end.
pub struct Keeper(Child);

impl Keeper {
    /// For a DIR that is mounted. `None` if it needs no keeper.
    pub fn start(share: &Share) -> Result<Option<Self>, Failure> {
        if !share.added && share.mounted_path()?.is_none() {
            return Ok(None);
        }
        Self::spawn(KEEPER_ARG, share).map(Some)
    }

    pub(super) fn spawn(argument: &str, share: &Share) -> Result<Self, Failure> {
        let start = || {
            let mut process = Process::new("/proc/self/exe");
            let mut child = process
                .arg(argument)
                .current_dir("/")
                .stdin(Stdio::piped())
                .stdout(Stdio::piped())
                .spawn()?;
            if let (Some(input), Some(output)) = (&mut child.stdin, &child.stdout) {
                writeln!(input, "{}", serde_json::to_string(share)?)?;
                let first_try = PollFd::new(output.as_fd(), PollFlags::POLLIN);
                let _ = poll(
                    &mut [first_try],
                    PollTimeout::try_from(WAIT).unwrap_or(PollTimeout::ZERO),
                );
            }
            io::Result::Ok(Self(child))
        };
        start().map_err(|error| {
            Failure::at(
                share.address.as_path(),
                format!("cannot start to mount it: {error}"),
            )
        })
    }
}

impl Drop for Keeper {
    fn drop(&mut self) {
        drop(self.0.stdin.take());
        let start = Instant::now();
        while matches!(self.0.try_wait(), Ok(None)) && start.elapsed() < WAIT {
            thread::sleep(Duration::from_millis(10));
        }
    }
}

pub(super) enum News {
    /// The link or the table of mounts may have changed.
    Look,
    Network {
        is_metered: bool,
    },
    DaemonEnded,
}

/// Makes this process a keeper, and reads what it is to keep.
pub(super) fn begin() -> Result<Share, Failure> {
    // The daemon's mask and umask are not for ssh. Ctrl-C reaches a daemon in the foreground too,
    // which then ends this process in good order.
    umask(Mode::from_bits_truncate(0o077));
    let _ = SigSet::empty().thread_set_mask();
    let _ = nix::unistd::setsid();
    let mut line = String::new();
    io::stdin().lock().read_line(&mut line)?;
    serde_json::from_str(&line)
        .map_err(|error| Failure::usage(format!("no share was given: {error}")))
}

pub fn keeper_main() -> Result<Exit, Failure> {
    let share = begin()?;
    let transport = Transport::of(&share)?;
    if let Some(mount) = MountTable::read()?.stashfs_around(share.dir()) {
        keep(&share, &transport, &mount);
    }
    transport.disconnect();
    Ok(Exit::Done)
}

fn keep(share: &Share, transport: &Transport, mount: &Mount) {
    let (sender, news) = mpsc::channel();
    listen(mount, &sender);
    let client = Client(mount);
    let mut pause = FIRST_PAUSE;
    let mut next_try = Instant::now();
    let mut is_first = true;
    let mut last_failure = String::new();
    loop {
        let link = client
            .row::<Status>(Command::Status)
            .map(|status| status.link);
        let is_wanted = match link {
            Ok(Link::Disconnected) => false,
            Ok(Link::Offline) | Err(_) => transport.path().is_some(),
            Ok(Link::Online | Link::Held) => transport.is_lost(),
        };
        if !is_wanted && next_try + LONGEST_PAUSE < Instant::now() {
            pause = FIRST_PAUSE;
        }
        if is_wanted && next_try <= Instant::now() {
            match transport.connect(Manner::Quiet) {
                Ok(()) if is_first => drop(client.row::<Status>(Command::Probe)),
                Ok(()) => last_failure.clear(),
                Err(failure) if failure.message == last_failure => {}
                Err(failure) => {
                    tracing::warn!("{}: {}", share.address, failure.message);
                    last_failure = failure.message;
                }
            }
            next_try = Instant::now() + pause;
            pause = (pause * 2).min(LONGEST_PAUSE);
        }
        if std::mem::take(&mut is_first) {
            let _ = writeln!(io::stdout());
        }

        let wait = if is_wanted {
            next_try.saturating_duration_since(Instant::now())
        } else {
            Duration::MAX
        };
        let first = match news.recv_timeout(wait) {
            Ok(first) => first,
            Err(RecvTimeoutError::Timeout) => News::Look,
            Err(RecvTimeoutError::Disconnected) => News::DaemonEnded,
        };
        for item in std::iter::once(first).chain(news.try_iter()) {
            match item {
                News::Look => {}
                News::Network { is_metered } => {
                    network::follow(share, &client, is_metered);
                    pause = FIRST_PAUSE;
                    next_try = Instant::now();
                }
                News::DaemonEnded => return,
            }
        }
    }
}

/// Starts a thread for each source of news.
fn listen(mount: &Mount, sender: &Sender<News>) {
    let spawn = |listen: Box<dyn FnOnce(Sender<News>) + Send>| {
        let sender = sender.clone();
        if let Err(error) = thread::Builder::new().spawn(move || listen(sender)) {
            tracing::error!("cannot watch the share: {error}; mount it again");
        }
    };
    spawn(Box::new(|sender| {
        let _ = io::copy(&mut io::stdin(), &mut io::sink());
        IS_ENDING.store(true, Ordering::Relaxed);
        let _ = sender.send(News::DaemonEnded);
    }));
    let mount = mount.clone();
    spawn(Box::new(move |sender| {
        let events = Command::Events {
            follow: true,
            new: true,
        };
        let _ = Client(&mount).call::<Event>(events, &[], |part| {
            if matches!(part, Part::Row(_)) {
                let _ = sender.send(News::Look);
            }
            Ok(())
        });
    }));
    spawn(Box::new(|sender| {
        let Ok(table) = File::open(MOUNTINFO) else {
            return;
        };
        let changed = || {
            poll(
                &mut [PollFd::new(table.as_fd(), PollFlags::POLLPRI)],
                PollTimeout::NONE,
            )
        };
        while changed().is_ok() && sender.send(News::Look).is_ok() {}
    }));
    spawn(Box::new(|sender| {
        if let Err(error) = network::listen(&sender) {
            tracing::debug!("cannot listen to NetworkManager: {error}");
        }
    }));
}
