//! Merges the members of an OpenDocument file, and brings what their elements refer to into mine.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use super::document::{CHAIN_LIMIT, CONTENT, Document, STYLES, is_within};
use super::{MANIFEST, manifest, schema, sheet_merge};
use crate::merge::office::archive::{Archive, all_names};
use crate::merge::office::meaning::Reading;
use crate::merge::office::tree::{self, Dialect, Shape};
use crate::merge::office::xml::{Attribute, Node, Splice, Tag, escape};
use crate::merge::office::{Result, merge_unknown};
use crate::merge::{Clashes, Side, Sides, Unmerged};

const PARTS: [&str; 4] = [CONTENT, STYLES, "meta.xml", "settings.xml"];

/// What programs rewrite by themselves.
const NOISE: [&str; 5] = [
    "META-INF",
    "Thumbnails",
    "Configurations2",
    "layout-cache",
    "ObjectReplacements",
];

pub struct Merger<'a, 'p> {
    pub documents: Sides<&'a Document<'a>>,
    merged: Archive<'p>,
    /// What their automatic styles are called in the part that is being written.
    style_names: HashMap<&'a str, String>,
    /// Those of them that I lacked, for each element that holds styles.
    new_styles: BTreeMap<&'a str, String>,
    /// What their pictures and objects are called in my archive.
    embedded: BTreeMap<String, String>,
    /// How many styles are being carried, each for the one before.
    chain: usize,
}

impl<'a, 'p> Merger<'a, 'p> {
    pub fn new(documents: Sides<&'a Document<'a>>, mine: Archive<'p>) -> Self {
        Self {
            documents,
            merged: mine,
            style_names: HashMap::new(),
            new_styles: BTreeMap::new(),
            embedded: BTreeMap::new(),
            chain: 0,
        }
    }

    pub fn merge(mut self, clashes: Clashes) -> Result<Archive<'p>> {
        let archives = self.documents.map(|document| document.archive);
        let mut handled = Vec::from(NOISE.map(str::to_owned));
        for name in PARTS {
            if archives.mine.has(name) && archives.theirs.has(name) {
                let absent = self.documents.base.body.absent();
                let roots = archives.try_map(|archive| {
                    if archive.has(name) {
                        archive.required(name)
                    } else {
                        Ok(absent)
                    }
                })?;
                self.merge_part(roots, clashes)?;
                handled.push(name.to_owned());
            }
        }
        handled.extend(self.documents.all().into_iter().flat_map(embedded_in));
        for name in all_names(archives) {
            if !handled.iter().any(|known| is_within(name, known))
                && merge_unknown(archives, name, clashes, &mut self.merged)?
            {
                self.embedded.insert(name.to_owned(), name.to_owned());
            }
        }

        let still_used = embedded_in(&Document::open(&self.merged)?);
        for unused in &embedded_in(self.documents.mine) - &still_used {
            for name in self.documents.mine.members_of(&unused) {
                self.merged.remove(name);
            }
        }
        // It holds where the pages broke before the merge.
        self.merged.remove("layout-cache");
        manifest::update(
            &mut self.merged,
            archives.theirs.required(MANIFEST)?,
            &self.embedded,
        )?;
        Ok(self.merged)
    }

    fn merge_part(&mut self, roots: Sides<Node<'a>>, clashes: Clashes) -> Result<()> {
        let name = roots.mine.part();
        let root = tree::merge(self, roots, clashes)?;
        if root == roots.mine.source() {
            return Ok(());
        }
        self.merged.put_root(name, &root)?;
        self.style_names.clear();
        let new_styles = std::mem::take(&mut self.new_styles);
        self.merged.edit(name, |root| {
            let add = |(holder, styles): (&str, String)| match root.child(holder) {
                holder if holder.is_absent() => {
                    Err(Unmerged::doubt("the document has no place for new styles"))
                }
                holder => Ok(Splice::replace(
                    holder,
                    Tag::of(holder).around(&(holder.content_source().to_owned() + &styles)),
                )),
            };
            new_styles.into_iter().map(add).collect()
        })
    }

    /// What their style is called in my document, which gains it if it is an automatic one.
    pub fn carry_style(&mut self, node: Node<'a>, name: &'a str) -> Result<String> {
        let Sides { mine, theirs, .. } = self.documents;
        let Some(style) = theirs.automatic_style(node, name) else {
            return Ok(name.to_owned());
        };
        if let Some(known) = self.style_names.get(name) {
            return Ok(known.clone());
        }
        let holder = if node.part() == style.part() {
            style.parent().name()
        } else {
            "automatic-styles"
        };
        let wanted = theirs.style_meaning(node, name);
        let own_styles = mine.archive.required(node.part())?.child(holder).children();
        let mut alike = own_styles
            .filter(|own| own.name() == style.name() && own.get("family") == style.get("family"));
        let is_same = |own: Node<'a>| {
            own.get("name")
                .filter(|own_name| mine.style_meaning(own, own_name) == wanted)
        };
        // Two lists that share a style may count as one.
        if style.name() != "list-style"
            && let Some(own) = alike.find_map(is_same)
        {
            self.style_names.insert(name, own.to_owned());
            return Ok(own.to_owned());
        }

        let is_free = |new: &String| {
            mine.automatic_style(node, new).is_none() && theirs.automatic_style(node, new).is_none()
        };
        let new = (1..)
            .map(|number| format!("{name}_{number}"))
            .find(is_free)
            .unwrap_or_default();
        self.style_names.insert(name, new.clone());
        self.chain += 1;
        if self.chain > CHAIN_LIMIT {
            return Err(Unmerged::doubt(
                "the document's styles are nested too deeply",
            ));
        }
        let tag = tree::copy_tag(self, Side::Theirs, style)?.with("style:name", new.clone());
        let text = tag.around(&tree::copy_content(self, Side::Theirs, style)?);
        self.chain -= 1;
        self.new_styles.entry(holder).or_default().push_str(&text);
        Ok(new)
    }

    fn carry_embedded(&mut self, name: &str) -> String {
        if let Some(known) = self.embedded.get(name) {
            return known.clone();
        }
        let Sides { mine, theirs, .. } = self.documents;
        if mine.archive.has(name) && mine.archive.bytes(name) == theirs.archive.bytes(name) {
            return name.to_owned();
        }
        let (stem, extension) = name.split_at(name.rfind('.').unwrap_or(name.len()));
        let numbered = (2..).map(|number| format!("{stem}_{number}{extension}"));
        let mut names = std::iter::once(name.to_owned()).chain(numbered);
        let is_free = |new: &String| !self.merged.names().any(|taken| is_within(taken, new));
        let new = names.find(is_free).unwrap_or_default();
        for member in theirs.members_of(name) {
            let bytes = theirs.archive.bytes(member).unwrap_or_default();
            self.merged
                .put(&member.replacen(name, &new, 1), bytes.to_vec());
        }
        self.embedded.insert(name.to_owned(), new.clone());
        new
    }
}

fn embedded_in(document: &Document) -> BTreeSet<String> {
    let roots = [CONTENT, STYLES]
        .into_iter()
        .filter_map(|name| document.archive.root(name));
    let nodes = roots
        .flat_map(Node::descendants)
        .filter(|node| !matches!(node.name(), "table-cell" | "p"));
    nodes
        .filter_map(|node| {
            node.attributes()
                .find_map(|found| document.embedded(node, found))
        })
        .collect()
}

impl<'a> Dialect<'a> for Merger<'a, '_> {
    fn readings(&self) -> Sides<&'a dyn Reading> {
        self.documents.map(|document| document as &dyn Reading)
    }

    fn shape(&self, node: Node, nodes: Sides<Node>) -> Shape {
        match schema::shape(node) {
            Shape::List(_) if node.name() == "table" && !has_one_layout(nodes) => Shape::Whole,
            shape => shape,
        }
    }

    /// My automatic styles must stay, whatever else is theirs.
    fn stays_in_place(&self, node: Node) -> bool {
        matches!(
            node.name(),
            "document-content" | "document-styles" | "styles"
        )
    }

    fn merge_own(&mut self, nodes: Sides<Node<'a>>, clashes: Clashes) -> Result<String> {
        sheet_merge::merge(self, nodes, clashes)
    }

    fn carry_attribute(
        &mut self,
        node: Node<'a>,
        attribute: Attribute<'a>,
    ) -> Result<Option<String>> {
        let value = attribute.value;
        Ok(Some(
            match self.documents.theirs.embedded(node, attribute) {
                Some(name) => {
                    let start = if value.starts_with("./") { "./" } else { "" };
                    format!("{start}{}", escape(&self.carry_embedded(&name)))
                }
                None if schema::names_a_style(attribute) => self.carry_style(node, value)?,
                None if schema::names_a_shape(node, attribute) => format!("{value}m"),
                None if attribute.local_name() == "change-id"
                    || node.name() == "changed-region" =>
                {
                    return Err(super::tracked_in_the_way());
                }
                None => value.to_owned(),
            },
        ))
    }
}

/// Whether rows that were made for one side's table fit into the other's.
fn has_one_layout(tables: Sides<Node>) -> bool {
    let columns = tables.map(|table| {
        let cells = table
            .descendants_named("table-row")
            .take(1)
            .flat_map(Node::children);
        cells
            .map(|cell| cell.number("number-columns-repeated").unwrap_or(1) as usize)
            .sum::<usize>()
    });
    let rows = tables.map(|table| table.descendants_named("table-row").count());
    let mut nodes = tables.all().into_iter().flat_map(Node::descendants);
    let has_tall_cells = nodes.any(|cell| {
        cell.number("number-rows-spanned")
            .is_some_and(|rows| rows > 1)
    });
    columns.is_unchanged() && (!has_tall_cells || rows.is_unchanged())
}
