//! `shoal-testnet`: real clusters on one machine.

mod chaos;
mod demo;
mod up;

use std::{ffi::OsString, os::unix::process::CommandExt, process::ExitCode};

use anyhow::{Context, Result};
use clap::Parser;
use rustix::process::{Signal, set_parent_process_death_signal};

/// Runs real Shoal clusters on one machine.
#[derive(Parser)]
#[command(name = "shoal-testnet", version)]
enum Command {
    /// Start a cluster on loopback, and take commands to kill, restart and add nodes
    Up(up::Options),
    /// Inflict faults on five nodes while clients check every response
    Chaos(chaos::Options),
    /// Become a program that dies with its parent
    #[command(hide = true)]
    Tether {
        program: OsString,
        #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
        arguments: Vec<OsString>,
    },
}

fn main() -> ExitCode {
    match run(Command::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("shoal-testnet: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn run(command: Command) -> Result<()> {
    match command {
        Command::Up(options) => tokio::runtime::Runtime::new()?.block_on(up::run(options)),
        Command::Chaos(options) => tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build()?
            .block_on(chaos::run(options)),
        Command::Tether { program, arguments } => {
            set_parent_process_death_signal(Some(Signal::KILL))?;
            let error = std::process::Command::new(&program).args(arguments).exec();
            Err(error).with_context(|| format!("cannot run {}", program.display()))
        }
    }
}
