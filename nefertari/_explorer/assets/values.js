// Values as people read them.

import { localUrl } from "./api.js";
import { h } from "./dom.js";
import { showFile } from "./files.js";
import { Exact, isObject, stringify } from "./json.js";
import { keyOf, relatedLabel, titleOf } from "./names.js";
import { modelNamed } from "./page.js";

const ENTITIES = { "&amp;": "&", "&lt;": "<", "&gt;": ">", "&quot;": '"', "&#x27;": "'" };
const BRIEF = { characters: 160, items: 4 };
const MOST_ITEMS = 200;
/** Only these schemes become links. Control characters could make one read as another. */
const WEB_ADDRESS = /\b(https?:\/\/[^\s<>"\p{C}]+)/iu;

export const isNumeric = (field) => Boolean(field?.is_number && !field.target);

export const counted = (number) => Number(number).toLocaleString("en-US");

/** A passage of `_highlight`: escaped text whose only tag is <mark>. */
export function highlighted(passage) {
  return passage.split(/<\/?mark>/).map((part, at) => {
    const text = part.replace(/&(amp|lt|gt|quot|#x27);/g, (entity) => ENTITIES[entity]);
    return at % 2 ? h("mark", text) : text;
  });
}

export const jsonBlock = (value) => h("pre.json", { tabindex: 0 }, stringify(value, "  "));

const nothing = (text) => h("span.nothing", text);

/** `field` is undefined for what a model computes. `brief` is for a table's cell. */
export function showValue(field, value, brief = false) {
  if (value === undefined) return null;
  if (value === null) return nothing("null");
  if (Array.isArray(value) && field?.many && field.kind !== "dict") {
    return showList(field, value, brief ? BRIEF.items : MOST_ITEMS, brief);
  }
  if (field?.target) return relatedLink(field, value);
  if (field?.control === "upload") return showFile(value, brief);
  if (field?.control === "point" && isObject(value)) return h("span.number", pointText(value));
  if (value instanceof Exact) return showNumber(field, atScale(field, value.text));
  if (typeof value === "boolean") return h(`span.truth.is-${value}`, String(value));
  if (typeof value === "string") return showText(field, value, brief);
  if (!Object.keys(value).length) return nothing("empty");
  return brief ? h("code", shortened(stringify(value))) : jsonBlock(value);
}

function showList(field, items, most, brief) {
  if (!items.length) return nothing("none");
  return h(
    "span.tags",
    items
      .slice(0, most)
      .map((item) => h("span.tag", showValue({ ...field, many: false }, item, brief))),
    items.length > most && h("span.muted", `and ${counted(items.length - most)} more`),
  );
}

export const pointText = ({ lat, lon }) => `${lat}, ${lon}`;

export function showDistance(metres) {
  const [amount, unit] = metres < 1000 ? [Math.round(metres), "m"] : [metres / 1000, "km"];
  const text = amount.toLocaleString("en-US", { maximumFractionDigits: 1 });
  return h("span.number", { title: `${metres} m` }, `${text} ${unit}`);
}

/** A decimal with as many places as its field has. Digits are added, and never rounded away. */
export function atScale(field, text) {
  const [, whole, fraction = ""] = (field?.scale > 0 && text.match(/^(-?\d+)(?:\.(\d+))?$/)) || [];
  return whole ? `${whole}.${fraction.padEnd(field.scale, "0")}` : text;
}

function showNumber(field, text) {
  const [, sign, whole, rest] = text.match(/^(-?)(\d+)(.*)$/);
  const isAmount = field && !field.is_unique && whole.length > 4;
  // Commas are drawn by the style sheet, so that the copied text is still the number.
  const groups = isAmount ? whole.split(/(?=(?:\d{3})+$)/) : [whole];
  const unit = field?.kind === "interval" && h("span.muted", " s");
  return h(
    "span.number",
    sign,
    groups.map((group) => h("span.digits", group)),
    rest,
    unit,
  );
}

function showText(field, text, brief) {
  if (text === "") return nothing("empty");
  if (field?.kind === "binary") {
    const size = Math.floor((text.replace(/=+$/, "").length * 3) / 4);
    const href = `data:application/octet-stream;base64,${encodeURIComponent(text)}`;
    return h("a", { href, download: field.name }, `${counted(size)} bytes`);
  }
  if (field?.has_date || field?.has_time) return h("time", plainText(field, text));
  if (field?.is_email && /^[^\s@]+@[^\s@]+$/.test(text)) {
    const address = text.split("@").map(encodeURIComponent).join("@");
    return h("a", { href: `mailto:${address}` }, bare(text));
  }
  if (text.match(WEB_ADDRESS)?.[0] === text) return h("bdi.text.url", webLink(text, brief));
  return brief ? bare(text) : h("bdi.text", withLinks(text));
}

/** Short text with no links in it, such as that of a link. */
export const bare = (text) => h("bdi.text", shortened(text));

function webLink(text, brief) {
  const label = brief ? shortened(text) : text;
  // In bank.example@other.example, what reads as the host is a user name.
  if (!URL.canParse(text) || new URL(text).username) return label;
  return h("a", { href: text, target: "_blank", rel: "noopener noreferrer nofollow" }, label);
}

function withLinks(text) {
  return text.split(WEB_ADDRESS).map((part, at) => {
    if (at % 2 === 0) return part;
    const signs = part.includes("(") ? ".,;:!?'" : ".,;:!?')]";
    let end = part.length;
    while (signs.includes(part[end - 1])) end--; // they belong to the sentence
    return [webLink(part.slice(0, end)), part.slice(end)];
  });
}

/** One value without any styling. */
export function plainText(field, value) {
  const text = atScale(field, String(value));
  if (field?.kind === "date") return text.replace(/T00:00:00Z$/, "");
  return field?.kind === "datetime" ? text.replace("T", " ").replace(/Z$/, " UTC") : text;
}

const shortened = (text) =>
  text.length > BRIEF.characters
    ? `${[...text.slice(0, BRIEF.characters)].slice(0, -1).join("")}…`
    : text;

export function relatedUrl(field, member) {
  const base = modelNamed(field.target).item_url;
  if (base) return `${base}/${encodeURIComponent(keyOf(member))}`;
  return isObject(member) && typeof member._self === "string" ? localUrl(member._self) : null;
}

function relatedLink(field, member) {
  const href = relatedUrl(field, member);
  const label = isObject(member)
    ? h("bdi", titleOf(member) ?? keyOf(member))
    : relatedLabel(field, keyOf(member));
  return href ? h("a", { href }, label) : label;
}
