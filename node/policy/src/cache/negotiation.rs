//! What a client accepts: the content codings that Shoal can change, and the forms of an index.

use http::{HeaderMap, HeaderValue, header};

use super::{fields, vary::weighted};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Coding {
    #[default]
    Identity,
    Gzip,
    Zstd,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct AcceptedCodings {
    gzip: bool,
    zstd: bool,
    pub best: Coding,
}

impl Coding {
    /// `None` if the response has another coding, or several.
    pub fn of(response: &HeaderMap) -> Option<Self> {
        let mut names = fields::members(response, &header::CONTENT_ENCODING);
        let coding = match &*names.next().unwrap_or(b"identity").to_ascii_lowercase() {
            b"identity" => Self::Identity,
            b"gzip" | b"x-gzip" => Self::Gzip,
            b"zstd" => Self::Zstd,
            _ => return None,
        };
        names.next().is_none().then_some(coding)
    }

    pub fn as_str(self) -> &'static str {
        match self {
            Self::Identity => "identity",
            Self::Gzip => "gzip",
            Self::Zstd => "zstd",
        }
    }
}

impl AcceptedCodings {
    /// RFC 9110 §12.5.3. A client that says nothing gets no coding, and `*` is taken for gzip.
    pub fn of(request: &HeaderMap) -> Self {
        let weight = |coding: &str| {
            let mut members = weighted(request, &header::ACCEPT_ENCODING);
            Some(members.find(|(name, _)| name.eq_ignore_ascii_case(coding.as_bytes()))?.1)
        };
        let gzip = weight("gzip").or_else(|| weight("*")).unwrap_or_default();
        let zstd = weight("zstd").unwrap_or_default();
        let best = if weight("identity").is_some_and(|identity| identity > gzip.max(zstd)) {
            Coding::Identity
        } else if zstd > 0.0 && zstd >= gzip {
            Coding::Zstd
        } else if gzip > 0.0 {
            Coding::Gzip
        } else {
            Coding::Identity
        };
        Self { gzip: gzip > 0.0, zstd: zstd > 0.0, best }
    }

    pub fn contains(self, coding: Coding) -> bool {
        match coding {
            Coding::Identity => true,
            Coding::Gzip => self.gzip,
            Coding::Zstd => self.zstd,
        }
    }
}

/// The first of `forms`, which are values of `Accept`, that begins with the media type which the
/// request likes best. One that begins with `*/*` suits every request.
pub fn choose_form<'a>(request: &HeaderMap, forms: &'a [HeaderValue]) -> Option<&'a HeaderValue> {
    let accepted = weighted(request, &header::ACCEPT).filter(|(_, weight)| *weight > 0.0);
    let favourite = accepted.reduce(|best, next| if next.1 > best.1 { next } else { best });
    forms.iter().find(|form| {
        let kind = form.as_bytes().split(|byte| b",;".contains(byte)).next().unwrap_or_default();
        let kind = kind.trim_ascii();
        kind == b"*/*" || favourite.is_some_and(|(name, _)| name.eq_ignore_ascii_case(kind))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn with(name: header::HeaderName, value: &'static str) -> HeaderMap {
        [(name, HeaderValue::from_static(value))].into_iter().collect()
    }

    #[test]
    fn the_best_coding_has_the_greatest_weight_and_zstd_wins_a_tie() {
        for (field, best) in [
            ("", Coding::Identity),
            ("br, deflate", Coding::Identity),
            ("gzip;q=0, *", Coding::Identity),
            ("gzip;q=0.1, identity", Coding::Identity),
            ("*", Coding::Gzip),
            ("GZIP, zstd;q=0.5", Coding::Gzip),
            ("gzip, zstd", Coding::Zstd),
        ] {
            assert_eq!(AcceptedCodings::of(&with(header::ACCEPT_ENCODING, field)).best, best);
        }
    }

    #[test]
    fn only_one_known_coding_can_be_undone() {
        for (field, coding) in [("X-Gzip", Some(Coding::Gzip)), ("br", None), ("gzip, gzip", None)]
        {
            assert_eq!(Coding::of(&with(header::CONTENT_ENCODING, field)), coding, "{field}");
        }
    }

    #[test]
    fn a_request_gets_the_form_that_begins_with_its_favourite() {
        let forms = ["a/short; q=1.0, a/full; q=0.8", "a/full"].map(HeaderValue::from_static);
        for (accept, chosen) in [
            ("a/short, a/full", Some(0)),
            ("a/short;q=0.1, a/full", Some(1)),
            ("text/html, a/short;q=0.9", None),
            ("*/*", None),
        ] {
            let request = with(header::ACCEPT, accept);
            assert_eq!(choose_form(&request, &forms), chosen.map(|n| &forms[n]), "{accept}");
        }
        assert!(choose_form(&HeaderMap::new(), &[HeaderValue::from_static("*/*")]).is_some());
    }
}
