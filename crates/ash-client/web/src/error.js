// Why a call failed.

/** @import { OmittedAnswer } from "../ash.js" */
import { retryAfterOf } from "./clock.js";

export class AshError extends Error {
  /**
   * @param {string} code
   * @param {string} message
   * @param {Response & { answer?: OmittedAnswer }} [response]
   */
  constructor(code, message, response) {
    super(message);
    this.name = "AshError";
    this.code = code;
    this.status = response?.status;
    this.retryAfter = (response && retryAfterOf(response)) || undefined;
    // A call writes its verdict here as it ends.
    this.mayHaveRun = false;
    /** @type {string | undefined} */
    this.contextId = undefined;
    this.answer = response?.answer;
    this.response = response;
    // Whoever logs or serializes the error does not want a whole response in it.
    Object.defineProperty(this, "response", { enumerable: false });
  }

  /** The message stays the server's own, since applications show it to their users. */
  toString() {
    const warning = this.mayHaveRun ? "; the call may have run" : "";
    return super.toString() + (this.contextId ? ` (context ${this.contextId}${warning})` : "");
  }
}

export const unsettled = () => new AshError("ASH_UNSETTLED", "the answer could not be fetched");

/** @typedef {(message: string) => AshError} Failure */

/** @type {Failure} */
export const invalid = (message) => new AshError("ASH_VALIDATION_ERROR", message);

/** @type {Failure} */
export const uncanonical = (message) => new AshError("ASH_CANONICALIZATION_ERROR", message);

/** @type {Failure} */
export const unsupported = (message) => new AshError("ASH_UNSUPPORTED_CONTENT_TYPE", message);

/** @type {Failure} */
export const modeViolation = (message) => new AshError("ASH_MODE_VIOLATION", message);
