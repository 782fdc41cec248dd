// Counts for the current search: a list for each field with few values, a histogram for the rest.
//
// Lists and ranges come with the rows, from `_facets`. A histogram's bars need requests of their
// own, so they wait while someone is typing.

import { call, withQuery } from "./api.js";
import { button, h, refill } from "./dom.js";
import { Refused, countsSameRows, hasHistogram, histogram, valueRange } from "./histogram.js";
import { relatedLabel } from "./names.js";
import { fieldOf, modelNamed, page, servedModels } from "./page.js";
import { go, selection, urlChanging, urlFor, without } from "./query.js";
import { counted, plainText } from "./values.js";

const FEW_VALUES = 6;
const OPEN_AT_FIRST = { lists: 4, histograms: 2 };

const hasList = (field) =>
  field.is_queryable &&
  !field.column_of &&
  !field.is_unique &&
  Boolean(field.choices || field.kind === "boolean" || field.target);

/**
 * Null if there is nothing to count. Otherwise an element: `wanted()` names the open facets, and
 * `show(answer, isTyping)` fills them. It calls `refresh` when it needs another answer.
 */
export function facetPanel(fields, refresh) {
  const shared = fields.filter(
    (field) =>
      field.has_facet &&
      field.name !== page.parent_field &&
      servedModels.every((model) => fieldOf(model, field.name)?.kind === field.kind),
  );
  // A to-many link of the parent's side would list each child once, so those come last.
  const lists = shared.filter(hasList).sort((one, other) => isFan(one) - isFan(other));
  const facets = [
    ...(page.is_mixed ? [facet("_type", true, typeList)] : []),
    ...lists.map((field, at) =>
      facet(field.name, at < OPEN_AT_FIRST.lists && !isFan(field), valueList(field)),
    ),
    ...shared
      .filter((field) => !hasList(field) && hasHistogram(field))
      .map((field, at) => facet(field.name, at < OPEN_AT_FIRST.histograms, distribution(field))),
  ];
  if (!facets.length) return null;
  const isWide = matchMedia("(min-width: 56rem)");
  const panel = h("details.facets", { open: isWide.matches }, h("summary", "Narrow down"), facets);
  const open = () => facets.filter((each) => panel.open && each.open);
  let asked = [];
  const wanted = () => (asked = open().map((each) => each.fieldName));
  const show = ({ ok, data }, isTyping) => {
    panel.hidden = !ok || (asked.length > 0 && !data?.facets);
    for (const each of panel.hidden ? [] : open())
      if (data.facets?.[each.fieldName]) each.show(data, isTyping);
  };
  const onToggle = () => open().some((each) => !asked.includes(each.fieldName)) && refresh();
  isWide.addEventListener("change", () => (panel.open = isWide.matches));
  panel.addEventListener("toggle", onToggle, { capture: true });
  return Object.assign(panel, { wanted, show });
}

const isFan = (field) => Boolean(field.target && field.many);

/** A section whose content is `build(its facet, {total, isTyping, redraw})`. */
function facet(fieldName, isOpen, build) {
  const label = fieldName === "_type" ? "type" : fieldName;
  const body = h("div.facet-body", { tabindex: -1 });
  const section = h(
    "details.facet",
    { open: isOpen, "data-field": label },
    h("summary", label),
    body,
  );
  let latest = 0;
  const show = async (data, isTyping) => {
    const turn = ++latest;
    const redraw = () => show(data, false);
    body.setAttribute("aria-busy", "true");
    const content = await build(data.facets[fieldName], { total: data.total, isTyping, redraw });
    if (turn !== latest) return;
    refill(body, content);
    body.removeAttribute("aria-busy");
  };
  return Object.assign(section, { fieldName, show });
}

function distribution(field) {
  let drawn = { url: null };
  addEventListener("datachange", () => (drawn = { url: null }));
  return async (range, { total, isTyping, redraw }) => {
    const url = urlFor(selection());
    if (drawn.url === url) return drawn.content; // paging and sorting change no bar
    if (!page.has_aggregations) return valueRange(field, range);
    if (isTyping) return valueRange(field, range, redraw);
    try {
      if (!(await countsSameRows(total))) return valueRange(field, range);
      const content = await histogram(field);
      drawn = { url, content };
      return content;
    } catch (error) {
      if (!(error instanceof Refused)) throw error;
      return h("p.muted", error.message);
    }
  };
}

function valueList(field) {
  const names = [field.name, `${field.name}__exact`];
  let showsAll = false;
  return async (values, { redraw }) => {
    const all = new Map(values.map(({ value, count }) => [valueText(field, value), Number(count)]));
    const counts = new Map([...all].slice(0, showsAll ? undefined : FEW_VALUES));
    const chosen = selection()
      .filter(([name]) => names.includes(name))
      .map(([, value]) => value);
    for (const value of chosen.filter((each) => !counts.has(each))) {
      const isListed = all.has(value) || values.length < page.facet_size;
      counts.set(value, isListed ? (all.get(value) ?? 0) : await countOf(names, value));
    }
    const most = Math.max(...counts.values(), 1);
    const resize = () => {
      showsAll = !showsAll;
      redraw();
    };
    const resizer =
      values.length > FEW_VALUES && button(showsAll ? "Show fewer" : "Show more", resize, "link");
    if (resizer) resizer.dataset.focus = "resize";
    const rows = [...counts].map(([value, count]) =>
      valueRow(field, names, value, chosen.includes(value), count, most),
    );
    return [rows.length ? h("ul", rows) : h("p.muted", "No values"), resizer];
  };
}

/** For a ticked value that is too rare to be in its facet. */
async function countOf(names, value) {
  const params = [...without(selection(), names), [names[1], value], ["_count", ""]];
  return Number((await call(urlFor(params))).data?.data ?? 0);
}

const valueText = (field, value) =>
  field.kind === "date" ? plainText(field, value) : String(value);

function valueRow(field, names, value, isChosen, count, most) {
  const toggle = (event) => {
    const isOwn = (name, held) => names.includes(name) && held === value;
    // `field=x` and `field__exact=y` would both have to hold, so all take the one spelling.
    const others = selection().filter(([name, held]) => names.includes(name) && !isOwn(name, held));
    const values = [...others.map(([, held]) => held), ...(event.target.checked ? [value] : [])];
    go(
      urlChanging(
        (name) => names.includes(name),
        values.map((each) => [names[1], each]),
      ),
    );
  };
  const box = h("input", {
    type: "checkbox",
    checked: isChosen,
    onchange: toggle,
    "data-focus": `value ${value}`,
  });
  const label = field.target ? relatedLabel(field, value) : h("bdi", value);
  return countRow(
    h("label.counted", box, h("span.value", label), h("span.count", counted(count))),
    count / most,
  );
}

function countRow(content, share) {
  content.style.setProperty("--share", share);
  return h("li", content);
}

function typeList(values) {
  const rows = values.map(({ value, count }) => {
    const url = modelNamed(value)?.list_url;
    const content = [h("span.value", value), h("span.count", counted(count))];
    const row = h("a.counted", { href: url && withQuery(url, selection()) }, content);
    return countRow(row, Number(count) / Number(values[0].count));
  });
  return rows.length ? h("ul", rows) : h("p.muted", "No values");
}
