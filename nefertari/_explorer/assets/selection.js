// The rows that are ticked. They stay so through paging, sorting and searching.

import { changeableFields, changeRows, deleteRows } from "./bulk.js";
import { button, fill, h } from "./dom.js";
import { isDocument, nameOf } from "./names.js";
import { page } from "./page.js";
import { counted } from "./values.js";

/** With such a key, the row's URL would be that of the collection or of something else. */
const hasOwnUrl = (row) =>
  isDocument(row) && typeof row._pk === "string" && !/^\.{0,2}$|\//.test(row._pk);

/** Null if the caller may neither change nor delete rows. */
export function rowSelection() {
  const mayChange = page.row_actions?.includes("update") && changeableFields().length > 0;
  const mayDelete = page.row_actions?.includes("delete");
  return mayChange || mayDelete ? new Selection(mayChange, mayDelete) : null;
}

class Selection {
  #chosen = new Map();
  #boxes = new Map();
  #all = null;
  #last = null;

  constructor(mayChange, mayDelete) {
    const deselect = (rows) => {
      this.#set(rows, false);
      if (!this.#chosen.size) this.#all.focus({ preventScroll: true }); // the buttons have gone
    };
    const act = (action) => () => action([...this.#chosen.values()], deselect);
    const clear = act((rows) => deselect(rows));
    this.summary = h("strong", { role: "status" });
    this.actions = h(
      "div.buttons",
      mayChange && button("Change…", act(changeRows)),
      mayDelete && button("Delete…", act(deleteRows), "danger"),
      button("Deselect", clear),
    );
    this.bar = h("div.selection", { role: "group", "aria-label": "Selection" }, this.summary);
  }

  /** Starts on a new page of rows. */
  show(rows) {
    this.#boxes = new Map(rows.filter(hasOwnUrl).map((row) => [row, this.#box(row)]));
    this.#last = null;
    this.#all = h("input", {
      type: "checkbox",
      "aria-label": "Select all on this page",
      "data-focus": "select all",
      onchange: ({ target }) => this.#set([...this.#boxes.keys()], target.checked),
    });
    this.#set([...this.#boxes.keys()].filter((row) => this.#chosen.has(row._pk)), true);
  }

  /** The checkbox of a row, or without one that of the whole page. */
  cell(row) {
    const box = row ? this.#boxes.get(row) : this.#all;
    return h("td.tick", box && h("label", box));
  }

  #box(row) {
    const onclick = ({ target, shiftKey }) => {
      const rows = [...this.#boxes.keys()];
      const ends = [(shiftKey && this.#last) || row, row].map((end) => rows.indexOf(end));
      this.#last = row;
      this.#set(rows.slice(Math.min(...ends), Math.max(...ends) + 1), target.checked);
    };
    return h("input", {
      type: "checkbox",
      "aria-label": `Select ${nameOf(row)}`,
      "data-focus": `row ${row._pk}`,
      onclick,
    });
  }

  #set(rows, isChosen) {
    for (const row of rows) isChosen ? this.#chosen.set(row._pk, row) : this.#chosen.delete(row._pk);
    for (const [row, box] of this.#boxes) box.checked = this.#chosen.has(row._pk);
    const here = [...this.#boxes.values()].filter((box) => box.checked).length;
    const { size } = this.#chosen;
    this.#all.checked = here > 0 && here === this.#boxes.size;
    this.#all.indeterminate = here > 0 && here < this.#boxes.size;
    const elsewhere = size > here && h("span.muted", `, ${counted(size - here)} not on this page`);
    fill(this.summary, size > 0 && [`${counted(size)} selected`, elsewhere]);
    if (!size) this.actions.remove();
    else if (!this.actions.parentNode) this.bar.append(this.actions);
  }
}
