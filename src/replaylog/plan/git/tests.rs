use super::Three;
use super::formats::{Packed, PackedRef, Value, is_ref_name, packed_objects, staged};
use super::refs::{self, Refs};

/// `main=a` is a loose branch, and `[main=a` a packed one.
fn refs(text: &str) -> Refs {
    let mut refs = Refs::default();
    for word in text.split_whitespace() {
        let (name, id) = word.trim_start_matches('[').split_once('=').unwrap();
        let name = format!("refs/heads/{name}").into_bytes();
        let id = id.repeat(40).into_bytes();
        if word.starts_with('[') {
            refs.packed
                .refs
                .insert(name, PackedRef { id, peeled: None });
        } else {
            refs.loose.insert(name, Value::Object(id));
        }
    }
    refs
}

#[test]
fn refs_merge_by_value_however_they_are_stored() {
    #[rustfmt::skip]
    let cases = [
        ("only ours moved", "m=a", "m=b", "m=a", "m=b"),
        ("only theirs moved", "m=a", "m=a", "m=c", "m=c"),
        ("the same move", "m=a", "m=b", "[m=b", "[m=b"),
        ("both moved", "m=a", "m=b", "m=c", "m=c m-x=b"),
        ("both made", "", "m=b", "m=c", "m=c m-x=b"),
        ("they only packed", "m=a", "m=b", "[m=a", "m=b [m=a"),
        ("they moved and packed", "m=a", "m=b", "[m=c", "[m=c m-x=b"),
        ("they moved a packed one", "[m=a", "m=b [m=a", "[m=c", "[m=c m-x=b"),
        ("we only packed", "m=a", "[m=a", "m=c", "m=c"),
        ("we moved and packed", "m=a", "[m=b", "m=c", "m=c m-x=b"),
        ("both packed", "m=a t=a", "[m=b [t=a", "[m=a [t=c", "[m=b [t=c"),
        ("we deleted what they packed", "t=a", "", "[t=a", ""),
        ("they deleted what we packed", "t=a", "[t=a", "", ""),
        ("we deleted what they moved", "t=a", "", "[t=c", "[t=c"),
        ("they deleted what we moved", "[t=a", "t=b [t=a", "", "t=b"),
        ("their loose one would hide ours", "[m=a", "[m=b", "m=a [m=a", "m=a [m=a m-x=b"),
        ("the name is taken", "m=a m-x=d", "m=b m-x=d", "m=c m-x=d", "m=c m-x=d m-x-2=b"),
        ("a merge was cut short", "m=a", "m=b m-x=b", "m=c", "m=c m-x=b"),
        ("theirs is below ours", "", "f=b", "[f/g=c", "[f/g=c f-x=b"),
        ("ours is below theirs", "", "f/g=b", "[f=c", "[f=c f-g-x=b"),
        ("ours is below one that we deleted", "f=a", "f/g=b", "f=a", "f/g=b"),
    ];
    for (case, base, ours, theirs, wanted) in cases {
        let all = Three { base, ours, theirs }.each(|text| refs(text));
        let merged = refs::merge(&all, "-x").refs;
        let wanted = refs(wanted);
        assert_eq!(merged.loose, wanted.loose, "{case}");
        assert_eq!(merged.packed.refs, wanted.packed.refs, "{case}");
    }
}

#[test]
fn packed_refs_are_written_as_git_writes_them_and_damage_does_not_parse() {
    let [a, b] = ["a", "b"].map(|digit| digit.repeat(40));
    let header = "# pack-refs with: peeled fully-peeled sorted \n";
    let file = format!("{header}{a} refs/heads/m\n{b} refs/tags/v1\n^{a}\n");
    assert_eq!(
        Packed::parse(file.as_bytes()).unwrap().file(),
        file.as_bytes()
    );
    let damaged = [
        file.trim_end().to_owned(),
        format!("^{a}\n"),
        format!("{a} refs/../../escape\n"),
        "line 1\n".into(),
    ];
    for file in damaged {
        assert!(Packed::parse(file.as_bytes()).is_none(), "{file}");
    }
}

#[test]
fn a_marked_name_is_a_legal_ref_for_any_device_and_length() {
    let long = format!("refs/heads/{}", "é".repeat(127));
    for device in ["ann's laptop", "a..b", "@{", "x.lock", "", "~^:?*[\\/"] {
        for stem in ["refs/heads/main", &long] {
            let name = refs::marked(stem.as_bytes(), &refs::mark(device, "2027-01-02"), 2);
            assert!(is_ref_name(&name) && name.len() <= 261, "{device}");
            assert!(str::from_utf8(&name).is_ok());
        }
    }
}

#[test]
fn an_index_that_claims_more_than_it_holds_does_not_parse() {
    assert!(staged(b"DIRC\0\0\0\x02\xff\xff\xff\xff", 20).is_none());
    let pack = [&b"\xfftOc\0\0\0\x02"[..], &[0xff; 1024]].concat();
    assert!(packed_objects(&pack, 20).is_none());
}
