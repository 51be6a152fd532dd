//! Laying the environment and the flags over the file, with errors that name their source.

use std::path::Path;

use anyhow::{Context, Result, anyhow, bail};
use toml::{Table, Value};

use super::{flags::Flags, reference, settings::Config};

const MAX_FILE: u64 = 16 << 20;

pub(super) fn read(flags: &Flags, env: impl Fn(&str) -> Option<String>) -> Result<Config> {
    let mut table = flags.config.as_deref().map(read_file).transpose()?.unwrap_or_default();
    let from_env = reference::plain_keys().filter_map(|key| {
        let name = format!("SHOAL_{}", key.replace('.', "_").to_uppercase());
        let names = [name.replace("SEEDS", "SEED"), name];
        names.into_iter().find_map(|name| {
            let value = env(&name).filter(|value| !value.is_empty())?;
            Some((name, key.clone(), value))
        })
    });
    for (name, key, value) in from_env {
        lay(&mut table, &key, &value).context(name)?;
    }
    for setting in &flags.set {
        let (key, value) = (setting.split_once('='))
            .with_context(|| format!("--set {setting:?} must have the form KEY=VALUE"))?;
        lay(&mut table, key.trim(), value.trim()).with_context(|| format!("--set {key}"))?;
    }
    for (flag, key, value) in flags.given() {
        lay(&mut table, key, &value).context(flag)?;
    }
    typed(table)
}

fn read_file(path: &Path) -> Result<Table> {
    let shown = path.display();
    let text = shoal_api::text::read(path, MAX_FILE)
        .with_context(|| format!("cannot read the config file {shown}"))?;
    // Only an error from the text itself knows its line.
    if let Err(error) = toml::from_str::<Config>(&text) {
        let before = error.span().and_then(|span| text.get(..span.start)).unwrap_or_default();
        let line = 1 + before.matches('\n').count();
        let hint = text.lines().nth(line - 1).and_then(pasting_slip);
        let hint = hint.map(|hint| format!(" (the line has {hint})")).unwrap_or_default();
        bail!("{shown}, line {line}: {}{hint}", explain(error.message()));
    }
    let mut table = text.parse()?;
    anchor_paths(&mut table, path.parent().unwrap_or(Path::new("")));
    Ok(table)
}

/// What a line may have brought along from a web page or a word processor.
fn pasting_slip(line: &str) -> Option<&'static str> {
    if line.trim_start().starts_with("```") {
        Some("a Markdown fence")
    } else if line.contains(|c: char| (c.is_whitespace() && !c.is_ascii()) || c == '\u{200b}') {
        Some("a no-break or other special space")
    } else {
        line.contains(['“', '”', '‘', '’']).then_some("curly quotes")
    }
}

/// Paths in a file are relative to that file.
fn anchor_paths(table: &mut Table, base: &Path) {
    for (key, value) in table.iter_mut() {
        match value {
            Value::String(path)
                if (key.ends_with("_file") || key.ends_with("_dir")) && path != "-" =>
            {
                *path = base.join(&*path).to_string_lossy().into_owned();
            }
            Value::Table(inner) => anchor_paths(inner, base),
            Value::Array(items) => {
                items
                    .iter_mut()
                    .filter_map(Value::as_table_mut)
                    .for_each(|t| anchor_paths(t, base));
            }
            _ => {}
        }
    }
}

/// Sets a key. The value counts as TOML if that gives the key's type, and otherwise as text.
fn lay(table: &mut Table, key: &str, value: &str) -> Result<()> {
    let with = |value: Value| -> Result<Table> {
        let mut root = Value::Table(table.clone());
        *key.split('.').try_fold(&mut root, step_into)? = value;
        let changed: Table = root.try_into()?;
        typed(changed.clone()).map(|_| changed)
    };
    let as_text = || with(Value::String(value.to_owned()));
    *table = match value.parse::<Value>() {
        Ok(structured @ (Value::Array(_) | Value::Table(_) | Value::String(_))) => {
            with(structured)?
        }
        Ok(scalar) => with(scalar).or_else(|error| as_text().map_err(|_| error))?,
        Err(_) => as_text()?,
    };
    Ok(())
}

/// The value under `step`, which is a key or an array's index. It is made if it is not there.
fn step_into<'a>(parent: &'a mut Value, step: &str) -> Result<&'a mut Value> {
    let index = step.parse::<usize>().ok();
    if index.is_some() && parent.as_table().is_some_and(Table::is_empty) {
        *parent = Value::Array(Vec::new());
    }
    match (parent, index) {
        (Value::Table(table), _) => Ok(table.entry(step).or_insert(Table::new().into())),
        (Value::Array(items), index) => {
            let next = items.len();
            items.extend((index == Some(next)).then(|| Value::from(Table::new())));
            let item = index.and_then(|index| items.get_mut(index));
            item.with_context(|| format!("{step:?} is not an index from 0 to {next}"))
        }
        _ => bail!("there is no key {step:?} within a plain value"),
    }
}

fn typed(table: Table) -> Result<Config> {
    table.try_into().map_err(|error: toml::de::Error| anyhow!(explain(error.message())))
}

/// Turns serde's list of all expected keys into the one that was probably meant.
fn explain(message: &str) -> String {
    let Some(rest) = message.strip_prefix("unknown field ") else {
        return message.trim().replace("unknown variant", "unknown value");
    };
    let mut quoted = rest.split('`').skip(1).step_by(2);
    let unknown = quoted.next().unwrap_or_default();
    let distance = |key: &str| strsim::damerau_levenshtein(unknown, key);
    let here = quoted.map(|key| (distance(key), key.to_owned()));
    // The right key in the wrong table is as common as a slip of the finger.
    let elsewhere = reference::all_keys()
        .map(|key| (1 + distance(key.rsplit('.').next().unwrap_or_default()), key));
    match here.chain(elsewhere).min_by_key(|(distance, _)| *distance) {
        Some((_, nearest)) if nearest == unknown => {
            format!("unknown key `{unknown}` here; it belongs at the top, before any table")
        }
        Some((_, nearest)) => {
            format!("unknown key `{unknown}`; the nearest known key is `{nearest}`")
        }
        None => format!("unknown key `{unknown}`"),
    }
}
