// Elements are built from nodes and text, never from HTML, so stored text cannot become markup.

/** `h("a.button", {href, onclick}, ...children)`. False and null leave a part out. */
export function h(selector, ...content) {
  const [tag, ...classes] = selector.split(".");
  const element = document.createElement(tag);
  if (classes.length) element.classList.add(...classes);
  const attributes = content[0]?.constructor === Object ? content.shift() : {};
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) element.addEventListener(name.slice(2), value);
    else if (isPresent(value)) element.setAttribute(name, value === true ? "" : value);
  }
  return fill(element, content);
}

const isPresent = (value) => value !== null && value !== undefined && value !== false;

export function fill(element, ...children) {
  const nodes = document.createDocumentFragment();
  for (const child of children.flat(Infinity)) if (isPresent(child)) nodes.append(child);
  element.replaceChildren(nodes);
  return element;
}

/** As `fill`, but the focus moves to the new element that has the old one's `data-focus`. */
export function refill(element, ...children) {
  const held = element.contains(document.activeElement) && document.activeElement;
  fill(element, children);
  if (!held) return;
  const heirs = [...element.querySelectorAll("[data-focus]")];
  const heir = heirs.find((each) => each.dataset.focus === held.dataset.focus);
  (heir ?? element.closest("[tabindex]"))?.focus({ preventScroll: true });
}

let lastId = 0;
export const newId = () => `e${++lastId}`;

export const button = (label, onclick, style = "plain") =>
  h(`button.button.${style}`, { type: "button", onclick }, label);

export const notice = (tone, heading, ...content) =>
  h(
    `div.notice.${tone}`,
    { role: tone === "info" ? "status" : "alert", tabindex: -1 },
    h("strong", heading),
    content,
  );

/** Escape calls the dialog's `dismiss()`, which closes it unless it is replaced. */
export function openDialog(heading, ...content) {
  const id = newId();
  const dialog = h("dialog", { "aria-labelledby": id }, h("h2", { id }, heading), content);
  dialog.dismiss = () => dialog.close();
  const dismiss = (event) => {
    event.preventDefault();
    dialog.dismiss();
  };
  // Browsers let a page refuse `cancel` only once in a row, but the key every time.
  dialog.addEventListener("keydown", (event) => {
    if (event.key === "Escape" && !event.defaultPrevented && !event.isComposing) dismiss(event);
  });
  dialog.addEventListener("cancel", (event) => event.target === dialog && dismiss(event));
  dialog.addEventListener("close", () => dialog.remove());
  document.body.append(dialog);
  dialog.showModal();
  return dialog;
}

/** Asks before a step that cannot be undone. The focus starts on the way out. */
export function askToConfirm(heading, text, { confirm, cancel = "Cancel", proceed }) {
  const agree = () => {
    dialog.close();
    proceed();
  };
  const decline = button(cancel, () => dialog.close());
  const dialog = openDialog(
    heading,
    h("div.stack", h("p.text", text), h("div.buttons", button(confirm, agree, "destroy"), decline)),
  );
  decline.focus();
}

export function toast(text) {
  const message = h("div.toast", text);
  fill(document.getElementById("toasts"), message);
  setTimeout(() => message.remove(), 5000);
}

const FLASH_KEY = "nefertari.toast";

/** Load another page, or this one again, and say something there. */
export function navigateWithFlash(url, text) {
  withStorage("sessionStorage", (storage) => storage.setItem(FLASH_KEY, text));
  if (url === null) location.reload();
  else location.replace(url);
}

export function showFlashMessage() {
  withStorage("sessionStorage", (storage) => {
    const text = storage.getItem(FLASH_KEY);
    storage.removeItem(FLASH_KEY);
    if (text) toast(text);
  });
}

export function withStorage(name, use) {
  try {
    use(window[name]);
  } catch (error) {
    if (!(error instanceof DOMException)) throw error; // storage may be switched off
  }
}

export function setTitle(...parts) {
  document.title = parts.filter(Boolean).join(" · ");
}

/** Runs only the last of a quick series of calls. */
export function debounced(run, milliseconds) {
  let timer;
  const schedule = () => {
    clearTimeout(timer);
    timer = setTimeout(run, milliseconds);
  };
  return Object.assign(schedule, { cancel: () => clearTimeout(timer) });
}
