//! One version of a Word, Excel or PowerPoint file, and what its elements mean.

use std::borrow::Cow;
use std::cell::{Cell, RefCell};
use std::collections::HashMap;

use super::excel::Excel;
use super::package::{ROOT, Relationship, Relationships, named_ids};
use super::word::Word;
use super::{schema, slides};
use crate::merge::office::archive::Archive;
use crate::merge::office::meaning::{self, Reading, Role, meaning};
use crate::merge::office::xml::{Attribute, Node};
use crate::merge::office::{Result, quote};
use crate::merge::sequence::digest;

/// How many parts deep a chain of references is followed.
pub const CHAIN_LIMIT: usize = 8;

/// Parts that programs rewrite by themselves.
pub const NOISE_PARTS: &[&str] = &[
    "extended-properties",
    "thumbnail",
    "printerSettings",
    "calcChain",
    "stylesWithEffects",
];

pub struct Document<'a> {
    pub archive: &'a Archive<'a>,
    pub links: Relationships,
    pub main: Node<'a>,
    pub word: Word<'a>,
    pub excel: Excel<'a>,
    parts: RefCell<HashMap<String, u64>>,
    chain: Cell<usize>,
}

impl<'a> Document<'a> {
    pub fn open(archive: &'a Archive<'a>) -> Result<Self> {
        let links = Relationships::read(archive)?;
        let main = archive.required(links.main())?;
        let part = |kind: &str| match links.part(links.main(), kind) {
            Some(name) => archive.required(name),
            None => Ok(main.absent()),
        };
        Ok(Self {
            archive,
            main,
            word: Word::read(main, &part)?,
            excel: Excel::read(part("styles")?, part("sharedStrings")?),
            links,
            parts: RefCell::default(),
            chain: Cell::new(0),
        })
    }

    /// The root of the main part's part of this kind, or an absent one.
    pub fn part(&self, kind: &str) -> Node<'a> {
        let name = self.links.part(self.main.part(), kind);
        let root = name.and_then(|name| self.archive.root(name));
        root.unwrap_or(self.main.absent())
    }

    /// The root of the part that `node` refers to, or an absent one.
    pub fn target(&self, node: Node) -> Node<'a> {
        let root = self
            .links
            .target(node)
            .and_then(|name| self.archive.root(name));
        root.unwrap_or(self.main.absent())
    }

    /// The relationships of a part that its XML does not name.
    pub fn belongings(&self, part: &str) -> Vec<&Relationship> {
        let all = self.links.of(part);
        if all.is_empty() {
            return Vec::new();
        }
        let root = self.archive.root(part);
        let named = named_ids(root);
        let belongs = |to: &&Relationship| {
            // What was deleted often leaves its relationship behind.
            let is_left_over = root.is_some() && matches!(to.kind(), "image" | "header" | "footer");
            let is_noise = is_left_over || NOISE_PARTS.contains(&to.kind());
            to.part.is_some() && !named.contains(to.id.as_str()) && !is_noise
        };
        all.iter().filter(belongs).collect()
    }

    /// The meaning of a part, with all that belongs to it.
    pub fn part_meaning(&self, part: &str) -> u64 {
        if let Some(&known) = self.parts.borrow().get(part) {
            return known;
        }
        let bytes = || digest(self.archive.bytes(part));
        if self.chain.get() >= CHAIN_LIMIT {
            return bytes();
        }
        // Parts may refer to each other in a ring.
        self.parts.borrow_mut().insert(part.to_owned(), 0);
        self.chain.set(self.chain.get() + 1);
        let own = self
            .archive
            .root(part)
            .map_or_else(bytes, |root| meaning(self, root));
        let belongings = self.belongings(part).into_iter();
        let whole = belongings
            .map(|to| self.link_meaning(part, to))
            .fold(own, u64::wrapping_add);
        self.chain.set(self.chain.get() - 1);
        self.parts.borrow_mut().insert(part.to_owned(), whole);
        whole
    }

    pub fn link_meaning(&self, source: &str, to: &Relationship) -> u64 {
        match &to.part {
            Some(part) if self.is_shared(source, to) => slides::identity(self, source, part),
            Some(part) => self.part_meaning(part),
            None => digest(&to.target),
        }
    }

    /// Whether `source` only points at a part that is listed elsewhere, as a slide does at its
    /// layout. What changes in such a part is no change of `source`.
    pub fn is_shared(&self, source: &str, to: &Relationship) -> bool {
        let is_in_master = self
            .archive
            .root(source)
            .is_some_and(|root| root.name() == "sldMaster");
        match to.kind() {
            "slide" | "slideMaster" | "notesMaster" => source != self.main.part(),
            "slideLayout" => !is_in_master,
            _ => false,
        }
    }
}

impl Reading for Document<'_> {
    fn role(&self, node: Node) -> Role {
        let own = self.excel.role(self, node).or_else(|| self.word.role(node));
        own.unwrap_or_else(|| schema::role(node))
    }

    fn attribute(&self, node: Node, attribute: Attribute) -> Option<u64> {
        if let Some(to) = self.links.follow(node, attribute) {
            let is_noise = NOISE_PARTS.contains(&to.kind());
            return (!is_noise).then(|| self.link_meaning(node.part(), to));
        }
        let reference = self
            .word
            .reference(self, node, attribute)
            .or_else(|| self.excel.reference(self, node, attribute))
            .or_else(|| slides::reference(node, attribute));
        match reference {
            Some(meaning::NOTHING) => None,
            Some(meaning) => Some(meaning),
            None if schema::is_noise(node, attribute) => None,
            None => Some(digest(schema::switch(&attribute.text()))),
        }
    }

    fn key(&self, node: Node) -> Option<String> {
        match node.name() {
            "style" if node.prefix() == "w:" => Some(super::word::style_name(node)),
            "definedName" => Some(format!(
                "{}!{}",
                node.get_text("localSheetId"),
                node.get_text("name")
            )),
            _ => Some(node.get_text(schema::key_attribute(node)?).into()),
        }
    }

    fn holds_text(&self, node: Node) -> bool {
        node.name() == "t"
    }

    fn producer(&self) -> Cow<'_, str> {
        let part = self.links.part(ROOT, "extended-properties");
        let root = part.and_then(|part| self.archive.root(part));
        root.map(|root| root.child("Application").text())
            .unwrap_or_default()
    }

    fn place(&self, node: Node) -> Option<String> {
        let root = node.root();
        let name = |node: Node| quote(&node.get_text("name"));
        Some(match (root.name(), node.name()) {
            ("worksheet", setting) => {
                let mut sheets = self.main.child("sheets").children();
                let sheet = sheets.find(|&sheet| self.links.target(sheet) == Some(node.part()))?;
                format!(
                    "the {} of the sheet {}",
                    super::excel::setting_name(setting),
                    name(sheet)
                )
            }
            (_, "sheet") => format!("the sheet {}", name(node)),
            (_, "definedName") => format!("the named range {}", name(node)),
            (_, "sldId") => slides::place(self, self.links.target(node)?)?,
            ("sld", _) => slides::place(self, node.part())?,
            ("notes", _) => format!(
                "the notes of {}",
                slides::place(self, self.links.part(node.part(), "slide")?)?
            ),
            ("styles", "style") => format!("the style {}", quote(&super::word::style_name(node))),
            ("comments", _) => "the comments".to_owned(),
            (_, "headerReference") => "the header".to_owned(),
            (_, "footerReference") => "the footer".to_owned(),
            _ => return None,
        })
    }

    fn picture(&self, node: Node) -> Option<u64> {
        let is_picture = matches!(node.name(), "blip" | "imagedata");
        is_picture.then(|| {
            self.links
                .target(node)
                .map_or(0, |part| self.part_meaning(part))
        })
    }

    fn attachment(&self, node: Node) -> Option<u64> {
        match node.name() {
            "sldId" if node.part() == self.main.part() && self.target(node).name() == "sld" => {
                Some(slides::wording(self, self.target(node)))
            }
            "cNvPr" | "docPr" | "oMath" => Some(digest(node.name())),
            "footnoteReference" | "endnoteReference" | "commentReference" => {
                Some(meaning(self, node))
            }
            _ => node.attributes().find_map(|found| {
                Some(self.link_meaning(node.part(), self.links.follow(node, found)?))
            }),
        }
    }

    fn features(&self, node: Node) -> Option<Vec<u64>> {
        match node.name() {
            "sldId" => Some(meaning::words(self, self.target(node))),
            "sheet" => Some(super::excel::features(self, self.target(node))),
            _ => None,
        }
    }
}
