import { canonicalizeJson, createFetch } from "/ash.js";
import { watch, wire } from "/wire.js";

const PATH = "/api/orders";
const element = (id) => document.getElementById(id);
const cell = (tag, textContent) => Object.assign(document.createElement(tag), { textContent });
const signedFetch = createFetch({ fetch: wire });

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
  for (const id of ["send", "tamper", "lose"]) element(id).disabled = busy || canonical === null;
  element("replay").disabled = busy || lastAccepted === null;
}

/**
 * Changes the first number of an order. An order with no number is wrapped in a list.
 * @param {string} body
 * @returns {import("./wire.js").Change}
 */
function tamperWith(body) {
  const found = /[1-9][\d.]*/.exec(body);
  if (!found) return { before: "", text: `[${body}]`, after: "", summary: "it was wrapped in a list" };
  const { 0: number, index } = found;
  const text = (number[0] === "9" ? "1" : "9") + number.slice(1);
  const [before, after] = [body.slice(0, index), body.slice(index + number.length)];
  return { before, text, after, summary: `${number} became ${text}` };
}

function send() {
  const headers = { "content-type": "application/json" };
  const ash = { books: element("books").checked };
  return signedFetch(PATH, { method: "POST", headers, body: element("order").value, ash });
}

const replay = () => wire(PATH, { method: "POST", headers: lastAccepted.headers, body: lastAccepted.body });

function showVerdict(accepted, status, reason, detail = "") {
  element("verdict").className = accepted ? "accepted" : "refused";
  element("status").textContent = status;
  element("reason").textContent = reason;
  element("detail").textContent = detail;
}

/** @param {import("./wire.js").Trip} trip */
function describe({ status, isLost, hasKeptAnswer }) {
  if (isLost) return `${status}, lost on the way back`;
  return hasKeptAnswer ? `${status}, with the first answer, encrypted for its signer` : `${status}`;
}

/** @param {import("./wire.js").Trip[]} trips */
function showTrips(trips) {
  const signed = trips.at(-1);
  element("count").textContent = trips.length === 1 ? "1 round trip" : `${trips.length} round trips`;
  element("trips").replaceChildren(...trips.map((trip) => cell("li", `POST ${trip.path} \u2192 ${describe(trip)}`)));
  const headers = signed.headers.filter(([name]) => name.startsWith("x-ash-"));
  element("headers").replaceChildren(...headers.flatMap(([name, value]) => [cell("dt", name), cell("dd", value)]));
  const { body, change } = signed;
  element("sent").replaceChildren(...(change ? [change.before, cell("mark", change.text), change.after] : [body]));
}

/** @param {import("./wire.js").Trip} trip The request that was refused. */
function explainRefusal({ change, hasKeptAnswer }) {
  if (change) return `The order was changed after it was signed: ${change.summary}. The handler did not run.`;
  if (!hasKeptAnswer) return "The handler did not run for this request.";
  return "The handler did not run again. The replayer cannot read the first answer: only the signer has its key.";
}

/**
 * @param {Response & { replayed?: boolean }} response
 * @param {import("./wire.js").Trip[]} trips
 */
async function showResponse(response, trips) {
  const text = await response.text();
  const answer = `This is the answer of run ${response.headers.get("x-run")}: ${text}.`;
  if (response.replayed) {
    const how = "The client sent the same request again, and the handler did not run twice.";
    showVerdict(true, `${response.status} Answer recovered`, `${how} ${answer}`);
  } else if (response.ok) {
    showVerdict(true, "200 Accepted", answer);
  } else {
    const refusal = JSON.parse(text);
    showVerdict(
      false,
      `${response.status} ${refusal.error}`,
      explainRefusal(trips.at(-1)),
      `The server says: ${refusal.message}`,
    );
  }
}

/**
 * @param {string} id
 * @param {() => Promise<Response>} call
 * @param {import("./wire.js").Faults} [faults]
 */
function onClick(id, call, faults) {
  element(id).addEventListener("click", async () => {
    busy = true;
    refresh();
    const trips = watch(faults);
    try {
      await showResponse(await call(), trips);
    } catch (error) {
      showVerdict(false, error.name === "AshError" ? "Not sent" : "No answer", error.message);
    }
    const wasSent = trips.at(-1)?.path === PATH;
    element("request").hidden = !wasSent;
    if (wasSent) showTrips(trips);
    lastAccepted = trips.find(({ path, status }) => path === PATH && status === 200) ?? lastAccepted;
    busy = false;
    refresh();
    element(id).focus({ preventScroll: true });
    element("verdict").scrollIntoView({ block: "nearest" });
  });
}

onClick("send", send);
onClick("replay", replay);
onClick("tamper", send, { alter: tamperWith });
onClick("lose", send, { loseAnswer: true });
element("order").addEventListener("input", refresh);
element("order").value = await (await fetch("/order.json")).text();
refresh();
