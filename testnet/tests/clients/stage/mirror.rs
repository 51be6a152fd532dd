//! The story that every client is put through, and what a client is told of its mirror.

use anyhow::ensure;
use shoal_testnet::*;

use super::{Folder, Upstream};

pub(crate) const USER: &str = "ann";
const PASSWORD: &str = "s3cret";
pub(crate) const TOKEN: &str = "t0ken";

pub(crate) struct Mirror {
    /// Without a slash at its end.
    pub(crate) url: String,
    /// The client is to log in: as [`USER`] with this, or with [`TOKEN`].
    pub(crate) password: Option<&'static str>,
    /// Where it has TLS, for a client that sends no login without.
    pub(crate) tls: Option<(String, Certificates)>,
}

pub(crate) struct Story<'a> {
    pub(crate) preset: &'a str,
    pub(crate) upstream: &'a Upstream,
    /// Is in the path of every package.
    pub(crate) package: &'a str,
}

impl Mirror {
    pub(crate) fn at(node: &Node) -> Self {
        Self { url: node.url(""), password: None, tls: None }
    }

    /// With the login in it, if there is one.
    pub(crate) fn url_with_login(&self) -> String {
        match self.password {
            Some(password) => self.url.replace("://", &format!("://{USER}:{password}@")),
            None => self.url.clone(),
        }
    }
}

impl Story<'_> {
    /// `install` uses a new machine each time, and checks what it has got.
    pub(crate) async fn tell(&self, install: impl AsyncFn(&Mirror) -> Result<()>) -> Result<()> {
        self.with_login(&install).await?;

        let before = self.upstream.fetches_with(self.package);
        let cluster = self.plan().start(3).await?;
        let [first, second, third] = cluster.first().map(Mirror::at);
        install(&first).await?;
        let fetched = self.upstream.fetches_with(self.package);
        assert!(fetched > before, "no path has {} in it", self.package);
        install(&second).await?;
        assert_eq!(self.upstream.fetches_with(self.package), fetched);

        self.upstream.origin.stop();
        install(&third).await
    }

    pub(crate) async fn with_login(
        &self,
        install: &impl AsyncFn(&Mirror) -> Result<()>,
    ) -> Result<()> {
        let files = Folder::new()?;
        files
            .write("readers", format!("{USER}:{}\nBearer {TOKEN}\n", bcrypt::hash(PASSWORD, 4)?))?;
        let mut cluster = self.plan().site("readers_file", files.path("readers")).start(0).await?;
        let node = cluster.prepare();
        let ip = node.at.http.ip();
        let certificates = Certificates::new(&ip.to_string())?;
        node.flags.push(format!("--set=tls.listen={ip}:17443"));
        node.flags.push(format!("--set=tls.certificates=[{}]", certificates.setting()));
        node.start().await?;

        let tls = Some((format!("https://{ip}:17443"), certificates));
        let mut mirror = Mirror { password: Some(PASSWORD), tls, ..Mirror::at(node) };
        install(&mirror).await?;
        let has_leaked = |seen: &Seen| {
            seen.header("authorization")
                .is_some_and(|it| it.contains(TOKEN) || it.starts_with("Basic"))
        };
        assert!(!self.upstream.origin.seen().iter().any(has_leaked));

        mirror.password = None;
        let denied = node.metric("shoal_denied").await?;
        ensure!(install(&mirror).await.is_err(), "it installs without a login");
        assert!(node.metric("shoal_denied").await? > denied);
        Ok(())
    }

    pub(crate) fn plan(&self) -> Plan {
        Cluster::before(&self.upstream.origin).flag("--preset", self.preset)
    }
}
