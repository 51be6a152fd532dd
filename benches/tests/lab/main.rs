//! The workload lab, through its command line, on traces that the tests make.
#![cfg(test)]

mod models;
mod planning;
mod reading;
mod simulating;

use std::{fs, process::Command};

use rand::{RngExt, SeedableRng, rngs::StdRng};
use serde_json::Value;
use tempfile::TempDir;

/// A folder in which commands run.
struct Lab(TempDir);

impl Lab {
    /// It has `trace` in a file of that name.
    fn with(trace: impl AsRef<[u8]>) -> Self {
        let lab = Self(TempDir::new().unwrap());
        fs::write(lab.0.path().join("trace"), trace).unwrap();
        lab
    }

    fn read(&self, name: &str) -> String {
        fs::read_to_string(self.0.path().join(name)).unwrap()
    }

    /// Its standard output, or else its standard error.
    fn run(&self, command: &str) -> Result<String, String> {
        let mut bench = Command::new(env!("CARGO_BIN_EXE_shoal-bench"));
        let output = bench.args(command.split(' ')).current_dir(self.0.path()).output().unwrap();
        let [out, error] =
            [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
        assert!(!error.contains("panicked"), "{error}");
        if output.status.success() { Ok(out) } else { Err(error) }
    }

    fn json(&self, command: &str) -> Value {
        serde_json::from_str(&self.run(&format!("{command} --json")).unwrap()).unwrap()
    }
}

fn number(value: &Value, name: &str) -> f64 {
    value[name].as_f64().unwrap_or_else(|| panic!("no {name} in {value}"))
}

/// One request a second. Half are for lasting favourites, and half for what is new just then.
fn shop(requests: u32) -> String {
    let mut rng = StdRng::seed_from_u64(1);
    let line = |second: u32| {
        let (shelf, n) = if rng.random() {
            ("classics", (400.0 * rng.random::<f64>().powi(3)) as u32)
        } else {
            ("news", second / 8 + rng.random_range(0..6))
        };
        format!("{second},/{shelf}/{}/secret{n},{}\n", n % 7, 20_000 + n % 13 * 3000)
    };
    "time,key,size\n".to_owned() + &(0..requests).map(line).collect::<String>()
}
