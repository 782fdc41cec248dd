// A collection: search, filters, facets, rows and downloads.

import { call, failureNotice, firstAnswer, problemsOf, rowsOf } from "./api.js";
import { columnChooser } from "./columns.js";
import { curlBox } from "./curl.js";
import { fill, h, notice, refill, setTitle } from "./dom.js";
import { facetPanel } from "./facets.js";
import { addFilterButton, filterChips } from "./filters.js";
import { heading, loginButton, refusal } from "./frame.js";
import { Exact } from "./json.js";
import { may, page, placeName, servedModels } from "./page.js";
import {
  EXTRAS,
  PAGING,
  currentParams,
  param,
  selection,
  stateLink,
  urlFor,
  urlWith,
  without,
} from "./query.js";
import { searchBox, searchMode } from "./search.js";
import { rowSelection } from "./selection.js";
import { pager, rowTable } from "./table.js";
import { counted, jsonBlock } from "./values.js";

const firstQuery = location.search;

export const newLink = () =>
  may("create") && h("a.button.primary", { href: "#new" }, `New ${page.types[0] ?? "item"}`);

/** Builds the page, and gives a function that brings it up to date with the address bar. */
export function showCollection(main) {
  const title = placeName().replaceAll(",", ", ");
  setTitle(title, page.title);
  if (!may("view")) {
    fill(main, heading(title, { actions: newLink() }), refusal(firstAnswer));
    return null;
  }
  const readable = servedModels.flatMap((model) => model.fields).filter((field) => field.readable);
  const fields = [...new Map(readable.map((field) => [field.name, field])).values()];
  const total = h("span.total", { role: "status" });
  const downloads = h("span.buttons");
  const chips = h("div.chips");
  const results = h("section.results", { id: "results", tabindex: -1, "aria-label": "Results" });
  const search = page.is_searchable && searchBox(title);
  const facets = page.is_searchable && facetPanel(fields, () => refresh());
  const ticked = rowSelection();
  let shown = null;
  const chooser = columnChooser(() => draw(shown));
  fill(
    main,
    heading(title, { aside: total, actions: [downloads, newLink()] }),
    h("div.toolbar", search, addFilterButton(fields), chooser, chips),
    h("div.columns", facets, results),
    ticked?.bar,
  );

  /** The table stays where it was scrolled to, but other rows than before start from the top. */
  const draw = (view) => {
    const isSamePlace = view.place === shown?.place;
    const rows = rowsOf((shown = view).answer) ?? [];
    const scrollers = () => [...results.querySelectorAll(".listing, .listing thead")];
    const offsets = scrollers().map((each) => [each.scrollLeft, isSamePlace ? each.scrollTop : 0]);
    chooser.show(rows);
    ticked?.show(rows);
    refill(results, outcome(view.answer, ticked), curlBox(urlFor(currentParams())));
    scrollers().forEach((each, at) => each.scrollTo(...(offsets[at] ?? [0, 0])));
    const isAbove = results.getBoundingClientRect().top < 0;
    if (!isSamePlace && isAbove && results.contains(document.activeElement))
      results.scrollIntoView();
  };

  let pending = null;
  const refresh = async () => {
    pending?.abort();
    const { signal } = (pending = new AbortController());
    if (search) search.sync();
    setTitle(param("_search") ?? param("q"), title, page.title);
    refill(chips, filterChips(fields, search ? search.parameters() : []));
    fill(downloads, downloadLinks());
    results.setAttribute("aria-busy", "true");
    const answer = await readPage(facets ? facets.wanted() : [], signal);
    if (signal.aborted) return; // a later search has begun
    const found = answer.data?.total;
    fill(
      total,
      found instanceof Exact && `${counted(found)} ${found.text === "1" ? "item" : "items"}`,
    );
    draw({ answer, place: urlFor(without(currentParams(), ["_sort"])) });
    results.removeAttribute("aria-busy");
    if (facets) facets.show(answer, search.isTyping());
  };
  return refresh;
}

let isFirstRead = true;

/** The rows, their highlights and the facets, in one request. */
async function readPage(facetNames, signal) {
  const hasWords = page.is_searchable && selection().some(([name]) => !name.includes("__"));
  const isEmbedded = isFirstRead && !hasWords && location.search === firstQuery;
  isFirstRead = false;
  if (isEmbedded && !facetNames.length) return firstAnswer;
  const params = without(currentParams(), EXTRAS);
  if (hasWords) params.push(["_highlight", "true"]);
  if (facetNames.length) {
    const answer = await call(urlFor([...params, ["_facets", facetNames.join()]]), { signal });
    // An app's own view may not take facets. Its rows are still worth showing.
    if (!problemsOf(answer).some(({ name }) => name === "_facets")) return answer;
  }
  return call(urlFor(params), { signal });
}

function outcome(answer, ticked) {
  if (!answer.ok)
    return answer.status === 400 ? failureNotice(answer, startOver()) : refusal(answer);
  const rows = rowsOf(answer);
  if (!rows) return jsonBlock(answer.data ?? answer.text);
  const isCapped = page.public_limit !== null && Number(answer.data.total) >= page.public_limit;
  const login = loginButton();
  const orMeaning = searchMode() === "hybrid" ? ", or a similar meaning" : "";
  const lag = answer.headers?.get("X-Index-Lag");
  return [
    lag && notice("info", "The search index is catching up: the latest changes may be missing."),
    answer.data.matched === "some" &&
      rows.length > 0 &&
      searchMode() !== "semantic" &&
      notice("info", `Nothing has all of these words. These have some of them${orMeaning}.`),
    rows.length ? rowTable(rows, ticked) : emptiness(),
    (rows.length > 0 || Number(answer.data.total) > 0) && pager(answer.data),
    isCapped &&
      h(
        "p.capped.muted",
        `Without a login you reach the first ${counted(page.public_limit)} matches. `,
        login,
      ),
  ];
}

const startOver = () =>
  location.search && h("p", stateLink("a", { href: urlFor([]) }, "Show everything"));

function emptiness() {
  const q = param("q")?.trim();
  const forgiving = urlWith({ q: null, _search: q });
  return h(
    "div.empty",
    h("strong", location.search ? "Nothing matches" : "Nothing here yet"),
    page.is_searchable &&
      Boolean(q) &&
      h(
        "p.muted",
        "The query syntax matches whole words. Try ",
        stateLink("a", { href: forgiving }, "beginnings and similar spellings"),
        ".",
      ),
    startOver(),
  );
}

function downloadLinks() {
  const whole = without(currentParams(), [...PAGING, ...EXTRAS, "_limit", "_format"]);
  const link = (label, format, params, title) =>
    h("a.button", { href: urlFor([...params, ["_format", format]]), title }, label);
  return [
    link("CSV", "csv", whole, "Download every matching row"),
    link("Excel", "excel", whole, "The same CSV, marked so that Excel reads it as UTF-8"),
    link("JSON", "json", without(currentParams(), ["_format"]), "This page as JSON"),
  ];
}
