//! Following the table of mounts, and the daemon of each.

use std::fs::File;
use std::os::fd::AsFd;
use std::sync::mpsc::Sender;
use std::thread;
use std::time::Duration;

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

use super::{Input, spawn};
use crate::console::{Client, Command, Failure, Mount, Part, Subrequest};
use crate::desktop::own_mounts;
use crate::remote::mounts::MOUNTINFO;

const FIRST_RETRY: Duration = Duration::from_secs(1);
const LONGEST_RETRY: Duration = Duration::from_secs(600);

/// Sends the user's mounts now, and whenever anything is mounted or unmounted.
pub fn watch_table(inputs: Sender<Input>) -> Result<(), Failure> {
    spawn("mounts", move || {
        let outcome = report_mounts(&inputs);
        let _ = inputs.send(Input::End(outcome));
    })
}

fn report_mounts(inputs: &Sender<Input>) -> Result<(), Failure> {
    // Opened before the first reading, so that the kernel reports every change after it.
    let table = File::open(MOUNTINFO).map_err(|error| Failure::at(MOUNTINFO.as_ref(), error))?;
    while inputs.send(Input::Mounts(own_mounts()?)).is_ok() {
        let mut awaited = [PollFd::new(table.as_fd(), PollFlags::POLLPRI)];
        match poll(&mut awaited, PollTimeout::NONE) {
            Ok(_) | Err(nix::Error::EINTR) => {}
            Err(error) => return Err(Failure::at(MOUNTINFO.as_ref(), error)),
        }
    }
    Ok(())
}

/// Sends a daemon's news until it ends. One that lives but is suspended or busy is asked again.
pub fn follow(mount: Mount, inputs: Sender<Input>) -> Result<(), Failure> {
    spawn("follow", move || {
        let client = Client(&mount);
        let mut retry = FIRST_RETRY;
        loop {
            let outcome = client.call(Command::Part(Subrequest::Follow), &[], |part| {
                if let Part::Row(news) = part {
                    retry = FIRST_RETRY;
                    let _ = inputs.send(Input::News(mount.token, news));
                }
                Ok(())
            });
            if let Err(failure) = outcome {
                let _ = inputs.send(Input::Silent(mount.token, failure.message));
            }
            thread::sleep(retry);
            retry = LONGEST_RETRY.min(retry * 2);
            if !client.has_daemon() {
                return;
            }
        }
    })
}
