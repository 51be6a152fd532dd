//! The table of origins in `status`: what all the nodes say about each, in one row.

use std::collections::BTreeMap;

use shoal_api::{OriginReport, OriginState, Status};

use crate::output::{percent, roughly, table};

/// Empty if no node reports any, as those of the first releases do not.
pub(crate) fn origin_table(status: &Status) -> Vec<String> {
    let reports = status.nodes.iter().filter_map(|node| node.report.as_ref());
    let mut origins = BTreeMap::<_, Vec<_>>::new();
    for view in reports.flat_map(|report| &report.origins) {
        origins.entry((&view.site, &view.origin)).or_default().push(view);
    }
    if origins.is_empty() {
        return Vec::new();
    }
    let rows = origins.into_iter().map(|((site, origin), views)| {
        let total = |count: fn(&OriginReport) -> u64| {
            views.iter().map(|view| count(view)).fold(0, u64::saturating_add)
        };
        let requests = total(|view| view.requests);
        [
            site.clone(),
            origin.clone(),
            state(&views),
            requests.to_string(),
            percent(total(|view| view.failures), requests),
            latency(&views),
            last_error(&views),
        ]
    });
    table(["SITE", "ORIGIN", "STATE", ">REQUESTS/MIN", ">ERRORS", ">LATENCY", "LAST ERROR"], rows)
}

/// The worst, and on how many nodes if they differ.
fn state(views: &[&OriginReport]) -> String {
    let worst = views.iter().map(|view| view.state).max().unwrap_or(OriginState::Healthy);
    match views.iter().filter(|view| view.state == worst).count() {
        count if count == views.len() => worst.to_string(),
        count => format!("{worst} on {count} of {}", views.len()),
    }
}

fn latency(views: &[&OriginReport]) -> String {
    let answered =
        || views.iter().filter_map(|view| Some((view.latency_seconds?, view.requests as f64)));
    let requests: f64 = answered().map(|(_, requests)| requests).sum();
    let seconds: f64 = answered().map(|(latency, requests)| latency * requests).sum();
    if requests > 0.0 { format!("{:.0} ms", 1000.0 * seconds / requests) } else { "-".to_owned() }
}

fn last_error(views: &[&OriginReport]) -> String {
    let errors =
        views.iter().filter_map(|view| view.last_error_age_seconds.zip(view.last_error.as_ref()));
    errors.min().map_or("-".to_owned(), |(age, error)| format!("{} ago: {error}", roughly(age)))
}
