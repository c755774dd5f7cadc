//! Finding a command of three to eight letters by comparing one number, in place of a loop over its name.

const PLACES: usize = 2048;
/// The bit in which the two cases of a letter differ, in every byte.
const LOWER_CASE: u64 = 0x2020_2020_2020_2020;

#[derive(Clone, Copy, PartialEq, Eq)]
struct Packed {
    bytes: u64,
    len: u8,
}

impl Packed {
    /// From the name's start and its end, which may overlap.
    #[inline]
    fn of(name: &[u8]) -> Option<Packed> {
        let (start, end) = match name {
            &[a, b, c] => (u32::from_le_bytes([a, b, c, 0]), 0),
            _ if name.len() > 8 => return None,
            _ => (u32::from_le_bytes(*name.first_chunk()?), u32::from_le_bytes(*name.last_chunk()?)),
        };
        Some(Packed { bytes: u64::from(start) | u64::from(end) << 32 | LOWER_CASE, len: name.len() as u8 })
    }

    #[inline]
    fn home(self) -> usize {
        (self.bytes.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 48) as usize % PLACES
    }
}

/// It holds only names that are all letters, since no other byte becomes a letter when [`LOWER_CASE`] is set in it.
#[derive(Clone)]
pub(super) struct ShortNames<T>(Box<[Option<(Packed, T)>; PLACES]>);

impl<T: Copy> ShortNames<T> {
    pub fn new() -> ShortNames<T> {
        ShortNames(Box::new([None; PLACES]))
    }

    pub fn add(&mut self, name: &[u8], value: T) {
        if let Some(packed) = Packed::of(name).filter(|_| name.iter().all(u8::is_ascii_alphabetic)) {
            let free = (packed.home()..).map(|place| place % PLACES).find(|&place| self.0[place].is_none());
            self.0[free.expect("places outnumber commands")] = Some((packed, value));
        }
    }

    #[inline]
    pub fn get(&self, name: &[u8]) -> Option<T> {
        let wanted = Packed::of(name)?;
        let mut place = wanted.home();
        loop {
            let (packed, value) = self.0[place]?;
            if packed == wanted {
                return Some(value);
            }
            place = (place + 1) % PLACES;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_is_found_in_either_case_and_under_no_other_bytes() {
        let (mut names, known) = (ShortNames::new(), ["get", "abab", "ababab", "bzpopmin"]);
        known.into_iter().chain(["sort_ro"]).for_each(|name| names.add(name.as_bytes(), name));
        assert_eq!([names.get(b"sort_ro"), names.get(b"abababab"), names.get(b"get ")], [None; 3]);
        for name in known {
            for (index, byte) in (0..name.len()).flat_map(|index| (0..=u8::MAX).map(move |byte| (index, byte))) {
                let mut word = name.as_bytes().to_vec();
                word[index] = byte;
                assert_eq!(names.get(&word), word.eq_ignore_ascii_case(name.as_bytes()).then_some(name));
            }
        }
    }
}
