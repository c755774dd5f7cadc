//! An array as a value, and its RDB form: the count, the last index that was inserted at, and each index with its element.

use super::{Array, Element};
use crate::{Features, RdbReader, RdbType, RdbWriter, ValueType};

/// What comes before each element.
mod tag {
    pub const STRING: u64 = 0;
    pub const INTEGER: u64 = 1;
    pub const DOUBLE: u64 = 2;
    pub const SHORT_STRING: u64 = 3;
}

/// Redis keeps only these as integers.
const INTEGERS: std::ops::Range<i64> = -(1 << 61)..1 << 61;
const SHORT_STRING_BYTES_MAX: usize = 7;
const UNKNOWN_TAG: &str = "an array has an element of an unknown kind";

impl ValueType for Array {
    const NAME: &str = "array";
    const ENCODING: &str = "sliced-array";
    const RDB_TYPE: RdbType = RdbType::Code(28);
    const FEATURES: Features = Features::ARRAYS;

    #[inline]
    fn heap_bytes(&self) -> usize {
        self.slices.heap_bytes() + self.content_bytes
    }

    #[inline]
    fn is_empty(&self) -> bool {
        self.count == 0
    }

    fn save(&self, out: &mut impl RdbWriter) {
        out.unsigned(self.count);
        out.unsigned(u64::from(self.cursor > 0));
        if self.cursor > 0 {
            out.unsigned(self.cursor - 1);
        }
        for (index, element) in self.iter() {
            out.unsigned(index);
            if let Some(value) = element.as_integer().filter(|value| INTEGERS.contains(value)) {
                out.unsigned(tag::INTEGER);
                out.signed(value);
            } else {
                let text = element.text();
                out.unsigned(if text.len() <= SHORT_STRING_BYTES_MAX { tag::SHORT_STRING } else { tag::STRING });
                out.string(&text);
            }
        }
    }

    fn load<R: RdbReader>(input: &mut R, _: u16) -> Result<Array, R::Error> {
        let (count, cursor) = header(input)?;
        let mut array = Array { cursor, ..Array::default() };
        for _ in 0..count {
            let index = input.unsigned()?;
            R::require(index <= Array::MAX_INDEX, "an array has an index that is too high")?;
            let element = match input.unsigned()? {
                tag::STRING | tag::SHORT_STRING => Element::new(&input.string()?),
                tag::INTEGER => Element::new(itoa::Buffer::new().format(input.signed()?).as_bytes()),
                tag::DOUBLE => {
                    // Redis keeps a text as a double only if it has a point and no exponent, and is printed again so.
                    let value = input.double()?;
                    Element::new(format!("{value}{}", if value.fract() == 0.0 { ".0" } else { "" }).as_bytes())
                }
                _ => return Err(R::malformed(UNKNOWN_TAG)),
            };
            R::require(array.set(index, element), "an array has an index twice")?;
        }
        Ok(array)
    }

    fn skip<R: RdbReader>(input: &mut R) -> Result<(), R::Error> {
        (0..header(input)?.0).try_for_each(|_| match input.unsigned().and_then(|_| input.unsigned())? {
            tag::STRING | tag::SHORT_STRING => input.skip_string(),
            tag::INTEGER | tag::DOUBLE => input.signed().map(drop),
            _ => Err(R::malformed(UNKNOWN_TAG)),
        })
    }
}

/// The count and the cursor.
fn header<R: RdbReader>(input: &mut R) -> Result<(u64, u64), R::Error> {
    let count = input.unsigned()?;
    match input.unsigned()? {
        0 => Ok((count, 0)),
        1 => Ok((count, input.unsigned()?.wrapping_add(1))),
        _ => Err(R::malformed("an array has a cursor of an unknown kind")),
    }
}
