//! JSON.SET's FPHA, which rounds the numbers of arrays to a narrower kind of float. Here that shortens their text.

use half::{bf16, f16};

use super::{Number, Value};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Precision {
    F16,
    BF16,
    F32,
    F64,
}

impl Precision {
    fn round(self, value: f64) -> f64 {
        match self {
            Precision::F16 => f16::from_f32(value as f32).into(),
            Precision::BF16 => bf16::from_f32(value as f32).into(),
            Precision::F32 => (value as f32).into(),
            Precision::F64 => value,
        }
    }

    /// The number with the fewest digits that rounds to this one.
    fn shortest(self, rounded: f64) -> f64 {
        let with_digits = |count: i32| {
            let scale = 10f64.powi(count - 1 - rounded.abs().log10().floor() as i32);
            (rounded * scale).round() / scale
        };
        match self {
            Precision::F32 => ryu::Buffer::new().format_finite(rounded as f32).parse().expect("it is a number"),
            _ if self == Precision::F64 || rounded.fract() == 0.0 => rounded,
            _ => (1..=5).map(with_digits).find(|&short| self.round(short) == rounded).unwrap_or(rounded),
        }
    }
}

/// An array that is being written, and has had only numbers so far.
pub(super) struct FloatArray {
    precision: Precision,
    /// Where its first element is in the output.
    start: usize,
    rounded: Vec<f64>,
}

impl FloatArray {
    pub fn new(precision: Precision, start: usize) -> FloatArray {
        FloatArray { precision, start, rounded: Vec::new() }
    }

    /// Looks at the element that ends the output, and tells whether it is a number too. If not, the numbers before it
    /// stay rounded, with all their digits, as in Redis.
    pub fn take_element(&mut self, out: &mut Vec<u8>, element_start: usize) -> Result<bool, String> {
        let Some(number) = Value::Text(&out[element_start..]).number() else {
            if !self.rounded.is_empty() {
                let element = out.split_off(element_start);
                self.rewrite(out, |rounded| rounded);
                out.extend(element);
            }
            return Ok(false);
        };
        let rounded = self.precision.round(number.as_f64());
        self.rounded.push(rounded);
        if rounded.is_finite() { Ok(true) } else { Err(format!("value out of range for {:?}", self.precision)) }
    }

    pub fn finish(&self, out: &mut Vec<u8>) {
        self.rewrite(out, |rounded| self.precision.shortest(rounded));
    }

    fn rewrite(&self, out: &mut Vec<u8>, shown: impl Fn(f64) -> f64) {
        out.truncate(self.start);
        for &rounded in &self.rounded {
            Number::Float(shown(rounded)).write(out);
            out.push(b',');
        }
    }
}
