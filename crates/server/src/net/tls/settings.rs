//! From Redis's `tls-*` settings to a configuration of rustls.

use std::fs;
use std::path::Path;
use std::sync::Arc;

use hawker_config::{ClientCertificates, Config, TlsVersions};
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::danger::ClientCertVerifier;
use rustls::server::{NoServerSessionStorage, ServerSessionMemoryCache, WebPkiClientVerifier};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::version::{TLS12, TLS13};
use rustls::{InconsistentKeys, RootCertStore, ServerConfig, SupportedCipherSuite, SupportedProtocolVersion};

/// What `tls-session-cache-size 0` stands for.
const SESSIONS_MAX: usize = 1 << 20;

pub fn server_config(config: &Config) -> Result<ServerConfig, String> {
    let provider = Arc::new(provider(config)?);
    let identity = identity(&provider, &config.tls_cert_file, &config.tls_key_file)?;
    let mut server = ServerConfig::builder_with_provider(provider.clone())
        .with_protocol_versions(&versions(config))
        .map_err(|error| format!("tls-protocols: {error}"))?
        .with_client_cert_verifier(client_verifier(config, provider)?)
        .with_cert_resolver(Arc::new(SingleCertAndKey::from(identity)));
    server.ignore_client_order = config.tls_prefer_server_ciphers;
    server.session_storage = match config.tls_session_cache_size {
        _ if !config.tls_session_caching => Arc::new(NoServerSessionStorage {}),
        0 => ServerSessionMemoryCache::new(SESSIONS_MAX),
        size => ServerSessionMemoryCache::new(size.min(SESSIONS_MAX)),
    };
    Ok(server)
}

pub fn versions(config: &Config) -> Vec<&'static SupportedProtocolVersion> {
    match config.tls_protocols {
        TlsVersions { v1_2: true, v1_3: false } => vec![&TLS12],
        TlsVersions { v1_2: false, v1_3: true } => vec![&TLS13],
        _ => vec![&TLS13, &TLS12],
    }
}

/// A certificate chain with its key.
pub fn identity(provider: &CryptoProvider, chain_path: &str, key_path: &str) -> Result<CertifiedKey, String> {
    if chain_path.is_empty() || key_path.is_empty() {
        return Err("TLS needs tls-cert-file and tls-key-file".into());
    }
    let chain = certificates(Path::new(chain_path))?;
    let unusable = |error: String| format!("{key_path:?} has no usable, unencrypted private key: {error}");
    let key = PrivateKeyDer::from_pem_file(key_path).map_err(|error| unusable(error.to_string()))?;
    let key = provider.key_provider.load_private_key(key).map_err(|error| unusable(error.to_string()))?;
    let identity = CertifiedKey::new(chain, key);
    // Other errors mean that rustls cannot read the certificate, as one of X.509 version 1. Clients may still take it.
    if identity.keys_match() == Err(InconsistentKeys::KeyMismatch.into()) {
        return Err(format!("the key in {key_path:?} does not belong to the certificate in {chain_path:?}"));
    }
    Ok(identity)
}

fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, String> {
    match CertificateDer::pem_file_iter(path).and_then(Iterator::collect::<Result<Vec<_>, _>>) {
        Ok(found) if found.is_empty() => Err(format!("{path:?} has no certificate in PEM")),
        result => result.map_err(|error| format!("cannot read the certificates in {path:?}: {error}")),
    }
}

pub fn authorities(config: &Config) -> Result<RootCertStore, String> {
    let (mut roots, file, folder) = (RootCertStore::empty(), &config.tls_ca_cert_file, &config.tls_ca_cert_dir);
    if !file.is_empty() {
        roots.add_parsable_certificates(certificates(Path::new(file))?);
    }
    if !folder.is_empty() {
        // As in OpenSSL, only files under the names that `openssl rehash` gives are trusted, such as 5ed36f99.0.
        let is_hashed = |path: &Path| {
            let is_hash = |stem: &str| stem.len() == 8 && stem.bytes().all(|byte| byte.is_ascii_hexdigit());
            let name = path.file_name().and_then(|name| name.to_str()?.split_once('.'));
            name.is_some_and(|(stem, number)| is_hash(stem) && number.parse::<u32>().is_ok())
        };
        let entries = fs::read_dir(folder).map_err(|error| format!("cannot read {folder:?}: {error}"))?;
        for path in entries.flatten().map(|entry| entry.path()).filter(|path| is_hashed(path)) {
            roots.add_parsable_certificates(certificates(&path)?);
        }
    }
    Ok(roots)
}

fn client_verifier(config: &Config, provider: Arc<CryptoProvider>) -> Result<Arc<dyn ClientCertVerifier>, String> {
    if config.tls_auth_clients == ClientCertificates::NotAsked {
        return Ok(WebPkiClientVerifier::no_client_auth());
    }
    let mut builder = WebPkiClientVerifier::builder_with_provider(authorities(config)?.into(), provider);
    if config.tls_auth_clients == ClientCertificates::Optional {
        builder = builder.allow_unauthenticated();
    }
    builder.build().map_err(|_| "tls-auth-clients needs an authority, in tls-ca-cert-file or tls-ca-cert-dir".into())
}

pub fn provider(config: &Config) -> Result<CryptoProvider, String> {
    let mut provider = super::cryptography();
    let (modern, older) = provider.cipher_suites.iter().partition(|suite| suite.tls13().is_some());
    let modern =
        choose_suites(modern, &config.tls_ciphersuites).ok_or("tls-ciphersuites names no suite that Hawker has")?;
    let older = choose_suites(older, &config.tls_ciphers).ok_or("tls-ciphers names no suite that Hawker has")?;
    provider.cipher_suites = [modern, older].concat();
    Ok(provider)
}

/// Follows a list in OpenSSL's form, such as `ECDHE+AESGCM:!AES128`. Words for other suites match nothing.
fn choose_suites(all: Vec<SupportedCipherSuite>, list: &str) -> Option<Vec<SupportedCipherSuite>> {
    if list.is_empty() {
        return Some(all);
    }
    let (mut chosen, mut banned) = (Vec::new(), Vec::new());
    for item in list.split([':', ',', ' ']) {
        let words = item.trim_start_matches(['!', '-', '+']);
        for &suite in all.iter().filter(|&&suite| words.split('+').all(|word| is_described_by(suite, word))) {
            match item.as_bytes()[0] {
                b'!' => banned.push(suite),
                b'-' => chosen.retain(|&known| known != suite),
                b'+' => chosen.sort_by_key(|&known| known == suite),
                _ if !chosen.contains(&suite) => chosen.push(suite),
                _ => {}
            }
        }
    }
    chosen.retain(|suite| !banned.contains(suite));
    (!chosen.is_empty()).then_some(chosen)
}

fn is_described_by(suite: SupportedCipherSuite, word: &str) -> bool {
    let standard = suite.suite().as_str().unwrap_or_default().replace("TLS13_", "TLS_");
    if suite.tls13().is_some() {
        return word == standard;
    }
    let openssl = standard["TLS_".len()..].replace("_WITH", "").replace("AES_", "AES").replace("1305_SHA256", "1305");
    let has_part = |part| openssl.split('_').any(|known| known == part);
    match word {
        "ALL" | "DEFAULT" | "HIGH" | "TLSv1.2" | "EECDH" | "ECDH" | "kECDHE" | "kEECDH" => true,
        "AES" | "AESGCM" => has_part("GCM"),
        "aRSA" | "aECDSA" => has_part(&word[1..]),
        "ECDHE" | "ECDSA" | "AES128" | "AES256" | "CHACHA20" => has_part(word),
        _ => word == standard || word == openssl.replace('_', "-"),
    }
}
