// Finds the rows that a relationship could point at, from what a person typed.

import { call, messageOf, rowsOf, withQuery } from "./api.js";
import { embeddedIn, keyOf, rememberTitles, titleOf } from "./names.js";
import { MOST_ROWS, modelNamed } from "./page.js";

const MOST_MATCHES = 20;
/** How many rows are read to be searched here, where no index does it. */
const MOST_READ = { rows: 10_000, holders: 200 };
const KEY_FORMS = {
  integer: /^-?\d+$/,
  object_id: /^[\da-f]{24}$/i,
  uuid: /^[\da-f]{8}(-?[\da-f]{4}){3}-?[\da-f]{12}$/i,
};

export const couldBeKey = (field, text) => KEY_FORMS[field.kind]?.test(text.trim()) ?? true;

export const folded = (text) => text.normalize("NFKD").replace(/\p{M}/gu, "").toLowerCase().trim();

/**
 * A function from text to `{matches, hasMore, failure}`. A match is `{key, title}`, and has
 * `isUnchecked` if it is only the text itself, offered as a key.
 */
export function lookupFor(field) {
  const model = modelNamed(field.target);
  const source = model.list_url ? ownCollection(model) : linkedRows(field);
  const search = model.is_searchable ? inIndex(model, source) : inNames(model, source);
  return async (typed) => {
    const text = typed.trim();
    const mayBeKey = text !== "" && couldBeKey(field, text);
    const [found, exact] = await Promise.all([
      text ? search(text) : source.first(),
      mayBeKey && model.list_url ? source.read([["_pk__exact", text]], 1) : { rows: [] },
    ]);
    const rows = [...new Map([...exact.rows, ...found.rows].map((row) => [keyOf(row), row]))];
    const shown = rows.slice(0, MOST_MATCHES);
    rememberTitles(shown.map(([, row]) => row));
    const matches = shown.map(([key, row]) => ({ key, title: titleOf(row) }));
    if (mayBeKey && (!model.list_url || found.failure) && !rows.some(([key]) => key === text))
      matches.push({ key: text, title: null, isUnchecked: true });
    return { matches, hasMore: rows.length > MOST_MATCHES, failure: found.failure };
  };
}

/** `isWhole` says that no limit has cut the rows short. */
async function readRows(url, params, most) {
  const limit = Math.min(most, MOST_ROWS);
  const answer = await call(withQuery(url, [...params, ["_limit", limit]]));
  const rows = rowsOf(answer);
  if (!rows) return { rows: [], failure: messageOf(answer) };
  return { rows, isWhole: rows.length < limit, isLoose: answer.data.matched === "some" };
}

function ownCollection(model) {
  const [title] = model.title_fields;
  const fields = ["_fields", model.title_fields.join() || "_pk"];
  const read = (params, most = MOST_MATCHES + 1) =>
    readRows(model.list_url, [...params, fields], most);
  return {
    prefix: "",
    read,
    first: () => read(title ? [["_sort", title]] : []),
    all: () => read([], MOST_READ.rows),
  };
}

/** A model with no collection that the caller may list shows only in the links to it. */
function linkedRows(field) {
  const { list_url: url } = modelNamed(field.owner);
  const read = async (params) => {
    if (!url || !field.is_expandable) return { rows: [], isWhole: true };
    const own = ["_exists_", "_fields", "_expand"].map((name) => [name, field.name]);
    const found = await readRows(url, [...params, ...own], MOST_READ.holders);
    // The caller may be refused these rows. A key can still be typed.
    return { isWhole: found.isWhole, rows: embeddedIn(found.rows, field) };
  };
  let everything;
  const all = () => (everything ??= read([]));
  const first = async () => ({ rows: ranked((await all()).rows, "") });
  return { prefix: `${field.name}.`, read, first, all };
}

/** In the titles if they have the words, and otherwise in any field. */
function inIndex(model, source) {
  const withoutIndex = inNames(model, source);
  return async (text) => {
    const params = [["_search", text]];
    if (model.has_semantic_search) params.push(["_search_mode", "keyword"]);
    if (model.title_fields.length) {
      const found = await source.read([...params, ["_search_fields", model.title_fields.join()]]);
      if (found.rows.length && !found.isLoose) return found;
    }
    const found = await source.read(params);
    return found.failure ? withoutIndex(text) : found; // an app's own view may not take `_search`
  };
}

/** A database's filters mind case and accents, so the titles are read once and searched here. */
function inNames(model, source) {
  let everything;
  return async (text) => {
    const all = await (everything ??= source.all());
    if (all.failure) everything = undefined;
    const names = all.isWhole || all.failure ? [] : model.title_fields;
    const more = await Promise.all(
      names.map((name) =>
        source.read(spellings(text).map((each) => [`${source.prefix}${name}__contains`, each])),
      ),
    );
    return { ...all, rows: ranked([all, ...more].flatMap(({ rows }) => rows), text) };
  };
}

function spellings(text) {
  const lower = text.toLowerCase();
  const capitalised = [/^./u, /(?<!\p{L})\p{L}/gu].map((letters) =>
    lower.replace(letters, (letter) => letter.toUpperCase()),
  );
  return [...new Set([text, lower, text.toUpperCase(), ...capitalised])];
}

const alphabet = new Intl.Collator(undefined, { numeric: true });

/** The rows that have every word: the whole text first, then beginnings, then the rest. */
function ranked(rows, text) {
  const wanted = folded(text);
  const words = wanted.split(/\s+/);
  const rank = (name) => (name === wanted ? 0 : name.startsWith(wanted) ? 1 : 2);
  return rows
    .map((row) => ({ row, name: folded(titleOf(row) ?? keyOf(row)) }))
    .filter(({ name }) => words.every((word) => name.includes(word)))
    .sort((one, other) => rank(one.name) - rank(other.name) || alphabet.compare(one.name, other.name))
    .map(({ row }) => row);
}
