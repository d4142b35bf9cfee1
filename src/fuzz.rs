//! What must hold for any input to our own parsers. `fuzz/` has the targets that call these, and
//! their seeds.

mod documents;
mod nearby;

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::io::ErrorKind;
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path};

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::cache::status::{self, Loaded};
use crate::cache::{FORMAT, Node};
use crate::console::fuzzed::{self as wire, Reply, Tag};
use crate::console::{Exit, Failure};
use crate::daemon::fuzzed::Options;
use crate::devices::carrier::Manifest;
use crate::devices::carrier::pack::Index;
use crate::merge::{self, Clashes, Side, Sides, Unmerged};
use crate::replaylog::fuzzed::{Image, Record, Scanned, encode, scan};
use crate::types::Id;

pub use documents::documents;
pub use nearby::nearby;

/// Reads the input as a log file, and again with each line in a valid frame, since no fuzzer
/// guesses a checksum.
pub fn log(input: &[u8]) {
    recover(input);
    recover(
        &input
            .split(|byte| *byte == b'\n')
            .filter(|line| !line.is_empty())
            .flat_map(frame)
            .collect::<Vec<_>>(),
    );
}

fn frame(json: &[u8]) -> Vec<u8> {
    let covered = [
        &(FORMAT as u16).to_le_bytes()[..],
        &(json.len() as u32).to_le_bytes(),
        json,
    ]
    .concat();
    [
        &[0xf5, 0xfa][..],
        &crc32fast::hash(&covered).to_le_bytes(),
        &covered,
    ]
    .concat()
}

fn recover(file: &[u8]) {
    let mut records = Vec::new();
    match scan(file, |record| records.push(record)) {
        Ok(scanned) => assert!(scanned.end <= file.len()),
        Err(error) => return assert_eq!(error.kind(), ErrorKind::Unsupported),
    }

    let rewritten: Vec<_> = records.iter().flat_map(encoded).collect();
    let mut again = Vec::new();
    let scanned = scan(&rewritten, |record| again.extend(encoded(&record))).unwrap();
    assert_eq!(
        scanned,
        Scanned {
            end: rewritten.len(),
            damaged: false
        }
    );
    assert!(again == rewritten, "records changed in a round trip");

    if let Some(last) = records.last() {
        let torn = scan(&rewritten[..rewritten.len() - 1], drop).unwrap();
        assert_eq!(
            torn,
            Scanned {
                end: rewritten.len() - encoded(last).len(),
                damaged: false
            }
        );
    }

    let mut image = Image::default();
    for record in records {
        image.take(record);
    }
    let before = image.tree.len();
    image.drop_strays();
    assert_eq!(
        image.tree.len() == before,
        image.damaged.is_empty(),
        "lost nodes must count as damage"
    );
    check_tree(&image);
}

fn encoded(record: &Record) -> Vec<u8> {
    let mut bytes = Vec::new();
    encode(record, &mut bytes).unwrap();
    bytes
}

/// Every node hangs from the root, no name has two nodes, and no path leads out of DIR or the
/// share.
fn check_tree(Image { tree, .. }: &Image) {
    let mut here = BTreeSet::new();
    let mut there = BTreeSet::new();
    for node in tree.nodes().filter(|node| node.id != Id::ROOT) {
        assert!(
            node.places()
                .all(|place| tree.get(place.parent).is_some_and(Node::is_dir)),
            "orphan: {node:?}"
        );
        assert_eq!(
            tree.lineage(node.id).last().map(Node::parent),
            Some(Id::ROOT),
            "cycle: {node:?}"
        );
        assert!(
            node.place.as_ref().is_none_or(|place| here.insert(place)),
            "name taken here: {node:?}"
        );
        assert!(
            node.base_place().is_none_or(|place| there.insert(place)),
            "name taken on the share: {node:?}"
        );
        assert!(stays_below(&tree.path(node.id)), "{node:?}");
        assert!(
            tree.share_path(node.id)
                .is_none_or(|path| stays_below(&path)),
            "{node:?}"
        );
    }
}

fn stays_below(path: &Path) -> bool {
    path.components()
        .all(|part| matches!(part, Component::Normal(name) if !name.as_bytes().contains(&0)))
}

/// Reads the input as a status file.
pub fn status(input: &[u8]) {
    let read = match status::parse(input) {
        Ok(Loaded::Whole(read)) => read,
        Ok(Loaded::Damaged) => return,
        Ok(Loaded::Missing) => panic!("a file with content counts as missing"),
        Err(error) => return assert_eq!(error.kind(), ErrorKind::Unsupported),
    };
    for node in &read.entries {
        assert_eq!(node.parent(), read.dir);
        for name in node.places().map(|place| place.name.as_path()) {
            assert!(
                stays_below(name) && name.file_name() == Some(name.as_os_str()),
                "{node:?}"
            );
        }
    }
    let mut written = Vec::new();
    status::write(&mut written, read.dir, &read.entries).unwrap();
    let Ok(Loaded::Whole(again)) = status::parse(&written) else {
        panic!("what was written cannot be read")
    };
    assert_eq!((again.dir, again.entries), (read.dir, read.entries));
    assert!(matches!(
        status::parse(&written[..written.len() - 1]),
        Ok(Loaded::Damaged)
    ));
}

/// Reads the input as a stream of frames, and as the payload of one.
pub fn socket(input: &[u8]) {
    message(input, &[]);
    let mut rest = input;
    let mut rewritten = Vec::new();
    while let Ok((tag, payload)) = wire::read_frame(&mut rest) {
        assert!(payload.len() <= wire::FRAME_LIMIT);
        wire::write_frame(&mut rewritten, tag, &payload).unwrap();
        if tag == Tag::Json {
            message(&payload, rest);
        }
    }
    assert!(
        input.starts_with(&rewritten),
        "frames changed in a round trip"
    );
}

fn message(payload: &[u8], mut following: &[u8]) {
    if let Ok(reply) = serde_json::from_slice::<Reply<crate::history::Event>>(payload) {
        check_round_trip(&reply);
    }
    let mut request = match wire::parse_request(payload) {
        Ok(request) => request,
        Err(failure) => return check_refusal(&failure),
    };
    check_round_trip(&request);
    assert!(request.body <= wire::BODY_LIMIT);
    assert!(
        request
            .command
            .paths_mut()
            .iter()
            .all(|path| stays_below(path.as_path())),
        "{:?}",
        request.command
    );
    if let Ok(body) = wire::read_body(&mut following, request.body) {
        assert_eq!(body.len() as u64, request.body);
    }
}

fn check_round_trip<T: Serialize + DeserializeOwned>(message: &T) {
    let json = serde_json::to_string(message).unwrap();
    assert_eq!(
        serde_json::to_string(&serde_json::from_str::<T>(&json).unwrap()).unwrap(),
        json
    );
}

fn check_refusal(failure: &Failure) {
    let readable = !failure.message.is_empty() && !failure.message.contains(char::is_control);
    assert!(readable && failure.exit != Exit::Done, "{failure:?}");
}

/// Reads the input as a carrier's pack, and again as the index of one, since no fuzzer guesses a
/// signature.
pub fn carrier(input: &[u8]) {
    let signed = Index::open(input).ok().map(|(_, index)| index);
    for index in signed.into_iter().chain(Index::parse(input)) {
        assert_eq!(
            Index::parse(&serde_json::to_vec(&index).unwrap()).as_ref(),
            Some(&index)
        );
        let mut manifest = Manifest::default();
        for record in index.records {
            manifest.take(record);
        }
        let mut again = Manifest::default();
        for record in manifest.since(&Manifest::default()) {
            again.take(record);
        }
        assert_eq!(again, manifest, "a compaction changed the meaning");

        for known in manifest.revisions.values() {
            let mut paths = known.revision.moved_to.iter().chain([&known.revision.path]);
            assert!(paths.all(|path| stays_below(path.as_path())), "{known:?}");
        }
        let mut paths = manifest
            .replicas
            .keys()
            .chain(manifest.shots.iter().map(|shot| &shot.path));
        assert!(
            paths.all(|path| stays_below(path.as_path())),
            "{manifest:?}"
        );
    }
}

/// Reads the input as the argument of `-o`.
pub fn options(input: &[u8]) {
    let parse = |times, sloppy| {
        let parsed = Options::parse(&vec![OsStr::from_bytes(input).to_owned(); times], sloppy);
        let Options {
            settings,
            remote,
            user,
            contexts,
            console_group,
            flags,
        } = parsed
            .inspect_err(check_refusal)
            .inspect_err(|failure| assert_eq!(failure.exit, Exit::Usage))
            .ok()?;
        assert!(!settings.timeout.is_zero() && settings.transfers > 0);
        assert!(
            !settings.device.contains(['/', '\0']),
            "the device's name must fit in a file name"
        );
        let user = user.map(|account| account.uid);
        // Labels are passed on as they come, so a repeated one is listed twice.
        let contexts = BTreeSet::from_iter(contexts);
        Some((
            format!("{settings:?}"),
            remote,
            user,
            contexts,
            console_group,
            flags,
        ))
    };
    let sloppy = parse(1, true);
    assert_eq!(
        parse(2, true),
        sloppy,
        "saying it twice changed the meaning"
    );
    assert!(
        parse(1, false).is_none_or(|strict| Some(strict) == sloppy),
        "sloppiness changed the meaning"
    );
}

/// Reads the input as base, mine and theirs, with form feeds between them.
pub fn merge(input: &[u8]) {
    let mut sides = input.splitn(3, |byte| *byte == b'\x0c');
    let [base, mine, theirs] = [(); 3].map(|()| sides.next().unwrap_or_default());
    for (one, other) in [(mine, base), (base, mine), (mine, mine)] {
        assert_eq!(merge::merge(base, one, other).as_deref(), Ok(mine));
    }

    let merged = merge::merge(base, mine, theirs);
    assert_eq!(
        merged.as_ref().ok(),
        merge::merge(base, theirs, mine).as_ref().ok(),
        "the order of sides matters"
    );
    match (merged, merge::with_markers(base, mine, theirs)) {
        (Ok(merged), marked) => {
            check_nothing_invented([base, mine, theirs], &merged);
            assert_eq!(marked, Ok(merged));
        }
        // With equal text, the sides differ only in their encodings and there is nothing to choose.
        (Err(_), Ok(marked)) => assert!(
            merge::has_markers(&marked) || marked == mine,
            "a conflict has no markers"
        ),
        (Err(_), Err(cause)) => {
            assert!(
                matches!(
                    cause,
                    Unmerged::Binary | Unmerged::BrokenUtf16 | Unmerged::MixedEncodings
                ),
                "{cause}"
            );
        }
    }
    if let Ok(diff) = merge::unified_diff(base, mine) {
        assert!(base != mine || diff.is_empty(), "equal texts have a diff");
    }
    merge_text_formats(Sides { base, mine, theirs });
}

/// The sides as each kind of text file, with each way to treat clashes.
fn merge_text_formats(sides: Sides<&[u8]>) {
    let is_json = |text: &[u8]| serde_json::from_slice::<serde::de::IgnoredAny>(text).is_ok();
    let by_lines = merge::merge(sides.base, sides.mine, sides.theirs);
    for name in ["a", "a.ipynb", "a.csv", "a.tsv", "a.toml", "a.yaml"] {
        let path = Path::new(name);
        merge::as_text(path, sides.mine);
        let refusing = merge::merge_file(path, sides, Clashes::Refuse);
        if name == "a" && by_lines.is_ok() {
            assert_eq!(refusing, by_lines, "the merge of lines was not kept");
        }
        let others = [
            Clashes::Prefer(Side::Mine),
            Clashes::Prefer(Side::Theirs),
            Clashes::KeepBoth,
        ];
        let others = others.map(|clashes| merge::merge_file(path, sides, clashes));
        for result in others.iter().chain([&refusing]) {
            match result {
                Ok(merged) => assert!(
                    is_json(merged) || !sides.all().into_iter().all(is_json),
                    "{name}: JSON was broken"
                ),
                Err(cause) => {
                    let reason = cause.to_string();
                    let readable =
                        reason.chars().count() < 400 && !reason.contains(char::is_control);
                    assert!(readable, "{name}: {reason:?}");
                }
            }
        }
        for preferring in &others[..2] {
            assert!(
                !matches!(preferring, Err(Unmerged::Clash(_))),
                "{name}: a clash outlasted a preference"
            );
        }
    }
}

/// In ASCII, where no encoding changes the bytes: each line comes from a side, and each new line
/// arrives.
fn check_nothing_invented(sides: [&[u8]; 3], merged: &[u8]) {
    fn lines(text: &[u8]) -> BTreeSet<&[u8]> {
        text.split(|byte| matches!(byte, b'\n' | b'\r'))
            .filter(|line| !line.is_empty())
            .collect()
    }

    if sides.iter().all(|side| side.is_ascii()) {
        let [base, mine, theirs] = sides.map(lines);
        let merged = lines(merged);
        let either = &mine | &theirs;
        assert!(merged.is_subset(&either), "a line comes from neither side");
        assert!((&either - &base).is_subset(&merged), "a new line was lost");
    }
}
