// A small histogram of one number or date. Each bar is a link that narrows the search to it.

import { call, messageOf } from "./api.js";
import { button, h } from "./dom.js";
import { page } from "./page.js";
import { selection, stateLink, urlChanging, urlFor } from "./query.js";
import { counted, isNumeric, plainText } from "./values.js";

const MOST_BARS = 24;
const BOUNDS = ["gte", "gt", "lte", "lt"];
const [SECOND, MINUTE, HOUR, DAY] = [1e3, 6e4, 36e5, 864e5];
const SHORT_STEPS = [
  SECOND,
  10 * SECOND,
  MINUTE,
  5 * MINUTE,
  15 * MINUTE,
  HOUR,
  3 * HOUR,
  12 * HOUR,
];
const DAY_STEPS = [DAY, 2 * DAY, 7 * DAY];
const MONTH_STEPS = [1, 3, 6, 12, 24, 60, 120, 240, 600, 1200, 2400, 6000];

export const hasHistogram = (field) =>
  (isNumeric(field) || field.has_date) && !field.is_unique && !field.column_of;

/** The answer to one aggregation, whose `options` are the parameters after its name. */
async function aggregate(params, options) {
  const asked = Object.entries(options).map(([name, value]) => [`_aggs.it.${name}`, value]);
  const answer = await call(urlFor([...params, ...asked]));
  if (!answer.ok || !answer.data?.it) throw new Refused(messageOf(answer));
  return answer.data.it;
}

export class Refused extends Error {}

/** Aggregations bypass a view's own `index`. If that narrows the rows, their bars would mislead. */
export async function countsSameRows(total) {
  if (!page.has_own_index) return true;
  const rows = await aggregate(selection(), { "value_count.field": "_pk" });
  return rows.value.text === total.text;
}

/** The lowest and highest value, from `_facets`. With `showBars`, a button in place of the bars. */
export function valueRange(field, { min, max }, showBars) {
  if (min === null) return h("p.muted", "No values");
  const ends = [min, max].map((end) => axisLabel(field, plainText(field, end)));
  if (!showBars) return h("p.muted", [...new Set(ends)].join(" to "));
  return [
    h("div.histogram", button("Show histogram", showBars, "link")),
    h("div.axis", h("span", ends[0]), h("span", ends[1])),
  ];
}

export async function histogram(field) {
  const params = selection();
  const stats = await aggregate(params, { "stats.field": field.name });
  if (stats.min === null) return h("p.muted", "No values");
  const [min, max] = [Number(stats.min), Number(stats.max)];
  const isLogarithmic = !field.has_date && isSkewed(min, max, Number(stats.avg));
  const steps = field.has_date
    ? dateEdges(min, max, field.kind === "date")
    : (isLogarithmic ? logarithmicEdges : evenEdges)(min, max, field.kind === "integer");
  const edges = [...new Set(steps)]
    .filter((edge) => edge > min && edge <= max)
    .map((edge) => edgeText(field, edge));
  const ends = ["min", "max"].map((end) =>
    field.has_date
      ? plainText(field, stats[`${end}_as_string`])
      : stats[end].text.replace(/\.0$/, ""),
  );
  if (!edges.length) return h("p.muted", [...new Set(ends)].join(" to "));

  // The outer bars are open, so that no rounding of an edge can lose a row.
  const ranges = [undefined, ...edges].map((from, at) => ({
    from,
    to: edges[at],
    key: String(at),
  }));
  const kind = field.has_date ? "date_range" : "range";
  const { buckets } = await aggregate(params, {
    [`${kind}.field`]: field.name,
    [`${kind}.ranges`]: JSON.stringify(ranges),
  });
  const counts = new Map(buckets.map((bucket) => [bucket.key, Number(bucket.doc_count)]));
  const most = Math.max(...counts.values(), 1);
  const bars = ranges.map((range) => bar(field, range, ends, counts.get(range.key) ?? 0, most));
  bars.find((each) => each.href)?.setAttribute("tabindex", 0);
  return [
    h(
      "div.histogram",
      { role: "group", "aria-label": `Histogram of ${field.name}`, onkeydown: moveFocus },
      bars,
    ),
    h(
      "div.axis",
      h("span", axisLabel(field, ends[0])),
      isLogarithmic && h("span", "log scale"),
      h("span", axisLabel(field, ends[1])),
    ),
  ];
}

/** Whether even bars would put nearly every row in the first. */
const isSkewed = (min, max, mean) =>
  min >= 0 && max > 100 && mean - min < (max - min) / 12 && max > 20 * min;

function evenEdges(min, max, isWhole) {
  const least = Math.max((max - min) / MOST_BARS, isWhole ? 1 : 0);
  if (!(least > 0 && Number.isFinite(least))) return [];
  const power = 10 ** Math.floor(Math.log10(least));
  const step = [1, 2, 5, 10].map((factor) => factor * power).find((each) => each >= least);
  const first = Math.floor(min / step);
  return series(MOST_BARS + 2, (at) => Number(((first + at) * step).toPrecision(15)));
}

function logarithmicEdges(min, max) {
  const top = Math.floor(Math.log10(max));
  const bottom = Math.max(Math.floor(Math.log10(Math.max(min, 1))), top - 7);
  const factors = top - bottom > 3 ? [1, 2, 5] : [1, 1.5, 2, 3, 5, 7];
  const edges = series(top - bottom + 1, (at) =>
    factors.map((factor) => Number(`${factor}e${bottom + at}`)),
  );
  return edges.flat().filter(Number.isInteger);
}

function dateEdges(min, max, isWholeDays) {
  const fixed = [...(isWholeDays ? [] : SHORT_STEPS), ...DAY_STEPS].find(
    (step) => (max - min) / step <= MOST_BARS,
  );
  if (fixed) return series(MOST_BARS + 2, (at) => (Math.floor(min / fixed) + at) * fixed);
  const monthOf = (moment) =>
    new Date(moment).getUTCFullYear() * 12 + new Date(moment).getUTCMonth();
  const months = MONTH_STEPS.find((step) => (monthOf(max) - monthOf(min)) / step <= MOST_BARS);
  const first = Math.floor(monthOf(min) / months);
  return series(MOST_BARS + 2, (at) => new Date(0).setUTCFullYear(0, (first + at) * months, 1));
}

const series = (length, make) => Array.from({ length }, (_, at) => make(at));

function edgeText(field, edge) {
  if (!field.has_date) return String(edge);
  const text = new Date(edge).toISOString();
  return field.kind === "date" ? text.slice(0, 10) : `${text.slice(0, 19)}Z`;
}

function axisLabel(field, text) {
  if (field.has_date) return text.slice(0, 16);
  const number = Number(text);
  const notation =
    Math.abs(number) >= 1e15 ? "scientific" : Math.abs(number) >= 1e4 ? "compact" : "standard";
  return number.toLocaleString("en-US", {
    notation,
    maximumSignificantDigits: notation === "standard" ? 4 : 3,
  });
}

function bar(field, { from, to }, ends, count, most) {
  const span = to
    ? `${plainText(field, from ?? ends[0])} to under ${plainText(field, to)}`
    : `${plainText(field, from)} to ${ends[1]}`;
  const label = `${span}: ${counted(count)}`;
  const added = Object.entries({ gte: from, lt: to }).filter(([, edge]) => edge !== undefined);
  // Only the side that the bar bounds is replaced: an outer bar keeps the filter on its open side.
  const replaced = BOUNDS.filter((suffix) => added.some(([own]) => own[0] === suffix[0]));
  const href = urlChanging(
    (name) => replaced.some((suffix) => name === `${field.name}__${suffix}`),
    added.map(([suffix, edge]) => [`${field.name}__${suffix}`, edge]),
  );
  const element = count
    ? stateLink("a.bin", { href, title: label, "aria-label": label, tabindex: -1 })
    : h("span.bin", { title: label });
  element.style.setProperty("--share", count / most);
  return element;
}

/** The histogram is one stop for Tab, and the arrow keys choose a bar. */
function moveFocus(event) {
  const bars = [...event.currentTarget.querySelectorAll("a")];
  const next = bars[bars.indexOf(event.target) + { ArrowLeft: -1, ArrowRight: 1 }[event.key]];
  if (!next) return;
  event.preventDefault();
  event.target.tabIndex = -1;
  next.tabIndex = 0;
  next.focus();
}
