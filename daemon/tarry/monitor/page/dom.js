// Helpers for the DOM. Text is always inserted as text, so a topic can never become markup.

export const clone = (id) => document.getElementById(id).content.firstElementChild.cloneNode(true);

/** Leaves equal text alone, so that it can be selected and copied while the page runs. */
export function write(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

export function html(tag, className, ...children) {
  const element = document.createElement(tag);
  element.className = className;
  element.append(...children);
  return element;
}

export function svg(tag, attributes, ...children) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children);
  return element;
}

const drawnFrom = new WeakMap();

/** Replaces the children with `draw()`, unless they were last drawn from equal `facts`. */
export function redraw(parent, facts, draw) {
  const text = JSON.stringify(facts);
  if (drawnFrom.get(parent) === text) return;
  drawnFrom.set(parent, text);
  parent.replaceChildren(...draw());
}

/**
 * Keeps one part, with an `element` and an `update(item)`, for each item. A part lasts as long as
 * its id is listed, so that an update does not lose the focus or a click in progress.
 */
export class List {
  parts = new Map();

  constructor(parent, idOf, make) {
    Object.assign(this, { parent, idOf, make });
  }

  update(items) {
    const wanted = new Map(items.map((item) => [this.idOf(item), item]));
    for (const [id, part] of this.parts) {
      if (wanted.has(id)) continue;
      part.element.remove();
      this.parts.delete(id);
    }
    [...wanted].forEach(([id, item], place) => {
      if (!this.parts.has(id)) this.parts.set(id, this.make());
      const part = this.parts.get(id);
      const there = this.parent.children[place] ?? null;
      if (there !== part.element) this.parent.insertBefore(part.element, there);
      part.update(item);
    });
  }
}
