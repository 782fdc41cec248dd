// What the server said of this URL and this caller.

import { parse, record } from "./json.js";

export const page = JSON.parse(document.getElementById("page").textContent);

const models = record(Object.entries(page.models ?? {}));
for (const field of Object.values(models).flatMap((model) => model.fields ?? [])) {
  field.choices &&= parse(field.choices);
}

export const modelNamed = (name) => models[name];

/** The models that this URL serves: none for a view that has no model, or several at once. */
export const servedModels = (page.types ?? []).map(modelNamed);

/** How many rows one request gives this caller at most. */
export const MOST_ROWS = Math.min(page.max_limit, page.public_limit ?? Infinity);

export const may = (action) => page.actions?.includes(action) ?? false;

export const fieldOf = (model, name) => model?.fields?.find((field) => field.name === name);

/** The last segment of the path, such as the name of the collection. */
export function placeName() {
  const segment = location.pathname.split("/").filter(Boolean).pop() ?? "";
  try {
    return decodeURIComponent(segment);
  } catch {
    return segment;
  }
}
