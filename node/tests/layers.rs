//! Holds `node/src` to its layers: a module may use only those below it.
//!
//! Modules of one rank may not use each other either, so no import can make a cycle.

use std::path::{Path, PathBuf};

use proc_macro2::{TokenStream, TokenTree};

/// From the bottom up. docs/architecture.md says what each is for.
const RANKS: &[&[&str]] = &[
    &["base"],
    &["message"],
    &["origin"],
    &["site"],
    &["model"],
    &["cluster"],
    &["invalidation"],
    &["crowd"],
    &["cache"],
    &["service"],
    &["front", "admin", "peer_server"],
    &["daemon"],
];

#[test]
fn every_module_uses_only_the_layers_below_it() -> anyhow::Result<()> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let mut layers = 0;
    let mut found = Vec::new();
    for entry in std::fs::read_dir(&root)? {
        let folder = entry?.path();
        if !folder.is_dir() {
            let name = folder.file_name().and_then(|name| name.to_str());
            assert!(
                matches!(name, Some("lib.rs" | "main.rs" | "fuzzing.rs")),
                "{name:?} is in no layer"
            );
            continue;
        }
        layers += 1;
        for file in sources_in(&folder)? {
            found.extend(breaches(file.strip_prefix(&root)?, &std::fs::read_to_string(&file)?));
        }
    }
    assert_eq!(found, [""; 0]);
    assert_eq!(layers, RANKS.concat().len());
    Ok(())
}

#[test]
fn a_breach_is_found_however_it_is_written() {
    for (file, source, used) in [
        ("cache/hit.rs", "use crate::service::Service;", Some("service")),
        ("cache/hit.rs", "use crate::{base::{a, b}, daemon::c};", Some("daemon")),
        ("cache/hit.rs", "fn f() { g!(crate::front::h()) }", Some("front")),
        ("cache/hit.rs", "use super::super::admin;", Some("admin")),
        ("cache/hit.rs", "use super::{lock, super::admin};", Some("admin")),
        ("cache/mod.rs", "use super::admin;", Some("admin")),
        ("cache/mod.rs", "mod tests { use super::super::admin; }", Some("admin")),
        ("cache/hit.rs", "use crate::Door;", Some("Door")),
        ("cache/hit.rs", "use crate::*;", Some("*")),
        ("admin/mod.rs", "use crate::front::accept;", Some("front")),
        ("cache/hit.rs", "use crate::{cache::a, crowd::{service, front}};", None),
        ("cache/mod.rs", "pub(crate) mod tests { use super::service; }", None),
        ("cache/hit.rs", "// crate::daemon\nconst A: &str = \"crate::daemon\";", None),
    ] {
        let expected = used.map(|name| format!("{file} uses {name}, which is not below it"));
        assert_eq!(breaches(Path::new(file), source), expected.as_slice(), "{source}");
    }
}

fn sources_in(folder: &Path) -> std::io::Result<Vec<PathBuf>> {
    let mut files = Vec::new();
    for entry in std::fs::read_dir(folder)? {
        let path = entry?.path();
        if path.is_dir() {
            files.extend(sources_in(&path)?);
        } else if path.extension().is_some_and(|extension| extension == "rs") {
            files.push(path);
        }
    }
    Ok(files)
}

/// `file` is relative to `src`.
fn breaches(file: &Path, source: &str) -> Vec<String> {
    let rank_of = |name: &str| RANKS.iter().position(|rank| rank.contains(&name));
    let layer = file.iter().next().and_then(|name| name.to_str()).unwrap_or_default();
    let own_rank = rank_of(layer).unwrap_or_else(|| panic!("{layer} has no rank"));
    let depth = file.iter().count() - usize::from(file.ends_with("mod.rs"));

    let mut used = Vec::new();
    find_paths(source.parse().expect("the source is Rust"), depth, &mut used);
    used.retain(|name| name != layer && rank_of(name).is_none_or(|rank| rank >= own_rank));
    used.iter()
        .map(|name| format!("{} uses {name}, which is not below it", file.display()))
        .collect()
}

/// Adds the items of the crate's root that `code`, in a module at `depth`, has a path to.
fn find_paths(code: TokenStream, depth: usize, used: &mut Vec<String>) {
    let tokens: Vec<_> = code.into_iter().collect();
    for (at, token) in tokens.iter().enumerate() {
        let second_last = at.checked_sub(2).map(|at| tokens[at].to_string());
        match token {
            TokenTree::Ident(name) if name == "crate" => follow_rest(&tokens[at + 1..], 0, used),
            TokenTree::Ident(name) if name == "super" => follow(&tokens[at..], depth, used),
            TokenTree::Group(group) => {
                let is_module = second_last.as_deref() == Some("mod");
                find_paths(group.stream(), depth + usize::from(is_module), used);
            }
            _ => {}
        }
    }
}

/// Follows a path from its next segment, for as long as it may lead to the crate's root.
fn follow(path: &[TokenTree], depth: usize, used: &mut Vec<String>) {
    match path {
        [TokenTree::Ident(name), rest @ ..] if name == "super" => {
            follow_rest(rest, depth.saturating_sub(1), used)
        }
        [TokenTree::Group(group), ..] => {
            let tokens: Vec<_> = group.stream().into_iter().collect();
            for branch in tokens.split(|token| token.to_string() == ",") {
                follow(branch, depth, used);
            }
        }
        [name, ..] if depth == 0 => used.push(name.to_string()),
        _ => {}
    }
}

/// The same, if `::` comes first.
fn follow_rest(path: &[TokenTree], depth: usize, used: &mut Vec<String>) {
    if let [TokenTree::Punct(colon), _, rest @ ..] = path
        && colon.as_char() == ':'
    {
        follow(rest, depth, used);
    }
}
