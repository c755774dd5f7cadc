//! The `drand48` generator, so that a seed gives the same numbers as in Redis.

#[derive(Default)]
pub struct Random(u64);

impl Random {
    pub fn with_seed(seed: i32) -> Random {
        Random(u64::from(seed.cast_unsigned()) << 16 | 0x330e)
    }

    /// At least 0, and less than 1.
    pub fn fraction(&mut self) -> f64 {
        self.0 = self.0.wrapping_mul(0x5_deec_e66d).wrapping_add(0xb) % (1 << 48);
        f64::from((self.0 >> 17) as i32 % i32::MAX) / f64::from(i32::MAX)
    }
}
