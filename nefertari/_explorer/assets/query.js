// A collection's state, which is the query in the address bar and nothing else.

import { withQuery } from "./api.js";
import { h } from "./dom.js";

export const PAGING = ["_start", "_page", "_cursor"];
/** What a page of rows has beside them, and an export has not. */
export const EXTRAS = ["_highlight", "_facets"];
const OF_THE_PAGE = [...PAGING, ...EXTRAS, "_limit", "_sort", "_fields", "_expand", "_format"];

export const currentParams = () => [...new URLSearchParams(location.search)];

export const param = (name) => new URLSearchParams(location.search).get(name);

export const without = (params, names) => params.filter(([name]) => !names.includes(name));

/** The parameters that choose rows. */
export const selection = () => without(currentParams(), OF_THE_PAGE);

export const urlFor = (params) => withQuery(location.pathname, params);

/** The first page, with these parameters replaced. Null and "" remove one. */
export function urlWith(changes) {
  const kept = without(currentParams(), [...PAGING, ...Object.keys(changes)]);
  return urlFor([...kept, ...Object.entries(changes).filter(([, value]) => (value ?? "") !== "")]);
}

/** The first page, less the pairs that `isDropped` chooses, plus the added ones. */
export function urlChanging(isDropped, added = []) {
  const kept = without(currentParams(), PAGING).filter(([name, value]) => !isDropped(name, value));
  return urlFor([...kept, ...added]);
}

export function go(url, { replace = false } = {}) {
  const isSame = new URL(url, location.href).href === location.href;
  history[replace || isSame ? "replaceState" : "pushState"](null, "", url);
  dispatchEvent(new Event("querychange"));
}

/** A real link, which a plain click follows without loading the page again. */
export function stateLink(selector, attributes, ...children) {
  const onclick = (event) => {
    if (event.ctrlKey || event.metaKey || event.shiftKey || event.altKey) return;
    event.preventDefault();
    go(attributes.href);
  };
  return h(selector, { ...attributes, onclick }, children);
}
