//! Who gets to see the page, and what it never serves.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;

use super::http::request;
use super::{Page, with_conflicts};
use crate::rig::*;

#[test]
fn a_request_needs_the_secret_the_host_and_the_origin() {
    let scratch = Scratch::new();
    let (_share, mount) = with_conflicts(&scratch, &[b"<b>plan"]);
    let page = Page::of(&scratch, &mount, &[]);
    let overview = page.get("overview");
    assert!(!overview.says("plan").body.contains("<b>"));
    assert!(
        overview
            .header("content-security-policy")
            .starts_with("default-src 'none'")
    );
    assert_eq!(overview.header("set-cookie"), "");

    let wrong_secret = page.url.replace(page.secret(), &"0".repeat(32));
    for url in [format!("{}/", page.origin()), wrong_secret] {
        assert_eq!(request("GET", &url, &[], "").code, 403);
    }
    assert_eq!(
        request("GET", &page.url, &[("Host", "elsewhere.example")], "").code,
        403
    );

    let keep = page.get(&overview.target("Resolve…")).target("Keep mine");
    assert_eq!(page.get(&keep).code, 404);
    for origin in [
        &[][..],
        &[("Origin", "null")],
        &[("Origin", "http://127.0.0.1:1")],
    ] {
        assert_eq!(request("POST", &page.at(&keep), origin, "").code, 403);
    }
    page.post("resolve?path=%3Cb%3Eplan&keep=mine")
        .says("Nothing was decided");
    assert_eq!(mount.paths("conflicts").len(), 1);
    for view in [
        "files?path=..",
        "versions?path=%2Fetc",
        "confirm?action=x",
        "x",
    ] {
        assert_eq!(page.get(view).code, 404, "{view}");
    }
}

#[test]
fn the_browser_gets_a_ticket_that_works_once_and_for_this_user_only() {
    let scratch = Scratch::new();
    let mount = Mount::new(&scratch, &scratch.dir("share"), "");
    let opener = scratch.path("bin/xdg-open");
    let opened = scratch.path("opened");
    put(
        &opener,
        format!("#!/bin/sh\necho \"$@\" >{}\n", opened.display()),
    );
    fs::set_permissions(&opener, Permissions::from_mode(0o755)).unwrap();
    let page = Page::start(
        &scratch,
        mount.command(&["ui"]).env("PATH", scratch.path("bin")),
    );
    until("the browser starts", || {
        fs::read_to_string(&opened).is_ok_and(|text| text.ends_with('\n'))
    });
    let ticket = read(&opened).trim().to_owned();
    assert!(!ticket.contains(page.secret()));

    let script = "import http.client as h, sys; _, _, host, path = sys.argv[1].split('/', 3); \
        c = h.HTTPConnection(host); c.request('GET', '/' + path); print(c.getresponse().status)";
    let mut other_user = command("/usr/bin/python3");
    other_user.args(["-c", script, &ticket]).uid(NOBODY);
    assert_eq!(other_user.exits(0).out, "403\n");
    assert_eq!(
        request("GET", &ticket, &[], "").header("location"),
        page.url
    );
    assert_eq!(request("GET", &ticket, &[], "").code, 403);
}

#[test]
fn only_raster_pictures_are_served_as_they_are() {
    let scratch = Scratch::new();
    let mount = Mount::new(&scratch, &scratch.dir("share"), "");
    put(mount.join("drawing.png"), "<svg onload='alert(1)'/>");
    put(mount.join("photo.html"), b"\x89PNG\r\n\x1a\n<script>");
    mount.run(&["sync"]);
    let page = Page::of(&scratch, &mount, &[]);
    let picture = |name: &str| {
        let version = mount.json(&["log", name])[0]["version"].take();
        page.get(&format!(
            "picture?path={name}&version={}",
            version.as_str().unwrap()
        ))
    };
    assert_eq!(picture("drawing.png").code, 404);
    let photo = picture("photo.html");
    assert_eq!(photo.header("content-type"), "image/png");
    assert_eq!(photo.header("x-content-type-options"), "nosniff");
    let text = page.get("versions?path=drawing.png");
    assert!(!text.says("onload").body.contains("<svg onload"));
}

#[test]
fn it_ends_when_left_unused() {
    let scratch = Scratch::new();
    let mount = Mount::new(&scratch, &scratch.dir("share"), "");
    let mut page = Page::of(&scratch, &mount, &["--idle", "1s"]);
    assert_eq!(page.server.wait(), Some(0));
}
