//! The values of the settings about who may connect, and how the process is run.

use crate::InvalidValue;
use crate::syntax::{OneOf, Syntax};

/// Any text, such as a path or a password.
pub(crate) struct Text;

impl Syntax<String> for Text {
    fn parse(&self, text: &str, _: &String) -> Result<String, InvalidValue> {
        Ok(text.into())
    }

    fn print(&self, value: &String) -> String {
        value.clone()
    }
}

/// A file's permissions.
pub(crate) struct Octal;

impl Syntax<u32> for Octal {
    fn parse(&self, text: &str, _: &u32) -> Result<u32, InvalidValue> {
        let mode = u32::from_str_radix(text, 8).map_err(|_| "argument couldn't be parsed as an octal number")?;
        if mode <= 0o777 { Ok(mode) } else { Err("argument must be between 0 and 777 inclusive".into()) }
    }

    fn print(&self, value: &u32) -> String {
        format!("{value:o}")
    }
}

/// Which clients may do something dangerous.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Gate {
    Closed,
    Local,
    Open,
}

pub(crate) const GATES: OneOf<Gate> = OneOf(&[("no", Gate::Closed), ("yes", Gate::Open), ("local", Gate::Local)]);

pub(crate) const CHANNEL_DEFAULTS: OneOf<bool> = OneOf(&[("allchannels", true), ("resetchannels", false)]);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Supervisor {
    None,
    Systemd,
    Auto,
}

pub(crate) const SUPERVISORS: OneOf<Supervisor> =
    OneOf(&[("systemd", Supervisor::Systemd), ("auto", Supervisor::Auto), ("no", Supervisor::None)]);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ClientCertificates {
    NotAsked,
    Optional,
    Required,
}

pub(crate) const CLIENT_CERTIFICATES: OneOf<ClientCertificates> = OneOf(&[
    ("no", ClientCertificates::NotAsked),
    ("yes", ClientCertificates::Required),
    ("optional", ClientCertificates::Optional),
]);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CertificateField {
    CommonName,
    /// Among the subject's alternative names.
    Uri,
}

pub(crate) const CERTIFICATE_FIELDS: OneOf<Option<CertificateField>> =
    OneOf(&[("CN", Some(CertificateField::CommonName)), ("URI", Some(CertificateField::Uri)), ("off", None)]);

/// The versions that `tls-protocols` names. Naming none allows both.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct TlsVersions {
    pub v1_2: bool,
    pub v1_3: bool,
}

pub(crate) struct Protocols;

impl Syntax<TlsVersions> for Protocols {
    fn parse(&self, text: &str, _: &TlsVersions) -> Result<TlsVersions, InvalidValue> {
        let mut versions = TlsVersions::default();
        for word in text.to_ascii_lowercase().split_whitespace() {
            match word {
                "tlsv1.2" => versions.v1_2 = true,
                "tlsv1.3" => versions.v1_3 = true,
                _ => return Err("argument(s) must be one of the following: TLSv1.2, TLSv1.3".into()),
            }
        }
        Ok(versions)
    }

    fn print(&self, value: &TlsVersions) -> String {
        let names = [value.v1_2.then_some("TLSv1.2"), value.v1_3.then_some("TLSv1.3")];
        names.into_iter().flatten().collect::<Vec<_>>().join(" ")
    }
}
