//! The names in a client's certificate, for `tls-auth-clients-user`.

use hawker_config::CertificateField;
use rustls::pki_types::CertificateDer;
use webpki::EndEntityCert;

/// The object identifier 2.5.4.3.
const COMMON_NAME: &[u8] = &[0x55, 0x04, 0x03];

pub fn names_in(certificate: &CertificateDer, field: CertificateField) -> Vec<Vec<u8>> {
    let Ok(certificate) = EndEntityCert::try_from(certificate) else { return Vec::new() };
    match field {
        CertificateField::Uri => certificate.valid_uri_names().map(Vec::from).collect(),
        CertificateField::CommonName => {
            // A subject is a list of sets of attributes, each an identifier and a value.
            let mut attributes = elements(certificate.subject()).flat_map(elements).map(elements);
            let name = attributes.find_map(|mut parts| parts.next().filter(|&id| id == COMMON_NAME).and(parts.next()));
            name.map(Vec::from).into_iter().collect()
        }
    }
}

/// The contents of each DER element in a row of them, up to one that is malformed.
fn elements(mut der: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let (len, rest) = match *der {
            [_, len @ ..=0x7f, ref rest @ ..] | [_, 0x81, len, ref rest @ ..] => (usize::from(len), rest),
            [_, 0x82, high, low, ref rest @ ..] => (usize::from(u16::from_be_bytes([high, low])), rest),
            _ => return None,
        };
        let contents;
        (contents, der) = rest.split_at_checked(len)?;
        Some(contents)
    })
}
