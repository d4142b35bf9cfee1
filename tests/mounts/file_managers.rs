//! `contrib/file-managers/`, in a real Nautilus on a real mount.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::{Value, json};

use crate::rig::*;

const PROJECT: &str = env!("CARGO_MANIFEST_DIR");
const ODD: &str = "-u $(exit) <b>&'\\.txt";

/// It starts no services, so nothing outlives the test or indexes the mount.
const BUS: &str = r#"<busconfig><type>session</type><listen>unix:path=HOME/bus</listen>
<policy context="default"><allow send_destination="*"/><allow receive_sender="*"/><allow own="*"/></policy>
</busconfig>"#;

/// A home with the extension and its probe, where `notify-send` writes to `notices`.
struct Home(PathBuf);

impl Home {
    fn new(scratch: &Scratch) -> Self {
        let home = scratch.dir("home");
        let install = r#"
            extensions=.local/share/nautilus-python/extensions
            mkdir -p bin $extensions
            cp "$PROJECT"/contrib/file-managers/extension/*.py "$PROJECT"/tests/mounts/nautilus_probe.py $extensions
            ln -s "$PROJECT"/contrib/icons .local/share
            ln -s "$STASHFS" "$PROJECT"/contrib/file-managers/stashfs-menu bin
            printf '#!/bin/sh\nprintf "%%s|" "$@" >>~/notices\n' >bin/notify-send
            chmod +x bin/notify-send
            touch notices"#;
        shell(&home, install)
            .envs([("PROJECT", PROJECT), ("STASHFS", STASHFS)])
            .exits(0);
        put(
            home.join("bus.conf"),
            BUS.replace("HOME", home.to_str().unwrap()),
        );
        Self(home)
    }

    fn command(&self, program: &str) -> Command {
        let home = self.0.display();
        let mut command = command(program);
        command
            .current_dir(&self.0)
            .env("HOME", &self.0)
            .env("PATH", format!("{home}/bin:/usr/bin:/bin"))
            .env("DBUS_SESSION_BUS_ADDRESS", format!("unix:path={home}/bus"))
            .env("LANG", "C.UTF-8")
            .env("GSK_RENDERER", "cairo")
            .env("GTK_A11Y", "none")
            .env("GIO_USE_VFS", "local")
            .env("GIO_USE_VOLUME_MONITOR", "unix")
            .env("GSETTINGS_BACKEND", "memory");
        command
    }

    /// Nautilus and what it needs, until the result is dropped.
    fn open(&self, folder: &Path) -> impl Sized + use<> {
        let number = self.0.join("display");
        let bus = self
            .command("dbus-daemon")
            .arg("--config-file=bus.conf")
            .start();
        let screen = self
            .command("Xvfb")
            .args(["-displayfd", "1", "-nolisten", "tcp", "-nolisten", "unix"])
            .stdout(File::create(&number).unwrap())
            .start();
        until("the session is up", || {
            read(&number).ends_with('\n') && self.0.join("bus").exists()
        });
        let nautilus = self
            .command("nautilus")
            .env("DISPLAY", format!(":{}", read(&number).trim()))
            .arg(folder)
            .stderr(File::create(self.0.join("log")).unwrap())
            .start();
        (nautilus, screen, bus)
    }

    #[track_caller]
    fn await_emblem(&self, name: &str, state: &str) {
        until(&format!("{name} shows as {state}"), || {
            let emblems = fs::read(self.0.join("emblems")).unwrap_or_default();
            let emblems: Value = serde_json::from_slice(&emblems).unwrap_or_default();
            emblems[name] == format!("stashfs-{state}")
        });
    }

    /// Returns the whole menu.
    #[track_caller]
    fn choose(&self, name: &str, label: &str) -> String {
        let choice = self.0.join("choice");
        put(self.0.join("staged"), json!([name, label]).to_string());
        fs::rename(self.0.join("staged"), &choice).unwrap();
        until("the item is chosen", || !choice.exists());
        read(self.0.join("menu"))
    }

    fn is_thumbnail_barred(&self, file: &Path) -> bool {
        let mut info = self.command("gio");
        info.args(["info", "-a", "thumbnail::*"]).arg(file);
        let about = info.exits(0).out;
        about.contains("failed: TRUE") && about.contains("is-valid: TRUE")
    }
}

#[test]
fn nautilus_shows_each_state_and_its_menu_changes_them() {
    let scratch = Scratch::new();
    let share = scratch.dir("share");
    for name in ["read", "both", "photos/a b.jpg", "old/1", "old/2", ODD] {
        put(share.join(name), "base");
    }
    let mount = Mount::by(0, &scratch, &share, "my work", "max-deletes=1");
    read(mount.join("read"));
    read(mount.join("both"));
    names(mount.join("old"));
    mount.run(&["disconnect"]);
    sh(&mount.path, "echo mine >both; rm old/1 old/2");
    put(share.join("both"), "theirs");
    mount.command(&["reconnect"]).exits(4);
    mount.run(&["pause"]);
    put(mount.join("drafts/new"), "1");

    let home = Home::new(&scratch);
    let _nautilus = home.open(&mount.path);
    home.await_emblem(ODD, "remote");
    home.await_emblem("photos", "remote");
    home.await_emblem("read", "here");
    home.await_emblem("drafts", "unsent");
    home.await_emblem("both", "conflict");
    home.await_emblem("old", "problem");

    let photo = mount.join("photos/a b.jpg");
    until("the photo is barred", || home.is_thumbnail_barred(&photo));

    let menu = home.choose(ODD, "Keep offline");
    assert_eq!(menu, "Keep offline|Free up space|Versions…");
    home.await_emblem(ODD, "pinned");
    home.choose(ODD, "Free up space");
    home.await_emblem(ODD, "remote");
    assert_eq!(read(home.0.join("notices")), "");

    put(mount.join(ODD), "edited");
    home.await_emblem(ODD, "unsent");
    home.choose(ODD, "Free up space");
    until("the refusal shows", || {
        read(home.0.join("notices")).contains("freed|-u $(exit) &lt;b&gt;&amp;'")
    });
    assert!(home.choose("both", "Keep offline").ends_with("|Resolve…"));

    let log = read(home.0.join("log"));
    assert!(!log.contains("Traceback"), "{log}");
    assert!(!log.contains("Failed to add emblem"), "{log}");
}

#[test]
fn thunars_actions_are_added_once_beside_the_users_own() {
    let scratch = Scratch::new();
    let file = scratch.path("config/Thunar/uca.xml");
    put(
        &file,
        "<actions><action><name>Own</name></action></actions>",
    );
    let run = |arguments: &[&str]| {
        command(format!("{PROJECT}/contrib/file-managers/thunar/actions.py"))
            .env("XDG_CONFIG_HOME", scratch.path("config"))
            .args(arguments)
            .exits(0);
        assert!(read(&file).contains("Own"));
        read(&file).matches("stashfs-menu").count()
    };
    assert_eq!(run(&[]), 4);
    assert_eq!(run(&[]), 4);
    assert_eq!(run(&["--remove"]), 0);
}
