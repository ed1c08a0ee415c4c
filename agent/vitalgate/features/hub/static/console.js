// Asks the hub for the whole fleet every few seconds, and shows it.
import { call } from "../api.js";
import { byId, el, fill, showText } from "../dom.js";
import * as rows from "./rows.js";

const EVERY_MS = 2000;
const ROWS_SHOWN = 100;
let fleet = null;

const item = ({ tone, title, detail, chips, stale }) =>
  el(
    `li.row.${tone}${stale ? ".stale" : ""}`,
    el("div.grow", el("span.title", title), el("span.small.muted", detail)),
    el("div.chips", ...chips.map(([shade, text]) => el(`span.chip.${shade}`, text))),
  );

function showList(id, all) {
  const list = byId(id);
  const wanted = byId("filter").value.trim().toLowerCase();
  const found = all.filter(({ title, detail }) => `${title} ${detail}`.toLowerCase().includes(wanted));
  const unseen = all.length - Math.min(found.length, ROWS_SHOWN);
  const more = unseen ? [el("li.row.more.muted.small", `${unseen} more: change the filter to see them`)] : [];
  fill(list, [...found.slice(0, ROWS_SHOWN).map(item), ...more]);
  list.parentNode.hidden = !all.length && !list.dataset.empty;
  const count = list.parentNode.querySelector(".count");
  if (count) showText(count, all.length);
}

function show() {
  byId("fleet").hidden = byId("session").hidden = byId("filter").hidden = !fleet;
  if (!fleet) return;
  showText(byId("site"), fleet.name);
  showList("standing", rows.alerts(fleet.alerts, fleet.views.ranking));
  showList("casualties", rows.casualties(fleet.views.ranking));
  showList("drivers", rows.drivers(fleet.views.vehicle));
  showList("gateways", rows.gateways(fleet.gateways));
  showList("alarms", rows.entries(fleet.alarms));
  showList("journal", rows.entries(fleet.decisions));
  showList("trouble", rows.problems(fleet.problems));
  const down = fleet.gateways.filter((gateway) => !gateway.online).length;
  showText(byId("gateways-down"), down ? `${down} offline` : "");
}

async function refresh() {
  let trouble = "";
  let offline = false;
  try {
    fleet = await call("GET", "fleet");
    if (!fleet.store) trouble = "The hub's store is unavailable, so alarms and decisions are not shown.";
  } catch (error) {
    offline = ![401, 403].includes(error.status);
    if (offline) trouble = "No connection to the hub. What is shown is out of date.";
    else fleet = null;
  }
  document.body.classList.toggle("offline", offline);
  byId("welcome").hidden = offline || fleet !== null;
  showText(byId("alert"), trouble);
  show();
}

async function logIn() {
  const token = location.hash.match(/^#login=(.+)/)?.[1];
  if (!token) return;
  history.replaceState(null, "", location.pathname);
  await call("POST", "session", { token }).catch((error) => showText(byId("login-problem"), error.message));
}

byId("filter").addEventListener("input", show);
byId("session").addEventListener("click", () => call("DELETE", "session").then(refresh, refresh));
addEventListener("hashchange", logIn);
await logIn();
for (;;) {
  await refresh();
  await new Promise((wake) => setTimeout(wake, EVERY_MS));
}
