//! From bytes to messages. Nothing is allocated for a count or a length before its bytes have been seen.

use super::*;
use crate::id::ID_BYTES;
use crate::node::is_plain;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Malformed {
    #[error("it is not a message of the cluster bus")]
    Signature,
    #[error("it is of version {0} of the bus")]
    Version(u16),
    #[error("its length of {0} bytes is over the limit")]
    TooLong(usize),
    #[error("its length does not fit its contents")]
    Length,
    #[error("it has an invalid node id")]
    Id,
    #[error("it has an invalid address")]
    Address,
}

/// The length of the message that `input` begins, once that is known. A published one may have `publish_bytes_max` more
/// than the others.
pub fn message_len(input: &[u8], publish_bytes_max: usize) -> Result<Option<usize>, Malformed> {
    let Some(prefix) = input.get(..PREFIX_BYTES) else { return Ok(None) };
    let Prefix { len, number, .. } = Reader(prefix).prefix()?;
    let carries_data = [Kind::Publish, Kind::ShardPublish, Kind::Module].iter().any(|&kind| kind as u16 == number);
    match len {
        ..PREFIX_BYTES => Err(Malformed::Length),
        _ if len.saturating_sub(CONTROL_BYTES_MAX) > if carries_data { publish_bytes_max } else { 0 } => {
            Err(Malformed::TooLong(len))
        }
        _ => Ok(Some(len)),
    }
}

/// Decodes one whole message. On a bus with TLS, a node's first port is the one for TLS.
pub fn decode(input: &[u8], is_tls: bool) -> Result<Message, Malformed> {
    let mut reader = Reader(input);
    let prefix = reader.prefix()?;
    if prefix.len != input.len() {
        return Err(Malformed::Length);
    }
    let (header, extensions) = (!prefix.is_light).then(|| reader.header(prefix.port, is_tls)).transpose()?.unzip();
    let body = match (Kind::ALL.get(usize::from(prefix.number)).map(|(kind, _)| *kind), &header) {
        (Some(kind @ (Kind::Publish | Kind::ShardPublish)), _) => {
            let (channel_len, payload_len) = (reader.u32()? as usize, reader.u32()? as usize);
            let (channel, payload) = (reader.take(channel_len)?, reader.take(payload_len)?);
            let [channel, payload] = [channel, payload].map(Bytes::copy_from_slice);
            Body::Publish(Publication { channel, payload, is_sharded: kind == Kind::ShardPublish })
        }
        (None | Some(Kind::Module), _) | (_, None) => return Ok(Message { header, body: Body::Other(prefix.number) }),
        (Some(kind @ (Kind::Ping | Kind::Pong | Kind::Meet)), Some(header)) => {
            let gossip = (0..prefix.gossip_count).map(|_| reader.gossip(is_tls)).collect::<Result<_, _>>()?;
            let mut heartbeat = Heartbeat { gossip, ..Heartbeat::default() };
            for _ in 0..extensions.filter(|_| header.flags.contains(MessageFlags::EXTENSIONS)).unwrap_or(0) {
                reader.extension(header, &mut heartbeat)?;
            }
            Body::Heartbeat(kind, heartbeat)
        }
        (Some(Kind::Fail), _) => Body::Fail(reader.id()?),
        (Some(Kind::VoteRequest), _) => Body::VoteRequest,
        (Some(Kind::Vote), _) => Body::Vote,
        (Some(Kind::PauseRequest), _) => Body::PauseRequest,
        (Some(Kind::Update), _) => {
            Body::Update(Claim { config_epoch: reader.u64()?, owner: reader.id()?, slots: reader.slots()? })
        }
    };
    if reader.0.is_empty() { Ok(Message { header, body }) } else { Err(Malformed::Length) }
}

struct Prefix {
    len: usize,
    port: u16,
    number: u16,
    is_light: bool,
    gossip_count: u16,
}

struct Reader<'a>(&'a [u8]);

impl<'a> Reader<'a> {
    fn take(&mut self, len: usize) -> Result<&'a [u8], Malformed> {
        self.0.split_off(..len).ok_or(Malformed::Length)
    }

    fn array<const N: usize>(&mut self) -> Result<&'a [u8; N], Malformed> {
        Ok(self.take(N)?.try_into().expect("it has that length"))
    }

    fn u16(&mut self) -> Result<u16, Malformed> {
        self.array().copied().map(u16::from_be_bytes)
    }

    fn u32(&mut self) -> Result<u32, Malformed> {
        self.array().copied().map(u32::from_be_bytes)
    }

    fn u64(&mut self) -> Result<u64, Malformed> {
        self.array().copied().map(u64::from_be_bytes)
    }

    fn id(&mut self) -> Result<NodeId, Malformed> {
        NodeId::parse(self.take(ID_BYTES)?).ok_or(Malformed::Id)
    }

    fn slots(&mut self) -> Result<SlotSet, Malformed> {
        self.array().map(SlotSet::from_bitmap)
    }

    fn ip(&mut self) -> Result<String, Malformed> {
        name(self.take(IP_BYTES)?).ok_or(Malformed::Address)
    }

    fn prefix(&mut self) -> Result<Prefix, Malformed> {
        if self.array()? != SIGNATURE {
            return Err(Malformed::Signature);
        }
        let (len, version, port, kind) = (self.u32()? as usize, self.u16()?, self.u16()?, self.u16()?);
        if version != VERSION {
            return Err(Malformed::Version(version));
        }
        Ok(Prefix { len, port, number: kind & !LIGHT, is_light: kind & LIGHT != 0, gossip_count: self.u16()? })
    }

    /// With the number of extensions.
    fn header(&mut self, port: u16, is_tls: bool) -> Result<(Header, u16), Malformed> {
        let (current_epoch, config_epoch, offset) = (self.u64()?, self.u64()?, self.u64()?);
        let (sender, slots, primary) = (self.id()?, self.slots()?, self.array::<ID_BYTES>()?);
        let primary = (*primary != [0; ID_BYTES]).then(|| NodeId::parse(primary).ok_or(Malformed::Id)).transpose()?;
        let (ip, extensions, _) = (self.ip()?, self.u16()?, self.take(RESERVED_BYTES)?);
        let (second_port, bus_port, node_flags) = (self.u16()?, self.u16()?, self.u16()?);
        let &[state, flags, _, _] = self.array()?;
        let header = Header {
            sender,
            current_epoch,
            config_epoch,
            // The peers' offsets are signed, and one that is not known is negative.
            offset: offset.cast_signed().max(0).cast_unsigned(),
            slots,
            primary,
            address: address(ip, [port, second_port], bus_port, is_tls),
            node_flags: NodeFlags::from_bits_truncate(node_flags),
            is_down: state != 0,
            flags: MessageFlags::from_bits_truncate(flags),
        };
        Ok((header, extensions))
    }

    fn gossip(&mut self, is_tls: bool) -> Result<Gossip, Malformed> {
        let (id, ping_sent_s, pong_received_s, ip) = (self.id()?, self.u32()?, self.u32()?, self.ip()?);
        let (port, bus_port, flags, second_port, _) = (self.u16()?, self.u16()?, self.u16()?, self.u16()?, self.u16()?);
        let address = address(ip, [port, second_port], bus_port, is_tls);
        Ok(Gossip { id, ping_sent_s, pong_received_s, address, flags: NodeFlags::from_bits_truncate(flags) })
    }

    /// One that is not known is skipped, and so is a name that could not be written down.
    fn extension(&mut self, header: &Header, heartbeat: &mut Heartbeat) -> Result<(), Malformed> {
        let (len, number, _) = (self.u32()? as usize, self.u16()?, self.u16()?);
        let data_len = len.checked_sub(8).filter(|len| len % 8 == 0).ok_or(Malformed::Length)?;
        let (mut data, names) = (Reader(self.take(data_len)?), &mut heartbeat.names);
        match number {
            extension::HOSTNAME => names.hostname = name(data.0).unwrap_or_default(),
            extension::NODENAME => names.nodename = name(data.0).unwrap_or_default(),
            extension::FORGOTTEN => heartbeat.forgotten.push((data.id()?, data.u64()?)),
            extension::SHARD => heartbeat.shard = Some(data.id()?),
            _ if !header.node_flags.contains(NodeFlags::TAKES_LIGHT) => {}
            extension::CLIENT_IPV4 => names.client_ipv4 = name(data.0).unwrap_or_default(),
            extension::CLIENT_IPV6 => names.client_ipv6 = name(data.0).unwrap_or_default(),
            extension::CLIENT_TCP_PORT => names.client_tcp_port = data.u16()?,
            extension::CLIENT_TLS_PORT => names.client_tls_port = data.u16()?,
            _ => {}
        }
        Ok(())
    }
}

/// The text before the field's first zero.
fn name(field: &[u8]) -> Option<String> {
    let name = &field[..field.iter().position(|&byte| byte == 0)?];
    is_plain(name).then(|| String::from_utf8_lossy(name).into())
}

fn address(ip: String, [first, second]: [u16; 2], bus_port: u16, is_tls: bool) -> Address {
    let (tcp_port, tls_port) = if is_tls { (second, first) } else { (first, second) };
    Address { ip, tcp_port, tls_port, bus_port }
}
