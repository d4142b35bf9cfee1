//! Where in a document a merge is, so that a clash can be named.

use crate::merge::{Clashes, Side, Sides, Unmerged, excerpt};

/// A longer path is shown by its end.
const STEPS_SHOWN: usize = 6;

#[derive(Clone, Copy)]
pub struct Place<'a> {
    pub clashes: Clashes,
    last_step: Option<(&'a Place<'a>, Step<'a>)>,
}

#[derive(Clone, Copy)]
enum Step<'a> {
    Key(&'a [u8]),
    Index(usize),
}

impl<'a> Place<'a> {
    pub fn root(clashes: Clashes) -> Self {
        Self {
            clashes,
            last_step: None,
        }
    }

    pub fn key(&'a self, key: &'a [u8]) -> Self {
        self.then(Step::Key(key))
    }

    pub fn index(&'a self, index: usize) -> Self {
        self.then(Step::Index(index))
    }

    fn then(&'a self, step: Step<'a>) -> Self {
        Self {
            clashes: self.clashes,
            last_step: Some((self, step)),
        }
    }

    /// The side that changed what is here, or that wins if both did.
    pub fn choose<T: PartialEq>(&self, versions: Sides<T>) -> Result<Side, Unmerged> {
        match versions.changed_side() {
            Some(side) => Ok(side),
            None => self.clashes.winner(|| self.name()),
        }
    }

    /// Such as `servers[2].port`.
    pub fn name(&self) -> String {
        let steps = std::iter::successors(self.last_step, |(parent, _)| parent.last_step);
        let steps: Vec<_> = steps.map(|(_, step)| step).collect();
        if steps.is_empty() {
            return "the top level".to_owned();
        }
        let mut name = String::new();
        if steps.len() > STEPS_SHOWN {
            name.push('…');
        }
        for step in steps.iter().take(STEPS_SHOWN).rev() {
            match step {
                Step::Index(index) => name += &format!("[{index}]"),
                Step::Key(b"") => name += "[\"\"]",
                Step::Key(key) if name.is_empty() => name += &excerpt(key),
                Step::Key(key) => name += &format!(".{}", excerpt(key)),
            }
        }
        name
    }
}
