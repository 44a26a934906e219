// A subtree, drawn from its root at the left to its leaves at the right.

import { svg } from "./dom.js";
import { number, shortened } from "./format.js";

const LEAVES = 12; // past this, other batches' nodes are left out
const WIDTH = 240;
const NAME_WIDTH = 84; // reserved for the names of the deepest leaves
const LETTER = 6; // The approximate width of a letter.
const LINE = 13;

export function drawTree({ size, nodes }, others) {
  const root = { name: "", depth: 0, needed: true, children: new Map() };
  const all = [root];
  graft(all, nodes, true);
  for (const other of others) graft(all, other.nodes, false);

  let lines = 0;
  (function place(node) {
    const children = [...node.children.values()].sort((a, b) => a.name.localeCompare(b.name));
    children.forEach(place);
    node.y = children.length ? (children[0].y + children.at(-1).y) / 2 : LINE * ++lines;
  })(root);
  const step = (WIDTH - NAME_WIDTH) / Math.max(1, ...all.map((node) => node.depth));
  for (const node of all) node.x = 8 + step * node.depth;

  all.sort((a, b) => a.needed - b.needed); // the needed ones are drawn on top
  const parts = [...all.filter((it) => it.parent).map(edge), ...all.flatMap((it) => mark(it, step))];
  if (size > nodes.length) {
    const more = `+${number(size - nodes.length)} more`;
    parts.push(svg("text", { x: WIDTH - NAME_WIDTH + 16, y: LINE * ++lines }, more));
  }
  return svg("svg", { viewBox: `0 0 ${WIDTH} ${LINE * (lines + 1)}` }, ...parts);
}

/** Adds a batch's nodes to `all`, which starts with the root. Parents come before their children. */
function graft(all, nodes, needed) {
  const grafted = new Map([[-1, all[0]]]);
  nodes.forEach(([above, name, target], place) => {
    const parent = grafted.get(above);
    if (!parent) return;
    if (!parent.children.has(name)) {
      const widens = parent.children.size > 0;
      if (!needed && widens && all.filter((it) => !it.children.size).length >= LEAVES) return;
      const depth = parent.depth + 1;
      all.push({ name, parent, depth, needed, target: needed && target, children: new Map() });
      parent.children.set(name, all.at(-1));
    }
    grafted.set(place, parent.children.get(name));
  });
}

function edge({ x, y, parent, needed }) {
  const middle = (parent.x + x) / 2;
  const d = `M${parent.x} ${parent.y}C${middle} ${parent.y} ${middle} ${y} ${x} ${y}`;
  return svg("path", { class: needed ? "edge needed" : "edge", d });
}

function mark({ x, y, name, needed, target, children }, step) {
  const kind = `${needed ? "needed" : ""} ${target ? "target" : ""}`;
  const dot = svg("circle", { class: `node ${kind}`, cx: x, cy: y, r: 3.5 }, svg("title", {}, name));
  const leaf = !children.size;
  const room = Math.floor((leaf ? WIDTH - x - 8 : step - 4) / LETTER);
  if (!name || room < 3) return [dot];
  const where = leaf ? { x: x + 8, y } : { x, y: y - 10, "text-anchor": "middle" };
  return [dot, svg("text", { class: kind, ...where }, shortened(name, room))];
}
