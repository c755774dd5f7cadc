//! Data that a snapshot can hold on to without copying it.

use std::ops::{Deref, DerefMut};
use std::sync::Arc;

use crate::{Relocate, Relocation};

/// An owned value until it is shared. Changing it after that copies it, unless the other owner has gone.
#[derive(Clone, Debug)]
pub(crate) enum Shareable<T> {
    Owned(T),
    Shared(Arc<T>),
}

/// What a [`Shareable`] can hold.
pub(crate) trait Unshare: Sized {
    /// Something cheap to stand in for a moment.
    fn placeholder() -> Self;
    fn copy(&self) -> Self;
}

impl Unshare for Vec<u8> {
    fn placeholder() -> Self {
        Vec::new()
    }

    fn copy(&self) -> Self {
        self.clone()
    }
}

impl<T: Unshare> Shareable<T> {
    /// The value, unless changing it would take a copy.
    #[inline]
    pub fn get_mut(&mut self) -> Option<&mut T> {
        if matches!(self, Shareable::Shared(shared) if Arc::strong_count(shared) > 1) { None } else { Some(self) }
    }

    /// A second owner.
    pub fn share(&mut self) -> Shareable<T> {
        let shared = match std::mem::take(self) {
            Shareable::Owned(value) => Arc::new(value),
            Shareable::Shared(shared) => shared,
        };
        *self = Shareable::Shared(shared.clone());
        Shareable::Shared(shared)
    }

    pub fn into_owned(self) -> T {
        match self {
            Shareable::Owned(value) => value,
            Shareable::Shared(shared) => Arc::try_unwrap(shared).unwrap_or_else(|shared| shared.copy()),
        }
    }

    #[cold]
    fn unshare(&mut self) {
        *self = Shareable::Owned(std::mem::take(self).into_owned());
    }
}

impl<T: Unshare> Default for Shareable<T> {
    fn default() -> Self {
        Shareable::Owned(T::placeholder())
    }
}

impl<T> Deref for Shareable<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        match self {
            Shareable::Owned(value) => value,
            Shareable::Shared(shared) => shared,
        }
    }
}

impl<T: Unshare> DerefMut for Shareable<T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut T {
        if matches!(self, Shareable::Shared(_)) {
            self.unshare();
        }
        let Shareable::Owned(value) = self else { unreachable!() };
        value
    }
}

impl<T: Unshare + Relocate> Relocate for Shareable<T> {
    fn relocate(&mut self, relocation: &mut Relocation) {
        self.get_mut().into_iter().for_each(|value| value.relocate(relocation));
    }
}
