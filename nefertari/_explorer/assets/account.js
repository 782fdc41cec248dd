// Asking for account mail, and the pages that its links lead to.

import { call, failureNotice, problemsOf } from "./api.js";
import { button, fill, h, navigateWithFlash, notice, openDialog, setTitle } from "./dom.js";
import { page } from "./page.js";

/** A form that posts `body()` to `url`, once at a time, and shows what `done(answer)` gives. */
function postingForm(url, body, done, ...content) {
  const outcome = h("div");
  let isBusy = false;
  const submit = async (event) => {
    event.preventDefault();
    if (isBusy) return;
    isBusy = true;
    fill(outcome, done(await call(url, { method: "POST", body: body() })));
    isBusy = false;
  };
  return h("form.stack", { onsubmit: submit }, outcome, content);
}

function askForMail(route, title, typed = "") {
  document.querySelector("dialog[open]")?.close();
  // Not type=email, which refuses addresses that are not ASCII.
  const email = h("input", {
    name: "email",
    required: true,
    inputmode: "email",
    autocomplete: "email",
    autocapitalize: "none",
    value: typed.includes("@") ? typed : "",
  });
  const sent = "If an account has this address, a link is on its way to it.";
  const form = postingForm(
    route.url,
    () => ({ email: email.value }),
    (answer) => (answer.ok ? notice("info", "Check your mail", h("p", sent)) : failureNotice(answer)),
    h("label", "Email", email),
    h(
      "div.buttons",
      h("button.button.primary", "Send the link"),
      button("Close", () => dialog.close()),
    ),
  );
  const dialog = openDialog(title, form);
}

function mailButton(route, label, title, login) {
  return route && button(label, () => askForMail(route, title, login?.value), "link");
}

/** `login` is the input that may already hold the address. */
export const forgotPasswordButton = (login, label = "Forgot your password?") =>
  mailButton(page.auth.forgot_password, label, "Reset your password", login);

export const newVerificationButton = (login) =>
  mailButton(page.auth.request_verification, "Get a new link", "Verify your address", login);

/** The token is used only on a click, because mail scanners open links too. */
function showTokenForm(main, { title, body, success, newLink }, ...content) {
  const token = new URLSearchParams(location.search).get("token") ?? "";
  const done = (answer) => {
    if (answer.ok) return navigateWithFlash(page.home, success);
    const [problem] = problemsOf(answer);
    if (problem?.name === "password") return notice("error", `The password ${problem.description}.`);
    if (problem?.name !== "token") return failureNotice(answer);
    return notice("error", "This link is wrong, used or expired.", newLink && h("p", newLink));
  };
  const form = postingForm(location.pathname, () => ({ token, ...body?.() }), done, content);
  setTitle(title, page.title);
  fill(main, h("div.account-page", h("h1", { tabindex: -1 }, title), form));
}

export function showResetPassword(main) {
  const password = h("input", {
    name: "password",
    type: "password",
    required: true,
    autocomplete: "new-password",
  });
  showTokenForm(
    main,
    {
      title: "Choose a new password",
      body: () => ({ password: password.value }),
      success: "Password changed. Log in with the new one.",
      newLink: forgotPasswordButton(null, "Get a new link"),
    },
    h("label", "New password", password),
    h("p.muted", "This logs the account out everywhere."),
    h("div.buttons", h("button.button.primary", "Change the password")),
  );
  password.focus();
}

export function showVerifyEmail(main) {
  showTokenForm(
    main,
    { title: "Verify your address", success: "Address verified", newLink: newVerificationButton() },
    h("p.muted", "Go on only if the account that the mail names is yours."),
    h("div.buttons", h("button.button.primary", "Verify")),
  );
}
