//! A connection to one server.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::Duration;
use std::{env, fs};

use anyhow::{Context, Result, anyhow};
use redis::{
    Client, ClientTlsConfig, Cmd, Connection, ConnectionAddr, FromRedisValue, IntoConnectionInfo, ProtocolVersion,
    TlsCertificates, Value, cmd,
};

const TIMEOUT: Duration = Duration::from_secs(60);
const KEYS_IN_A_PAGE: usize = 250;

pub type Key = Vec<u8>;

pub struct TlsFiles<'a> {
    pub authorities: Option<&'a Path>,
    /// A certificate chain and its key.
    pub identity: Option<(&'a Path, &'a Path)>,
}

impl TlsFiles<'_> {
    fn read(&self) -> Result<TlsCertificates> {
        let read = |path: &Path| fs::read(path).with_context(|| format!("cannot read {path:?}"));
        let identity = |(chain, key)| anyhow::Ok(ClientTlsConfig { client_cert: read(chain)?, client_key: read(key)? });
        Ok(TlsCertificates {
            client_tls: self.identity.map(identity).transpose()?,
            root_cert: self.authorities.map(read).transpose()?,
        })
    }
}

pub struct Server {
    /// "the source" or "the target". Its URL may hold a password, and is never shown.
    pub name: String,
    connection: Connection,
}

impl Server {
    /// `role` is SOURCE or TARGET.
    pub fn connect(role: &str, address: &str, tls: &TlsFiles) -> Result<Server> {
        let name = format!("the {}", role.to_lowercase());
        let url = if address.contains("://") { address.into() } else { format!("redis://{address}") };
        let info = url.into_connection_info().map_err(|_| anyhow!("{name} is neither HOST:PORT nor a redis:// URL"))?;
        let mut settings = info.redis_settings().clone().set_protocol(ProtocolVersion::RESP2).set_skip_set_lib_name();
        if let Ok(password) = env::var(format!("{role}_PASSWORD")) {
            settings = settings.set_password(password);
        }
        let (info, place) = (info.clone().set_redis_settings(settings), info.addr().to_string());
        let client = if matches!(info.addr(), ConnectionAddr::TcpTls { .. }) {
            // rustls deprecates ring for its lack of post-quantum algorithms. The second server finds it installed.
            #[allow(deprecated)]
            let _ = rustls::crypto::ring::default_provider().install_default();
            Client::build_with_tls(info, tls.read()?)
        } else {
            Client::open(info)
        };
        let connection = client.and_then(|client| client.get_connection_with_timeout(TIMEOUT));
        let connection = connection.map_err(|error| anyhow!("cannot connect to {name} at {place}: {error}"))?;
        connection.set_read_timeout(Some(TIMEOUT))?;
        let mut server = Server { name, connection };
        // Reading every key should not change which ones are evicted. Redis 7.0 has no such switch.
        server.ask_each(&[cmd("CLIENT").arg("NO-TOUCH").arg("ON").clone()])?;
        Ok(server)
    }

    pub fn ask<T: FromRedisValue>(&mut self, request: &Cmd) -> Result<T> {
        request.query(&mut self.connection).map_err(|error| anyhow!("{}: {error}", self.name))
    }

    /// Sends the requests together. An error reply is one of the values.
    pub fn ask_each(&mut self, requests: &[Cmd]) -> Result<Vec<Value>> {
        if requests.is_empty() {
            return Ok(Vec::new());
        }
        let mut pipeline = redis::pipe();
        requests.iter().for_each(|request| _ = pipeline.add_command(request.clone()));
        pipeline.ignore_errors().query(&mut self.connection).map_err(|error| anyhow!("{}: {error}", self.name))
    }

    pub fn info(&mut self, section: &str) -> Result<BTreeMap<String, String>> {
        let text: Vec<u8> = self.ask(cmd("INFO").arg(section))?;
        let text = String::from_utf8_lossy(&text);
        Ok(text
            .lines()
            .filter_map(|line| line.split_once(':'))
            .map(|(name, value)| (name.into(), value.into()))
            .collect())
    }

    /// The databases that hold keys, and about how many.
    pub fn key_counts(&mut self) -> Result<BTreeMap<u32, u64>> {
        let count = |(name, figures): (String, String)| {
            Some((name.strip_prefix("db")?.parse().ok()?, figure(&figures, "keys")?))
        };
        Ok(self.info("keyspace")?.into_iter().filter_map(count).collect())
    }

    pub fn select(&mut self, db: u32) -> Result<()> {
        self.ask(cmd("SELECT").arg(db)).with_context(|| format!("cannot select database {db}"))
    }

    /// One page of the selected database's keys. The cursor starts at 0, and is `None` after the last page.
    pub fn scan(&mut self, cursor: u64) -> Result<(Option<u64>, Vec<Key>)> {
        let (next, keys): (u64, Vec<Key>) = self.ask(cmd("SCAN").arg(cursor).arg("COUNT").arg(KEYS_IN_A_PAGE))?;
        Ok(((next != 0).then_some(next), keys))
    }

    /// Each key's type, which is `none` if it does not exist.
    pub fn types(&mut self, keys: &[Key]) -> Result<Vec<String>> {
        self.ask_about("TYPE", keys)
    }

    /// Runs a command that takes one key, on each key.
    pub fn ask_about<T: FromRedisValue>(&mut self, command: &str, keys: &[Key]) -> Result<Vec<T>> {
        let requests: Vec<_> = keys.iter().map(|key| cmd(command).arg(key).clone()).collect();
        let replies = self.ask_each(&requests)?.into_iter();
        replies.map(|reply| parse(reply).with_context(|| format!("{}: {command}", self.name))).collect()
    }
}

pub fn parse<T: FromRedisValue>(reply: Value) -> Result<T> {
    Ok(T::from_redis_value(reply.extract_error()?)?)
}

/// One of the figures in a line of INFO such as `keys=1,expires=0`.
pub fn figure(figures: &str, name: &str) -> Option<u64> {
    figures.split(',').find_map(|figure| figure.strip_prefix(name)?.strip_prefix('=')?.parse().ok())
}
