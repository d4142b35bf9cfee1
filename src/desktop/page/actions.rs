//! Everything that the page can change. Only a POST leads here.

use std::time::Duration;

use axum::http::StatusCode;
use axum::response::{IntoResponse, Redirect, Response};
use serde::de::{DeserializeOwned, IgnoredAny};

use super::address::Address;
use super::jobs::{Job, Jobs};
use super::views::confirm::{changes_below, fingerprint};
use super::{folders, words};
use crate::commands::{Restored, Synced};
use crate::console::{Client, Command, Failure, Keep, Mount, Part, Subrequest, Switch, size};
use crate::desktop::setup::{reach_now, remember_nearby};
use crate::overlay::{Pinned, Uncached};
use crate::types::Bytes;

/// An action that takes longer goes on behind a progress bar.
const PATIENCE: Duration = Duration::from_millis(1500);

type Said = Result<String, Failure>;
type Perform = fn(&Task) -> Said;

/// Each has its name, and what the page says while it runs.
const ACTIONS: [(&str, &str, Perform); 18] = [
    ("sync", "Syncing", sync),
    ("reconnect", "Going online", |task| {
        reconnect(task, false, false)
    }),
    ("accept", "Syncing", |task| reconnect(task, true, false)),
    ("refill", "Refilling the share", |task| {
        reconnect(task, false, true)
    }),
    ("pause", "Pausing", |task| {
        task.tell(Command::Pause, "Transfers are paused.")
    }),
    ("resume", "Resuming", |task| {
        task.tell(Command::Resume, "Transfers go on.")
    }),
    ("resolve", "Resolving", resolve),
    ("retry", "Sending", retry),
    ("skip", "Giving up", skip),
    ("restore", "Restoring", restore),
    ("discard", "Discarding", discard),
    ("pin", "Downloading", pin),
    ("unpin", "Releasing", unpin),
    ("free", "Freeing up", free),
    ("announce", "Turning on", |task| {
        turn_nearby(task, Switch::On)
    }),
    ("hide", "Turning off", |task| turn_nearby(task, Switch::Off)),
    ("trust", "Pairing", trust),
    ("distrust", "Unpairing", distrust),
];

/// Leads to `then` if the action has succeeded, and else to `back`.
pub fn run(mount: &Mount, jobs: &Jobs, address: &Address) -> Response {
    let Some(&(_, doing, perform)) = ACTIONS.iter().find(|action| action.0 == address.name) else {
        return StatusCode::NOT_FOUND.into_response();
    };
    let title = format!("{doing} {}", words::name(&address.path()));
    let own_mount = mount.clone();
    let own_address = address.clone();
    let started = jobs.start(folders::key(mount), title, move |job| {
        perform(&Task {
            mount: own_mount,
            path: own_address.path(),
            address: own_address,
            job,
        })
    });
    let Some(job) = started else {
        let text = "Too much is going on at once. Go back, and try again in a moment.";
        return (StatusCode::SERVICE_UNAVAILABLE, text).into_response();
    };
    let mut target = address.address("back");
    if let Some(Ok(_)) = job.wait(PATIENCE) {
        target = address.address("then").or(target);
    }
    let target = target.unwrap_or(Address::to("overview"));
    Redirect::to(&target.with("job", job.id.to_string()).to_string()).into_response()
}

struct Task<'a> {
    mount: Mount,
    path: Bytes,
    address: Address,
    job: &'a Job,
}

impl Task<'_> {
    fn ask<T: DeserializeOwned + Default>(&self, command: Command) -> Result<T, Failure> {
        let mut answer = T::default();
        Client(&self.mount).call(command, &[], |part| {
            match part {
                Part::Row(row) => answer = row,
                Part::Progress(progress) => self.job.report(progress),
                Part::Data(_) => {}
            }
            Ok(())
        })?;
        Ok(answer)
    }

    fn tell(&self, command: Command, done: &str) -> Said {
        self.ask::<IgnoredAny>(command)?;
        Ok(done.into())
    }

    fn name(&self) -> String {
        if self.path.is_empty() {
            format!("“{}”", folders::name(&self.mount))
        } else {
            format!("“{}”", words::name(&self.path))
        }
    }
}

fn sync(task: &Task) -> Said {
    reach_now(&task.mount);
    let synced: Synced = task.ask(Command::Sync { timeout: None })?;
    Ok(words::synced(&synced))
}

fn reconnect(task: &Task, accept: bool, refill: bool) -> Said {
    reach_now(&task.mount);
    let synced: Synced = task.ask(Command::Reconnect { accept, refill })?;
    Ok(words::synced(&synced))
}

fn resolve(task: &Task) -> Said {
    let incomplete = || Failure::failed("Nothing was decided. Look at the conflict again.");
    let (keep, done) = match task.address.text("keep") {
        "mine" => (Keep::Mine, "Kept your version of"),
        "theirs" => (Keep::Theirs, "Kept their version of"),
        "both" => (Keep::Both, "Kept both versions of"),
        "prefer-mine" => (Keep::PreferMine, "Merged"),
        "prefer-theirs" => (Keep::PreferTheirs, "Merged"),
        "both-lines" => (Keep::BothLines, "Merged"),
        _ => return Err(incomplete()),
    };
    let seen = serde_json::from_slice(task.address.bytes("seen")).map_err(|_| incomplete())?;
    let copy: Option<Bytes> = task.ask(Command::Part(Subrequest::Resolve {
        path: task.path.clone(),
        keep,
        seen: Some(seen),
    }))?;
    let mut said = format!("{done} {}.", task.name());
    if let Some(copy) = copy {
        said += &format!(" Yours is now “{}”.", words::name(&copy));
    }
    Ok(said)
}

fn retry(task: &Task) -> Said {
    reach_now(&task.mount);
    let path = task.path.clone();
    let done = format!("The change to {} was sent.", task.name());
    task.tell(Command::Retry { path }, &done)
}

fn skip(task: &Task) -> Said {
    let path = task.path.clone();
    let outcome: String = task.ask(Command::Skip { path })?;
    let outcome = words::plain(&outcome);
    Ok(format!("Gave up the change to {}. {outcome}", task.name()))
}

fn restore(task: &Task) -> Said {
    let at = match task.address.text("at") {
        "" => None,
        at => Some(at.to_owned()),
    };
    let restored: Restored = task.ask(Command::Restore {
        path: task.path.clone(),
        at,
        exact: false,
        lost: task.address.text("lost") == "yes",
    })?;
    Ok(match restored.restored {
        0 | 1 => format!("Restored {}.", task.name()),
        files => format!(
            "Restored {} in {}.",
            words::count(files, "file"),
            task.name()
        ),
    })
}

fn discard(task: &Task) -> Said {
    let changes = changes_below(&Client(&task.mount), &task.path)?;
    if fingerprint(&changes) != task.address.text("seen") {
        return Err(Failure::failed(
            "Nothing was discarded, because the list has changed since you saw it.",
        ));
    }
    let paths = vec![task.path.clone()];
    let done = format!(
        "Discarded {}.",
        words::count(changes.len() as u64, "change")
    );
    task.tell(Command::Discard { paths }, &done)
}

fn pin(task: &Task) -> Said {
    let pinned: Pinned = task.ask(Command::Pin {
        recent: None,
        paths: vec![task.path.clone()],
    })?;
    Ok(format!(
        "{} is kept offline ({}).",
        task.name(),
        size(pinned.bytes)
    ))
}

fn unpin(task: &Task) -> Said {
    let paths = vec![task.path.clone()];
    let done = format!(
        "{} now stays here only until its space is needed.",
        task.name()
    );
    task.tell(Command::Unpin { paths }, &done)
}

fn free(task: &Task) -> Said {
    let paths = vec![task.path.clone()];
    let freed: Uncached = task.ask(Command::Uncache { paths })?;
    Ok(format!(
        "Freed {}. {} is still on the share.",
        size(freed.bytes),
        task.name()
    ))
}

fn turn_nearby(task: &Task, switch: Switch) -> Said {
    let done = match switch {
        Switch::On => "This device can be seen on the network now.",
        Switch::Off => "This device is hidden now.",
    };
    let said = task.tell(
        Command::Nearby {
            all: false,
            turn: Some(switch),
        },
        done,
    )?;
    remember_nearby(&task.mount, switch).map(|()| said)
}

fn trust(task: &Task) -> Said {
    let command = Command::Devices {
        drop: None,
        trust: Some(task.address.text("device").into()),
        any_share: false,
    };
    task.tell(
        command,
        "It is trusted now. Work moves once it trusts this device too.",
    )
}

fn distrust(task: &Task) -> Said {
    let command = Command::Devices {
        drop: Some(task.address.text("device").into()),
        trust: None,
        any_share: false,
    };
    task.tell(command, "It is no longer trusted. What came from it stays.")
}
