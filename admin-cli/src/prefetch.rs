//! `prefetch`.

use std::{path::Path, time::Duration};

use anyhow::{Context, Result, bail, ensure};
use futures_util::{StreamExt, stream};
use serde::Serialize;
use shoal_api::{ByteSize, Member, PrefetchRequest, Prefetched, text};

use crate::{
    api::Api,
    cli::Prefetch,
    output::{Output, Progress},
};

const MAX_LIST: u64 = 1 << 30;

#[derive(Default, Serialize)]
struct Summary {
    fetched: u64,
    cached: u64,
    bytes: u64,
    failed: Vec<Failed>,
}

#[derive(Serialize)]
struct Failed {
    url: String,
    error: String,
}

pub(crate) async fn prefetch(api: Api, out: Output, options: &Prefetch) -> Result<()> {
    let urls =
        options.sources.iter().map(|source| urls_of(source)).collect::<Result<Vec<_>>>()?.concat();
    ensure!(!urls.is_empty(), "the list has no URLs; write one on each line");
    // An unreachable node or a wrong secret is one error, not one for each URL.
    api.get::<Vec<Member>>("/v1/members", &[]).await?;

    let api = &api.with_time_limit(Duration::from_secs(6 * 3600));
    let fetches = stream::iter(&urls).map(async |url| {
        let request = PrefetchRequest {
            url: url.clone(),
            site: options.site.clone(),
            headers: options.header.clone(),
        };
        (url.clone(), api.post::<Prefetched>("/v1/prefetch", &request).await)
    });
    let mut fetches = fetches.buffer_unordered(options.parallel.into()).enumerate();
    let mut summary = Summary::default();
    let mut progress = Progress::new("prefetching");
    while let Some((n, (url, result))) = fetches.next().await {
        match result {
            Ok(Prefetched { bytes, was_cached }) => {
                *(if was_cached { &mut summary.cached } else { &mut summary.fetched }) += 1;
                summary.bytes += bytes;
            }
            Err(error) => summary.failed.push(Failed { url, error: format!("{error:#}") }),
        }
        progress.set(n as u64 + 1, urls.len() as u64, &ByteSize(summary.bytes).to_string());
    }
    drop(progress);

    summary.failed.sort_by(|a, b| a.url.cmp(&b.url));
    let Summary { fetched, cached, bytes, failed } = &summary;
    let total = format!("{fetched} fetched, {cached} cached already, {} in all.", ByteSize(*bytes));
    out.show(
        &summary,
        failed.iter().map(|failure| format!("{}: {}", failure.url, failure.error)).chain([total]),
    )?;
    ensure!(failed.is_empty(), "{} of {} URLs were not stored", failed.len(), urls.len());
    Ok(())
}

/// An argument is `-`, a file, or itself a URL.
fn urls_of(source: &str) -> Result<Vec<String>> {
    let list = match source {
        "-" => text::read_from(std::io::stdin(), MAX_LIST),
        url if url.starts_with("http://") || url.starts_with("https://") => {
            return Ok(vec![url.into()]);
        }
        path => text::read(Path::new(path), MAX_LIST),
    };
    parse(&list.with_context(|| format!("cannot read the list {source}"))?)
        .with_context(|| source.to_owned())
}

fn parse(list: &str) -> Result<Vec<String>> {
    let mut urls = Vec::new();
    for (n, line) in list.lines().enumerate() {
        // A spreadsheet may have quoted it.
        let line = line.trim().trim_matches('"').trim();
        let has_scheme = |scheme: &str| {
            line.get(..scheme.len()).is_some_and(|start| start.eq_ignore_ascii_case(scheme))
        };
        if line.is_empty() || line.starts_with('#') {
            continue;
        } else if !(line.starts_with('/') || has_scheme("http://") || has_scheme("https://"))
            || line.contains('\t')
        {
            bail!("line {} is not one URL, or one path that starts with /: {line:.80}", n + 1);
        }
        urls.push(line.to_owned());
    }
    Ok(urls)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn comments_blank_lines_and_quotes_are_passed_over_and_anything_else_is_named() {
        assert_eq!(parse("# list\n\n /a \n\"https://x/b\"\n").unwrap(), ["/a", "https://x/b"]);
        assert!(parse("/a\nURL\n").unwrap_err().to_string().starts_with("line 2 "));
    }
}
