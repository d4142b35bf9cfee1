use super::*;
use crate::cache::{Attrs, Base, Cached, Problem};
use crate::types::Kind;
use crate::types::{Hash, Stamp};

/// Builds a tree from rows of `id kind here there flags`. A place is `PARENT/NAME` or `-`, and the
/// root is 1.
fn tree(rows: &str) -> Tree {
    let place = |text: &str| {
        text.split_once('/')
            .map(|(parent, name)| Place::new(Id(parent.parse().unwrap()), name))
    };
    let mut tree = Tree::default();
    for row in rows.split(';').chain(["1 dir 1/ 1/"]) {
        let words: Vec<_> = row.split_whitespace().collect();
        let kind = if words[1] == "dir" {
            Kind::Dir
        } else {
            Kind::File
        };
        let flag = |flag| words[4..].contains(&flag);
        let attrs = Attrs {
            mode: if flag("locked") { 0o555 } else { 0o755 },
            ..Attrs::default()
        };
        let mut node = Node::new(
            Id(words[0].parse().unwrap()),
            kind,
            Place::new(Id::ROOT, "x"),
            attrs,
        );
        let stamp = Stamp::default();
        let hash = (kind == Kind::File).then(|| Hash::of(b"base"));
        let base = |place| Base {
            hash,
            ..Base::bare(place, stamp, (0, 0, 0))
        };
        node.place = place(words[2]);
        node.base = place(words[3]).map(base);
        node.removed_on_share = flag("ghost");
        if kind == Kind::File && node.place.is_some() {
            let hash = if flag("edited") { None } else { hash };
            node.cached = Some(Cached {
                seal: stamp,
                hash,
                writing: false,
                mapped: false,
            });
        }
        node.touched.mode = flag("chmod") || flag("locked");
        if flag("refused") {
            node.problem = Problem::doubt("");
        }
        if flag("moving") {
            node.intent = node.place.clone().map(|to| Box::new(Intent::Move { to }));
        }
        tree.put(node);
    }
    tree
}

fn moves(parent: u64, name: &str, over: Option<u64>) -> Next {
    Next::Do(Step::Move {
        to: Place::new(Id(parent), name),
        over: over.map(Id),
    })
}

#[test]
#[expect(clippy::too_many_lines, reason = "a table")]
fn each_kind_of_change_gets_its_step() {
    use Next::*;
    let inherit = |replacement, replaced| Inherit {
        replacement: Id(replacement),
        replaced: Id(replaced),
    };
    let git = "7 dir 1/.git 1/.git; 8 dir 7/objects 7/objects; 9 dir 8/ab 8/ab";
    // What is planned for node 2.
    let cases = [
        ("clean", "2 file 1/a 1/a".into(), Idle),
        ("edited", "2 file 1/a 1/a edited".into(), Do(Step::Upload)),
        (
            "chmod",
            "2 file 1/a 1/a chmod".into(),
            Do(Step::Attributes { mtime: true }),
        ),
        ("new file", "2 file 1/a -".into(), Do(Step::Upload)),
        ("new directory", "2 dir 1/d -".into(), Do(Step::Mkdir)),
        (
            "new file in a new directory",
            "2 file 3/a -; 3 dir 1/d -".into(),
            Needs(Id(3)),
        ),
        ("deleted", "2 file - 1/a".into(), Do(Step::Remove)),
        (
            "deleted directory, after what was in it",
            "2 dir - 1/d; 3 file - 2/a".into(),
            After(Id(3)),
        ),
        (
            "deleted directory, after what moved out",
            "2 dir - 1/d; 3 file 1/a 2/a".into(),
            After(Id(3)),
        ),
        ("renamed", "2 file 1/b 1/a".into(), moves(1, "b", None)),
        (
            "renamed and edited: the rename first",
            "2 file 1/b 1/a edited".into(),
            moves(1, "b", None),
        ),
        (
            "a renamed directory is one rename",
            "2 file 3/a 3/a; 3 dir 1/e 1/d".into(),
            Idle,
        ),
        (
            "renamed over a file",
            "2 file 1/b 1/a; 3 file - 1/b".into(),
            moves(1, "b", Some(3)),
        ),
        (
            "replaced by a rename, so not removed",
            "2 file - 1/b; 3 file 1/b 1/a".into(),
            After(Id(3)),
        ),
        (
            "edited, then renamed over: content first",
            "2 file 1/b 1/a edited; 3 file - 1/b".into(),
            Do(Step::Upload),
        ),
        (
            "a swap",
            "2 file 1/b 1/a; 3 file 1/a 1/b".into(),
            Needs(Id(3)),
        ),
        (
            "a directory where a file was",
            "2 dir 1/a -; 3 file - 1/a".into(),
            Needs(Id(3)),
        ),
        (
            "into its own former child",
            "2 dir 3/d 1/d; 3 dir 1/e 2/e".into(),
            Needs(Id(3)),
        ),
        (
            "saved by a temporary name",
            "2 file 1/a -; 3 file - 1/a".into(),
            inherit(2, 3),
        ),
        (
            "the same, seen from the old file",
            "2 file - 1/a; 3 file 1/a -".into(),
            inherit(3, 2),
        ),
        (
            "saved with a backup",
            "2 file 1/a -; 3 file 1/a~ 1/a".into(),
            inherit(2, 3),
        ),
        (
            "a backup has any name",
            "2 file 1/a -; 3 file 1/plan.bak 1/a".into(),
            inherit(2, 3),
        ),
        (
            "a lost directory takes no other's base",
            "2 dir 1/d -; 3 dir - 1/d; 4 file - 2/a".into(),
            Needs(Id(3)),
        ),
        ("refused", "2 file 1/a - refused".into(), Idle),
        (
            "unknown outcome",
            "2 file 1/b 1/a moving".into(),
            Do(Step::Recover),
        ),
        (
            "below an unknown outcome",
            "2 file 3/a 3/a edited; 3 dir 1/e 1/d moving".into(),
            Needs(Id(3)),
        ),
        ("an empty ghost", "2 dir 1/d - ghost".into(), Forget),
        (
            "a ghost that nothing needs yet",
            "2 dir 1/d - ghost; 3 file 2/a 2/a edited".into(),
            Idle,
        ),
        (
            "a locking mode goes last",
            "2 dir 1/d 1/d locked; 3 file 2/a -".into(),
            After(Id(3)),
        ),
        (
            "another mode does not wait",
            "2 dir 1/d 1/d chmod; 3 file 2/a -".into(),
            Do(Step::Attributes { mtime: false }),
        ),
        (
            "a journal after its database",
            "2 file 1/x-wal -; 3 file 1/x 1/x edited".into(),
            After(Id(3)),
        ),
        (
            "a ref after objects",
            format!("2 file 7/HEAD 7/HEAD edited; 3 file 9/cd - edited; {git}"),
            After(Id(3)),
        ),
        (
            "a loose object goes after the pack",
            format!("2 file - 9/ef; 3 file 9/cd - edited; {git}"),
            After(Id(3)),
        ),
        (
            "an object waits for nothing",
            format!("2 file 9/ef - edited; 3 file 9/cd - edited; {git}"),
            Do(Step::Upload),
        ),
    ];
    for (case, rows, wanted) in cases {
        let tree = tree(&rows);
        assert_eq!(
            next(&tree, tree.get(Id(2)).unwrap(), Hints::default()),
            wanted,
            "{case}"
        );
    }
}

#[test]
fn a_node_is_parked_outside_whatever_is_to_be_removed() {
    let tree = tree("2 file 1/d 3/a; 3 dir - 4/e; 4 dir - 1/d; 5 file 1/x 1/x");
    let parked = parking(&tree, tree.get(Id(2)).unwrap(), "m").unwrap();
    assert!(parked.parent == Id::ROOT && parked.name.is_reserved());
    assert_eq!(parking(&tree, tree.get(Id(5)).unwrap(), "m"), None);
}
