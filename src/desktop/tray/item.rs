//! The StatusNotifierItem: the icon, its tooltip and its menu.

use std::sync::mpsc::{self, Receiver, Sender};
use std::time::Duration;

use ksni::blocking::TrayMethods;
use ksni::menu::StandardItem;
use ksni::{Category, Icon, MenuItem, Status, ToolTip};

use super::actions::Action;
use super::state::State;
use super::{Input, escape_markup, icon, spawn};
use crate::console::{Failure, Token};

const FIRST_RETRY: Duration = Duration::from_secs(1);

/// One mount, as the panel shows it.
#[derive(Clone, PartialEq)]
pub struct Row {
    pub token: Token,
    pub name: String,
    pub state: State,
    pub line: String,
    pub answers: bool,
    pub is_paused: bool,
    pub is_syncing: bool,
}

#[derive(Clone)]
struct Item {
    rows: Vec<Row>,
    inputs: Sender<Input>,
}

/// Shows the rows that are sent to the result, in any panel that is there or comes later.
pub fn start(inputs: Sender<Input>) -> Result<Sender<Vec<Row>>, Failure> {
    let (sender, updates) = mpsc::channel();
    spawn("panel", move || show(inputs, &updates))?;
    Ok(sender)
}

fn show(inputs: Sender<Input>, updates: &Receiver<Vec<Row>>) {
    let Ok(rows) = updates.recv() else {
        return;
    };
    let item = Item { rows, inputs };
    let mut retry = FIRST_RETRY;
    // No panel is no error. One that is just starting or ending may refuse the item, though.
    let handle = loop {
        match item.clone().assume_sni_available(true).spawn() {
            Ok(handle) => break handle,
            Err(error) => Failure::failed(format!("cannot show the icon yet: {error}")).report(),
        };
        std::thread::sleep(retry);
        retry *= 2;
    };
    while let Ok(rows) = updates.recv() {
        let newest = updates.try_iter().last().unwrap_or(rows);
        handle.update(|item| item.rows = newest);
    }
}

impl Item {
    fn state(&self) -> Option<State> {
        self.rows.iter().map(|row| row.state).max()
    }
}

impl ksni::Tray for Item {
    const MENU_ON_ACTIVATE: bool = true;

    fn id(&self) -> String {
        "stashfs".into()
    }

    fn title(&self) -> String {
        "stashfs".into()
    }

    fn category(&self) -> Category {
        Category::ApplicationStatus
    }

    fn status(&self) -> Status {
        match self.state() {
            None => Status::Passive,
            Some(State::NeedsYou) => Status::NeedsAttention,
            Some(_) => Status::Active,
        }
    }

    fn icon_pixmap(&self) -> Vec<Icon> {
        icon::pixmaps(self.state().unwrap_or(State::Offline))
    }

    fn attention_icon_pixmap(&self) -> Vec<Icon> {
        icon::pixmaps(State::NeedsYou)
    }

    fn tool_tip(&self) -> ToolTip {
        let lines: Vec<String> = self.rows.iter().map(heading).collect();
        ToolTip {
            title: "stashfs".into(),
            description: escape_markup(&lines.join("\n")),
            ..ToolTip::default()
        }
    }

    fn menu(&self) -> Vec<MenuItem<Self>> {
        let mut menu = Vec::new();
        for row in &self.rows {
            if !menu.is_empty() {
                menu.push(MenuItem::Separator);
            }
            menu.extend(section(row));
        }
        if menu.is_empty() {
            menu.push(caption("No share is mounted"));
        }
        menu
    }
}

fn heading(row: &Row) -> String {
    format!("{}: {}", row.name, row.line)
}

/// Always the same number of items, so that a menu that is open changes in place.
fn section(row: &Row) -> [MenuItem<Item>; 5] {
    let entry = |label: &str, action: Action, enabled: bool| {
        let token = row.token;
        MenuItem::from(StandardItem {
            label: label.into(),
            enabled,
            activate: Box::new(move |item: &mut Item| {
                let _ = item.inputs.send(Input::Clicked(token, action));
            }),
            ..StandardItem::default()
        })
    };
    let sync = if row.is_syncing {
        entry("Syncing…", Action::Sync, false)
    } else {
        entry("Sync now", Action::Sync, row.answers)
    };
    let pause = if row.is_paused {
        entry("Resume", Action::Resume, row.answers)
    } else {
        entry("Pause", Action::Pause, row.answers)
    };
    [
        caption(&heading(row)),
        entry("Open folder", Action::OpenFolder, true),
        sync,
        pause,
        entry("Conflicts…", Action::OpenPage, row.answers),
    ]
}

fn caption(text: &str) -> MenuItem<Item> {
    MenuItem::from(StandardItem {
        // A single underscore marks an access key.
        label: text.replace('_', "__"),
        enabled: false,
        ..StandardItem::default()
    })
}
