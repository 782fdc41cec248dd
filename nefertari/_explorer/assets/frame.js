// What surrounds every page: the bar of resources, and logging in and out.

import { forgotPasswordButton, newVerificationButton } from "./account.js";
import { call, failureNotice, messageOf, problemsOf } from "./api.js";
import { button, fill, h, navigateWithFlash, notice, openDialog } from "./dom.js";
import { page } from "./page.js";
import { beforeLeaving } from "./unsaved.js";

export function buildFrame() {
  const main = h("main", { id: "main", tabindex: -1 });
  const skip = (event) => {
    event.preventDefault();
    (document.getElementById("results") ?? main).focus();
  };
  const icon = h("img", {
    src: new URL("icon.svg", import.meta.url),
    alt: "",
    width: 26,
    height: 26,
  });
  document.body.append(
    h("a.skip", { href: "#main", onclick: skip }, "Skip to content"),
    h(
      "header.bar",
      h("a.brand", { href: page.home }, icon, page.title),
      h("nav.resources", { "aria-label": "Resources" }, page.resources.map(navigationLink)),
      h(
        "div.account",
        page.docs && navigationLink({ name: "API docs", url: page.docs }),
        account(),
      ),
    ),
    main,
    h("div", { id: "toasts", role: "status" }),
  );
  return main;
}

function navigationLink({ name, url }) {
  const isHere = `${location.pathname}/`.startsWith(`${url}/`);
  return h("a", { href: url, "aria-current": isHere && "page" }, name);
}

function account() {
  if (!page.user) return loginButton();
  const { logout } = page.auth;
  const logOut = async () => {
    const answer = await call(logout.url, { method: logout.method });
    if (answer.ok) return navigateWithFlash(null, "Logged out");
    const dialog = openDialog("Could not log out", failureNotice(answer));
    dialog.append(
      h(
        "div.buttons",
        button("Close", () => dialog.close()),
      ),
    );
  };
  return [h("bdi.user", page.user), logout && button("Log out", () => beforeLeaving(logOut), "small")];
}

export const loginButton = (style = "small") =>
  !page.user && page.auth.login && button("Log in", askForLogin, style);

function askForLogin() {
  const outcome = h("div");
  const login = h("input", {
    name: "login",
    required: true,
    autocomplete: "username",
    autocapitalize: "none",
  });
  const password = h("input", {
    name: "password",
    type: "password",
    required: true,
    autocomplete: "current-password",
  });
  const submit = async (event) => {
    event.preventDefault();
    const body = { login: login.value, password: password.value };
    const answer = await call(page.auth.login.url, { method: "POST", body });
    if (answer.ok) return navigateWithFlash(null, "Logged in");
    const reason = answer.status === 401 ? "The name or the password is wrong." : messageOf(answer);
    const isUnverified = problemsOf(answer).some(({ name }) => name === "email");
    fill(outcome, notice("error", reason, isUnverified && h("p", newVerificationButton(login))));
    password.select();
  };
  const dialog = openDialog(
    "Log in",
    h(
      "form.stack",
      { onsubmit: submit },
      outcome,
      h("label", "User name or email", login),
      h("label", "Password", password),
      h(
        "div.buttons",
        h("button.button.primary", "Log in"),
        button("Cancel", () => dialog.close()),
        forgotPasswordButton(login),
      ),
    ),
  );
}

/** A page's heading, under the pages that lead to it. */
export function heading(title, { trail = page.trail ?? [], aside, actions = [] } = {}) {
  const steps = [{ name: "Home", url: page.home }, ...trail];
  const step = ({ name, url }) => h("li", url ? h("a", { href: url }, name) : name);
  return [
    h("nav.trail", { "aria-label": "Breadcrumbs" }, h("ol", steps.map(step))),
    h("div.heading", h("h1", { tabindex: -1 }, h("bdi", title)), aside, h("div.buttons", actions)),
    page.description ? h("p.description", page.description) : null,
  ];
}

/** Why a page cannot be shown, with a way on where logging in may help. */
export function refusal(answer) {
  if (![401, 403].includes(answer.status)) return failureNotice(answer);
  const login = loginButton("primary");
  return notice(
    "info",
    login ? "Log in to see this." : "You may not see this.",
    h("p.muted", `${answer.status}: ${messageOf(answer)}`),
    login && h("div.buttons", login),
  );
}
