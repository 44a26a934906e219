// The daemon's read-only live page. Each state updates the text, and each frame moves the timelines.

import { Card } from "./card.js";
import { List, write } from "./dom.js";
import { follow, now, togglePause } from "./feed.js";
import { setSkew } from "./format.js";
import { showHealth, showLost, showWorkers } from "./health.js";
import { Bars, rejectionList, showExcess, showOutcome, verdict } from "./ledger.js";
import { offerTutorial } from "./tutorial.js";

const FRAME = 25; // The least time between two frames, in milliseconds.

const find = (selector) => document.querySelector(selector);
const stillness = matchMedia("(prefers-reduced-motion: reduce)");
const cards = new List(find("#streams"), (stream) => `${stream.name} ${stream.model}`, () => new Card());
const strays = rejectionList(find("#strays ul"));
const bars = new Bars(find("#score .chart"));

let last = null;
let moved = 0;

function pageWanted() {
  const [, page] = location.hash.match(/^#page-([1-9]\d{0,3})$/) ?? [, 1];
  return page - 1;
}

function show(state) {
  document.body.classList.toggle("lost", !state);
  if (!state) return showLost(last);
  if (last && last.version !== state.version) return location.reload();
  last = state;
  find("main").hidden = false;
  setSkew(state.to_wall);
  showHealth(state);
  showWorkers(state.workers);
  showOutcome(find(".overview .outcome"), state.total, state.any_handler);
  write(find(".verdict"), verdict(state.total));
  showExcess(find("#score .excess"), state.total);
  bars.update(state.total);
  cards.update(state.streams);
  strays.update(state.strays);
  find("#strays").hidden = !state.strays.length;
  showPages(state);
  move();
}

function showPages({ page, pages }) {
  const [previous, place, next] = find("#pages").children;
  find("#pages").hidden = pages < 2;
  Object.assign(previous, { href: `#page-${page}`, hidden: page === 0 });
  Object.assign(next, { href: `#page-${page + 2}`, hidden: page === pages - 1 });
  write(place, `Page ${page + 1} of ${pages}`);
}

function move() {
  moved = performance.now();
  for (const card of cards.parts.values()) card.move(now());
}

function frame() {
  if (performance.now() - moved > (stillness.matches ? 250 : FRAME)) move();
  requestAnimationFrame(frame);
}

find("#pause").onclick = ({ target }) => write(target, togglePause() ? "Resume" : "Pause");
addEventListener("hashchange", () => scrollTo(0, 0));
offerTutorial(find("#tutorial"), find("#steps"));
follow(pageWanted, show);
frame();
