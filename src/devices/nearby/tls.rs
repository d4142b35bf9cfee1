//! TLS 1.3 between two device keys, as raw public keys (RFC 7250).
//!
//! The handshake proves that each side holds the key that it shows. Whether that key is trusted is
//! for the caller to check, before it sends anything.

use std::io;
use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{AlwaysResolvesClientRawPublicKeys, Resumption};
use rustls::crypto::{WebPkiSupportedAlgorithms, ring, verify_tls13_signature_with_raw_key};
use rustls::pki_types::{CertificateDer, PrivatePkcs8KeyDer, ServerName, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::server::{AlwaysResolvesServerRawPublicKeys, NoServerSessionStorage};
use rustls::sign::CertifiedKey;
use rustls::{
    CertificateError, ClientConfig, CommonState, DigitallySignedStruct, DistinguishedName, Error,
    ServerConfig, SignatureScheme,
};

use crate::devices::keyring::{DeviceId, Keyring};
use crate::types::Hash;

/// What stands before an Ed25519 key in DER (RFC 8410).
const PUBLIC_PREFIX: &[u8] = b"\x30\x2a\x30\x05\x06\x03\x2b\x65\x70\x03\x21\x00";
const SECRET_PREFIX: &[u8] = b"\x30\x2e\x02\x01\x00\x30\x05\x06\x03\x2b\x65\x70\x04\x22\x04\x20";
/// The version of all that follows the handshake.
const PROTOCOL: &[u8] = b"stashfs/1";

pub struct Tls {
    pub client: Arc<ClientConfig>,
    pub server: Arc<ServerConfig>,
}

impl Tls {
    pub fn new(keyring: &Keyring) -> Result<Self, Error> {
        #[expect(
            deprecated,
            reason = "it lacks only post-quantum key exchange, as the manual says"
        )]
        let provider = Arc::new(ring::default_provider());
        let secret = [SECRET_PREFIX, keyring.signer().as_bytes()].concat();
        let signer = provider
            .key_provider
            .load_private_key(PrivatePkcs8KeyDer::from(secret).into())?;
        let public = [PUBLIC_PREFIX, &keyring.id().0.0].concat();
        let key = Arc::new(CertifiedKey::new(vec![public.into()], signer));
        let verifier = Arc::new(AnyDeviceKey(provider.signature_verification_algorithms));

        let mut client = ClientConfig::builder_with_provider(provider.clone())
            .with_protocol_versions(&[&rustls::version::TLS13])?
            .dangerous()
            .with_custom_certificate_verifier(verifier.clone())
            .with_client_cert_resolver(Arc::new(AlwaysResolvesClientRawPublicKeys::new(
                key.clone(),
            )));
        client.resumption = Resumption::disabled();
        client.alpn_protocols = vec![PROTOCOL.into()];

        let mut server = ServerConfig::builder_with_provider(provider)
            .with_protocol_versions(&[&rustls::version::TLS13])?
            .with_client_cert_verifier(verifier)
            .with_cert_resolver(Arc::new(AlwaysResolvesServerRawPublicKeys::new(key)));
        server.session_storage = Arc::new(NoServerSessionStorage {});
        server.send_tls13_tickets = 0;
        server.alpn_protocols = vec![PROTOCOL.into()];
        Ok(Self {
            client: client.into(),
            server: server.into(),
        })
    }
}

/// The key that the other side has proved in a finished handshake.
pub fn proved_key(connection: &CommonState) -> io::Result<DeviceId> {
    let shown = connection.peer_certificates().and_then(<[_]>::first);
    match shown {
        Some(key) if !connection.is_handshaking() => device_of(key).map_err(io::Error::other),
        _ => Err(io::ErrorKind::UnexpectedEof.into()),
    }
}

fn device_of(der: &[u8]) -> Result<DeviceId, Error> {
    let key = der
        .strip_prefix(PUBLIC_PREFIX)
        .and_then(|key| key.try_into().ok());
    Ok(DeviceId(Hash(key.ok_or(CertificateError::BadEncoding)?)))
}

#[derive(Debug)]
struct AnyDeviceKey(WebPkiSupportedAlgorithms);

type Verified = Result<HandshakeSignatureValid, Error>;

impl AnyDeviceKey {
    fn verify(&self, message: &[u8], key: &[u8], signed: &DigitallySignedStruct) -> Verified {
        verify_tls13_signature_with_raw_key(message, &key.into(), signed, &self.0)
    }
}

impl ServerCertVerifier for AnyDeviceKey {
    fn verify_server_cert(
        &self,
        key: &CertificateDer,
        _: &[CertificateDer],
        _: &ServerName,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        device_of(key).map(|_| ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        _: &[u8],
        _: &CertificateDer,
        _: &DigitallySignedStruct,
    ) -> Verified {
        Err(CertificateError::BadSignature.into())
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        key: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Verified {
        self.verify(message, key, signed)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        vec![SignatureScheme::ED25519]
    }

    fn requires_raw_public_keys(&self) -> bool {
        true
    }
}

impl ClientCertVerifier for AnyDeviceKey {
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        key: &CertificateDer,
        _: &[CertificateDer],
        _: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        device_of(key).map(|_| ClientCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        _: &[u8],
        _: &CertificateDer,
        _: &DigitallySignedStruct,
    ) -> Verified {
        Err(CertificateError::BadSignature.into())
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        key: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Verified {
        self.verify(message, key, signed)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        vec![SignatureScheme::ED25519]
    }

    fn requires_raw_public_keys(&self) -> bool {
        true
    }
}
