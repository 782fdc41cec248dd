// One item, and anything else that a URL may answer with.

import { failureNotice, firstAnswer, withQuery, write } from "./api.js";
import { newLink } from "./collection.js";
import { curlBox } from "./curl.js";
import { button, fill, h, navigateWithFlash, notice, openDialog, setTitle } from "./dom.js";
import { heading, refusal } from "./frame.js";
import { isDocument, nameOf, titleOf } from "./names.js";
import { fieldOf, may, modelNamed, page, placeName } from "./page.js";
import { currentParams, without } from "./query.js";
import { jsonBlock, showValue } from "./values.js";

const NOT_FIELDS = ["_type", "_pk", "_self"];

const ownCurl = () => curlBox(location.pathname + location.search);

function jsonLink() {
  const params = [...without(currentParams(), ["_format"]), ["_format", "json"]];
  return h("a.button", { href: withQuery(location.pathname, params) }, "JSON");
}

export function showItem(main) {
  const item = firstAnswer.data;
  const model = modelNamed(item._type);
  const known = (model?.fields ?? []).map(({ name }) => name).filter((name) => name in item);
  const names = [...new Set([...known, ...Object.keys(item)])].filter(
    (name) => !NOT_FIELDS.includes(name) && !(fieldOf(model, name)?.column_of in item),
  );
  const actions = [
    jsonLink(),
    may("delete") && button("Delete", () => confirmDelete(item), "danger"),
    (may("update") || may("replace")) && h("a.button.primary", { href: "#edit" }, "Edit"),
  ];
  const child = ({ name, url }) => h("a.button", { href: url }, `${name} →`);
  setTitle(nameOf(item), page.title);
  fill(
    main,
    h(
      "div.narrow",
      heading(nameOf(item), { aside: identity(item), actions }),
      page.children.length > 0 &&
        h("nav.children.buttons", { "aria-label": "Under this item" }, page.children.map(child)),
      names.length
        ? h(
            "dl.fields",
            names.map((name) => fieldRow(name, fieldOf(model, name), item[name])),
          )
        : notice("info", "This item has no fields that you may read."),
      ownCurl(),
    ),
  );
}

function identity(item) {
  const title = isDocument(item) && titleOf(item);
  return title && h("span.total", item._type, title !== item._pk && ` ${item._pk}`);
}

const fieldRow = (name, field, value) =>
  h(
    "div",
    { "data-field": name },
    h("dt", { title: field?.help || null }, name),
    h("dd", showValue(field, value)),
  );

function confirmDelete(item) {
  const outcome = h("div");
  const remove = async () => {
    const answer = await write(location.pathname, "DELETE", undefined, { etag: firstAnswer.etag });
    const above = page.trail.findLast((step) => step.url)?.url ?? page.home;
    if (answer.ok) return navigateWithFlash(above, `Deleted ${nameOf(item)}`);
    if (answer.status !== 412) return fill(outcome, failureNotice(answer));
    const reload = h(
      "div.buttons",
      button("Show the current item", () => location.reload()),
    );
    fill(
      outcome,
      notice("warning", "Not deleted: someone has changed this item since you opened it.", reload),
    );
  };
  const cancel = button("Cancel", () => dialog.close());
  const dialog = openDialog(
    ["Delete ", h("bdi", nameOf(item)), "?"],
    h(
      "div.stack",
      h("p", "This cannot be undone."),
      outcome,
      h("div.buttons", button("Delete", remove, "destroy"), cancel),
    ),
  );
  cancel.focus();
}

/** A singular resource that has not been created. */
export function showVacancy(main) {
  setTitle(placeName(), page.title);
  const content = firstAnswer.ok
    ? h("div.empty", h("strong", "Nothing here yet"))
    : refusal(firstAnswer);
  fill(main, h("div.narrow", heading(placeName(), { actions: newLink() }), content, ownCurl()));
}

/** A service, a custom action or an error. */
export function showAnswer(main) {
  const { ok, data, text } = firstAnswer;
  setTitle(placeName(), page.title);
  fill(
    main,
    h(
      "div.narrow",
      heading(placeName(), { actions: ok && jsonLink() }),
      ok ? jsonBlock(data ?? text) : refusal(firstAnswer),
      ownCurl(),
    ),
  );
}
