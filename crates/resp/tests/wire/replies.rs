use hawker_resp::{Frame, Protocol, Reply, format_double, frame_len};

fn one_of_each(protocol: Protocol) -> Vec<u8> {
    let mut out = Vec::new();
    let mut reply = Reply::new(&mut out, protocol);
    let start = reply.mark();
    reply.error("ERR a\r\n+b");
    reply.map(1);
    reply.integer(-100);
    reply.double(1.5);
    let before_mistake = reply.mark();
    reply.ok();
    reply.rewind(before_mistake);
    reply.set(2);
    reply.null();
    reply.null_array();
    reply.push(2);
    reply.boolean(true);
    reply.verbatim(b"0123\r\n6789");
    reply.insert_array(start, 4);
    out
}

#[test]
fn each_protocol_has_its_own_encoding() {
    assert_eq!(
        one_of_each(Protocol::Resp2),
        b"*4\r\n-ERR a  +b\r\n*2\r\n:-100\r\n$3\r\n1.5\r\n*2\r\n$-1\r\n*-1\r\n*2\r\n:1\r\n$10\r\n0123\r\n6789\r\n"
    );
    assert_eq!(
        one_of_each(Protocol::Resp3),
        b"*4\r\n-ERR a  +b\r\n%1\r\n:-100\r\n,1.5\r\n~2\r\n_\r\n_\r\n>2\r\n#t\r\n=14\r\ntxt:0123\r\n6789\r\n"
    );
}

#[test]
fn a_reply_is_decoded_once_it_is_whole() {
    let mut bytes = one_of_each(Protocol::Resp3);
    let len = bytes.len();
    for cut in 0..len {
        assert_eq!((Frame::decode(&bytes[..cut]), frame_len(&bytes[..cut])), (Ok(None), None));
    }
    bytes.extend(b"+next\r\n");
    let expected = Frame::Array(vec![
        Frame::Error("ERR a  +b".into()),
        Frame::Map(vec![(Frame::Integer(-100), Frame::Double(1.5))]),
        Frame::Set(vec![Frame::Null, Frame::Null]),
        Frame::Push(vec![Frame::Boolean(true), Frame::Verbatim(b"0123\r\n6789".into())]),
    ]);
    assert_eq!((Frame::decode(&bytes), frame_len(&bytes)), (Ok(Some((expected, len))), Some(len)));
}

#[test]
fn malformed_replies_are_errors() {
    for input in ["?\r\n", "+a\n", ":x\r\n", "$1\r\nabc", "*-2\r\n", "#x\r\n", &("*1\r\n".repeat(999) + "_\r\n")] {
        assert!(Frame::decode(input.as_bytes()).is_err(), "{input:.20?}");
    }
}

#[test]
fn doubles_are_laid_out_as_in_redis() {
    for text in [
        "0",
        "-0",
        "inf",
        "-inf",
        "nan",
        "3",
        "-1.5",
        "0.1",
        "0.000001",
        "1e-7",
        "1.234e-5",
        "0.0012345678",
        "1.2345678e-4",
        "1000000000000000000",
        "1e+19",
        "12345678901234567000",
        "1.23451234567e+4",
        "1.7976931348623157e+308",
        "5e-324",
    ] {
        assert_eq!(&*format_double(text.parse().unwrap()), text);
    }
}

#[test]
fn doubles_read_back_exactly() {
    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..20_000 {
        for value in [f64::from_bits(rng.u64(..)), -rng.f64() * 10f64.powi(rng.i32(-9..26))] {
            assert!(value.is_nan() || format_double(value).parse() == Ok(value), "{value:e}");
        }
    }
}
