// Asks before edits that are not saved would be lost.

import { askToConfirm } from "./dom.js";

/** For each form: whether it holds edits. One that has left the page no longer counts. */
const forms = new Map();

export const watchEdits = (element, hasEdits) => forms.set(element, hasEdits);

/** Call it before leaving on purpose, as after a save. */
export const forgetEdits = () => forms.clear();

export const hasUnsavedEdits = () =>
  [...forms].some(([element, hasEdits]) => element.isConnected && hasEdits());

const askToDiscard = (proceed) =>
  askToConfirm("Discard your changes?", "They have not been saved.", {
    confirm: "Discard changes",
    cancel: "Keep editing",
    proceed,
  });

/** Runs `leave` at once if nothing would be lost, and otherwise if the user agrees. */
export function beforeLeaving(leave) {
  if (!hasUnsavedEdits()) return leave();
  askToDiscard(() => {
    forgetEdits();
    leave();
  });
}

/** Has a dialog ask before Escape or its `dismiss()` closes it. */
export function watchDialog(dialog, hasEdits) {
  watchEdits(dialog, () => dialog.open && hasEdits());
  dialog.dismiss = () => (hasEdits() ? askToDiscard(() => dialog.close()) : dialog.close());
}

// For a reload, a closed tab or a step back to another page, only the browser may ask.
addEventListener("beforeunload", (event) => hasUnsavedEdits() && event.preventDefault());

addEventListener("click", (event) => {
  const link = event.target.closest?.("a[href]:not([target], [download])");
  const opensElsewhere = event.ctrlKey || event.metaKey || event.shiftKey || event.altKey;
  if (!link || opensElsewhere || event.defaultPrevented || !hasUnsavedEdits()) return;
  event.preventDefault();
  beforeLeaving(() => location.assign(link.href));
});
