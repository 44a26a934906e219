// The strip that explains the symbols. Once it is closed, it stays closed in this browser.

import { write } from "./dom.js";

const KEY = "tarry-guide";

export function offerTutorial(button, strip) {
  const show = (hidden) => {
    strip.hidden = hidden;
    button.ariaExpanded = !hidden;
    write(button, hidden ? "Show guide" : "Hide guide");
  };
  show(stored((storage) => storage.getItem(KEY)) === "hidden");
  button.onclick = () => {
    show(!strip.hidden);
    stored((storage) => storage.setItem(KEY, strip.hidden ? "hidden" : "shown"));
  };
}

/** A browser may refuse storage, and the choice then lasts for this visit. */
function stored(use) {
  try {
    return use(localStorage);
  } catch {
    return null;
  }
}
