//! GEOSEARCH and the GEORADIUS commands: their options and their replies.

use hawker_collections::SortedSet;

use super::area::{Area, Found, Shape, center_of};
use super::grid::Point;
use super::{place_of, read_point, unit_m, write_distance, write_point};
use crate::prelude::*;
use crate::{KeyPosition, KeyPositions, collection, number};

/// How a command gives its area.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Form {
    AroundPoint,
    AroundMember,
    /// With options, as GEOSEARCH does.
    Search,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Order {
    NearestFirst,
    FarthestFirst,
}

#[derive(Default)]
struct Query<'a> {
    /// The center, and the form in which it was given. That of a polygon is [`Form::Search`].
    center: Option<(Form, Point)>,
    shape: Option<Shape>,
    unit_m: f64,
    order: Option<Order>,
    count: Option<usize>,
    /// Whether the first `count` places found will do, in place of the nearest.
    takes_any: bool,
    with_distance: bool,
    with_score: bool,
    with_point: bool,
    destination: Option<&'a [u8]>,
    stores_distance: bool,
}

/// The source, and the key after the last STORE or STOREDIST.
pub fn find_radius_keys<const FIRST_OPTION: usize>(args: Args, positions: &mut KeyPositions) {
    positions.push(KeyPosition { index: 1, flags: KeyFlags::READS });
    let mut words = Words::from(args, FIRST_OPTION);
    while let Some(word) = words.next() {
        if (is(word, "store") || is(word, "storedist")) && words.next().is_some() {
            positions.truncate(1);
            positions.push(KeyPosition { index: args.len() - words.rest().len() - 1, flags: KeyFlags::OVERWRITES });
        }
    }
}

fn read_length(words: &mut Words, name: &'static str) -> CommandResult<f64> {
    number::parse_double(words.value()?).ok_or(CommandError::NotNumeric(name))
}

impl<'a> Query<'a> {
    fn read_center(&mut self, form: Form, words: &mut Words, set: Option<&SortedSet>) -> CommandResult {
        let point = match (form, set) {
            (Form::AroundPoint, _) => read_point(words)?,
            (_, Some(_)) => place_of(set, words.value()?).ok_or(CommandError::NoSuchPlace)?,
            // With no key there is nothing to find, but the other options are still checked.
            (_, None) => words.value().map(|_| Point::default())?,
        };
        self.center = Some((form, point));
        Ok(())
    }

    fn read_circle(&mut self, words: &mut Words) -> CommandResult {
        let radius = read_length(words, "radius")?;
        if radius < 0.0 {
            return Err(CommandError::NegativeRadius);
        }
        self.unit_m = unit_m(words.value()?)?;
        self.shape = Some(Shape::Circle { radius_m: radius * self.unit_m });
        Ok(())
    }

    fn read_box(&mut self, words: &mut Words) -> CommandResult {
        let (width, height) = (read_length(words, "width")?, read_length(words, "height")?);
        if width < 0.0 || height < 0.0 {
            return Err(CommandError::NegativeBox);
        }
        self.unit_m = unit_m(words.value()?)?;
        self.shape =
            Some(Shape::Box { half_width_m: width * self.unit_m / 2.0, half_height_m: height * self.unit_m / 2.0 });
        Ok(())
    }

    fn read_polygon(&mut self, words: &mut Words) -> CommandResult {
        let count = words.integer().ok().and_then(|count| i32::try_from(count).ok());
        let count = count.ok_or(CommandError::InvalidNumberOf("vertices"))?;
        if count < 3 || count as usize > words.rest().len() / 2 {
            return Err(CommandError::TooFewVertices);
        }
        let vertices = (0..count).map(|_| read_point(words)).collect::<CommandResult<Vec<_>>>()?;
        (self.center, self.unit_m) = (Some((Form::Search, center_of(&vertices))), 1.0);
        self.shape = Some(Shape::Polygon(vertices));
        Ok(())
    }

    /// Reads an option that only GEOSEARCH and GEOSEARCHSTORE have.
    fn read_search_option(&mut self, word: &[u8], words: &mut Words, set: Option<&SortedSet>) -> CommandResult {
        let (left, center) = (words.rest().len(), self.center.map(|(form, _)| form));
        if is(word, "frommember") && matches!(center, None | Some(Form::AroundMember)) {
            self.read_center(Form::AroundMember, words, set)
        } else if is(word, "fromlonlat") && left >= 2 && matches!(center, None | Some(Form::AroundPoint)) {
            self.read_center(Form::AroundPoint, words, set)
        } else if is(word, "byradius") && left >= 2 && matches!(self.shape, None | Some(Shape::Circle { .. })) {
            self.read_circle(words)
        } else if is(word, "bybox") && left >= 3 && matches!(self.shape, None | Some(Shape::Box { .. })) {
            self.read_box(words)
        } else if is(word, "bypolygon")
            && left >= 2
            && (center == Some(Form::Search) || (center.is_none() && self.shape.is_none()))
        {
            self.read_polygon(words)
        } else if is(word, "storedist") && self.destination.is_some() {
            self.stores_distance = true;
            Ok(())
        } else {
            Err(CommandError::Syntax)
        }
    }

    fn read_options(
        &mut self,
        mut words: Words<'a>,
        form: Form,
        may_store: bool,
        set: Option<&SortedSet>,
    ) -> CommandResult {
        while let Some(word) = words.next() {
            if is(word, "withdist") {
                self.with_distance = true;
            } else if is(word, "withhash") {
                self.with_score = true;
            } else if is(word, "withcoord") {
                self.with_point = true;
            } else if is(word, "any") {
                self.takes_any = true;
            } else if is(word, "asc") {
                self.order = Some(Order::NearestFirst);
            } else if is(word, "desc") {
                self.order = Some(Order::FarthestFirst);
            } else if is(word, "count") {
                let count = usize::try_from(words.integer()?).ok().filter(|&count| count > 0);
                self.count = Some(count.ok_or(CommandError::GeoCountNotPositive)?);
            } else if form == Form::Search {
                self.read_search_option(word, &mut words, set)?;
            } else if may_store && (is(word, "store") || is(word, "storedist")) {
                (self.destination, self.stores_distance) = (Some(words.value()?), is(word, "storedist"));
            } else {
                return Err(CommandError::Syntax);
            }
        }
        Ok(())
    }

    fn detail_count(&self) -> usize {
        usize::from(self.with_distance) + usize::from(self.with_score) + usize::from(self.with_point)
    }

    /// The area to search, once the options are seen to agree.
    fn area(&self, form: Form, command: &[u8]) -> CommandResult<Area> {
        if self.destination.is_some() && self.detail_count() > 0 {
            let name = if form == Form::Search { "GEOSEARCHSTORE" } else { "STORE option in GEORADIUS" };
            return Err(CommandError::StoreWithDetails(name));
        }
        let (_, center) = self.center.ok_or_else(|| CommandError::NoCenter(CommandError::excerpt(command)))?;
        let shape = self.shape.clone().ok_or_else(|| CommandError::NoShape(CommandError::excerpt(command)))?;
        if self.takes_any && self.count.is_none() {
            return Err(CommandError::AnyWithoutCount);
        }
        Ok(Area { center, shape })
    }

    fn find<'s>(&self, area: &Area, set: &'s SortedSet) -> Vec<Found<'s>> {
        let count = self.count.unwrap_or(usize::MAX);
        let mut found: Vec<_> = area.search(set).take(if self.takes_any { count } else { usize::MAX }).collect();
        match self.order.or((self.count.is_some() && !self.takes_any).then_some(Order::NearestFirst)) {
            Some(Order::NearestFirst) => found.sort_by(|a, b| a.distance_m.total_cmp(&b.distance_m)),
            Some(Order::FarthestFirst) => found.sort_by(|a, b| b.distance_m.total_cmp(&a.distance_m)),
            None => {}
        }
        found.truncate(count);
        found
    }

    fn write(&self, place: &Found, reply: &mut Reply) {
        if self.detail_count() > 0 {
            reply.array(1 + self.detail_count());
        }
        reply.bulk(place.member);
        if self.with_distance {
            write_distance(reply, place.distance_m / self.unit_m);
        }
        if self.with_score {
            reply.integer(place.score as i64);
        }
        if self.with_point {
            write_point(reply, Point::from_score(place.score));
        }
    }
}

pub fn search(db: &mut Context, args: Args, reply: &mut Reply, form: Form, may_store: bool) -> CommandResult {
    let (mut query, mut words) = (Query::default(), Words::from(args, 1));
    if form == Form::Search && may_store {
        query.destination = words.next();
    }
    let set = db.read::<SortedSet>(words.value()?)?;
    if form != Form::Search {
        query.read_center(form, &mut words, set)?;
        if form == Form::AroundMember && set.is_none() {
            // Redis does not look at the radius or its unit here.
            words.nth(1);
            query.shape = Some(Shape::Circle { radius_m: 0.0 });
        } else {
            query.read_circle(&mut words)?;
        }
    }
    query.read_options(words, form, may_store, set)?;
    let area = query.area(form, args.at(0))?;
    let found = set.map(|set| query.find(&area, set)).unwrap_or_default();

    if let Some(destination) = query.destination {
        let score = |place: &Found| if query.stores_distance { place.distance_m / query.unit_m } else { place.score };
        let result: SortedSet = found.iter().map(|place| (place.member, score(place))).collect();
        let event = if form == Form::Search { "geosearchstore" } else { "georadiusstore" };
        // Redis lacks this shape.
        if matches!(area.shape, Shape::Polygon(_)) {
            collection::log_sorted_set(db, destination, &result);
        }
        reply.integer(collection::store_collection(db, destination, result, event));
    } else {
        reply.array(found.len());
        found.iter().for_each(|place| query.write(place, reply));
    }
    Ok(())
}
