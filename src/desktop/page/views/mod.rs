//! What a GET shows. Nothing here changes a mount.

pub mod confirm;
mod conflict;
mod deleted;
mod files;
mod frame;
mod nearby;
mod offline;
mod overview;
mod picture;
mod unsent;
mod versions;

use askama::Template;
use axum::http::StatusCode;
use axum::response::Response;

pub use self::frame::not_mounted;
use super::address::Address;
use super::jobs::Jobs;
use super::widgets::{Banner, Button, Empty, Link, List, Search};
use super::{folders, icons, words};
use crate::commands::Status;
use crate::console::{Client, Command, Failure, Mount};
use crate::types::Bytes;

/// One request for a view.
pub struct Visit<'a> {
    pub mount: &'a Mount,
    pub mounts: &'a [Mount],
    pub jobs: &'a Jobs,
    pub address: Address,
}

impl Visit<'_> {
    fn client(&self) -> Client<'_> {
        Client(self.mount)
    }

    /// The address to come back to, without the message of an earlier action.
    fn here(&self) -> Address {
        self.address.clone().with("job", "")
    }

    fn name(&self, path: &Bytes) -> String {
        if path.is_empty() {
            folders::name(self.mount)
        } else {
            words::name(path)
        }
    }

    /// The folders above `path`, from the top.
    fn crumbs(&self, path: &Bytes) -> Vec<Link> {
        let folders = path.as_path().ancestors().skip(1).map(Bytes::from);
        let link = |folder: Bytes| Link {
            label: self.name(&folder),
            address: Address::of("files", &folder),
        };
        let mut crumbs: Vec<Link> = folders.map(link).collect();
        crumbs.reverse();
        crumbs
    }
}

/// What the frame puts in its middle.
#[derive(Default)]
struct View {
    /// The view that is marked in the navigation.
    section: &'static str,
    crumbs: Vec<Link>,
    title: String,
    subtitle: String,
    buttons: Vec<Button>,
    /// It is drawn again when the mount's status changes. What the user decides on never is.
    is_live: bool,
    /// Rendered by a template.
    html: String,
}

/// The body of a view that is one list.
#[derive(Template)]
#[template(path = "listing.html")]
struct Listing {
    banners: Vec<Banner>,
    search: Search,
    list: List,
    empty: Empty,
}

pub fn show(visit: &Visit) -> Response {
    if visit.address.name == "picture" {
        return picture::serve(visit);
    }
    let status: Status = match visit.client().row(Command::Status) {
        Ok(status) => status,
        Err(failure) => {
            let view = trouble(&words::failure(&failure));
            return frame::around(visit, None, view, StatusCode::SERVICE_UNAVAILABLE);
        }
    };
    let view = match visit.address.name.as_str() {
        "overview" => overview::view(visit, &status),
        "conflict" => conflict::view(visit),
        "versions" => versions::view(visit),
        "deleted" => deleted::view(visit),
        "files" => files::view(visit),
        "offline" => offline::view(visit, &status),
        "unsent" => unsent::view(visit, &status),
        "nearby" => nearby::view(visit, &status),
        "pair" => nearby::pair(visit),
        "confirm" => confirm::view(visit, &status),
        // The frame alone, which the script asks for to keep up to date.
        "frame" => Ok(View::default()),
        _ => Err(no_such_page()),
    };
    match view {
        Ok(view) => frame::around(visit, Some(&status), view, StatusCode::OK),
        Err(failure) => {
            let view = trouble(&words::failure(&failure));
            frame::around(visit, Some(&status), view, StatusCode::NOT_FOUND)
        }
    }
}

fn no_such_page() -> Failure {
    Failure::failed("There is no such page.")
}

fn trouble(text: &str) -> View {
    let mut empty = Empty::new(icons::WARNING, "This cannot be shown", text);
    empty
        .buttons
        .push(Button::link("Go to the overview", Address::to("overview")));
    View {
        title: "Not available".into(),
        html: empty.to_string(),
        ..View::default()
    }
}
