//! A circle, a box or a polygon on the earth, and the members of a sorted set that lie in it.

use std::f64::consts::PI;
use std::ops::Range;

use hawker_collections::SortedSet;

use super::grid::{Cell, EARTH_RADIUS_M, FINEST_LEVEL, LATITUDE, LONGITUDE, Point};

const HALF_EQUATOR_M: f64 = 20_037_726.37;

/// Steps east and north to the cells that a search looks in. An unsorted reply shows this order, which is Redis's.
const BLOCK: [(i32, i32); 9] = [(0, 0), (0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (-1, 1), (1, -1), (-1, -1)];

#[derive(Clone)]
pub enum Shape {
    Circle {
        radius_m: f64,
    },
    Box {
        half_width_m: f64,
        half_height_m: f64,
    },
    /// Its sides are straight on a map of longitudes and latitudes.
    Polygon(Vec<Point>),
}

pub struct Area {
    pub center: Point,
    pub shape: Shape,
}

pub struct Found<'a> {
    pub member: &'a [u8],
    pub score: f64,
    pub distance_m: f64,
}

/// The place under the mean of the vertices, taken as points in space.
pub fn center_of(vertices: &[Point]) -> Point {
    let [x, y, z] = vertices.iter().fold([0.0; 3], |[x, y, z], vertex| {
        let (longitude, latitude) = (vertex.longitude.to_radians(), vertex.latitude.to_radians());
        [x + latitude.cos() * longitude.cos(), y + latitude.cos() * longitude.sin(), z + latitude.sin()]
    });
    Point { longitude: y.atan2(x).to_degrees(), latitude: z.atan2(x.hypot(y)).to_degrees() }
}

/// Whether a line due east from the point crosses an odd number of sides.
fn encloses(vertices: &[Point], point: Point) -> bool {
    let sides = vertices.iter().zip(vertices.iter().cycle().skip(vertices.len() - 1));
    let crossings = sides.filter(|(a, b)| {
        (a.latitude > point.latitude) != (b.latitude > point.latitude)
            && point.longitude
                < (b.longitude - a.longitude) * (point.latitude - a.latitude) / (b.latitude - a.latitude) + a.longitude
    });
    crossings.count() % 2 == 1
}

fn span_of(values: impl Iterator<Item = f64>) -> Range<f64> {
    values.fold(f64::INFINITY..f64::NEG_INFINITY, |span, value| span.start.min(value)..span.end.max(value))
}

impl Area {
    /// The distance from the center, of a point that is inside.
    fn distance_m(&self, point: Point) -> Option<f64> {
        match self.shape {
            Shape::Circle { radius_m } => Some(self.center.meters_to(point)).filter(|&meters| meters <= radius_m),
            Shape::Box { half_width_m, half_height_m } => {
                let corner = Point { longitude: self.center.longitude, latitude: point.latitude };
                let is_inside =
                    corner.meters_to(self.center) <= half_height_m && point.meters_to(corner) <= half_width_m;
                is_inside.then(|| self.center.meters_to(point))
            }
            Shape::Polygon(ref vertices) => encloses(vertices, point).then(|| self.center.meters_to(point)),
        }
    }

    /// The longitudes and latitudes that the area spans.
    fn extent(&self) -> (Range<f64>, Range<f64>) {
        let (half_width_m, half_height_m) = match self.shape {
            Shape::Circle { radius_m } => (radius_m, radius_m),
            Shape::Box { half_width_m, half_height_m } => (half_width_m, half_height_m),
            Shape::Polygon(ref vertices) => {
                return (
                    span_of(vertices.iter().map(|at| at.longitude)),
                    span_of(vertices.iter().map(|at| at.latitude)),
                );
            }
        };
        let Point { longitude, latitude } = self.center;
        let tall = (half_height_m / EARTH_RADIUS_M).to_degrees();
        // The area is widest, in degrees, on its side nearer the pole. One that holds the pole spans every longitude.
        let narrowing = (latitude.abs() + tall).min(90.0).to_radians().cos();
        let arc = half_width_m / EARTH_RADIUS_M;
        let wide = match self.shape {
            Shape::Circle { .. } => arc / narrowing,
            // A box's width is measured along a great circle, which spans more longitude than as much of a parallel.
            _ => 2.0 * ((arc.min(PI) / 2.0).sin() / narrowing).min(1.0).asin(),
        }
        .to_degrees();
        (longitude - wide..longitude + wide, latitude - tall..latitude + tall)
    }

    /// A level whose cells are about as large as the area.
    fn rough_level(&self) -> u32 {
        let reach_m = match self.shape {
            Shape::Circle { radius_m } => radius_m,
            Shape::Box { half_width_m, half_height_m } => half_width_m.hypot(half_height_m),
            Shape::Polygon(ref vertices) => span_of(vertices.iter().map(|&at| self.center.meters_to(at))).end,
        };
        let narrowings = [66.0, 80.0].iter().filter(|&&latitude| self.center.latitude.abs() > latitude).count();
        ((HALF_EQUATOR_M / reach_m).log2().ceil() - 1.0 - narrowings as f64).clamp(1.0, FINEST_LEVEL.into()) as u32
    }

    /// Distinct cells that together cover the area.
    fn cells(&self) -> Vec<Cell> {
        let (longitudes, latitudes) = self.extent();
        // Whether the area reaches past this many cells from the center's, towards either end of an axis.
        let overhangs = |span: Range<f64>, extent: &Range<f64>, cells: f64| {
            let margin = cells * (span.end - span.start);
            [extent.start <= span.start - margin, extent.end >= span.end + margin]
        };
        let sides = |cell: Cell, cells| {
            let across = overhangs(LONGITUDE.span(cell.column, cell.level), &longitudes, cells);
            [across, overhangs(LATITUDE.span(cell.row, cell.level), &latitudes, cells)]
        };
        // The center of a polygon can lie nearer to a pole than the map reaches.
        let is_off_the_map = matches!(self.shape, Shape::Polygon(_)) && !self.center.is_on_the_map();
        let anchor = if is_off_the_map { Point::default() } else { self.center };
        let mut levels = (2..=self.rough_level()).rev().map(|level| anchor.cell(level));
        // At level 1 the block is the whole map.
        let middle = levels.find(|&cell| sides(cell, 1.0) == [[false; 2]; 2]).unwrap_or(anchor.cell(1));
        let [across, along] = if middle.level == 1 { [[true; 2]; 2] } else { sides(middle, 0.0) };
        let is_needed = |step: i32, overhangs: [bool; 2]| step == 0 || overhangs[usize::from(step > 0)];

        let mut cells = Vec::with_capacity(BLOCK.len());
        for (east, north) in BLOCK {
            let cell = middle.moved(east, north);
            if is_needed(east, across) && is_needed(north, along) && !cells.contains(&cell) {
                cells.push(cell);
            }
        }
        cells
    }

    pub fn search<'a>(&self, set: &'a SortedSet) -> impl Iterator<Item = Found<'a>> {
        let candidates = self.cells().into_iter().flat_map(|cell| {
            let rank = |bound| set.count_by_score(|score| score < bound);
            set.range(rank(cell.scores().start)..rank(cell.scores().end))
        });
        candidates.filter_map(|(member, score)| {
            self.distance_m(Point::from_score(score)).map(|distance_m| Found { member, score, distance_m })
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wide_box_reaches_a_place_just_over_the_edge_of_a_cell() {
        let place = Point { longitude: -0.2, latitude: 60.0 };
        let set: SortedSet = [(&b"place"[..], place.score())].into_iter().collect();
        let shape = Shape::Box { half_width_m: 2_446_000.0, half_height_m: 1000.0 };
        let area = Area { center: Point { longitude: 44.5, latitude: 60.0 }, shape };
        assert!(area.distance_m(place).is_some());
        assert_eq!(area.search(&set).count(), 1);
    }

    #[test]
    fn a_search_finds_what_trying_every_member_finds() {
        let rng = &mut fastrand::Rng::with_seed(1);
        let mut total = 0;
        for _ in 0..600 {
            let center = Point { longitude: rng.f64() * 360.0 - 180.0, latitude: rng.f64() * 170.0 - 85.0 };
            let degrees = 200.0 * 0.5f64.powf(rng.f64() * 12.0);
            let mut near = |middle: f64| middle + (rng.f64() - 0.5) * 4.0 * degrees;
            let points = std::iter::repeat_with(|| Point {
                longitude: (near(center.longitude) + 180.0).rem_euclid(360.0) - 180.0,
                latitude: near(center.latitude).clamp(-85.0, 85.0),
            });
            let members: Vec<_> = points.take(100).enumerate().map(|(n, point)| ([n as u8], point.score())).collect();
            let set: SortedSet = members.iter().map(|(name, score)| (&name[..], *score)).collect();
            let [a, b] = [(); 2].map(|()| rng.f64() * degrees * 111_000.0);
            let vertices: Vec<_> = members[..5].iter().map(|&(_, score)| Point::from_score(score)).collect();
            let (circle, rectangle) = (Shape::Circle { radius_m: a }, Shape::Box { half_width_m: a, half_height_m: b });
            for (center, shape) in
                [(center, circle), (center, rectangle), (center_of(&vertices), Shape::Polygon(vertices))]
            {
                let area = Area { center, shape };
                let inside =
                    set.iter().filter(|&(_, score)| area.distance_m(Point::from_score(score)).is_some()).count();
                assert_eq!(area.search(&set).count(), inside, "{} {} {a} {b}", center.longitude, center.latitude);
                total += inside;
            }
        }
        assert!(total > 5000, "{total}");
    }
}
