//! From messages to bytes.

use bytes::BufMut;

use super::*;
use crate::id::ID_BYTES;

/// Without a header the message is light. On a bus with TLS, a node's first port is the one for TLS.
pub fn encode(header: Option<&Header>, body: &Body, is_tls: bool) -> Bytes {
    let (gossip, extensions) = match body {
        Body::Heartbeat(_, heartbeat) => (&heartbeat.gossip[..], extensions(heartbeat)),
        _ => (&[][..], Vec::new()),
    };
    let number = match body {
        Body::Other(number) => *number,
        _ => body.kind().expect("the others have a kind") as u16,
    };
    let mut out = Vec::with_capacity(if header.is_some() { HEADER_BYTES + 128 * (gossip.len() + 1) } else { 128 });
    out.put_slice(SIGNATURE);
    out.put_u32(0);
    out.put_u16(VERSION);
    out.put_u16(header.map_or(0, |header| header.address.port(is_tls)));
    out.put_u16(if header.is_some() { number } else { number | LIGHT });
    out.put_u16(gossip.len() as u16);
    if let Some(header) = header {
        put_header(&mut out, header, extensions.len() as u16, is_tls);
    }
    gossip.iter().for_each(|entry| put_gossip(&mut out, entry, is_tls));
    for (number, data) in extensions {
        let padded_len = data.len().next_multiple_of(8);
        out.put_u32(8 + padded_len as u32);
        out.put_u16(number);
        out.put_u16(0);
        put_padded(&mut out, &data, padded_len);
    }
    match body {
        Body::Fail(id) => out.put_slice(id.as_bytes()),
        Body::Publish(Publication { channel, payload, .. }) => {
            out.put_u32(channel.len() as u32);
            out.put_u32(payload.len() as u32);
            out.put_slice(channel);
            out.put_slice(payload);
        }
        Body::Update(claim) => {
            out.put_u64(claim.config_epoch);
            out.put_slice(claim.owner.as_bytes());
            claim.slots.write_bitmap(&mut out);
        }
        Body::Heartbeat(..) | Body::VoteRequest | Body::Vote | Body::PauseRequest | Body::Other(_) => {}
    }
    let len = out.len() as u32;
    out[4..8].copy_from_slice(&len.to_be_bytes());
    out.into()
}

fn put_padded(out: &mut Vec<u8>, data: &[u8], len: usize) {
    out.put_slice(data);
    out.put_bytes(0, len - data.len());
}

fn put_ip(out: &mut Vec<u8>, ip: &str) {
    put_padded(out, &ip.as_bytes()[..ip.len().min(IP_BYTES - 1)], IP_BYTES);
}

fn put_header(out: &mut Vec<u8>, header: &Header, extensions: u16, is_tls: bool) {
    out.put_u64(header.current_epoch);
    out.put_u64(header.config_epoch);
    out.put_u64(header.offset);
    out.put_slice(header.sender.as_bytes());
    header.slots.write_bitmap(out);
    put_padded(out, header.primary.as_ref().map_or(&[], NodeId::as_bytes), ID_BYTES);
    put_ip(out, &header.address.ip);
    out.put_u16(extensions);
    out.put_bytes(0, RESERVED_BYTES);
    out.put_u16(header.address.port(!is_tls));
    out.put_u16(header.address.bus_port);
    out.put_u16(header.node_flags.bits());
    out.put_slice(&[header.is_down.into(), header.flags.bits(), 0, 0]);
}

fn put_gossip(out: &mut Vec<u8>, Gossip { id, ping_sent_s, pong_received_s, address, flags }: &Gossip, is_tls: bool) {
    out.put_slice(id.as_bytes());
    out.put_u32(*ping_sent_s);
    out.put_u32(*pong_received_s);
    put_ip(out, &address.ip);
    for number in [address.port(is_tls), address.bus_port, flags.bits(), address.port(!is_tls), 0] {
        out.put_u16(number);
    }
}

fn extensions(Heartbeat { names, shard, forgotten, .. }: &Heartbeat) -> Vec<(u16, Vec<u8>)> {
    let text = |number, name: &str| (!name.is_empty()).then(|| (number, [name.as_bytes(), &[0]].concat()));
    let port = |number, port: u16| (port != 0).then(|| (number, port.to_be_bytes().into()));
    let own = [
        text(extension::HOSTNAME, &names.hostname),
        text(extension::NODENAME, &names.nodename),
        shard.map(|shard| (extension::SHARD, shard.as_bytes().into())),
        text(extension::CLIENT_IPV4, &names.client_ipv4),
        text(extension::CLIENT_IPV6, &names.client_ipv6),
        port(extension::CLIENT_TCP_PORT, names.client_tcp_port),
        port(extension::CLIENT_TLS_PORT, names.client_tls_port),
    ];
    let forgotten =
        forgotten.iter().map(|(id, ttl_s)| (extension::FORGOTTEN, [id.as_bytes(), &ttl_s.to_be_bytes()].concat()));
    own.into_iter().flatten().chain(forgotten).collect()
}
