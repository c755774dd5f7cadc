//! A HyperLogLog in the string format that Redis uses, and its estimate.
//!
//! ```text
//! "HYLL" | form (0 dense, 1 sparse) | 3 unused bytes | last count (little-endian, top bit set if stale) | registers
//! ```
//!
//! Dense registers take six bits each, lowest bits first.

use hawker_collections::with_wide_vectors;

use super::sparse::{self, REGISTERS, Raise};
use crate::{CommandError, CommandResult};

const INDEX_BITS: u32 = REGISTERS.ilog2();
const RANK_BITS: usize = 64 - INDEX_BITS as usize;
const HASH_SEED: u64 = 0xadc8_3b19;

pub const HEADER_BYTES: usize = 16;
const DENSE_BYTES: usize = HEADER_BYTES + REGISTERS * 6 / 8;
const FORM: usize = 4;
const STALE: u8 = 0x80;

pub type Registers = [u8; REGISTERS];

/// The register that an element falls in, and the least value that it must then have.
pub fn observe(element: &[u8]) -> (usize, u8) {
    let hash = murmur2::murmur64a(element, HASH_SEED);
    (hash as usize % REGISTERS, (hash >> INDEX_BITS | 1 << RANK_BITS).trailing_zeros() as u8 + 1)
}

/// Raises `registers` to the dense ones. The loops have the shapes that the compiler turns into vector instructions.
#[inline(always)]
fn merge_dense(body: &[u8], registers: &mut Registers) {
    for (packed, block) in body.as_chunks::<384>().0.iter().zip(registers.as_chunks_mut::<512>().0) {
        let mut own = [[0; 4]; 128];
        for (&[a, b, c], four) in packed.as_chunks().0.iter().zip(&mut own) {
            let bits = u32::from_le_bytes([a, b, c, 0]);
            let bits = bits & 0xfff | (bits & 0xff_f000) << 4;
            *four = (bits & 0x003f_003f | (bits & 0x0fc0_0fc0) << 2).to_le_bytes();
        }
        block.iter_mut().zip(own.as_flattened()).for_each(|(register, &own)| *register = own.max(*register));
    }
}

#[inline(always)]
fn pack(registers: &Registers, body: &mut [u8]) {
    for (packed, &[a, b, c, d]) in body.as_chunks_mut().0.iter_mut().zip(registers.as_chunks().0) {
        *packed = [a | b << 6, b >> 2 | c << 4, c >> 4 | d << 2];
    }
}

/// How many registers have each value above 0. The values are few, so comparing whole vectors with each is quickest.
#[inline(always)]
fn histogram(registers: &Registers) -> [u32; 64] {
    let mut counts = [0; 64];
    for block in registers.as_chunks::<128>().0 {
        for value in 1..=block.iter().fold(0, |highest: u8, &register| highest.max(register)) {
            let count = block.iter().fold(0, |count: u8, &register| count + u8::from(register == value));
            counts[usize::from(value)] += u32::from(count);
        }
    }
    counts
}

/// A string with a valid header. Sparse registers may still turn out to be damaged.
pub struct Sketch<Bytes>(Bytes);

impl<Bytes: AsRef<[u8]>> Sketch<Bytes> {
    pub fn new(bytes: Bytes) -> CommandResult<Self> {
        let string = bytes.as_ref();
        let is_valid = (string.starts_with(b"HYLL\0") && string.len() == DENSE_BYTES)
            || (string.starts_with(b"HYLL\x01") && string.len() >= HEADER_BYTES);
        if is_valid { Ok(Sketch(bytes)) } else { Err(CommandError::NotHyperLogLog) }
    }

    pub fn bytes(&self) -> &[u8] {
        self.0.as_ref()
    }

    pub fn to_owned(&self) -> Sketch<Vec<u8>> {
        Sketch(self.bytes().to_vec())
    }

    pub fn is_dense(&self) -> bool {
        self.bytes()[FORM] == 0
    }

    pub fn cached_count(&self) -> Option<u64> {
        let cache = *self.bytes()[..HEADER_BYTES].last_chunk::<8>().expect("the header holds the count");
        (cache[7] & STALE == 0).then(|| u64::from_le_bytes(cache))
    }

    pub fn dense_register(&self, index: usize) -> u8 {
        let (bytes, shift) = (&self.bytes()[HEADER_BYTES + index * 6 / 8..], index * 6 % 8);
        (u16::from_le_bytes([bytes[0], bytes.get(1).copied().unwrap_or(0)]) >> shift) as u8 & 63
    }

    /// Raises each of `registers` to this sketch's.
    pub fn merge_into(&self, registers: &mut Registers) -> CommandResult {
        let body = &self.bytes()[HEADER_BYTES..];
        if self.is_dense() {
            with_wide_vectors(
                #[inline(always)]
                || merge_dense(body, registers),
            );
            return Ok(());
        }
        sparse::merge_into(body, registers).ok_or(CommandError::DamagedHyperLogLog)
    }

    pub fn registers(&self) -> CommandResult<Registers> {
        let mut registers = [0; REGISTERS];
        self.merge_into(&mut registers).map(|()| registers)
    }
}

impl<Bytes: AsRef<[u8]> + AsMut<[u8]>> Sketch<Bytes> {
    pub fn cache_count(&mut self, count: u64) {
        self.0.as_mut()[HEADER_BYTES - 8..HEADER_BYTES].copy_from_slice(&count.to_le_bytes());
    }

    pub fn forget_count(&mut self) {
        self.0.as_mut()[HEADER_BYTES - 1] |= STALE;
    }

    /// Tells whether the register was lower.
    pub fn raise_dense(&mut self, index: usize, value: u8) -> bool {
        let old = self.dense_register(index);
        if value > old {
            let flips = (u16::from(old ^ value) << (index * 6 % 8)).to_le_bytes();
            self.0.as_mut()[HEADER_BYTES + index * 6 / 8..]
                .iter_mut()
                .zip(flips)
                .for_each(|(byte, flip)| *byte ^= flip);
            self.forget_count();
        }
        value > old
    }
}

impl Sketch<Vec<u8>> {
    pub fn empty() -> Self {
        let mut bytes = b"HYLL\x01".to_vec();
        bytes.resize(HEADER_BYTES, 0);
        bytes.extend(sparse::encode(0, REGISTERS));
        Sketch(bytes)
    }

    pub fn make_dense(&mut self) -> CommandResult {
        if !self.is_dense() {
            self.set_dense(&self.registers()?);
        }
        Ok(())
    }

    pub fn set_dense(&mut self, registers: &Registers) {
        self.0.resize(DENSE_BYTES, 0);
        self.0[FORM] = 0;
        with_wide_vectors(
            #[inline(always)]
            || pack(registers, &mut self.0[HEADER_BYTES..]),
        );
    }

    /// Tells whether the register was lower. A sparse sketch turns dense sooner than outgrow `max_sparse_bytes`.
    pub fn raise(&mut self, index: usize, value: u8, max_sparse_bytes: usize) -> CommandResult<bool> {
        if !self.is_dense() {
            match sparse::raise(&mut self.0, HEADER_BYTES, index, value, max_sparse_bytes) {
                Raise::Raised => {
                    self.forget_count();
                    return Ok(true);
                }
                Raise::Unchanged => return Ok(false),
                Raise::NeedsDense => self.make_dense()?,
                Raise::Damaged => return Err(CommandError::DamagedHyperLogLog),
            }
        }
        Ok(self.raise_dense(index, value))
    }
}

/// Otmar Ertl's improved estimator, which needs no correction for small or large counts.
pub fn estimate(registers: &Registers) -> u64 {
    const M: f64 = REGISTERS as f64;
    const ALPHA: f64 = 0.5 / std::f64::consts::LN_2;

    let mut histogram = with_wide_vectors(
        #[inline(always)]
        || histogram(registers),
    );
    histogram[0] = REGISTERS as u32 - histogram[1..].iter().sum::<u32>();
    let saturated = M * tau(1.0 - f64::from(histogram[RANK_BITS + 1]) / M);
    let ranked = histogram[1..=RANK_BITS].iter().rfold(saturated, |sum, &count| (sum + f64::from(count)) / 2.0);
    let count = (ALPHA * M * M / (ranked + M * sigma(f64::from(histogram[0]) / M))).round();
    // The cast saturates, which leaves the cache's top bit clear.
    count as i64 as u64
}

/// Adds terms to `sum` until they no longer change it.
fn converge(mut sum: f64, mut next_term: impl FnMut() -> f64) -> f64 {
    loop {
        let next = sum + next_term();
        if next == sum {
            return sum;
        }
        sum = next;
    }
}

/// The share of the empty registers.
fn sigma(mut x: f64) -> f64 {
    let mut weight = 0.5;
    converge(x, || {
        (x, weight) = (x * x, weight * 2.0);
        x * weight
    })
}

/// The share of the full registers.
fn tau(mut x: f64) -> f64 {
    let mut weight = 1.0;
    let sum = converge(1.0 - x, || {
        (x, weight) = (x.sqrt(), weight / 2.0);
        -(1.0 - x).powi(2) * weight
    });
    sum / 3.0
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn dense_registers_are_the_same_whole_and_one_by_one() {
        let rng = &mut fastrand::Rng::with_seed(1);
        let (registers, mut sketch): (Registers, _) = (std::array::from_fn(|_| rng.u8(..64)), Sketch::empty());
        sketch.set_dense(&registers);
        assert!((0..REGISTERS).map(|index| sketch.dense_register(index)).eq(registers));
        assert!(sketch.registers().is_ok_and(|whole| whole == registers));
    }
}
