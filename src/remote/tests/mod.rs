mod calls;
mod link;
mod mounted;

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use nix::errno::Errno;
use parking_lot::Mutex;

use super::*;
use crate::types::{Kind, SystemClock, Time};

#[derive(Default)]
struct Recorder {
    memory: Mutex<Memory>,
    links: Mutex<Vec<Link>>,
    known: AtomicU64,
    dirs: Mutex<Vec<std::path::PathBuf>>,
}

impl Listener for Recorder {
    fn remember(&self, memory: Memory) {
        *self.memory.lock() = memory;
    }

    fn link_changed(&self, link: Link, _: &str) {
        self.links.lock().push(link);
    }

    fn known_files(&self) -> u64 {
        self.known.load(Ordering::Relaxed)
    }

    fn changed(&self, dir: &Path) {
        self.dirs.lock().push(dir.into());
    }
}

const SETTINGS: Settings = Settings {
    timeout: Duration::from_secs(20),
    auto_reconnect: true,
    read_only: false,
};

fn connect(backend: Arc<dyn Backend>, memory: Memory) -> (Arc<Remote>, Arc<Recorder>) {
    let remote = Remote::new(
        backend,
        SETTINGS,
        memory.clone(),
        Arc::new(SystemClock::default()),
    );
    let recorder = Arc::new(Recorder {
        memory: Mutex::new(memory),
        ..Recorder::default()
    });
    remote.listen(Arc::<Recorder>::downgrade(&recorder));
    (remote, recorder)
}

fn at(path: &str) -> &Path {
    Path::new(path)
}

fn upload(
    remote: &Remote,
    path: &str,
    open: Open,
    content: &[u8],
    meta: Meta,
) -> Result<Applied, Error> {
    let source = &mut |offset: u64, buffer: &mut [u8]| {
        buffer.copy_from_slice(&content[offset as usize..][..buffer.len()]);
        Ok(())
    };
    remote.write(Upload {
        path: at(path),
        open,
        size: content.len() as u64,
        meta,
        like: None,
        guard: None,
        source,
        synced: &mut drop,
    })
}

fn put(remote: &Remote, path: &str, content: &[u8]) -> Result<Applied, Error> {
    upload(remote, path, Open::New, content, Meta::default())
}

fn get(remote: &Remote, path: &str) -> Result<Option<Vec<u8>>, Error> {
    let mut content = Vec::new();
    let fetched = remote.read(at(path), 0..u64::MAX, &mut |piece| {
        std::io::Write::write_all(&mut content, piece)
    })?;
    Ok(fetched.map(|_| content))
}

fn names(remote: &Remote, dir: &str) -> Vec<String> {
    remote
        .list(at(dir))
        .unwrap()
        .unwrap()
        .iter()
        .map(|(name, _)| name.to_string())
        .collect()
}

fn noise(size: usize) -> Vec<u8> {
    let mut bytes = vec![0; size];
    fastrand::Rng::with_seed(1).fill(&mut bytes);
    bytes
}

fn refusal<T>(outcome: Result<T, Error>) -> Option<Errno> {
    if let Err(Error::Refused(errno)) = outcome {
        Some(errno)
    } else {
        None
    }
}

fn unreachable<T>(outcome: Result<T, Error>) -> bool {
    matches!(outcome, Err(Error::Unreachable))
}

#[track_caller]
fn until(holds: impl Fn() -> bool) {
    let begun = Instant::now();
    while !holds() {
        assert!(
            begun.elapsed() < Duration::from_secs(60),
            "it never came about"
        );
        std::thread::sleep(Duration::from_millis(10));
    }
}

/// What every share must do alike, real or not.
fn exercise(remote: &Remote) {
    let big = [
        noise(300_000),
        vec![0; 100_000],
        noise(10),
        vec![0; 200_000],
    ]
    .concat();
    assert_eq!(
        remote.mkdir(at("d"), Birth::exactly(0o755)).unwrap().kind,
        Kind::Dir
    );
    assert_eq!(
        refusal(remote.mkdir(at("d"), Birth::exactly(0o755))),
        Some(Errno::EEXIST)
    );
    for (path, content) in [
        ("d/empty", &[][..]),
        ("d/small", b"small"),
        ("d/.stashfs-tmp-1", &big),
    ] {
        assert_eq!(
            put(remote, path, content).unwrap().stat.stamp.size,
            content.len() as u64
        );
        assert!(get(remote, path).unwrap().unwrap() == content);
        assert_eq!(refusal(put(remote, path, b"again")), Some(Errno::EEXIST));
    }
    assert_eq!(names(remote, "d"), [".stashfs-tmp-1", "empty", "small"]);
    assert_eq!(
        refusal(remote.rename(at("d/.stashfs-tmp-1"), at("d/small"), false)),
        Some(Errno::EEXIST)
    );
    remote
        .rename(at("d/.stashfs-tmp-1"), at("d/small"), true)
        .unwrap();
    remote.rename(at("d/small"), at("big"), false).unwrap();
    assert!(get(remote, "big").unwrap().unwrap() == big);

    assert_eq!(
        refusal(upload(
            remote,
            "d/empty",
            Open::Resume(2),
            b"abcd",
            Meta::default()
        )),
        Some(Errno::ESPIPE)
    );
    upload(remote, "big", Open::Truncate, b"abXYZ", Meta::default()).unwrap();
    let mtime = Some(Time::new(1_600_000_000, 0));
    let applied = upload(
        remote,
        "big",
        Open::Resume(2),
        b"--cd",
        Meta {
            mtime,
            ..Meta::default()
        },
    )
    .unwrap();
    assert_eq!(Some(applied.stat.stamp.mtime), mtime);
    assert_eq!(remote.stat(at("big")).unwrap(), Some(applied.stat));
    assert_eq!(get(remote, "big").unwrap().unwrap(), b"abcd");

    for absent in ["none", "none/below", "big/below"] {
        assert_eq!(remote.stat(at(absent)).unwrap(), None);
    }
    assert_eq!(
        (remote.list(at("big")).unwrap(), get(remote, "d").unwrap()),
        (None, None)
    );
    assert_eq!(
        refusal(remote.remove(at("d"), Kind::Dir)),
        Some(Errno::ENOTEMPTY)
    );
    remote.remove(at("d/empty"), Kind::File).unwrap();
    remote.remove(at("d"), Kind::Dir).unwrap();
    assert_eq!(refusal(put(remote, "d/orphan", b"")), Some(Errno::ENOENT));
    assert_eq!(names(remote, ""), ["big"]);
}
