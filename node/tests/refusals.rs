//! Bad input at the start gives one clear message and a failure, and changes nothing.
#![cfg(test)]

use std::{fs, net::TcpListener, path::Path, process::Command};

/// Runs a node that is expected not to start, and returns what it said.
fn refusal(data_dir: &Path, flags: &[&str]) -> String {
    let defaults = [("--origin", "http://127.0.0.1:9"), ("--listen", "127.0.0.1:0")];
    let defaults = defaults.into_iter().filter(|(flag, _)| !flags.contains(flag));
    let output = Command::new(env!("CARGO_BIN_EXE_shoald"))
        .args(["--peer-listen", "127.0.0.1:0", "--admin-listen", "127.0.0.1:0", "--data-dir"])
        .arg(data_dir)
        .args(defaults.flat_map(<[_; 2]>::from))
        .args(flags)
        .output()
        .unwrap();
    let message = String::from_utf8(output.stderr).unwrap();
    assert_eq!((output.status.code(), message.lines().count()), (Some(1), 1), "{message}");
    message
}

#[test]
fn a_bad_setting_or_a_busy_port_leaves_no_data_directory() {
    let dir = tempfile::tempdir().unwrap();
    let data = dir.path().join("data");
    let short = dir.path().join("short");
    fs::write(&short, "too short").unwrap();
    let pasted = dir.path().join("pasted.toml");
    fs::write(&pasted, "zone\u{a0}= 'a'").unwrap();
    let busy = TcpListener::bind("127.0.0.1:0").unwrap();
    let busy = busy.local_addr().unwrap().to_string();
    for (flags, expected) in [
        (["--listen", &busy], "cannot listen for clients"),
        (["--disk-size", "big"], "--disk-size: \"big\" is not a size"),
        (["--set", "cluster.local_cash=false"], "nearest known key is `local_cache`"),
        (["--secret-file", short.to_str().unwrap()], "too short"),
        (["--config", pasted.to_str().unwrap()], "no-break"),
        (["--origin", "example.org"], "not a URL"),
        (["--seed", "example.org"], "not a peer address"),
        (["--preset", "gems"], "unknown value `gems`"),
        (
            ["--set", "sites.default.writes=[{request='PUT /a', invalidates=['/b']}]"],
            "not among the reads",
        ),
    ] {
        let message = refusal(&data, &flags);
        assert!(message.contains(expected), "{flags:?} gave {message}");
        assert!(!data.exists());
    }
}

#[test]
fn a_data_directory_that_cannot_be_used_is_left_as_it_was() {
    let dir = tempfile::tempdir().unwrap();
    let files = || fs::read_dir(dir.path()).unwrap().count();

    let lock = fs::File::open(dir.path()).unwrap();
    lock.lock().unwrap();
    assert!(refusal(dir.path(), &[]).contains("in use by another process"));
    assert_eq!(files(), 0);
    lock.unlock().unwrap();

    fs::write(dir.path().join("VERSION"), "99\n").unwrap();
    assert!(refusal(dir.path(), &[]).contains("format version 99, which is newer"));
    assert!(
        refusal(&dir.path().join("VERSION/below"), &[]).contains("cannot use the data directory")
    );
    assert_eq!(files(), 1);
}
