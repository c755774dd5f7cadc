//! A filter as a value, and its RDB form, which is that of Redis's Bloom module.

use super::{Bloom, Growth, Shape};
use crate::{RdbReader, RdbType, RdbWriter, ValueType};

/// The versions of the encoding. Earlier ones hash in another way.
const WITHOUT_EXPANSION: u16 = 2;
const CURRENT: u16 = 4;

/// The bits of a filter's options.
mod option {
    /// The size is not rounded up to a power of two.
    pub const EXACT_SIZE: u64 = 1;
    pub const WIDE_HASH: u64 = 4;
    pub const NON_SCALING: u64 = 8;
}

impl Growth {
    pub(super) fn options(self) -> u64 {
        option::EXACT_SIZE | option::WIDE_HASH | if self.scales { 0 } else { option::NON_SCALING }
    }

    /// Other options would place an item's bits elsewhere, so the filter would deny its own members.
    pub(super) fn from_options(options: u64, expansion: u32) -> Option<Growth> {
        Some(Growth { expansion, scales: options & option::NON_SCALING == 0 })
            .filter(|growth| growth.options() == options)
    }
}

impl ValueType for Bloom {
    const NAME: &str = "MBbloom--";
    const ENCODING: &str = "raw";
    const RDB_TYPE: RdbType = RdbType::Module { version: CURRENT };

    #[inline]
    fn heap_bytes(&self) -> usize {
        self.bytes
    }

    fn save(&self, out: &mut impl RdbWriter) {
        let header = [self.count(), self.sub_filters.len() as u64, self.growth.options(), self.growth.expansion.into()];
        header.into_iter().for_each(|number| out.unsigned(number));
        for filter in &self.sub_filters {
            out.unsigned(filter.shape.capacity);
            out.double(filter.shape.error_rate);
            out.unsigned(filter.shape.hash_count.into());
            out.double(filter.shape.bits_per_item);
            out.unsigned(filter.shape.byte_len as u64 * 8);
            // The power of two to which the size was rounded.
            out.unsigned(0);
            out.string_in_parts(filter.shape.byte_len, |part, out| filter.bits.read(part, out));
            out.unsigned(filter.len);
        }
    }

    fn load<R: RdbReader>(input: &mut R, version: u16) -> Result<Bloom, R::Error> {
        const DAMAGED: &str = "a Bloom filter is damaged";
        let other_hashing = || R::unsupported("a Bloom filter with the hashing of an early RedisBloom".into());
        let narrow = |number: u64| u32::try_from(number).map_err(|_| R::malformed(DAMAGED));
        if version < WITHOUT_EXPANSION {
            return Err(other_hashing());
        } else if version > CURRENT {
            return Err(R::unsupported(format!("a Bloom filter in version {version} of its encoding")));
        }
        let (_count, len, options) = (input.unsigned()?, input.unsigned()?, input.unsigned()?);
        let expansion = if version == CURRENT { narrow(input.unsigned()?)? } else { 2 };
        let growth = Growth::from_options(options, expansion).ok_or_else(other_hashing)?;
        R::require(len > 0, DAMAGED)?;
        let mut bloom = Bloom { growth, ..Bloom::default() };
        for index in 0..len as usize {
            let (capacity, error_rate, hash_count) = (input.unsigned()?, input.double()?, narrow(input.unsigned()?)?);
            let (bits_per_item, bit_len, power) = (input.double()?, input.unsigned()?, input.unsigned()?);
            let bytes = input.string()?;
            let shape = Shape { capacity, error_rate, bits_per_item, hash_count, byte_len: bytes.len() };
            let is_sound = shape.is_valid() && bit_len == bytes.len() as u64 * 8 && power == 0;
            R::require(is_sound && bloom.has_room_for(&shape), DAMAGED)?;
            bloom.push(shape, 0).write(0, &bytes);
            bloom.sub_filters[index].len = input.unsigned()?;
        }
        Ok(bloom)
    }
}
