//! Office documents in replay, in `diff` and in a conflict. `merge` has the tests of each format.

use std::io::{Cursor, Write};
use std::path::Path;

use zip::ZipWriter;
use zip::write::SimpleFileOptions;

use super::device::Device;
use crate::merge::{self, Clashes, Side};

const NAME: &str = "a.docx";
const TYPES: &str = r#"<Types xmlns="http://schemas.openxmlformats.org/package/2006/content-types"><Default Extension="rels" ContentType="application/vnd.openxmlformats-package.relationships+xml"/><Override PartName="/word/document.xml" ContentType="application/vnd.openxmlformats-officedocument.wordprocessingml.document.main+xml"/></Types>"#;
const RELATIONSHIPS: &str = r#"<Relationships xmlns="http://schemas.openxmlformats.org/package/2006/relationships"><Relationship Id="rId1" Type="http://schemas.openxmlformats.org/officeDocument/2006/relationships/officeDocument" Target="word/document.xml"/></Relationships>"#;
const NAMESPACE: &str = "http://schemas.openxmlformats.org/wordprocessingml/2006/main";

/// A paragraph for each word. One that begins with `*` is bold.
fn docx(words: &str) -> Vec<u8> {
    let paragraph = |word: &str| match word.strip_prefix('*') {
        Some(word) => format!("<w:p><w:r><w:rPr><w:b/></w:rPr><w:t>{word}</w:t></w:r></w:p>"),
        None => format!("<w:p><w:r><w:t>{word}</w:t></w:r></w:p>"),
    };
    let body: String = words.split(' ').map(paragraph).collect();
    let document =
        format!(r#"<w:document xmlns:w="{NAMESPACE}"><w:body>{body}</w:body></w:document>"#);
    let mut zip = ZipWriter::new(Cursor::new(Vec::new()));
    for (name, xml) in [
        ("[Content_Types].xml", TYPES),
        ("_rels/.rels", RELATIONSHIPS),
        ("word/document.xml", &document),
    ] {
        zip.start_file(name, SimpleFileOptions::default()).unwrap();
        zip.write_all(xml.as_bytes()).unwrap();
    }
    zip.finish().unwrap().into_inner()
}

fn with_base() -> Device {
    let device = Device::offline_with(&[(NAME, "")]);
    device.put(NAME, docx("one two three four five"));
    device.sync().unwrap();
    device
}

fn after_edits(mine: &str, theirs: &str) -> Device {
    let device = with_base();
    device.put(NAME, docx(mine));
    device.share.put(NAME, docx(theirs));
    device.sync().unwrap();
    device
}

fn words_on_share(device: &Device) -> String {
    let text = merge::as_text(Path::new(NAME), &device.share.get(NAME).unwrap()).unwrap();
    Vec::from_iter(text.lines()).join(" ")
}

fn diff(device: &Device, when: Option<&str>) -> String {
    let mut out = Vec::new();
    device.fs().diff(Path::new(NAME), when, &mut out).unwrap();
    String::from_utf8(out).unwrap()
}

#[test]
fn a_documents_merge_can_be_taken_back() {
    let mine = "mine two three four five";
    let theirs = "one two three four theirs";
    let device = after_edits(mine, theirs);
    assert_eq!(words_on_share(&device), "mine two three four theirs");
    device.fs().unmerge(Path::new(NAME)).unwrap();
    let sides = device.fs().sides(Path::new(NAME)).unwrap();
    assert_eq!([sides.mine, sides.theirs], [mine, theirs].map(docx));
}

#[test]
fn a_conflict_shows_who_changed_what_and_merges_by_preference() {
    let device = after_edits("first two mine four five", "one two theirs four five");
    let wanted = "\
        --- a/a.docx\tbase\n+++ b/a.docx\ttheirs\n\
        @@\n two\n-three\n+theirs\n four\n\
        --- a/a.docx\tbase\n+++ b/a.docx\tmine\n\
        @@\n-one\n+first\n two\n-three\n+mine\n four\n";
    assert_eq!(diff(&device, None), wanted);

    let path = Path::new(NAME);
    let ways = [Side::Mine, Side::Theirs].map(Clashes::Prefer);
    assert_eq!(device.fs().ways_to_merge(path).unwrap(), ways);
    device.fs().merge_conflict(path, ways[1], None).unwrap();
    device.sync().unwrap();
    assert_eq!(words_on_share(&device), "first two theirs four five");
}

#[test]
fn diff_shows_a_pending_or_an_earlier_document_as_text() {
    let device = with_base();
    let snapshot = device.fs().snapshot("then".into(), false, &mut |_| true);
    snapshot.unwrap();
    device.pass(60);
    device.put(NAME, docx("one two *three four five"));
    assert!(diff(&device, None).contains("Only formatting"));
    device.put(NAME, docx("one two three four 5"));
    for when in [None, Some("then")] {
        let shown = diff(&device, when);
        assert!(shown.ends_with("@@\n four\n-five\n+5\n"), "{shown}");
    }
    device.put(NAME, "\0damaged");
    assert!(diff(&device, None).starts_with("Binary file a.docx differs"));
}
