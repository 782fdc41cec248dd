// A field of a form: its label, its control, its hint and its errors.
//
// A control has an `element`, and `read()`, which gives the JSON value or throws `Unreadable`.
// `state()` is what it holds as text, so that an untouched one is known and never sent. `frame` is
// shown in place of the element if the control has more parts.

import { fill, h, newId, notice } from "./dom.js";
import { record } from "./json.js";
import { fieldOf } from "./page.js";

export class Unreadable extends Error {}

const LIMITS = {
  min_value: "at least #",
  max_value: "at most #",
  min_length: "length at least #",
  max_length: "length at most #",
};

/** One labelled control, with the place for its error. */
export class FormField {
  constructor(field, control, notes) {
    Object.assign(this, { field, control, initial: control.state() });
    const [id, labelId, hintId, errorId] = [newId(), newId(), newId(), newId()];
    const limits = Object.entries(field.limits ?? {}).map(([name, bound]) =>
      LIMITS[name].replace("#", bound),
    );
    const hint = [field.help, control.hint, ...limits, ...notes].filter(Boolean).join(" · ");
    const isNeeded = field.is_required && !field.has_default && !notes.length;
    const attributes = {
      id,
      name: field.name,
      "aria-labelledby": labelId,
      "aria-describedby": `${errorId} ${hintId}`,
      "aria-required": isNeeded,
    };
    for (const [name, value] of Object.entries(attributes))
      control.element.setAttribute(name, value);
    this.error = h("p.field-error", { id: errorId });
    this.element = h(
      "div.field",
      { "data-field": field.name },
      h(
        "label",
        { for: id },
        h("span", { id: labelId }, field.name),
        isNeeded && h("span.required", { "aria-hidden": "true" }, "required"),
      ),
      h("div", control.frame ?? control.element, this.error, h("p.hint", { id: hintId }, hint)),
    );
  }

  get isChanged() {
    return this.control.state() !== this.initial;
  }

  complain(reasons) {
    fill(this.error, reasons.map((reason) => `${this.field.name} ${reason}`).join("; "));
    this.control.element.setAttribute("aria-invalid", reasons.length > 0);
  }
}

/** `{values, problems}` of these form fields. */
export function readFields(inputs) {
  const values = record();
  const problems = [];
  for (const { field, control } of inputs) {
    try {
      values[field.name] = control.read();
    } catch (error) {
      if (!(error instanceof Unreadable)) throw error;
      problems.push({ name: field.name, description: error.message });
    }
  }
  return { values, problems };
}

function inputOf(model, inputs, { name }) {
  const own = String(name).split(".")[0];
  const names = [own, fieldOf(model, own)?.column_of];
  return inputs.find(({ field }) => names.includes(field.name));
}

/** Whether there are problems, and each has a field here. */
export const arePlaced = (model, inputs, problems) =>
  problems.length > 0 && problems.every((problem) => inputOf(model, inputs, problem));

/** Puts each problem beside its field, and their summary in `outcome`. */
export function placeProblems(model, inputs, problems, outcome) {
  for (const input of inputs) {
    const own = problems.filter((problem) => inputOf(model, inputs, problem) === input);
    input.complain(own.map(({ description }) => description));
  }
  const faulty = inputs.filter((input) => input.error.textContent);
  const summary = `Not saved: check ${faulty.map(({ field }) => field.name).join(", ")}.`;
  fill(outcome, faulty.length > 0 && notice("error", summary));
  faulty[0]?.control.element.focus();
}
