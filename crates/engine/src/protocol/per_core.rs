//! Items that are collected by destination, and reused.

use crate::base::ids::CoreId;

/// A buffer that grew beyond this is freed after use.
const RECYCLED_BYTES_MAX: usize = 1 << 20;
/// One that grew beyond this is kept only while the load that needs it lasts.
const LASTING_BYTES_MAX: usize = 64 << 10;

/// One open item for each core that has any, and spare items to reuse, so that steady traffic allocates nothing.
pub(crate) struct PerCore<T> {
    pub open: Vec<Option<Box<T>>>,
    pub used: Vec<CoreId>,
    spare: Vec<Box<T>>,
    has_large_spares: bool,
}

impl<T: Default> PerCore<T> {
    pub fn new(cores: usize) -> Self {
        PerCore {
            open: (0..cores).map(|_| None).collect(),
            used: Vec::new(),
            spare: Vec::new(),
            has_large_spares: false,
        }
    }

    #[inline]
    pub fn get(&mut self, core: CoreId) -> &mut T {
        self.open[core.index()].get_or_insert_with(|| {
            self.used.push(core);
            self.spare.pop().unwrap_or_default()
        })
    }

    pub fn take(&mut self, core: CoreId) -> Option<Box<T>> {
        let item = self.open[core.index()].take()?;
        self.used.retain(|&used| used != core);
        Some(item)
    }

    pub fn pop(&mut self) -> Option<(CoreId, Box<T>)> {
        self.used.pop().map(|core| (core, self.open[core.index()].take().expect("a used core has an item")))
    }

    pub fn recycle(&mut self, item: Box<T>, heap_bytes: usize) {
        if heap_bytes <= RECYCLED_BYTES_MAX && self.spare.len() < 2 * self.open.len() {
            self.spare.push(item);
        }
        self.has_large_spares |= heap_bytes > LASTING_BYTES_MAX;
    }

    /// Frees the spare items if any has been large since the last call, and tells whether it was so.
    pub fn drop_large_spares(&mut self) -> bool {
        if self.has_large_spares {
            self.spare.clear();
        }
        std::mem::take(&mut self.has_large_spares)
    }
}
