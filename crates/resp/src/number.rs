//! Numbers as Redis reads and prints them.

use std::fmt;
use std::ops::Deref;

/// Reads an integer in its one canonical spelling: no `+`, blanks, leading zeros or `-0`.
#[inline]
pub fn parse_integer(text: &[u8]) -> Option<i64> {
    let (negative, digits) = match text {
        b"0" => return Some(0),
        [b'-', digits @ ..] => (true, digits),
        digits => (false, digits),
    };
    // Nineteen digits cannot overflow a u64.
    if digits.len() > 19 || !matches!(digits.first(), Some(b'1'..=b'9')) {
        return None;
    }
    let mut magnitude = 0u64;
    for byte in digits {
        let digit = byte.wrapping_sub(b'0');
        if digit > 9 {
            return None;
        }
        magnitude = magnitude * 10 + u64::from(digit);
    }
    if negative { 0i64.checked_sub_unsigned(magnitude) } else { i64::try_from(magnitude).ok() }
}

/// A printed double, held on the stack. It derefs to `str`.
#[derive(Clone, Copy, Default)]
pub struct DoubleText {
    bytes: [u8; 32],
    len: usize,
}

impl DoubleText {
    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes[..self.len]
    }

    fn put(&mut self, bytes: &[u8]) -> &mut Self {
        self.bytes[self.len..self.len + bytes.len()].copy_from_slice(bytes);
        self.len += bytes.len();
        self
    }

    fn put_zeros(&mut self, count: i32) -> &mut Self {
        (0..count).fold(self, |text, _| text.put(b"0"))
    }

    fn put_integer(&mut self, value: i64) -> &mut Self {
        self.put(itoa::Buffer::new().format(value).as_bytes())
    }
}

impl Deref for DoubleText {
    type Target = str;

    fn deref(&self) -> &str {
        str::from_utf8(self.as_bytes()).expect("a printed double is ASCII")
    }
}

impl AsRef<[u8]> for DoubleText {
    fn as_ref(&self) -> &[u8] {
        self.as_bytes()
    }
}

impl fmt::Display for DoubleText {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self)
    }
}

impl fmt::Debug for DoubleText {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self)
    }
}

/// Prints the shortest digits that read back as `value`, laid out as Redis 7.2 does.
pub fn format_double(value: f64) -> DoubleText {
    const PLAIN_INTEGER_MAX: f64 = (1u64 << 62) as f64;

    let mut text = DoubleText::default();
    if value.is_nan() {
        return *text.put(b"nan");
    }
    if value.is_sign_negative() {
        text.put(b"-");
    }
    let value = value.abs();
    if value.is_infinite() {
        return *text.put(b"inf");
    }
    if value <= PLAIN_INTEGER_MAX && value as i64 as f64 == value {
        return *text.put_integer(value as i64);
    }

    let (significand, scale) = shortest_decimal(value);
    let mut buffer = itoa::Buffer::new();
    let digits = buffer.format(significand).as_bytes();
    let whole_digits = digits.len() as i32 + scale;
    let exponent = whole_digits - 1;
    if (0..8).contains(&scale) {
        text.put(digits).put_zeros(scale);
    } else if scale < 0 && (scale > -7 || exponent.abs() < 4) {
        if whole_digits > 0 {
            let (whole, fraction) = digits.split_at(whole_digits as usize);
            text.put(whole).put(b".").put(fraction);
        } else {
            text.put(b"0.").put_zeros(-whole_digits).put(digits);
        }
    } else {
        text.put(&digits[..1]);
        if digits.len() > 1 {
            text.put(b".").put(&digits[1..]);
        }
        text.put(if exponent < 0 { b"e" } else { b"e+" }).put_integer(exponent.into());
    }
    text
}

/// As C's `%.*f` prints a value below 2^40 in size, with 1 to 17 decimals.
pub fn format_fixed(value: f64, decimals: u32) -> DoubleText {
    const FRACTION_BITS: u32 = 52;
    assert!(value.abs() < (1u64 << 40) as f64 && (1..=17).contains(&decimals));
    let (bits, unit) = (value.abs().to_bits(), 10u128.pow(decimals));
    // The value is `significand / 2^shift`. One that needs a longer shift rounds to zero, and so does this.
    let shift = (1075 - (bits >> FRACTION_BITS) as u32).min(127);
    let exact = u128::from(bits & ((1 << FRACTION_BITS) - 1) | 1 << FRACTION_BITS) * unit;
    let (floor, rest, half) = (exact >> shift, exact & ((1 << shift) - 1), 1 << (shift - 1));
    let rounded = floor + u128::from(rest > half || (rest == half && floor % 2 == 1));
    let (mut text, mut buffer) = (DoubleText::default(), itoa::Buffer::new());
    text.put(if value.is_sign_negative() { b"-" } else { b"" }).put_integer((rounded / unit) as i64).put(b".");
    // The leading 1 keeps the zeros in front.
    *text.put(&buffer.format((unit + rounded % unit) as u64).as_bytes()[1..])
}

/// A positive finite value as `significand * 10^scale`, with no trailing zero in the significand.
fn shortest_decimal(value: f64) -> (u64, i32) {
    let mut buffer = ryu::Buffer::new();
    let printed = buffer.format_finite(value);
    let (mantissa, exponent) = printed.split_once('e').unwrap_or((printed, "0"));
    let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    let mut significand = whole.bytes().chain(fraction.bytes()).fold(0, |sum, byte| sum * 10 + u64::from(byte - b'0'));
    let mut scale = exponent.parse::<i32>().expect("ryu prints a decimal exponent") - fraction.len() as i32;
    while significand % 10 == 0 {
        significand /= 10;
        scale += 1;
    }
    (significand, scale)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn fixed_decimals_are_rounded_exactly() {
        let spread = (1..20_000u32).map(|n| f64::from(n).sin() * 2f64.powi(n as i32 % 120 - 80));
        for value in spread.chain([0.0, -0.0, 0.03125, 0.09375, 179.999_999_999_999_97, 5e-324]) {
            for decimals in [4, 17] {
                assert_eq!(*format_fixed(value, decimals), format!("{value:.*}", decimals as usize));
            }
        }
    }
}
