//! The page in Debian's Chromium, driven through WebDriver.

use std::fs::File;
use std::os::unix::process::CommandExt;

use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;
use serde_json::{Value, json};

use super::http::request;
use super::{Page, with_conflicts};
use crate::rig::*;

struct Chromium {
    driver: Process,
    session: String,
}

impl Chromium {
    fn start(scratch: &Scratch) -> Self {
        let log = scratch.path("chromedriver.log");
        let driver = command("chromedriver")
            .arg("--port=0")
            .env("HOME", scratch.dir("browser"))
            .env("TMPDIR", scratch.dir("browser"))
            .stdout(File::create(&log).unwrap())
            .process_group(0)
            .start();
        let port = || {
            Some(
                read(&log)
                    .split_once("successfully on port ")?
                    .1
                    .split_once('.')?
                    .0
                    .to_owned(),
            )
        };
        until("chromedriver listens", || port().is_some());
        let mut chromium = Self {
            driver,
            session: format!("http://127.0.0.1:{}/session", port().unwrap()),
        };
        let arguments = [
            "--headless",
            "--no-sandbox",
            "--disable-gpu",
            "--window-size=1280,900",
            "--no-proxy-server",
            "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
        ];
        let wanted =
            json!({"goog:chromeOptions": {"args": arguments}, "timeouts": {"implicit": 20_000}});
        let session = chromium.ask("", json!({"capabilities": {"alwaysMatch": wanted}}));
        chromium.session += &format!("/{}", session["sessionId"].as_str().unwrap());
        chromium
    }

    #[track_caller]
    fn ask(&self, what: &str, body: Value) -> Value {
        let reply = request(
            "POST",
            &format!("{}{what}", self.session),
            &[],
            &body.to_string(),
        );
        assert_eq!(reply.code, 200, "{}", reply.body);
        serde_json::from_str::<Value>(&reply.body).unwrap()["value"].take()
    }

    #[track_caller]
    fn find(&self, xpath: &str) -> String {
        let found = self.ask("/element", json!({"using": "xpath", "value": xpath}));
        let id = found.as_object().unwrap().values().next().unwrap();
        format!("/element/{}", id.as_str().unwrap())
    }

    #[track_caller]
    fn shows(&self, text: &str) {
        self.find(&format!("//main[contains(., '{text}')]"));
    }

    #[track_caller]
    fn click(&self, label: &str) {
        let control = self.find(&format!("//*[self::a or self::button][. = '{label}']"));
        self.ask(&format!("{control}/click"), json!({}));
    }

    fn press(&self, key: &str) {
        let strokes = ["keyDown", "keyUp"].map(|kind| json!({"type": kind, "value": key}));
        self.ask(
            "/actions",
            json!({"actions": [{"type": "key", "id": "keys", "actions": strokes}]}),
        );
    }
}

impl Drop for Chromium {
    fn drop(&mut self) {
        let _ = killpg(Pid::from_raw(self.driver.0.id() as i32), Signal::SIGKILL);
    }
}

#[test]
fn a_user_resolves_and_discards_in_chromium() {
    const ENTER: &str = "\u{e007}";
    let scratch = Scratch::new();
    let name = "<img src=x onerror=alert(1)>.txt";
    let (share, mount) = with_conflicts(&scratch, &[name.as_bytes()]);
    let page = Page::of(&scratch, &mount, &[]);
    let chromium = Chromium::start(&scratch);
    chromium.ask("/url", json!({"url": page.url}));
    chromium.shows(name);
    chromium.press("j");
    chromium.press(ENTER);
    chromium.find("//tr[@class='clash']//mark[. = 'theirs']");
    chromium.click("Prefer mine");
    chromium.shows("Merged");
    mount.run(&["sync"]);
    assert_eq!(read(share.join(name)), lines(&[(3, "mine"), (30, "far")]));

    mount.run(&["disconnect"]);
    chromium.press("4");
    chromium.shows("Nothing waits to be sent");
    put(mount.join("draft"), "draft");
    // It appears without a reload.
    chromium.shows("1 change, 5 B");
    chromium.find("//*[@id='count-unsent'][. = '1']");
    chromium.click("Discard…");
    chromium.click("Discard");
    chromium.shows("Discarded 1 change.");
    assert!(!mount.join("draft").exists());
    assert_eq!(
        chromium.ask("/se/log", json!({"type": "browser"})),
        json!([])
    );

    drop(page);
    chromium.find("//*[@id='ended'][not(@hidden)]");
}
