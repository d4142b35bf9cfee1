//! The real worker on real FUSE mounts: bindfs, and sshfs joined straight to an SFTP server.

use std::fs;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::thread;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use super::*;

const SERVERS: [&str; 3] = [
    "/usr/lib/openssh/sftp-server",
    "/usr/libexec/openssh/sftp-server",
    "/usr/lib/ssh/sftp-server",
];

/// Unmounted when dropped.
struct Sshfs {
    server: Child,
    client: Child,
    point: PathBuf,
}

impl Sshfs {
    fn mount(root: &Path) -> Self {
        let exported = root.join("server");
        let point = root.join("share");
        fs::create_dir_all(&exported).unwrap();
        fs::create_dir_all(&point).unwrap();
        let spawn = |command: &mut Command, socket: UnixStream| {
            let input = OwnedFd::from(socket.try_clone().unwrap());
            let output = OwnedFd::from(socket);
            command
                .stdin(input)
                .stdout(output)
                .stderr(Stdio::null())
                .spawn()
                .expect("install sshfs")
        };
        let (near, far) = UnixStream::pair().unwrap();
        let program = SERVERS
            .into_iter()
            .find(|path| at(path).exists())
            .expect("install an SFTP server");
        let server = spawn(&mut Command::new(program), far);
        let options = "passive,dir_cache=no,attr_timeout=0,entry_timeout=0";
        let source = format!(":{}", exported.display());
        let client = spawn(
            Command::new("sshfs")
                .args(["-f", "-o", options, &source])
                .arg(&point),
            near,
        );
        let mount = Self {
            server,
            client,
            point,
        };
        until(|| {
            mounts::table()
                .unwrap()
                .iter()
                .any(|mounted| mounted.point == mount.point)
        });
        mount
    }

    fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.server.id() as i32), signal).unwrap();
    }

    fn unmount(&self, flags: &str) -> bool {
        Command::new("fusermount3")
            .arg(flags)
            .arg(&self.point)
            .status()
            .unwrap()
            .success()
    }
}

impl Drop for Sshfs {
    fn drop(&mut self) {
        self.unmount("-uzq");
        for child in [&mut self.client, &mut self.server] {
            let _ = child.kill().and_then(|()| child.wait());
        }
    }
}

#[test]
fn sshfs_is_a_share_that_can_be_unmounted_and_mounted_again() {
    let root = tempfile::tempdir().unwrap();
    let mount = Sshfs::mount(root.path());
    let (remote, _recorder) = connect(worker(&mount.point, SETTINGS.timeout), Memory::default());
    exercise(&remote);
    assert_eq!(fs::read_dir(root.path().join("server")).unwrap().count(), 1);
    until(|| mount.unmount("-uq"));
    drop(mount);
    assert!(unreachable(put(&remote, "a", b"1")) && unreachable(remote.reconnect(true)));
    assert!(remote.link() == Link::Offline && remote.why().contains("nothing is mounted"));
    let _mount = Sshfs::mount(root.path());
    remote.check().unwrap();
    assert_eq!(names(&remote, ""), ["big"]);
}

#[test]
fn a_hang_ends_by_watchdog_or_by_command_and_a_new_mount_is_always_tried() {
    let root = tempfile::tempdir().unwrap();
    let mount = Sshfs::mount(root.path());
    let (remote, _recorder) = connect(
        worker(&mount.point, Duration::from_secs(1)),
        Memory::default(),
    );
    until(|| remote.check().is_ok());
    mount.signal(Signal::SIGSTOP);
    assert!(unreachable(put(&remote, "a", b"1")));
    assert!(remote.link() == Link::Offline && remote.why().contains("not answered"));
    until(|| {
        thread::scope(|scope| {
            let call = scope.spawn(|| remote.reconnect(false));
            until(|| call.is_finished() || remote.silent_for() > Duration::from_millis(100));
            let stuck = remote.why().contains("stuck");
            remote.disconnect();
            assert!(unreachable(call.join().unwrap()));
            stuck
        })
    });
    assert!(mount.unmount("-uz"));
    let _new = Sshfs::mount(root.path());
    until(|| remote.reconnect(false).is_ok());
    put(&remote, "a", b"1").unwrap();
}

#[test]
fn a_share_that_refuses_chmod_still_gets_content_and_mtime() {
    let server = tempfile::tempdir().unwrap();
    let point = tempfile::tempdir().unwrap();
    let mounted = Command::new("bindfs")
        .args(["--chmod-deny", "--no-allow-other"])
        .args([server.path(), point.path()])
        .status();
    assert!(mounted.expect("install bindfs").success());
    let (remote, _recorder) = connect(worker(point.path(), SETTINGS.timeout), Memory::default());
    let meta = Meta {
        mode: Some(0o400),
        mtime: Some(Time::new(1_600_000_000, 0)),
        ..Meta::default()
    };
    let outcome = upload(&remote, "a", Open::New, b"1", meta.clone());
    Command::new("fusermount3")
        .arg("-uz")
        .arg(point.path())
        .status()
        .unwrap();
    let applied = outcome.unwrap();
    assert_eq!(
        (applied.refused, Some(applied.stat.stamp.mtime)),
        (vec!["mode".into()], meta.mtime)
    );
}
