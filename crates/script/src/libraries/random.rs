//! `math.random`.

use super::support::number;
use crate::lua::{Native, Outcome, Raise, Return, Stack};
use crate::session::Random;

pub const FUNCTIONS: &[(&str, Native)] = &[("random", random), ("randomseed", randomseed)];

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
