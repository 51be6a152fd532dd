//! `shoalctl`: the command line for a Shoal cluster.

mod api;
mod cli;
mod output;
mod purge;
mod status;

use std::process::ExitCode;

use anyhow::Result;
use api::Api;
use clap::Parser;
use cli::{Cli, Command};
use output::Output;
use shoal_api::{Secret, text::printable};

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    match run(Cli::parse()).await {
        Ok(()) => ExitCode::SUCCESS,
        // Whoever read the output, such as `head`, has seen enough.
        Err(error) if error.is::<output::Closed>() => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("shoalctl: {}", printable(&format!("{error:#}")));
            ExitCode::FAILURE
        }
    }
}

async fn run(cli: Cli) -> Result<()> {
    let (out, api) = (Output { json: cli.json }, || Api::new(&cli));
    match &cli.command {
        Command::Members => status::members(&api()?, out).await,
        Command::Status => status::status(&api()?, out).await,
        Command::Locate { url, site } => status::locate(&api()?, out, url, site.as_deref()).await,
        Command::Purge(purge) => purge::purge(&api()?, out, purge).await,
        Command::Token => out.word(&api::token(&cli)?),
        Command::Keygen => out.word(Secret::generate().expose()),
    }
}
