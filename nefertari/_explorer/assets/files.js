// Files: how a stored one is shown, and the control that uploads one.

import { localUrl } from "./api.js";
import { button, fill, h } from "./dom.js";
import { Unreadable } from "./field.js";

/** What the API serves inline. Anything else, SVG included, could hold a script. */
const IMAGE = /^image\/(png|jpeg|gif|webp|avif)$/;
const UNITS = ["bytes", "kB", "MB", "GB", "TB"];

function sizeText(size) {
  const power = Math.min(Math.floor((String(size).length - 1) / 3), UNITS.length - 1);
  return `${Number((Number(size) / 1000 ** power).toFixed(1))} ${UNITS[power]}`;
}

function preview(src) {
  const onerror = ({ target }) => target.remove();
  return h("img.preview", { src, alt: "", loading: "lazy", onerror });
}

const caption = ({ name, size }) => [h("bdi", name), " ", h("span.muted", sizeText(size))];

/** A stored file, or one that was chosen and is not sent yet. `brief` is for a table's cell. */
export function showFile(file, brief) {
  const href = typeof file.url === "string" && localUrl(file.url);
  if (!href) return h("span.file", h("span", caption(file)));
  return h(
    brief ? "a.file.brief" : "a.file",
    { href, target: "_blank", rel: "noopener", title: file.name },
    IMAGE.test(file.content_type) && preview(href),
    h("span", caption(file)),
  );
}

/** `read()` gives a `File`, or null to remove the stored one. */
export function uploadControl(field, stored) {
  const input = h("input", { type: "file", accept: field.content_types.join() || null });
  const current = h("div.upload-state", { "aria-live": "polite" });
  let isRemoved = false;
  let localCopy = null;
  let choices = 0;
  const reset = (label, removes) =>
    button(
      label,
      () => {
        [input.value, isRemoved] = ["", removes];
        draw();
        input.focus();
      },
      "small",
    );
  const draw = () => {
    const [file] = input.files;
    if (localCopy) URL.revokeObjectURL(localCopy);
    localCopy = file && IMAGE.test(file.type) ? URL.createObjectURL(file) : null;
    if (file) {
      const chosen = h("span.file", localCopy && preview(localCopy), h("span", caption(file)));
      fill(current, chosen, reset("Undo", false));
    } else if (isRemoved) {
      fill(current, h("span.muted", h("bdi", stored.name), " will be removed"), reset("Undo", false));
    } else {
      fill(current, stored && [showFile(stored), !field.is_required && reset("Remove", true)]);
    }
  };
  input.addEventListener("change", () => {
    choices++;
    draw();
  });
  const read = () => {
    const [file = null] = input.files;
    // A server that refuses a large body may hang up before the browser can read why.
    if (file && file.size > field.max_size)
      throw new Unreadable(`is too large: the limit is ${sizeText(field.max_size)}`);
    return file;
  };
  draw();
  return {
    element: input,
    frame: h("div.upload", current, input),
    read,
    state: () => (input.files.length ? `file ${choices}` : isRemoved ? "removed" : ""),
    hint: [field.content_types.join(", "), `up to ${sizeText(field.max_size)}`]
      .filter(Boolean)
      .join(" · "),
  };
}
