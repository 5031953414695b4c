// Headless Chromium. The variable CHROMIUM may name the browser.

import { execFileSync } from "node:child_process";
import { chromium } from "playwright-core";

/** Starts a browser for as long as the test runs. */
export async function launchBrowser(test) {
  const executablePath = process.env.CHROMIUM ?? execFileSync("which", ["chromium"], { encoding: "utf8" }).trim();
  const browser = await chromium.launch({ executablePath, args: ["--disable-quic"] });
  test.after(() => browser.close());
  return browser;
}

/** Opens a page with no cookies and an empty cache. `errors` collects what its scripts throw. */
export async function openTab(test, browser, url) {
  const page = await browser.newPage({ viewport: { width: 1200, height: 800 } });
  test.after(() => page.close());
  const errors = [];
  page.on("pageerror", (error) => errors.push(error));
  await page.goto(url);
  return { page, errors };
}

/** Opens a page in a browser of its own. */
export const openPage = async (test, url) => openTab(test, await launchBrowser(test), url);

/** The viewport of a small phone. */
export const PHONE = { width: 360, height: 640 };

/** Saves a picture of the page, if SCREENSHOTS names a folder. */
export async function screenshot(page, name) {
  if (process.env.SCREENSHOTS) await page.screenshot({ path: `${process.env.SCREENSHOTS}/${name}.png` });
}
