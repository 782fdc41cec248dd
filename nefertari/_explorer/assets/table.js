// A page of rows, and the way to the other pages.

import { localUrl } from "./api.js";
import { columnsOf } from "./columns.js";
import { h } from "./dom.js";
import { Exact } from "./json.js";
import { nameOf } from "./names.js";
import { fieldOf, modelNamed, page, servedModels } from "./page.js";
import { go, param, stateLink, urlWith } from "./query.js";
import {
  bare,
  counted,
  highlighted,
  plainText,
  relatedUrl,
  showDistance,
  showValue,
} from "./values.js";

const DEFAULT_PAGE_SIZE = 20;
const PAGE_SIZES = [10, DEFAULT_PAGE_SIZE, 50, 100];

/** `selection` is null where rows cannot be ticked. On a phone, the style sheet makes cards. */
export function rowTable(rows, selection) {
  const columns = columnsOf(rows).filter((column) => column.isShown);
  const header = h(
    "tr",
    selection?.cell(),
    page.is_mixed && h("th", { scope: "col" }, "type"),
    columns.map(headerCell),
  );
  const body = rows.map((row) =>
    h(
      "tr",
      selection?.cell(row),
      page.is_mixed && h("td", { "data-label": "type" }, h("span.tag", row._type)),
      columns.map((column) => (column.isLink ? linkCell : cell)(row, column)),
    ),
  );
  return h(
    "div.scroller.listing",
    { tabindex: 0, role: "region", "aria-label": "Rows", "data-focus": "rows" },
    h("table.rows", h("thead", header), h("tbody", body)),
  );
}

const styleOf = ({ isNumeric, isTitle }) => (isTitle ? ".title" : isNumeric ? ".numeric" : "");

function headerCell(column) {
  const first = (param("_sort") ?? "").split(",")[0].replace(/^[+ ]/, "");
  const orderOf = (name) => (first === name ? "ascending" : first === `-${name}` && "descending");
  const label = (name) => {
    const isSortable = (model) => fieldOf(model, name)?.is_sortable ?? name === "_distance";
    if (!servedModels.length || !servedModels.every(isSortable)) return name;
    const order = orderOf(name);
    const next = order === "ascending" ? `-${name}` : order ? null : name;
    const attributes = { href: urlWith({ _sort: next }), "data-focus": `sort ${name}` };
    return stateLink("a.sort", { ...attributes, "data-order": order }, name);
  };
  return h(
    `th${styleOf(column)}`,
    { scope: "col", "aria-sort": column.names.map(orderOf).find(Boolean) },
    column.names.map((name, at) => [at > 0 && " ", label(name)]),
  );
}

function cell(row, column) {
  const [name] = column.names;
  const field = fieldOf(modelNamed(row._type), name);
  const content =
    name === "_distance" && row[name] instanceof Exact
      ? showDistance(Number(row[name]))
      : (matches(row, name, field) ?? showValue(field, row[name], true));
  return h(`td${styleOf(column)}`, { "data-label": name }, content);
}

/** The key or the title. It is one link, so its text holds no others. */
function linkCell(row, column) {
  const model = modelNamed(row._type);
  const names = page.is_mixed && column.label !== "_pk" ? model.title_fields : column.names;
  const parts = names
    .filter((name) => String(row[name] ?? "").trim())
    .map((name) => {
      const field = fieldOf(model, name);
      if (field?.target) return String(row._pk);
      return matches(row, name, field) ?? bare(plainText(field, row[name]));
    });
  const content = parts.length ? parts.map((part, at) => [at > 0 && " ", part]) : bare(nameOf(row));
  const href = typeof row._self === "string" && localUrl(row._self);
  return h(
    `td${styleOf(column)}`,
    { "data-label": column.label },
    h(href ? "a.row" : "span.row", { href }, content),
  );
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
