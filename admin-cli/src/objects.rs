//! `ls` and `verify`.

use std::{cell::RefCell, time::Duration};

use anyhow::{Result, ensure};
use futures_util::future::try_join_all;
use serde_json::json;
use shoal_api::{ByteSize, NodeStatus, ObjectPage, Status, StoredObject, Verified, VerifyRequest};

use crate::{
    api::Api,
    cli::Ls,
    output::{Output, Progress, roughly, table},
};

pub(crate) async fn ls(api: &Api, out: Output, ls: &Ls) -> Result<()> {
    let limit = if ls.all { usize::MAX } else { ls.limit.get() };
    let mut page = ObjectPage { objects: Vec::new(), next: ls.after.clone() };
    loop {
        let wanted = (limit - page.objects.len()).min(1000).to_string();
        let query = [
            ("prefix", ls.path.as_deref().or(ls.prefix.as_deref())),
            ("tag", ls.tag.as_deref()),
            ("site", ls.site.as_deref()),
            ("after", page.next.as_deref()),
            ("limit", Some(&wanted)),
        ];
        let more: ObjectPage = api.get("/v1/objects", &query).await?;
        page.objects.extend(more.objects);
        page.next = more.next;
        if page.next.is_none() || page.objects.len() >= limit {
            break;
        }
    }
    page.objects.sort_by(|a, b| (&a.site, &a.path).cmp(&(&b.site, &b.path)));
    let headings = ["SITE", ">STATUS", ">SIZE", ">TTL", "HOLDERS", "PATH"];
    out.show(&page, table(headings, page.objects.iter().map(row)))?;
    if let Some(next) = page.next.filter(|_| !out.json) {
        eprintln!("There may be more. Add --all, or for the next page: --after {next}");
    }
    Ok(())
}

fn row(object: &StoredObject) -> [String; 6] {
    let size = object.size.map_or("-".to_owned(), |size| ByteSize(size).to_string());
    let variants = (object.variants > 1).then(|| format!(" ({} variants)", object.variants));
    [
        object.site.clone(),
        object.status.to_string(),
        if object.whole { size } else { format!("part of {size}") },
        if object.ttl_seconds > 0 {
            roughly(object.ttl_seconds.cast_unsigned())
        } else {
            "stale".into()
        },
        object.holders.join(","),
        object.path.clone() + &variants.unwrap_or_default(),
    ]
}

pub(crate) async fn verify(api: Api, out: Output, only: Option<&str>) -> Result<()> {
    let Status { mut nodes, .. } = api.get("/v1/status", &[]).await?;
    nodes.retain(|NodeStatus { member, report, .. }| match only {
        Some(name) => name == member.name || name == member.id,
        None => report.is_some(),
    });
    ensure!(!nodes.is_empty(), "there is no such node; `shoalctl members` lists them");
    let total = nodes.iter().flat_map(|node| &node.report).map(|report| report.objects).sum();
    let api = api.with_time_limit(Duration::from_secs(6 * 3600));
    let progress = RefCell::new((Progress::new("verifying"), 0));

    let scrub = async |node: &NodeStatus| -> Result<Verified> {
        let mut sum = Verified::default();
        loop {
            let request = VerifyRequest { node: node.member.id.clone(), after: sum.next };
            let Verified { objects, bytes, dropped, next } =
                api.post("/v1/verify", &request).await?;
            sum = Verified {
                objects: sum.objects + objects,
                bytes: sum.bytes + bytes,
                dropped: sum.dropped + dropped,
                next,
            };
            let (progress, done) = &mut *progress.borrow_mut();
            *done += objects;
            progress.set(*done, total, "");
            if sum.next.is_none() {
                return Ok(sum);
            }
        }
    };
    let results = try_join_all(nodes.iter().map(scrub)).await?;
    drop(progress);

    let named = || nodes.iter().map(|node| &node.member.name).zip(&results);
    let json: Vec<_> = named()
        .map(|(name, it)| json!({"name": name, "objects": it.objects, "bytes": it.bytes, "dropped": it.dropped}))
        .collect();
    let rows = named().map(|(name, it)| {
        [
            name.clone(),
            it.objects.to_string(),
            ByteSize(it.bytes).to_string(),
            it.dropped.to_string(),
        ]
    });
    out.show(&json, table(["NAME", ">OBJECTS", ">SOUND", ">DROPPED"], rows))
}
