//! Finding a value again after the document has changed.

use hawker_collections::json::Value;

use super::path::Location;

/// The way to a value that lasts through other edits: each step is a member's label, or with none an element's index.
pub struct Route(Vec<(Box<[u8]>, u32)>);

impl Route {
    pub fn to(mut value: Value, location: &Location) -> Route {
        let step = |&ordinal: &u32| {
            let child = value.child(ordinal as usize).expect("it was matched");
            value = child.value;
            (child.label.into(), ordinal)
        };
        Route(location.iter().map(step).collect())
    }

    /// Where it leads now.
    pub fn follow<'v>(&self, mut value: Value<'v>) -> Option<(Location, Value<'v>)> {
        let step = |(label, index): &(Box<[u8]>, u32)| {
            let ordinal;
            (ordinal, value) = match &label[..] {
                [b'"', name @ .., b'"', b':'] => value.member(name)?,
                _ => (*index as usize, value.child(*index as usize).filter(|child| child.label.is_empty())?.value),
            };
            Some(ordinal as u32)
        };
        Some((self.0.iter().map(step).collect::<Option<_>>()?, value))
    }
}
