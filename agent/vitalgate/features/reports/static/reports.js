// `#reports` lists the wearers and the team. `#reports/ann/day/2026-03-29` shows one's charts.
import { attempt, call } from "./api.js";
import { button, byId, el, fill, link, paint, sentence } from "./dom.js";
import { chooseForm } from "./forms.js";
import { addPages } from "./nav.js";

const SPANS = { day: 1, week: 7, month: 30 };
const REFRESH_MS = 300_000;
let asked = 0;
let shown = { path: "", at: 0 };
let factsRevision = 0;

const reportOf = (id, ...more) => ["#reports", encodeURIComponent(id), ...more].filter(Boolean).join("/");

/** Calendar arithmetic, in UTC so that the browser's own zone has no say. */
const shifted = (date, days) => new Date(Date.parse(date) + days * 86_400_000).toISOString().slice(0, 10);

function subject({ id, name, enrolled }) {
  const mark = el(`span.mark.${enrolled ? "good" : "plain"}`, [...name][0].toUpperCase());
  return el("li", link("a.row", reportOf(id), mark, el("span.grow.title", name), enrolled ? null : el("span.chip", "Not enrolled"), "›"));
}

function controls(wearer, span, last, today) {
  const at = (span, date) => reportOf(wearer.id, span, date < today && date);
  const labelled = (node, ariaLabel) => Object.assign(node, { ariaLabel });
  const file = (name) => `api/reports/${encodeURIComponent(wearer.id)}/${name}?days=${SPANS[span]}&last=${last}`;
  const picker = Object.assign(el("input"), { type: "date", value: last, min: "1971-01-01", max: today, ariaLabel: span === "day" ? "Day" : "Last day" });
  picker.addEventListener("change", () => picker.value && picker.validity.valid && (location.hash = at(span, picker.value)));
  const spans = Object.keys(SPANS).map((each) => Object.assign(link("a", at(each, last), sentence(each)), { ariaCurrent: each === span ? "true" : null }));
  const earlier = labelled(link("a", at(span, shifted(last, -SPANS[span])), "‹"), "Earlier");
  const later = labelled(link("a", last < today && at(span, shifted(last, SPANS[span])), "›"), "Later");
  const care = Object.assign(link("a", file("care"), "Care report"), { target: "_blank" });
  return [
    el("div.report-bar", labelled(link("a.for-staff", "#reports", "←"), "All wearers"), el("h2", wearer.name), button("button.enter", () => attempt(() => chooseForm(wearer)), "Enter")),
    el(
      "div.report-bar",
      el("span", ...spans),
      el("span.when", earlier, picker, later),
      el("i.grow"),
      el("span", care, link("a", file("days.csv"), "Daily CSV"), link("a", file("readings.csv"), "Full CSV")),
    ),
  ];
}

async function showCharts(path, isCurrent) {
  const charts = byId("report-charts");
  if (path.split("?")[0] !== shown.path.split("?")[0]) charts.replaceChildren(); // Never under another's name.
  charts.ariaBusy = path !== shown.path;
  let body;
  try {
    const response = await fetch(path);
    if (!response.ok) throw new Error((await response.json()).detail);
    // The gateway built this as a tree, with all text escaped.
    body = new DOMParser().parseFromString(await response.text(), "text/html").body.firstChild;
  } catch (error) {
    body = el("div.report", el("p.nothing.problem", error.name === "Error" ? error.message : "There was no answer from the gateway."));
  }
  if (!isCurrent()) return;
  if (charts.querySelector("details[open]")) body.querySelector("details")?.setAttribute("open", "");
  charts.replaceChildren(body);
  charts.ariaBusy = false;
  shown.path = path;
}

async function loadReports() {
  const turn = ++asked;
  shown.at = Date.now();
  const { today, wearers, own } = await call("GET", "reports");
  if (turn !== asked) return;
  const [, named, chosen, date] = location.hash.split("/");
  const id = named ? decodeURIComponent(named) : own;
  byId("report-index").hidden = Boolean(id);
  byId("report-page").hidden = !id;
  if (!id) return fill(byId("report-wearers"), wearers.map(subject));
  const wearer = wearers.find((each) => each.id === id) ?? wearers.find((each) => each.name === id) ?? { id, name: id };
  const span = Object.hasOwn(SPANS, chosen) ? chosen : "day";
  const last = Date.parse(date) < Date.parse(today) ? shifted(date, 0) : today;
  const typing = document.activeElement.matches("#report-controls input") && document.activeElement;
  const bars = controls(wearer, span, last, today);
  // A date that is being typed keeps its field.
  if (typing?.value === last) bars[1].querySelectorAll("a").forEach((each, index) => typing.closest("div").querySelectorAll("a")[index].replaceWith(each));
  else byId("report-controls").replaceChildren(...bars);
  await showCharts(`api/reports/${encodeURIComponent(wearer.id)}/charts?days=${SPANS[span]}&last=${last}`, () => turn === asked);
}

function score(label, value, tone) {
  const known = typeof value === "number";
  const bar = Object.assign(el(`progress.${tone}`), { max: 100, value: known ? value : 0, ariaHidden: true });
  return el("span.score", el("span.small.muted", label, el("strong", known ? Math.round(value) : "–")), bar);
}

function member({ wearer, name, readiness, fitness, notes }, index) {
  const who = el("span.grow", el("span.title", name), el("span.small.muted", sentence([notes ?? []].flat().join(" · "))));
  const place = el("span.place", typeof readiness === "number" || typeof fitness === "number" ? index + 1 : "–");
  return el("li", link("a.row", reportOf(wearer), place, who, score("Ready", readiness, "good"), score("Fit", fitness, "info")));
}

export function followReports({ views, facts_revision }) {
  const entered = factsRevision !== facts_revision;
  factsRevision = facts_revision;
  if (document.body.dataset.view !== "reports") return;
  const team = views.team ?? [];
  byId("team-panel").hidden = !team.length;
  paint(byId("team"), team, () => team.map(member));
  if (entered || (!document.hidden && Date.now() - shown.at > REFRESH_MS)) loadReports().catch(() => {});
}

addPages({ open: { reports: loadReports }, show: followReports, wearerPage: reportOf });
