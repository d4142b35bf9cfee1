//! `stashfs tray`, on a session bus of its own.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use nix::sys::signal::{Signal, kill};

use crate::rig::{
    Bus, Mount, Notices, Panel, Process, Run, STASHFS, Scratch, command, put, read, until,
};

const SYNCED: &str = "work: Everything is on the share";

fn mount_share(scratch: &Scratch, name: &str) -> Mount {
    let share = scratch.dir(&format!("{name}-share"));
    put(share.join("readme"), "hello");
    let mount = Mount::by(0, scratch, &share, name, "delay=1h");
    mount.cache_all();
    mount
}

/// Runs as `bin/stashfs`, and finds other programs only in `bin`.
fn start_tray(scratch: &Scratch, bus: &Bus) -> Process {
    let program = scratch.dir("bin").join("stashfs");
    put(&program, "");
    bind(scratch, STASHFS.as_ref(), &program);
    let mut tray = bus.command(&program);
    tray.arg("tray").env("PATH", scratch.path("bin")).start()
}

fn bind(scratch: &Scratch, source: &Path, target: &Path) {
    scratch.prop(&["--bind", source.to_str().unwrap()], target);
}

/// Makes `bin/NAME` a script that adds its arguments to `launched`. A tray that runs is not
/// disturbed.
fn record_launches(scratch: &Scratch, name: &str) {
    let script = scratch.path(name);
    let log = scratch.path("launched");
    put(&log, "");
    put(
        &script,
        format!("#!/bin/sh\necho {name} \"$@\" >>'{}'\n", log.display()),
    );
    fs::set_permissions(&script, Permissions::from_mode(0o755)).unwrap();
    let program = scratch.path("bin").join(name);
    if !program.exists() {
        put(&program, "");
    }
    bind(scratch, &script, &program);
}

#[track_caller]
fn await_launch(scratch: &Scratch, line: String) {
    until(&line, || read(scratch.path("launched")).trim_end() == line);
}

fn make_conflicts(scratch: &Scratch, work: &Mount, names: &[String]) {
    work.run(&["disconnect"]);
    for name in names {
        put(work.join(name), "mine");
        put(scratch.path("work-share").join(name), "theirs");
    }
    work.command(&["reconnect"]).exits(4);
}

#[test]
fn the_icon_follows_the_mount_and_the_menu_acts_on_it() {
    let scratch = Scratch::new();
    let bus = Bus::new(&scratch);
    let notices = Notices::new(&bus);
    let work = mount_share(&scratch, "work");
    let _tray = start_tray(&scratch, &bus);
    let panel = Panel::new(&bus);
    let mut icons = Vec::new();
    let mut expect_new_icon = |tooltip, status| {
        panel.await_tooltip(tooltip);
        assert_eq!(panel.status(), status);
        assert!(!icons.contains(&panel.icon()), "{tooltip}");
        icons.push(panel.icon());
    };
    expect_new_icon(SYNCED, "Active");
    put(work.join("new"), "text");
    expect_new_icon("Sending 1 change", "Active");
    panel.click("work", "Pause");
    expect_new_icon("Paused, with 1 change", "Active");
    panel.click("work", "Resume");
    panel.await_tooltip("Sending 1 change");
    panel.click("work", "Sync now");
    panel.await_tooltip(SYNCED);
    assert_eq!(read(scratch.path("work-share/new")), "text");

    work.run(&["disconnect"]);
    expect_new_icon("Disconnected", "Active");
    panel.click("work", "Sync now");
    notices.await_title("The sync did not finish");
    make_conflicts(&scratch, &work, &["both".into()]);
    expect_new_icon("1 conflict waits for you", "NeedsAttention");

    panel.click("work", "Open folder");
    let notice = notices.await_title("The folder did not open");
    assert!(notice.body.contains("xdg-utils"), "{notice:?}");
    record_launches(&scratch, "xdg-open");
    panel.click("work", "Open folder");
    await_launch(&scratch, format!("xdg-open {}", work.path.display()));
    record_launches(&scratch, "stashfs");
    panel.click("work", "Conflicts…");
    await_launch(&scratch, format!("stashfs -C {} ui", work.path.display()));
}

#[test]
fn with_no_panel_a_batch_is_one_notice_whose_button_opens_the_page() {
    let scratch = Scratch::new();
    let bus = Bus::new(&scratch);
    let notices = Notices::new(&bus);
    let work = mount_share(&scratch, "work");
    let _tray = start_tray(&scratch, &bus);
    until("the tray follows", || followers(&work) == 1);
    let names: Vec<String> = (0..20).map(|number| format!("<b>R&D {number}")).collect();
    make_conflicts(&scratch, &work, &names);

    let notice = notices.await_title("20 conflicts wait for you");
    assert!(
        notice.body.contains("20 files (&lt;b&gt;R&amp;D "),
        "{notice:?}"
    );
    record_launches(&scratch, "stashfs");
    notices.press(notice.id + 1, "another program's");
    notices.press(notice.id, &notice.actions[2]);
    await_launch(&scratch, format!("stashfs -C {} ui", work.path.display()));
    assert_eq!(notices.count(), 1);
}

#[test]
fn mounts_come_and_go_and_a_hung_one_holds_nothing_up() {
    let scratch = Scratch::new();
    let bus = Bus::new(&scratch);
    let notices = Notices::new(&bus);
    let _tray = start_tray(&scratch, &bus);
    let panel = Panel::new(&bus);
    assert_eq!(panel.status(), "Passive");
    let mut hung = mount_share(&scratch, "hung");
    let mut work = mount_share(&scratch, "work");
    panel.await_tooltip(&format!("hung: Everything is on the share\n{SYNCED}"));

    kill(hung.pid(), Signal::SIGSTOP).unwrap();
    panel.click("hung", "Sync now");
    panel.click("work", "Pause");
    panel.await_tooltip("work: Paused");
    hung.signal(Signal::SIGKILL);
    panel.await_tooltip("hung: stashfs does not answer");
    notices.await_title("stashfs does not answer");

    hung.kill();
    work.stop();
    until("the icon hides", || panel.status() == "Passive");
}

#[test]
fn one_tray_outlives_panels_and_ends_with_the_bus() {
    let scratch = Scratch::new();
    let bus = Bus::new(&scratch);
    let work = mount_share(&scratch, "work");
    let mut tray = start_tray(&scratch, &bus);
    until("the tray follows", || followers(&work) == 1);
    bus.command(STASHFS.as_ref()).arg("tray").exits(0);
    Panel::new(&bus).quit();
    Panel::new(&bus).await_tooltip(SYNCED);

    drop(bus);
    assert_eq!(tray.wait(), Some(0));
    until("the daemon lets the tray go", || followers(&work) == 0);
    let gone = format!("unix:path={}", scratch.path("bus").display());
    command(STASHFS)
        .arg("tray")
        .env("DBUS_SESSION_BUS_ADDRESS", gone)
        .refuses(1, "cannot reach the session bus");
}

/// How many clients follow the daemon.
fn followers(mount: &Mount) -> usize {
    let threads = fs::read_dir(format!("/proc/{}/task", mount.pid())).unwrap();
    let name = |thread: fs::DirEntry| fs::read_to_string(thread.path().join("comm")).ok();
    let names = threads.flatten().filter_map(name);
    names.filter(|name| name == "follower\n").count()
}

/// Among other things, this fails with version 1.7.0 of the crate `blocking`, which zbus uses: its
/// idle thread never ends, and wakes twice a second. `Cargo.lock` holds an earlier one.
#[test]
fn an_idle_tray_and_its_daemon_fall_asleep() {
    let scratch = Scratch::new();
    let bus = Bus::new(&scratch);
    let work = mount_share(&scratch, "work");
    let tray = start_tray(&scratch, &bus);
    let panel = Panel::new(&bus);
    panel.await_tooltip(SYNCED);
    let both = || [tray.0.id(), work.pid().as_raw() as u32].map(context_switches);
    until("neither wakes for three seconds", || {
        let before = both();
        std::thread::sleep(std::time::Duration::from_secs(3));
        both() == before
    });
}

/// The kernel's counts for each thread.
fn context_switches(pid: u32) -> Vec<String> {
    let mut counts = Vec::new();
    for thread in fs::read_dir(format!("/proc/{pid}/task")).unwrap().flatten() {
        let status = fs::read_to_string(thread.path().join("status")).unwrap_or_default();
        // Only builds for tests have this thread.
        if status.starts_with("Name:\tdeadlocks\n") {
            continue;
        }
        let lines = status.lines().filter(|line| line.contains("ctxt_switches"));
        counts.extend(lines.map(String::from));
    }
    counts
}
