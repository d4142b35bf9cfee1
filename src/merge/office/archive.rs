//! A document's zip archive, unpacked in memory within limits.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{Cursor, Read, Write};
use std::rc::Rc;

use zip::write::SimpleFileOptions;
use zip::{CompressionMethod, ZipArchive, ZipWriter};

use super::Result;
use super::xml::{Node, Splice, Xml, spliced};
use crate::merge::{Sides, Unmerged};

const MEMBER_LIMIT: usize = 10_000;
const UNPACKED_LIMIT: u64 = 512 << 20;
/// A file may unpack to this many times its size, or to [`ALWAYS_ALLOWED`].
const RATIO_LIMIT: u64 = 250;
const ALWAYS_ALLOWED: u64 = 32 << 20;
/// In all members together.
const ELEMENT_LIMIT: usize = 12_000_000;

#[derive(Clone)]
pub struct Archive<'a> {
    packed: &'a [u8],
    members: BTreeMap<String, Rc<Member>>,
}

struct Member {
    /// Its number in the packed file, until it is changed.
    index: Option<usize>,
    content: Content,
}

enum Content {
    Xml(Xml),
    /// Anything else, and XML that cannot be read. It is only ever taken whole.
    Opaque(Vec<u8>),
}

impl<'a> Archive<'a> {
    pub fn open(packed: &'a [u8]) -> Result<Self> {
        let count = member_count(packed).ok_or_else(damaged)?;
        if count > MEMBER_LIMIT {
            return Err(past_limit(format!("has over {MEMBER_LIMIT} parts")));
        }
        let mut zip = ZipArchive::new(Cursor::new(packed)).map_err(|_| damaged())?;
        // Of two members with one name, the library shows only the last.
        if zip.len() != count {
            return Err(damaged());
        }
        check_unpacked_size(&mut zip, packed.len() as u64)?;

        let mut members = BTreeMap::new();
        let mut elements_left = ELEMENT_LIMIT;
        for index in 0..count {
            let (name, bytes) = unpack(&mut zip, index).ok_or_else(damaged)?;
            let content = Content::new(&name, bytes, elements_left);
            if let Content::Xml(xml) = &content {
                elements_left = elements_left.saturating_sub(xml.element_count());
            }
            let index = Some(index);
            members.insert(name, Rc::new(Member { index, content }));
        }
        Ok(Self { packed, members })
    }

    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.members.keys().map(String::as_str)
    }

    pub fn has(&self, name: &str) -> bool {
        self.members.contains_key(name)
    }

    pub fn bytes(&self, name: &str) -> Option<&[u8]> {
        Some(match &self.members.get(name)?.content {
            Content::Xml(xml) => xml.text().as_bytes(),
            Content::Opaque(bytes) => bytes,
        })
    }

    fn xml(&self, name: &str) -> Option<&Xml> {
        match &self.members.get(name)?.content {
            Content::Xml(xml) => Some(xml),
            Content::Opaque(_) => None,
        }
    }

    pub fn root(&self, name: &str) -> Option<Node<'_>> {
        self.xml(name).map(Xml::root)
    }

    /// The root of a member without which nothing can be merged.
    pub fn required(&self, name: &str) -> Result<Node<'_>> {
        self.root(name).ok_or_else(|| {
            let name = super::quote(name);
            Unmerged::doubt(format!(
                "the document's part {name} is damaged, or past the limits of a merge"
            ))
        })
    }

    pub fn roots(&self) -> impl Iterator<Item = Node<'_>> {
        self.names().filter_map(|name| self.root(name))
    }

    pub fn put(&mut self, name: &str, bytes: Vec<u8>) {
        let content = Content::new(name, bytes, ELEMENT_LIMIT);
        let index = None;
        self.members
            .insert(name.to_owned(), Rc::new(Member { index, content }));
    }

    /// Stores an element as a member, and so proves that it can be read again.
    pub fn put_root(&mut self, name: &str, root: &str) -> Result<()> {
        let declaration = "<?xml version=\"1.0\" encoding=\"UTF-8\" standalone=\"yes\"?>\n";
        self.put(name, [declaration, root].concat().into_bytes());
        self.required(name).map(drop)
    }

    pub fn remove(&mut self, name: &str) {
        self.members.remove(name);
    }

    /// Changes a member in the ways that `plan` finds from its root.
    pub fn edit(
        &mut self,
        name: &str,
        plan: impl FnOnce(Node) -> Result<Vec<Splice>>,
    ) -> Result<()> {
        let mut splices = plan(self.required(name)?)?;
        if let Some(xml) = self.xml(name)
            && !splices.is_empty()
        {
            splices.sort_by_key(|splice| (splice.range.start, splice.range.end));
            let text = spliced(xml.text(), 0, &splices);
            self.put(name, text.into_bytes());
        }
        self.required(name).map(drop)
    }

    /// Members that were not changed keep their packed bytes. The others get a fixed date, so that
    /// every device makes the same file.
    pub fn pack(&self) -> Result<Vec<u8>> {
        self.write().map_err(|_| damaged())
    }

    fn write(&self) -> zip::result::ZipResult<Vec<u8>> {
        let mut source = ZipArchive::new(Cursor::new(self.packed))?;
        let mut zip = ZipWriter::new(Cursor::new(Vec::new()));
        let mut members: Vec<_> = self.members.iter().collect();
        // Programs tell the format by the first members.
        members.sort_by_key(|(name, member)| {
            let is_first = ["mimetype", "[Content_Types].xml"].contains(&name.as_str());
            (!is_first, member.index.unwrap_or(usize::MAX))
        });
        for (name, member) in members {
            if let Some(index) = member.index {
                zip.raw_copy_file(source.by_index_raw(index)?)?;
                continue;
            }
            let options = match member.content {
                // Nearly as small as the default, and several times as quick.
                Content::Xml(_) => SimpleFileOptions::DEFAULT
                    .compression_method(CompressionMethod::Deflated)
                    .compression_level(Some(2)),
                Content::Opaque(_) => {
                    SimpleFileOptions::DEFAULT.compression_method(CompressionMethod::Stored)
                }
            };
            zip.start_file(name, options)?;
            zip.write_all(self.bytes(name).unwrap_or_default())?;
        }
        Ok(zip.finish()?.into_inner())
    }
}

impl Content {
    fn new(name: &str, bytes: Vec<u8>, element_limit: usize) -> Self {
        if ![".xml", ".rels", ".vml"]
            .iter()
            .any(|end| name.ends_with(end))
        {
            return Self::Opaque(bytes);
        }
        match String::from_utf8(bytes).map(|text| Xml::parse(name, text, element_limit)) {
            Ok(Ok(xml)) => Self::Xml(xml),
            Ok(Err(text)) => Self::Opaque(text.into_bytes()),
            Err(error) => Self::Opaque(error.into_bytes()),
        }
    }
}

/// The members that any version has.
pub fn all_names<'a>(archives: Sides<&'a Archive>) -> BTreeSet<&'a str> {
    let archives = archives.all().into_iter();
    archives.flat_map(|archive| archive.names()).collect()
}

/// As the record at the end of the file states it, before anything is allocated for the members.
fn member_count(packed: &[u8]) -> Option<usize> {
    let end = packed
        .windows(4)
        .rposition(|found| found == b"PK\x05\x06")?;
    let count = packed.get(end + 10..)?.first_chunk()?;
    Some(u16::from_le_bytes(*count).into())
}

fn check_unpacked_size(zip: &mut ZipArchive<Cursor<&[u8]>>, packed_size: u64) -> Result<()> {
    let mut size = 0_u64;
    for index in 0..zip.len() {
        let member = zip.by_index_raw(index).map_err(|_| damaged())?;
        if member.encrypted() {
            return Err(super::encrypted());
        }
        size = size.saturating_add(member.size());
    }
    let limit = (packed_size * RATIO_LIMIT).clamp(ALWAYS_ALLOWED, UNPACKED_LIMIT);
    if size > limit {
        return Err(past_limit(format!("unpacks to over {} MiB", limit >> 20)));
    }
    Ok(())
}

/// Reads no more than the member's stated size.
fn unpack(zip: &mut ZipArchive<Cursor<&[u8]>>, index: usize) -> Option<(String, Vec<u8>)> {
    let member = zip.by_index(index).ok()?;
    let name = member.name().ok()?.into_owned();
    let size = member.size();
    let mut bytes = Vec::with_capacity(size as usize + 1);
    member.take(size + 1).read_to_end(&mut bytes).ok()?;
    (bytes.len() as u64 == size).then_some((name, bytes))
}

fn damaged() -> Unmerged {
    Unmerged::doubt("the document is damaged")
}

pub fn past_limit(how: String) -> Unmerged {
    Unmerged::doubt(format!("the document {how}, which is the limit of a merge"))
}
