// Which columns a table has, and the chooser that hides some and remembers it.

import { button, fill, h, openDialog, withStorage } from "./dom.js";
import { isObject, record } from "./json.js";
import { fieldOf, page, servedModels } from "./page.js";
import { param } from "./query.js";
import { isNumeric } from "./values.js";

const NOT_COLUMNS = ["_type", "_pk", "_self", "_score", "_highlight"];
const SHOWN_AT_FIRST = 8;
const STORAGE_KEY = `nefertari.columns:${page.home}:${page.types?.join() || location.pathname}`;

/** Whether each column is shown, by name, once the user has chosen. */
let chosen = record();
withStorage("localStorage", (storage) => {
  try {
    const stored = JSON.parse(storage.getItem(STORAGE_KEY));
    if (isObject(stored)) chosen = record(Object.entries(stored));
  } catch (error) {
    if (!(error instanceof SyntaxError)) throw error;
  }
});

function choose(entries) {
  chosen = record(entries);
  withStorage("localStorage", (storage) => storage.setItem(STORAGE_KEY, JSON.stringify(chosen)));
}

/**
 * Every column of these rows, with `isShown`. The key and the title lead, and link to the item.
 * `isTitle` marks the one that names the row, whose `names` may be several fields.
 */
export function columnsOf(rows) {
  const held = new Set(rows.flatMap(Object.keys));
  const fields = servedModels.flatMap((model) => model.fields);
  const among = (names) => [...new Set(names)].filter((name) => held.has(name));
  const titles = among(servedModels.flatMap((model) => model.title_fields));
  const keys = among(page.is_mixed ? [] : fields.filter((f) => f.is_key).map(({ name }) => name));
  const leading = [keys.filter((name) => !titles.includes(name)), titles].filter((n) => n.length);
  if (!leading.length && held.has("_pk")) leading.push(["_pk"]);
  const isOnlyTitle = (name) =>
    titles.includes(name) &&
    servedModels.every((model) => !fieldOf(model, name) || model.title_fields.includes(name));
  const repeats = fields.filter((field) => held.has(field.column_of)).map(({ name }) => name);
  const others = among(["_distance", ...fields.map(({ name }) => name), ...held]).filter(
    (name) => ![...NOT_COLUMNS, ...repeats, ...keys].includes(name) && !isOnlyTitle(name),
  );
  const column = (names, more) => {
    const field = fields.find(({ name }) => name === names[0]);
    const label = names.join(" ");
    return { names, label, field, isNumeric: isNumeric(field) || label === "_distance", ...more };
  };
  const columns = [
    ...leading.map((names, at) =>
      column(names, { isLink: true, isNumeric: false, isTitle: at === leading.length - 1 }),
    ),
    ...others.map((name) => column([name])),
  ];
  const usual = usualColumns(columns, rows);
  return columns.map((each) => ({
    ...each,
    isShown: each.isTitle || param("_fields") !== null || (chosen[each.label] ?? usual.has(each)),
  }));
}

/** Until the user chooses: a few that tell most in little room, and what the query is about. */
function usualColumns(columns, rows) {
  const sorted = (param("_sort") ?? "").split(",").map((key) => key.replace(/^[-+ ]/, ""));
  const matched = rows.flatMap((row) => Object.keys(row._highlight ?? {}));
  const asked = new Set(["_distance", ...sorted, ...matched].map((path) => path.split(".")[0]));
  const best = columns.toSorted((one, other) => rank(one) - rank(other)).slice(0, SHOWN_AT_FIRST);
  return new Set([...best, ...columns.filter(({ label }) => asked.has(label))]);
}

function rank({ field, isLink, isTitle }) {
  if (!field || isTitle) return isLink ? 0 : 2;
  if (["object_id", "uuid"].includes(field.kind) && !field.target) return 4;
  if (isLink) return 0;
  if (field.many || field.is_long || ["json", "file"].includes(field.control)) return 3;
  return field.target || field.control === "upload" ? 1 : 2;
}

/** A button with `show(rows)`. It calls `redraw` after each change. */
export function columnChooser(redraw) {
  let rows = [];
  const count = h("span.muted");
  const open = () => {
    const list = h("div.checks.column-list", { role: "group", "aria-label": "Columns" });
    const apply = (isShown) => {
      const entries = columnsOf(rows).map((column) => [column.label, isShown(column)]);
      choose([...Object.entries(chosen), ...entries]);
      redraw();
    };
    const box = ({ label, isShown, isTitle }) => {
      const onchange = ({ target }) =>
        apply((column) => (column.label === label ? target.checked : column.isShown));
      const input = h("input", { type: "checkbox", checked: isShown, disabled: isTitle, onchange });
      return h("label", input, h("span", label));
    };
    const draw = () => fill(list, columnsOf(rows).map(box));
    const showAll = () => {
      apply(() => true);
      draw();
    };
    const reset = () => {
      choose([]);
      redraw();
      draw();
    };
    draw();
    const dialog = openDialog(
      "Columns",
      h(
        "div.stack",
        list,
        h(
          "div.buttons",
          button("Done", () => dialog.close(), "primary"),
          button("Show all", showAll),
          button("Reset", reset),
        ),
      ),
    );
    dialog.classList.add("aside");
  };
  const element = button(["Columns", count], open);
  element.hidden = true;
  element.show = (shownRows) => {
    const columns = columnsOf((rows = shownRows));
    const shown = columns.filter((column) => column.isShown).length;
    element.hidden = columns.length < 2 || param("_fields") !== null;
    fill(count, shown < columns.length && ` ${shown} of ${columns.length}`);
  };
  return element;
}
