//! The value of `bf-error-rate`.

use crate::InvalidValue;
use crate::syntax::Syntax;

/// A number between 0 and 1, but neither of those.
pub(crate) struct Probability;

impl Syntax<f64> for Probability {
    fn parse(&self, text: &str, _: &f64) -> Result<f64, InvalidValue> {
        let value = text.parse().ok().filter(|&value| value > 0.0 && value < 1.0);
        value.ok_or_else(|| "argument must be a number above 0 and below 1".into())
    }

    fn print(&self, value: &f64) -> String {
        value.to_string()
    }
}
