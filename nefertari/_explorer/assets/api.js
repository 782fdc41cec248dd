// Requests to the JSON API.

import { h, notice } from "./dom.js";
import { isObject, parse, record, stringify } from "./json.js";
import { page } from "./page.js";

/** `data` is undefined if the body is not JSON. Status 0 means that no answer came. */
export function answerOf({ status, text, etag = null, headers = null }) {
  let data;
  try {
    data = parse(text);
  } catch {
    data = undefined;
  }
  return { status, ok: status >= 200 && status < 300, text, data, etag, headers };
}

/** Pages work on the standard JSON. `isOwnFormat` asks for what the app's clients get. */
export async function call(url, { method = "GET", body, headers = {}, signal, isOwnFormat } = {}) {
  const isJson = body !== undefined && !(body instanceof FormData || body instanceof Blob);
  try {
    const response = await fetch(url, {
      method,
      body: isJson ? stringify(body) : body,
      cache: "no-store",
      signal,
      headers: {
        Accept: "application/json",
        ...(!isOwnFormat && { "X-Wire-Format": "standard" }),
        ...(isJson && { "Content-Type": "application/json" }),
        ...headers,
      },
    });
    return answerOf({
      status: response.status,
      text: await response.text(),
      etag: response.headers.get("ETag"),
      headers: response.headers,
    });
  } catch {
    return answerOf({ status: 0, text: "" });
  }
}

export function withQuery(path, params) {
  // Commas and colons need no escaping in a query, and read better without.
  const query = String(new URLSearchParams(params)).replace(/%2C/g, ",").replace(/%3A/g, ":");
  return query ? `${path}?${query}` : path;
}

/** The same path on this origin. Behind a proxy the API may name another; data may name any. */
export function localUrl(url) {
  try {
    const { protocol, pathname, search } = new URL(url, location.href);
    return /^https?:$/.test(protocol) ? location.origin + pathname + search : null;
  } catch {
    return null;
  }
}

/** The `errors` of a refusal, as `{name, description}`. */
export function problemsOf(answer) {
  const errors = answer.data?.errors;
  return Array.isArray(errors) ? errors.filter(isObject) : [];
}

export function messageOf(answer) {
  if (answer.status === 0) return "The server did not answer. Check the connection and try again.";
  const { message, explanation } = isObject(answer.data) ? answer.data : {};
  return String(message ?? explanation ?? `The server answered with status ${answer.status}.`);
}

export function failureNotice(answer, ...more) {
  const title = answer.data?.title ?? "Error";
  return notice(
    "error",
    answer.status ? `${answer.status} ${title}` : "No answer",
    h("p", messageOf(answer)),
    answer.status >= 500 && answer.data?.request_id && h("p", `Request ${answer.data.request_id}`),
    more,
  );
}

/** The rows of a collection's answer, or null if it has none. */
export function rowsOf({ ok, data }) {
  return ok && Array.isArray(data?.data) && data.data.every(isObject) ? data.data : null;
}

/**
 * Write these values, of which some may be files. With `etag`, the answer is a 412 if the item has
 * changed since it was read.
 */
export function write(url, method, values, { etag, isMergePatch } = {}) {
  const headers = {
    ...(etag && { "If-Match": etag }),
    ...(isMergePatch && { "Content-Type": "application/merge-patch+json" }),
  };
  const entries = Object.entries(values ?? {});
  const files = entries.filter(([, value]) => value instanceof File);
  if (!files.length) return call(url, { method, body: values, headers });
  const body = new FormData();
  body.append("_json", stringify(record(entries.filter((entry) => !files.includes(entry)))));
  for (const [name, file] of files) body.append(name, file);
  return call(url, { method, body, headers });
}

export const firstAnswer = page.answer && answerOf(page.answer);
