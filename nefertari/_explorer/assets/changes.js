// The request that gives an item exactly the values that were typed.
//
// PATCH merges lists and dicts, so it is sent their differences. What a merge cannot say, such as
// a new order, needs a PUT of the whole item.

import { Unreadable } from "./field.js";
import { isObject, record, same } from "./json.js";
import { keysOf } from "./names.js";
import { fieldOf, may } from "./page.js";

/** In a merge, these mean "remove" and "skip". */
const isCommand = (text) => typeof text === "string" && /^(-|__)/.test(text);

const holds = (items, wanted) => items.some((item) => same(item, wanted));

/** Undefined if no merge gives `wanted`. */
function listDifference(field, held, wanted) {
  const added = wanted.filter(
    (item, at) => !holds(held, item) && !holds(wanted.slice(0, at), item),
  );
  const removed = held.filter((item) => !holds(wanted, item));
  const isPadded = (item) => typeof item === "string" && item !== item.trim();
  // Other types have several spellings, so an added item could be one that is also removed.
  const mayCancelOut = !field.is_text && added.length > 0 && removed.length > 0;
  const isSayable =
    !mayCancelOut &&
    !added.some((item) => isCommand(item) || isPadded(item)) &&
    !removed.some(
      (item) => isPadded(item) || field.control === "json" || field.is_rounded,
    );
  const merged = [...held.filter((item) => holds(wanted, item)), ...added];
  return isSayable && same(merged, wanted)
    ? [...added, ...removed.map((item) => `-${item}`)]
    : undefined;
}

function dictDifference(held, wanted) {
  const set = Object.entries(wanted).filter(
    ([key, value]) => !(key in held && same(held[key], value)),
  );
  const removed = Object.keys(held).filter((key) => !(key in wanted));
  if (set.some(([key]) => isCommand(key))) return undefined;
  return record([...set, ...removed.map((key) => [`-${key}`, null])]);
}

function difference(field, held, wanted) {
  if (!field?.merges || wanted === null) return wanted;
  if (!field.many) return isObject(wanted) ? dictDifference(held ?? record(), wanted) : wanted;
  if (!Array.isArray(wanted)) throw Object.assign(new Unreadable("is not a list"), { field });
  return wanted.length ? listDifference(field, held ?? [], wanted) : null;
}

/**
 * `{method, body, rounded}` for the changed values. `rounded` names the other fields that a PUT
 * would write back with less detail than the database may hold.
 */
export function planUpdate(model, item, changed) {
  const entries = Object.entries(changed).map(([name, value]) => {
    const field = fieldOf(model, name);
    // What cannot be read has no known value to take a difference from.
    const isBlind = field?.merges && !(name in item) && value !== null;
    return [name, isBlind ? undefined : difference(field, item[name], value)];
  });
  const [stubborn] = entries.find(([, value]) => value === undefined) ?? [];
  if (!stubborn && may("update")) return { method: "PATCH", body: record(entries), rounded: [] };
  if (!model) return { method: "PUT", body: { ...item, ...changed }, rounded: [] };

  const others = model.fields.filter(
    (field) => field.cleared_by_put && !(field.name in changed) && !(field.column_of in changed),
  );
  if (!may("replace") || others.some((field) => !(field.name in item))) {
    const reason =
      "cannot be given this value here: items can be added and removed, but not reordered or repeated, and none may start with - or __";
    throw Object.assign(new Unreadable(reason), {
      field: fieldOf(model, stubborn ?? entries[0][0]),
    });
  }
  const echoes = others.map(({ name, target }) => [name, target ? keysOf(item[name]) : item[name]]);
  const rounded = others.filter(
    (field) => field.is_rounded && item[field.name] !== null && !same(item[field.name], []),
  );
  return {
    method: "PUT",
    body: record([...echoes, ...Object.entries(changed)]),
    rounded: rounded.map(({ name }) => name),
  };
}
