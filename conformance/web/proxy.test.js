// `ash proxy` with Playwright as its caller, and with Chromium as the web page that it must refuse.
// ASH and REFERENCE_SERVER are the paths of the binaries.

import assert from "node:assert/strict";
import { test } from "node:test";
import { request } from "playwright-core";

import { openPage } from "./browser.js";
import { serve, startServer } from "./server.js";

const startProxy = (t, upstream, ...flags) =>
  startServer(t, process.env.ASH, "proxy", "--listen", "127.0.0.1:0", "--upstream", upstream, ...flags);

for (const framework of ["axum", "actix"]) {
  test(`Playwright's request calls a protected API on ${framework}`, async (t) => {
    const flags = ["--framework", framework, "--books", "--answers", "--raw-bodies"];
    const upstream = await startServer(t, process.env.REFERENCE_SERVER, ...flags);
    const api = await request.newContext({ baseURL: await startProxy(t, upstream) });
    t.after(() => api.dispose());
    const echo = async (options) => {
      const response = await api.post("/api/echo", options);
      assert.equal(response.status(), 200, await response.text());
      return response.body();
    };

    assert.equal((await api.post(`${upstream}/api/echo`)).status(), 483);
    assert.equal(`${await echo({ data: { b: "é", a: 1 }, params: { q: "x y" } })}`, '{"b":"é","a":1}');
    assert.equal(`${await echo({ form: { b: "x y", a: 1 } })}`, "b=x%20y&a=1");
    const buffer = Buffer.from(Array.from({ length: 300_000 }, (_, index) => index % 256));
    assert.ok((await echo({ data: buffer })).equals(buffer));
    assert.ok(
      (await echo({ multipart: { photo: { name: "a.png", mimeType: "image/png", buffer } } })).includes(buffer),
    );

    const tooLarge = await api.post("/api/echo", { data: Buffer.alloc(11 * 1024 * 1024) });
    assert.deepEqual([tooLarge.status(), (await tooLarge.json()).mayHaveRun], [413, false]);

    const work = await api.post("/api/work?status=503");
    assert.deepEqual([work.status(), (await work.json()).run], [503, 1]);
    const [cookie] = (await api.storageState()).cookies;
    assert.deepEqual([cookie.name, cookie.value], ["run", "1"]);
    assert.equal((await api.get("/api/work")).status(), 201);
  });
}

test("a page in Chromium reaches the upstream only if it comes from loopback", async (t) => {
  const reached = [];
  const upstream = await serve(t, (request, response) => {
    reached.push(request.url);
    response.writeHead(200, { "access-control-allow-origin": "*" }).end();
  });
  const proxy = await startProxy(t, upstream, "--sign", "POST /signed");
  const site = await serve(t, (_, response) => response.writeHead(200, { "content-type": "text/html" }).end("page"));
  // Chromium resolves this name to loopback by itself, as an attacker's DNS would.
  const foreign = (url) => url.replace("127.0.0.1", "page.localhost");
  const { page } = await openPage(t, foreign(site));
  const tryEveryWay = () =>
    page.evaluate(async (proxy) => {
      const image = Object.assign(new Image(), { src: `${proxy}/image`, referrerPolicy: "no-referrer" });
      await Promise.allSettled([
        image.decode(),
        fetch(`${proxy}/read`),
        fetch(`${proxy}/blind-read`, { mode: "no-cors" }),
        fetch(`${proxy}/write`, { method: "POST", mode: "no-cors", referrerPolicy: "no-referrer" }),
      ]);
    }, proxy);

  await tryEveryWay();
  assert.equal((await page.goto(foreign(proxy))).status(), 403);
  assert.deepEqual(reached, []);

  await page.goto(site);
  await tryEveryWay();
  assert.ok(
    ["/image", "/read", "/blind-read"].every((path) => reached.includes(path)),
    `${reached}`,
  );
});
