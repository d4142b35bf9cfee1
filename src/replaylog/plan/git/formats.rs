//! Git's files, as far as they have to be understood. What does not parse is `None`.

use std::collections::BTreeMap;

use super::GitPath;
use crate::types::{Hash, Stamp};

const PACKED_HEADER: &[u8] = b"# pack-refs with:";

/// What a ref points at.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Value {
    /// Its id, in hexadecimal.
    Object(Vec<u8>),
    Symbolic(GitPath),
    /// A loose ref that this device has not changed, and that was not worth reading.
    Unread(Stamp),
}

fn is_object_id(text: &[u8]) -> bool {
    matches!(text.len(), 40 | 64) && text.iter().all(u8::is_ascii_hexdigit)
}

impl Value {
    pub fn parse(file: &[u8]) -> Option<Self> {
        let line = file.trim_ascii_end();
        match line.strip_prefix(b"ref:") {
            Some(target) => is_ref_name(target.trim_ascii_start())
                .then(|| Self::Symbolic(target.trim_ascii_start().into())),
            None => is_object_id(line).then(|| Self::Object(line.into())),
        }
    }

    /// The loose ref that says so.
    pub fn file(&self) -> Option<Vec<u8>> {
        match self {
            Self::Object(id) => Some([id, &b"\n"[..]].concat()),
            Self::Symbolic(target) => Some([b"ref: ", &target[..], b"\n"].concat()),
            Self::Unread(_) => None,
        }
    }
}

/// Whether `git check-ref-format` takes it, and it is below `refs/`.
pub fn is_ref_name(name: &[u8]) -> bool {
    let is_component =
        |part: &[u8]| !part.is_empty() && !part.starts_with(b".") && !part.ends_with(b".lock");
    let is_forbidden = |byte: &u8| byte.is_ascii_control() || b" ~^:?*[\\".contains(byte);
    name.starts_with(b"refs/")
        && !name.ends_with(b".")
        && !name.iter().any(is_forbidden)
        && !name.windows(2).any(|pair| pair == b".." || pair == b"@{")
        && name.split(|byte| *byte == b'/').all(is_component)
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PackedRef {
    pub id: Vec<u8>,
    /// What an annotated tag points at.
    pub peeled: Option<Vec<u8>>,
}

/// `packed-refs`.
#[derive(Clone, Debug, Default)]
pub struct Packed {
    pub refs: BTreeMap<GitPath, PackedRef>,
    /// Some ref may be an annotated tag without saying so.
    pub may_lack_peeled: bool,
}

impl Packed {
    pub fn parse(file: &[u8]) -> Option<Self> {
        let mut packed = Self::default();
        let mut is_fully_peeled = false;
        let mut last: Option<&[u8]> = None;
        for line in file.split_inclusive(|byte| *byte == b'\n') {
            let line = line.strip_suffix(b"\n")?;
            if let Some(traits) = line.strip_prefix(PACKED_HEADER) {
                let mut traits = traits.split(|byte| *byte == b' ');
                is_fully_peeled = traits.any(|it| it == b"fully-peeled");
            } else if let Some(peeled) = line.strip_prefix(b"^") {
                let tag = packed.refs.get_mut(last.take()?)?;
                tag.peeled = Some(is_object_id(peeled).then(|| peeled.into())?);
            } else {
                let space = line.iter().position(|byte| *byte == b' ')?;
                let id = line[..space].to_vec();
                let name = &line[space + 1..];
                if !is_object_id(&id) || !is_ref_name(name) {
                    return None;
                }
                packed
                    .refs
                    .insert(name.into(), PackedRef { id, peeled: None });
                last = Some(name);
            }
        }
        packed.may_lack_peeled = !is_fully_peeled && !packed.refs.is_empty();
        Some(packed)
    }

    pub fn file(&self) -> Vec<u8> {
        let mut file = PACKED_HEADER.to_vec();
        if !self.may_lack_peeled {
            file.extend(b" peeled fully-peeled");
        }
        file.extend(b" sorted \n");
        for (name, packed) in &self.refs {
            file.extend([&packed.id[..], b" ", name, b"\n"].concat());
            if let Some(peeled) = &packed.peeled {
                file.extend([b"^", &peeled[..], b"\n"].concat());
            }
        }
        file
    }
}

fn take<'a>(rest: &mut &'a [u8], length: usize) -> Option<&'a [u8]> {
    rest.split_off(..length)
}

fn take_number(rest: &mut &[u8]) -> Option<usize> {
    Some(u32::from_be_bytes(take(rest, 4)?.try_into().ok()?) as usize)
}

/// A hash of what an index has staged, without the file times that `git status` renews.
pub fn staged(mut index: &[u8], id_length: usize) -> Option<Hash> {
    const EXTENDED: u8 = 0x40;
    let rest = &mut index;
    let is_index = take(rest, 4)? == b"DIRC";
    let version = take_number(rest)?;
    if !is_index || !(2..=4).contains(&version) {
        return None;
    }
    let mut hasher = blake3::Hasher::new();
    for _ in 0..take_number(rest)? {
        let before = rest.len();
        let mode = &take(rest, 40)?[24..28];
        hasher.update(mode).update(take(rest, id_length)?);
        let flags = take(rest, 2)?;
        hasher.update(flags);
        if flags[0] & EXTENDED != 0 {
            hasher.update(take(rest, 2)?);
        }
        if version == 4 {
            // How much of the previous name to drop. Its last byte may be zero.
            let last = rest.iter().position(|byte| byte & 0x80 == 0)?;
            hasher.update(take(rest, last + 1)?);
        }
        let end = rest.iter().position(|byte| *byte == 0)?;
        hasher.update(take(rest, end + 1)?);
        if version < 4 {
            let length = before - rest.len();
            take(rest, length.next_multiple_of(8) - length)?;
        }
    }
    Some(hasher.finalize().into())
}

/// The ids of the objects in a pack, from its `.idx`.
pub fn packed_objects(mut index: &[u8], id_length: usize) -> Option<impl Iterator<Item = &[u8]>> {
    let rest = &mut index;
    if take(rest, 8)? != b"\xfftOc\0\0\0\x02" {
        return None;
    }
    take(rest, 255 * 4)?;
    let count = take_number(rest)?;
    Some(take(rest, count.checked_mul(id_length)?)?.chunks_exact(id_length))
}

/// The id of the loose object `objects/DIR/NAME`.
pub fn loose_object(dir: &[u8], name: &[u8]) -> Option<Vec<u8>> {
    let text = [dir, name].concat();
    if dir.len() != 2 || !is_object_id(&text) {
        return None;
    }
    text.chunks_exact(2)
        .map(|pair| u8::from_str_radix(str::from_utf8(pair).ok()?, 16).ok())
        .collect()
}
