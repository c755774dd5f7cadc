//! `math.random`, as the `drand48` generator, so that a seed gives the same numbers as in Redis.

use super::number;
use crate::lua::{Native, Outcome, Raise, Return, Stack};

pub const FUNCTIONS: &[(&str, Native)] = &[("random", random), ("randomseed", randomseed)];

#[derive(Default)]
pub struct Random(u64);

impl Random {
    pub fn with_seed(seed: i32) -> Random {
        Random(u64::from(seed.cast_unsigned()) << 16 | 0x330e)
    }

    /// At least 0, and less than 1.
    fn fraction(&mut self) -> f64 {
        self.0 = self.0.wrapping_mul(0x5_deec_e66d).wrapping_add(0xb) % (1 << 48);
        f64::from((self.0 >> 17) as i32 % i32::MAX) / f64::from(i32::MAX)
    }
}

fn random(stack: &mut Stack) -> Outcome {
    let fraction = stack.with_session(|_, session| session.scratch.random.fraction());
    let bound = |place| stack.number_argument(place).map(|bound| f64::from(bound as i64 as i32));
    let (low, high) = match stack.argument_count() {
        0 => return number(stack, fraction),
        1 => (1.0, bound(1)?),
        2 => (bound(1)?, bound(2)?),
        _ => return Err("wrong number of arguments".into()),
    };
    if low > high {
        return Err(Raise::Argument(stack.argument_count(), "interval is empty".into()));
    }
    number(stack, (fraction * (high - low + 1.0)).floor() + low)
}

fn randomseed(stack: &mut Stack) -> Outcome {
    let seed = stack.number_argument(1)? as i64 as i32;
    stack.with_session(|_, session| session.scratch.random = Random::with_seed(seed));
    Ok(Return::Values(0))
}
