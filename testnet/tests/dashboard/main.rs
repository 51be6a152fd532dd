//! The dashboard, in headless Chromium, on real clusters.
//!
//! These tests are ignored: `make test-dashboard` installs Chromium and runs them. `CHROMIUM`
//! names the program, if it is not `chromium`.

mod chromium;
mod page;
mod portrait;
mod signing_in;
mod watching;
