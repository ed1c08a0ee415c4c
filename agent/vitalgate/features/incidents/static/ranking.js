// The worst of the casualties, beside the live cards. The board has them all.
import { byId, el, fill, sentence } from "./dom.js";
import { pageOf, titleOf } from "./signs.js";

const TONES = { immediate: "bad", delayed: "warn", minor: "good" };
const ROWS_SHOWN = 8;
const REASONS_SHOWN = 2;

function line(row, index) {
  const link = el(
    `a.row.${TONES[row.triage] ?? "plain"}`,
    el("span.place", index + 1),
    el("div.grow", el("span.title", titleOf(row)), el("span.small.muted", row.reasons.slice(0, REASONS_SHOWN).map(sentence).join(" · "))),
    el(
      "div.verdict",
      el("span.chip", sentence(row.triage) + (row.lost.length ? " · sensor lost" : row.stale ? " · stale" : "")),
      row.risk === null ? null : el("span.small.muted", `risk ${row.risk.toFixed(2)}`),
    ),
  );
  link.href = pageOf(row.wearer);
  return el("li", link);
}

export function showRanking({ board, views }) {
  byId("ranking-panel").hidden = !board;
  fill(byId("ranking"), (views.ranking ?? []).filter((row) => row.reuse !== "spare").slice(0, ROWS_SHOWN).map(line));
}
