//! `shoalctl`: the command line for a Shoal cluster.

mod api;
mod cli;
mod members;
mod objects;
mod origins;
mod output;
mod pins;
mod prefetch;
mod purge;
mod status;
mod top;

use std::process::ExitCode;

use anyhow::Result;
use api::Api;
use clap::{CommandFactory, Parser};
use cli::{Cli, Command};
use output::Output;
use shoal_api::{DrainRequest, Secret, text::printable};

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
    let out = Output { json: cli.json };
    let api = || Api::new(&cli);
    match &cli.command {
        Command::Members => status::members(&api()?, out).await,
        Command::Status => status::status(&api()?, out).await,
        Command::Locate { url, site } => status::locate(&api()?, out, url, site.as_deref()).await,
        Command::Purge(purge) => purge::purge(&api()?, out, purge).await,
        Command::Pin(pin) => pins::pin(&api()?, out, pin).await,
        Command::Unpin(what) => pins::unpin(&api()?, out, what).await,
        Command::Top { once } => top::top(&api()?, out, *once).await,
        Command::Ls(ls) => objects::ls(&api()?, out, ls).await,
        Command::Prefetch(options) => prefetch::prefetch(api()?, out, options).await,
        Command::Verify { name } => objects::verify(api()?, out, name.as_deref()).await,
        Command::Add { peer_addr } => members::add(&api()?, out, peer_addr).await,
        &Command::Drain { ref name, force, bandwidth } => {
            members::drain(&api()?, out, DrainRequest { node: name.clone(), force, bandwidth })
                .await
        }
        Command::Undrain { name } => members::undrain(&api()?, out, name).await,
        Command::Remove { name } => members::remove(&api()?, out, name).await,
        Command::Reload { name } => members::reload(&api()?, out, name.clone()).await,
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(*shell, &mut Cli::command(), "shoalctl", &mut script);
            if out.json { out.word(&String::from_utf8(script)?) } else { output::write(&script) }
        }
        Command::Manual { dir } => Ok(clap_mangen::generate_to(Cli::command(), dir)?),
        Command::Token => out.word(&api::token(&cli)?),
        Command::Keygen => out.word(Secret::generate().expose()),
    }
}
