//! Choosing among the responses stored for one URL (RFC 9111 §4.1).

use http::{HeaderMap, HeaderName, HeaderValue, header};

use super::fields;

/// The content codings that origins are asked for, so that there are few variants.
const CODINGS: [&str; 3] = ["br", "gzip", "zstd"];

/// The request fields that a response depends on.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Vary {
    names: Box<[HeaderName]>,
    /// The response's `Content-Language`, if it was chosen by `Accept-Language`.
    language: Option<HeaderValue>,
}

/// A digest of those fields' values in one request. All zeros if there are no such fields.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Variant(pub [u8; 16]);

/// From here on, a variant's bytes stand for `Accept-Language` alone.
const LANGUAGE: usize = 10;

impl Variant {
    /// The variant of the answer to a `HEAD`, from that of a `GET`, and back. No `GET` selects it,
    /// not even on a release that knows nothing of such entries.
    pub fn for_head(mut self) -> Self {
        self.0[0] ^= 1;
        self
    }
}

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
        let language = response.get(header::CONTENT_LANGUAGE).cloned();
        let language = language.filter(|_| names.contains(&header::ACCEPT_LANGUAGE));
        Some(Self { names: names.into(), language })
    }

    pub fn variant(&self, request: &HeaderMap) -> Variant {
        let mut variant = Variant::default();
        if self.names.is_empty() {
            return variant;
        }
        let digest = |of_language: bool, output: &mut [u8]| {
            let mut hasher = blake3::Hasher::new();
            for name in
                self.names.iter().filter(|&name| (name == header::ACCEPT_LANGUAGE) == of_language)
            {
                hasher.update(name.as_ref());
                if let Some(value) = normalised(request, name) {
                    hasher.update(b":").update(&value);
                }
                hasher.update(b"\n");
            }
            hasher.finalize_xof().fill(output);
        };
        let (others, language) = variant.0.split_at_mut(LANGUAGE);
        digest(false, others);
        digest(true, language);
        variant
    }

    /// Whether the response, which was stored as the variant `stored`, is right for `request`.
    ///
    /// Lists of languages are many, and languages few. So a response also suits every request
    /// that prefers its language to all others, since the origin is known to have that one.
    pub fn selects(&self, stored: Variant, request: &HeaderMap) -> bool {
        let wanted = self.variant(request);
        let is_favourite = |language: &HeaderValue| {
            favourite_language(request)
                .is_some_and(|start| start.eq_ignore_ascii_case(language.as_bytes()))
        };
        wanted == stored
            || (wanted.0[..LANGUAGE] == stored.0[..LANGUAGE]
                && self.language.as_ref().is_some_and(is_favourite))
    }

    /// The same, whatever `Accept-Encoding` it was fetched with.
    pub fn selects_in_any_coding(&self, stored: Variant, request: &HeaderMap) -> bool {
        if !self.names.contains(&header::ACCEPT_ENCODING) {
            return self.selects(stored, request);
        }
        let mut request = request.clone();
        (0..1 << CODINGS.len()).any(|subset| {
            let codings = CODINGS.iter().enumerate().filter(|(n, _)| subset >> n & 1 == 1);
            request.remove(header::ACCEPT_ENCODING);
            for (_, coding) in codings {
                request.append(header::ACCEPT_ENCODING, HeaderValue::from_static(coding));
            }
            self.selects(stored, &request)
        })
    }
}

/// The language with a greater weight than every other (RFC 9110 §12.5.4).
fn favourite_language(request: &HeaderMap) -> Option<&[u8]> {
    let mut ranked: Vec<_> = weighted(request, &header::ACCEPT_LANGUAGE).collect();
    ranked.sort_by(|a, b| b.1.total_cmp(&a.1));
    let best = ranked.first()?;
    let next = ranked.get(1).map_or(0.0, |next| next.1);
    (best.1 > next).then_some(best.0)
}

/// The members of a field, each with its weight (RFC 9110 §12.4.2). A malformed one counts as 0.
pub(super) fn weighted<'a>(
    request: &'a HeaderMap,
    name: &HeaderName,
) -> impl Iterator<Item = (&'a [u8], f32)> + use<'a> {
    fields::members(request, name).map(|member| {
        let mut parts = member.split(|&byte| byte == b';').map(<[u8]>::trim_ascii);
        let value = parts.next().unwrap_or_default();
        let weight = parts.find_map(|part| part.strip_prefix(b"q=").or(part.strip_prefix(b"Q=")));
        let number =
            |text| str::from_utf8(text).ok()?.parse().ok().filter(|q| (0.0..=1.0).contains(q));
        (value, weight.map_or(1.0, |text| number(text).unwrap_or(0.0)))
    })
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
        let mut members = weighted(request, &header::ACCEPT_ENCODING);
        members
            .find(|(name, _)| name.eq_ignore_ascii_case(coding.as_bytes()))
            .map(|(_, weight)| weight > 0.0)
    };
    let codings = CODINGS.into_iter().filter(|c| accepts(c).or_else(|| accepts("*")) == Some(true));
    match codings.collect::<Vec<_>>().join(", ") {
        none if none.is_empty() => b"identity".to_vec(),
        some => some.into_bytes(),
    }
}
