//! The Debian package, and the user unit in it.

use std::path::Path;

use crate::rig::*;

const PROJECT: &str = env!("CARGO_MANIFEST_DIR");

#[test]
fn the_package_has_the_desktop_and_the_notices_and_no_lintian_errors() {
    let scratch = Scratch::new();
    let dir = scratch.dir("package");
    // Under sudo, neither PATH nor HOME leads to the toolchain and the crates of the build.
    let toolchain = Path::new(env!("CARGO")).parent().unwrap();
    let home = option_env!("CARGO_HOME").unwrap_or(concat!(env!("HOME"), "/.cargo"));
    // Not through the rig, whose patience is too short for lintian on a busy machine.
    let built = shell(
        &dir,
        "\"$PACKAGE\"; lintian --allow-root --fail-on error debian/*.deb; dpkg-deb -x debian/*.deb .",
    )
    .env("PACKAGE", format!("{PROJECT}/scripts/package"))
    .env("PATH", format!("{}:/usr/bin:/bin", toolchain.display()))
    .env("CARGO_HOME", home)
    .env("CARGO_TARGET_DIR", &dir)
    .env("STASHFS", STASHFS)
    .env("DPKG_DEB_COMPRESSOR_TYPE", "gzip")
    .env("DPKG_DEB_COMPRESSOR_LEVEL", "1")
    .output()
    .unwrap();
    assert!(built.status.success(), "{built:?}");

    assert_eq!(
        names(dir.join("usr/lib/systemd/user")),
        names(format!("{PROJECT}/contrib/systemd"))
    );
    for file in [
        "bin/stashfs-menu",
        "share/icons/hicolor/scalable/apps/stashfs.svg",
        "share/icons/hicolor/scalable/emblems/emblem-stashfs-conflict.svg",
        "share/nautilus-python/extensions/stashfs_extension.py",
        "share/nemo-python/extensions/stashfs_extension.py",
        "share/caja-python/extensions/stashfs_extension.py",
        "share/kio/servicemenus/stashfs.desktop",
        "share/stashfs/thunar-actions",
        "share/doc/stashfs/contrib/notices/stashfs-notices",
    ] {
        assert!(dir.join("usr").join(file).is_file(), "{file} is missing");
    }
    let notices = sh(&dir, "zcat usr/share/doc/stashfs/third-party-notices.gz");
    for words in ["\nfuser ", "zstd/LICENSE of zstd-sys", "includes SQLite"] {
        assert!(notices.contains(words), "no {words:?} in the notices");
    }
    assert!(!notices.contains("\nproptest "));
}

#[test]
fn the_unit_takes_a_dash_as_a_dash_unless_it_names_a_subfolder() {
    let scratch = Scratch::new();
    let share = scratch.dir("share");
    let home = scratch.dir("home");
    let unit = read(format!("{PROJECT}/contrib/systemd/stashfs@.service"));
    let start = unit.lines().find_map(|it| it.strip_prefix("ExecStart="));
    let words = shlex::split(start.unwrap()).unwrap();
    let programs = Path::new(STASHFS).parent().unwrap();
    scratch.dir("home/a-b");
    for (instance, unescaped, expected) in [
        ("work", "work", "work"),
        ("my-work", "my/work", "my-work"),
        ("a-b", "a/b", "a/b"),
        (r"x\x2dy\x20z", "x-y z", "x-y z"),
    ] {
        let dir = scratch.dir(&format!("home/{expected}"));
        let expand = |word: &String| {
            word.replace("$$", "$")
                .replace("%i", instance)
                .replace("%I", unescaped)
                .replace("%h", home.to_str().unwrap())
                .replace("${OPTIONS}", &format!("remote={}", share.display()))
        };
        command(&words[0])
            .args(words[1..].iter().map(expand))
            .env("PATH", format!("{}:/usr/bin:/bin", programs.display()))
            .exits(0);
        command(STASHFS).arg("unmount").arg(dir).exits(0);
    }
}
