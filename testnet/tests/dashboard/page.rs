//! The dashboard as a viewer meets it: what can be read, typed and clicked.

use std::{env, fs, path::Path};

use anyhow::{Context, Result, ensure};
use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};
use shoal_testnet::{Node, eventually};

use crate::chromium::Chromium;

pub(crate) struct Page {
    chromium: Chromium,
    /// The dashboard's address, without a token.
    pub(crate) url: String,
}

impl Page {
    pub(crate) async fn open(node: &Node) -> Result<Self> {
        Self::at(node, "").await
    }

    /// By the link that `make run` prints.
    pub(crate) async fn signed_in(node: &Node) -> Result<Self> {
        let mut page = Self::at(node, &format!("#token={}", node.token()?)).await?;
        page.shows("#members", &node.name).await?;
        Ok(page)
    }

    async fn at(node: &Node, fragment: &str) -> Result<Self> {
        let url = format!("http://{}/", node.at.admin);
        let mut page = Self { chromium: Chromium::start().await?, url };
        for domain in ["Runtime", "Log", "Network"] {
            page.chromium.call(&format!("{domain}.enable"), json!({})).await?;
        }
        page.resize(1280, 800).await?;
        page.visit(fragment).await?;
        Ok(page)
    }

    /// Goes to the dashboard's address with `suffix` added.
    pub(crate) async fn visit(&mut self, suffix: &str) -> Result<()> {
        self.tell("Page.navigate", json!({"url": format!("{}{suffix}", self.url)})).await
    }

    pub(crate) async fn eval(&mut self, expression: &str) -> Result<Value> {
        let params = json!({"expression": expression, "returnByValue": true, "awaitPromise": true});
        let mut outcome = self.chromium.call("Runtime.evaluate", params).await?;
        ensure!(outcome["exceptionDetails"].is_null(), "{}", outcome["result"]["description"]);
        Ok(outcome["result"]["value"].take())
    }

    /// The visible text of all that `selector` matches, with single spaces between words.
    pub(crate) async fn text(&mut self, selector: &str) -> Result<String> {
        let script = format!(
            "[...document.querySelectorAll({selector:?})].filter(it => it.checkVisibility())
                .map(it => it.innerText ?? it.textContent).join(' ')"
        );
        let text = self.eval(&script).await?;
        Ok(text.as_str().context("no text")?.split_whitespace().collect::<Vec<_>>().join(" "))
    }

    pub(crate) async fn shows(&mut self, selector: &str, wanted: &str) -> Result<()> {
        eventually(&format!("{selector} shows {wanted:?}"), async || {
            let text = self.text(selector).await?;
            ensure!(text.contains(wanted), "it shows {text:?}");
            Ok(true)
        })
        .await
    }

    pub(crate) async fn until(&mut self, condition: &str) -> Result<()> {
        eventually(condition, async || Ok(self.eval(condition).await? == true)).await
    }

    /// Types into whatever has the focus, and presses Enter.
    pub(crate) async fn enter(&mut self, text: &str) -> Result<()> {
        self.tell("Input.insertText", json!({"text": text})).await?;
        let enter = json!({"type": "keyDown", "key": "Enter", "text": "\r"});
        self.tell("Input.dispatchKeyEvent", enter).await
    }

    pub(crate) async fn press(&mut self, key: &str) -> Result<()> {
        self.tell("Input.dispatchKeyEvent", json!({"type": "rawKeyDown", "key": key})).await
    }

    pub(crate) async fn hover(&mut self, selector: &str) -> Result<()> {
        self.mouse(selector, &["mouseMoved"]).await
    }

    pub(crate) async fn click(&mut self, selector: &str) -> Result<()> {
        self.mouse(selector, &["mousePressed", "mouseReleased"]).await
    }

    async fn mouse(&mut self, selector: &str, events: &[&str]) -> Result<()> {
        let middle = format!(
            "{{ const box = document.querySelector({selector:?}).getBoundingClientRect();
                [box.x + box.width / 2, box.y + box.height / 2] }}"
        );
        let at = self.eval(&middle).await?;
        for kind in events {
            let event =
                json!({"type": kind, "x": at[0], "y": at[1], "button": "left", "clickCount": 1});
            self.tell("Input.dispatchMouseEvent", event).await?;
        }
        Ok(())
    }

    pub(crate) async fn resize(&mut self, width: u64, height: u64) -> Result<()> {
        let size =
            json!({"width": width, "height": height, "deviceScaleFactor": 1, "mobile": false});
        self.tell("Emulation.setDeviceMetricsOverride", size).await
    }

    pub(crate) async fn prefer(&mut self, scheme: &str) -> Result<()> {
        let features = json!({"features": [{"name": "prefers-color-scheme", "value": scheme}]});
        self.tell("Emulation.setEmulatedMedia", features).await
    }

    /// Minimizes or restores the window.
    pub(crate) async fn set_hidden(&mut self, hidden: bool) -> Result<()> {
        let window = self.chromium.call("Browser.getWindowForTarget", json!({})).await?;
        let state = if hidden { "minimized" } else { "normal" };
        let bounds = json!({"windowId": window["windowId"], "bounds": {"windowState": state}});
        self.tell("Browser.setWindowBounds", bounds).await?;
        self.until(&format!("document.hidden === {hidden}")).await
    }

    /// A PNG of the whole page.
    pub(crate) async fn screenshot(&mut self) -> Result<Vec<u8>> {
        let size = self.eval("[innerWidth, document.documentElement.scrollHeight]").await?;
        let clip = json!({"x": 0, "y": 0, "width": size[0], "height": size[1], "scale": 1});
        let params = json!({"clip": clip, "captureBeyondViewport": true});
        let shot = self.chromium.call("Page.captureScreenshot", params).await?;
        Ok(BASE64_STANDARD.decode(shot["data"].as_str().context("no picture")?)?)
    }

    /// Saves a screenshot for people to look at, if `SCENES` names a folder.
    pub(crate) async fn scene(&mut self, name: &str) -> Result<()> {
        let Some(folder) = env::var_os("SCENES") else { return Ok(()) };
        fs::create_dir_all(&folder)?;
        Ok(fs::write(Path::new(&folder).join(format!("{name}.png")), self.screenshot().await?)?)
    }

    /// The URL of each request so far.
    pub(crate) fn requests(&self) -> Vec<&str> {
        let requests = self.events("Network.requestWillBeSent");
        requests.filter_map(|event| event["request"]["url"].as_str()).collect()
    }

    /// Fails if the page has asked another origin, or if the console holds anything but the
    /// failed requests that the test brought about, which are named by `expected`.
    pub(crate) async fn close(mut self, expected: &[&str]) -> Result<()> {
        // Events arrive only while an answer is awaited.
        self.eval("0").await?;
        let requests = self.requests();
        ensure!(!requests.is_empty(), "no request was recorded");
        ensure!(requests.iter().all(|url| url.starts_with(&self.url)), "it asked {requests:?}");

        let is_expected = |entry: &Value| {
            let text = entry["text"].as_str().unwrap_or_default();
            entry["source"] == "network" && expected.iter().any(|message| text.contains(message))
        };
        let log = self.events("Log.entryAdded").map(|event| &event["entry"]);
        let complaints: Vec<_> = log
            .filter(|entry| entry["level"] != "verbose" && !is_expected(entry))
            .chain(self.events("Runtime.exceptionThrown"))
            .chain(self.events("Runtime.consoleAPICalled"))
            .collect();
        ensure!(complaints.is_empty(), "the console holds {}", json!(complaints));
        Ok(())
    }

    fn events(&self, method: &'static str) -> impl Iterator<Item = &Value> {
        let events = self.chromium.events.iter();
        events.filter(move |event| event["method"] == method).map(|event| &event["params"])
    }

    async fn tell(&mut self, method: &str, params: Value) -> Result<()> {
        self.chromium.call(method, params).await.map(drop)
    }
}
