// A map of bounded size.

/** How many servers, and how many books, a client remembers. */
const CAPACITY = 256;

/**
 * A map of at most `CAPACITY` entries, which evicts the least recently used one.
 * @template V
 * @extends {Map<string, V>}
 */
export class LimitedMap extends Map {
  /**
   * Sets the entry, and counts that as a use.
   * @param {string} key
   * @param {V} value
   */
  set(key, value) {
    // A Map keeps the order of insertion, so the first key is the one unused the longest.
    this.delete(key);
    super.set(key, value);
    const [oldest] = this.keys();
    if (this.size > CAPACITY) this.delete(oldest);
    return this;
  }
}
