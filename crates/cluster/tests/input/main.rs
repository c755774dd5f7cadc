//! The bytes that a node takes from outside: messages of the bus, and its file.

mod feed;

use std::sync::Arc;

use fastrand::Rng;
use feed::{feed, file, id};
use hawker_cluster::wire::*;
use hawker_cluster::{Action, Cluster, DamagedFile, NodeId, SlotSet, Time};
use hawker_config::Config;

fn node(rng: &mut Rng) -> NodeId {
    NodeId::parse(id(rng.u8(1..=5)).as_bytes()).unwrap()
}

fn slots(rng: &mut Rng) -> SlotSet {
    rng.choice([0..0, 0..100, 50..200, 100..16384, 0..16384]).unwrap().collect()
}

fn epoch(rng: &mut Rng) -> u64 {
    if rng.u8(..50) == 0 { u64::MAX } else { rng.u64(..8) }
}

fn address(rng: &mut Rng) -> Address {
    let ip = rng.choice(["", "127.0.0.1", "::1"]).unwrap().into();
    Address { ip, tcp_port: rng.u16(..), tls_port: rng.u16(..), bus_port: rng.u16(..) }
}

/// Well formed, about the nodes of [`file`], and otherwise without sense.
fn message(rng: &mut Rng) -> Message {
    let flags = |rng: &mut Rng| NodeFlags::from_bits_truncate(rng.u16(..) & rng.u16(..));
    let header = Header {
        sender: node(rng),
        current_epoch: epoch(rng),
        config_epoch: epoch(rng),
        offset: rng.u64(..9),
        slots: slots(rng),
        primary: rng.bool().then(|| node(rng)),
        address: address(rng),
        node_flags: flags(rng) | NodeFlags::TAKES_LIGHT,
        is_down: rng.bool(),
        flags: MessageFlags::from_bits_truncate(rng.u8(..)) | MessageFlags::EXTENSIONS,
    };
    let gossip = |rng: &mut Rng| {
        let (id, address, flags) = (node(rng), address(rng), flags(rng));
        Gossip { id, ping_sent_s: rng.u32(..), pong_received_s: rng.u32(..), address, flags }
    };
    let body = match rng.u8(..14) {
        0 => Body::Fail(node(rng)),
        1 => Body::VoteRequest,
        2 => Body::Vote,
        3 => Body::PauseRequest,
        4 | 5 => Body::Update(Claim { owner: node(rng), config_epoch: epoch(rng), slots: slots(rng) }),
        6 => {
            let body =
                Body::Publish(Publication { channel: "c".into(), payload: "text".into(), is_sharded: rng.bool() });
            return Message { header: rng.bool().then_some(header), body };
        }
        _ => {
            let heartbeat = Heartbeat {
                gossip: (0..rng.usize(..4)).map(|_| gossip(rng)).collect(),
                names: Names {
                    hostname: "h".repeat(rng.usize(..20)),
                    client_tcp_port: rng.u16(..2),
                    ..Names::default()
                },
                shard: rng.bool().then(|| node(rng)),
                forgotten: (0..rng.usize(..10) / 9).map(|_| (node(rng), epoch(rng))).collect(),
            };
            Body::Heartbeat(rng.choice([Kind::Ping, Kind::Pong, Kind::Meet]).unwrap(), heartbeat)
        }
    };
    Message { header: Some(header), body }
}

fn damage(rng: &mut Rng, mut bytes: Vec<u8>) -> Vec<u8> {
    for _ in 0..rng.usize(1..4) {
        // Most of a header is its slots.
        let index =
            if bytes.len() > 2200 && rng.bool() { rng.usize(2200..bytes.len()) } else { rng.usize(..bytes.len()) };
        bytes[index] = if rng.bool() { rng.u8(..) } else { bytes[rng.usize(..bytes.len())] };
    }
    bytes
}

#[test]
fn a_message_comes_back_as_it_was_and_a_part_of_it_does_not() {
    let rng = &mut Rng::with_seed(1);
    for _ in 0..2000 {
        let (message, is_tls) = (message(rng), rng.bool());
        let bytes = encode(message.header.as_ref(), &message.body, is_tls);
        assert_eq!((message_len(&bytes, 0), decode(&bytes, is_tls)), (Ok(Some(bytes.len())), Ok(message)));
        let mut part = bytes[..rng.usize(16..bytes.len())].to_vec();
        let len = part.len() as u32;
        part[4..8].copy_from_slice(&len.to_be_bytes());
        assert_eq!(decode(&part, is_tls), Err(Malformed::Length));
    }
}

#[test]
fn no_sequence_of_messages_breaks_a_node() {
    for seed in 0..1500 {
        let rng = &mut Rng::with_seed(seed);
        let inputs = (0..20).map(|_| {
            let Message { header, body } = message(rng);
            let bytes = encode(header.as_ref(), &body, false).to_vec();
            if rng.u8(..8) == 0 { damage(rng, bytes) } else { bytes }
        });
        let inputs: Vec<_> = inputs.collect();
        feed(file(rng.u8(1..=4)).as_bytes(), &inputs.iter().map(Vec::as_slice).collect::<Vec<_>>());
    }
}

#[test]
fn no_file_breaks_a_node() {
    let rng = &mut Rng::with_seed(1);
    let whole = file(1).replacen("0-99", &format!("0-99 [5->-{0}] [200-<-{0}]", id(2)), 1) + "vars currentEpoch 9\n";
    (0..5000).for_each(|_| feed(&damage(rng, whole.clone().into()), &[]));
}

fn start(file: &str) -> Result<Cluster, DamagedFile> {
    Cluster::new(
        Arc::new(Config { proto_max_bulk_len: 4 << 20, ..Config::default() }),
        file.as_bytes(),
        1,
        Time::default(),
    )
}

#[test]
fn a_file_that_contradicts_itself_is_refused() {
    let refusal = |file: String| start(&file).err();
    assert_eq!(refusal(file(1)), None);
    assert_eq!(refusal(file(0)), Some(DamagedFile::Myself));
    assert_eq!(refusal(file(1).replace("100-", "99-")), Some(DamagedFile::Line(2)));
    assert_eq!(refusal(file(1) + "vars currentEpoch"), Some(DamagedFile::Line(5)));
}

#[test]
fn only_a_member_may_send_a_long_message_and_only_a_published_one() {
    let is_closed = |is_member: bool, kind: Kind, len: u32| {
        let mut node = start(&file(1)).unwrap();
        let link = node.handle_accepted([127, 0, 0, 1].into(), [127, 0, 0, 1].into()).unwrap();
        if is_member {
            let header = std::iter::repeat_with({
                let mut rng = Rng::with_seed(1);
                move || message(&mut rng)
            });
            let header = header.filter_map(|message| message.header).find(|header| header.sender.to_string() == id(2));
            node.handle_input(link, &encode(header.as_ref(), &Body::Vote, false));
        }
        node.handle_input(link, &[&b"RCmb"[..], &len.to_be_bytes(), &[0, 1, 0, 0, 0, kind as u8, 0, 0]].concat());
        std::iter::from_fn(|| node.poll_action()).any(|action| matches!(action, Action::Close(_)))
    };
    assert!(!is_closed(true, Kind::Publish, 8 << 20) && !is_closed(false, Kind::Ping, 2 << 20));
    assert!(is_closed(true, Kind::Publish, 11 << 20) && is_closed(true, Kind::Ping, 3 << 20));
    assert!(is_closed(false, Kind::Publish, 3 << 20));
}

#[test]
fn a_link_that_is_not_read_is_closed_at_its_limit() {
    let config = Arc::new(Config { cluster_link_sendbuf_limit: 100_000, ..Config::default() });
    let mut node = Cluster::new(config, file(1).as_bytes(), 1, Time::default()).unwrap();
    node.handle_timeout();
    (0..100).for_each(|_| node.publish(Publication { channel: "c".into(), payload: "text".into(), is_sharded: true }));
    let (mut sent_bytes, mut closed) = (0, 0);
    while let Some(action) = node.poll_action() {
        sent_bytes += if let Action::Send(_, bytes) = &action { bytes.len() } else { 0 };
        closed += usize::from(matches!(action, Action::Close(_)));
    }
    assert!((100_000..103_000).contains(&sent_bytes) && closed == 1, "{sent_bytes} bytes, {closed} links");
}
