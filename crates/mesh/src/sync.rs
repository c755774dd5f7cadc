//! The standard library's shared-memory types, or loom's in unit tests.

#[cfg(test)]
pub(crate) use loom::{cell::UnsafeCell, sync::Arc, sync::atomic};
#[cfg(not(test))]
pub(crate) use std::sync::{Arc, atomic};

/// `std::cell::UnsafeCell` with loom's interface.
#[cfg(not(test))]
pub(crate) struct UnsafeCell<T>(std::cell::UnsafeCell<T>);

#[cfg(not(test))]
impl<T> UnsafeCell<T> {
    pub(crate) fn new(value: T) -> Self {
        Self(value.into())
    }

    #[inline]
    pub(crate) fn with_mut<R>(&self, access: impl FnOnce(*mut T) -> R) -> R {
        access(self.0.get())
    }
}
