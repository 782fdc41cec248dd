// The controls of a relationship: a combobox that searches as one types, and shows names.

import { button, debounced, fill, h, newId } from "./dom.js";
import { Unreadable } from "./field.js";
import { Exact, isNumberText, isObject } from "./json.js";
import { couldBeKey, folded, lookupFor } from "./lookup.js";
import { keyOf, relatedLabel, rememberTitles, withTitle } from "./names.js";
import { modelNamed } from "./page.js";
import { counted } from "./values.js";

const TYPING_PAUSE = 120;
const CHIPS_AT_A_TIME = 30;

export function relationshipControl(field, given) {
  const members = [given ?? []].flat();
  rememberTitles(members.filter(isObject));
  const keys = members.map(keyOf);
  const control = field.many ? toMany(field, keys) : toOne(field, keys[0] ?? null);
  const { name, list_url: isListed } = modelNamed(field.target);
  const hints = [
    !isListed && `type the key of any ${name} that is not offered`,
    given !== undefined && field.may_hide && field.many && "links that you cannot see are kept",
  ];
  return { ...control, hint: hints.filter(Boolean).join(" · ") };
}

const asJson = (field, key) => (field.is_number && isNumberText(key) ? new Exact(key) : key);

function toOne(field, held) {
  let key = null;
  const choose = (chosen) => {
    input.value = key = chosen;
    clear.hidden = key === null;
    if (key !== null) withTitle(field, key, (title) => key === chosen && (input.value = title));
  };
  const box = new Combobox(field, { isChosen: (other) => other === key, choose });
  const { input } = box;
  const clear = crossButton("Clear", () => {
    choose(null);
    box.close();
    input.focus();
  });
  /** Text that was typed and left stands for the one row that has it as its name or key. */
  const meant = () => {
    const text = input.value.trim();
    const named = box.matchesOf(text).filter(({ title }) => title && folded(title) === folded(text));
    return named.length === 1 ? named[0] : box.matchesOf(text).find((each) => each.key === text);
  };
  input.addEventListener("input", () => {
    key = null;
    clear.hidden = input.value === "";
  });
  input.addEventListener("focus", () => input.select());
  input.addEventListener("blur", () => key === null && meant() && choose(meant().key));
  const read = () => {
    const text = input.value.trim();
    if (key === null && text === "") return null;
    if (key === null && !meant() && !couldBeKey(field, text)) throw notChosen(text);
    return asJson(field, key ?? meant()?.key ?? text);
  };
  choose(held);
  box.anchor.append(clear);
  return { element: input, frame: box.element, read, state: () => key ?? input.value.trim() };
}

const notChosen = (text) =>
  new Unreadable(`has “${text}” typed in: choose from the list, or clear the text`);

/** It starts with every key that the item showed, so one whose row cannot be read is kept too. */
function toMany(field, held) {
  const keys = new Set(held);
  const chips = h("ul.chosen", { "aria-label": "Chosen" });
  const footer = h("div.buttons");
  let shown = CHIPS_AT_A_TIME;
  const change = (news, act) => {
    act();
    draw();
    box.input.focus();
    box.announce(`${news}. ${counted(keys.size)} chosen.`);
  };
  const chip = (key) => {
    const label = relatedLabel(field, key);
    const remove = crossButton("Remove", () =>
      change(`Removed ${label.textContent}`, () => keys.delete(key)),
    );
    [remove.id, label.id] = [newId(), newId()];
    remove.setAttribute("aria-labelledby", `${remove.id} ${label.id}`);
    return h("li", label, remove);
  };
  const wasHeld = new Set(held);
  const draw = () => {
    // What was just added stays in sight, however many came before.
    const visible = [...keys].filter((key, at) => at < shown || !wasHeld.has(key));
    const rest = keys.size - visible.length;
    const showMore = () => {
      const firstNew = shown;
      shown *= 4;
      draw();
      chips.children[firstNew]?.querySelector("button").focus();
    };
    fill(chips, visible.map(chip));
    fill(
      footer,
      rest > 0 && button(`Show more (${counted(rest)} left)`, showMore, "link"),
      keys.size > 1 && button("Remove all", () => change("Removed all", () => keys.clear()), "link"),
    );
  };
  const choose = (key, title) => {
    box.input.value = "";
    if (keys.has(key)) change(`Removed ${title ?? key}`, () => keys.delete(key));
    else change(`Added ${title ?? key}`, () => keys.add(key));
  };
  const box = new Combobox(field, { isChosen: (key) => keys.has(key), choose });
  const typed = () => box.input.value.trim();
  const read = () => {
    if (typed()) throw notChosen(typed());
    return [...keys].map((key) => asJson(field, key));
  };
  draw();
  return {
    element: box.input,
    frame: h("div", chips, box.element, footer),
    read,
    state: () => JSON.stringify([[...keys].sort(), typed()]),
  };
}

const crossButton = (label, onclick) =>
  h("button.cross", { type: "button", "aria-label": label, title: label, onclick });

// In a dialog, a list that closed at the press would move the button away before the click.
addEventListener("mousedown", (event) => {
  if (event.target.closest?.("dialog:has([aria-expanded=true]) button")) event.preventDefault();
});

/** An input with a list of matches, after the WAI-ARIA pattern: the focus stays in the input. */
class Combobox {
  #found = { text: null, matches: [] };
  #active = -1;
  #turn = 0;
  #isWaiting = false;

  constructor(field, { isChosen, choose }) {
    Object.assign(this, { isChosen, choose, find: lookupFor(field) });
    this.list = h("ul", {
      id: newId(),
      role: "listbox",
      tabindex: -1,
      "aria-label": "Matches",
      "aria-multiselectable": field.many && "true",
    });
    this.note = h("p.muted");
    // A press in the list must not take the focus, which would close it before the click.
    const onmousedown = (event) => event.preventDefault();
    this.popup = h("div.matches", { hidden: true, onmousedown }, this.list, this.note);
    this.status = h("span.unseen", { role: "status" });
    this.searchSoon = debounced(() => this.#search(this.input.value), TYPING_PAUSE);
    this.input = h("input", {
      type: "text",
      role: "combobox",
      dir: "auto",
      placeholder: field.many ? "Search to add" : "Search",
      autocomplete: "off",
      autocapitalize: "none",
      spellcheck: "false",
      "aria-autocomplete": "list",
      "aria-expanded": "false",
      "aria-controls": this.list.id,
      oninput: () => this.#onInput(),
      onclick: () => this.popup.hidden && this.#open(),
      onblur: () => this.close(),
      onkeydown: (event) => this.#onKey(event),
    });
    this.anchor = h("div.combobox", this.input);
    this.element = h("div.picker", this.anchor, this.popup, this.status);
  }

  matchesOf(text) {
    return this.#found.text?.trim() === text ? this.#found.matches : [];
  }

  announce(text) {
    fill(this.status, text);
  }

  close() {
    this.#abandon();
    this.#isWaiting = false;
    this.popup.hidden = true;
    this.input.ariaExpanded = "false";
  }

  #abandon() {
    this.#turn++;
    this.searchSoon.cancel();
    this.#activate(-1);
  }

  #onInput() {
    this.#abandon();
    this.#isWaiting = true;
    this.isTyped = this.input.value !== "";
    this.searchSoon();
  }

  /** The name of the chosen row is no search, so the list then starts from the top. */
  #open() {
    return this.#search(this.isTyped ? this.input.value : "");
  }

  /** False if more was typed, or the list closed, before the answer came. */
  async #search(text) {
    this.#abandon();
    const turn = this.#turn;
    this.#isWaiting = true;
    const { matches, hasMore, failure } = await this.find(text);
    if (turn !== this.#turn) return false;
    this.#isWaiting = false;
    this.#found = { text, matches };
    const note = failure ?? (hasMore ? "Type more to see others" : !matches.length && "No matches");
    fill(this.list, matches.map(this.#option, this));
    fill(this.note, note);
    this.announce([matches.length > 0 && `${matches.length} shown`, note].filter(Boolean).join(". "));
    this.popup.hidden = false;
    this.input.ariaExpanded = "true";
    this.#activate(text.trim() && matches.length ? 0 : -1);
    this.popup.scrollIntoView({ block: "nearest" });
    return true;
  }

  #option({ key, title, isUnchecked }, at) {
    return h(
      "li",
      {
        id: `${this.list.id}-${at}`,
        role: "option",
        "aria-selected": String(this.isChosen(key)),
        onclick: () => this.#pick(at),
      },
      h("bdi", isUnchecked ? `Use the key “${key}”` : (title ?? key)),
      title && title !== key && [" ", h("bdi.key", key)],
    );
  }

  #activate(at) {
    this.list.querySelector(".active")?.classList.remove("active");
    const option = this.list.children[(this.#active = at)];
    if (!option) return this.input.removeAttribute("aria-activedescendant");
    option.classList.add("active");
    option.scrollIntoView({ block: "nearest" });
    this.input.setAttribute("aria-activedescendant", option.id);
  }

  #pick(at) {
    const { key, title } = this.#found.matches[at];
    this.isTyped = false;
    this.close();
    this.choose(key, title);
  }

  async #onKey(event) {
    const isInUse = !this.popup.hidden || this.#isWaiting;
    const step = { ArrowDown: 1, ArrowUp: -1 }[event.key];
    if (event.isComposing || !(step || (isInUse && ["Enter", "Escape"].includes(event.key)))) return;
    event.preventDefault();
    if (event.key === "Escape") return this.close();
    // The keys act on the matches of the whole text, never on those of its beginning.
    const wasOpen = isInUse && !this.#isWaiting;
    if (!wasOpen && !(await this.#open())) return;
    const count = this.#found.matches.length;
    if (!step) return this.#active >= 0 && this.#pick(this.#active);
    const from = this.#active < 0 && step < 0 ? 0 : this.#active;
    if (count && (wasOpen || this.#active < 0)) this.#activate((from + step + count) % count);
  }
}
