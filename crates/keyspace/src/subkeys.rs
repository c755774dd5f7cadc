//! The four kinds of notification that name the fields of a hash.

use crate::{DbIndex, EventClasses};

/// `length:bytes`, so that a list can hold any bytes.
fn counted(bytes: &[u8]) -> Vec<u8> {
    [format!("{}:", bytes.len()).as_bytes(), bytes].concat()
}

/// Gives `send` the channel and the payload of each message.
#[cold]
pub(crate) fn publish(
    classes: EventClasses,
    event: &str,
    db: DbIndex,
    key: &[u8],
    fields: &[&[u8]],
    mut send: impl FnMut(&[u8], &[u8]),
) {
    let event = event.as_bytes();
    let list = fields.iter().map(|field| counted(field)).collect::<Vec<_>>().join(&b',');
    let mut send = |kind: &str, subject: &[&[u8]], payload: &[&[u8]]| {
        send(&[format!("__{kind}@{}__:", db.0).as_bytes(), &subject.concat()].concat(), &payload.concat());
    };
    if classes.contains(EventClasses::SUBKEYSPACE) {
        send("subkeyspace", &[key], &[event, b"|", &list]);
    }
    if classes.contains(EventClasses::SUBKEYEVENT) {
        send("subkeyevent", &[event], &[&counted(key), b"|", &list]);
    }
    // A line break ends the key in this channel's name.
    if classes.contains(EventClasses::SUBKEYSPACE_ITEM) && !key.contains(&b'\n') {
        fields.iter().for_each(|field| send("subkeyspaceitem", &[key, b"\n", field], &[event]));
    }
    if classes.contains(EventClasses::SUBKEYSPACE_EVENT) {
        send("subkeyspaceevent", &[event, b"|", key], &[&list]);
    }
}
