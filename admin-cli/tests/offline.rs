//! What `shoalctl` does without a cluster.
#![cfg(test)]

use std::process::{Command, Output};

fn shoalctl(arguments: &[&str]) -> Output {
    Command::new(env!("CARGO_BIN_EXE_shoalctl")).args(arguments).output().unwrap()
}

#[test]
fn a_secret_gives_the_same_token_however_its_file_was_saved() {
    let secret = String::from_utf8(shoalctl(&["keygen"]).stdout).unwrap();
    let dir = tempfile::tempdir().unwrap();
    let tokens = [secret.clone(), format!("\u{feff}\r\n  {}\r\n\r\n", secret.trim())].map(|text| {
        let path = dir.path().join("secret");
        std::fs::write(&path, text).unwrap();
        shoalctl(&["token", "--secret-file", path.to_str().unwrap()]).stdout
    });
    assert_eq!(tokens[0].len(), 65);
    assert_eq!(tokens[0], tokens[1]);
    assert_ne!(tokens[0], secret.as_bytes());
}

#[test]
fn bad_usage_exits_with_2_and_failure_with_1() {
    assert_eq!(shoalctl(&["purge", "/a", "--all"]).status.code(), Some(2));
    assert_eq!(shoalctl(&["token", "--secret-file", "/nonexistent"]).status.code(), Some(1));
}
