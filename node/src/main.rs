//! `shoald`: prints a document, checks the configuration, or runs the node.
use std::{io::Write, process::ExitCode};

use clap::{CommandFactory, Parser};
use clap_complete::Shell;
use shoal_node::{Document, Flags};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> ExitCode {
    let flags = Flags::parse();
    let print = |text: &str| Ok(std::io::stdout().write_all(text.as_bytes())?);
    let result = match flags.print {
        Some(Document::Settings) => print(&shoal_node::settings_reference()),
        Some(Document::Metrics) => print(&shoal_node::metrics_reference()),
        Some(Document::Manual) => manual(),
        Some(Document::Bash) => completions(Shell::Bash),
        Some(Document::Zsh) => completions(Shell::Zsh),
        Some(Document::Fish) => completions(Shell::Fish),
        None if flags.check => {
            shoal_node::check(&flags).and_then(|()| print("The configuration is valid.\n"))
        }
        None => shoal_node::run(&flags),
    };
    match result {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("shoald: {}", shoal_api::text::printable(&format!("{error:#}")));
            ExitCode::FAILURE
        }
    }
}

fn manual() -> anyhow::Result<()> {
    Ok(clap_mangen::Man::new(Flags::command()).section("8").render(&mut std::io::stdout())?)
}

fn completions(shell: Shell) -> anyhow::Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Flags::command(), "shoald", &mut script);
    Ok(std::io::stdout().write_all(&script)?)
}
