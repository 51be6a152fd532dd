//! `purge`.

use anyhow::Result;
use shoal_api::{PurgeOutcome, PurgeRequest, PurgeTarget};

use crate::{
    api::Api,
    cli::Purge,
    output::{Output, list},
};

pub(crate) async fn purge(api: &Api, out: Output, purge: &Purge) -> Result<()> {
    let Purge { what, site, soft, delayed } = purge;
    let target = (what.url.clone().map(PurgeTarget::Url))
        .or(what.tag.clone().map(PurgeTarget::Tag))
        .or(what.prefix.clone().map(PurgeTarget::Prefix))
        .unwrap_or(PurgeTarget::All);
    let request = PurgeRequest { target, site: site.clone(), soft: *soft, delayed: *delayed };
    let outcome: PurgeOutcome = api.post("/v1/purge", &request).await?;

    show(
        out,
        &outcome,
        if *delayed { "after the TTI" } else { "when they can be reached, and can save it" },
    )
}

pub(crate) fn show(out: Output, outcome: &PurgeOutcome, when: &str) -> Result<()> {
    let pending = format!("pending  {} (they will apply it {when})", list(&outcome.pending));
    let pending = (!outcome.pending.is_empty()).then_some(pending);
    out.show(outcome, [format!("applied  {}", list(&outcome.applied))].into_iter().chain(pending))
}
