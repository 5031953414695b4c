import { createFetch } from "ash-web";
import { session } from "./session.js";

const signedFetch = createFetch();
const open = () => caches.open(`outbox of ${session.user}`);

export async function enqueue(url, fields) {
  const key = crypto.randomUUID();
  const body = JSON.stringify({ ...fields, key });
  await (await open()).put(`/outbox/${key}`, Response.json({ url, body }));
}

export async function flush(onAnswer) {
  const headers = { authorization: `Bearer ${session.token}`, "content-type": "application/json" };
  const outbox = await open();
  for (const entry of await outbox.keys()) {
    const saved = await (await outbox.match(entry))?.json();
    if (!saved) continue;
    const ash = { idempotent: true, settleWithin: 3000 };
    const response = await signedFetch(saved.url, { method: "POST", headers, body: saved.body, ash });
    const isAnswer = response.ok || (response.headers.has("x-ash-verified") && response.status < 500);
    if (!isAnswer) throw new Error(`the outbox is held up by a ${response.status}`);
    await onAnswer(response);
    await outbox.delete(entry);
  }
}
