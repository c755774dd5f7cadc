//! The data commands, a module a family.

mod connection;
mod geo;
mod hashes;
mod keys;
mod list;
mod pubsub;
mod sets;
mod sort;
mod sorted_sets;
mod string;

use crate::Family;

pub const FAMILIES: &[Family] = &[
    connection::FAMILY,
    keys::FAMILY,
    keys::SERVER_FAMILY,
    list::FAMILY,
    pubsub::FAMILY,
    sets::FAMILY,
    hashes::FAMILY,
    sorted_sets::FAMILY,
    geo::FAMILY,
    sort::FAMILY,
    string::FAMILY,
];
