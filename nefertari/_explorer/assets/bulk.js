// Changing and deleting the selected rows.
//
// Each row gets a request of its own. One for the collection would skip refused rows in silence,
// and pass by a view's own steps for an item, such as marking it as deleted.

import { call, messageOf, problemsOf, write } from "./api.js";
import { controlFor } from "./controls.js";
import { button, fill, h, notice, openDialog, toast } from "./dom.js";
import { FormField, arePlaced, placeProblems, readFields } from "./field.js";
import { record, same } from "./json.js";
import { isDocument, keyOf, nameOf } from "./names.js";
import { page, servedModels } from "./page.js";
import { watchDialog, watchEdits } from "./unsaved.js";
import { counted, showValue } from "./values.js";

const [model] = servedModels;
const LIST_MODES = { add: "Add these", remove: "Remove these", set: "Replace with these" };

const items = (count) => `${counted(count)} ${count === 1 ? "item" : "items"}`;

/** Under this collection, whose view and ACL may differ from those of the row's `_self`. */
const urlOf = (row) => `${location.pathname.replace(/\/$/, "")}/${encodeURIComponent(row._pk)}`;

/** The fields in which several rows can have one value. */
export function changeableFields() {
  const offered = model.fields.filter((field) => field.on_update && field.readable);
  return offered.filter(
    (field) =>
      !offered.some(({ name }) => name === field.column_of) &&
      !(field.is_unique || field.is_exclusive || field.name === page.parent_field) &&
      !(field.many && field.is_rounded) &&
      field.control !== "upload",
  );
}

/** `onDone` gets the rows that were written. */
export function deleteRows(rows, onDone) {
  confirmAndRun(rows, onDone, {
    verb: "Delete",
    past: "deleted",
    details: h("p", "This cannot be undone."),
    send: (url, current) => write(url, "DELETE", undefined, { etag: current.etag }),
  });
}

export function changeRows(rows, onDone) {
  const changes = [];
  const list = h("div.stack");
  const outcome = h("div");
  const add = () => {
    changes.push(changeEditor());
    list.append(changes.at(-1).element);
    changes.at(-1).chooser.focus();
  };
  const chosen = () => changes.filter((change) => change.input);
  const inputs = () => chosen().map((change) => change.input);
  const complain = (problems) => placeProblems(model, inputs(), problems, outcome);
  const onsubmit = (event) => {
    event.preventDefault();
    const names = inputs().map(({ field }) => field.name);
    const twice = names.find((name, at) => names.indexOf(name) < at);
    if (twice || !names.length)
      return fill(outcome, notice("error", twice ? `${twice} is chosen twice.` : "Choose a field."));
    const { values, problems } = readFields(inputs());
    complain(problems);
    if (problems.length) return;
    const plan = chosen().map(({ input: { field }, mode }) => ({
      field,
      mode: field.many ? mode.value : "set",
      value: values[field.name] ?? (field.many ? [] : null),
    }));
    const finish = (done) => {
      if (done.length) dialog.close();
      onDone(done);
    };
    confirmAndRun(rows, finish, {
      verb: "Change",
      past: "changed",
      details: h("ul.plan", plan.map(describe)),
      send: (url, current) => change(url, current, plan),
      // A bad value is refused for every row alike, so it goes back to the form.
      isFormError: (answer) =>
        answer.status === 400 && arePlaced(model, inputs(), problemsOf(answer)),
      showFormError: (answer) => complain(problemsOf(answer)),
    });
  };
  const dialog = openDialog(
    `Change ${items(rows.length)}`,
    h(
      "form.stack",
      { novalidate: true, onsubmit },
      outcome,
      list,
      h("p", button("Change another field too", add, "link")),
      h(
        "div.buttons",
        h("button.button.primary", "Review"),
        button("Cancel", () => dialog.dismiss()),
      ),
    ),
  );
  dialog.classList.add("wide");
  watchDialog(dialog, () => inputs().some((input) => input.isChanged));
  add();
}

/** A choice of field, and then its control as `input`. */
function changeEditor() {
  const fields = changeableFields();
  const place = h("div.stack");
  const mode = h(
    "select",
    { "aria-label": "How" },
    Object.entries(LIST_MODES).map(([value, label]) => h("option", { value }, label)),
  );
  const onchange = () => {
    const field = fields[chooser.selectedIndex - 1];
    const notes = [
      field?.kind === "dict" && !field.many && "merged key by key; null removes one",
      !field?.many && !field?.is_required && "leave empty to clear it",
    ];
    editor.input = field && new FormField(field, controlFor(field), notes.filter(Boolean));
    fill(place, field?.many && mode, editor.input?.element);
  };
  const chooser = h(
    "select",
    { onchange },
    h("option", "—"),
    fields.map(({ name }) => h("option", name)),
  );
  const element = h("div.stack.change", h("label", "Field", chooser), place);
  const editor = { chooser, mode, element };
  return editor;
}

function describe({ field, mode, value }) {
  const verb = { add: "gains", remove: "loses", set: "becomes" }[mode];
  const isCleared = mode === "set" && (value === null || same(value, []));
  const isMerged = field.kind === "dict" && !field.many;
  return h(
    "li",
    h("b", field.name),
    isCleared ? " is cleared" : [` ${isMerged ? "gains" : verb} `, showValue(field, value)],
  );
}

/** As a merge patch, in which a list is the whole new list and no item is a command. */
function change(url, current, plan) {
  const entries = plan.map(({ field, mode, value }) => {
    if (mode === "set") return [field.name, value];
    const held = current.data?.[field.name];
    if (!Array.isArray(held)) return null;
    const isSame = field.target ? (one, other) => keyOf(one) === keyOf(other) : same;
    const lacking = (list) => (item) => !list.some((other) => isSame(item, other));
    const list =
      mode === "add" ? [...held, ...value.filter(lacking(held))] : held.filter(lacking(value));
    return [field.name, field.target ? list.map(keyOf) : list];
  });
  if (entries.includes(null)) return { data: { message: "Its list cannot be read." } };
  return write(url, "PATCH", record(entries), { etag: current.etag, isMergePatch: true });
}

/** The row is read first, because an app may have other things than keys in its URLs. */
async function writeRow(row, send) {
  const current = await call(urlOf(row));
  if (!current.ok && ![403, 405].includes(current.status)) return current;
  if (isDocument(current.data) && current.data._pk !== row._pk)
    return { data: { message: "Its URL leads to another item." } };
  return send(urlOf(row), current);
}

function confirmAndRun(rows, onDone, { verb, past, details, send, isFormError, showFormError }) {
  const body = h("div.stack");
  const dialog = openDialog(`${verb} ${items(rows.length)}?`, body);
  dialog.classList.add("wide");
  const run = async () => {
    const progress = h("progress", { max: rows.length, value: 0, "aria-label": "Progress" });
    const [done, failures] = [[], []];
    let isStopped = false;
    dialog.dismiss = () => (isStopped = true);
    watchEdits(progress, () => true);
    showStep(body, progress, button("Stop", dialog.dismiss));
    for (const row of rows) {
      const answer = await writeRow(row, send);
      if (answer.ok) done.push(row);
      else failures.push({ row, answer });
      progress.value++;
      if (progress.value === 1 && isFormError?.(answer)) {
        dialog.close();
        return showFormError(answer);
      }
      // The other rows would fare no better.
      if (isStopped || [0, 401, 429, 503].includes(answer.status)) break;
    }
    dialog.dismiss = () => dialog.close();
    if (done.length === rows.length) dialog.close();
    onDone(done);
    dispatchEvent(new Event("datachange"));
    if (done.length === rows.length) return toast(`${items(done.length)} ${past}`);
    fill(dialog.querySelector("h2"), `${counted(done.length)} of ${items(rows.length)} ${past}`);
    const untried = rows.length - done.length - failures.length;
    showStep(body, report(failures, untried, past), button("Close", dialog.dismiss));
  };
  showStep(
    body,
    [details, rowList(rows.map(rowName))],
    button(`${verb} ${items(rows.length)}`, run, verb === "Delete" ? "destroy" : "primary"),
    button("Cancel", () => dialog.close()),
  );
}

/** The last button is the harmless one, and gets the focus. */
function showStep(body, content, ...buttons) {
  fill(body, content, h("div.buttons", buttons));
  buttons.at(-1).focus();
}

const rowName = (row) => [h("bdi", nameOf(row)), " ", h("bdi.key", row._pk)];

const rowList = (entries) =>
  h(
    "ul.row-list",
    { tabindex: 0, "aria-label": "Items" },
    entries.map((entry) => h("li", entry)),
  );

function report(failures, untried, past) {
  const reasons = { 404: "It no longer exists.", 412: "Someone else has just changed it." };
  const failure = ({ row, answer }) => [
    rowName(row),
    h("p.reason", reasons[answer.status] ?? messageOf(answer)),
  ];
  return notice(
    "error",
    `Not ${past}, and still selected:`,
    failures.length > 0 && rowList(failures.map(failure)),
    untried > 0 && h("p", `${items(untried)} not tried.`),
  );
}
