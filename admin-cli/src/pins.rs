//! `pin` and `unpin`.

use anyhow::Result;
use shoal_api::{Pin, PinRequest, PurgeOutcome};

use crate::{
    api::Api,
    cli::{self, Pinned},
    output::{Output, list, table},
    purge,
};

pub(crate) async fn pin(api: &Api, out: Output, pin: &cli::Pin) -> Result<()> {
    let Some(request) = request(&pin.what) else { return show(api, out).await };
    send(
        api,
        out,
        "/v1/pin",
        PinRequest { copies: pin.copies, nodes: pin.nodes.clone(), ..request },
    )
    .await
}

pub(crate) async fn unpin(api: &Api, out: Output, what: &Pinned) -> Result<()> {
    send(api, out, "/v1/unpin", request(what).unwrap_or_default()).await
}

fn request(what: &Pinned) -> Option<PinRequest> {
    let url = what.url.clone().or(what.prefix.clone())?;
    Some(PinRequest {
        url,
        site: what.site.clone(),
        prefix: what.prefix.is_some(),
        ..PinRequest::default()
    })
}

async fn send(api: &Api, out: Output, route: &str, request: PinRequest) -> Result<()> {
    let outcome: PurgeOutcome = api.post(route, &request).await?;
    purge::show(out, &outcome, "when they can be reached")
}

async fn show(api: &Api, out: Output) -> Result<()> {
    let pins: Vec<Pin> = api.get("/v1/pins", &[]).await?;
    let rows = pins.iter().map(|Pin { site, path, prefix, copies, nodes }| {
        let kind = if *prefix { "prefix" } else { "url" };
        [
            site.clone(),
            kind.into(),
            path.clone(),
            copies.map_or(list(nodes), |count| format!("{count} copies")),
        ]
    });
    out.show(&pins, table(["SITE", "BY", "PATH", "TO"], rows))
}
