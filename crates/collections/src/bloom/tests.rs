use super::*;
use crate::ValueType;

fn hash(number: u64) -> ItemHash {
    ItemHash::of(format!("item:{number}").as_bytes())
}

fn add_all(bloom: &mut Bloom, numbers: std::ops::Range<u64>) {
    for hash in numbers.map(hash) {
        if !bloom.contains(hash) {
            bloom.add(hash, bloom.next_shape().unwrap());
        }
    }
}

fn filled(capacity: u64, error_rate: f64, scales: bool, count: u64) -> Bloom {
    let growth = Growth { expansion: 2, scales };
    let mut bloom = Bloom::new(Shape::first(capacity, error_rate, growth).unwrap(), growth);
    add_all(&mut bloom, 0..count);
    bloom
}

#[test]
fn the_rate_of_false_positives_is_the_one_asked_for() {
    const TRIALS: u64 = 100_000;
    for (error_rate, capacity, scales) in
        [(0.1, 15_000, false), (0.01, 15_000, false), (0.002, 15_000, false), (0.01, 1000, true)]
    {
        let bloom = filled(capacity, error_rate, scales, 15_000);
        assert!((0..15_000).all(|number| bloom.contains(hash(number))));
        let found = (0..TRIALS).filter(|number| bloom.contains(hash(1 << 40 | number))).count();
        let ratio = found as f64 / TRIALS as f64 / error_rate;
        assert!((0.7..1.2).contains(&ratio), "{ratio} times {error_rate}");
        assert_eq!(bloom.sub_filters().len(), if scales { 4 } else { 1 });
    }
}

#[test]
fn a_copy_is_left_alone_and_chunks_carry_a_filter() {
    let mut bloom = filled(30_000, 0.001, true, 500);
    let (copy, bytes) = (bloom.share(), bloom.chunk(0));
    add_all(&mut bloom, 500..31_000);
    assert!(copy.chunk(0) == bytes && bloom.chunk(0) != bytes);

    let (mut loaded, mut offset) = (Layout::parse(&bloom.header()).unwrap().build(), 0);
    while let chunk @ [_, ..] = &bloom.chunk(offset)[..] {
        assert_eq!(loaded.check_chunk(offset, chunk.len() + 1), Err(BadChunk::Length));
        let chunk = &chunk[..chunk.len().min(20_000)];
        loaded.write_chunk(offset, chunk);
        offset += chunk.len();
    }
    assert_eq!(loaded.check_chunk(offset, 0), Err(BadChunk::Offset));
    assert_eq!((loaded.header(), loaded.heap_bytes()), (bloom.header(), bloom.heap_bytes()));
    assert!((0..31_000).all(|number| loaded.contains(hash(number))));
}

#[test]
fn a_damaged_header_is_refused_or_gives_a_filter_that_works() {
    let (rng, header) = (&mut fastrand::Rng::with_seed(1), filled(10, 0.01, true, 25).header());
    let mut refused = 0;
    for _ in 0..3000 {
        let mut header = header.clone();
        let place = rng.usize(..header.len());
        header[place] ^= 1 << rng.u8(..8);
        let Some(mut bloom) = Layout::parse(&header).map(Layout::build) else {
            refused += 1;
            continue;
        };
        if let Ok(next) = bloom.next_shape() {
            bloom.add(hash(1), next);
            assert!(bloom.contains(hash(1)));
        }
    }
    assert!(refused > 1500 && (0..header.len()).all(|len| Layout::parse(&header[..len]).is_none()), "{refused}");
}
