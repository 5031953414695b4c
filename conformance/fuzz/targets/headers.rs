//! No headers verify without the nonce, and none added to a signed request change what it proves.

#![no_main]

use ash_core::{BodyKind, Context, Request, Timestamp, Verifier, v1};

libfuzzer_sys::fuzz_target!(|lines: &[u8]| {
    let headers = lines.split(|&byte| byte == b'\n').filter_map(|line| {
        let (name, value) = line.split_at(line.iter().position(|&byte| byte == b':')?);
        Some((str::from_utf8(name).ok()?, value[1..].to_vec()))
    });
    let _ = BodyKind::from_headers(headers.clone());
    let _ = v1::HeaderNames::default().check_headers(headers.clone(), &Verifier::new());

    let (request, now) = (Request::new("GET", "/"), Timestamp::from_secs(1).unwrap());
    let [id, nonce] = ["a", "5eca1ab1e5eca1ab1e5eca1ab1e5eca1"];
    let context =
        Context::new(id.parse().unwrap(), nonce.parse().unwrap(), request.binding().unwrap());
    let other = Context::generate(context.binding().clone()).unwrap();
    let unknown =
        Context::new(context.id().clone(), other.nonce().clone(), other.binding().clone());
    assert!(Verifier::new().verify(headers.clone(), &request, &unknown, now).is_err());

    let signature = context.sign(&request, now).unwrap();
    let signed = signature.headers().take(3).map(|(name, value)| (name, value.into_bytes()));
    let all: Vec<_> = headers.chain(signed.map(|(name, value)| (name as &str, value))).collect();
    if let Ok(verified) = Verifier::new().verify(all, &request, &context, now) {
        assert_eq!((verified.proof(), verified.timestamp()), (signature.proof(), now));
    }
});
