//! Choosing among the responses stored for one URL (RFC 9111 §4.1).

use http::{HeaderMap, HeaderName, HeaderValue, header};

use super::fields;

/// The content codings that origins are asked for, so that there are few variants.
const CODINGS: [&str; 3] = ["br", "gzip", "zstd"];

/// The request fields that a response depends on.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Vary(Box<[HeaderName]>);

/// A digest of those fields' values in one request. All zeros if there are no such fields.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Variant(pub [u8; 16]);

impl Vary {
    /// `None` if no request can match: the field holds `*`, or something that is no field name.
    pub fn of(response: &HeaderMap) -> Option<Self> {
        let names = fields::members(response, &header::VARY)
            .map(|name| HeaderName::from_bytes(name).ok().filter(|_| name != b"*"));
        let mut names = names.collect::<Option<Vec<_>>>()?;
        // An origin that compresses and forgets to say so must not break clients that cannot read it.
        let encodings = |coding| fields::has_token(response, &header::CONTENT_ENCODING, coding);
        if CODINGS.into_iter().any(encodings) {
            names.push(header::ACCEPT_ENCODING);
        }
        names.sort_unstable_by(|a, b| a.as_str().cmp(b.as_str()));
        names.dedup();
        Some(Self(names.into()))
    }

    pub fn variant(&self, request: &HeaderMap) -> Variant {
        let mut variant = Variant::default();
        if !self.0.is_empty() {
            let mut hasher = blake3::Hasher::new();
            for name in &self.0 {
                hasher.update(name.as_ref());
                if let Some(value) = normalised(request, name) {
                    hasher.update(b":").update(&value);
                }
                hasher.update(b"\n");
            }
            hasher.finalize_xof().fill(&mut variant.0);
        }
        variant
    }
}

/// Reduces `Accept-Encoding` to the value by which variants are chosen, for sending to the origin.
pub fn normalise_accept_encoding(request: &mut HeaderMap) {
    if request.contains_key(header::ACCEPT_ENCODING)
        && let Ok(value) = HeaderValue::from_bytes(&accepted_codings(request))
    {
        request.insert(header::ACCEPT_ENCODING, value);
    }
}

fn normalised(request: &HeaderMap, name: &HeaderName) -> Option<Vec<u8>> {
    if name == header::ACCEPT_ENCODING {
        return Some(accepted_codings(request));
    }
    request.get(name)?;
    let list = || fields::members(request, name).collect::<Vec<_>>().join(&b',');
    Some(match *name {
        // Not lists: every byte counts.
        header::AUTHORIZATION | header::COOKIE | header::USER_AGENT => {
            request.get_all(name).iter().map(HeaderValue::as_bytes).collect::<Vec<_>>().join(&b'\0')
        }
        // The order stays, because origins take the first of equal languages.
        header::ACCEPT_LANGUAGE | header::ACCEPT_CHARSET => {
            list().iter().filter(|b| !b.is_ascii_whitespace()).map(u8::to_ascii_lowercase).collect()
        }
        _ => list(),
    })
}

/// RFC 9110 §12.5.3.
fn accepted_codings(request: &HeaderMap) -> Vec<u8> {
    let accepts = |coding: &str| {
        fields::members(request, &header::ACCEPT_ENCODING).find_map(|member| {
            let mut parts = member.split(|&byte| byte == b';').map(<[u8]>::trim_ascii);
            let named = parts.next()?.eq_ignore_ascii_case(coding.as_bytes());
            let refused = parts.any(|parameter| match parameter {
                [b'q' | b'Q', b'=', weight @ ..] => weight.iter().all(|b| b"0.".contains(b)),
                _ => false,
            });
            named.then_some(!refused)
        })
    };
    let codings = CODINGS.into_iter().filter(|c| accepts(c).or_else(|| accepts("*")) == Some(true));
    match codings.collect::<Vec<_>>().join(", ") {
        none if none.is_empty() => b"identity".to_vec(),
        some => some.into_bytes(),
    }
}
