//! The data commands, a module a family.

mod connection;
mod keys;
mod list;
mod pubsub;
mod string;

use crate::Family;

pub const FAMILIES: &[Family] =
    &[connection::FAMILY, keys::FAMILY, keys::SERVER_FAMILY, list::FAMILY, pubsub::FAMILY, string::FAMILY];
