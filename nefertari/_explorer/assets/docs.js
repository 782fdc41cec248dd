// Interactive docs, drawn from the caller's own /openapi.json.

import { call } from "./api.js";
import { fill, h, setTitle } from "./dom.js";
import { heading, refusal } from "./frame.js";
import { page } from "./page.js";
import { Schemas, lazySection, prose, schemaAnchor } from "./schemas.js";
import { trialForm } from "./trial.js";

const METHODS = ["get", "post", "patch", "put", "delete"];

export async function showDocs(main) {
  setTitle("API docs", page.title);
  const answer = await call(`${page.openapi}?variants=true`, { isOwnFormat: true });
  if (!answer.ok) return fill(main, h("div.narrow", heading("API docs"), refusal(answer)));
  const { info, paths, tags = [], components } = answer.data;
  const schemas = new Schemas(answer.data);
  const operations = Object.entries(paths).flatMap(([path, item]) =>
    METHODS.filter((method) => item[method]).map((method) => ({
      path,
      method: method.toUpperCase(),
      operation: item[method],
    })),
  );
  const groups = tags.map(({ name, description }) => {
    const own = operations.filter(({ operation }) => operation.tags[0] === name);
    return group(
      name,
      description,
      own.map((each) => operationSection(schemas, each)),
    );
  });
  const named = Object.entries(components?.schemas ?? {}).map(([name, schema]) =>
    lazySection("details.section", schemaAnchor(name), h("code.path", name), () => [
      prose(schema.description),
      schema.properties ? null : h("p.type", schemas.type(schema)),
      schemas.table(schema),
    ]),
  );
  groups.push(group("Schemas", null, named));
  fill(
    main,
    h(
      "div.narrow",
      heading("API docs", {
        aside: h("span.total", `version ${info.version}`),
        actions: h("a.button", { href: page.openapi }, "openapi.json"),
      }),
      prose(info.description),
      page.auth.login &&
        !page.user &&
        h("p.prose", "These are the operations open to anyone. Log in to see your own."),
      finder(groups),
      groups,
    ),
  );
  addEventListener("hashchange", reveal);
  reveal();
}

const group = (name, description, sections) =>
  h("section.group", h("h2", name), prose(description), h("div.sections", sections));

/** Open the operation or schema that the address names. */
function reveal() {
  const named = [...document.querySelectorAll("details.section")].find(
    ({ id }) => `#${encodeURIComponent(id)}` === location.hash,
  );
  if (!named) return;
  named.closest(".group").hidden = named.hidden = false;
  named.open = true;
  named.scrollIntoView();
  named.firstChild.focus();
}

function finder(groups) {
  const oninput = ({ target }) => {
    const words = target.value.toLowerCase().split(/\s+/);
    for (const each of groups) {
      const sections = [...each.querySelectorAll("details.section")];
      for (const section of sections) {
        const text = section.firstChild.textContent.toLowerCase();
        section.hidden = !words.every((word) => text.includes(word));
      }
      each.hidden = sections.every((section) => section.hidden);
    }
  };
  const label = "Find an operation or a schema";
  return h(
    "div.search",
    { role: "search" },
    h("input", { type: "search", placeholder: label, "aria-label": label, oninput }),
  );
}

function operationSection(schemas, entry) {
  const { method, path, operation } = entry;
  const summary = [
    h(`span.method.${method.toLowerCase()}`, method),
    h("code.path", path),
    h("span.muted", operation.summary),
  ];
  const section = lazySection("details.section", operation.operationId, summary, () => [
    prose(operation.description),
    h("h3", "Try it"),
    trialForm(schemas, entry),
    h("h3", "Responses"),
    Object.entries(operation.responses ?? {}).map(([status, response]) =>
      responseRow(schemas, status, schemas.resolve(response)),
    ),
  ]);
  section.firstChild.addEventListener("click", () => {
    if (!section.open) history.replaceState(null, "", `#${encodeURIComponent(section.id)}`);
  });
  return section;
}

function responseRow(schemas, status, { description, content }) {
  const schema = content?.["application/json"]?.schema;
  return h(
    "div.response",
    h(status < "400" ? "span.status.good" : "span.status", status),
    h(
      "div",
      prose(description),
      schema && h("p.type", schemas.type(schema)),
      schema?.properties && schemas.table(schema),
    ),
  );
}
