//! The parts that views are made of. Each escapes all of its text.

use askama::Template;

use super::address::{self, Address};
use super::{icons, words};
use crate::types::{Bytes, Kind};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Tone {
    Plain,
    Good,
    Busy,
    Warning,
    Bad,
}

impl Tone {
    pub fn class(self) -> &'static str {
        match self {
            Self::Plain => "plain",
            Self::Good => "good",
            Self::Busy => "busy",
            Self::Warning => "warning",
            Self::Bad => "bad",
        }
    }
}

#[derive(Template)]
#[template(path = "button.html")]
pub struct Button {
    label: String,
    address: Address,
    posts: bool,
    style: &'static str,
}

impl Button {
    pub fn link(label: &str, address: Address) -> Self {
        Self {
            label: label.into(),
            address,
            posts: false,
            style: "",
        }
    }

    pub fn action(label: &str, address: Address, back: &Address) -> Self {
        let address = address.with("back", back.to_string());
        Self {
            posts: true,
            ..Self::link(label, address)
        }
    }

    /// Leads to a question about the action.
    pub fn asking(label: &str, action: &str, path: &[u8], back: &Address) -> Self {
        let address = Address::of("confirm", path).with("action", action);
        Self::link(label, address.with("back", back.to_string()))
    }

    /// `primary`, `danger` or `quiet`.
    pub fn styled(self, style: &'static str) -> Self {
        Self { style, ..self }
    }
}

pub struct Link {
    pub label: String,
    pub address: Address,
}

/// A line of a [`List`].
pub struct Row {
    pub icon: &'static str,
    pub name: String,
    pub folder: String,
    pub address: Option<Address>,
    pub detail: String,
    pub badge: Option<(Tone, &'static str)>,
    pub size: String,
    pub buttons: Vec<Button>,
}

impl Row {
    pub fn of(path: &Bytes, kind: Kind) -> Self {
        Self {
            icon: match kind {
                Kind::Dir => icons::FOLDER,
                _ => icons::FILE,
            },
            name: words::name(path),
            folder: words::parent(path).to_string(),
            address: None,
            detail: String::new(),
            badge: None,
            size: String::new(),
            buttons: Vec::new(),
        }
    }
}

#[derive(Template)]
#[template(path = "list.html")]
pub struct List {
    pub rows: Vec<Row>,
    pager: Pager,
}

impl List {
    const PAGE: usize = 50;

    /// Makes rows only for the page that the argument `key` asks for.
    pub fn of<T>(items: &[T], here: &Address, key: &str, row: impl Fn(&T) -> Row) -> Self {
        let (items, pager) = Pager::cut(items, Self::PAGE, here, key);
        let rows = items.iter().map(row).collect();
        Self { rows, pager }
    }
}

#[derive(Template)]
#[template(path = "pager.html")]
pub struct Pager {
    position: String,
    links: Vec<Link>,
}

impl Pager {
    pub fn cut<'a, T>(items: &'a [T], size: usize, here: &Address, key: &str) -> (&'a [T], Self) {
        let last = items.len().div_ceil(size).max(1);
        let page = here.text(key).parse().unwrap_or(1).clamp(1, last);
        let start = (page - 1) * size;
        let end = items.len().min(start + size);
        let mut targets = Vec::new();
        if page > 1 {
            targets.extend([("First", 1), ("Previous", page - 1)]);
        }
        if page < last {
            targets.extend([("Next", page + 1), ("Last", last)]);
        }
        let link = |(label, page): (&str, usize)| Link {
            label: label.into(),
            address: here.clone().with(key, page.to_string()),
        };
        let [from, to, all] = [start + 1, end, items.len()].map(|at| words::number(at as u64));
        let pager = Self {
            position: format!("{from}–{to} of {all}"),
            links: targets.into_iter().map(link).collect(),
        };
        (&items[start..end], pager)
    }
}

/// Stands where there is nothing to list.
#[derive(Template)]
#[template(path = "empty.html")]
pub struct Empty {
    icon: &'static str,
    title: String,
    text: String,
    pub buttons: Vec<Button>,
}

impl Empty {
    pub fn new(icon: &'static str, title: &str, text: &str) -> Self {
        Self {
            icon,
            title: title.into(),
            text: text.into(),
            buttons: Vec::new(),
        }
    }
}

#[derive(Template)]
#[template(path = "banner.html")]
pub struct Banner {
    pub tone: Tone,
    pub text: String,
    pub buttons: Vec<Button>,
}

impl Banner {
    pub fn new(tone: Tone, text: impl Into<String>) -> Self {
        Self {
            tone,
            text: text.into(),
            buttons: Vec::new(),
        }
    }
}

/// Narrows a list to the paths that contain some text.
#[derive(Template)]
#[template(path = "search.html")]
pub struct Search {
    view: String,
    encoded_path: String,
    pub text: String,
}

impl Search {
    pub fn at(here: &Address) -> Self {
        Self {
            view: here.name.clone(),
            encoded_path: address::encoded(&here.path()),
            text: here.text("find").trim().into(),
        }
    }

    pub fn narrow<T>(&self, items: &mut Vec<T>, text_of: impl Fn(&T) -> String) {
        let wanted = self.text.to_lowercase();
        if !wanted.is_empty() {
            items.retain(|item| text_of(item).to_lowercase().contains(&wanted));
        }
    }

    /// What to show for an empty list: `otherwise`, unless the search has emptied it.
    pub fn empty(&self, otherwise: Empty) -> Empty {
        if self.text.is_empty() {
            return otherwise;
        }
        let text = format!("No name here contains “{}”.", self.text);
        Empty::new(icons::SEARCH, "Nothing matches", &text)
    }
}
