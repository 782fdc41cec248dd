// The names of rows, which people see in place of keys.

import { call, rowsOf, withQuery } from "./api.js";
import { h } from "./dom.js";
import { isObject } from "./json.js";
import { MOST_ROWS, modelNamed, placeName } from "./page.js";
import { EXTRAS, currentParams, urlFor, without } from "./query.js";

const PER_REQUEST = { keys: 50, characters: 3000 };

export const isDocument = (value) => isObject(value) && typeof value._type === "string";

export const keyOf = (member) => String(isObject(member) ? member._pk : member);

/** An embedded document stands for its key. */
export const keysOf = (value) =>
  Array.isArray(value) ? value.map(keysOf) : isObject(value) ? keyOf(value) : value;

/** Null if the model has no title, or this row none. */
export function titleOf(item) {
  const parts = (modelNamed(item._type)?.title_fields ?? []).map((name) => item[name]);
  return parts.filter((part) => typeof part === "string" && part.trim()).join(" ") || null;
}

export const nameOf = (item) =>
  isDocument(item) ? (titleOf(item) ?? `${item._type} ${item._pk}`) : placeName();

const titles = new Map();
const batches = new Map();
addEventListener("datachange", () => titles.clear());

export function rememberTitles(rows) {
  for (const row of rows.filter(isDocument)) titles.set(`${row._type}/${row._pk}`, titleOf(row));
}

/** The documents that these rows embed in a relationship. */
export const embeddedIn = (rows, field) =>
  rows.flatMap((row) => row[field.name] ?? []).filter(isDocument);

/** Calls `show` with the title of the row that has this key, at once or later, if it has one. */
export async function withTitle(field, key, show) {
  const model = modelNamed(field.target);
  const id = `${model.name}/${key}`;
  if (!titles.has(id) && model.title_fields.length) await lookUp(field, model, key);
  if (titles.get(id)) show(titles.get(id));
}

/** All the keys that are asked for while a page is drawn share their requests. */
function lookUp(field, model, key) {
  const group = model.list_url ? model.name : `.${field.name}`;
  if (!batches.has(group)) {
    const keys = new Set();
    const done = Promise.resolve().then(() => {
      batches.delete(group);
      return model.list_url ? readTitles(model, [...keys]) : readEmbeddedTitles(field);
    });
    batches.set(group, { keys, done });
  }
  batches.get(group).keys.add(key);
  return batches.get(group).done;
}

async function readTitles(model, keys) {
  const longest = Math.max(...keys.map((key) => encodeURIComponent(key).length));
  const fitting = Math.ceil(PER_REQUEST.characters / (longest + "&_pk__exact=".length));
  const size = Math.max(Math.min(fitting, PER_REQUEST.keys, MOST_ROWS), 1);
  const read = async (batch) => {
    const params = [
      ...batch.map((key) => ["_pk__exact", key]),
      ["_fields", model.title_fields.join()],
      ["_limit", batch.length],
    ];
    rememberTitles(rowsOf(await call(withQuery(model.list_url, params))) ?? []);
  };
  const requests = [];
  while (keys.length) requests.push(read(keys.splice(0, size)));
  await Promise.all(requests);
}

/** Rows that have no collection of their own can still be read through this page's links. */
async function readEmbeddedTitles(field) {
  if (!field.is_expandable) return;
  const params = without(currentParams(), [...EXTRAS, "_fields", "_expand"]);
  const answer = await call(urlFor([...params, ["_fields", field.name], ["_expand", field.name]]));
  const holders = isDocument(answer.data) ? [answer.data] : rowsOf(answer);
  rememberTitles(embeddedIn(holders ?? [], field));
}

/** Shows the key at first, and the row's title once that is known. */
export function relatedLabel(field, key) {
  if (field.column_of) return h("bdi", key);
  const label = h("bdi", { title: key }, key);
  withTitle(field, key, (title) => (label.textContent = title));
  return label;
}
