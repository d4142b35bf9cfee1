//! The relationships between the parts of a package, and the parts' content types.

use std::collections::{BTreeMap, BTreeSet};

use crate::merge::office::Result;
use crate::merge::office::archive::Archive;
use crate::merge::office::xml::{Attribute, Node, Splice, Tag, escape};

pub const CONTENT_TYPES: &str = "[Content_Types].xml";

/// The name under which the package itself has relationships.
pub const ROOT: &str = "";

/// Values are as they are written, with their escapes.
#[derive(Clone, PartialEq)]
pub struct Relationship {
    pub id: String,
    pub full_kind: String,
    pub target: String,
    pub mode: Option<String>,
    /// The member that `target` names, if it names one.
    pub part: Option<String>,
}

impl Relationship {
    /// The last word of its type, such as `image`.
    pub fn kind(&self) -> &str {
        self.full_kind.rsplit('/').next().unwrap_or_default()
    }
}

/// For each part, its relationships. As they are read, they are in the order of their ids.
#[derive(Clone)]
pub struct Relationships(pub BTreeMap<String, Vec<Relationship>>);

impl Relationships {
    pub fn read(archive: &Archive) -> Result<Self> {
        let mut all = BTreeMap::new();
        for source in archive.names().chain([ROOT]) {
            if archive.has(&member_of(source)) {
                let nodes = archive.required(&member_of(source))?.children();
                let mut list = Vec::from_iter(nodes.map(|node| read_one(archive, source, node)));
                list.sort_by(|a, b| a.id.cmp(&b.id));
                all.insert(source.to_owned(), list);
            }
        }
        Ok(Self(all))
    }

    pub fn of(&self, source: &str) -> &[Relationship] {
        self.0.get(source).map_or(&[], Vec::as_slice)
    }

    /// The first part of a kind that `source` has.
    pub fn part(&self, source: &str, kind: &str) -> Option<&str> {
        let mut all = self.of(source).iter();
        all.find(|found| found.kind() == kind)?.part.as_deref()
    }

    /// The document, workbook or presentation.
    pub fn main(&self) -> &str {
        self.part(ROOT, "officeDocument").unwrap_or("the main part")
    }

    /// What an attribute refers to, if it names a relationship.
    pub fn follow(&self, node: Node, attribute: Attribute) -> Option<&Relationship> {
        if !is_reference(attribute) {
            return None;
        }
        self.find(node.part(), attribute.value)
    }

    pub fn find(&self, source: &str, id: &str) -> Option<&Relationship> {
        let all = self.of(source);
        all.get(all.binary_search_by_key(&id, |found| &found.id).ok()?)
    }

    /// The part that the first reference among the attributes of `node` leads to.
    pub fn target(&self, node: Node) -> Option<&str> {
        let mut attributes = node.attributes();
        attributes.find_map(|attribute| self.follow(node, attribute)?.part.as_deref())
    }

    pub fn reachable(&self) -> BTreeSet<String> {
        let mut seen = BTreeSet::new();
        let mut ahead = vec![ROOT];
        while let Some(source) = ahead.pop() {
            if seen.insert(source.to_owned()) {
                ahead.extend(self.of(source).iter().filter_map(|to| to.part.as_deref()));
            }
        }
        seen
    }

    pub fn write(&self, source: &str, archive: &mut Archive) -> Result<()> {
        let write_one = |relationship: &Relationship| {
            let mut tag = Tag::new("Relationship")
                .with("Id", &relationship.id)
                .with("Type", &relationship.full_kind)
                .with("Target", &relationship.target);
            if let Some(mode) = &relationship.mode {
                tag.push("TargetMode", mode);
            }
            tag.around("")
        };
        let content: String = self.of(source).iter().map(write_one).collect();
        let namespace = "http://schemas.openxmlformats.org/package/2006/relationships";
        let root = Tag::new("Relationships").with("xmlns", namespace);
        archive.put_root(&member_of(source), &root.around(&content))
    }
}

fn read_one(archive: &Archive, source: &str, node: Node) -> Relationship {
    let value = |name| node.get(name).unwrap_or_default().to_owned();
    let mode = node.get("TargetMode").map(str::to_owned);
    let part = resolve(source, &node.get_text("Target"));
    let is_internal = mode.as_deref() != Some("External") && archive.has(&part);
    Relationship {
        id: value("Id"),
        full_kind: value("Type"),
        target: value("Target"),
        mode,
        part: is_internal.then_some(part),
    }
}

pub fn is_reference(attribute: Attribute) -> bool {
    const NAMES: &[&str] = &[
        "id", "embed", "link", "pict", "href", "relid", "dm", "lo", "qs", "cs",
    ];
    match attribute.name.split_once(':') {
        Some((prefix, name)) => {
            prefix == "r" || (!matches!(prefix, "w" | "xml" | "xmlns") && NAMES.contains(&name))
        }
        None => false,
    }
}

/// The relationships that the XML itself names. The others just belong to the part.
pub fn named_ids(root: Option<Node<'_>>) -> BTreeSet<&str> {
    let all = root.into_iter().flat_map(Node::children);
    // The cells are nearly all of a workbook, and name none.
    let nodes = all
        .filter(|child| child.name() != "sheetData")
        .flat_map(Node::descendants);
    let attributes = nodes.chain(root).flat_map(Node::attributes);
    attributes
        .filter(|&found| is_reference(found))
        .map(|found| found.value)
        .collect()
}

/// The member that holds the relationships of `source`.
pub fn member_of(source: &str) -> String {
    match source.rsplit_once('/') {
        Some((folder, name)) => format!("{folder}/_rels/{name}.rels"),
        None => format!("_rels/{source}.rels"),
    }
}

fn resolve(source: &str, target: &str) -> String {
    let mut path = Vec::new();
    if !target.starts_with('/') {
        path.extend(source.split('/'));
        path.pop();
    }
    for step in target.split('/') {
        match step {
            "" | "." => {}
            ".." => drop(path.pop()),
            _ => path.push(step),
        }
    }
    path.join("/")
}

/// The inverse of [`resolve`].
pub fn relative(source: &str, part: &str) -> String {
    let mut from = Vec::from_iter(source.split('/'));
    from.pop();
    let to = Vec::from_iter(part.split('/'));
    let shared = from.iter().zip(&to).take_while(|(a, b)| a == b).count();
    "../".repeat(from.len() - shared) + &to[shared..].join("/")
}

pub fn content_type<'a>(archive: &'a Archive, part: &str) -> Option<&'a str> {
    let root = archive.root(CONTENT_TYPES)?;
    let extension = part.rsplit('.').next()?;
    let by_name = root
        .children()
        .find(|entry| overrides(*entry) == Some(part));
    let by_extension = || {
        let mut entries = root.children();
        entries.find(|entry| entry.get_text("Extension").eq_ignore_ascii_case(extension))
    };
    by_name.or_else(by_extension)?.get("ContentType")
}

fn overrides(entry: Node<'_>) -> Option<&str> {
    entry.get("PartName")?.strip_prefix('/')
}

/// Declares the `added` parts, each with its type, and forgets the `removed`.
pub fn update_content_types(
    archive: &mut Archive,
    added: &[(String, &str)],
    removed: &BTreeSet<String>,
) -> Result<()> {
    let is_new = |(part, kind): &&(String, &str)| {
        archive.has(part) && content_type(archive, part) != Some(kind)
    };
    let added = Vec::from_iter(added.iter().filter(is_new));
    archive.edit(CONTENT_TYPES, |root| {
        let is_stale =
            |part: &str| removed.contains(part) || added.iter().any(|(new, _)| new == part);
        let stale = root
            .children()
            .filter(|&entry| overrides(entry).is_some_and(is_stale));
        let mut splices = Vec::from_iter(stale.map(Splice::remove));
        for (part, kind) in &added {
            let tag = Tag::new(format!("{}Override", root.prefix()))
                .with("PartName", format!("/{}", escape(part)))
                .with("ContentType", *kind);
            splices.push(Splice::insert(root.content_range().end, tag.around("")));
        }
        Ok(splices)
    })
}
