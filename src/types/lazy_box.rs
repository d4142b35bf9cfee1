//! A field that is empty in nearly every one of a million values.

use std::ops::{Deref, DerefMut};

use serde::{Deserialize, Deserializer, Serialize, Serializer};

/// Stands for a `T`, also in JSON, and takes one word until it is first changed.
#[derive(Clone, Debug, Default)]
pub struct LazyBox<T>(Option<Box<T>>);

pub trait Blank: Default + PartialEq + 'static {
    const BLANK: &'static Self;
}

impl<T: PartialEq + 'static> Blank for Vec<T> {
    const BLANK: &'static Self = &Vec::new();
}

impl Blank for super::Xattrs {
    const BLANK: &'static Self = &Self::new();
}

impl<T: Blank> From<T> for LazyBox<T> {
    fn from(value: T) -> Self {
        if value == *T::BLANK {
            Self(None)
        } else {
            Self(Some(Box::new(value)))
        }
    }
}

impl<T: Blank> Deref for LazyBox<T> {
    type Target = T;

    fn deref(&self) -> &T {
        self.0.as_deref().unwrap_or(T::BLANK)
    }
}

impl<T: Blank> DerefMut for LazyBox<T> {
    fn deref_mut(&mut self) -> &mut T {
        self.0.get_or_insert_default()
    }
}

impl<T: Blank> PartialEq for LazyBox<T> {
    fn eq(&self, other: &Self) -> bool {
        **self == **other
    }
}

impl<T: Blank + Serialize> Serialize for LazyBox<T> {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        (**self).serialize(out)
    }
}

impl<'de, T: Blank + Deserialize<'de>> Deserialize<'de> for LazyBox<T> {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        T::deserialize(input).map(Self::from)
    }
}
