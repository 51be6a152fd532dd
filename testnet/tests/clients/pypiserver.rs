//! pip, uv and poetry, with pypiserver.

use shoal_testnet::*;

use crate::{
    pip::Wheel,
    stage::{Folder, Machine, Mirror, Story, USER, Upstream, installed, python},
};

#[tokio::test]
#[ignore = "needs pip and pypiserver"]
async fn pip_logs_in() -> Result<()> {
    let install = async |mirror: &Mirror| {
        let machine = Machine::new()?;
        let index = format!("--index-url={}/simple/", mirror.url_with_login());
        let quiet = ["--isolated", "--no-input", "--disable-pip-version-check", "--retries=0"];
        let install = ["-m", "pip", "install", &index, "--target=.", "herring"];
        machine.run(python()?, &[&install[..], &quiet].concat()).await?;
        expect_import(&machine, python()?).await
    };
    story(&index().await?).with_login(&install).await
}

#[tokio::test]
#[ignore = "needs uv and pypiserver"]
async fn uv() -> Result<()> {
    let install = async |mirror: &Mirror| {
        let mut machine = project()?;
        machine.set("UV_DEFAULT_INDEX", format!("{}/simple/", mirror.url_with_login()));
        machine.set("UV_PYTHON", python()?.to_string_lossy());
        machine.set("UV_PYTHON_DOWNLOADS", "never");
        machine.run(installed("clients-venv/bin/uv")?, &["add", "herring"]).await?;
        expect_import(&machine, machine.home.path(".venv/bin/python")).await
    };
    story(&index().await?).tell(install).await
}

#[tokio::test]
#[ignore = "needs poetry and pypiserver"]
async fn poetry() -> Result<()> {
    let install = async |mirror: &Mirror| {
        let mut machine = project()?;
        machine.set("POETRY_VIRTUALENVS_IN_PROJECT", "true");
        machine.set("POETRY_VIRTUALENVS_USE_POETRY_PYTHON", "true");
        machine.set("POETRY_VIRTUALENVS_OPTIONS_NO_PIP", "true");
        machine.set("POETRY_KEYRING_ENABLED", "false");
        machine.set("VIRTUALENV_NO_PERIODIC_UPDATE", "1");
        if let Some(password) = mirror.password {
            machine.set("POETRY_HTTP_BASIC_SHOAL_USERNAME", USER);
            machine.set("POETRY_HTTP_BASIC_SHOAL_PASSWORD", password);
        }
        let source =
            format!("[[tool.poetry.source]]\nname = 'shoal'\nurl = '{}/simple/'", mirror.url);
        machine.home.write("pyproject.toml", format!("{PROJECT}{source}"))?;
        machine.run(installed("clients-venv/bin/poetry")?, &["add", "-n", "herring"]).await?;
        expect_import(&machine, machine.home.path(".venv/bin/python")).await
    };
    story(&index().await?).tell(install).await
}

const PROJECT: &str = "[project]\nname = 'app'\nversion = '1'\nrequires-python = '>=3.9'\n";

fn project() -> Result<Machine> {
    let machine = Machine::new()?;
    machine.home.write("pyproject.toml", PROJECT)?;
    Ok(machine)
}

async fn expect_import(machine: &Machine, python: impl AsRef<std::ffi::OsStr>) -> Result<()> {
    let script = "import herring; print(herring.sprat.VERSION, end='')";
    assert_eq!(machine.run(python, &["-c", script]).await?, "2.0");
    Ok(())
}

fn story(upstream: &Upstream) -> Story<'_> {
    Story { preset: "pypi", upstream, package: ".whl" }
}

async fn index() -> Result<Upstream> {
    let files = Folder::new()?;
    for (name, version, needs) in [("herring", "1.0", Some("sprat")), ("sprat", "2.0", None)] {
        let wheel = Wheel::build(name, version, needs).await?;
        files.write(&format!("packages/{}", wheel.name), wheel.content)?;
    }
    let addr = Addresses::random().http;
    let mut command = tethered(installed("clients-venv/bin/pypi-server")?)?;
    command.args(["run", "--disable-fallback", "--hash-algo=sha256", "packages"]);
    command.args([format!("--interface={}", addr.ip()), format!("--port={}", addr.port())]);
    Upstream::run(command, addr, &files).await
}
