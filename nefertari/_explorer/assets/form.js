// The forms that create and edit an item.

import { call, failureNotice, localUrl, problemsOf, writeItem } from "./api.js";
import { planUpdate } from "./changes.js";
import { Unreadable, controlFor, jsonControl } from "./controls.js";
import { button, fill, h, navigateWithFlash, newId, notice, setTitle } from "./dom.js";
import { heading, refusal } from "./frame.js";
import { nameOf } from "./item.js";
import { isObject, record, same, stringify } from "./json.js";
import { fieldOf, page, placeName, servedModels } from "./page.js";
import { isDocument, showValue } from "./values.js";

const [model] = servedModels;
const LIMITS = {
  min_value: "at least #",
  max_value: "at most #",
  min_length: "length at least #",
  max_length: "length at most #",
};

/** One labelled control, with the place for its error. */
class Row {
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
      h("div", control.element, control.extra, this.error, h("p.hint", { id: hintId }, hint)),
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

class Form {
  /** `item` is null for a new one. Without a model, the whole body is typed as JSON. */
  constructor(item, submitLabel, save) {
    this.item = item;
    this.rows = model
      ? fieldRows(item)
      : [new Row({ name: "body" }, jsonControl(item ?? record()), [])];
    this.outcome = h("div.outcome");
    this.submit = h("button.button.primary", submitLabel);
    const onsubmit = (event) => {
      event.preventDefault();
      this.run(save);
    };
    this.element = h(
      "form.editor",
      { novalidate: true, onsubmit },
      this.outcome,
      this.rows.map((row) => row.element),
      h("div.buttons", this.submit, h("a.button", { href: "#" }, "Cancel")),
    );
  }

  /** Calls `save` with the changed values, unless a save is under way or one cannot be read. */
  async run(save) {
    if (this.submit.ariaBusy === "true") return;
    this.submit.ariaBusy = "true";
    try {
      const changed = this.readChanges();
      if (changed && (await save(changed)) === SAVED) return;
    } catch (error) {
      if (!(error instanceof Unreadable)) throw error;
      this.showProblems([{ name: error.field.name, description: error.message }]);
    }
    this.submit.ariaBusy = "false";
  }

  readChanges() {
    const values = record();
    const problems = [];
    for (const { field, control } of this.rows.filter((row) => row.isChanged)) {
      try {
        values[field.name] = control.read();
      } catch (error) {
        if (!(error instanceof Unreadable)) throw error;
        problems.push({ name: field.name, description: error.message });
      }
    }
    if (!model && "body" in values && !isObject(values.body))
      problems.push({ name: "body", description: "must be a JSON object" });
    this.showProblems(problems);
    if (problems.length) return null;
    if (model) return values;
    return record(
      Object.entries(values.body ?? {}).filter(([name, value]) => !same(value, this.item?.[name])),
    );
  }

  /** Each problem goes beside its field. The answer is shown whole if any has no field here. */
  showProblems(problems, answer) {
    const rowOf = ({ name }) => {
      const own = String(name).split(".")[0];
      return this.rows.find(({ field }) => field.name === (fieldOf(model, own)?.column_of ?? own));
    };
    for (const row of this.rows) {
      row.complain(
        problems.filter((problem) => rowOf(problem) === row).map(({ description }) => description),
      );
    }
    const faulty = this.rows.filter((row) => row.error.textContent);
    if (answer && !(problems.length && problems.every(rowOf)))
      return this.say(failureNotice(answer));
    const summary = `Not saved: check ${faulty.map(({ field }) => field.name).join(", ")}.`;
    fill(this.outcome, faulty.length > 0 && notice("error", summary));
    faulty[0]?.control.element.focus();
  }

  say(message) {
    fill(this.outcome, message);
    message.focus();
  }
}

const SAVED = Symbol("saved");

function fieldRows(item) {
  const offered = model.fields.filter((field) => (item ? field.on_update : field.on_create));
  const isOffered = (name) => offered.some((field) => field.name === name);
  return offered
    .filter((field) => !isOffered(field.column_of) && field.name !== page.parent_field)
    .map((field) => {
      const isUnseen = item && !(field.name in item) && !field.is_virtual;
      const notes = [
        isUnseen && "not shown; leave empty to keep it",
        !item && field.has_default && "leave empty for the default",
      ];
      return new Row(field, controlFor(field, item?.[field.name]), notes.filter(Boolean));
    });
}

function showForm(main, title, above, form) {
  setTitle(title, page.title);
  const trail = [...page.trail, { name: above, url: "#" }];
  fill(main, h("div.narrow", heading(title, { trail }), form.element));
  form.rows[0]?.control.element.focus();
}

export function showCreateForm(main) {
  const form = new Form(null, "Create", async (body) => {
    const answer = await call(location.pathname, { method: "POST", body });
    if (!answer.ok) return form.showProblems(problemsOf(answer), answer);
    const address = answer.headers.get("Location") ?? answer.data?._self;
    const home = page.kind === "collection" && typeof address === "string" && localUrl(address);
    // An item that its author may not read would greet them with a refusal.
    const isReadable = home && (await call(home)).ok;
    finish(
      isReadable ? home : location.pathname,
      isDocument(answer.data) ? `Created ${nameOf(answer.data)}` : "Created",
    );
    return SAVED;
  });
  showForm(main, `New ${model?.name ?? "item"}`, placeName(), form);
}

function finish(url, text) {
  history.replaceState(null, "", url);
  navigateWithFlash(null, text);
}

export async function showEditForm(main) {
  // Read afresh, and without the page's query, which may have left fields out.
  const opened = await call(location.pathname);
  if (location.hash !== "#edit") return;
  if (!opened.ok || !isObject(opened.data))
    return fill(main, h("div.narrow", heading(placeName()), refusal(opened)));

  const save = (base, acceptsRounding) => async (changed) => {
    if (!Object.keys(changed).length) return form.say(notice("info", "Nothing has changed."));
    const { method, body, rounded } = planUpdate(model, base.data, changed);
    if (rounded.length && !acceptsRounding) {
      return form.say(roundingNotice(rounded, () => form.run(save(base, true))));
    }
    const answer = await writeItem(method, body, base.etag);
    if (answer.ok) {
      finish(location.pathname + location.search, "Saved");
      return SAVED;
    }
    if (answer.status !== 412) return form.showProblems(problemsOf(answer), answer);
    const current = await call(location.pathname);
    if (!current.ok) return form.say(failureNotice(current));
    return form.say(
      conflictNotice(opened.data, current.data, changed, () =>
        form.run(save(current, acceptsRounding)),
      ),
    );
  };
  const form = new Form(opened.data, "Save", save(opened, false));
  showForm(main, `Edit ${nameOf(opened.data)}`, nameOf(opened.data), form);
}

const roundingNotice = (names, proceed) =>
  notice(
    "warning",
    "This change needs the whole item to be written again.",
    h(
      "p",
      `That would store ${names.join(", ")} as shown here, without any fractions of a second or Python types that the database may hold.`,
    ),
    h("div.buttons", button("Save anyway", proceed, "primary")),
  );

function conflictNotice(opened, current, changed, proceed) {
  const names = Object.keys(current).filter(
    (name) => stringify(opened[name]) !== stringify(current[name]),
  );
  const row = (name) => {
    const shown = (value) => h("td", showValue(fieldOf(model, name), value, true));
    const yours = name in changed ? shown(changed[name]) : h("td.muted", "unchanged");
    return h(
      "tr",
      h("th", { scope: "row" }, name),
      shown(opened[name]),
      shown(current[name]),
      yours,
    );
  };
  const header = h(
    "tr",
    ["Field", "Was", "Theirs", "Yours"].map((label) => h("th", { scope: "col" }, label)),
  );
  return notice(
    "warning",
    "Not saved: someone else has changed this item since you opened it.",
    names.length > 0 &&
      h("div.scroller", h("table.rows", h("thead", header), h("tbody", names.map(row)))),
    h(
      "p",
      "Saving anyway sets the fields that you changed, and keeps their changes to the others.",
    ),
    h(
      "div.buttons",
      button("Save my changes anyway", proceed, "primary"),
      button("Discard mine and reload", () => location.reload()),
    ),
  );
}
