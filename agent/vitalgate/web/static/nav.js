// Which page is shown. A link to `#name` shows the section `#name-panel`, and so does `#name/more`.
import { byId } from "./dom.js";

const links = [...document.querySelectorAll("nav a")];

export const pages = [];

/**
 * A feature's script joins its pages to the dashboard with this. Each field is optional.
 * `show(state, lean)` gets every update, before the dashboard's own panels do. `open` has a function
 * for each page that loads something on being opened. `lean` lists those that need no readings or
 * waveforms. `wearerPage(id)` is where a name on a card leads.
 */
export const addPages = (added) => pages.push(added);

export const wearerPage = (id) => pages.find((each) => each.wearerPage)?.wearerPage(id);

export function showPage() {
  const current = links.find((link) => link.hash === location.hash.split("/")[0]) ?? byId("home");
  for (const link of links) link.ariaCurrent = link === current ? "page" : null;
  for (const page of document.querySelectorAll(".page")) page.classList.toggle("current", `#${page.id}` === `${current.hash}-panel`);
  byId("more").ariaExpanded = false;
  return (document.body.dataset.view = current.hash.slice(1));
}

byId("more").addEventListener("click", () => (byId("more").ariaExpanded = byId("more").ariaExpanded !== "true"));
