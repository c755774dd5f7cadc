//! A filter in the chunks of BF.SCANDUMP and BF.LOADCHUNK: a header, and then the bits of each sub-filter in turn.

use super::{Bloom, Growth, Shape};

const CHUNK_BYTES_MAX: usize = 16 << 20;

/// A filter without its bits.
pub struct Layout {
    growth: Growth,
    sub_filters: Vec<(Shape, u64)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BadChunk {
    Offset,
    /// It reaches beyond its sub-filter.
    Length,
}

fn take<const N: usize>(bytes: &mut &[u8]) -> Option<[u8; N]> {
    bytes.split_off(..N)?.try_into().ok()
}

impl Layout {
    /// Reads what [`Bloom::header`] wrote.
    pub fn parse(mut header: &[u8]) -> Option<Layout> {
        let bytes = &mut header;
        let count = u64::from_le_bytes(take(bytes)?);
        let [len, options, expansion] = [take(bytes)?, take(bytes)?, take(bytes)?].map(u32::from_le_bytes);
        let read_sub_filter = |_| {
            let [byte_len, bit_len, len] = [take(bytes)?, take(bytes)?, take(bytes)?].map(u64::from_le_bytes);
            let [error_rate, bits_per_item] = [take(bytes)?, take(bytes)?].map(f64::from_le_bytes);
            let (hash_count, capacity) = (u32::from_le_bytes(take(bytes)?), u64::from_le_bytes(take(bytes)?));
            let shape = Shape { capacity, error_rate, bits_per_item, hash_count, byte_len: byte_len as usize };
            (take(bytes)? == [0] && shape.is_valid() && bit_len == byte_len * 8).then_some((shape, len))
        };
        let sub_filters: Vec<_> = (0..len).map(read_sub_filter).collect::<Option<_>>()?;
        let layout = Layout { growth: Growth::from_options(options.into(), expansion)?, sub_filters };
        let sum = layout.sub_filters.iter().try_fold(0, |sum: u64, &(_, len)| sum.checked_add(len));
        let is_within_limits =
            (1..=Bloom::SUB_FILTERS_MAX).contains(&(len as usize)) && layout.heap_bytes() <= Bloom::BYTES_MAX;
        (header.is_empty() && sum == Some(count) && is_within_limits).then_some(layout)
    }

    pub fn heap_bytes(&self) -> usize {
        self.sub_filters.iter().map(|(shape, _)| shape.heap_bytes()).sum()
    }

    /// A filter with no bit set.
    pub fn build(self) -> Bloom {
        let mut bloom = Bloom { growth: self.growth, ..Bloom::default() };
        self.sub_filters.into_iter().for_each(|(shape, len)| _ = bloom.push(shape, len));
        bloom
    }
}

impl Bloom {
    pub fn header(&self) -> Vec<u8> {
        let mut out = self.count().to_le_bytes().to_vec();
        let numbers = [self.sub_filters.len() as u32, self.growth.options() as u32, self.growth.expansion];
        out.extend(numbers.map(u32::to_le_bytes).as_flattened());
        for (shape, len) in self.sub_filters() {
            out.extend([shape.byte_len as u64, shape.byte_len as u64 * 8, len].map(u64::to_le_bytes).as_flattened());
            out.extend([shape.error_rate, shape.bits_per_item].map(f64::to_le_bytes).as_flattened());
            out.extend(shape.hash_count.to_le_bytes());
            out.extend(shape.capacity.to_le_bytes());
            // The power of two to which the size was rounded.
            out.push(0);
        }
        out
    }

    /// The sub-filter in which an offset into all the bits lies, and the offset within that.
    fn locate(&self, mut offset: usize) -> Option<(usize, usize)> {
        let mut lens = self.sub_filters.iter().map(|filter| filter.shape.byte_len);
        let index = lens.position(|len| offset.checked_sub(len).map(|rest| offset = rest).is_none())?;
        Some((index, offset))
    }

    /// The bytes from an offset on, as far as one chunk goes. There are none beyond the end.
    pub fn chunk(&self, offset: usize) -> Vec<u8> {
        let mut chunk = Vec::new();
        if let Some((index, start)) = self.locate(offset) {
            let filter = &self.sub_filters[index];
            filter.bits.read(start..filter.shape.byte_len.min(start + CHUNK_BYTES_MAX), &mut chunk);
        }
        chunk
    }

    pub fn check_chunk(&self, offset: usize, len: usize) -> Result<(), BadChunk> {
        let (index, start) = self.locate(offset).ok_or(BadChunk::Offset)?;
        if start + len <= self.sub_filters[index].shape.byte_len { Ok(()) } else { Err(BadChunk::Length) }
    }

    /// The chunk must have passed [`Bloom::check_chunk`].
    pub fn write_chunk(&mut self, offset: usize, chunk: &[u8]) {
        let (index, start) = self.locate(offset).expect("the chunk was checked");
        self.sub_filters[index].bits.write(start, chunk);
    }
}
