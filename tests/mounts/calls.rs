//! The system calls that programs rely on, and what the share has afterwards.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt, symlink};
use std::path::{Path, PathBuf};

use nix::Error;
use nix::fcntl::{AT_FDCWD, FallocateFlags, FcntlArg, RenameFlags, fallocate, fcntl, renameat2};
use rustix::fs::{XattrFlags, getxattr, listxattr, removexattr, setxattr};

use crate::rig::*;

fn mounted(scratch: &Scratch, files: &[(&str, &[u8])]) -> (PathBuf, Mount) {
    let share = scratch.dir("share");
    for (name, content) in files.iter() {
        put(share.join(name), content);
    }
    let mount = Mount::new(scratch, &share, "");
    (share, mount)
}

fn open(path: impl AsRef<Path>) -> File {
    File::options()
        .read(true)
        .write(true)
        .create(true)
        .truncate(false)
        .open(path)
        .unwrap()
}

#[test]
fn append_and_truncate_work_on_files_that_are_not_cached() {
    let scratch = Scratch::new();
    let large = noise(1, 6 << 20);
    let (share, mount) = mounted(
        &scratch,
        &[
            ("log", b"1"),
            ("cut", b"1234"),
            ("grown", b"1"),
            ("large", &large),
        ],
    );
    let append = |name| File::options().append(true).open(mount.join(name)).unwrap();
    let (mut one, mut other) = (append("log"), append("log"));
    one.write_all(b"2")
        .and(other.write_all(b"3"))
        .and(one.write_all(b"4"))
        .unwrap();
    append("large").write_all(b"end").unwrap();
    nix::unistd::truncate(&mount.join("cut"), 2).unwrap();
    open(mount.join("grown")).set_len(3).unwrap();
    drop((one, other));
    mount.run(&["sync"]);
    assert_eq!(
        ["log", "cut", "grown"].map(|name| read(share.join(name))),
        ["1234", "12", "1\0\0"]
    );
    assert!(fs::read(share.join("large")).unwrap() == [&large[..], b"end"].concat());
    assert_same(&mount.path, &share);
}

#[test]
fn a_shared_mapping_is_sent_also_when_written_after_close() {
    const LENGTH: usize = 8192;
    let scratch = Scratch::new();
    let (share, mount) = mounted(&scratch, &[("a", &[b'.'; LENGTH])]);
    let file = open(mount.join("a"));
    // SAFETY: the mapping covers the file, and is used only within its length and before it is
    // removed.
    unsafe {
        let access = libc::PROT_READ | libc::PROT_WRITE;
        let map = libc::mmap(
            std::ptr::null_mut(),
            LENGTH,
            access,
            libc::MAP_SHARED,
            file.as_raw_fd(),
            0,
        );
        assert_ne!(map, libc::MAP_FAILED);
        drop(file);
        map.cast::<u8>().write_volatile(b'A');
        assert_eq!(libc::msync(map, LENGTH, libc::MS_SYNC), 0);
        mount.run(&["sync"]);
        assert!(read(share.join("a")).starts_with("A."));
        map.cast::<u8>().add(LENGTH - 1).write_volatile(b'Z');
        assert_eq!(libc::munmap(map, LENGTH), 0);
    }
    until("the last write is sent", || {
        read(share.join("a")).ends_with(".Z")
    });
    assert_same(&mount.path, &share);
}

#[test]
fn fallocate_grows_reserves_and_punches() {
    let scratch = Scratch::new();
    let (share, mount) = mounted(&scratch, &[("a", &[1; 8192])]);
    let file = open(mount.join("a"));
    let keep = FallocateFlags::FALLOC_FL_KEEP_SIZE;
    fallocate(&file, FallocateFlags::empty(), 0, 10_000).unwrap();
    fallocate(&file, keep, 0, 50_000).unwrap();
    fallocate(
        &file,
        keep | FallocateFlags::FALLOC_FL_PUNCH_HOLE,
        100,
        4000,
    )
    .unwrap();
    assert_eq!(file.metadata().unwrap().len(), 10_000);
    drop(file);
    mount.run(&["sync"]);
    assert!(
        fs::read(share.join("a")).unwrap()
            == [&[1; 100][..], &[0; 4000], &[1; 4092], &[0; 1808]].concat()
    );
    assert_same(&mount.path, &share);
}

#[test]
fn renames_refuse_exchange_and_move_directories_whole() {
    let scratch = Scratch::new();
    let (share, mount) = mounted(
        &scratch,
        &[
            ("a", b"a"),
            ("b", b"b"),
            ("c", b"c"),
            ("d/e/f", b"f"),
            ("g/h", b"h"),
        ],
    );
    let moved = share.join("d/e/f").metadata().unwrap().ino();
    let rename = |from, to, flags| {
        renameat2(
            AT_FDCWD,
            &mount.join(from),
            AT_FDCWD,
            &mount.join(to),
            flags,
        )
    };
    assert_eq!(
        rename("a", "b", RenameFlags::RENAME_NOREPLACE),
        Err(Error::EEXIST)
    );
    assert_eq!(
        rename("d", "g", RenameFlags::empty()),
        Err(Error::ENOTEMPTY)
    );
    rename("a", "b", RenameFlags::RENAME_EXCHANGE).unwrap();
    rename("c", "g", RenameFlags::RENAME_EXCHANGE).unwrap();
    rename("d", "c/d", RenameFlags::RENAME_NOREPLACE).unwrap();
    mount.run(&["sync"]);
    assert_eq!(
        ["a", "b", "g", "c/h", "c/d/e/f"].map(|name| read(share.join(name))),
        ["b", "a", "c", "h", "f"]
    );
    assert_eq!(share.join("c/d/e/f").metadata().unwrap().ino(), moved);
    assert_same(&mount.path, &share);
}

#[test]
fn a_file_outlives_its_name_while_it_is_open() {
    let scratch = Scratch::new();
    let (share, mount) = mounted(&scratch, &[("old", b"old")]);
    for name in ["old", "new"] {
        let (file, mut bytes) = (open(mount.join(name)), [0; 5]);
        fs::remove_file(mount.join(name)).unwrap();
        file.write_all_at(b"still", 0).unwrap();
        mount.run(&["sync"]);
        file.sync_all()
            .and(file.read_exact_at(&mut bytes, 0))
            .unwrap();
        assert_eq!((&bytes, file.metadata().unwrap().nlink()), (b"still", 0));
    }
    mount.run(&["sync"]);
    assert!(names(&share).is_empty() && names(&mount.path).is_empty());
}

#[test]
fn a_large_uncached_file_outlives_its_name_too() {
    let scratch = Scratch::new();
    let large = noise(1, 24 << 20);
    let (share, mount) = mounted(&scratch, &[("removed", &large), ("replaced", &large)]);
    let readers = ["removed", "replaced"].map(|name| File::open(mount.join(name)).unwrap());
    sh(&mount.path, "rm removed; echo new > new; mv new replaced");
    mount.run(&["sync"]);
    assert_eq!(
        (names(&share), read(share.join("replaced"))),
        (vec!["replaced".into()], "new\n".into())
    );
    for mut reader in readers {
        let mut bytes = Vec::new();
        reader.read_to_end(&mut bytes).unwrap();
        assert!(bytes == large);
    }
}

#[test]
fn links_of_both_kinds_reach_the_share_and_survive_a_remount() {
    let scratch = Scratch::new();
    let (share, mut mount) = mounted(&scratch, &[("a", b"1"), ("d/other", b"")]);
    fs::hard_link(mount.join("a"), mount.join("d/b")).unwrap();
    symlink("../a", mount.join("d/link"))
        .and(symlink("nowhere", mount.join("dangling")))
        .unwrap();
    put(mount.join("d/link"), "2");
    mount.run(&["sync"]);
    mount.stop();
    mount.start();
    for root in [&mount.path, &share] {
        let [a, b] = ["a", "d/b"].map(|name| root.join(name).metadata().unwrap());
        assert_eq!(
            (a.ino(), a.nlink(), read(root.join("d/b"))),
            (b.ino(), 2, "2".into()),
            "{root:?}"
        );
    }
    fs::remove_file(mount.join("a")).unwrap();
    put(mount.join("d/b"), "3");
    mount.run(&["sync"]);
    assert_eq!(names(&share), ["d", "dangling"]);
    assert_same(&mount.path, &share);
}

#[test]
fn extended_attributes_go_both_ways() {
    let scratch = Scratch::new();
    let share = scratch.disk("share", "ext4", "16M");
    put(share.join("a"), "1");
    for name in ["user.theirs", "user.dropped"] {
        setxattr(share.join("a"), name, b"t", XattrFlags::empty()).unwrap();
    }
    let mount = Mount::new(&scratch, &share, "");
    let get = |root: &Path, name: &str| {
        let mut value = [0; 64];
        getxattr(root.join("a"), name, &mut value[..])
            .ok()
            .map(|length| value[..length].to_vec())
    };
    read(mount.join("a"));
    assert_eq!(get(&mount.path, "user.theirs").unwrap(), b"t");
    setxattr(mount.join("a"), "user.mine", b"\0\xff", XattrFlags::CREATE).unwrap();
    assert_eq!(
        setxattr(mount.join("a"), "user.mine", b"", XattrFlags::CREATE),
        Err(rustix::io::Errno::EXIST)
    );
    removexattr(mount.join("a"), "user.dropped").unwrap();
    assert_eq!(
        listxattr(mount.join("a"), &mut [0u8; 256][..]),
        Ok("user.mine user.theirs ".len())
    );
    mount.run(&["sync"]);
    let found = ["user.mine", "user.theirs", "user.dropped"].map(|name| get(&share, name));
    assert_eq!(found, [Some(b"\0\xff".into()), Some(b"t".into()), None]);
}

#[test]
fn locks_exclude_each_other_across_an_upload() {
    let scratch = Scratch::new();
    let (_, mount) = mounted(&scratch, &[("a", b"1")]);
    let range = |file: &File, kind: i32, start| {
        let lock = libc::flock {
            l_type: kind as _,
            l_whence: 0,
            l_start: start,
            l_len: 10,
            l_pid: 0,
        };
        fcntl(file, FcntlArg::F_OFD_SETLK(&lock))
    };
    let holder = open(mount.join("a"));
    holder.lock().and(holder.write_all_at(b"2", 0)).unwrap();
    range(&holder, libc::F_WRLCK, 0).unwrap();
    mount.run(&["sync"]);
    let other = open(mount.join("a"));
    assert!(other.try_lock_shared().is_err());
    assert_eq!(
        [5, 10].map(|start| range(&other, libc::F_RDLCK, start)),
        [Err(Error::EAGAIN), Ok(0)]
    );
    holder.unlock().unwrap();
    range(&holder, libc::F_UNLCK, 0).unwrap();
    assert!(other.try_lock().is_ok() && range(&other, libc::F_WRLCK, 0).is_ok());
}

#[test]
fn names_are_bytes_and_ours_are_reserved() {
    let scratch = Scratch::new();
    let (share, mut mount) = mounted(&scratch, &[(".stashfs-theirs", b"hidden"), ("a", b"1")]);
    let odd = [
        &b"\xff\xfe"[..],
        b"a\nb",
        b"\\\"",
        b" ",
        &[b'n'; 255],
        "\u{e9}".as_bytes(),
        "e\u{301}".as_bytes(),
    ];
    let odd = odd.map(OsStr::from_bytes);
    put(share.join(odd[0]).join(odd[0]), "theirs");
    mount.cache_all();
    mount.run(&["disconnect"]);
    for name in odd.iter() {
        put(mount.join(odd[0]).join("d").join(name), name.as_bytes());
    }
    assert_eq!(
        errno(fs::write(mount.join("n".repeat(256)), "")),
        Error::ENAMETOOLONG
    );
    for name in [".stashfs", ".stashfs-status", ".stashfs-theirs"].map(|name| mount.join(name)) {
        assert!(
            fs::write(&name, "").is_err()
                && fs::create_dir(&name).is_err()
                && symlink("a", &name).is_err()
        );
        assert!(
            fs::rename(mount.join("a"), &name).is_err()
                && fs::hard_link(mount.join("a"), &name).is_err()
        );
    }
    mount.stop();
    mount.start();
    mount.run(&["reconnect"]);
    assert_eq!(
        (names(&mount.path).len(), tree(&share.join(odd[0])).len()),
        (2, 2 + odd.len())
    );
    assert_eq!(read(share.join(".stashfs-theirs")), "hidden");
    assert_same(&mount.join(odd[0]), &share.join(odd[0]));
}

#[test]
fn a_huge_directory_lists_each_lasting_name_once_while_it_changes() {
    const COUNT: usize = 20_000;
    let scratch = Scratch::new();
    let share = scratch.disk("share", "tmpfs", "16M");
    (0..COUNT)
        .for_each(|number| drop(File::create(share.join(format!("lasting-{number}"))).unwrap()));
    (0..40).for_each(|number| put(share.join(format!("doomed-{number}")), ""));
    let mount = Mount::new(&scratch, &share, "");
    let mut seen = Vec::new();
    for (index, entry) in fs::read_dir(&mount.path).unwrap().enumerate() {
        seen.push(entry.unwrap().file_name().into_string().unwrap());
        let (round, due) = (index / (COUNT / 40), index % (COUNT / 40) == 0);
        if due && round < 40 {
            fs::remove_file(mount.join(format!("doomed-{round}"))).unwrap();
            put(mount.join(format!("mine-{round}")), "");
            put(share.join(format!("theirs-{round}")), "");
            if round == 20 {
                mount.run(&["sync"]);
            }
        }
    }
    seen.sort();
    assert!(seen.windows(2).all(|pair| pair[0] != pair[1]));
    assert_eq!(
        seen.iter()
            .filter(|name| name.starts_with("lasting-"))
            .count(),
        COUNT
    );
    mount.run(&["sync"]);
    assert!(names(&mount.path) == names(&share) && names(&share).len() == COUNT + 80);
}
