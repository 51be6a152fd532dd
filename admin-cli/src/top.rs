//! `top`: the cluster's traffic, live.

use std::{io::IsTerminal, time::Duration};

use anyhow::Result;
use serde_json::json;
use shoal_api::{Activity, ByteSize, NodeStatus, Rates, Status, text::printable};

use crate::{
    api::Api,
    output::{Output, percent, roughly, table, write},
    status::{state, warnings},
};

const REFRESH: Duration = Duration::from_secs(1);
/// The other screen with no cursor and no wrapping, and back.
const ENTER: &str = "\x1b[?1049h\x1b[?25l\x1b[?7l";
const LEAVE: &str = "\x1b[?7h\x1b[?25h\x1b[?1049l";

pub(crate) async fn top(api: &Api, out: Output, once: bool) -> Result<()> {
    let (status, activity) = look(api).await?;
    if once || out.json || !std::io::stdout().is_terminal() {
        return out.show(
            &json!({"nodes": status.nodes, "activity": activity}),
            screen(&status, &activity),
        );
    }
    let live = async {
        write(ENTER.as_bytes())?;
        loop {
            let lines = match look(api).await {
                Ok((status, activity)) => screen(&status, &activity),
                Err(error) => vec![format!("{error:#}")],
            };
            let rows =
                rustix::termios::tcgetwinsize(std::io::stdout()).map_or(0, |size| size.ws_row);
            let fitting =
                lines.iter().take(if rows > 1 { usize::from(rows) - 1 } else { usize::MAX });
            let text: String = fitting.map(|line| format!("\x1b[K{}\n", printable(line))).collect();
            write(format!("\x1b[H{text}\x1b[JCtrl-C quits.").as_bytes())?;
            tokio::time::sleep(REFRESH).await;
        }
    };
    let mut terminate = tokio::signal::unix::signal(tokio::signal::unix::SignalKind::terminate())?;
    let result = tokio::select! {
        failed = live => failed,
        _ = tokio::signal::ctrl_c() => Ok(()),
        _ = terminate.recv() => Ok(()),
    };
    write(LEAVE.as_bytes()).and(result)
}

async fn look(api: &Api) -> Result<(Status, Activity)> {
    tokio::try_join!(api.get("/v1/status", &[]), api.get("/v1/activity", &[]))
}

fn screen(status: &Status, activity: &Activity) -> Vec<String> {
    let traffic = |rates: Rates| {
        let bandwidth = |bytes: f64| format!("{}/s", ByteSize(bytes as u64));
        let hits = percent(rates.hits as u64, rates.requests as u64);
        [
            format!("{:.0}", rates.requests),
            hits,
            bandwidth(rates.bytes_served),
            bandwidth(rates.origin_bytes),
        ]
    };
    let [requests, hits, served, origin] =
        traffic(activity.history.last().copied().unwrap_or_default());
    let summary =
        format!("{requests} requests/s, {hits} hits, {served} to clients, {origin} from origins");

    let nodes = status.nodes.iter().map(|node @ NodeStatus { member, report, .. }| {
        let report = report.clone().unwrap_or_default();
        let [requests, hits, served, origin] = traffic(report.rates);
        let connections = report.connections.to_string();
        let disk = percent(report.disk_used, report.disk_size);
        [member.name.clone(), state(node), requests, hits, served, origin, connections, disk]
    });
    let hottest = activity.hottest.iter().map(|object| {
        let size = object.size.map(|size| ByteSize(size).to_string()).unwrap_or_default();
        [format!("{:.1}", object.hits_per_second), size, object.site.clone(), object.path.clone()]
    });
    let purges = activity.purges.iter().take(5).cloned().map(|purge| {
        [
            roughly(purge.age_seconds),
            purge.kind,
            purge.site.unwrap_or_default(),
            purge.value.unwrap_or_default(),
        ]
    });
    let sections = [
        vec![summary, sparkline(&activity.history)],
        table(["NAME", "STATE", ">REQ/S", ">HITS", ">SERVED", ">ORIGIN", ">CONNS", ">DISK"], nodes),
        table([">HITS/S", ">SIZE", "SITE", "HOTTEST"], hottest),
        table([">AGO", "PURGED", "SITE", "VALUE"], purges),
        warnings(status),
    ];
    sections.into_iter().filter(|lines| !lines.is_empty()).collect::<Vec<_>>().join(&String::new())
}

/// The request rate of the last minute or so.
fn sparkline(history: &[Rates]) -> String {
    const BARS: [char; 8] = ['▁', '▂', '▃', '▄', '▅', '▆', '▇', '█'];
    let recent = &history[history.len().saturating_sub(72)..];
    let most = recent.iter().map(|rates| rates.requests).fold(1.0, f64::max);
    recent
        .iter()
        .map(|rates| BARS[((7.0 * rates.requests / most).round() as usize).min(7)])
        .collect()
}
