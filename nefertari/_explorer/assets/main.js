// Chooses what to show from the server's description and the address bar.

import { showResetPassword, showVerifyEmail } from "./account.js";
import { showCollection } from "./collection.js";
import { showDocs } from "./docs.js";
import { showFlashMessage } from "./dom.js";
import { showCreateForm, showEditForm } from "./form.js";
import { buildFrame } from "./frame.js";
import { showHome } from "./home.js";
import { showAnswer, showItem, showVacancy } from "./item.js";
import { may, page } from "./page.js";
import { beforeLeaving, hasUnsavedEdits } from "./unsaved.js";

const VIEWS = {
  home: showHome,
  docs: showDocs,
  collection: showCollection,
  item: showItem,
  vacancy: showVacancy,
  other: showAnswer,
  reset_password: showResetPassword,
  verify_email: showVerifyEmail,
};

const main = buildFrame();
let shown = null;
let shownUrl = null;
let refresh = null;

function chooseView() {
  if (location.hash === "#new" && may("create")) return showCreateForm;
  if (location.hash === "#edit" && (may("update") || may("replace"))) return showEditForm;
  return VIEWS[page.kind];
}

function render() {
  const view = chooseView();
  if (view !== shown && hasUnsavedEdits()) {
    // The browser has already stepped back or forward, so that is undone until the user agrees.
    history.pushState(null, "", shownUrl);
    return beforeLeaving(() => history.back());
  }
  shownUrl = location.href;
  if (view !== shown) {
    const outcome = view(main);
    refresh = view === showCollection ? outcome : null;
    if (shown && view === VIEWS[page.kind]) main.querySelector("h1")?.focus();
    shown = view;
  }
  refresh?.();
}

addEventListener("popstate", render);
addEventListener("querychange", render);
addEventListener("datachange", () => refresh?.());
addEventListener("pageshow", (event) => event.persisted && location.reload());
addEventListener("keydown", (event) => {
  const search = document.querySelector("input[type=search]");
  const isTyping = event.target.closest("input:not([type=checkbox]), textarea, select, dialog");
  if (event.key !== "/" || !search || isTyping || event.ctrlKey || event.metaKey) return;
  event.preventDefault();
  search.select();
  search.focus();
});
render();
showFlashMessage();
