//! apt, with Shoal as its mirror and as its proxy.

use std::time::{Duration, SystemTime};

use httpdate::fmt_http_date;
use shoal_testnet::*;

use crate::stage::{Folder, Machine, Mirror, Story, Upstream, sha256};

const SUITE: &str = "/debian/dists/stable";
const INDEX: &str = "main/binary-amd64";

#[tokio::test]
#[ignore = "needs apt"]
async fn as_a_mirror_it_fetches_a_package_once_and_outlives_the_origin() -> Result<()> {
    three_installs(|node, _| Apt::new(&node.url(""), "DIRECT")).await
}

#[tokio::test]
#[ignore = "needs apt"]
async fn as_a_proxy_it_fetches_a_package_once_and_outlives_the_origin() -> Result<()> {
    three_installs(|node, origin| Apt::new(&origin.url, &node.url(""))).await
}

#[tokio::test]
#[ignore = "needs apt"]
async fn it_follows_the_redirect_to_a_large_package() -> Result<()> {
    let mut archive = Archive::start(true).await?;
    let whale = archive.publish("whale").await?;
    let plan = Cluster::before(&archive.origin).flag("--preset", "apt");
    let cluster = plan.set("offload.redirect_above", "1MiB").start(3).await?;
    for node in cluster.nodes() {
        Apt::new(&node.url(""), "DIRECT")?.fetch(&whale).await?;
    }
    assert!(cluster.total("shoal_redirects").await? >= 1.0);
    assert_eq!(archive.fetches_under("/pool/"), 1);
    Ok(())
}

#[tokio::test]
#[ignore = "needs apt"]
async fn it_logs_in_to_a_mirror_and_to_a_proxy() -> Result<()> {
    let mut archive = Archive::start(true).await?;
    let herring = archive.publish("herring").await?;
    let upstream = Upstream::before(archive.origin.addr, archive).await?;
    let story = Story { preset: "apt", upstream: &upstream, package: "/pool/" };
    let as_mirror =
        async |it: &Mirror| Apt::new(&it.url_with_login(), "DIRECT")?.fetch(&herring).await;
    story.with_login(&as_mirror).await?;
    let as_proxy = async |it: &Mirror| {
        Apt::new(&upstream.origin.url, &it.url_with_login())?.fetch(&herring).await
    };
    story.with_login(&as_proxy).await
}

#[tokio::test]
#[ignore = "needs apt"]
async fn a_flat_repository_works() -> Result<()> {
    let mut archive = Archive::start(false).await?;
    let herring = archive.publish("herring").await?;
    let index = archive.stanzas[0].replace("pool/", "./pool/");
    archive.files.write("debian/Packages", index)?;
    let cluster = Cluster::before(&archive.origin).flag("--preset", "apt").start(1).await?;
    let node = cluster.node(0);
    let apt = Apt::new(&node.url(""), "DIRECT")?;
    apt.0
        .home
        .write("etc/apt/sources.list", format!("deb [trusted=yes] {} ./", node.url("/debian")))?;
    apt.fetch(&herring).await?;
    assert_eq!(node.get("/debian/./../secret").await?.status, 400);
    Ok(())
}

async fn three_installs(apt_through: fn(&Node, &Origin) -> Result<Apt>) -> Result<()> {
    let mut archive = Archive::start(true).await?;
    let herring = archive.publish("herring").await?;
    let cluster = Cluster::before(&archive.origin).flag("--preset", "apt").start(3).await?;
    let [first, second, third] = cluster.first().map(|node| apt_through(node, &archive.origin));

    first?.fetch(&herring).await?;
    second?.fetch(&herring).await?;
    assert_eq!(archive.fetches_under("/pool/"), 1);

    archive.origin.stop();
    third?.fetch(&herring).await
}

#[tokio::test]
#[ignore = "needs apt"]
async fn a_republished_archive_is_seen_at_once_and_its_old_files_stay_hits() -> Result<()> {
    for by_hash in [true, false] {
        let mut archive = Archive::start(by_hash).await?;
        let herring = archive.publish("herring").await?;
        let cluster = Cluster::before(&archive.origin).flag("--preset", "apt").start(3).await?;
        let [first, second, third] = cluster.first();
        let apt = Apt::new(&archive.origin.url, &first.url(""))?;
        apt.fetch(&herring).await?;
        let old_index = archive.index_by_hash()?;

        let sprat = archive.publish("sprat").await?;
        apt.use_proxy(&second.url(""))?;
        apt.fetch(&sprat).await?;
        Apt::new(&third.url(""), "DIRECT")?.fetch(&herring).await?;

        assert_eq!(archive.fetches_under("/pool/"), 2);
        if by_hash {
            assert!(third.get(&old_index).await?.is_hit());
            assert_eq!(archive.fetches_under("/by-hash/"), 2);
        }
    }
    Ok(())
}

struct Package {
    name: &'static str,
    file: String,
    content: Vec<u8>,
}

struct Archive {
    origin: Origin,
    files: Folder,
    by_hash: bool,
    stanzas: Vec<String>,
}

impl Archive {
    /// Like Debian's mirrors, it lets caches keep indexes for longer than they stay true.
    async fn start(by_hash: bool) -> Result<Self> {
        let files = Folder::new()?;
        let origin = Origin::with(&files, async |seen, files| {
            let published = files.read("published").unwrap_or_default();
            (files.serve(&seen, &seen.path).cache_control("public, max-age=120"))
                .header("last-modified", String::from_utf8_lossy(&published))
        });
        Ok(Self { origin: origin.await?, files, by_hash, stanzas: Vec::new() })
    }

    async fn publish(&mut self, name: &'static str) -> Result<Package> {
        // apt escapes the + and the ~ in its requests.
        let version = "1.0+ds~rc1";
        let control = format!(
            "Package: {name}\nVersion: {version}\nArchitecture: all\n\
             Maintainer: Nobody <nobody@example.org>\nDescription: a fish\n"
        );
        let builder = Machine::new()?;
        builder.home.write("tree/DEBIAN/control", &control)?;
        if name == "whale" {
            builder.home.write("tree/blubber", Payload::new(1, 2 << 20).bytes(0..2 << 20))?;
        }
        builder.run("chmod", &["-R", "755", "tree"]).await?;
        builder
            .run("dpkg-deb", &["--root-owner-group", "-Znone", "--build", "tree", "built.deb"])
            .await?;

        let file = format!("{name}_{version}_all.deb");
        let content = builder.home.read("built.deb")?;
        self.files.write(&format!("/debian/pool/main/{file}"), &content)?;
        let size = content.len();
        let hash = sha256(&content);
        self.stanzas
            .push(format!("{control}Filename: pool/main/{file}\nSize: {size}\nSHA256: {hash}\n"));
        self.write_indexes()?;
        Ok(Package { name, file, content })
    }

    fn write_indexes(&self) -> Result<()> {
        let plain = self.stanzas.join("\n");
        let name = format!("{SUITE}/{INDEX}/Packages");
        self.files.write(&name, &plain)?;
        let packed = self.files.gzipped(&name)?;
        self.files.write(&format!("{name}.gz"), &packed)?;
        self.files.write(&self.index_by_hash()?, &packed)?;

        // Dates count in seconds, so editions are dated hours apart.
        let hours_ago = 24 - self.stanzas.len() as u64;
        let date = fmt_http_date(SystemTime::now() - Duration::from_hours(hours_ago));
        self.files.write("published", &date)?;
        let by_hash = if self.by_hash { "yes" } else { "no" };
        let mut release = format!(
            "Suite: stable\nDate: {date}\nAcquire-By-Hash: {by_hash}\n\
             Architectures: amd64\nComponents: main\nSHA256:\n"
        );
        for (name, content) in [("Packages", plain.as_bytes()), ("Packages.gz", &packed)] {
            release += &format!(" {} {} {INDEX}/{name}\n", sha256(content), content.len());
        }
        self.files.write(&format!("{SUITE}/Release"), release)
    }

    fn index_by_hash(&self) -> Result<String> {
        let hash = sha256(self.files.read(&format!("{SUITE}/{INDEX}/Packages.gz"))?);
        Ok(format!("{SUITE}/{INDEX}/by-hash/SHA256/{hash}"))
    }

    fn fetches_under(&self, folder: &str) -> usize {
        self.origin.seen().iter().filter(|seen| seen.path.contains(folder)).count()
    }
}

struct Apt(Machine);

impl Apt {
    fn new(mirror: &str, proxy: &str) -> Result<Self> {
        let mut machine = Machine::new()?;
        let home = machine.home.clone();
        let root = machine.home.path("");
        let settings = format!(
            r#"Dir "{root}"; Dir::State::status "{root}status"; APT::Architecture "amd64";
               APT::Sandbox::User "root"; Acquire::Retries "0";"#
        );
        home.write("apt.conf", settings)?;
        home.write(
            "etc/apt/sources.list",
            format!("deb [trusted=yes] {mirror}/debian stable main"),
        )?;
        for empty in ["status", "var/lib/apt/lists/lock", "var/cache/apt/archives/lock"] {
            home.write(empty, "")?;
        }
        machine.set("APT_CONFIG", home.path("apt.conf"));
        let apt = Self(machine);
        apt.use_proxy(proxy)?;
        Ok(apt)
    }

    fn use_proxy(&self, proxy: &str) -> Result<()> {
        self.0.home.write("etc/apt/apt.conf.d/proxy", format!("Acquire::http::Proxy \"{proxy}\";"))
    }

    /// Does all of an install but to run dpkg.
    async fn fetch(&self, package: &Package) -> Result<()> {
        self.0.run("apt-get", &["update", "--error-on=any"]).await?;
        self.0.run("apt-get", &["install", "--yes", "--download-only", package.name]).await?;
        let fetched = self.0.home.read(&format!("var/cache/apt/archives/{}", package.file))?;
        assert_eq!(fetched, package.content);
        Ok(())
    }
}
