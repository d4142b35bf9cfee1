//! Packages that are hostile, damaged or merely unusual. Each test spoils a pair of edits that
//! would merge.

use std::io::{self, Cursor, Read};

use zip::write::SimpleFileOptions;
use zip::{ZipArchive, ZipWriter};

use super::package::{EXTENSIONS, Package};
use super::{merged, text_of};
use crate::merge::{Clashes, Side, Sides};

const PAST_THE_UNPACKED_LIMIT: u32 = (512 << 20) + 1;
const OPAQUE: &str = "application/octet-stream";

fn edited(base: Package) -> Sides<Package> {
    Sides {
        mine: base.clone().replacing("FIRST", "by me"),
        theirs: base.clone().replacing("LAST", "by them"),
        base,
    }
}

fn zipped(packages: &Sides<Package>) -> Sides<Vec<u8>> {
    packages.as_ref().map(Package::zipped)
}

fn assert_merges(extension: &str, files: &Sides<Vec<u8>>) -> Vec<u8> {
    let file = merged(extension, files, Clashes::Refuse)
        .unwrap_or_else(|cause| panic!("{extension}: {cause}"));
    let text = text_of(extension, &file).unwrap();
    let places = ["by me", "MIDDLE", "by them"].map(|words| text.find(words));
    assert!(
        places[0].is_some() && places.is_sorted(),
        "{extension}: {text}"
    );
    file
}

/// Neither the order of the sides nor a preference gets past the refusal.
fn assert_refused(extension: &str, files: Sides<Vec<u8>>, word: &str) {
    text_of(extension, &files.theirs);
    let first = merged(extension, &files, Clashes::Refuse);
    let second = merged(extension, &files.swapped(), Clashes::Prefer(Side::Theirs));
    for outcome in [first, second] {
        let Err(cause) = outcome else {
            panic!("{extension} merged")
        };
        assert!(cause.to_string().contains(word), "{extension}: {cause}");
    }
}

fn assert_refused_from_them(spoil: impl Fn(Package) -> Vec<u8>) {
    for extension in EXTENSIONS {
        let packages = edited(Package::new(extension));
        let mut files = zipped(&packages);
        files.theirs = spoil(packages.theirs);
        assert_refused(extension, files, "");
    }
}

/// Changes what no zip writer would write.
fn patched(mut file: Vec<u8>, old: &[u8], new: &[u8]) -> Vec<u8> {
    for start in 0..=file.len() - old.len() {
        if file[start..].starts_with(old) {
            file[start..start + old.len()].copy_from_slice(new);
        }
    }
    file
}

fn member(file: &[u8], name: &str) -> Option<Vec<u8>> {
    let mut archive = ZipArchive::new(Cursor::new(file)).unwrap();
    let mut content = Vec::new();
    archive
        .by_name(name)
        .ok()?
        .read_to_end(&mut content)
        .unwrap();
    Some(content)
}

#[test]
fn the_unspoilt_edits_merge() {
    for extension in EXTENSIONS {
        assert_merges(extension, &zipped(&edited(Package::new(extension))));
    }
}

#[test]
fn a_zip_bomb_is_refused_whatever_size_it_declares() {
    let mut zip = ZipWriter::new(Cursor::new(Vec::new()));
    let options = SimpleFileOptions::default().compression_level(Some(1));
    zip.start_file("bomb", options).unwrap();
    let mut spaces = io::repeat(b' ').take(PAST_THE_UNPACKED_LIMIT.into());
    io::copy(&mut spaces, &mut zip).unwrap();
    let bomb = zip.finish_into_readable().unwrap();

    let with_bomb = |package: Package| {
        let name = package.main_part();
        let mut zip = ZipWriter::new_append(Cursor::new(package.without(name).zipped())).unwrap();
        zip.raw_copy_file_rename(bomb.clone().by_index(0).unwrap(), name)
            .unwrap();
        zip.finish().unwrap().into_inner()
    };
    assert_refused_from_them(with_bomb);
    let size = PAST_THE_UNPACKED_LIMIT.to_le_bytes();
    assert_refused_from_them(|package| patched(with_bomb(package), &size, &900_u32.to_le_bytes()));
}

#[test]
fn too_many_members_are_refused() {
    assert_refused_from_them(|package| {
        let mut zip = ZipWriter::new_append(Cursor::new(package.zipped())).unwrap();
        let options =
            SimpleFileOptions::default().compression_method(zip::CompressionMethod::Stored);
        for number in 0..10_001 {
            zip.start_file(format!("extra/{number}.xml"), options)
                .unwrap();
        }
        zip.finish().unwrap().into_inner()
    });
}

#[test]
fn deep_nesting_is_refused() {
    for depth in [257, 200_000] {
        let nested = "<n>".repeat(depth) + &"</n>".repeat(depth);
        assert_refused_from_them(|package| package.replacing("by them", &nested).zipped());
    }
}

#[test]
fn entities_are_never_expanded() {
    let mut doctype = String::from(r#"?><!DOCTYPE d [<!ENTITY e0 "ha">"#);
    for level in 1..=9 {
        doctype += &format!(
            r#"<!ENTITY e{level} "{}">"#,
            format!("&e{};", level - 1).repeat(10)
        );
    }
    doctype += "]>";
    for reference in ["&e0;", "&e9;"] {
        assert_refused_from_them(|package| {
            let name = package.main_part();
            let part = String::from_utf8(member(&package.zipped(), name).unwrap()).unwrap();
            let part = part.replace("?>", &doctype).replace("by them", reference);
            package.with(name, part).zipped()
        });
    }
}

#[test]
fn a_truncated_file_is_refused() {
    for percent in [0, 5, 50, 95] {
        assert_refused_from_them(|package| {
            let file = package.zipped();
            file[..file.len() * percent / 100].to_vec()
        });
    }
}

#[test]
fn a_wrong_checksum_is_refused() {
    assert_refused_from_them(|package| {
        patched(
            package.zipped_by(zip::CompressionMethod::Stored),
            b"by them",
            b"bit rot",
        )
    });
}

#[test]
fn a_broken_or_missing_main_part_is_refused() {
    assert_refused_from_them(|package| package.replacing("by them", "<open>").zipped());
    assert_refused_from_them(|package| package.clone().without(package.main_part()).zipped());
}

/// Programs disagree on which of the two counts.
#[test]
fn two_members_of_one_name_are_refused() {
    assert_refused_from_them(|package| {
        let name = package.main_part();
        let stand_in = name.replace(".xml", ".tmp");
        let other = member(
            &package.clone().replacing("by them", "hidden").zipped(),
            name,
        )
        .unwrap();
        patched(
            package.with(&stand_in, other).zipped(),
            stand_in.as_bytes(),
            name.as_bytes(),
        )
    });
}

/// Whether all three versions have the member, or only one side.
fn assert_member_forbids_merging(extension: &'static str, name: &str, word: &str) {
    let add = |package: Package| package.with_listed(name, OPAQUE, "<content/>");
    let mut packages = edited(Package::new(extension));
    assert_refused(extension, zipped(&packages.clone().map(add)), word);
    packages.theirs = add(packages.theirs);
    assert_refused(extension, zipped(&packages), word);
}

#[test]
fn signed_documents_never_merge() {
    for extension in ["docx", "xlsx", "pptx"] {
        assert_member_forbids_merging(extension, "_xmlsignatures/sig1.xml", "sign");
    }
    for extension in ["odt", "ods", "odp"] {
        assert_member_forbids_merging(extension, "META-INF/documentsignatures.xml", "sign");
    }
}

#[test]
fn documents_with_macros_never_merge() {
    for (extension, folder) in [("docx", "word"), ("xlsx", "xl"), ("pptx", "ppt")] {
        assert_member_forbids_merging(extension, &format!("{folder}/vbaProject.bin"), "macro");
    }
    for extension in ["odt", "ods", "odp"] {
        assert_member_forbids_merging(extension, "Basic/Standard/Module1.xml", "macro");
    }
}

#[test]
fn unknown_members_come_through_intact() {
    let noise: Vec<u8> = (0..=255).collect();
    for extension in EXTENSIONS {
        let base = Package::new(extension)
            .with_listed("vendor/kept.bin", OPAQUE, &noise[..])
            .with_listed("vendor/changed.bin", OPAQUE, &noise[..]);
        let mut packages = edited(base);
        packages.mine = packages.mine.with("vendor/changed.bin", &noise[1..]);
        packages.theirs = packages
            .theirs
            .with_listed("vendor/added.bin", OPAQUE, &noise[2..]);
        let files = zipped(&packages);
        for files in [files.clone(), files.swapped()] {
            let file = assert_merges(extension, &files);
            for (start, name) in ["kept", "changed", "added"].into_iter().enumerate() {
                let found = member(&file, &format!("vendor/{name}.bin"));
                assert!(
                    found.as_deref() == Some(&noise[start..]),
                    "{extension}: {name}"
                );
            }
        }
    }
}

#[test]
fn an_unknown_member_that_both_changed_is_a_conflict() {
    let contents = Sides {
        base: "old",
        mine: "one",
        theirs: "other",
    };
    for extension in EXTENSIONS {
        let packages = edited(Package::new(extension)).zip(contents);
        let files = packages.map(|(package, content)| {
            package
                .with_listed("vendor/data.bin", OPAQUE, content)
                .zipped()
        });
        assert!(
            merged(extension, &files, Clashes::Refuse).is_err(),
            "{extension} merged"
        );
    }
}
