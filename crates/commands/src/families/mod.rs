//! The data commands, a module a family.

mod array;
mod bitmap;
mod bloom;
mod cluster;
mod connection;
mod geo;
mod hashes;
mod hyperloglog;
pub(crate) mod json;
pub(crate) mod keys;
pub(crate) mod list;
mod pubsub;
mod sets;
mod sort;
mod sorted_sets;
pub(crate) mod stream;
mod string;

pub use self::cluster::{refuse_in_cluster, require_cluster_mode};
pub use self::keys::encoding_of;
pub use self::keys::migrate::{Delivery, Export, Migration};
use crate::Family;

pub const FAMILIES: &[Family] = &[
    connection::FAMILY,
    bitmap::FAMILY,
    cluster::FAMILY,
    hyperloglog::FAMILY,
    keys::FAMILY,
    keys::transfer::FAMILY,
    keys::SERVER_FAMILY,
    list::FAMILY,
    pubsub::FAMILY,
    sets::FAMILY,
    hashes::FAMILY,
    sorted_sets::FAMILY,
    geo::FAMILY,
    sort::FAMILY,
    stream::FAMILY,
    string::FAMILY,
    array::FAMILY,
    json::FAMILY,
    bloom::FAMILY,
];
