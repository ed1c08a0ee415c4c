// Trends. The gateway stores a value a minute, so the page keeps the last minutes more finely.
import { svg } from "./dom.js";
import { SIGNS } from "./signs.js";

const EVERY_S = 5;
const KEPT_S = 600;
const ARROW_OVER_S = 180;
const GAP_S = 150;
let kept = new Map();

export function noteTrends(rows) {
  kept = new Map(
    rows.map(({ wearer, wearing, signs }) => {
      const before = kept.get(wearer);
      const series = before?.wearing === wearing ? before.series : {};
      for (const name in SIGNS) if (signs[name]) add((series[name] ??= []), signs[name]);
      return [wearer, { wearing, series }];
    }),
  );
}

function add(points, { t, value, source }) {
  if (points.at(-1)?.t >= t) return;
  if (points.length > 1 && points.at(-1).t - points.at(-2).t < EVERY_S && !points.at(-1).by) points.pop();
  points.push({ t, value, by: source === "entered" });
  while (points.length > 2 && t - points[0].t > KEPT_S) points.shift();
}

export const recent = (wearer, name) => kept.get(wearer)?.series[name] ?? [];

export function arrow(wearer, name) {
  const points = recent(wearer, name);
  if (points.length < 2) return "";
  const last = points.at(-1);
  const earlier = points.findLast((each) => last.t - each.t >= ARROW_OVER_S) ?? points[0];
  const change = last.value - earlier.value;
  return Math.abs(change) < SIGNS[name].step ? "" : change > 0 ? "↑" : "↓";
}

/** A line that breaks where nothing was measured. Its scale is wide enough to keep noise flat. */
export function chart(points, name, from, to) {
  const values = points.map((each) => each.value);
  const [low, high] = [Math.min(...values), Math.max(...values)];
  const span = Math.max(high - low, 3 * SIGNS[name].step);
  const at = ({ t, value }) => `${((100 * (t - from)) / (to - from)).toFixed(1)} ${(50 - (100 * (value - (low + high) / 2)) / span).toFixed(1)}`;
  const line = points.map((each, index) => (each.t - points[index - 1]?.t < GAP_S ? `L${at(each)}` : `M${at(each)}h0`));
  const dots = points.filter((each, index) => each.by || index === points.length - 1 || points[index + 1].t - each.t >= GAP_S);
  return svg(
    "svg",
    { class: "chart", viewBox: "0 0 100 100", preserveAspectRatio: "none", "aria-hidden": true },
    svg("path", { d: line.join("") }),
    svg("path", { class: "dots", d: dots.map((each) => `M${at(each)}h0`).join("") }),
  );
}
