//! str0m's cryptography, from crates that build with a C compiler alone.
//!
//! Every provider that str0m ships needs aws-lc or OpenSSL, if only to make a certificate. This one
//! joins dimpl's DTLS, ring's hashes and rcgen, and has no SRTP, as we carry no media.

use std::io;
use std::sync::Arc;
use std::time::Instant;

use ring::{digest, hmac};
use str0m_proto::crypto::dtls::{
    DtlsCert, DtlsImplError, DtlsInstance, DtlsOutput, DtlsProvider, ProtocolVersion,
};
use str0m_proto::crypto::{
    AeadAes128GcmCipher, AeadAes256GcmCipher, Aes128CmSha1_80Cipher, CryptoError, CryptoProvider,
    DtlsVersion, Sha1HmacProvider, Sha1Provider, Sha256Provider, SrtpProvider, SupportedAeadAes128Gcm,
    SupportedAeadAes256Gcm, SupportedAes128CmSha1_80,
};

pub(crate) const PROVIDER: CryptoProvider = CryptoProvider {
    srtp_provider: &NoMedia,
    sha1_hmac_provider: &Hashes,
    sha1_provider: &Hashes,
    sha256_provider: &Hashes,
    dtls_provider: &Dimpl,
};

/// A fresh self-signed P-256 certificate. The other side checks only its fingerprint.
pub(crate) fn certificate() -> io::Result<DtlsCert> {
    let made = rcgen::generate_simple_self_signed(["webrtc".to_owned()]).map_err(io::Error::other)?;
    Ok(DtlsCert { certificate: made.cert.der().to_vec(), private_key: made.signing_key.serialize_der() })
}

#[derive(Debug)]
struct Hashes;

impl Sha1HmacProvider for Hashes {
    fn sha1_hmac(&self, key: &[u8], payloads: &[&[u8]]) -> [u8; 20] {
        let mut mac = hmac::Context::with_key(&hmac::Key::new(hmac::HMAC_SHA1_FOR_LEGACY_USE_ONLY, key));
        payloads.iter().for_each(|payload| mac.update(payload));
        sized(mac.sign())
    }
}

impl Sha1Provider for Hashes {
    fn sha1(&self, data: &[u8]) -> [u8; 20] {
        sized(digest::digest(&digest::SHA1_FOR_LEGACY_USE_ONLY, data))
    }
}

impl Sha256Provider for Hashes {
    fn sha256(&self, data: &[u8]) -> [u8; 32] {
        sized(digest::digest(&digest::SHA256, data))
    }
}

fn sized<const N: usize>(digest: impl AsRef<[u8]>) -> [u8; N] {
    digest.as_ref().try_into().expect("each algorithm has one length")
}

#[derive(Debug)]
struct Dimpl;

impl DtlsProvider for Dimpl {
    fn generate_certificate(&self) -> Option<DtlsCert> {
        certificate().ok()
    }

    /// Always DTLS 1.2, which every browser speaks.
    fn new_dtls(
        &self,
        certificate: &DtlsCert,
        now: Instant,
        _: DtlsVersion,
        mtu: Option<usize>,
    ) -> Result<Box<dyn DtlsInstance>, CryptoError> {
        // ICE has already proved the other side's address, which is all that a cookie would do.
        let config = dimpl::Config::builder()
            .with_crypto_provider(dimpl::crypto::rust_crypto::default_provider())
            .use_server_cookie(false)
            .mtu(mtu.unwrap_or(str0m::DATAGRAM_MTU_TARGET));
        let config = Arc::new(config.build().map_err(CryptoError::DtlsImpl)?);
        Ok(Box::new(Dtls(dimpl::Dtls::new_12(config, certificate.clone(), now))))
    }
}

#[derive(Debug)]
struct Dtls(dimpl::Dtls);

/// Implements trait methods by calling dimpl's of the same name.
macro_rules! forward {
    (&self: $($name:ident -> $output:ty),*) => {
        $(fn $name(&self) -> $output { self.0.$name() })*
    };
    (&mut self: $($name:ident($($argument:ident: $kind:ty)?) -> $output:ty),*) => {
        $(fn $name(&mut self $(, $argument: $kind)?) -> $output { self.0.$name($($argument)?) })*
    };
}

impl DtlsInstance for Dtls {
    forward!(&self: is_active -> bool, is_closing -> bool, is_closed -> bool,
        protocol_version -> Option<ProtocolVersion>);
    forward!(&mut self:
        set_active(is_active: bool) -> (),
        handle_packet(packet: &[u8]) -> Result<(), DtlsImplError>,
        handle_timeout(now: Instant) -> Result<(), DtlsImplError>,
        send_application_data(data: &[u8]) -> Result<usize, DtlsImplError>,
        close() -> Result<(), DtlsImplError>);

    fn poll_output<'a>(&mut self, buffer: &'a mut [u8]) -> DtlsOutput<'a> {
        self.0.poll_output(buffer)
    }
}

/// str0m sets up SRTP after every handshake. These ciphers refuse all work, so no key is derived.
#[derive(Debug)]
struct NoMedia;

impl SrtpProvider for NoMedia {
    fn aes_128_cm_sha1_80(&self) -> &'static dyn SupportedAes128CmSha1_80 {
        &Self
    }

    fn aead_aes_128_gcm(&self) -> &'static dyn SupportedAeadAes128Gcm {
        &Self
    }

    fn aead_aes_256_gcm(&self) -> &'static dyn SupportedAeadAes256Gcm {
        &Self
    }

    fn srtp_aes_128_ecb_round(&self, _: &[u8], _: &[u8], _: &mut [u8]) {}

    fn srtp_aes_256_ecb_round(&self, _: &[u8], _: &[u8], _: &mut [u8]) {}
}

macro_rules! refuse {
    ($factory:ident($key:literal) -> $cipher:ident, encrypt($($sealing:ty),*), decrypt($($opening:ty),*) -> $opened:ty) => {
        impl $factory for NoMedia {
            fn create_cipher(&self, _: [u8; $key], _: bool) -> Box<dyn $cipher> {
                Box::new(Self)
            }
        }

        impl $cipher for NoMedia {
            fn encrypt(&mut self, $(_: $sealing,)* _: &[u8], _: &mut [u8]) -> Result<(), CryptoError> {
                Err(CryptoError::Other("media is not supported".into()))
            }

            fn decrypt(&mut self, $(_: $opening,)* _: &[u8], _: &mut [u8]) -> Result<$opened, CryptoError> {
                Err(CryptoError::Other("media is not supported".into()))
            }
        }
    };
}

refuse!(SupportedAes128CmSha1_80(16) -> Aes128CmSha1_80Cipher, encrypt(&[u8; 16]), decrypt(&[u8; 16]) -> ());
refuse!(SupportedAeadAes128Gcm(16) -> AeadAes128GcmCipher, encrypt(&[u8; 12], &[u8]), decrypt(&[u8; 12], &[&[u8]]) -> usize);
refuse!(SupportedAeadAes256Gcm(32) -> AeadAes256GcmCipher, encrypt(&[u8; 12], &[u8]), decrypt(&[u8; 12], &[&[u8]]) -> usize);
