//! Merges the parts of a package, following its relationships from the root.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use super::document::{CHAIN_LIMIT, Document};
use super::package::{self, CONTENT_TYPES, ROOT, Relationship, Relationships, named_ids};
use super::{excel, schema, slides, word};
use crate::merge::office::archive::{Archive, all_names};
use crate::merge::office::meaning::Reading;
use crate::merge::office::tree::{self, Dialect, Shape};
use crate::merge::office::xml::{Attribute, Node, Splice, Tag};
use crate::merge::office::{Result, merge_unknown, quote};
use crate::merge::{Clashes, Side, Sides, Unmerged};

/// Parts that only define what other parts refer to. They gain what carried elements need.
const VOCABULARIES: &[&str] = &[
    "footnotes",
    "endnotes",
    "comments",
    "numbering",
    "sst",
    "styleSheet",
];

pub struct Merger<'a, 'p> {
    pub documents: Sides<&'a Document<'a>>,
    pub merged: Archive<'p>,
    pub links: Relationships,
    /// The part of mine that is being written.
    pub part: String,
    pub depth: usize,
    /// What their parts are called in my package.
    pub parts: HashMap<String, String>,
    /// Parts that my package has gained, with their content types.
    pub added: Vec<(String, &'a str)>,
    /// What their numbers have become, for each kind of number.
    pub numbers: HashMap<(&'static str, String), String>,
    /// The last number of each kind that is in use.
    pub last_numbers: HashMap<&'static str, u64>,
    /// For each vocabulary of mine, the root of theirs and what is to be added.
    pub definitions: BTreeMap<String, (Node<'a>, Vec<Splice>)>,
    /// What is to be added to each of a workbook's tables of formats.
    pub formats: BTreeMap<&'static str, Vec<String>>,
}

impl<'a, 'p> Merger<'a, 'p> {
    pub fn new(documents: Sides<&'a Document<'a>>, mine: Archive<'p>) -> Self {
        Self {
            documents,
            merged: mine,
            links: documents.mine.links.clone(),
            part: ROOT.to_owned(),
            depth: 0,
            parts: HashMap::new(),
            added: Vec::new(),
            numbers: HashMap::new(),
            last_numbers: HashMap::new(),
            definitions: BTreeMap::new(),
            formats: BTreeMap::new(),
        }
    }

    pub fn merge(mut self, clashes: Clashes) -> Result<Archive<'p>> {
        self.merge_belongings(Sides::default(), clashes)?;
        excel::add_definitions(&mut self)?;
        for (part, (theirs, mut splices)) in std::mem::take(&mut self.definitions) {
            self.merged.edit(&part, |root| {
                splices.push(Tag::of(root).with_namespaces_of(theirs)?.replacing(root));
                Ok(splices)
            })?;
        }
        self.merge_strays(clashes)?;
        self.finish()
    }

    /// Runs `work` with `part` as the one that is being written.
    pub fn within<T>(
        &mut self,
        part: &str,
        work: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<T> {
        if self.depth >= CHAIN_LIMIT {
            return Err(Unmerged::doubt(
                "the document's parts are nested too deeply",
            ));
        }
        let outer = std::mem::replace(&mut self.part, part.to_owned());
        self.depth += 1;
        let outcome = work(self);
        self.depth -= 1;
        self.part = outer;
        outcome
    }

    /// Merges three versions of a part into mine.
    fn merge_part(&mut self, roots: Sides<Node<'a>>, clashes: Clashes) -> Result<()> {
        let name = roots.mine.part();
        if self
            .parts
            .insert(roots.theirs.part().to_owned(), name.to_owned())
            .is_some()
        {
            return Err(Unmerged::doubt(
                "one side uses a part of the document twice",
            ));
        }
        self.within(name, |merger| {
            let root = tree::merge(merger, roots, clashes)?;
            if root != roots.mine.source() {
                merger.merged.put_root(name, &root)?;
            }
            merger.merge_belongings(roots.map(Node::part), clashes)
        })
    }

    /// Merges the parts that belong to a part although its XML does not name them.
    fn merge_belongings(&mut self, sources: Sides<&str>, clashes: Clashes) -> Result<()> {
        let versions = self.documents.zip(sources);
        let all = versions.map(|(document, source)| by_kind(document, source));
        let keys: BTreeSet<_> = all
            .as_ref()
            .all()
            .into_iter()
            .flat_map(BTreeMap::keys)
            .collect();
        for key @ &(kind, _) in keys {
            let links = all.as_ref().map(|links| links.get(key).copied());
            let roots = self.documents.zip(links).map(|(document, to)| {
                let root = to.and_then(|to| document.archive.root(to.part.as_deref()?));
                root.unwrap_or(document.main.absent())
            });
            let is_in_main = sources.mine == self.documents.mine.main.part();
            if is_in_main
                && roots
                    .all()
                    .iter()
                    .any(|root| VOCABULARIES.contains(&root.name()))
            {
                continue;
            }
            let is_shared = links
                .mine
                .is_some_and(|to| self.documents.mine.is_shared(sources.mine, to));
            let can_look_inside =
                !is_shared && !roots.mine.is_absent() && !roots.theirs.is_absent();
            if can_look_inside && kind == "officeDocument" {
                self.merge_part(roots, clashes)?;
                continue;
            }
            let meanings = versions
                .zip(links)
                .map(|((document, source), to)| Some(document.link_meaning(source, to?)));
            let side = match meanings.changed_side() {
                Some(Side::Mine) => continue,
                _ if can_look_inside => {
                    self.merge_part(roots, clashes)?;
                    continue;
                }
                Some(side) => side,
                None => clashes.winner(|| format!("the document's part {}", quote(kind)))?,
            };
            if side == Side::Theirs {
                let own = self.links.0.entry(self.part.clone()).or_default();
                own.retain(|kept| links.mine.is_none_or(|old| old.id != kept.id));
                if let Some(to) = links.theirs {
                    self.carry_link(sources.theirs, to)?;
                }
            }
        }
        Ok(())
    }

    /// Merges the members that no relationship leads to.
    fn merge_strays(&mut self, clashes: Clashes) -> Result<()> {
        let archives = self.documents.map(|document| document.archive);
        let known = self
            .documents
            .all()
            .map(|document| document.links.reachable());
        for name in all_names(archives) {
            let is_known = name == CONTENT_TYPES
                || name.ends_with(".rels")
                || known.iter().any(|parts| parts.contains(name));
            if !is_known && merge_unknown(archives, name, clashes, &mut self.merged)? {
                let kind = package::content_type(archives.theirs, name);
                self.added.extend(kind.map(|kind| (name.to_owned(), kind)));
            }
        }
        Ok(())
    }

    /// Writes the relationships, and drops the parts that the merge has left unused.
    fn finish(mut self) -> Result<Archive<'p>> {
        let mine = self.documents.mine;
        let mut changed = Vec::new();
        for (source, links) in &mut self.links.0 {
            if self.merged.bytes(source) != mine.archive.bytes(source) {
                let before = named_ids(mine.archive.root(source));
                let after = named_ids(self.merged.root(source));
                links.retain(|to| {
                    after.contains(to.id.as_str()) || !before.contains(to.id.as_str())
                });
            }
            // It lists the cells that have formulas, and Excel rebuilds it.
            links.retain(|to| to.kind() != "calcChain");
            if links != mine.links.of(source) {
                changed.push(source.clone());
            }
        }
        for source in changed {
            self.links.write(&source, &mut self.merged)?;
        }
        let removed = &mine.links.reachable() - &self.links.reachable();
        for part in &removed {
            self.merged.remove(part);
            self.merged.remove(&package::member_of(part));
        }
        package::update_content_types(&mut self.merged, &self.added, &removed)?;
        Ok(self.merged)
    }

    /// An element such as a sheet's entry in the workbook, and the part that it stands for.
    fn merge_entry(&mut self, nodes: Sides<Node<'a>>, clashes: Clashes) -> Result<String> {
        let versions = self.documents.zip(nodes);
        let roots = versions.map(|(document, node)| document.target(node));
        if roots.all().into_iter().any(Node::is_absent) {
            let side = tree::winner(self, nodes, clashes)?;
            return tree::copy(self, side, nodes.take(side));
        }
        let parts = self
            .documents
            .zip(roots)
            .map(|(document, root)| document.part_meaning(root.part()));
        if parts.changed_side() != Some(Side::Mine) {
            self.merge_part(roots, clashes)?;
        }
        let mut tag = Tag::of(nodes.mine);
        for name in ["name", "state"] {
            let values = nodes.map(|node| node.get(name).filter(|&value| value != "visible"));
            let side = match values.changed_side() {
                Some(side) => side,
                None => tree::winner(self, nodes, clashes)?,
            };
            tag = match values.take(side) {
                Some(value) => tag.with(name, value),
                None => tag.without(&[name]),
            };
        }
        Ok(tag.around(nodes.mine.content_source()))
    }
}

/// Each with its kind, and how many of that kind come before it by name.
fn by_kind<'d>(
    document: &'d Document,
    source: &str,
) -> BTreeMap<(&'d str, usize), &'d Relationship> {
    let mut links = document.belongings(source);
    links.sort_by_key(|to| (to.kind(), &to.part));
    let kinds = links.chunk_by(|a, b| a.kind() == b.kind());
    let numbered = kinds.flat_map(|kind| kind.iter().enumerate());
    numbered
        .map(|(number, &to)| ((to.kind(), number), to))
        .collect()
}

impl<'a> Dialect<'a> for Merger<'a, '_> {
    fn readings(&self) -> Sides<&'a dyn Reading> {
        self.documents.map(|document| document as &dyn Reading)
    }

    fn shape(&self, node: Node, nodes: Sides<Node>) -> Shape {
        if node.name() == "tbl" && !word::has_one_layout(nodes) {
            return Shape::Whole;
        }
        schema::shape(node)
    }

    fn stays_in_place(&self, node: Node) -> bool {
        matches!(
            node.name(),
            "workbook" | "sheets" | "sheet" | "worksheet" | "presentation" | "sldIdLst" | "sldId"
        )
    }

    fn merge_own(&mut self, nodes: Sides<Node<'a>>, clashes: Clashes) -> Result<String> {
        match nodes.mine.name() {
            "worksheet" => excel::merge_sheet(self, nodes, clashes),
            "cols" => excel::merge_columns(self, nodes, clashes),
            _ => self.merge_entry(nodes, clashes),
        }
    }

    fn carry_attribute(
        &mut self,
        node: Node<'a>,
        attribute: Attribute<'a>,
    ) -> Result<Option<String>> {
        if attribute.name == "tabSelected" {
            return Ok(None);
        }
        if let Some(to) = self.documents.theirs.links.follow(node, attribute) {
            return self.carry_link(node.part(), to).map(Some);
        }
        let carried = match self.documents.mine.main.name() {
            "workbook" => excel::carry(self, node, attribute)?,
            "presentation" => slides::carry(self, node, attribute)?,
            _ => word::carry(self, node, attribute)?,
        };
        Ok(Some(carried.unwrap_or_else(|| attribute.value.to_owned())))
    }

    fn carry_own(&mut self, node: Node<'a>) -> Result<Option<String>> {
        if node.name() == "c" && node.parent().name() == "row" {
            return excel::carry_cell(self, node).map(Some);
        }
        Ok(None)
    }
}
