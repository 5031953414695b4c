import { canonicalizeJson, createAshHeaders } from "/ash.js";

const PATH = "/api/orders";
const element = (id) => document.getElementById(id);

let canonical = null;
let lastAccepted = null;
let busy = false;

function refresh() {
  try {
    canonical = canonicalizeJson(element("order").value);
    Object.assign(element("canonical"), { textContent: canonical, className: "" });
  } catch (error) {
    canonical = null;
    Object.assign(element("canonical"), { textContent: error.message, className: "refused" });
  }
  element("send").disabled = element("tamper").disabled = busy || canonical === null;
  element("replay").disabled = busy || lastAccepted === null;
}

const post = (path, body, headers) =>
  fetch(path, { method: "POST", body, headers: { "content-type": "application/json", ...headers } });

async function sign() {
  const body = element("order").value;
  const response = await post("/ash/context", JSON.stringify({ method: "POST", path: PATH }));
  const context = await response.json();
  if (!response.ok) throw new Error(context.message);
  return { body, headers: await createAshHeaders({ context, method: "POST", url: PATH, body }) };
}

/** The order with its first digit changed or, if that changes nothing, another document. */
function tamperWith({ body, headers }) {
  const changed = body.replace(/[1-9]/, (digit) => (digit === "9" ? "1" : "9"));
  return { headers, body: changed === body ? `[${body}]` : changed };
}

function showVerdict(accepted, status, reason) {
  element("verdict").className = accepted ? "accepted" : "refused";
  element("status").textContent = status;
  element("reason").textContent = reason;
}

async function deliver(request) {
  const cell = (tag, textContent) => Object.assign(document.createElement(tag), { textContent });
  const rows = Object.entries(request.headers).flatMap(([name, value]) => [cell("dt", name), cell("dd", value)]);
  element("headers").replaceChildren(...rows);
  element("sent").textContent = request.body;
  element("request").hidden = false;

  const response = await post(PATH, request.body, request.headers);
  if (response.ok) {
    lastAccepted = request;
    showVerdict(true, `${response.status} Accepted`, await response.text());
  } else {
    const refusal = await response.json();
    showVerdict(false, `${response.status} ${refusal.error}`, refusal.message);
  }
}

function onClick(id, makeRequest) {
  element(id).addEventListener("click", async () => {
    busy = true;
    refresh();
    try {
      await deliver(await makeRequest());
    } catch (error) {
      showVerdict(false, "Not sent", error.message);
    }
    busy = false;
    refresh();
    element(id).focus();
  });
}

onClick("send", sign);
onClick("replay", () => lastAccepted);
onClick("tamper", async () => tamperWith(await sign()));
element("order").addEventListener("input", refresh);
element("order").value = await (await fetch("/order.json")).text();
refresh();
