//! A pointer in six bytes, so that more of them fit a cache line.

use std::ptr::NonNull;

/// Linux maps nothing above this many bits for a process that does not ask for it.
pub(crate) const ADDRESS_BITS: u32 = 48;

#[derive(Clone, Copy)]
#[repr(C, packed)]
pub(crate) struct ShortPointer {
    low: u32,
    high: u16,
}

/// The address of an allocation, from which any pointer into it may be made again.
#[inline]
pub(crate) fn expose(pointer: NonNull<u8>) -> u64 {
    let address = pointer.as_ptr().expose_provenance() as u64;
    assert!(address >> ADDRESS_BITS == 0, "an address has more than 48 bits");
    address
}

impl ShortPointer {
    #[inline]
    pub(crate) fn new(pointer: NonNull<u8>) -> ShortPointer {
        let address = expose(pointer);
        ShortPointer { low: address as u32, high: (address >> 32) as u16 }
    }

    #[inline(always)]
    pub(crate) fn get(self) -> NonNull<u8> {
        let address = u64::from(self.low) | u64::from(self.high) << 32;
        // SAFETY: `new` kept every bit of a pointer that was not null.
        unsafe { NonNull::new_unchecked(std::ptr::with_exposed_provenance_mut(address as usize)) }
    }
}
