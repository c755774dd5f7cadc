//! The client's end, for a replica's link to its primary and for MIGRATE.

use std::io;
use std::net::TcpStream;
use std::sync::Arc;

use hawker_config::Config;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::verify_server_cert_signed_by_trust_anchor;
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::sign::SingleCertAndKey;
use rustls::{
    ClientConfig, ClientConnection, DigitallySignedStruct, Error, RootCertStore, SignatureScheme, StreamOwned,
};

use super::settings::{authorities, identity, provider, versions};

/// Reads the files afresh, and shakes hands on a socket that blocks.
pub fn connect(
    config: &Config,
    host: &str,
    mut socket: TcpStream,
) -> io::Result<StreamOwned<ClientConnection, TcpStream>> {
    let name =
        ServerName::try_from(host.to_owned()).or_else(|_| socket.peer_addr().map(|address| address.ip().into()))?;
    let settings = client_config(config).map_err(io::Error::other)?;
    let mut connection = ClientConnection::new(Arc::new(settings), name).map_err(io::Error::other)?;
    while connection.is_handshaking() {
        connection.complete_io(&mut socket)?;
    }
    Ok(StreamOwned::new(connection, socket))
}

pub fn client_config(config: &Config) -> Result<ClientConfig, String> {
    let (provider, roots) = (Arc::new(provider(config)?), authorities(config)?);
    if roots.is_empty() {
        return Err("a connection with TLS needs an authority, in tls-ca-cert-file or tls-ca-cert-dir".into());
    }
    let identity = if config.tls_client_cert_file.is_empty() {
        identity(&provider, &config.tls_cert_file, &config.tls_key_file)?
    } else {
        identity(&provider, &config.tls_client_cert_file, &config.tls_client_key_file)?
    };
    let verifier = SignedByAuthority { roots, algorithms: provider.signature_verification_algorithms };
    Ok(ClientConfig::builder_with_provider(provider)
        .with_protocol_versions(&versions(config))
        .map_err(|error| format!("tls-protocols: {error}"))?
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(verifier))
        .with_client_cert_resolver(Arc::new(SingleCertAndKey::from(identity))))
}

/// Checks a certificate's chain and dates but, as in Redis, not its names: Sentinel names a primary by its address.
#[derive(Debug)]
struct SignedByAuthority {
    roots: RootCertStore,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for SignedByAuthority {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer,
        intermediates: &[CertificateDer],
        _: &ServerName,
        _: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let parsed = ParsedCertificate::try_from(certificate)?;
        verify_server_cert_signed_by_trust_anchor(&parsed, &self.roots, intermediates, now, self.algorithms.all)?;
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls12_signature(message, certificate, signed, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls13_signature(message, certificate, signed, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
