// What a user of openapi-fetch writes. It must compile with no casts.
import createClient from "openapi-fetch";
import type { components, paths } from "./api";
import type * as exact from "./exact";

const client = createClient<paths>();
const path = { id: 1 };

export async function books(): Promise<string[]> {
  const { data: page } = await client.GET("/books", { params: { query: { _search: "dune" } } });
  const { data: item } = await client.GET("/books/{id}", { params: { path } });
  const { data: made, error } = await client.POST("/books", { body: { title: "Dune" } });
  const { data: changed } = await client.PATCH("/books/{id}", {
    params: { path },
    body: { copies: 2 },
  });
  if (!page || !item || !made || !changed) throw new Error(error?.errors[0].description);
  const whole: components["schemas"]["Book"] = item;
  const total: number = page.total;
  const isMine: boolean = whole.is_mine;
  // @ts-expect-error: the title is required
  await client.POST("/books", { body: { copies: total } });
  // @ts-expect-error: there is no such field
  item.titel;
  return isMine ? [page.data[0].title, item.title, made.title ?? "", changed.title] : [];
}

export async function wrapped(): Promise<string[]> {
  const { data: page } = await client.GET("/volumes");
  const { data: made } = await client.POST("/volumes", { body: { volume: { title: "Dune" } } });
  return page && made ? [page.volumes[0].title, made.volume.title] : [];
}

export async function create(): Promise<exact.components["schemas"]["Book"] | undefined> {
  return (await createClient<exact.paths>().POST("/books", { body: { title: "Dune" } })).data;
}
