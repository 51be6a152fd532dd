//! The list of all keys, and the reference page that is made from it.

use std::fmt::Write as _;

use super::{
    declare::Declared,
    settings::{
        Cache, Certificate, Cluster, Config, Http, Invalidation, Limits, Log, Offload, Tls,
    },
    site::{Rule, SiteConfig, Write},
};

/// Each table's header as it is written in the file, and its keys.
const TABLES: &[(&str, &[Declared])] = &[
    ("", Config::KEYS),
    ("[cache]", Cache::KEYS),
    ("[cluster]", Cluster::KEYS),
    ("[invalidation]", Invalidation::KEYS),
    ("[offload]", Offload::KEYS),
    ("[http]", Http::KEYS),
    ("[limits]", Limits::KEYS),
    ("[tls]", Tls::KEYS),
    ("[[tls.certificates]]", Certificate::KEYS),
    ("[log]", Log::KEYS),
    ("[sites.NAME]", SiteConfig::KEYS),
    ("[[sites.NAME.rules]]", Rule::KEYS),
    ("[[sites.NAME.writes]]", Write::KEYS),
];

/// The dotted path of every key.
pub(super) fn all_keys() -> impl Iterator<Item = String> {
    TABLES.iter().flat_map(|(header, keys)| {
        let table = header.trim_matches(['[', ']']);
        keys.iter().map(move |key| format!("{table}.{}", key.name).trim_start_matches('.').into())
    })
}

/// Those that occur once, and so can be named by an environment variable.
pub(super) fn plain_keys() -> impl Iterator<Item = String> {
    all_keys().filter(|key| key.matches('.').count() < 2)
}

/// The reference of all settings, as Markdown.
pub fn settings_reference() -> String {
    let mut page = include_str!("reference.md").to_owned();
    for (header, keys) in TABLES {
        let title = if header.is_empty() { "The node".to_owned() } else { format!("`{header}`") };
        let _ = write!(page, "\n## {title}\n\n| Key | Default | Meaning |\n|---|---|---|\n");
        for Declared { name, default, doc } in *keys {
            let default = if default.is_empty() { String::new() } else { format!("`{default}`") };
            let _ = writeln!(page, "| `{name}` | {default} |{doc} |");
        }
    }
    page
}
