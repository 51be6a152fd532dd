use std::{io::Write, process::ExitCode};

use clap::Parser;
use shoal_node::{Document, Flags};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> ExitCode {
    let flags = Flags::parse();
    let print = |text: &str| Ok(std::io::stdout().write_all(text.as_bytes())?);
    let result = match flags.print {
        Some(Document::Settings) => print(&shoal_node::settings_reference()),
        Some(Document::Metrics) => print(&shoal_node::metrics_reference()),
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
