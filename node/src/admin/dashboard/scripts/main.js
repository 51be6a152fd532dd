// Which screen is shown: the sign-in form, or the cluster as the last poll found it.

import { showActivity } from "./activity.js";
import { badge, byId, html, show } from "./dom.js";
import { clock } from "./format.js";
import { showMembers } from "./members.js";
import { showOrigins } from "./origins.js";
import { poll } from "./poll.js";
import * as tokens from "./token.js";
import { showTraffic } from "./traffic.js";

const WRONG_TOKEN = "That is not this cluster’s token. Check that you copied all of it.";

let session = new AbortController();
let latest = null;

function signIn(token) {
  begin("loading");
  tokens.remember(token);
  poll(token, session.signal, {
    news: showNews,
    late: () => showTrouble("The node is slow to answer.", "Still waiting."),
    failure: () => showTrouble("The node cannot be reached.", "Trying again every second."),
    refusal: () => signOut(WRONG_TOKEN),
  });
}

function signOut(reason = "") {
  begin("sign-in");
  tokens.forget();
  show(byId("refusal"), reason);
  byId("token").setAttribute("aria-invalid", Boolean(reason));
  byId("token").focus();
}

/** Ends the polling, and starts afresh on `screen`. */
function begin(screen) {
  session.abort();
  [session, latest] = [new AbortController(), null];
  for (const id of ["notice", "verdict", "asked"]) show(byId(id));
  byId("sign-in").reset();
  document.title = "Shoal";
  turnTo(screen);
}

function turnTo(screen) {
  for (const id of ["sign-in", "loading", "cluster"]) byId(id).hidden = id !== screen;
  byId("session").hidden = screen === "sign-in";
}

function showNews(news) {
  latest = news;
  turnTo("cluster");
  byId("cluster").classList.remove("stale");
  document.title = `${news.status.asked} · Shoal`;
  show(byId("notice"));
  show(byId("asked"), "Seen from ", html("bdi", {}, news.status.asked));
  showTraffic(news, range());
  showMembers(news.status);
  showOrigins(news.status);
  showActivity(news.activity);
}

function showTrouble(what, remedy) {
  const age = latest && ` The figures below are from ${clock(latest.at)}.`;
  show(byId("notice"), html("p", {}, html("strong", {}, what), ` ${remedy}`, age));
  show(byId("verdict"), badge("plain", "No contact"));
  byId("cluster").classList.add("stale");
}

const range = () => Number(byId("range").querySelector(":checked").value);

byId("sign-in").addEventListener("submit", (event) => {
  event.preventDefault();
  signIn(byId("token").value.trim());
});
byId("sign-out").addEventListener("click", () => signOut());
byId("range").addEventListener("change", () => showTraffic(latest, range()));
// A link pasted into an open tab does not load the page again.
addEventListener("hashchange", () => {
  const token = tokens.takeFromLink();
  if (token) signIn(token);
});

const known = tokens.takeFromLink() || tokens.recall();
if (known) signIn(known);
else signOut();
