use fastrand::Rng;
use hawker_resp::{Limits, OwnedArgs, encode_request, parse_integer};

use crate::feed::{Outcome, parse_in_pieces};

fn parse_whole(input: &[u8], limits: &Limits) -> Outcome {
    parse_in_pieces(input, limits, || usize::MAX)
}

fn describe(input: &str, limits: &Limits) -> String {
    let outcome = parse_whole(input.as_bytes(), limits);
    assert_eq!(parse_in_pieces(input.as_bytes(), limits, || 1), outcome);
    match outcome {
        (_, _, Some(error)) => error.to_string().replace("Protocol error: ", "! "),
        (requests, _, None) => format!("{requests:?}"),
    }
}

#[test]
fn requests_and_errors_are_those_of_redis() {
    let long = "1".repeat(70_000);
    for (input, expected) in [
        ("*2\r\n$3\r\nGET\r\n$0\r\n\r\n", r#"[["GET", ""]]"#),
        ("*0\r\n*-10\r\n\r\n \n", "[[], [], [], []]"),
        ("*2147483647\r\n$536870912\r\nabc", "[]"),
        ("set  k\t\"a\\x41\\n\\\"\" 'it\\'s\\n' x\"y z\"\r\n", r#"[["set", "k", "aA\n\"", "it\'s\\n", "xy z"]]"#),
        ("set \"a\"b\r\n", "! unbalanced quotes in request"),
        ("set 'a\r\n", "! unbalanced quotes in request"),
        ("*2147483648\r\n", "! invalid multibulk length"),
        ("*01\r\n", "! invalid multibulk length"),
        ("*1\r\nfoo\r\n", "! expected '$', got 'f'"),
        ("*1\r\n*1\r\n", "! expected '$', got '*'"),
        ("*1\r\n$-1\r\n", "! invalid bulk length"),
        ("*1\r\n$536870913\r\n", "! invalid bulk length"),
        (&long, "! too big inline request"),
        (&format!("\0\n{long}"), "! too big inline request"),
        (&format!("*{long}"), "! too big mbulk count string"),
        (&format!("*1\r\n${long}"), "! too big bulk count string"),
    ] {
        assert_eq!(describe(input, &Limits::default()), expected, "{input:.40?}");
    }
}

#[test]
fn limits_are_applied() {
    let strict = Limits { unauthenticated: true, ..Limits::default() };
    assert_eq!(describe("*11\r\n", &strict), "! unauthenticated multibulk length");
    assert_eq!(describe("*1\r\n$16385\r\n", &strict), "! unauthenticated bulk length");
    let loose = Limits { bulk_bytes: u64::MAX, ..Limits::default() };
    assert_eq!(describe("*1\r\n$4294967296\r\n", &loose), "! invalid bulk length");
}

fn noise(rng: &mut Rng) -> u8 {
    rng.choice(*b"**$$\r\r\n\n0129- \"'\\xa\0\xff").unwrap()
}

#[test]
fn any_split_gives_the_same_result() {
    let limits = Limits::default();
    for seed in 0..2000 {
        let rng = &mut Rng::with_seed(seed);
        let (mut input, mut sent) = (Vec::new(), Vec::new());
        for _ in 0..rng.usize(1..5) {
            let mut words = OwnedArgs::default();
            for _ in 0..rng.usize(0..12) {
                let longest = rng.choice([2, 12, 120]).unwrap();
                words.push(&(0..rng.usize(0..longest)).map(|_| noise(rng)).collect::<Vec<_>>());
            }
            if rng.bool() {
                encode_request(&mut input, words.args());
            } else {
                input.extend(words.args().iter().flat_map(|word| format!("\"{}\" ", word.escape_ascii()).into_bytes()));
                input.extend(b"\r\n");
            }
            sent.push(words);
        }
        assert_eq!(parse_in_pieces(&input, &limits, || rng.usize(1..20)), (sent, input.len(), None), "seed {seed}");

        for _ in 0..rng.usize(1..4) {
            let index = rng.usize(..input.len());
            input[index] = noise(rng);
        }
        assert_eq!(parse_in_pieces(&input, &limits, || rng.usize(1..4)), parse_whole(&input, &limits), "seed {seed}");
    }
}

#[test]
fn only_the_canonical_spelling_is_an_integer() {
    let edges = [i128::from(i64::MIN), i64::MAX.into(), u64::MAX.into(), 0, 10i128.pow(19)];
    let numbers = edges.into_iter().flat_map(|edge| edge - 2..edge + 3).map(|number| number.to_string());
    for text in numbers.chain(["", "-", "-0", "+1", "01", " 1", "1 ", "1.0", "1:"].map(String::from)) {
        let expected = text.parse::<i64>().ok().filter(|number| number.to_string() == text);
        assert_eq!(parse_integer(text.as_bytes()), expected, "{text:?}");
    }
}
