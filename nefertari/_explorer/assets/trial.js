// "Try it": one operation's inputs as a form, and the answer that the API gave.

import { call, failureNotice, withQuery } from "./api.js";
import { curlBox } from "./curl.js";
import { askToConfirm, fill, h, newId } from "./dom.js";
import { stringify } from "./json.js";
import { page } from "./page.js";
import { prose } from "./schemas.js";

const JSON_TYPE = "application/json";
const MOST_SHOWN = 200_000;
const NOTABLE_HEADERS = [
  "Content-Type",
  "Location",
  "ETag",
  "Retry-After",
  "X-Index-Lag",
  "X-Request-Id",
];

export function trialForm(schemas, { method, path, operation }) {
  const inputs = (operation.parameters ?? [])
    .map((each) => schemas.resolve(each))
    .filter((parameter) => parameter.in !== "cookie")
    .map((parameter) => parameterInput(schemas, parameter));
  const body = operation.requestBody && bodyInput(schemas, schemas.resolve(operation.requestBody));
  const [command, outcome] = [h("div"), h("div.answer", { role: "status" })];

  const request = () => {
    const given = (place) =>
      inputs.filter((input) => input.parameter.in === place).flatMap((input) => input.pairs());
    const placed = new Map(given("path"));
    const filled = path.replace(/\{(\w+)\}/g, (blank, name) =>
      placed.has(name) ? encodeURIComponent(placed.get(name)).replaceAll("%2C", ",") : blank,
    );
    const content = body?.read() ?? {};
    const headers = { ...Object.fromEntries(given("header")), ...content.headers };
    return { ...content, url: withQuery(page.mount + filled, given("query")), method, headers };
  };
  const send = async () => {
    const { url, headers, body: text, form } = request();
    const parts = new FormData();
    for (const [name, value] of form ?? []) parts.append(name, value);
    fill(outcome, h("p.muted", "Sending…"));
    const payload = form ? parts : text === undefined ? undefined : new Blob([text]);
    const answer = await call(url, { method, headers, body: payload, isOwnFormat: true });
    fill(outcome, answerView(answer));
  };
  const onsubmit = (event) => {
    event.preventDefault();
    const isBulk = ["update_many", "delete_many"].includes(operation["x-nefertari-action"]);
    return isBulk ? confirmBulk(method, request().url, send) : send();
  };
  const oninput = () => fill(command, curlBox(request().url, request()));
  oninput();

  const main = inputs.filter(({ parameter }) => parameter.required || parameter.name === "q");
  const others = inputs.filter((input) => !main.includes(input));
  const isOption = ({ parameter }) => parameter.name.startsWith("_") || parameter.in !== "query";
  return h(
    "form.trial",
    { onsubmit, oninput },
    main.map((input) => input.element),
    folded("Options", others.filter(isOption)),
    folded(
      "Filters and other parameters",
      others.filter((input) => !isOption(input)),
    ),
    body?.element,
    command,
    h("div.buttons", h("button.button.primary", "Send request")),
    outcome,
  );
}

function folded(label, inputs) {
  const elements = inputs.map((input) => input.element);
  return inputs.length > 2
    ? h("details.more", h("summary", `${label} (${inputs.length})`), elements)
    : elements;
}

function labelled(name, note, input, ...below) {
  input.id = newId();
  return h(
    "div.field",
    h("label", { for: input.id }, h("code", name), h("span.required", note)),
    h("div", input, below),
  );
}

function parameterInput(schemas, parameter) {
  const schema = schemas.resolve(parameter.schema);
  const isFreeForm = schema.type === "object";
  const choices = schema.enum ?? (schema.type === "boolean" ? [true, false] : null);
  const attributes = { name: parameter.name, required: Boolean(parameter.required) };
  const input = isFreeForm
    ? h("textarea.code", { ...attributes, rows: 2, placeholder: "name=value, one a line" })
    : choices
      ? h(
          "select",
          attributes,
          h("option"),
          choices.filter((each) => each !== null).map((each) => h("option", String(each))),
        )
      : h("input", { ...attributes, autocomplete: "off" });
  const pairs = () => {
    if (isFreeForm)
      return input.value
        .split("\n")
        .filter(Boolean)
        .map((line) => line.match(/^([^=]*)=?(.*)$/).slice(1));
    return input.value === "" ? [] : [[parameter.name, input.value]];
  };
  const note = [parameter.in, parameter.required && "required"].filter(Boolean).join(", ");
  const about = h(
    "div.hint",
    h("span.type", schemas.type(parameter.schema)),
    prose(parameter.description),
  );
  return { parameter, pairs, element: labelled(parameter.name, note, input, about) };
}

function bodyInput(schemas, { content }) {
  const types = Object.keys(content ?? {});
  const type = types.includes(JSON_TYPE) ? JSON_TYPE : (types[0] ?? JSON_TYPE);
  const { schema } = content?.[type] ?? {};
  if (/form/.test(type)) return formInput(schemas, type, schemas.resolve(schema));
  const input = h("textarea.code", { name: "body", rows: 5, spellcheck: "false" });
  input.value = /json/.test(type) ? stringify(schemas.example(schema), "  ") : "";
  const about = h(
    "details.more",
    h("summary", "Schema: ", schemas.type(schema)),
    schemas.table(schema),
  );
  return {
    element: labelled("body", type, input, about),
    read: () => ({ body: input.value, headers: { "Content-Type": type } }),
  };
}

function formInput(schemas, type, schema) {
  const isFile = (property) => property.format === "binary" || "contentMediaType" in property;
  const inputs = Object.entries(schema.properties ?? {}).map(([name, property]) =>
    h("input", {
      name,
      type: isFile(schemas.resolve(property)) ? "file" : "text",
      required: schema.required?.includes(name),
    }),
  );
  const read = () => {
    const form = inputs
      .filter((input) => input.value)
      .map((input) => [input.name, input.files?.[0] ?? input.value]);
    return type.startsWith("multipart")
      ? { form }
      : { body: String(new URLSearchParams(form)), headers: { "Content-Type": type } };
  };
  return { element: inputs.map((input) => labelled(input.name, "form", input)), read };
}

function confirmBulk(method, url, proceed) {
  const scope = url.includes("?") ? "every row that matches" : "every row of the collection";
  askToConfirm(
    method === "DELETE" ? "Delete many rows?" : "Change many rows?",
    [h("code", `${method} ${url}`), ` acts on ${scope}.`],
    { confirm: "Send", proceed },
  );
}

function answerView(answer) {
  if (!answer.status) return failureNotice(answer);
  const text = answer.data === undefined ? answer.text : stringify(answer.data, "  ");
  const headers = NOTABLE_HEADERS.filter((name) => answer.headers.has(name));
  return [
    h(
      "p",
      h(answer.ok ? "span.status.good" : "span.status.bad", String(answer.status)),
      headers.map((name) => h("code.muted.header", `${name}: ${answer.headers.get(name)}`)),
    ),
    text !== "" && h("pre.json", { tabindex: 0 }, text.slice(0, MOST_SHOWN)),
    text.length > MOST_SHOWN && h("p.muted", "The answer is cut short here."),
  ];
}
