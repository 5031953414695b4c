// What the page shows. Strings become text here, and never markup.

/** @import { Customer, Order, Product } from "./api.js" */

/**
 * @typedef {object} Notice
 * @property {string} text
 * @property {"working" | "failed"} [kind]
 * @property {() => void} [retry] Shown as a "Try again" button.
 */

/** @param {Notice} notice */
export function showNotice({ text, kind, retry }) {
  Object.assign(element("status", HTMLElement), { textContent: text, className: kind ?? "" });
  Object.assign(element("retry", HTMLElement), { hidden: !retry, onclick: retry ?? null });
  element("controls", HTMLFieldSetElement).disabled = kind === "working";
}

/**
 * Shows an empty account, or else the sign-in form. Nothing of the last customer's stays in the page.
 * @param {Customer | null} customer
 */
export function showCustomer(customer) {
  element("customer", HTMLElement).textContent = customer?.name ?? "";
  for (const id of ["orders", "calls"]) element(id, HTMLElement).replaceChildren();
  showPicture(new Blob());
  element("account", HTMLElement).hidden = !customer;
  element("sign-in", HTMLElement).hidden = Boolean(customer);
  element("sign-in", HTMLFormElement).reset();
}

/**
 * @param {Product[]} products
 * @param {(product: Product) => void} buy
 */
export function showProducts(products, buy) {
  const rows = products.map((product) =>
    row(product.name, price(product), [button("Buy", product.name, () => buy(product))]),
  );
  element("products", HTMLElement).replaceChildren(...rows);
}

/**
 * @param {Order[]} orders
 * @param {(order: Order) => void} pay
 * @param {(order: Order) => void} cancel
 */
export function showOrders(orders, pay, cancel) {
  const rows = orders.map((order) => {
    const { number, product, state } = order;
    const choices = [
      button("Pay", `order ${number}`, () => pay(order)),
      button("Cancel", `order ${number}`, () => cancel(order)),
    ];
    return row(`${number}. ${product.name}`, price(product), state === "Unpaid" ? choices : state);
  });
  element("orders", HTMLElement).replaceChildren(...rows);
}

/** @param {Blob} bytes Empty if the customer has no picture. */
export function showPicture(bytes) {
  const picture = element("picture", HTMLImageElement);
  URL.revokeObjectURL(picture.src);
  picture.hidden = bytes.size === 0;
  picture.src = URL.createObjectURL(bytes);
}

/**
 * @param {string} name
 * @param {import("./ash.js").FetchResponse} response
 */
export function logCall(name, { status, replayed, receipt, roundTrips }) {
  const source = !receipt ? "none" : receipt.contextId.startsWith("ashb_") ? "from a book" : "fetched";
  const outcome = replayed ? `${status}, given again` : `${status}`;
  element("calls", HTMLElement).prepend(row(name, outcome, source, `${roundTrips ?? ""}`));
}

/**
 * @template {HTMLElement} T
 * @param {string} id
 * @param {new () => T} type
 */
export function element(id, type) {
  const found = document.getElementById(id);
  if (found instanceof type) return found;
  throw new Error(`the page has no ${type.name} #${id}`);
}

/** @type {(verb: string, subject: string, onclick: () => void) => HTMLElement} */
const button = (verb, subject, onclick) =>
  Object.assign(document.createElement("button"), { textContent: verb, ariaLabel: `${verb} ${subject}`, onclick });

/** @param {(string | Node[])[]} cells */
function row(...cells) {
  const tableRow = document.createElement("tr");
  for (const cell of cells) tableRow.insertCell().append(...[cell].flat());
  return tableRow;
}

/** @param {Product} product */
const price = ({ cents }) => (cents / 100).toLocaleString("en", { style: "currency", currency: "EUR" });
