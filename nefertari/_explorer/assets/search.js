// The search box. It sets `_search`, or `q` while "Query syntax" is ticked.

import { debounced, h } from "./dom.js";
import { servedModels } from "./page.js";
import { go, param, urlWith } from "./query.js";

const TYPING_PAUSE = 60;
const MODES = { hybrid: "Words and meaning", keyword: "Words", semantic: "Meaning" };

const hasMeaning = servedModels.length === 1 && servedModels[0].has_semantic_search;

export const searchMode = () => param("_search_mode") || (hasMeaning ? "hybrid" : "keyword");

/** An element with `sync()`, `parameters()` and `isTyping()`. */
export function searchBox(title) {
  const input = h("input", {
    type: "search",
    placeholder: `Search ${title}`,
    "aria-label": `Search ${title}`,
    "aria-keyshortcuts": "/",
    autocomplete: "off",
    spellcheck: "false",
  });
  const syntax = h("input", { type: "checkbox" });
  const parameter = () => (syntax.checked ? "q" : "_search");
  // One spell of typing is one entry in the history, however many searches it makes.
  let typedUrl = null;
  const isTyping = () => typedUrl === location.href;
  const searchSoon = debounced(() => {
    const url = urlWith({ [parameter()]: input.value });
    const replace = isTyping();
    typedUrl = new URL(url, location.href).href;
    go(url, { replace });
  }, TYPING_PAUSE);
  const searchNow = (changes) => {
    const replace = isTyping();
    searchSoon.cancel();
    typedUrl = null;
    go(urlWith({ ...changes, [parameter()]: input.value }), { replace });
  };
  input.addEventListener("input", searchSoon);
  syntax.addEventListener("change", () => {
    searchNow({ q: null, _search: null });
    input.focus();
  });
  const submit = (event) => {
    event.preventDefault();
    searchNow({});
  };
  const mode = h(
    "select.mode",
    { "aria-label": "Search by", onchange: () => searchNow({ _search_mode: mode.value }) },
    Object.entries(MODES).map(([value, label]) => h("option", { value }, label)),
  );
  const parameters = () => [parameter(), ...(hasMeaning ? ["_search_mode"] : [])];
  const sync = () => {
    if (isTyping()) return;
    searchSoon.cancel();
    typedUrl = null;
    const [other] = ["q", "_search"].filter((name) => name !== parameter());
    if (param(parameter()) === null && param(other) !== null) syntax.checked = !syntax.checked;
    input.value = param(parameter()) ?? "";
    mode.value = searchMode();
    mode.disabled = syntax.checked;
  };
  const form = h(
    "form.search",
    { role: "search", onsubmit: submit },
    input,
    h("kbd", { "aria-hidden": "true" }, "/"),
  );
  const hint = 'Whole words, with field:word, OR, -word, "a phrase" and word*';
  return Object.assign(
    h(
      "div.search-bar",
      form,
      hasMeaning && mode,
      h("label.syntax", { title: hint }, syntax, "Query syntax"),
    ),
    { sync, parameters, isTyping },
  );
}
