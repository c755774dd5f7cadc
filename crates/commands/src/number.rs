//! Numbers in arguments, read as Redis reads them: floats, timeouts, counts and index ranges.

use std::fmt;
use std::ops::Range;

use hawker_resp::parse_integer;
use rustc_apfloat::ieee::{Double, X87DoubleExtended};
use rustc_apfloat::{Float, FloatConvert, Round, Status};

use crate::{CommandError, CommandResult, integer};

/// Redis refuses a longer `long double`.
const MAX_FLOAT_BYTES: usize = 5 * 1024 - 1;

/// Reads what C's `strtod` would, but refuses blanks, NaN, and a number too large or too small to hold.
#[inline]
pub fn parse_double(text: &[u8]) -> Option<f64> {
    match str::from_utf8(text).ok()?.parse::<f64>() {
        Ok(value) if value.is_normal() || text == b"0" => Some(value),
        _ => parse_float::<Double>(text).map(|value| f64::from_bits(value.to_bits() as u64)),
    }
}

/// As [`parse_double`], but blanks may come first, and no text at all is zero: for score bounds and SORT's weights.
pub fn parse_padded_double(text: &[u8]) -> Option<f64> {
    if text.is_empty() { Some(0.0) } else { parse_double(text.trim_ascii_start()) }
}

#[inline]
pub fn double(argument: &[u8]) -> CommandResult<f64> {
    parse_double(argument).ok_or(CommandError::NotAFloat)
}

fn parse_float<F: Float>(text: &[u8]) -> Option<F> {
    if text.len() > MAX_FLOAT_BYTES {
        return None;
    }
    let mut text = str::from_utf8(text).ok()?.to_ascii_lowercase();
    let magnitude = text.strip_prefix(['+', '-']).unwrap_or(&text);
    if matches!(magnitude, "inf" | "infinity") {
        return Some(if text.starts_with('-') { -F::INFINITY } else { F::INFINITY });
    }
    let (number, radix, marker) = magnitude.strip_prefix("0x").map_or((magnitude, 10, 'e'), |hex| (hex, 16, 'p'));
    let (mantissa, exponent) = number.split_once(marker).unwrap_or((number, "0"));
    let are_digits = |digits: &str, radix| !digits.is_empty() && digits.chars().all(|digit| digit.is_digit(radix));
    if !are_digits(&mantissa.replacen('.', "", 1), radix)
        || !are_digits(exponent.strip_prefix(['+', '-']).unwrap_or(exponent), 10)
    {
        return None;
    }
    if !number.contains(marker) {
        text.extend([marker, '0']);
    }
    let parsed = F::from_str_r(&text, Round::NearestTiesToEven).ok()?;
    let is_lost = parsed.value.is_infinite() || (parsed.value.is_zero() && parsed.status != Status::OK);
    (!is_lost).then_some(parsed.value)
}

/// A quick way to read the usual `-12.5`, with one division. Other spellings give `None`.
fn parse_plain_decimal(text: &[u8]) -> Option<X87DoubleExtended> {
    let digits = text.strip_prefix(b"-").unwrap_or(text);
    let point = memchr::memchr(b'.', digits).unwrap_or(digits.len());
    let (whole, fraction) = (&digits[..point], digits.get(point + 1..).unwrap_or_default());
    if !(1..=20).contains(&whole.len()) || fraction.len() > 18 {
        return None;
    }
    let append = |sum: u128, &digit: &u8| digit.is_ascii_digit().then(|| sum * 10 + u128::from(digit - b'0'));
    let units = whole.iter().chain(fraction).try_fold(0, append)?;
    let shift = units.leading_zeros().min(127);
    let (dividend, divisor) = (units << shift, 10u128.pow(fraction.len() as u32));
    // The quotient has at least four bits to spare, so marking a remainder in the lowest makes it round correctly.
    let quotient = (dividend / divisor) | u128::from(dividend % divisor != 0);
    let magnitude = X87DoubleExtended::from_u128(quotient).value.scalbn(-(shift as i32));
    Some(if digits.len() < text.len() { -magnitude } else { magnitude })
}

/// The 80-bit float in which Redis on x86 adds, so that 0.1 and 0.2 make 0.3. It prints as INCRBYFLOAT stores it.
#[derive(Clone, Copy, Debug, Default, PartialEq, PartialOrd)]
pub struct LongDouble(X87DoubleExtended);

impl LongDouble {
    pub fn parse(text: &[u8]) -> Option<LongDouble> {
        parse_plain_decimal(text).or_else(|| parse_float(text)).map(LongDouble)
    }

    pub fn is_finite(self) -> bool {
        self.0.is_finite()
    }

    pub fn largest() -> LongDouble {
        LongDouble(X87DoubleExtended::largest())
    }

    pub fn negated(self) -> LongDouble {
        LongDouble(-self.0)
    }

    pub fn from_integer(value: i128) -> LongDouble {
        LongDouble(X87DoubleExtended::from_i128(value).value)
    }

    pub fn from_double(value: f64) -> LongDouble {
        LongDouble(Double::from_bits(value.to_bits().into()).convert(&mut false).value)
    }

    /// Its whole part, if it lies within the range of that.
    pub fn truncated(self) -> Option<i64> {
        let range = LongDouble::from_integer(i64::MIN.into())..=LongDouble::from_integer(i64::MAX.into());
        range.contains(&self).then(|| self.0.to_i128_r(64, Round::TowardZero, &mut false).value as i64)
    }

    /// A sum that may be infinite, or not a number.
    pub fn plus_unchecked(self, other: LongDouble) -> LongDouble {
        LongDouble((self.0 + other.0).value)
    }

    /// As C's `%Lg` prints it, with a precision of up to 17 digits.
    pub fn to_general(self, precision: usize) -> String {
        let sign = if self.0.is_negative() { "-" } else { "" };
        if self.0.is_nan() {
            return "nan".into();
        } else if self.0.is_infinite() || self.0.is_zero() {
            return format!("{sign}{}", if self.0.is_zero() { "0" } else { "inf" });
        }
        // A width of 0 asks for the form `1.5E+3`. It rounds ties up, so it is asked for more digits than are kept.
        let scientific = format!("{:1$.60}", self.0.abs(), 0);
        let (mantissa, exponent) = scientific.split_once('E').expect("it has an exponent");
        let mantissa = format!("{:0<precision$}", mantissa.replace('.', ""));
        let (kept, rest) = mantissa.split_at(precision);
        let (kept, rest): (u64, _) = (kept.parse().expect("these are digits"), rest.trim_end_matches('0'));
        let rounded = (kept + u64::from(rest > "5" || (rest == "5" && kept % 2 == 1))).to_string();
        let exponent = exponent.parse::<i32>().expect("it is a number") + (rounded.len() - precision) as i32;
        let digits = rounded.trim_end_matches('0');
        let with_point = |whole_len: usize| match digits.split_at_checked(whole_len) {
            Some((whole, fraction)) if !fraction.is_empty() => format!("{sign}{whole}.{fraction}"),
            _ => format!("{sign}{digits:0<whole_len$}"),
        };
        match exponent {
            -4..0 => format!("{sign}0.{}{digits}", "0".repeat((-1 - exponent) as usize)),
            0.. if (exponent as usize) < precision => with_point(exponent as usize + 1),
            _ => format!("{}e{exponent:+03}", with_point(1)),
        }
    }

    pub fn plus(self, other: LongDouble) -> CommandResult<LongDouble> {
        Some(LongDouble((self.0 + other.0).value)).filter(|sum| sum.is_finite()).ok_or(CommandError::NotFiniteSum)
    }
}

/// At most 17 decimal places, with no trailing zeros and no exponent.
impl fmt::Display for LongDouble {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const UNIT: u128 = 10u128.pow(17);
        const EXPONENT_BIAS: i32 = 16383 + 63;

        let bits = self.0.to_bits();
        let exponent = ((bits >> 64) as i32 & 0x7fff) - EXPONENT_BIAS;
        let mut units = u128::from(bits as u64) * UNIT;
        if exponent < 0 {
            let shift = exponent.unsigned_abs().min(127);
            let (whole, rest, half) = (units >> shift, units & ((1 << shift) - 1), 1 << (shift - 1));
            units = whole + u128::from(rest > half || (rest == half && whole % 2 == 1));
        }
        // The whole part in base UNIT, lowest digit first.
        let mut digits = vec![units / UNIT % UNIT, units / UNIT / UNIT];
        for done in (0..exponent).step_by(32) {
            let mut carry = 0;
            for digit in &mut digits {
                carry += *digit << (exponent - done).min(32);
                (*digit, carry) = (carry % UNIT, carry / UNIT);
            }
            digits.extend((carry > 0).then_some(carry));
        }
        let highest = digits.iter().rposition(|&digit| digit > 0).unwrap_or(0);
        write!(f, "{}{}", if self.0.is_negative() && units > 0 { "-" } else { "" }, digits[highest])?;
        digits[..highest].iter().rev().try_for_each(|digit| write!(f, "{digit:017}"))?;
        match units % UNIT {
            0 => Ok(()),
            fraction => write!(f, ".{}", format!("{fraction:017}").trim_end_matches('0')),
        }
    }
}

/// A blocking command's timeout, given in seconds and rounded up. `None` waits for ever.
pub fn timeout_from_seconds(argument: &[u8], now_ms: u64) -> CommandResult<Option<u64>> {
    let timeout_ms = match parse_integer(argument) {
        Some(seconds) => i128::from(seconds) * 1000,
        None => {
            let seconds: X87DoubleExtended = parse_float(argument).ok_or(CommandError::TimeoutNotAFloat)?;
            let ms = (seconds * X87DoubleExtended::from_u128(1000).value).value;
            ms.to_i128_r(128, Round::TowardPositive, &mut false).value
        }
    };
    checked_timeout(timeout_ms, now_ms)
}

/// A blocking command's timeout, given in whole milliseconds. `None` waits for ever.
pub fn timeout_from_ms(argument: &[u8], now_ms: u64) -> CommandResult<Option<u64>> {
    checked_timeout(parse_integer(argument).ok_or(CommandError::TimeoutNotAnInteger)?.into(), now_ms)
}

fn checked_timeout(timeout_ms: i128, now_ms: u64) -> CommandResult<Option<u64>> {
    match timeout_ms {
        ..0 => Err(CommandError::TimeoutNegative),
        0 => Ok(None),
        _ if timeout_ms > i128::from(i64::MAX) - i128::from(now_ms) => Err(CommandError::TimeoutOutOfRange),
        _ => Ok(Some(timeout_ms as u64)),
    }
}

/// A count of at least `least`. Anything else, a word that is no integer too, gives `error`.
#[inline]
pub fn at_least(argument: &[u8], least: usize, error: CommandError) -> CommandResult<usize> {
    parse_integer(argument).and_then(|count| usize::try_from(count).ok()).filter(|&count| count >= least).ok_or(error)
}

/// The count of LPOP and its like, which may be zero.
#[inline]
pub fn count(argument: &[u8]) -> CommandResult<usize> {
    at_least(argument, 0, CommandError::NotPositive)
}

/// An integer whose sign gives a direction, so that its opposite must exist too.
pub fn negatable(argument: &[u8]) -> CommandResult<i64> {
    Some(integer(argument)?).filter(|&value| value != i64::MIN).ok_or(CommandError::NotNegatable)
}

/// The place of an index, which counts from the end if negative, among `len` elements.
pub fn index(index: i64, len: usize) -> Option<usize> {
    usize::try_from(from_start(index, len)).ok().filter(|&index| index < len)
}

/// The places from `start` to `stop`, both included, that exist among `len` elements. It is `0..0` if none does.
pub fn index_range(start: i64, stop: i64, len: usize) -> Range<usize> {
    let (start, stop) = (from_start(start, len).max(0), from_start(stop, len).min(len as i64 - 1));
    if start > stop { 0..0 } else { start as usize..stop as usize + 1 }
}

/// As [`index_range`], but for parts of a string, where a `stop` before the start means the first place.
pub fn string_range(start: i64, stop: i64, len: usize) -> Range<usize> {
    index_range(start, from_start(stop, len).max(0), len)
}

fn from_start(index: i64, len: usize) -> i64 {
    if index < 0 { index + len as i64 } else { index }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn doubles_are_read_as_strtod_reads_them() {
        let valid = [("-0", -0.0), ("+.5e1", 5.0), ("0x10", 16.0), ("0X1.8p1", 3.0), ("5e-324", 5e-324), ("0e9", 0.0)];
        for (text, value) in valid.into_iter().chain([("-Infinity", f64::NEG_INFINITY)]) {
            assert_eq!(parse_double(text.as_bytes()).map(f64::to_bits), Some(value.to_bits()), "{text}");
        }
        for text in ["", " 1", "1 ", "nan", "1e", ".", "0x", "1e400", "1e-400", "--1", "1e99999999999999999999"] {
            assert_eq!(parse_double(text.as_bytes()), None, "{text}");
        }
    }

    #[test]
    fn long_doubles_add_and_print_as_in_redis() {
        let cases = [
            ("0.1", "0.2", "0.3"),
            ("10.5", "-11", "-0.5"),
            ("5.0e3", "200", "5200"),
            ("0", "-1e-30", "0"),
            ("1000", "0.1", "1000.09999999999999998"),
            ("0x1p100", "0", "1267650600228229401496703205376"),
        ];
        for (a, b, sum) in cases {
            let [a, b] = [a, b].map(|text| LongDouble::parse(text.as_bytes()).unwrap());
            assert_eq!(a.plus(b).unwrap().to_string(), sum);
        }
    }

    #[test]
    fn the_quick_way_to_read_a_decimal_agrees_with_the_general_one() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..5000 {
            let mut digits = |most| (0..rng.usize(1..=most)).map(|_| rng.digit(10)).collect::<String>();
            let text = format!("{}.{}", digits(20), digits(18));
            for text in [&text, &format!("-{text}")].map(|text| text.as_bytes()) {
                let [quick, general] =
                    [parse_plain_decimal(text), parse_float(text)].map(|value| value.unwrap().to_bits());
                assert_eq!(quick, general, "{}", text.escape_ascii());
            }
        }
    }

    #[test]
    fn long_doubles_print_with_17_significant_digits() {
        let same =
            ["0", "-0", "1", "-1200", "0.1", "0.0001", "1.5e-05", "1e+17", "1e+4000", "-inf", "12345678901234567"];
        let rounded = [
            ("99999999999999999.5", "1e+17"),
            ("100000000000000005", "1e+17"),
            ("100000000000000015", "1.0000000000000002e+17"),
        ];
        for (text, expected) in same.map(|text| (text, text)).into_iter().chain(rounded) {
            assert_eq!(LongDouble::parse(text.as_bytes()).unwrap().to_general(17), expected);
        }
    }

    #[test]
    fn timeouts_round_up() {
        let timeout = |text: &str| timeout_from_seconds(text.as_bytes(), 1000);
        assert_eq!(timeout("0.0001"), Ok(Some(1)));
        assert_eq!(timeout("1.5"), Ok(Some(1500)));
        assert_eq!(timeout("0.0"), Ok(None));
        assert_eq!(timeout("-1"), Err(CommandError::TimeoutNegative));
        assert_eq!(timeout("inf"), Err(CommandError::TimeoutOutOfRange));
    }
}
