// A page of rows, and the way to the other pages.

import { localUrl } from "./api.js";
import { h } from "./dom.js";
import { fieldOf, modelNamed, page, servedModels } from "./page.js";
import { go, param, stateLink, urlWith } from "./query.js";
import { counted, highlighted, isNumeric, relatedUrl, showValue } from "./values.js";

const NOT_COLUMNS = ["_type", "_pk", "_self", "_score", "_highlight"];
const DEFAULT_PAGE_SIZE = 20;
const PAGE_SIZES = [10, DEFAULT_PAGE_SIZE, 50, 100];

export function rowTable(rows) {
  const columns = columnsOf(rows);
  const header = h(
    "tr",
    page.is_mixed && h("th", { scope: "col" }, "type"),
    columns.map(headerCell),
  );
  const body = rows.map((row) =>
    h(
      "tr",
      page.is_mixed && h("td", h("span.tag", row._type)),
      columns.map((column) => cell(row, column)),
    ),
  );
  return h(
    "div.scroller",
    { tabindex: 0, role: "region", "aria-label": "Rows" },
    h("table.rows", h("thead", header), h("tbody", body)),
  );
}

/** The key and the title lead, and link to the item. */
function columnsOf(rows) {
  const held = new Set(rows.flatMap(Object.keys));
  const fields = servedModels.flatMap((model) => model.fields);
  const keys = page.is_mixed ? [] : fields.filter((field) => field.is_key).map(({ name }) => name);
  const titles = servedModels.map((model) => model.title_field);
  const leading = [...keys, ...titles].filter((name) => held.has(name));
  if (!leading.length && held.has("_pk")) leading.push("_pk");
  const repeats = fields.filter((field) => held.has(field.column_of)).map(({ name }) => name);
  const others = [...fields.map(({ name }) => name), ...held].filter(
    (name) => held.has(name) && !NOT_COLUMNS.includes(name) && !repeats.includes(name),
  );
  return [...new Set([...leading, ...others])].map((name) => {
    const own = servedModels.map((model) => fieldOf(model, name));
    return {
      name,
      isLink: leading.includes(name),
      isNumeric: isNumeric(own.find(Boolean)) && !leading.includes(name),
      isSortable: own.length > 0 && own.every((field) => field?.is_sortable),
    };
  });
}

function headerCell({ name, isNumeric, isSortable }) {
  const first = (param("_sort") ?? "").split(",")[0].replace(/^[+ ]/, "");
  const order = first === name ? "ascending" : first === `-${name}` && "descending";
  const next = order === "ascending" ? `-${name}` : order ? null : name;
  const attributes = { href: urlWith({ _sort: next }), "data-focus": `sort ${name}` };
  return h(
    isNumeric ? "th.numeric" : "th",
    { scope: "col", "aria-sort": order },
    isSortable ? stateLink("a.sort", attributes, name) : name,
  );
}

function cell(row, column) {
  const field = fieldOf(modelNamed(row._type), column.name);
  const value = row[column.name];
  const content = matches(row, column.name, field) ?? showValue(field, value, true);
  const href = column.isLink && typeof row._self === "string" && localUrl(row._self);
  if (href && field?.target) return h("td", h("a.row", { href }, String(row._pk)));
  return h(column.isNumeric ? "td.numeric" : "td", href ? h("a.row", { href }, content) : content);
}

/** The passages in which the search found its words, here or in an embedded document. */
function matches(row, name, field) {
  const passages = Object.entries(row._highlight ?? {})
    .filter(([path]) => path === name || path.startsWith(`${name}.`))
    .flatMap(([, found]) => found);
  if (!passages.length) return null;
  const shown = field?.many ? passages : passages.slice(0, 1);
  const text = h(
    "bdi.text",
    // Directly in the clamped box, the space between two marks would be dropped.
    shown.map((passage, at) => h("span", at > 0 && ", ", highlighted(passage))),
  );
  const href = field?.target && !field.many && relatedUrl(field, row[name]);
  return href ? h("a", { href }, text) : text;
}

export function pager({ data: rows, total, start, next }) {
  const size = Number(param("_limit") ?? DEFAULT_PAGE_SIZE) || DEFAULT_PAGE_SIZE;
  const from = Number(start ?? 0);
  const step = (label, href) =>
    href
      ? stateLink("a.button.small", { href, "data-focus": label }, label)
      : h("span.button.small", { "aria-disabled": "true" }, label);
  if (param("_cursor") !== null) {
    return h("nav.pager", { "aria-label": "Pages" }, step("Next", next && localUrl(next)));
  }
  if (total === undefined) return null;
  const startingAt = (row) => urlWith({ _start: row > 0 ? row : null });
  const last = Math.max(Math.ceil(Number(total) / size) - 1, 0) * size;
  const hasMore = from + size < Number(total);
  const sizes = [...new Set([...PAGE_SIZES, size])].sort((one, other) => one - other);
  const resize = (event) => go(urlWith({ _limit: event.target.value }));
  return h(
    "nav.pager",
    { "aria-label": "Pages" },
    h(
      "span.range",
      rows.length > 0 && `${counted(from + 1)}–${counted(from + rows.length)} of ${counted(total)}`,
    ),
    h(
      "select",
      { onchange: resize, "aria-label": "Rows on a page", "data-focus": "size" },
      sizes.map((each) => h("option", { value: each, selected: each === size }, `${each} a page`)),
    ),
    h(
      "div.buttons",
      step("First", from > 0 && startingAt(0)),
      step("Previous", from > 0 && startingAt(Math.min(from - size, last))),
      step("Next", hasMore && startingAt(from + size)),
      step("Last", hasMore && startingAt(last)),
    ),
  );
}
