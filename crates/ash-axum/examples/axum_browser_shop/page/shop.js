// What a customer can do. Each action is safe to repeat, so after a failure the page offers to try it again.

/** @import { Call, Customer, Order, Product } from "./api.js" */
/** @import { Notice } from "./view.js" */
import { Busy, callsFor, Declined, NotSignedIn, session } from "./api.js";
import { element, showCustomer, showNotice, showOrders, showPicture, showProducts } from "./view.js";

/** @typedef {(signal: AbortSignal) => Promise<Notice>} Action */

const TIME_LIMIT_MS = 15_000;
const DOUBLE_CLICK_MS = 500;
const MAX_PICTURE_BYTES = 1024 * 1024;

/** @type {Customer | null} The customer whom the page shows. */
let shown = null;
/** @type {AbortController | undefined} Stops the action that is running. */
let running;
/** @type {{ customer: Customer, resume: () => void } | undefined} An action that waits for its customer to sign in. */
let waiting;

/**
 * Runs an action under a time limit, and says how it went. It replaces any action that is still running.
 * @param {string} progress
 * @param {Action} action
 */
async function perform(progress, action) {
  running?.abort();
  running = new AbortController();
  const replaced = running.signal;
  const signal = AbortSignal.any([replaced, AbortSignal.timeout(TIME_LIMIT_MS)]);
  const retry = () => perform(progress, action);

  showNotice({ text: progress, kind: "working" });
  const notice = await action(signal)
    .catch((error) => (error instanceof NotSignedIn ? recoverSession(signal, retry) : Promise.reject(error)))
    .catch((error) => explain(error, retry));
  if (replaced.aborted) return;
  running = undefined;
  showNotice(notice);
}

/** @type {(error: unknown, retry: () => void) => Notice} */
function explain(error, retry) {
  if (error instanceof Declined) return { text: error.message, kind: "failed" };
  if (error instanceof Busy) return { text: error.message, kind: "failed", retry };
  console.error(error);
  return { text: "The shop did not answer. It is safe to try again: nothing is done twice.", kind: "failed", retry };
}

/**
 * Performs a change in the name of the customer who asked for it, and then shows the account again.
 * @param {string} progress
 * @param {(call: Call, customer: Customer) => Promise<string>} change
 */
function changeAccount(progress, change) {
  const customer = shown;
  if (!customer) return;
  // The buttons stay disabled for this long, so that a double click is one click however fast the shop is.
  const doubleClick = new Promise((resolve) => setTimeout(resolve, DOUBLE_CLICK_MS));

  perform(progress, async (signal) => {
    const call = callsFor(customer, signal);
    const text = await change(call, customer).finally(() => doubleClick);
    try {
      await loadAccount(call);
      return { text };
    } catch {
      // The change has been made. To report a failure now would invite a second purchase.
      return { text: `${text} Your orders and picture could not be refreshed.`, retry: openShop };
    }
  });
}

/**
 * Where this tab keeps the key of a purchase until the customer has been told its result. Until then,
 * pressing Buy again continues the same purchase, also after a reload.
 * @type {(customer: Customer, product: Product) => string}
 */
const keyName = (customer, product) => `purchase ${customer.id} ${product.name}`;

/** @type {(customer: Customer, order: Order) => void} */
function forgetKey(customer, { product, key }) {
  if (sessionStorage[keyName(customer, product)] === key) sessionStorage.removeItem(keyName(customer, product));
}

/** @type {(call: Call, customer: Customer, product: Product) => Promise<string>} */
async function buy(call, customer, product) {
  sessionStorage[keyName(customer, product)] ??= crypto.randomUUID();
  const key = sessionStorage[keyName(customer, product)];
  /** @type {Order} */
  const order = await (await call("POST", "/api/orders", { key, product: product.name })).json();
  if (order.state === "Unpaid") return pay(call, customer, { ...order, product });

  forgetKey(customer, order);
  if (order.state === "Cancelled") return buy(call, customer, product);
  return `Your earlier purchase of ${product.name} went through. You were not charged again.`;
}

/** @type {(call: Call, customer: Customer, order: Order) => Promise<string>} */
async function pay(call, customer, order) {
  await call("POST", "/api/payments", { order: order.number, cents: order.product.cents });
  forgetKey(customer, order);
  return `You bought: ${order.product.name}.`;
}

/** @type {(call: Call, order: Order) => Promise<string>} */
async function cancel(call, order) {
  await call("POST", "/api/cancellations", { order: order.number });
  return `Order ${order.number} is cancelled.`;
}

/** @type {(call: Call, file: File) => Promise<string>} */
async function upload(call, file) {
  if (file.size > MAX_PICTURE_BYTES) throw new Declined("That file is larger than 1 MiB.");
  // The server checks only a picture's first bytes. Decoding it also finds one that is damaged.
  await createImageBitmap(file).catch(() => Promise.reject(new Declined("That file is not a PNG or JPEG picture.")));
  await call("PUT", "/api/picture", file);
  return "Your picture is saved.";
}

/** @param {Call} call */
async function loadAccount(call) {
  showOrders(
    await (await call("GET", "/api/orders")).json(),
    (order) => changeAccount("Paying…", (call, customer) => pay(call, customer, order)),
    (order) => changeAccount("Cancelling…", (call) => cancel(call, order)),
  );
  // An `<img>` cannot sign its request, so the script fetches the bytes.
  showPicture(await (await call("GET", "/api/picture")).blob());
}

/** @type {(customer: Customer | null, signal: AbortSignal) => Promise<Notice>} */
async function enter(customer, signal) {
  shown = customer;
  showCustomer(customer);
  if (!customer) return { text: "You are signed out." };

  const call = callsFor(customer, signal);
  showProducts(await (await call("GET", "/api/products")).json(), (product) =>
    changeAccount(`Buying ${product.name}…`, (call, buyer) => buy(call, buyer, product)),
  );
  await loadAccount(call);
  return { text: `Welcome, ${customer.name}.` };
}

/**
 * Follows a 401. The action may go on once its own customer has signed in again, and never for another.
 * @type {(signal: AbortSignal, resume: () => void) => Promise<Notice>}
 */
async function recoverSession(signal, resume) {
  const [before, now] = [shown, await session("GET", signal)];
  if (now?.id === before?.id) throw new Error("the shop answered 401 to a current session");
  waiting = before && !now ? { customer: before, resume } : undefined;
  // The account has changed hands, so a failure from here on must not offer to retry the action.
  const entered = await enter(now, signal).catch((error) => explain(error, openShop));
  const text = now
    ? `${now.name} has signed in from another tab. Nothing was done in their name.`
    : "Your sign-in has expired. Sign in to go on.";
  return { text, kind: "failed", retry: entered.retry };
}

/** @type {(name: string, signal: AbortSignal) => Promise<Notice>} */
async function signIn(name, signal) {
  const customer = await session("POST", signal, { name });
  const welcome = await enter(customer, signal);
  const interrupted = waiting;
  waiting = undefined;
  if (!interrupted) return welcome;
  if (interrupted.customer.id === customer?.id) interrupted.resume();
  // A resumed action has replaced this one, and shows its own notice.
  return { text: `${welcome.text} What the last customer began was not continued.` };
}

function openShop() {
  perform("Loading…", async (signal) => enter(await session("GET", signal), signal));
}

element("sign-in", HTMLElement).onsubmit = (event) => {
  event.preventDefault();
  const name = element("name", HTMLInputElement).value;
  perform("Signing in…", (signal) => signIn(name, signal));
};
element("sign-out", HTMLElement).onclick = () => {
  waiting = undefined;
  const warning = running ? " What you were waiting for may still go through." : "";
  perform("Signing out…", async (signal) => {
    const { text } = await enter(await session("DELETE", signal), signal);
    return { text: text + warning };
  });
};
element("upload", HTMLElement).onchange = () => {
  const input = element("upload", HTMLInputElement);
  const file = input.files?.[0];
  input.value = "";
  if (file) changeAccount("Saving your picture…", (call) => upload(call, file));
};
openShop();
