// The forms that create and edit an item.

import { call, failureNotice, localUrl, problemsOf, write } from "./api.js";
import { planUpdate } from "./changes.js";
import { controlFor, jsonControl } from "./controls.js";
import { button, fill, h, navigateWithFlash, notice, setTitle } from "./dom.js";
import { FormField, Unreadable, arePlaced, placeProblems, readFields } from "./field.js";
import { heading, refusal } from "./frame.js";
import { isObject, record, same, stringify } from "./json.js";
import { isDocument, nameOf } from "./names.js";
import { fieldOf, page, placeName, servedModels } from "./page.js";
import { forgetEdits, watchEdits } from "./unsaved.js";
import { showValue } from "./values.js";

const [model] = servedModels;

class Form {
  /** `item` is null for a new one. Without a model, the whole body is typed as JSON. */
  constructor(item, submitLabel, save) {
    this.item = item;
    this.rows = model
      ? fieldRows(item)
      : [new FormField({ name: "body" }, jsonControl(item ?? record()), [])];
    this.outcome = h("div.outcome");
    this.submit = h("button.button.primary", submitLabel);
    const another = !item && page.kind === "collection" && h("button.button", "Save and add another");
    const onsubmit = (event) => {
      event.preventDefault();
      this.wantsAnother = Boolean(another) && event.submitter === another;
      this.run(save);
    };
    this.element = h(
      "form.editor",
      { novalidate: true, onsubmit },
      this.outcome,
      this.rows.map((row) => row.element),
      h("div.buttons", this.submit, another, h("a.button", { href: "#" }, "Cancel")),
    );
    watchEdits(this.element, () => this.rows.some((row) => row.isChanged));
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
    const { values, problems } = readFields(this.rows.filter((row) => row.isChanged));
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
    placeProblems(model, this.rows, problems, this.outcome);
    if (answer && !arePlaced(model, this.rows, problems)) this.say(failureNotice(answer));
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
  // A list replaces every link, so one that cannot be read cannot be edited.
  const isBlind = (field) => item && field.target && field.many && !(field.name in item);
  return offered
    .filter((field) => !isOffered(field.column_of) && field.name !== page.parent_field)
    .filter((field) => !isBlind(field))
    .map((field) => {
      const isUnseen = item && !(field.name in item) && !field.is_virtual;
      const notes = [
        isUnseen && "not shown; leave empty to keep it",
        !item && field.has_default && "leave empty for the default",
      ];
      return new FormField(field, controlFor(field, item?.[field.name]), notes.filter(Boolean));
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
    const answer = await write(location.pathname, "POST", body);
    if (!answer.ok) return form.showProblems(problemsOf(answer), answer);
    const address = answer.headers.get("Location") ?? answer.data?._self;
    const home = page.kind === "collection" && typeof address === "string" && localUrl(address);
    // An item that its author may not read would greet them with a refusal.
    const isReadable = home && !form.wantsAnother && (await call(home)).ok;
    finish(
      isReadable ? home : location.pathname + (form.wantsAnother ? "#new" : ""),
      isDocument(answer.data) ? `Created ${nameOf(answer.data)}` : "Created",
    );
    return SAVED;
  });
  showForm(main, `New ${model?.name ?? "item"}`, placeName(), form);
}

function finish(url, text) {
  forgetEdits();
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
    const answer = await write(location.pathname, method, body, { etag: base.etag });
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
      button("Discard mine and reload", () => {
        forgetEdits();
        location.reload();
      }),
    ),
  );
}
