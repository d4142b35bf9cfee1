//! Notices over `org.freedesktop.Notifications`, and their button.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::mpsc::{self, Sender};

use parking_lot::Mutex;
use zbus::blocking::{Connection, MessageIterator};
use zbus::zvariant::Value;
use zbus::{MatchRule, Message, message};

use super::actions::Action;
use super::{Input, escape_markup, no_bus, spawn};
use crate::console::{Failure, Token};

const SERVICE: &str = "org.freedesktop.Notifications";
const PATH: &str = "/org/freedesktop/Notifications";
/// Keys and labels. "default" is a click on the notice itself.
const ACTIONS: [&str; 4] = ["default", "Show", "show", "Show"];
const SERVERS_TIMEOUT: i32 = -1;

/// Plain text. Names go only in the lines, since servers differ in how they read a title.
#[derive(Debug, PartialEq)]
pub struct Text {
    pub title: String,
    pub lines: Vec<String>,
}

/// A notice replaces the last one with the same mount and topic.
#[derive(Clone, Copy, PartialEq)]
pub enum Topic {
    Files,
    Link,
    Action,
}

pub struct Notice {
    pub token: Token,
    pub topic: Topic,
    pub text: Text,
    pub has_button: bool,
}

/// The last notice of a mount and topic.
struct Shown {
    token: Token,
    topic: Topic,
    /// A server that has restarted gives the same ids to other programs.
    server: Option<String>,
    id: u32,
    /// Its button may still work, from the server's list of past notices.
    is_closed: bool,
}

/// Shows the notices that are sent to the result.
pub fn start(bus: &Connection, inputs: Sender<Input>) -> Result<Sender<Notice>, Failure> {
    let shown = Arc::new(Mutex::new(Vec::new()));
    let signals = subscribe(bus).map_err(no_bus)?;
    let known = shown.clone();
    spawn("buttons", move || {
        for signal in signals.flatten() {
            if let Some(token) = take_signal(&signal, &mut known.lock()) {
                let _ = inputs.send(Input::Clicked(token, Action::OpenPage));
            }
        }
    })?;
    let (sender, notices) = mpsc::channel();
    let bus = bus.clone();
    spawn("notices", move || {
        for notice in notices {
            if let Err(error) = show(&bus, &notice, &shown) {
                Failure::failed(format!("cannot show a notice: {error}")).report();
            }
        }
    })?;
    Ok(sender)
}

fn subscribe(bus: &Connection) -> zbus::Result<MessageIterator> {
    let rule = MatchRule::builder()
        .msg_type(message::Type::Signal)
        .interface(SERVICE)?
        .path(PATH)?
        .build();
    MessageIterator::for_match_rule(rule, bus, None)
}

/// Returns the mount whose button was pressed, if that is what the signal says.
fn take_signal(signal: &Message, shown: &mut [Shown]) -> Option<Token> {
    let server = sender_of(signal);
    let position = |id| {
        shown
            .iter()
            .position(|it| it.id == id && it.server == server)
    };
    match signal.header().member()?.as_str() {
        "ActionInvoked" => {
            let (id, _key): (u32, String) = signal.body().deserialize().ok()?;
            Some(shown[position(id)?].token)
        }
        // Some servers show nothing for a notice that replaces a closed one.
        "NotificationClosed" => {
            let (id, _reason): (u32, u32) = signal.body().deserialize().ok()?;
            let index = position(id)?;
            shown[index].is_closed = true;
            None
        }
        _ => None,
    }
}

fn sender_of(message: &Message) -> Option<String> {
    message.header().sender().map(ToString::to_string)
}

fn show(bus: &Connection, notice: &Notice, shown: &Mutex<Vec<Shown>>) -> zbus::Result<()> {
    // Asked each time, since the server may be another one by now.
    let reply = bus.call_method(Some(SERVICE), PATH, Some(SERVICE), "GetCapabilities", &())?;
    let capabilities: Vec<String> = reply.body().deserialize()?;
    let can = |what: &str| capabilities.iter().any(|capability| capability == what);
    let server = sender_of(&reply);

    let mut body = notice.text.lines.join("\n");
    if can("body-markup") {
        body = escape_markup(&body);
    }
    let actions: &[&str] = if notice.has_button && can("actions") {
        &ACTIONS
    } else {
        &[]
    };
    // Locked until the id is known, so that no press comes before it.
    let mut shown = shown.lock();
    shown.retain(|it| it.server == server);
    let is_replaced = |it: &Shown| it.token == notice.token && it.topic == notice.topic;
    let replaced = shown.iter().find(|it| is_replaced(it) && !it.is_closed);
    let arguments = (
        "stashfs",
        replaced.map_or(0, |it| it.id),
        "folder-remote",
        &notice.text.title,
        body,
        actions,
        HashMap::<&str, Value>::new(),
        SERVERS_TIMEOUT,
    );
    let reply = bus.call_method(Some(SERVICE), PATH, Some(SERVICE), "Notify", &arguments)?;
    shown.retain(|it| !is_replaced(it));
    shown.push(Shown {
        token: notice.token,
        topic: notice.topic,
        server: sender_of(&reply),
        id: reply.body().deserialize()?,
        is_closed: false,
    });
    Ok(())
}
