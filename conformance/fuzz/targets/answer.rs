//! A sealed answer opens only under its key, and what opens is sealed again without loss.
//!
//! The input is tried as a sealed answer. Since no guess passes the cipher, it is also sealed here,
//! as a faulty server could, so that it reaches the parser behind the cipher.

#![no_main]

use ash_core::answer::{AnswerKey, MAX_PLAIN_BYTES, SealedAnswer};
use ash_core::{BodyHash, Context, ErrorCode, Request, Timestamp};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use ring::{aead, hmac};

const NONCE: &str = "5eca1ab1e5eca1ab1e5eca1ab1e5eca1";

fn seal(plain: &[u8]) -> String {
    let key = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, NONCE.as_bytes()), b"answer");
    let key = aead::UnboundKey::new(&aead::AES_256_GCM, key.as_ref()).unwrap();
    let call = aead::Aad::from(format!("a|GET|/||{}", BodyHash::of("").unwrap()));
    let (iv, mut sealed) = ([0; aead::NONCE_LEN], plain.to_vec());
    aead::LessSafeKey::new(key)
        .seal_in_place_append_tag(aead::Nonce::assume_unique_for_key(iv), call, &mut sealed)
        .unwrap();
    URL_SAFE_NO_PAD.encode([&iv[..], &sealed].concat())
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let (request, now) = (Request::new("GET", "/"), Timestamp::from_secs(1).unwrap());
    let context =
        Context::new("a".parse().unwrap(), NONCE.parse().unwrap(), request.binding().unwrap());
    let key = AnswerKey::for_signature(&context, &context.sign(&request, now).unwrap());

    if let Ok(guess) = String::from_utf8_lossy(input).parse::<SealedAnswer>() {
        assert!(key.open(&guess).is_err());
    }

    let sealed = seal(input).parse::<SealedAnswer>();
    assert_eq!(sealed.is_ok(), input.len() <= MAX_PLAIN_BYTES);
    let Ok(sealed) = sealed else { return };
    match key.open(&sealed) {
        Ok(answer) => assert_eq!(key.open(&key.seal(&answer).unwrap()).unwrap(), answer),
        // This code would mean that the cipher refused it, and that the parser was never reached.
        Err(error) => assert_ne!(error.code(), ErrorCode::ProofInvalid),
    }
});
