// The filters in force, and a form to add one. Suffixes work on every model, indexed or not.

import { button, fill, h, openDialog } from "./dom.js";
import { Unreadable } from "./field.js";
import { relatedLabel } from "./names.js";
import { relationshipControl } from "./picker.js";
import { go, selection, stateLink, urlChanging } from "./query.js";
import { plainText } from "./values.js";

const SUFFIXES = {
  exact: "is",
  ne: "is not",
  contains: "contains",
  startswith: "starts with",
  gte: "≥",
  gt: ">",
  lte: "≤",
  lt: "<",
  near: "is near",
  within: "is within",
};
/** The only conditions on a point, with the form of their values. */
const PLACES = { near: "latitude,longitude,25km", within: "south,west,north,east" };
const PRESENCE = { _exists_: "has a value", _missing_: "has no value" };

/** `inSearchBox` names the parameters that need no chip. */
export function filterChips(fields, inSearchBox) {
  const pairs = selection().filter(([name]) => !inSearchBox.includes(name));
  const chips = pairs.map(([name, value]) => {
    const href = urlWithout([[name, value]]);
    return stateLink(
      "a.chip",
      { href, title: "Remove this filter" },
      h("span.unseen", "Remove filter: "),
      h("span", wording(fields, name, value)),
    );
  });
  const all = urlWithout(pairs);
  return [chips, chips.length > 1 && stateLink("a.clear", { href: all }, "Clear all")];
}

/** An order by distance goes with the filter that gives the distance. */
function urlWithout(pairs) {
  const endsDistance = pairs.some(([name]) => name.endsWith("__near"));
  return urlChanging(
    (name, value) =>
      pairs.some(([other, held]) => other === name && held === value) ||
      (endsDistance && name === "_sort" && value.includes("_distance")),
  );
}

function wording(fields, name, value) {
  if (Object.hasOwn(PRESENCE, name)) return [h("b", value), ` ${PRESENCE[name]}`];
  const [, stem, suffix] = name.match(/^(.+)__(\w+)$/) ?? [];
  if (!Object.hasOwn(SUFFIXES, suffix)) return [`${name}: `, h("b", value)];
  const field = fields.find((each) => each.name === stem);
  const shown =
    field?.target && suffix === "exact" ? relatedLabel(field, value) : plainText(field, value);
  return [`${stem} ${SUFFIXES[suffix]} `, h("b", shown)];
}

export function addFilterButton(fields) {
  const usable = fields.filter((field) => field.is_queryable || field.control === "point");
  return usable.length > 0 && button("Add filter", () => askForFilter(usable));
}

function testsFor(field) {
  if (field.control === "point") return Object.keys(PLACES).map((name) => [name, SUFFIXES[name]]);
  const unfit = [
    ...Object.keys(PLACES),
    ...(field.is_text && !field.target ? [] : ["contains", "startswith"]),
    ...(field.kind === "boolean" || field.target ? ["gte", "gt", "lte", "lt"] : []),
  ];
  return Object.entries({ ...SUFFIXES, ...PRESENCE }).filter(([name]) => !unfit.includes(name));
}

function askForFilter(fields) {
  const chosen = h(
    "select",
    fields.map(({ name }) => h("option", name)),
  );
  const test = h("select");
  const value = h("input", { required: true, list: "filter-values" });
  const suggestions = h("datalist", { id: "filter-values" });
  const place = h("div");
  let picker = null;
  test.onchange = () => {
    (picker?.element ?? value).disabled = test.value in PRESENCE;
    value.placeholder = PLACES[test.value] ?? "";
  };
  chosen.onchange = () => {
    const field = fields[chosen.selectedIndex];
    const choices = field.choices ?? (field.kind === "boolean" ? [true, false] : []);
    fill(
      test,
      testsFor(field).map(([name, label]) => h("option", { value: name }, label)),
    );
    fill(
      suggestions,
      choices.map((choice) => h("option", { value: String(choice) })),
    );
    picker = field.target ? relationshipControl({ ...field, many: false }) : null;
    if (picker) picker.element.required = true;
    (picker?.element ?? value).id = "filter-value";
    fill(place, picker?.frame ?? value);
    test.onchange();
  };
  chosen.onchange();
  const submit = (event) => {
    event.preventDefault();
    const { name } = fields[chosen.selectedIndex];
    try {
      const given = () => (picker ? String(picker.read()) : value.value);
      const pair = test.value in PRESENCE ? [test.value, name] : [`${name}__${test.value}`, given()];
      dialog.close();
      go(urlChanging(() => false, [pair]));
    } catch (error) {
      if (!(error instanceof Unreadable)) throw error;
      picker.element.click(); // shows the matches to choose from
      picker.element.focus();
    }
  };
  const dialog = openDialog(
    "Add a filter",
    h(
      "form.stack",
      { onsubmit: submit },
      h("label", "Field", chosen),
      h("label", "Condition", test),
      h("div.labelled", h("label", { for: "filter-value" }, "Value"), place, suggestions),
      h(
        "div.buttons",
        h("button.button.primary", "Apply"),
        button("Cancel", () => dialog.close()),
      ),
    ),
  );
}
