//! `hawker --probe`: asking a server that was started with the same settings whether it is ready.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use hawker_config::Config;
use hawker_resp::encode_request;

use crate::net::listeners::resolve;
use crate::net::outbound;

const TIMEOUT: Duration = Duration::from_secs(3);
/// The server has heard the request, and turns away only this client.
const REFUSALS: [&str; 3] = ["-NOAUTH", "-NOPERM", "-DENIED"];

pub fn probe(config: &Config) -> io::Result<()> {
    if config.port == 0 && !config.unixsocket.is_empty() {
        let socket = UnixStream::connect(config.dir.join(&config.unixsocket))?;
        socket.set_read_timeout(Some(TIMEOUT))?;
        return ping(socket, config);
    }
    let port = if config.port == 0 { config.tls_port } else { config.port };
    let mut socket = Err(io::ErrorKind::AddrNotAvailable.into());
    for bind in &config.bind {
        // On Linux, a connection to the address that stands for all goes to loopback.
        socket = socket.or_else(|_| outbound::connect(&resolve(&bind.host)?.to_string(), port, TIMEOUT));
    }
    let socket = socket?;
    // TLS may need a client's certificate, so there it is enough to be let in.
    if config.port == 0 { Ok(()) } else { ping(socket, config) }
}

fn ping(mut socket: impl Read + Write, config: &Config) -> io::Result<()> {
    let (mut requests, has_password) = (Vec::new(), !config.requirepass.is_empty());
    if has_password {
        encode_request(&mut requests, ["AUTH", &config.requirepass]);
    }
    encode_request(&mut requests, ["PING"]);
    socket.write_all(&requests)?;
    let replies = BufReader::new(socket).lines().take(1 + usize::from(has_password));
    match replies.last().unwrap_or(Err(io::ErrorKind::UnexpectedEof.into()))? {
        reply if reply == "+PONG" || REFUSALS.iter().any(|refusal| reply.starts_with(refusal)) => Ok(()),
        reply => Err(io::Error::other(format!("it answers {reply:?}"))),
    }
}
