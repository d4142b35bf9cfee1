//! A private session bus, with a mock panel and a mock notification server.

use std::collections::HashMap;
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::Arc;

use parking_lot::Mutex;
use zbus::blocking::{Connection, connection};
use zbus::zvariant::{OwnedValue, Value};

use super::{PATIENCE, Process, Run, Scratch, command, put, until};

const NOTIFICATIONS: &str = "org.freedesktop.Notifications";
const NOTIFICATIONS_PATH: &str = "/org/freedesktop/Notifications";

/// It starts no service, so nothing of the machine's desktop comes to it.
pub struct Bus {
    address: String,
    _daemon: Process,
}

impl Bus {
    pub fn new(scratch: &Scratch) -> Self {
        let address = format!("unix:path={}", scratch.path("bus").display());
        let policy = r#"<allow send_destination="*"/><allow receive_sender="*"/><allow own="*"/>"#;
        put(
            scratch.path("bus.conf"),
            format!(
                r#"<busconfig><type>session</type><listen>{address}</listen><policy context="default">{policy}</policy></busconfig>"#
            ),
        );
        let daemon = command("dbus-daemon")
            .args(["--nofork", "--config-file"])
            .arg(scratch.path("bus.conf"))
            .stderr(Stdio::null())
            .start();
        let bus = Self {
            address,
            _daemon: daemon,
        };
        until("the bus is there", || bus.builder().build().is_ok());
        bus
    }

    fn builder(&self) -> connection::Builder<'static> {
        let builder = connection::Builder::address(self.address.as_str());
        builder.unwrap().method_timeout(PATIENCE)
    }

    pub fn command(&self, program: &Path) -> Command {
        let mut command = command(program);
        command.env("DBUS_SESSION_BUS_ADDRESS", &self.address);
        command
    }
}

struct Watcher(Arc<Mutex<Option<String>>>);

#[zbus::interface(name = "org.kde.StatusNotifierWatcher")]
impl Watcher {
    fn register_status_notifier_item(&self, service: String) {
        *self.0.lock() = Some(service);
    }
}

pub struct Panel {
    connection: Connection,
    item: String,
}

type Properties = HashMap<String, OwnedValue>;
type Pixmaps = Vec<(i32, i32, Vec<u8>)>;

impl Panel {
    /// Returns once an item has registered.
    pub fn new(bus: &Bus) -> Self {
        let item = Arc::new(Mutex::new(None));
        let builder = bus.builder().name("org.kde.StatusNotifierWatcher").unwrap();
        let builder = builder.serve_at("/StatusNotifierWatcher", Watcher(item.clone()));
        let connection = builder.unwrap().build().unwrap();
        until("an item registers", || item.lock().is_some());
        let item = item.lock().take().unwrap();
        Self { connection, item }
    }

    pub fn quit(self) {
        self.connection.close().unwrap();
    }

    fn call<B>(&self, path: &str, interface: &str, method: &str, body: &B) -> zbus::message::Body
    where
        B: serde::Serialize + zbus::zvariant::DynamicType,
    {
        let item = Some(self.item.as_str());
        let reply = self
            .connection
            .call_method(item, path, Some(interface), method, body);
        reply.unwrap().body()
    }

    fn property(&self, name: &str) -> OwnedValue {
        let which = ("org.kde.StatusNotifierItem", name);
        let interface = "org.freedesktop.DBus.Properties";
        let reply = self.call("/StatusNotifierItem", interface, "Get", &which);
        reply.deserialize().unwrap()
    }

    pub fn status(&self) -> String {
        self.property("Status").try_into().unwrap()
    }

    pub fn icon(&self) -> Pixmaps {
        self.property("IconPixmap").try_into().unwrap()
    }

    #[track_caller]
    pub fn await_tooltip(&self, words: &str) {
        until(&format!("the tooltip has {words:?}"), || {
            let tip: (String, Pixmaps, String, String) =
                self.property("ToolTip").try_into().unwrap();
            tip.3.contains(words)
        });
    }

    /// Clicks the first `label` below the heading of the mount called `name`.
    #[track_caller]
    pub fn click(&self, name: &str, label: &str) {
        let mut found = None;
        until(&format!("the menu has {label:?}"), || {
            let mut below = self
                .menu()
                .into_iter()
                .skip_while(|(_, text)| !text.starts_with(name));
            found = below.find(|(_, text)| text == label);
            found.is_some()
        });
        let event = (found.unwrap().0, "clicked", Value::from(0), 0u32);
        self.call("/MenuBar", "com.canonical.dbusmenu", "Event", &event);
    }

    fn menu(&self) -> Vec<(i32, String)> {
        let all = (0, -1, Vec::<String>::new());
        let reply = self.call("/MenuBar", "com.canonical.dbusmenu", "GetLayout", &all);
        let (_, root): (u32, (i32, Properties, Vec<OwnedValue>)) = reply.deserialize().unwrap();
        let entry = |child: OwnedValue| {
            let (id, mut properties, _): (i32, Properties, Vec<OwnedValue>) =
                child.try_into().unwrap();
            Some((id, properties.remove("label")?.try_into().unwrap()))
        };
        root.2.into_iter().filter_map(entry).collect()
    }
}

#[derive(Clone, Debug)]
pub struct Notice {
    pub id: u32,
    pub title: String,
    pub body: String,
    pub actions: Vec<String>,
}

struct Server(Arc<Mutex<Vec<Notice>>>);

#[zbus::interface(name = "org.freedesktop.Notifications")]
impl Server {
    fn get_capabilities(&self) -> Vec<&str> {
        vec!["actions", "body", "body-markup"]
    }

    #[expect(clippy::too_many_arguments, reason = "the specification has these")]
    fn notify(
        &self,
        _program: String,
        _replaces: u32,
        _icon: String,
        title: String,
        body: String,
        actions: Vec<String>,
        _hints: Properties,
        _timeout: i32,
    ) -> u32 {
        let mut notices = self.0.lock();
        let id = notices.len() as u32 + 1;
        notices.push(Notice {
            id,
            title,
            body,
            actions,
        });
        id
    }
}

pub struct Notices {
    connection: Connection,
    received: Arc<Mutex<Vec<Notice>>>,
}

impl Notices {
    pub fn new(bus: &Bus) -> Self {
        let received = Arc::new(Mutex::new(Vec::new()));
        let builder = bus.builder().name(NOTIFICATIONS).unwrap();
        let builder = builder.serve_at(NOTIFICATIONS_PATH, Server(received.clone()));
        let connection = builder.unwrap().build().unwrap();
        Self {
            connection,
            received,
        }
    }

    pub fn count(&self) -> usize {
        self.received.lock().len()
    }

    #[track_caller]
    pub fn await_title(&self, title: &str) -> Notice {
        let find = || {
            self.received
                .lock()
                .iter()
                .find(|it| it.title == title)
                .cloned()
        };
        until(&format!("a notice says {title:?}"), || find().is_some());
        find().unwrap()
    }

    pub fn press(&self, id: u32, key: &str) {
        let press = (id, key);
        self.connection
            .emit_signal(
                None::<&str>,
                NOTIFICATIONS_PATH,
                NOTIFICATIONS,
                "ActionInvoked",
                &press,
            )
            .unwrap();
    }
}
