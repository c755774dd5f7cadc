//! Places on the earth, and the grid that turns one into a score.
//!
//! At level `n` the map is cut into `2^n` rows and as many columns. A cell's number interleaves the bits of its row
//! and column, so every cell is one range of the numbers at the finest level, and those are the scores.

use std::ops::Range;

pub const FINEST_LEVEL: u32 = 26;
/// The figure that Redis uses, so that distances agree.
pub const EARTH_RADIUS_M: f64 = 6_372_797.560856;

/// An axis of the map, by the degrees that it reaches on either side of zero.
#[derive(Clone, Copy)]
pub struct Axis(f64);

pub const LONGITUDE: Axis = Axis(180.0);
/// The web Mercator map stops short of the poles.
pub const LATITUDE: Axis = Axis(85.051_128_78);
const LATITUDE_TO_THE_POLES: Axis = Axis(90.0);

impl Axis {
    fn index_of(self, degrees: f64, level: u32) -> u32 {
        ((degrees + self.0) / (2.0 * self.0) * f64::from(1 << level)) as u32
    }

    /// The degrees that a row or column covers.
    pub fn span(self, index: u32, level: u32) -> Range<f64> {
        let edge = |index: f64| index / f64::from(1 << level) * (2.0 * self.0) - self.0;
        edge(f64::from(index))..edge(f64::from(index) + 1.0)
    }

    fn middle(self, index: u32) -> f64 {
        let span = self.span(index, FINEST_LEVEL);
        ((span.start + span.end) / 2.0).clamp(-self.0, self.0)
    }
}

/// For each step of spreading 32 bits over 64: how far bits move, and where they may then be.
const SPREADS: [(u32, u64); 6] = [
    (32, 0x0000_0000_ffff_ffff),
    (16, 0x0000_ffff_0000_ffff),
    (8, 0x00ff_00ff_00ff_00ff),
    (4, 0x0f0f_0f0f_0f0f_0f0f),
    (2, 0x3333_3333_3333_3333),
    (1, 0x5555_5555_5555_5555),
];

fn to_even_bits(value: u32) -> u64 {
    SPREADS.iter().fold(u64::from(value), |bits, (shift, mask)| (bits | bits << shift) & mask)
}

fn from_even_bits(bits: u64) -> u32 {
    SPREADS.iter().rev().fold(bits, |bits, (shift, mask)| (bits & mask) | (bits & mask) >> shift) as u32
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Cell {
    pub column: u32,
    pub row: u32,
    pub level: u32,
}

impl Cell {
    fn number(self) -> u64 {
        to_even_bits(self.column) << 1 | to_even_bits(self.row)
    }

    /// The scores of the places in this cell.
    pub fn scores(self) -> Range<f64> {
        let score = |number: u64| (number << (2 * (FINEST_LEVEL - self.level))) as f64;
        score(self.number())..score(self.number() + 1)
    }

    /// The cell some steps to the east and north, where the map wraps around.
    pub fn moved(self, east: i32, north: i32) -> Cell {
        let step = |index: u32, by| if by == 0 { index } else { index.wrapping_add_signed(by) % (1 << self.level) };
        Cell { column: step(self.column, east), row: step(self.row, north), ..self }
    }
}

#[derive(Clone, Copy, Default)]
pub struct Point {
    pub longitude: f64,
    pub latitude: f64,
}

impl Point {
    pub fn is_on_the_map(self) -> bool {
        self.longitude.abs() <= LONGITUDE.0 && self.latitude.abs() <= LATITUDE.0
    }

    /// The middle of the cell that a score stands for.
    pub fn from_score(score: f64) -> Point {
        // ZADD can give a member a score that is no cell's. It then lands where Redis on x86 puts it.
        let number = match score {
            ..0.0 => score as i64 as u64,
            _ if score >= u64::MAX as f64 => 0,
            _ => score as u64,
        };
        Point {
            longitude: LONGITUDE.middle(from_even_bits(number >> 1)),
            latitude: LATITUDE.middle(from_even_bits(number)),
        }
    }

    pub fn score(self) -> f64 {
        self.cell(FINEST_LEVEL).scores().start
    }

    pub fn cell(self, level: u32) -> Cell {
        Cell { column: LONGITUDE.index_of(self.longitude, level), row: LATITUDE.index_of(self.latitude, level), level }
    }

    /// The standard geohash, whose map reaches the poles. A score has no bits for the last character.
    pub fn geohash(self) -> [u8; 11] {
        const DIGITS: &[u8; 32] = b"0123456789bcdefghjkmnpqrstuvwxyz";
        let row = LATITUDE_TO_THE_POLES.index_of(self.latitude, FINEST_LEVEL);
        let bits = Cell { row, ..self.cell(FINEST_LEVEL) }.number() >> 2 << 5;
        std::array::from_fn(|place| DIGITS[(bits >> (50 - 5 * place)) as usize % 32])
    }

    /// The great-circle distance, by the haversine formula.
    pub fn meters_to(self, other: Point) -> f64 {
        let (from, to) = (self.latitude.to_radians(), other.latitude.to_radians());
        let across = ((other.longitude.to_radians() - self.longitude.to_radians()) / 2.0).sin();
        if across == 0.0 {
            return EARTH_RADIUS_M * (to - from).abs();
        }
        let along = ((to - from) / 2.0).sin();
        let haversine = along * along + from.cos() * to.cos() * across * across;
        2.0 * EARTH_RADIUS_M * haversine.sqrt().min(1.0).asin()
    }
}
