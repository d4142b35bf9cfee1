//! A laptop's user, who is not root, with real servers on a loopback network of the test's own.

use std::fs;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Command, Stdio};

use nix::sched::{CloneFlags, unshare};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use super::process::Process;
use super::scratch::detach;
use super::share::{samba_arguments, sftp_server};
use super::{Run, Scratch, command, is_mounted, put, sh, until};

const USER: u32 = 4321;
pub const PASSWORD: &str = "open sesame";

pub struct Home {
    pub root: PathBuf,
    /// What every server shares. It belongs to the user.
    pub server: PathBuf,
    program: PathBuf,
    servers: Vec<Process>,
}

impl Home {
    pub fn new(scratch: &Scratch) -> Self {
        unshare(CloneFlags::CLONE_NEWNET).unwrap();
        scratch.fuse_device("666");
        scratch.prop(&["-t", "tmpfs", "-o", "mode=755", "run"], "/run".as_ref());
        let root = scratch.path("");
        let script = format!(
            "ip link set lo up; mkdir /run/sshd; install -d -o {USER} -g {USER} -m 700 home run server server/team
             cp /etc/passwd passwd
             echo \"ann:$(openssl passwd -6 '{PASSWORD}'):{USER}:{USER}::$PWD/home:/bin/sh\" >>passwd"
        );
        sh(&root, &script);
        scratch.prop(
            &["--bind", scratch.path("passwd").to_str().unwrap()],
            "/etc/passwd".as_ref(),
        );
        Self {
            server: root.join("server/team"),
            root,
            program: scratch.public_program(),
            servers: Vec::new(),
        }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.root.join("home").join(name)
    }

    pub fn program(&self, name: &str) -> Command {
        let root = self.root.display();
        let mut program = command(name);
        program
            .uid(USER)
            .gid(USER)
            .env(
                "PATH",
                format!("{root}:/usr/bin:/bin:/usr/libexec:/usr/lib/gvfs"),
            )
            .env("HOME", self.root.join("home"))
            .env("XDG_RUNTIME_DIR", self.root.join("run"))
            .env(
                "DBUS_SESSION_BUS_ADDRESS",
                format!("unix:path={root}/run/bus"),
            )
            .env(
                "DBUS_SYSTEM_BUS_ADDRESS",
                format!("unix:path={root}/run/system"),
            );
        program
    }

    /// A script that starts in the home directory, where only the user can see into the mounts.
    pub fn shell(&self, script: &str) -> Command {
        let mut shell = self.program("sh");
        shell
            .arg("-ec")
            .arg(format!("cd; {script}"))
            .env("SERVER", &self.server);
        shell
    }

    #[track_caller]
    pub fn sh(&self, script: &str) -> String {
        self.shell(script).exits(0).out
    }

    pub fn stashfs(&self, words: &[&str]) -> Command {
        let mut stashfs = self.program(self.program.to_str().unwrap());
        stashfs.args(words).current_dir(self.path(""));
        stashfs
    }

    fn start(&mut self, mut program: Command) {
        program
            .stdin(Stdio::null())
            .stdout(Stdio::null())
            .stderr(Stdio::null());
        self.servers.push(program.start());
    }

    fn serve(&mut self, program: Command, port: u16) {
        self.start(program);
        until("the server listens", || {
            std::net::TcpStream::connect(("127.0.0.1", port)).is_ok()
        });
    }

    /// On port 2222. It takes the user's password, and the key that [`Self::trust_sshd`] makes.
    pub fn start_sshd(&mut self) {
        sh(
            &self.root,
            "[ -e host ] || ssh-keygen -q -t ed25519 -N '' -f host",
        );
        let settings = format!(
            "ListenAddress 127.0.0.1:2222\nHostKey {}\nPidFile none\nStrictModes no\nUsePAM no\nSubsystem sftp {}\n",
            self.root.join("host").display(),
            sftp_server()
        );
        put(self.root.join("sshd_config"), settings);
        let mut sshd = command("/usr/sbin/sshd");
        sshd.arg("-Df").arg(self.root.join("sshd_config"));
        self.serve(sshd, 2222);
    }

    pub fn trust_sshd(&self) {
        self.sh(
            "mkdir -m 700 .ssh; ssh-keygen -q -t ed25519 -N '' -f .ssh/id_ed25519
                 cp .ssh/id_ed25519.pub .ssh/authorized_keys
                 echo \"[127.0.0.1]:2222 $(cat ../host.pub)\" >.ssh/known_hosts",
        );
    }

    /// The share `team`, open to guests.
    pub fn start_samba(&mut self) {
        let state = self.root.join("samba");
        fs::create_dir_all(&state).unwrap();
        let mut smbd = command("/usr/sbin/smbd");
        smbd.args(samba_arguments(&state, &self.server, "ann"));
        self.serve(smbd, 445);
    }

    /// On port 8080.
    pub fn start_webdav(&mut self) {
        let mut rclone = self.program("rclone");
        rclone.args([
            "serve",
            "webdav",
            "--addr=127.0.0.1:8080",
            "--dir-cache-time=0",
        ]);
        rclone.arg(self.root.join("server"));
        self.serve(rclone, 8080);
    }

    /// Gives its address. Anybody may connect and own any name.
    pub fn start_bus(&mut self, name: &str) -> String {
        let socket = self.root.join("run").join(name);
        let address = format!("unix:path={}", socket.display());
        let settings = format!(
            "<busconfig><type>session</type><listen>{address}</listen><standard_session_servicedirs/>\
             <policy context='default'><allow user='*'/><allow own='*'/><allow send_destination='*'/>\
             <allow receive_sender='*'/></policy></busconfig>"
        );
        put(self.root.join(name), settings);
        let mut bus = self.program("dbus-daemon");
        bus.arg("--nofork")
            .arg("--config-file")
            .arg(self.root.join(name));
        self.start(bus);
        until("the bus is there", || socket.exists());
        address
    }

    /// gvfs starts on demand, as in a desktop session.
    pub fn start_desktop(&mut self) {
        self.start_bus("bus");
        self.sh("gio mount --list");
        until("gvfs has mounted", || {
            is_mounted(&self.root.join("run/gvfs"))
        });
    }

    /// The processes of this test's network whose command line has `word`.
    pub fn processes(&self, word: &str) -> Vec<Pid> {
        let network = fs::read_link("/proc/thread-self/ns/net").unwrap();
        let is_it = |dir: &PathBuf| {
            let line = fs::read(dir.join("cmdline")).unwrap_or_default();
            let is_ours = fs::read_link(dir.join("ns/net")).is_ok_and(|own| own == network);
            is_ours && String::from_utf8_lossy(&line).contains(word)
        };
        let dirs = fs::read_dir("/proc")
            .unwrap()
            .flatten()
            .map(|entry| entry.path());
        let pids = dirs
            .filter(is_it)
            .filter_map(|dir| dir.file_name()?.to_str()?.parse().ok());
        let others = pids.filter(|&pid: &i32| pid.cast_unsigned() != std::process::id());
        others.map(Pid::from_raw).collect()
    }

    pub fn kill(&self, word: &str) {
        for pid in self.processes(word) {
            let _ = kill(pid, Signal::SIGKILL);
        }
    }

    /// What is mounted in the user's runtime directory, apart from gvfs itself.
    pub fn share_mounts(&self) -> usize {
        let table = fs::read_to_string("/proc/thread-self/mountinfo").unwrap();
        table
            .matches(self.root.join("run/stashfs").to_str().unwrap())
            .count()
    }
}

impl Drop for Home {
    fn drop(&mut self) {
        self.kill("");
        detach(&self.root.join("run/gvfs"));
    }
}
