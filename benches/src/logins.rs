//! `logins`: what a token or a password adds to a 1 KiB hit.

use std::{fs, time::Duration};

use anyhow::Result;
use base64::{Engine, prelude::BASE64_STANDARD};
use clap::Args;
use shoal_testnet::Cluster;

use crate::{
    compare::{
        load::Load,
        median,
        servers::Cores,
        work::{Work, origin},
    },
    report::Report,
};

const TOKEN: &str = "0123456789abcdef0123456789abcdef";
const PASSWORD: &str = "correct horse battery";

#[derive(Args)]
pub(crate) struct Options {
    #[arg(long, default_value_t = 21, value_parser = clap::value_parser!(u16).range(1..=1000))]
    rounds: u16,
}

pub(crate) async fn run(options: Options) -> Result<()> {
    let readers = tempfile::NamedTempFile::new()?;
    fs::write(&readers, format!("Bearer {TOKEN}\nci:{}\n", bcrypt::hash(PASSWORD, 10)?))?;
    let origin = origin().await?;
    let plan = Cores::divide()?.pin(Cluster::before(&origin));
    let open = plan.clone().start(1).await?;
    let closed = plan.site("readers_file", readers.path().display()).start(1).await?;
    let basic = BASE64_STANDARD.encode(format!("ci:{PASSWORD}"));
    let cases = [
        ("None", open.node(0), None),
        ("A token", closed.node(0), Some(format!("Bearer {TOKEN}"))),
        ("A password", closed.node(0), Some(format!("Basic {basic}"))),
    ];

    // In short turns, because the machine's speed drifts. The first round only warms the nodes.
    let mut rounds = Vec::new();
    for round in 0..=usize::from(options.rounds) {
        let mut costs = [0.0; 3];
        for case in (0..cases.len()).map(|turn| (turn + round) % cases.len()) {
            let (_, node, login) = &cases[case];
            let mut load = Load::new(Work::Small, Duration::from_secs(1));
            load.login.clone_from(login);
            let before = node.usage().cpu;
            let requests = load.wrk(node.at.http).await?.requests;
            costs[case] = (node.usage().cpu - before).as_secs_f64() * 1e6 / requests as f64;
        }
        rounds.extend((round > 0).then_some(costs));
    }
    let rows = cases.iter().enumerate().map(|(case, (name, ..))| {
        let cost = median(rounds.iter().map(|costs| costs[case]));
        let ratio = median(rounds.iter().map(|costs| costs[case] / costs[0]));
        [(*name).to_owned(), format!("{cost:.1}"), format!("{ratio:.3}")]
    });
    let mut report = Report::new("");
    report.table(["Login", "CPU for a hit, µs", "Against none"], rows);
    println!("{}", report.text());
    Ok(())
}
