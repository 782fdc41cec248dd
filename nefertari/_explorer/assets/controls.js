// The control for each type of field. field.js says what a control is.

import { h } from "./dom.js";
import { Unreadable } from "./field.js";
import { uploadControl } from "./files.js";
import { Exact, isNumberText, parse, same, stringify } from "./json.js";
import { relationshipControl } from "./picker.js";
import { atScale, pointText } from "./values.js";

const PICKERS = {
  date: { type: "date", fits: /^(\d{4}-\d\d-\d\d)(T00:00:00Z)?$/ },
  datetime: { type: "datetime-local", fits: /^(\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d)Z$/ },
  time: { type: "time", fits: /^(\d\d:\d\d:\d\d)$/ },
};
const UNITS = { datetime: "UTC", interval: "seconds", binary: "base64" };
const CONTROLS = {
  text: textControl,
  select: (field, value) => selectControl([true, false], value),
  picker: pickerControl,
  file: binaryControl,
  upload: uploadControl,
  point: pointControl,
};

export function controlFor(field, given) {
  if (field.target) return relationshipControl(field, given);
  const value = given ?? null;
  if (field.control === "json") return jsonControl(value);
  if (field.many) return listControl(field, value ?? []);
  if (field.choices) return selectControl(field.choices, value);
  return CONTROLS[field.control](field, value);
}

/** Text that is no number goes to the server as it is, whose answer says what is wrong. */
function fromText(field, text) {
  if (!field.is_number) return text;
  return isNumberText(text.trim()) ? new Exact(text.trim()) : text;
}

function holding(element, text) {
  element.value = text;
  return { element, state: () => element.value };
}

const textArea = (selector, text, least) =>
  h(selector, { rows: Math.min(Math.max(text.split("\n").length + 1, least), 14) });

function textControl(field, value) {
  const text = atScale(field, String(value ?? ""));
  const isSecret = field.is_hidden && /pass|secret|token/i.test(field.name);
  const element =
    !isSecret && (field.is_long || /[\r\n]/.test(text))
      ? textArea("textarea", text, 3)
      : h("input", {
          type: isSecret ? "password" : "text",
          autocomplete: isSecret ? "new-password" : "off",
        });
  element.dir = "auto";
  const read = () => (element.value === "" ? null : fromText(field, element.value));
  return { ...holding(element, text), read, hint: UNITS[field.kind] };
}

function pointControl(field, value) {
  return { ...textControl(field, value && pointText(value)), hint: "latitude, longitude" };
}

function selectControl(choices, value) {
  const offered = [null, ...choices];
  if (!offered.some((choice) => same(choice, value))) offered.push(value);
  const options = offered.map((choice) =>
    h("option", { selected: same(choice, value) }, String(choice ?? "—")),
  );
  const element = h("select", options);
  return {
    element,
    state: () => String(element.selectedIndex),
    read: () => offered[element.selectedIndex],
  };
}

function pickerControl(field, value) {
  const { type, fits } = PICKERS[field.kind];
  const match = String(value).match(fits);
  if (value !== null && !match) return textControl(field, value); // a picker would drop microseconds
  const element = h("input", { type, step: 1 });
  element.value = match?.[1] ?? "";
  const read = () => {
    if (element.validity.badInput) throw new Unreadable("is incomplete");
    return element.value ? element.value + (field.kind === "datetime" ? "Z" : "") : null;
  };
  const state = () => (element.validity.badInput ? "incomplete" : element.value);
  return { element, state, read, hint: UNITS[field.kind] };
}

export function jsonControl(value) {
  const text = value === null ? "" : stringify(value, "  ");
  const element = textArea("textarea.code", text, 3);
  element.spellcheck = false;
  const read = () => {
    try {
      return element.value.trim() ? parse(element.value) : null;
    } catch (error) {
      throw new Unreadable(`is not valid JSON: ${error.message}`);
    }
  };
  return { ...holding(element, text), read, hint: "JSON" };
}

function listControl(field, items) {
  if (field.choices) return checkboxControl(field.choices, items);
  if (items.some((item) => /^\s*$|[\r\n]/.test(String(item)))) return jsonControl(items);
  const text = items.join("\n");
  const element = textArea("textarea", text, 3);
  const lines = () => element.value.split("\n").filter((line) => line.trim());
  const known = new Map(items.map((item) => [String(item), item]));
  const read = () => lines().map((line) => known.get(line) ?? fromText(field, line));
  return { ...holding(element, text), read, hint: "one item a line" };
}

function checkboxControl(choices, items) {
  const isHeld = (choice) => items.some((item) => same(item, choice));
  const boxes = choices.map((choice) => h("input", { type: "checkbox", checked: isHeld(choice) }));
  const labels = boxes.map((box, at) => h("label", box, String(choices[at])));
  const read = () => [
    ...items.filter(
      (item) => boxes[choices.findIndex((choice) => same(choice, item))]?.checked ?? true,
    ),
    ...choices.filter((choice, at) => boxes[at].checked && !isHeld(choice)),
  ];
  return {
    element: h("div.checks", { role: "group", tabindex: -1 }, labels),
    state: () => stringify(read()),
    read,
  };
}

function binaryControl(field, value) {
  const control = textControl({ ...field, is_long: true }, value);
  const load = ({ target: { files } }) => {
    const reader = new FileReader();
    reader.onload = () => (control.element.value = reader.result.split(",")[1] ?? "");
    if (files.length) reader.readAsDataURL(files[0]);
  };
  control.element.classList.add("code");
  const label = `Read ${field.name} from a file`;
  const chooser = h("input", { type: "file", onchange: load, "aria-label": label });
  return { ...control, frame: h("div", control.element, chooser) };
}
