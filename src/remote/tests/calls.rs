//! The real worker, on temporary directories.

use std::fs;
use std::os::unix::fs::{FileExt, MetadataExt, symlink};

use tempfile::TempDir;

use super::*;

fn rig() -> (TempDir, Arc<Remote>, Arc<Recorder>) {
    let dir = tempfile::tempdir().unwrap();
    let (remote, recorder) = connect(worker(dir.path(), SETTINGS.timeout), Memory::default());
    (dir, remote, recorder)
}

#[test]
fn a_plain_directory_is_a_share() {
    let (dir, remote, _recorder) = rig();
    exercise(&remote);
    assert_eq!(remote.hard_link(at("big"), at("second")).unwrap().links, 2);
    assert_eq!(remote.silent_for(), Duration::ZERO);
    fs::remove_dir_all(dir.path()).unwrap();
    assert!(unreachable(remote.stat(at("big"))) && remote.link() == Link::Offline);
}

#[test]
fn symbolic_links_and_fifos_are_shown_but_not_opened() {
    let (dir, remote, _recorder) = rig();
    let outside = tempfile::tempdir().unwrap();
    let file = outside.path().join("file");
    fs::write(&file, "outside").unwrap();
    let before = fs::metadata(&file).unwrap();
    symlink(outside.path(), dir.path().join("d")).unwrap();
    nix::unistd::mkfifo(&dir.path().join("fifo"), nix::sys::stat::Mode::S_IRWXU).unwrap();
    assert_eq!(
        remote
            .symlink(at("f"), &file.as_path().into())
            .unwrap()
            .target,
        Some(file.as_path().into())
    );
    assert_eq!(
        (
            remote.stat(at("d/file")).unwrap(),
            remote.list(at("d")).unwrap()
        ),
        (None, None)
    );
    assert_eq!(refusal(put(&remote, "d/new", b"")), Some(Errno::ENOTDIR));
    for name in ["f", "fifo"] {
        assert_eq!(get(&remote, name).unwrap(), None);
        assert_eq!(
            refusal(upload(&remote, name, Open::Truncate, b"", Meta::default())),
            Some(Errno::EINVAL)
        );
    }
    remote
        .set_meta(
            at("f"),
            &Meta {
                mode: Some(0o700),
                mtime: Some(Time(0)),
                ..Meta::default()
            },
        )
        .unwrap();
    let after = fs::metadata(&file).unwrap();
    assert_eq!(
        (after.mode(), after.mtime(), after.len()),
        (before.mode(), before.mtime(), before.len())
    );
}

#[test]
fn a_large_listing_is_whole_and_hides_leftovers() {
    let (dir, remote, _recorder) = rig();
    let hidden = [
        ".stashfs-status",
        ".__smb00aF",
        ".fuse_hidden0000000200000001",
    ]
    .map(String::from);
    let shown: Vec<_> = (0..1000).map(|index| format!(".nfs{index:04}")).collect();
    for name in hidden.iter().chain(&shown) {
        fs::write(dir.path().join(name), "").unwrap();
    }
    assert_eq!(names(&remote, ""), shown);
}

#[test]
fn metadata_is_carried_over_and_zeros_become_holes() {
    let (dir, remote, _recorder) = rig();
    let xattrs = |names: &[&str]| {
        names
            .iter()
            .map(|&name| (format!("user.{name}"), name.into()))
            .collect()
    };
    let meta = Meta {
        mode: Some(0o440),
        xattrs: Some(xattrs(&["kept", "unset"])),
        ..Meta::default()
    };
    assert!(
        upload(&remote, "old", Open::New, b"", meta)
            .unwrap()
            .refused
            .is_empty()
    );
    let meta = Meta {
        xattrs: Some(xattrs(&["new"])),
        unset_xattrs: vec!["user.unset".into()],
        ..Meta::default()
    };
    let size = 8 << 20;
    let mut last = 0;
    let source = &mut |_, buffer: &mut [u8]| {
        buffer.fill(0);
        Ok(())
    };
    let synced = &mut |offset| last = offset;
    remote
        .write(Upload {
            path: at("new"),
            open: Open::New,
            size,
            meta,
            like: Some(at("old")),
            guard: None,
            source,
            synced,
        })
        .unwrap();
    let fetched = remote
        .read(at("new"), 0..0, &mut |_| Ok(()))
        .unwrap()
        .unwrap();
    assert_eq!(
        (fetched.stat.mode, fetched.xattrs, last),
        (0o440, xattrs(&["kept", "new"]), size)
    );
    assert!(fs::metadata(dir.path().join("new")).unwrap().blocks() < 100);
}

#[test]
fn a_set_id_bit_needs_its_owner() {
    let (_dir, remote, _recorder) = rig();
    let file = Stat {
        uid: 0,
        gid: 7,
        ..put(&remote, "a", b"").unwrap().stat
    };
    let mode = |uid, gid| {
        Meta {
            mode: Some(0o6755),
            uid,
            gid,
            ..Meta::default()
        }
        .safe_mode(&file)
    };
    assert_eq!(
        [
            mode(Some(0), Some(7)),
            mode(None, None),
            mode(Some(5), Some(5))
        ],
        [0o6755, 0o2755, 0o755].map(Some)
    );
}

#[test]
fn a_file_may_grow_while_it_is_read_but_not_be_rewritten() {
    let (dir, remote, _recorder) = rig();
    let file = dir.path().join("a");
    let content = noise(8 << 20);
    for is_rewritten in [false, true] {
        fs::write(&file, &content).unwrap();
        let writer = fs::File::options().write(true).open(&file).unwrap();
        let mut read = Vec::new();
        let fetched = remote.read_growing(at("a"), &[0..3, 5..u64::MAX], &mut |piece| {
            read.extend_from_slice(piece);
            if is_rewritten {
                writer.write_all_at(&[!content[0]], 0)?;
            }
            writer.write_all_at(b"more", 8 << 20)
        });
        if is_rewritten {
            assert!(matches!(fetched, Err(Error::Changed)));
        } else {
            assert_eq!(fetched.unwrap().unwrap().stat.stamp.size, 8 << 20);
            assert!(read == [&content[..3], &content[5..]].concat());
        }
    }
}

#[test]
fn local_errors_and_moving_files_leave_the_link_online() {
    let (dir, remote, recorder) = rig();
    let file = dir.path().join("a");
    fs::write(&file, noise(8 << 20)).unwrap();
    let full = || Err(std::io::ErrorKind::StorageFull.into());
    assert!(matches!(
        remote.read(at("a"), 0..u64::MAX, &mut |_| full()),
        Err(Error::Local(_))
    ));
    assert!(matches!(
        remote.read(at("a"), 0..u64::MAX, &mut |_| fs::write(&file, "short")),
        Err(Error::Changed)
    ));
    let meta = Meta::default();
    let source = &mut |_, _: &mut [u8]| full();
    let upload = Upload {
        path: at("b"),
        open: Open::New,
        size: 9,
        meta,
        like: None,
        guard: None,
        source,
        synced: &mut drop,
    };
    assert!(matches!(remote.write(upload), Err(Error::Local(_))));
    assert!(get(&remote, "a").is_ok() && recorder.links.lock().is_empty());
}

#[test]
fn a_watched_directory_reports_changes() {
    let (dir, remote, recorder) = rig();
    remote.mkdir(at("d"), Birth::exactly(0o755)).unwrap();
    remote.watch(at("d"));
    until(|| fs::write(dir.path().join("d/a"), "1").is_ok() && !recorder.dirs.lock().is_empty());
    assert_eq!(recorder.dirs.lock()[0], at("d"));
}
