//! Places, kept in a sorted set under scores that encode where they are.

mod area;
mod grid;
mod search;

use grid::Point;
use hawker_collections::SortedSet;
use search::{Form, search};

use super::sorted_sets::add::{self, Options};
use hawker_resp::format_fixed;

use crate::prelude::*;
use crate::{Begin, number};

const STORE: Flags = flags!(Flags: WRITE | DENYOOM);

const fn radius_keys(first_option: usize) -> [KeySpec; 3] {
    let key = KeySpec::at(0, KeyFlags::OVERWRITES);
    [
        KeySpec::READ[0],
        KeySpec { begin: Begin::Keyword { keyword: "STORE", from: first_option }, ..key },
        KeySpec { begin: Begin::Keyword { keyword: "STOREDIST", from: first_option }, ..key },
    ]
}

macro_rules! radius_syntax {
    ($center:literal, $store:literal) => {
        concat!(
            "key ",
            $center,
            " radius:double <M|KM|FT|MI> [WITHCOORD] [WITHDIST] [WITHHASH] ",
            "[COUNT count:int [ANY]] [ASC|DESC]",
            $store
        )
    };
}

macro_rules! search_syntax {
    ($keys:literal, $options:literal) => {
        concat!(
            $keys,
            " <<FROMMEMBER member|FROMLONLAT longitude:double latitude:double>",
            " <BYRADIUS radius:double <M|KM|FT|MI>|BYBOX width:double height:double <M|KM|FT|MI>>",
            "|BYPOLYGON num-vertices:int longitude:double latitude:double [longitude:double latitude:double ...]>",
            " [ASC|DESC] [COUNT count:int [ANY]] ",
            $options
        )
    };
}

pub const FAMILY: Family = Family {
    name: "geo",
    acl: Acl::GEO,
    commands: &[
        Command::new("geoadd", -5, STORE, geoadd).keys(KeySpec::UPDATE).docs(
            "3.2.0",
            "key [NX|XX] [CH] longitude:double latitude:double member [longitude:double latitude:double member ...]",
            "Adds named places, or moves them.",
        ),
        Command::new("geopos", -2, Flags::READONLY, geopos).keys(KeySpec::READ).docs(
            "3.2.0",
            "key [member [member ...]]",
            "Tells where places are.",
        ),
        Command::new("geohash", -2, Flags::READONLY, geohash).keys(KeySpec::READ).docs(
            "3.2.0",
            "key [member [member ...]]",
            "Gives the standard geohash of each place.",
        ),
        Command::new("geodist", -4, Flags::READONLY, geodist).keys(KeySpec::READ).docs(
            "3.2.0",
            "key member1 member2 [M|KM|FT|MI]",
            "Measures how far apart two places are.",
        ),
        Command::new("geosearch", -7, Flags::READONLY, |db, args, reply| search(db, args, reply, Form::Search, false))
            .keys(KeySpec::READ)
            .docs(
                "6.2.0",
                search_syntax!("key", "[WITHCOORD] [WITHDIST] [WITHHASH]"),
                "Lists the places in a circle, a box or a polygon.",
            ),
        Command::new("geosearchstore", -8, STORE, |db, args, reply| search(db, args, reply, Form::Search, true))
            .keys(&[KeySpec::at(1, KeyFlags::OVERWRITES), KeySpec::at(2, KeyFlags::READS)])
            .docs(
                "6.2.0",
                search_syntax!("destination:key source:key", "[STOREDIST]"),
                "Stores the places in a circle, a box or a polygon.",
            ),
        Command::new("georadius", -6, STORE, |db, args, reply| search(db, args, reply, Form::AroundPoint, true))
            .keys(&radius_keys(6))
            .key_finder(search::find_radius_keys::<6>)
            .docs(
                "3.2.0",
                radius_syntax!("longitude:double latitude:double", " [STORE key|STOREDIST key]"),
                "Lists or stores the places near a point.",
            ),
        Command::new("georadius_ro", -6, Flags::READONLY, |db, args, reply| {
            search(db, args, reply, Form::AroundPoint, false)
        })
        .keys(KeySpec::READ)
        .docs(
            "3.2.10",
            radius_syntax!("longitude:double latitude:double", ""),
            "Lists the places near a point.",
        ),
        Command::new("georadiusbymember", -5, STORE, |db, args, reply| {
            search(db, args, reply, Form::AroundMember, true)
        })
        .keys(&radius_keys(5))
        .key_finder(search::find_radius_keys::<5>)
        .docs(
            "3.2.0",
            radius_syntax!("member", " [STORE key|STOREDIST key]"),
            "Lists or stores the places near another.",
        ),
        Command::new("georadiusbymember_ro", -5, Flags::READONLY, |db, args, reply| {
            search(db, args, reply, Form::AroundMember, false)
        })
        .keys(KeySpec::READ)
        .docs("3.2.10", radius_syntax!("member", ""), "Lists the places near another."),
    ],
};

fn read_point(words: &mut Words) -> CommandResult<Point> {
    let point = Point { longitude: number::double(words.value()?)?, latitude: number::double(words.value()?)? };
    if !point.is_on_the_map() {
        return Err(CommandError::OffTheMap(format!("{:.6},{:.6}", point.longitude, point.latitude).into()));
    }
    Ok(point)
}

/// The meters in a unit.
fn unit_m(name: &[u8]) -> CommandResult<f64> {
    const UNITS: [(&str, f64); 4] = [("m", 1.0), ("km", 1000.0), ("ft", 0.3048), ("mi", 1609.34)];
    UNITS.iter().find(|(unit, _)| is(name, unit)).map(|&(_, meters)| meters).ok_or(CommandError::UnknownUnit)
}

fn place_of(set: Option<&SortedSet>, member: &[u8]) -> Option<Point> {
    set?.score(member).map(Point::from_score)
}

fn write_point(reply: &mut Reply, point: Point) {
    reply.array(2);
    for degrees in [point.longitude, point.latitude] {
        reply.double_text(format_fixed(degrees, 17).trim_end_matches('0').trim_end_matches('.'));
    }
}

fn write_distance(reply: &mut Reply, distance: f64) {
    if distance.is_finite() {
        reply.bulk(format_fixed(distance, 4).as_bytes())
    } else {
        reply.bulk(distance.to_string().as_bytes())
    }
}

fn geoadd(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let mut words = Words::from(args, 2);
    let options = (Options::NX | Options::XX | Options::CH).read(&mut words);
    let len = words.rest().len();
    if len == 0 || !len.is_multiple_of(3) || options.contains(Options::NX | Options::XX) {
        return Err(CommandError::Syntax);
    }
    let mut places = Vec::with_capacity(len / 3);
    for _ in 0..len / 3 {
        let score = read_point(&mut words)?.score();
        places.push((words.value()?, score));
    }
    add::add(db, args.at(1), options, &places, reply)
}

/// Begins the reply of a command that answers for each member, and gives their places.
fn each_place<'a>(db: &'a mut View, args: Args<'a>, reply: &mut Reply) -> CommandResult<Vec<Option<Point>>> {
    let set = db.read::<SortedSet>(args.at(1))?;
    reply.array(args.len() - 2);
    Ok(args.slice(2..).iter().map(|member| place_of(set, member)).collect())
}

fn geopos(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    for place in each_place(db, args, reply)? {
        match place {
            Some(point) => write_point(reply, point),
            None => reply.null_array(),
        }
    }
    Ok(())
}

fn geohash(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    for place in each_place(db, args, reply)? {
        reply.optional_bulk(place.map(Point::geohash).as_ref().map(|hash| &hash[..]));
    }
    Ok(())
}

fn geodist(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    if args.len() > 5 {
        return Err(CommandError::Syntax);
    }
    let unit_m = args.get(4).map_or(Ok(1.0), unit_m)?;
    let set = db.read::<SortedSet>(args.at(1))?;
    match place_of(set, args.at(2)).zip(place_of(set, args.at(3))) {
        Some((from, to)) => write_distance(reply, from.meters_to(to) / unit_m),
        None => reply.null(),
    }
    Ok(())
}
