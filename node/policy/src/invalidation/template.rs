//! Invalidation for sites that send no tags: the operator declares which writes spoil which reads.
//!
//! Both sides are turned into tags. A read of `/books/7` under `/books/{id}` has the tag for the
//! whole template, and one for each way in which a write can single it out, such as `id` = 7.

use std::collections::BTreeMap;

use http::Method;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum TemplateError {
    #[error(
        "the template {0:?} must be a path, with each {{parameter}} a whole segment or query value"
    )]
    Malformed(String),
    #[error("the write {0:?} must be an unsafe method and a path, such as \"POST /books/{{id}}\"")]
    NotAWrite(String),
    #[error("the write {write:?} names {read:?}, which is not among the reads")]
    UnknownRead { write: String, read: String },
    #[error(
        "{read:?} needs the parameter {{{name}}}, which the write {write:?} does not have; \
             list it under invalidates_all to invalidate it for every value"
    )]
    UnknownParameter { write: String, read: String, name: String },
}

/// A write template, and the read templates that it conflicts with.
#[derive(Clone, Copy, Debug)]
pub struct WriteRule<'a> {
    /// Such as `POST /books/{id}/price`.
    pub request: &'a str,
    /// The reads that it spoils where the parameters are the same.
    pub same: &'a [String],
    /// The reads that it spoils whatever their parameters.
    pub whole: &'a [String],
}

#[derive(Debug, Default)]
pub struct Conflicts {
    reads: Vec<Template>,
    writes: Vec<Write>,
}

#[derive(Debug)]
struct Write {
    method: Method,
    template: Template,
    /// The read's index, and whether only the same parameters are spoilt.
    spoils: Vec<(usize, bool)>,
}

#[derive(Debug)]
struct Template {
    text: String,
    segments: Vec<Part>,
    query: Vec<(Vec<u8>, Part)>,
}

#[derive(Debug)]
enum Part {
    Literal(Vec<u8>),
    Parameter(String),
}

type Bindings<'a> = BTreeMap<&'a str, Vec<u8>>;

impl Conflicts {
    pub fn new(reads: &[String], writes: &[WriteRule<'_>]) -> Result<Self, TemplateError> {
        let reads: Vec<_> = reads.iter().map(|r| Template::parse(r)).collect::<Result<_, _>>()?;
        let writes =
            writes.iter().map(|rule| Write::new(rule, &reads)).collect::<Result<_, _>>()?;
        Ok(Self { reads, writes })
    }

    /// The tags that a read of `target` carries.
    pub fn read_tags(&self, target: &str) -> Vec<String> {
        let matching = self.reads.iter().filter_map(|read| Some((read, read.bind(target)?)));
        matching.flat_map(|(read, values)| [read.text.clone(), read.tag(&values)]).collect()
    }

    /// The tags that a successful write invalidates.
    pub fn write_tags(&self, method: &Method, target: &str) -> Vec<String> {
        let mut tags = Vec::new();
        for write in self.writes.iter().filter(|write| write.method == method) {
            let Some(values) = write.template.bind(target) else { continue };
            tags.extend(write.spoils.iter().map(|&(read, same)| {
                if same { self.reads[read].tag(&values) } else { self.reads[read].text.clone() }
            }));
        }
        tags
    }
}

impl Write {
    fn new(rule: &WriteRule<'_>, reads: &[Template]) -> Result<Self, TemplateError> {
        let write = || rule.request.to_owned();
        let (method, path) = (rule.request.split_once(' '))
            .and_then(|(method, path)| Some((method.to_uppercase().parse::<Method>().ok()?, path)))
            .filter(|(method, _)| !method.is_safe())
            .ok_or_else(|| TemplateError::NotAWrite(write()))?;
        let template = Template::parse(path.trim())?;

        let named = (rule.same.iter().map(|read| (read, true)))
            .chain(rule.whole.iter().map(|read| (read, false)));
        let spoils = named.map(|(read, same)| {
            let index = (reads.iter().position(|known| known.text == *read))
                .ok_or_else(|| TemplateError::UnknownRead { write: write(), read: read.clone() })?;
            let lacking = |name: &&str| same && template.parameters().all(|have| have != *name);
            match reads[index].parameters().find(lacking) {
                None => Ok((index, same)),
                Some(name) => {
                    let read = read.clone();
                    let name = name.to_owned();
                    Err(TemplateError::UnknownParameter { write: write(), read, name })
                }
            }
        });
        let spoils = spoils.collect::<Result<_, _>>()?;
        Ok(Self { method, template, spoils })
    }
}

impl Template {
    fn parse(text: &str) -> Result<Self, TemplateError> {
        let part = |part: &str| {
            let name = part.strip_prefix('{').and_then(|rest| rest.strip_suffix('}'));
            let plain = |text: &str| !text.contains(['{', '}', ' ']);
            match name {
                Some(name) if plain(name) && !name.is_empty() => Some(Part::Parameter(name.into())),
                _ => plain(part).then(|| Part::Literal(decode(part))),
            }
        };
        let (segments, query) = split(text);
        let segments = segments.map(part).collect::<Option<_>>();
        let query = query.map(|(name, value)| Some((decode(name), part(value)?))).collect();
        match (segments, query) {
            (Some(segments), Some(query)) if text.starts_with('/') => {
                Ok(Self { text: text.to_owned(), segments, query })
            }
            _ => Err(TemplateError::Malformed(text.to_owned())),
        }
    }

    fn parameters(&self) -> impl Iterator<Item = &str> {
        let parts = self.segments.iter().chain(self.query.iter().map(|(_, part)| part));
        parts.filter_map(|part| match part {
            Part::Parameter(name) => Some(name.as_str()),
            Part::Literal(_) => None,
        })
    }

    /// The parameters' values, if `target` matches. Query fields that it does not name are ignored.
    fn bind(&self, target: &str) -> Option<Bindings<'_>> {
        if split(target).0.count() != self.segments.len() {
            return None;
        }
        let in_path = self.segments.iter().zip(split(target).0.map(Some));
        let in_query = self.query.iter().map(|(name, part)| {
            (part, split(target).1.find(|(key, _)| decode(key) == *name).map(|(_, value)| value))
        });
        let mut values = Bindings::new();
        for (part, value) in in_path.chain(in_query) {
            match (part, decode(value?)) {
                (Part::Parameter(name), value) => _ = values.insert(name, value),
                (Part::Literal(literal), value) if *literal == value => {}
                (Part::Literal(_), _) => return None,
            }
        }
        Some(values)
    }

    /// Such as `/books/{id} id=7`.
    fn tag(&self, values: &Bindings<'_>) -> String {
        self.parameters().fold(self.text.clone(), |tag, name| {
            let value = values.get(name).map(|value| String::from_utf8_lossy(value));
            format!("{tag} {name}={}", value.unwrap_or_default())
        })
    }
}

/// A target's path segments and query fields. Origins often ignore empty segments, so this does.
fn split(target: &str) -> (impl Iterator<Item = &str>, impl Iterator<Item = (&str, &str)>) {
    let (path, query) = target.split_once('?').unwrap_or((target, ""));
    let fields = query.split('&').filter(|field| !field.is_empty());
    let segments = path.split('/').filter(|segment| !segment.is_empty());
    (segments, fields.map(|field| field.split_once('=').unwrap_or((field, ""))))
}

/// So that two spellings of one value conflict.
fn decode(text: &str) -> Vec<u8> {
    percent_encoding::percent_decode_str(&text.replace('+', " ")).collect()
}
