//! Brings what their elements refer to into my package: parts, definitions and numbers.

use super::merger::Merger;
use super::package::{self, Relationship};
use super::slides;
use crate::merge::office::Result;
use crate::merge::office::tree;
use crate::merge::office::xml::{Node, Splice, escape};
use crate::merge::{Side, Unmerged};

/// Parts that any number of others may use, so that mine serves if it is the same.
const REUSABLE: &[&str] = &[
    "image",
    "media",
    "video",
    "audio",
    "pivotCacheDefinition",
    "externalLink",
];

impl<'a> Merger<'a, '_> {
    /// Gives the part that is being written a relationship like their `to`, and tells its id.
    pub fn carry_link(&mut self, source: &str, to: &Relationship) -> Result<String> {
        let mut link = to.clone();
        if let Some(theirs) = &to.part {
            let part = self.counterpart(source, to, theirs)?;
            link.target = escape(&package::relative(&self.part, &part)).into_owned();
            link.part = Some(part);
        }
        let links = self.links.0.entry(self.part.clone()).or_default();
        let is_same = |known: &&Relationship| {
            known.full_kind == link.full_kind
                && known.part == link.part
                && (link.part.is_some() || known.target == link.target)
        };
        if let Some(known) = links.iter().find(is_same) {
            return Ok(known.id.clone());
        }
        // A part that is copied byte for byte may name its relationships by their old ids.
        let numbered = (links.len() + 1..).map(|number| format!("rId{number}"));
        let mut ids = std::iter::once(to.id.clone()).chain(numbered);
        let mine = self.documents.mine.links.of(&self.part);
        link.id = ids
            .find(|id| links.iter().chain(mine).all(|known| known.id != *id))
            .unwrap_or_default();
        links.push(link.clone());
        Ok(link.id)
    }

    /// What their part is called in my package, to which it is copied if need be.
    fn counterpart(&mut self, source: &str, to: &Relationship, theirs: &str) -> Result<String> {
        if let Some(known) = self.parts.get(theirs) {
            return Ok(known.clone());
        }
        let documents = self.documents;
        if slides::is_design(to.kind()) || documents.theirs.is_shared(source, to) {
            if let Some(mine) = slides::counterpart(documents, to, theirs)? {
                return Ok(mine);
            }
        } else if REUSABLE.contains(&to.kind()) {
            let wanted = documents.theirs.part_meaning(theirs);
            let links = documents.mine.links.0.values().flatten();
            let mut parts = links
                .filter(|link| link.kind() == to.kind())
                .filter_map(|link| link.part.as_ref());
            if let Some(mine) = parts.find(|part| documents.mine.part_meaning(part) == wanted) {
                return Ok(mine.clone());
            }
        }
        self.copy_part(theirs)
    }

    fn copy_part(&mut self, theirs: &str) -> Result<String> {
        let document = self.documents.theirs;
        let name = self.unused_name(theirs);
        self.parts.insert(theirs.to_owned(), name.clone());
        let kind = package::content_type(document.archive, theirs);
        self.added.extend(kind.map(|kind| (name.clone(), kind)));
        self.merged.put(
            &name,
            document.archive.bytes(theirs).unwrap_or_default().to_vec(),
        );
        self.within(&name, |merger| {
            for to in document.belongings(theirs) {
                merger.carry_link(theirs, to)?;
            }
            if let Some(root) = document.archive.root(theirs) {
                let carried = tree::copy(merger, Side::Theirs, root)?;
                merger.merged.put_root(&name, &carried)?;
            }
            Ok(())
        })?;
        Ok(name)
    }

    fn unused_name(&self, wanted: &str) -> String {
        let (stem, extension) = wanted.rsplit_once('.').unwrap_or((wanted, "bin"));
        let stem = stem.trim_end_matches(|c: char| c.is_ascii_digit());
        let numbered = (1..).map(|number| format!("{stem}{number}.{extension}"));
        let mut names = std::iter::once(wanted.to_owned()).chain(numbered);
        let is_taken = |name: &str| {
            self.merged
                .names()
                .any(|taken| taken.eq_ignore_ascii_case(name))
        };
        names.find(|name| !is_taken(name)).unwrap_or_default()
    }

    /// The root of my part of this kind, such as `footnotes`. If I have none that defines anything,
    /// I get theirs whole and the answer is `None`: their numbers then hold here too.
    pub fn vocabulary(&mut self, kind: &str) -> Result<Option<Node<'a>>> {
        let documents = self.documents;
        let mine = documents.mine.part(kind);
        if mine.children().next().is_some() {
            return Ok(Some(mine));
        }
        let main = documents.theirs.main.part();
        let mut links = documents.theirs.links.of(main).iter();
        let to = links.find(|to| to.kind() == kind).ok_or_else(dangling)?;
        if to
            .part
            .as_ref()
            .is_some_and(|part| !self.parts.contains_key(part))
        {
            self.within(documents.mine.main.part(), |merger| {
                let own = merger.links.0.entry(merger.part.clone()).or_default();
                own.retain(|empty| empty.kind() != kind);
                merger.carry_link(main, to)
            })?;
        }
        Ok(None)
    }

    /// Carries their definition to a position in my vocabulary, under a new number.
    pub fn define(
        &mut self,
        mine: Node,
        position: usize,
        theirs: Node<'a>,
        id_attribute: &str,
        number: &str,
    ) -> Result<()> {
        let text = self.within(mine.part(), |merger| {
            let mut tag = tree::copy_tag(merger, Side::Theirs, theirs)?;
            if let Some(attribute) = theirs
                .attributes()
                .find(|found| found.local_name() == id_attribute)
            {
                tag = tag.with(attribute.name, number.to_owned());
            }
            Ok(tag.around(&tree::copy_content(merger, Side::Theirs, theirs)?))
        })?;
        self.splices_of(mine, theirs)
            .push(Splice::insert(position, text));
        Ok(())
    }

    pub fn splices_of(&mut self, mine: Node, theirs: Node<'a>) -> &mut Vec<Splice> {
        let entry = self.definitions.entry(mine.part().to_owned());
        &mut entry.or_insert((theirs.root(), Vec::new())).1
    }

    /// A number of this kind that nothing has yet. `used` is asked once for those that I have.
    pub fn next_number(&mut self, kind: &'static str, used: impl FnOnce() -> Vec<u32>) -> String {
        let highest = || used().into_iter().max().unwrap_or(0).into();
        let last = self.last_numbers.entry(kind).or_insert_with(highest);
        *last += 1;
        last.to_string()
    }

    /// What their `number` becomes. `find` is asked the first time only.
    pub fn renumber(
        &mut self,
        kind: &'static str,
        number: &str,
        find: impl FnOnce(&mut Self) -> Result<String>,
    ) -> Result<String> {
        let key = (kind, number.to_owned());
        if let Some(known) = self.numbers.get(&key) {
            return Ok(known.clone());
        }
        let found = find(self)?;
        self.numbers.insert(key, found.clone());
        Ok(found)
    }
}

pub fn dangling() -> Unmerged {
    Unmerged::doubt("the document refers to something that it does not have")
}
