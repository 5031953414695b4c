//! Proofs over a JSON body's exact bytes let in the signed request, and no other.

use ash_core::{Body, BodyHash, BodyKind, Context, Mode, Request, Scope, Timestamp, Verifier};
use proptest::prelude::*;
use proptest::sample::{Index, select};

use crate::strategies::{STABLE, UNSTABLE, document, seeded, string, text_of};

const NUMBERS: &[&str] =
    &["0", "-0", "1", "1.0", "10.50", "1e2", "1e19", "1e21", "18446744073709551617", "1e-7"];
const FORM: &[&str] = &["a", "b", "1", "=", "&", "%20", "%22", "+", "\"", "[", "]"];

fn body() -> impl Strategy<Value = String> {
    let key = prop_oneof![string(STABLE), string(UNSTABLE)];
    prop_oneof![4 => document(key, select(NUMBERS).prop_map(String::from)), 1 => text_of(FORM, 6)]
}

fn context() -> impl Strategy<Value = Context> {
    let mode = select(&[Mode::Minimal, Mode::Balanced, Mode::Strict][..]);
    (mode, prop::bool::weighted(0.2), any::<bool>()).prop_map(|(mode, is_scoped, is_chained)| {
        let mut context = Context::generate("POST /pay".parse().unwrap()).unwrap().mode(mode);
        if is_scoped {
            context = context.scope(Scope::new(["a"]).unwrap());
        }
        if is_chained {
            context = context.after("5e".repeat(32).parse().unwrap());
        }
        context
    })
}

fn request(body: Body<'_>) -> Request<'_> {
    Request::new("POST", "/pay").body(body)
}

/// The body, its other spellings, and bodies that are nearly the same.
fn relatives(body: &str, other: String, at: Index) -> Vec<Vec<u8>> {
    let mut shorter = body.as_bytes().to_vec();
    if !shorter.is_empty() {
        shorter.remove(at.index(shorter.len()));
    }
    let canonical = [ash_core::canonical::json(body), ash_core::canonical::form(body)];
    let spellings = [body.to_owned(), format!("{body} "), "{}".into(), String::new(), other];
    let texts = spellings.into_iter().chain(canonical.into_iter().flatten());
    texts.map(String::into_bytes).chain([shorter]).collect()
}

proptest! {
    #![proptest_config(seeded(200))]

    /// A client that signs exact bytes makes the same proof as for a raw body.
    #[test]
    fn no_other_body_or_content_type_is_newly_accepted(
        (body, other, at) in (body(), body(), any::<Index>()),
        context in context(),
    ) {
        let now = Timestamp::now();
        for signed_as in [BodyKind::Json, BodyKind::Form, BodyKind::Raw] {
            let signer = match signed_as {
                BodyKind::Raw => context.clone().scope(Scope::default()),
                _ => context.clone(),
            };
            let Ok(signature) = signer.sign(&request(signed_as.with(body.as_bytes())), now) else {
                continue;
            };
            for sent in relatives(&body, other.clone(), at) {
                // Whoever changes the body can change this header too.
                let hashes = [signature.body_hash(), BodyHash::of(&sent).unwrap()];
                for (sent_as, hash) in [BodyKind::Json, BodyKind::Form, BodyKind::Raw]
                    .into_iter()
                    .flat_map(|kind| hashes.map(|hash| (kind, hash)))
                {
                    let accepts = |exact| {
                        let headers = signature.headers().map(|(name, value)| match name {
                            "x-ash-body-hash" => (name, hash.to_string()),
                            _ => (name, value),
                        });
                        let verifier = Verifier::new().accept_exact_json(exact);
                        verifier.verify(headers, &request(sent_as.with(&sent)), &context, now).is_ok()
                    };
                    let is_the_signed_request = signed_as == BodyKind::Raw
                        && sent_as == BodyKind::Json
                        && sent == body.as_bytes();
                    let (before, after) = (accepts(false), accepts(true));
                    prop_assert!(
                        before == after || (after && is_the_signed_request),
                        "signed as {signed_as:?}, sent as {sent_as:?}: {:?}",
                        String::from_utf8_lossy(&sent)
                    );
                }
            }
        }
    }

    #[test]
    fn exact_bytes_are_accepted_just_where_their_canonical_form_is(
        body in body(),
        context in context(),
    ) {
        let (context, now) = (context.scope(Scope::default()), Timestamp::now());
        let json = request(Body::Json(body.as_bytes()));
        let signature = context.sign(&request(Body::Raw(body.as_bytes())), now).unwrap();
        let verifier = Verifier::new().accept_exact_json(true);
        let verdict = verifier.verify(signature.headers(), &json, &context, now);
        prop_assert_eq!(verdict.err(), context.sign_checked(&json, now).err());
    }
}
