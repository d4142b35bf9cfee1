//! What becomes of a git repository that both sides have changed. Pure.

pub mod advice;
pub mod bookkeeping;
pub mod formats;
pub mod refs;

#[cfg(test)]
mod tests;

/// A path inside a repository. For a ref it is also its full name, such as `refs/heads/main`.
pub type GitPath = Vec<u8>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Side {
    Ours,
    Theirs,
}

/// One thing as both sides last agreed on it, as it is here, and as the share has it.
#[derive(Clone, Copy, Debug, Default)]
pub struct Three<T> {
    pub base: T,
    pub ours: T,
    pub theirs: T,
}

impl<T> Three<T> {
    pub fn each<'a, U>(&'a self, mut of: impl FnMut(&'a T) -> U) -> Three<U> {
        Three {
            base: of(&self.base),
            ours: of(&self.ours),
            theirs: of(&self.theirs),
        }
    }

    pub fn all(&self) -> [&T; 3] {
        [&self.base, &self.ours, &self.theirs]
    }
}

impl<T> Three<Option<T>> {
    pub fn whole(self) -> Option<Three<T>> {
        Some(Three {
            base: self.base?,
            ours: self.ours?,
            theirs: self.theirs?,
        })
    }
}

impl<T: PartialEq> Three<T> {
    /// Theirs is neither what we knew nor what we have.
    pub fn is_news(&self) -> bool {
        self.theirs != self.base && self.theirs != self.ours
    }
}
