// The API's root.

import { call, withQuery } from "./api.js";
import { curlBox } from "./curl.js";
import { fill, h, notice } from "./dom.js";
import { loginButton } from "./frame.js";
import { Exact } from "./json.js";
import { page } from "./page.js";
import { counted } from "./values.js";

export function showHome(main) {
  const login = loginButton("primary");
  const content = h(
    "div.narrow",
    h(
      "div.welcome",
      h("h1", page.title),
      h("p.muted", "Every address here gives a browser a page, and a program JSON."),
      page.search && searchForm(page.search),
    ),
    h("h2", "Resources"),
    page.resources.length
      ? h("ul.cards", page.resources.map(resourceCard))
      : notice(
          "info",
          "There is nothing here that you may read.",
          login && h("div.buttons", login),
        ),
    h("h2", "For programs"),
    page.docs &&
      h(
        "ul.cards",
        card(page.docs, "Interactive docs", "Every operation and schema, to read and to try"),
        card(page.openapi, "openapi.json", "The OpenAPI document, for generating clients"),
      ),
    curlBox(location.pathname),
  );
  fill(main, content);
}

const card = (href, name, ...lines) =>
  h(
    "li",
    h(
      "a.card",
      { href },
      h("strong", name),
      lines.map((line) => line && h("span.muted", line)),
    ),
  );

function resourceCard({ name, url, description, is_collection, is_searchable }) {
  const kind = is_searchable ? "Searchable" : "Collection";
  const summary = h("span", is_collection ? kind : "Single resource");
  if (is_collection) {
    call(withQuery(url, { _count: "" })).then(({ ok, data }) => {
      if (!ok || !(data?.data instanceof Exact)) return;
      summary.append(` · ${counted(data.data)} ${data.data.text === "1" ? "item" : "items"}`);
    });
  }
  return card(url, name, summary, description || null);
}

function searchForm({ url, names }) {
  const label = `Search ${new Intl.ListFormat("en").format(names)}`;
  const input = h("input", { type: "search", placeholder: label, "aria-label": label });
  const submit = (event) => {
    event.preventDefault();
    location.assign(withQuery(url, { _search: input.value }));
  };
  return h(
    "form.search",
    { role: "search", onsubmit: submit },
    input,
    h("button.button.primary", "Search"),
  );
}
