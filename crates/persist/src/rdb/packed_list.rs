//! A long list in Redis's own form: nodes of many elements, which compress where single elements would not.

use hawker_collections::List;
use hawker_collections::cold::Unreadable;
use hawker_resp::parse_integer;

use super::compact::Listpack;
use super::encode::Encoder;

/// The two kinds of node: one element, or a listpack.
pub(super) const PLAIN: u64 = 1;
pub(super) const PACKED: u64 = 2;
/// A shorter list is not worth it.
pub(super) const LEN_MIN: usize = 1000;
const NODE_BYTES: usize = 16 << 10;

/// The encoder must have no sink, since the count of nodes comes before them.
pub(super) fn write(encoder: &mut Encoder, list: &List) -> Result<(), Unreadable> {
    let (start, mut node, mut node_count) = (encoder.out.len(), Listpack::default(), 0);
    let mut add_node = |kind: u64, bytes: &[u8]| {
        encoder.number(kind);
        encoder.string(bytes);
        node_count += 1;
    };
    list.for_each(|element| {
        if node.byte_len() > 0 && node.byte_len() + element.len() > NODE_BYTES {
            add_node(PACKED, &std::mem::take(&mut node).finish());
        }
        match parse_integer(element) {
            Some(value) => node.integer(value),
            None if element.len() > NODE_BYTES => add_node(PLAIN, element),
            None => node.text(element),
        }
    })?;
    if node.byte_len() > 0 {
        add_node(PACKED, &node.finish());
    }
    let end = encoder.out.len();
    encoder.number(node_count);
    let count_len = encoder.out.len() - end;
    encoder.out[start..].rotate_right(count_len);
    Ok(())
}
