//! Large values. The model knows a value by its five digits, and on the wire some values have filling behind those.

use hawker_resp::Frame;

use crate::history::Answer;
use crate::workload::FIRST_VALUE;

pub const DIGITS: usize = 5;
const FILLING: u8 = b'~';

#[derive(Clone, Copy, Debug)]
pub struct Padding {
    pub bytes_max: usize,
}

impl Padding {
    fn bytes_after(self, value: usize) -> usize {
        let mut rng = fastrand::Rng::with_seed(value as u64);
        if rng.u32(..3) == 0 { 0 } else { rng.usize(self.bytes_max / 4..=self.bytes_max) }
    }

    /// A word as it is sent.
    pub fn add(self, word: &str) -> String {
        let value = word.parse().ok().filter(|&value| value >= FIRST_VALUE);
        word.to_owned() + &char::from(FILLING).to_string().repeat(value.map_or(0, |value| self.bytes_after(value)))
    }

    /// A reply as the model knows it. A value whose filling is not exactly its own keeps it, and so matches nothing.
    pub fn answer(self, frame: Frame) -> Answer {
        match frame {
            Frame::Array(members) | Frame::Push(members) => {
                Answer::Array(members.into_iter().map(|member| self.answer(member)).collect())
            }
            Frame::Bulk(mut bytes) => {
                let value = bytes.get(..DIGITS).and_then(|digits| str::from_utf8(digits).ok()?.parse().ok());
                if value.is_some_and(|value| bytes[DIGITS..] == vec![FILLING; self.bytes_after(value)]) {
                    bytes.truncate(DIGITS);
                }
                Frame::Bulk(bytes).into()
            }
            other => other.into(),
        }
    }
}
