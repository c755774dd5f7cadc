//! `http-port`: /metrics, the probes and the live page.
//!
//! Each request gets a thread, which is an ordinary client of the engine under the requester's address and credentials.
//! Protected mode, passwords, ACLs and `maxclients` therefore hold here with no code of their own.

mod client;
mod fields;
mod info;
mod metrics;
mod page;
mod probes;
mod query;
mod queue_metrics;

use std::io::{self, ErrorKind, Read, Write};
use std::net::{IpAddr, TcpStream};
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::{Duration, Instant};

use base64::prelude::{BASE64_STANDARD, Engine as _};
use hawker_engine::{Origin, Peer};

use self::client::Client;
pub use self::probes::StoreState;
use self::query::Query;
use crate::net::listener::Accepted;

const REQUESTS_MAX: usize = 64;
const HEAD_BYTES_MAX: usize = 16 << 10;
/// How long the requester has to send its request, and the engine to answer each command.
const PATIENCE: Duration = Duration::from_secs(5);

const TEXT: &str = "text/plain; charset=utf-8";

/// One of the requests under way.
struct Place;

static PLACES_TAKEN: AtomicUsize = AtomicUsize::new(0);

impl Place {
    fn take() -> io::Result<Place> {
        let (place, taken) = (Place, PLACES_TAKEN.fetch_add(1, Relaxed));
        if taken < REQUESTS_MAX { Ok(place) } else { Err(io::Error::other("too many requests are under way")) }
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        PLACES_TAKEN.fetch_sub(1, Relaxed);
    }
}

/// Starts to serve an HTTP connection, and gives the client that stands for it, which a core has to take.
pub fn start(Accepted { socket, peer, .. }: Accepted, store: StoreState) -> io::Result<Accepted> {
    let (place, (near, far)) = (Place::take()?, UnixStream::pair()?);
    far.set_nonblocking(true)?;
    socket.set_nonblocking(false)?;
    let (client, origin) = (Client::new(near)?, peer.origin);
    thread::Builder::new().name("hawker-http".into()).spawn(move || {
        if let Err(error) = serve(socket.into(), client, origin, store) {
            tracing::debug!("Dropping an HTTP connection: {error}");
        }
        drop(place);
    })?;
    Ok(Accepted { peer: Peer { fd: far.as_raw_fd(), is_http: true, ..peer }, socket: far.into(), tls: None })
}

struct Response {
    status: &'static str,
    content_type: &'static str,
    body: String,
}

impl Response {
    fn ok(content_type: &'static str, body: String) -> Response {
        Response { status: "200 OK", content_type, body }
    }

    fn refusal(status: &'static str, reason: &str) -> Response {
        Response { status, content_type: TEXT, body: format!("{reason}\n") }
    }

    /// For an error that the engine gave.
    fn of_error(error: &str) -> Response {
        match error.split(' ').next() {
            Some("NOAUTH" | "WRONGPASS") => Response::refusal("401 Unauthorized", error),
            Some("NOPERM" | "DENIED") => Response::refusal("403 Forbidden", error),
            _ => Response::refusal("503 Service Unavailable", error),
        }
    }

    fn head(&self) -> String {
        let challenge = match &self.status[..3] {
            "401" => "WWW-Authenticate: Basic realm=\"Hawker\", charset=\"UTF-8\"\r\n",
            "405" => "Allow: GET, HEAD\r\n",
            _ => "",
        };
        format!(
            "HTTP/1.1 {}\r\nContent-Type: {}\r\nContent-Length: {}\r\n{challenge}Connection: close\r\n\
             Cache-Control: no-store\r\nX-Content-Type-Options: nosniff\r\n\
             Content-Security-Policy: default-src 'none'; style-src 'unsafe-inline'; script-src 'self'; connect-src 'self'; \
             img-src data:; form-action 'self'; base-uri 'none'; frame-ancestors 'none'\r\n\r\n",
            self.status,
            self.content_type,
            self.body.len(),
        )
    }
}

fn serve(mut socket: TcpStream, mut client: Client, origin: Origin, store: StoreState) -> io::Result<()> {
    let head = read_head(&mut socket)?;
    let mut headers = [httparse::EMPTY_HEADER; 100];
    let mut request = httparse::Request::new(&mut headers);
    let response = match request.parse(&head) {
        Ok(httparse::Status::Complete(_)) => {
            respond(&request, &mut client, origin, store).unwrap_or_else(|refusal| refusal)
        }
        Ok(httparse::Status::Partial) => {
            Response::refusal("431 Request Header Fields Too Large", "The request is too long.")
        }
        Err(error) => Response::refusal("400 Bad Request", &error.to_string()),
    };
    drop(client);
    let body = if request.method == Some("HEAD") { "" } else { &response.body };
    socket.set_write_timeout(Some(PATIENCE))?;
    socket.write_all((response.head() + body).as_bytes())
}

/// Reads until the request's head is whole, malformed or too long.
fn read_head(socket: &mut TcpStream) -> io::Result<Vec<u8>> {
    let (deadline, mut head) = (Instant::now() + PATIENCE, Vec::new());
    let is_partial = |head: &[u8]| {
        httparse::Request::new(&mut [httparse::EMPTY_HEADER; 100]).parse(head).is_ok_and(|status| status.is_partial())
    };
    while head.len() < HEAD_BYTES_MAX && is_partial(&head) {
        socket.set_read_timeout(Some(deadline.checked_duration_since(Instant::now()).ok_or(ErrorKind::TimedOut)?))?;
        read_more(socket, &mut head)?;
    }
    Ok(head)
}

fn read_more(source: &mut impl Read, into: &mut Vec<u8>) -> io::Result<()> {
    let mut chunk = [0; HEAD_BYTES_MAX];
    match source.read(&mut chunk) {
        Ok(0) => return Err(ErrorKind::UnexpectedEof.into()),
        Ok(len) => into.extend_from_slice(&chunk[..len]),
        Err(error) if error.kind() == ErrorKind::Interrupted => {}
        Err(error) => return Err(error),
    }
    Ok(())
}

fn respond(
    request: &httparse::Request,
    client: &mut Client,
    origin: Origin,
    store: StoreState,
) -> Result<Response, Response> {
    let header = |name| {
        let header = request.headers.iter().find(|header| header.name.eq_ignore_ascii_case(name))?;
        str::from_utf8(header.value).ok()
    };
    if !matches!(request.method, Some("GET" | "HEAD")) {
        return Err(Response::refusal("405 Method Not Allowed", "Only GET and HEAD are served."));
    }
    let target = request.path.unwrap_or_default();
    let (path, query) = target.split_once('?').map_or((target, Query("")), |(path, query)| (path, Query(query)));
    match path {
        "/live" => return Ok(probes::live(client)),
        "/ready" => return Ok(probes::ready(client, store)),
        "/page.js" => return Ok(Response::ok("text/javascript; charset=utf-8", page::SCRIPT.into())),
        _ => {}
    }
    let credentials = header("authorization").and_then(basic_credentials);
    if let Some((user, password)) = &credentials {
        client.call(&[b"AUTH", if user.is_empty() { b"default" } else { user }, password])?;
    }
    let is_trusted = credentials.is_some() || origin != Origin::Loopback || header("host").is_none_or(is_literal_host);
    match path {
        "/health" if store.is_halted => Err(explain_halt(client)),
        "/health" => client.call(&[b"PING"]).map(|_| Response::ok(TEXT, "OK\n".into())),
        "/metrics" => {
            Ok(Response::ok("text/plain; version=0.0.4; charset=utf-8", metrics::render(client, query, is_trusted)?))
        }
        "/" => {
            // Asked first, so that a server with a password gives its challenge under any name.
            client.call(&[b"INFO", b"cpu"])?;
            if !is_trusted {
                let reason = "Without a password, open this page as localhost or by its IP address.";
                return Err(Response::refusal("403 Forbidden", reason));
            }
            Ok(Response::ok("text/html; charset=utf-8", page::render(client, query)?))
        }
        _ => Err(Response::refusal("404 Not Found", "There are /, /metrics, /health, /live and /ready.")),
    }
}

/// The reason names a key, so it is only for those who may read INFO.
fn explain_halt(client: &mut Client) -> Response {
    const HALTED: &str = "This replica has stopped following its primary";
    match client.info() {
        Ok(info) => Response::of_error(&format!("{HALTED}: {}", info.text("master_link_halt_reason"))),
        Err(_) => client.call(&[b"PING"]).err().unwrap_or_else(|| Response::of_error(&format!("{HALTED}."))),
    }
}

fn basic_credentials(authorization: &str) -> Option<(Vec<u8>, Vec<u8>)> {
    let (_, encoded) = authorization.split_once(' ').filter(|(scheme, _)| scheme.eq_ignore_ascii_case("basic"))?;
    let pair = BASE64_STANDARD.decode(encoded.trim()).ok()?;
    let colon = pair.iter().position(|&byte| byte == b':')?;
    Some((pair[..colon].into(), pair[colon + 1..].into()))
}

/// Any web site can point its own name at loopback, and could then read the page through its visitor's browser.
fn is_literal_host(host: &str) -> bool {
    let name = host.rsplit_once(':').filter(|(_, port)| port.parse::<u16>().is_ok()).map_or(host, |(name, _)| name);
    name.eq_ignore_ascii_case("localhost") || name.trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
}
