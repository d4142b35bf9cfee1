//! The three versions in a merge.

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Side {
    Mine,
    Theirs,
}

impl Side {
    pub fn other(self) -> Self {
        match self {
            Self::Mine => Self::Theirs,
            Self::Theirs => Self::Mine,
        }
    }
}

/// One value for each of the three versions in a merge.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Sides<T> {
    pub base: T,
    pub mine: T,
    pub theirs: T,
}

impl<T> Sides<T> {
    pub fn all(self) -> [T; 3] {
        [self.base, self.mine, self.theirs]
    }

    pub fn as_ref(&self) -> Sides<&T> {
        Sides {
            base: &self.base,
            mine: &self.mine,
            theirs: &self.theirs,
        }
    }

    pub fn map<U>(self, mut f: impl FnMut(T) -> U) -> Sides<U> {
        Sides {
            base: f(self.base),
            mine: f(self.mine),
            theirs: f(self.theirs),
        }
    }

    pub fn zip<U>(self, other: Sides<U>) -> Sides<(T, U)> {
        Sides {
            base: (self.base, other.base),
            mine: (self.mine, other.mine),
            theirs: (self.theirs, other.theirs),
        }
    }

    pub fn take(self, side: Side) -> T {
        match side {
            Side::Mine => self.mine,
            Side::Theirs => self.theirs,
        }
    }

    pub fn swapped(self) -> Self {
        Self {
            base: self.base,
            mine: self.theirs,
            theirs: self.mine,
        }
    }

    pub fn try_map<U, E>(self, mut f: impl FnMut(T) -> Result<U, E>) -> Result<Sides<U>, E> {
        Ok(Sides {
            base: f(self.base)?,
            mine: f(self.mine)?,
            theirs: f(self.theirs)?,
        })
    }
}

impl<T> Sides<Option<T>> {
    pub fn transpose(self) -> Option<Sides<T>> {
        self.try_map(|value| value.ok_or(())).ok()
    }
}

impl<T: PartialEq> Sides<T> {
    pub fn is_unchanged(&self) -> bool {
        self.mine == self.base && self.theirs == self.base
    }

    /// The side that has the merged value, unless the two changed it in different ways. Mine, if
    /// both have it.
    pub fn changed_side(&self) -> Option<Side> {
        if self.theirs == self.base || self.theirs == self.mine {
            Some(Side::Mine)
        } else if self.mine == self.base {
            Some(Side::Theirs)
        } else {
            None
        }
    }

    /// The merged value, unless the two sides changed it in different ways.
    pub fn only_change(self) -> Option<T> {
        self.changed_side().map(|side| self.take(side))
    }
}
