//! The configuration: what can be set, and how the file, the environment and the flags combine.

mod declare;
mod flags;
mod layers;
mod reference;
mod settings;
mod site;
mod values;

use anyhow::{Result, ensure};
pub use flags::{Document, Flags};
pub use reference::settings_reference;
pub(crate) use settings::{Certificate, Config, Limits, Log};
use shoal_api::ByteSize;
use shoal_membership::{MAX_LABEL, MAX_URL};
use shoal_policy::crowd::Sizing;
pub(crate) use site::{Rule, SiteConfig};
pub(crate) use values::{
    AccessFormat, BulkPath, Cookies, LogFormat, LogLevel, Network, Preset, Query, ReadYourWrites,
};

const MIN_DISK: ByteSize = ByteSize(4 << 20);

impl Config {
    /// Reads the file and the environment anew. Blocks.
    pub(crate) fn load(flags: &Flags) -> Result<Self> {
        Self::load_with(flags, |name| std::env::var(name).ok())
    }

    fn load_with(flags: &Flags, env: impl Fn(&str) -> Option<String>) -> Result<Self> {
        let mut config = layers::read(flags, env)?;
        if let Some(origin) = config.origin.take() {
            config.sites.entry("default".into()).or_default().origins.0 = vec![origin];
        }
        if let Some(preset) = config.preset.take() {
            config.sites.entry("default".into()).or_default().preset = Some(preset);
        }
        config.sites.values_mut().try_for_each(SiteConfig::apply_preset)?;
        config.validate().map(|()| config)
    }

    pub(crate) fn weight(&self) -> ByteSize {
        self.weight.unwrap_or(self.disk_size)
    }

    /// The share of `memory_size` that the local cache takes.
    pub(crate) fn local_cache_size(&self) -> shoal_storage::Size {
        shoal_storage::Size(if self.cluster.local_cache { self.memory_size.0 / 8 } else { 0 })
    }

    pub(crate) fn seed_addresses(&self) -> Vec<String> {
        self.seeds.iter().map(|seed| seed.0.clone()).collect()
    }

    fn validate(&self) -> Result<()> {
        ensure!(
            !self.sites.is_empty(),
            "there is nothing to cache: give --origin URL, or a --config file with a [sites.NAME]"
        );
        let texts = [
            ("name", &self.name, MAX_LABEL),
            ("zone", &self.zone, MAX_LABEL),
            ("public_url", &self.public_url, MAX_URL),
        ];
        for (key, text, most) in texts {
            let fits = |text: &str| (1..=most).contains(&text.len());
            ensure!(
                text.as_deref().is_none_or(|text| fits(text) && !text.contains(char::is_control)),
                "{key} must have 1 to {most} bytes, and no control characters"
            );
        }
        let is_url = |url: &str| url.parse().is_ok_and(|url: http::Uri| url.scheme().is_some());
        ensure!(
            self.public_url.as_deref().is_none_or(is_url),
            "public_url must be a URL such as http://cache1.example.org:8080"
        );
        ensure!(
            self.disk_size >= MIN_DISK,
            "disk_size is {}, and must be at least {MIN_DISK}",
            self.disk_size
        );
        ensure!(self.weight != Some(ByteSize(0)), "weight must be above 0; drain the node instead");
        ensure!(
            self.cache.filtered_size.0 <= 64 << 30,
            "cache.filtered_size must be at most 64 GiB"
        );
        ensure!(self.threads.is_none_or(|n| n.get() <= 1024), "threads must be at most 1024");
        ensure!(
            self.advertise.is_none_or(|at| !at.0.ip().is_unspecified() && at.0.port() != 0),
            "advertise must be an address and a port that other nodes can reach"
        );
        ensure!(
            self.tls.listen.is_none() || !self.tls.certificates.is_empty(),
            "tls.listen needs at least one [[tls.certificates]]"
        );
        ensure!(
            self.offload.webhook.as_deref().is_none_or(is_url),
            "offload.webhook must be a URL such as https://example.org/hook"
        );
        ensure!(
            (1..=100).contains(&self.offload.low_watermark),
            "offload.low_watermark must be from 1 to 100"
        );
        self.limits.validate()
    }
}

impl settings::Offload {
    /// In bytes a second.
    pub(crate) fn bandwidth(&self) -> Option<f64> {
        self.node_bandwidth.map(|rate| rate.0 as f64)
    }

    pub(crate) fn sizing(&self) -> Option<Sizing> {
        let rate = f64::from(self.cluster_rate?.get());
        Some(Sizing {
            rate,
            low_watermark: rate * f64::from(self.low_watermark) / 100.0,
            calm: self.calm_time.0,
        })
    }
}

impl Limits {
    fn validate(&self) -> Result<()> {
        ensure!(
            (1 << 10..=512 << 10).contains(&self.header_size.0),
            "limits.header_size must be from 1 KiB to 512 KiB"
        );
        ensure!(self.header_count.get() <= 4096, "limits.header_count must be at most 4096");
        ensure!(
            (64..=65_000).contains(&self.url_length.0),
            "limits.url_length must be from 64 to 65000 bytes"
        );
        ensure!(
            self.client_bandwidth.is_none_or(|rate| rate.0 >= 1000),
            "limits.client_bandwidth must be at least 1kB/s"
        );
        let timeouts =
            [self.header_timeout, self.body_timeout, self.idle_timeout, self.stream_timeout];
        ensure!(
            timeouts.iter().all(|t| !t.0.is_zero()),
            "the timeouts in [limits] must be above 0"
        );
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use clap::Parser;

    use super::*;

    fn load(file: &str, env: &[(&str, &str)], flags: &[&str]) -> Result<Config, String> {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("shoal.toml");
        std::fs::write(&path, format!("origin = 'http://127.0.0.1:1'\n{file}")).unwrap();
        let flags =
            Flags::parse_from([&["shoald", "--config", path.to_str().unwrap()], flags].concat());
        let env = |name: &str| env.iter().find(|(key, _)| *key == name).map(|(_, v)| v.to_string());
        Config::load_with(&flags, env).map_err(|error| format!("{error:#}"))
    }

    #[test]
    fn a_flag_beats_the_environment_which_beats_the_file() {
        let file = "name = 'file'\nzone = 'file'\ntti = '1s'\ndisk_size = '1g'";
        let env = [("SHOAL_NAME", "env"), ("SHOAL_ZONE", "env"), ("SHOAL_TTI", "2s")];
        let config = load(file, &env, &["--name", "7", "--set", "tti=3"]).unwrap();
        assert_eq!((config.name.as_deref(), config.zone.as_deref()), (Some("7"), Some("env")));
        assert_eq!((config.tti.0.as_secs(), config.disk_size), (3, ByteSize(1 << 30)));
    }

    #[test]
    fn set_reaches_into_the_site_that_origin_makes() {
        let sets = ["--set", "sites.default.rules.0.ttl=1h", "--preset", "apt"];
        let site = &load("", &[], &sets).unwrap().sites["default"];
        assert_eq!(site.rules[0].ttl, "1h".parse().ok());
        assert!(site.rules.len() > 1 && site.origins.len() == 1);
    }

    #[test]
    fn an_unknown_key_is_named_with_its_line_and_the_nearest_key() {
        let error = load("\n[cache]\nset_cokie = 'strip'", &[], &[]).unwrap_err();
        assert!(error.contains("line 4") && error.contains("`set_cookie`"), "{error}");
        let error = load("set_cookie = 'strip'", &[], &[]).unwrap_err();
        assert!(error.contains("`cache.set_cookie`"), "{error}");
    }

    #[test]
    fn a_bad_value_is_named_with_its_source() {
        let error = load("", &[("SHOAL_DISK_SIZE", "lots")], &[]).unwrap_err();
        assert!(error.starts_with("SHOAL_DISK_SIZE: \"lots\" is not a size"), "{error}");
    }

    #[test]
    fn every_preset_loads() {
        for preset in "apt pypi npm cargo oci huggingface maven go rpm conda".split(' ') {
            assert!(
                !load("", &[], &["--preset", preset]).unwrap().sites["default"].rules.is_empty()
            );
        }
    }

    #[test]
    fn the_reference_page_is_current() {
        let page = include_str!("../../../../docs/configuration.md");
        assert!(page == settings_reference(), "run `make docs`");
    }
}
