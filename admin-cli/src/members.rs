//! `add`, `drain`, `undrain`, `remove` and `reload`.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use serde_json::json;
use shoal_api::{
    AddRequest, ByteSize, DrainProgress, DrainRequest, Member, NodeRequest, ReloadRequest, Reloaded,
};

use crate::{
    api::Api,
    output::{Output, Progress},
};

const POLL: Duration = Duration::from_millis(200);
/// How long a drain is waited for while its node cannot be reached. It may be restarting.
const ABSENCE: Duration = Duration::from_secs(60);

pub(crate) async fn add(api: &Api, out: Output, peer: &str) -> Result<()> {
    let member: Member = api.post("/v1/add", &AddRequest { peer: peer.to_owned() }).await?;
    out.show(
        &member,
        [format!("{} at {} is a member, and is {}.", member.name, member.peer, member.state)],
    )
}

pub(crate) async fn drain(api: &Api, out: Output, request: DrainRequest) -> Result<()> {
    let name = &request.node;
    let mut state: DrainProgress = api.post("/v1/drain", &request).await?;
    let mut progress = Progress::new(&format!("draining {name}"));
    let mut heard = Instant::now();
    while !state.done {
        tokio::time::sleep(POLL).await;
        let note =
            match api.get::<Option<DrainProgress>>("/v1/drain", &[("node", Some(name))]).await {
                Ok(answer) => {
                    state = answer.with_context(|| format!("{name} has been undrained"))?;
                    heard = Instant::now();
                    match state.refused {
                        0 => ByteSize(state.bytes).to_string(),
                        count => {
                            format!("{count} were not taken; trying again (see `shoalctl status`)")
                        }
                    }
                }
                Err(_) if heard.elapsed() < ABSENCE => format!("waiting for {name} to answer"),
                Err(error) => {
                    return Err(
                        error.context("the drain goes on when the node is back; run this again")
                    );
                }
            };
        progress.set(state.objects, state.objects + state.remaining, &note);
    }
    drop(progress);
    let DrainProgress { objects, bytes, .. } = state;
    let line = format!(
        "{name} has handed over {objects} objects ({}), and is safe to stop.",
        ByteSize(bytes)
    );
    out.show(&json!({"objects": objects, "bytes": bytes}), [line])
}

pub(crate) async fn undrain(api: &Api, out: Output, name: &str) -> Result<()> {
    let member: Member = api.post("/v1/undrain", &NodeRequest { node: name.to_owned() }).await?;
    out.show(&member, [format!("{} owns keys again.", member.name)])
}

pub(crate) async fn remove(api: &Api, out: Output, name: &str) -> Result<()> {
    let member: Member = api.post("/v1/remove", &NodeRequest { node: name.to_owned() }).await?;
    out.show(
        &member,
        [format!("{} is forgotten. It joins again if it is ever started.", member.name)],
    )
}

pub(crate) async fn reload(api: &Api, out: Output, node: Option<String>) -> Result<()> {
    let nodes: Vec<Reloaded> = api.post("/v1/reload", &ReloadRequest { node }).await?;
    let lines = nodes.iter().map(|Reloaded { name, error, needs_restart }| match error {
        Some(error) => format!("{name}: keeps its old settings: {error}"),
        None if needs_restart.is_empty() => format!("{name}: reloaded"),
        None => format!("{name}: reloaded; restart it to apply {}", needs_restart.join(", ")),
    });
    out.show(&nodes, lines)?;
    let failed = nodes.iter().filter(|node| node.error.is_some()).count();
    ensure!(
        failed == 0,
        "{failed} of {} nodes did not reload; mend the cause and run this again",
        nodes.len()
    );
    Ok(())
}
