//! The status icon and the notices.
//!
//! One thread decides, in `model`, and waits for nothing but its [`Input`]s. Whatever can hang has
//! a thread of its own: each daemon, each action, the panel and the notification server.

mod actions;
mod batch;
mod icon;
mod item;
mod link;
mod model;
mod mounts;
mod notifier;
mod state;
#[cfg(test)]
mod tests;

use std::sync::mpsc::{self, Receiver, Sender};
use std::time::{Duration, Instant};
use std::{env, thread};

use zbus::blocking::{Connection, connection};
use zbus::fdo::{RequestNameFlags, RequestNameReply};

use self::actions::Action;
use self::model::Model;
use crate::commands::News;
use crate::console::{Failure, Mount, Token};

/// Whoever owns it is the session's tray.
const BUS_NAME: &str = "org.stashfs.Tray";
/// How long the bus and the notification server may take over a call.
const PATIENCE: Duration = Duration::from_secs(25);

enum Input {
    /// All the user's mounts, as they are now.
    Mounts(Vec<Mount>),
    News(Token, News),
    /// The daemon does not answer, and why.
    Silent(Token, String),
    Clicked(Token, Action),
    Done(Token, Action, Result<(), Failure>),
    End(Result<(), Failure>),
}

/// Runs until the session bus ends. Returns at once if the session has a tray already.
pub fn run() -> Result<(), Failure> {
    let bus = connection::Builder::session()
        .and_then(|builder| builder.method_timeout(PATIENCE).build())
        .map_err(no_bus)?;
    if !claim_name(&bus).map_err(no_bus)? {
        return Ok(());
    }
    // Asked now: once an upgrade has replaced the file, the kernel no longer gives its path.
    let program = env::current_exe().unwrap_or_else(|_| "stashfs".into());
    // A working directory in a mount would keep it busy for the whole session.
    env::set_current_dir("/").map_err(|error| Failure::at("/".as_ref(), error))?;

    let (inputs, received) = mpsc::channel();
    let model = Model::new(
        program,
        inputs.clone(),
        item::start(inputs.clone())?,
        notifier::start(&bus, inputs.clone())?,
    );
    mounts::watch_table(inputs.clone())?;
    end_with_bus(bus, inputs)?;
    serve(model, &received)
}

fn no_bus(error: zbus::Error) -> Failure {
    Failure::failed(format!(
        "cannot reach the session bus: {error}; run `stashfs tray` in a desktop session"
    ))
}

fn claim_name(bus: &Connection) -> zbus::Result<bool> {
    match bus.request_name_with_flags(BUS_NAME, RequestNameFlags::DoNotQueue.into()) {
        Ok(reply) => Ok(reply == RequestNameReply::PrimaryOwner),
        Err(zbus::Error::NameTaken) => Ok(false),
        Err(error) => Err(error),
    }
}

fn end_with_bus(bus: Connection, inputs: Sender<Input>) -> Result<(), Failure> {
    spawn("bus", move || {
        bus.closed();
        let _ = inputs.send(Input::End(Ok(())));
    })
}

fn serve(mut model: Model, inputs: &Receiver<Input>) -> Result<(), Failure> {
    loop {
        let input = match model.next_due() {
            Some(due) => {
                let left = due.saturating_duration_since(Instant::now());
                inputs.recv_timeout(left).ok()
            }
            None => inputs.recv().ok(),
        };
        let now = Instant::now();
        match input {
            Some(Input::Mounts(mounts)) => model.set_mounts(mounts)?,
            Some(Input::News(token, news)) => model.take_news(token, news, now),
            Some(Input::Silent(token, why)) => model.take_silence(token, why, now),
            Some(Input::Clicked(token, action)) => model.begin(token, action),
            Some(Input::Done(token, action, outcome)) => model.finish(token, action, outcome),
            Some(Input::End(outcome)) => return outcome,
            None => {}
        }
        model.publish(now);
    }
}

fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> Result<(), Failure> {
    let spawned = thread::Builder::new().name(name.into()).spawn(work);
    spawned
        .map(drop)
        .map_err(|error| Failure::failed(format!("cannot start a thread: {error}")))
}

/// For a place that reads markup.
fn escape_markup(text: &str) -> String {
    quick_xml::escape::partial_escape(text).into_owned()
}
