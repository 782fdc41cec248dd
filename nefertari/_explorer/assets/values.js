// Values as people read them.

import { call, localUrl, withQuery } from "./api.js";
import { h } from "./dom.js";
import { Exact, isObject, stringify } from "./json.js";
import { modelNamed } from "./page.js";

const ENTITIES = { "&amp;": "&", "&lt;": "<", "&gt;": ">", "&quot;": '"', "&#x27;": "'" };
const BRIEF = { characters: 160, items: 4 };
const MOST_ITEMS = 200;
const KEYS_PER_REQUEST = 50;

export const isNumeric = (field) => Boolean(field?.is_number && !field.target);

export const counted = (number) => Number(number).toLocaleString("en-US");

export const isDocument = (value) => isObject(value) && typeof value._type === "string";

export const keyOf = (member) => String(isObject(member) ? member._pk : member);

export function titleOf(item) {
  const title = item[modelNamed(item._type)?.title_field];
  return typeof title === "string" && title.trim() ? title : null;
}

/** A passage of `_highlight`: escaped text whose only tag is <mark>. */
export function highlighted(passage) {
  return passage.split(/<\/?mark>/).map((part, at) => {
    const text = part.replace(/&(amp|lt|gt|quot|#x27);/g, (entity) => ENTITIES[entity]);
    return at % 2 ? h("mark", text) : text;
  });
}

export const jsonBlock = (value) => h("pre.json", { tabindex: 0 }, stringify(value, "  "));

const nothing = (text) => h("span.nothing", text);

/** `field` is undefined for what a model computes. `brief` is for a table's cell. */
export function showValue(field, value, brief = false) {
  if (value === undefined) return null;
  if (value === null) return nothing("null");
  if (Array.isArray(value) && field?.many && field.kind !== "dict") {
    return showList(field, value, brief ? BRIEF.items : MOST_ITEMS, brief);
  }
  if (field?.target) return relatedLink(field, value);
  if (value instanceof Exact) return showNumber(field, value.text);
  if (typeof value === "boolean") return h(`span.truth.is-${value}`, String(value));
  if (typeof value === "string") return showText(field, value, brief);
  if (!Object.keys(value).length) return nothing("empty");
  return brief ? h("code", shortened(stringify(value))) : jsonBlock(value);
}

function showList(field, items, most, brief) {
  if (!items.length) return nothing("none");
  return h(
    "span.tags",
    items
      .slice(0, most)
      .map((item) => h("span.tag", showValue({ ...field, many: false }, item, brief))),
    items.length > most && h("span.muted", `and ${counted(items.length - most)} more`),
  );
}

function showNumber(field, text) {
  const [, sign, whole, rest] = text.match(/^(-?)(\d+)(.*)$/);
  const isAmount = field && !field.is_unique && whole.length > 4;
  // Commas are drawn by the style sheet, so that the copied text is still the number.
  const groups = isAmount ? whole.split(/(?=(?:\d{3})+$)/) : [whole];
  const unit = field?.kind === "interval" && h("span.muted", " s");
  return h(
    "span.number",
    sign,
    groups.map((group) => h("span.digits", group)),
    rest,
    unit,
  );
}

function showText(field, text, brief) {
  if (text === "") return nothing("empty");
  if (field?.kind === "binary") {
    const size = Math.floor((text.replace(/=+$/, "").length * 3) / 4);
    const href = `data:application/octet-stream;base64,${encodeURIComponent(text)}`;
    return h("a", { href, download: field.name }, `${counted(size)} bytes`);
  }
  if (field?.has_date || field?.has_time) return h("time", plainText(field, text));
  return h("bdi.text", brief ? shortened(text) : text);
}

/** One value without any styling. */
export function plainText(field, value) {
  const text = String(value);
  if (field?.kind === "date") return text.replace(/T00:00:00Z$/, "");
  return field?.kind === "datetime" ? text.replace("T", " ").replace(/Z$/, " UTC") : text;
}

const shortened = (text) =>
  text.length > BRIEF.characters
    ? `${[...text.slice(0, BRIEF.characters)].slice(0, -1).join("")}…`
    : text;

export function relatedUrl(field, member) {
  const base = modelNamed(field.target).item_url;
  if (base) return `${base}/${encodeURIComponent(keyOf(member))}`;
  return isObject(member) && typeof member._self === "string" ? localUrl(member._self) : null;
}

function relatedLink(field, member) {
  const href = relatedUrl(field, member);
  const label = isObject(member)
    ? h("bdi", titleOf(member) ?? keyOf(member))
    : relatedLabel(field, keyOf(member));
  return href ? h("a", { href }, label) : label;
}

const titles = new Map();
const waiting = new Map();

/** Shows the key at first, and the row's title once that is known. */
export function relatedLabel(field, key) {
  const model = modelNamed(field.target);
  const known = titles.get(`${model.name}/${key}`);
  const label = h("bdi", { title: key }, known ?? key);
  if (known === undefined && model.title_field && model.list_url && !field.column_of) {
    if (!waiting.has(model)) {
      waiting.set(model, []);
      queueMicrotask(() => fetchTitles(model));
    }
    waiting.get(model).push({ key, label });
  }
  return field.column_of ? h("bdi", key) : label;
}

function fetchTitles(model) {
  const labels = waiting.get(model);
  waiting.delete(model);
  const keys = [...new Set(labels.map(({ key }) => key))];
  while (keys.length) {
    const batch = keys.splice(0, KEYS_PER_REQUEST);
    const params = [
      ...batch.map((key) => ["_pk__exact", key]),
      ["_fields", model.title_field],
      ["_limit", batch.length],
    ];
    call(withQuery(model.list_url, params)).then(({ ok, data }) => {
      const rows = ok && Array.isArray(data?.data) ? data.data.filter(isDocument) : [];
      for (const row of rows) titles.set(`${model.name}/${row._pk}`, titleOf(row) ?? keyOf(row));
      for (const { key, label } of labels)
        label.textContent = titles.get(`${model.name}/${key}`) ?? key;
    });
  }
}
