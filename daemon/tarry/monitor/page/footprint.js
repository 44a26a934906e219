// Draws the service of the selected batch. Parts that only other batches needed are drawn faintly.

import { html, redraw, svg, write } from "./dom.js";
import { counted, duration, keyName, number, roughly, shortened, timeOfDay } from "./format.js";
import { drawTree } from "./tree.js";

const CHIPS = 12;

const MODELS = {
  tree: {
    draw: drawTree,
    say: ({ size }) => (size ? `Reaches ${counted(size, "node")}` : "Serves the root"),
  },
  line: { draw: drawLine, say: ({ reach }) => `Goes out to ${number(reach)}` },
  coverage: {
    draw: drawResources,
    say: ({ size }) => `Needs ${counted(size, "resource")}`,
  },
};
const PLAIN = { draw: drawCount, say: () => "Serves them all" };

export function showFootprint(element, stream, batch, batches) {
  if (!batch) return;
  const [title, drawing, caption] = element.querySelectorAll(".chosen, .drawing, .caption");
  const { draw, say } = MODELS[stream.model] ?? PLAIN;
  const { footprint, count } = batch;
  const others = batches.map((it) => it.footprint);
  const when = batch.open ? "open batch" : `served ${timeOfDay(batch.due)}`;
  write(title, `${keyName(batch.key)} · ${when}`);
  write(caption, `${say(footprint)} at a cost of ${duration(batch.service)}`);

  const listed = footprint.nodes ?? footprint.resources;
  redraw(drawing, [footprint, others, count, stream.stops], () =>
    footprint.size && !listed.length
      ? [html("p", "quiet", "Too large to draw while it is open")]
      : [draw(footprint, others, { count, stops: stream.stops })],
  );
}

function drawResources({ size, resources }, others) {
  const needed = resources.slice(0, CHIPS);
  const seen = others.flatMap((it) => it.resources).sort();
  const names = [...new Set([...needed, ...seen])].slice(0, CHIPS).sort();
  const chips = names.map((name) => {
    const chip = html("span", needed.includes(name) ? "chip needed" : "chip", shortened(name, 24));
    return Object.assign(chip, { title: name });
  });
  if (size > needed.length) chips.push(html("span", "quiet", `+${number(size - needed.length)} more`));
  return html("div", "chips", ...chips);
}

function drawLine({ reach }, others, { stops }) {
  const end = Math.max(reach, ...others.map((it) => it.reach), ...stops.map(([, at]) => at)) || 1;
  const x = (position) => 12 + (206 * position) / end;
  const parts = [
    svg("path", { class: "edge", d: `M${x(0)} 36H${x(end)}` }),
    svg("path", { class: "edge needed trip", d: `M${x(0)} 36H${x(reach)}` }),
    svg("rect", { class: "node needed target", x: x(0) - 5, y: 31, width: 10, height: 10, rx: 2 }),
    svg("text", { class: "needed reach", x: x(reach), y: 22 }, roughly(reach)),
  ];
  const labelled = [-Infinity, -Infinity]; // Names alternate between two lines, and are omitted if crowded.
  stops.toSorted((a, b) => a[1] - b[1]).forEach(([name, at], place) => {
    const [needed, text, line] = [at <= reach ? "needed" : "", shortened(name, 10), place % 2];
    parts.push(svg("circle", { class: `node ${needed}`, cx: x(at), cy: 36, r: 3.5 }));
    const half = 3.1 * text.length;
    const middle = Math.min(Math.max(x(at), half), 240 - half);
    if (middle - half < labelled[line]) return;
    labelled[line] = middle + half;
    parts.push(svg("text", { class: `stop ${needed}`, x: middle, y: 56 + 14 * line }, text));
  });
  parts.push(svg("circle", { class: "node needed target", cx: x(reach), cy: 36, r: 6 }));
  return svg("svg", { viewBox: "0 0 240 80" }, ...parts);
}

function drawCount(_footprint, _others, { count }) {
  return html("p", "count", counted(count, "request"));
}
