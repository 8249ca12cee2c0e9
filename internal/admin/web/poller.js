// @ts-check
// Repeats a question to the node, and keeps the last answer.

/** @template News */
export class Poller extends EventTarget {
  /** The last answer, which outlives a failure. @type {{news: News, at: Date} | undefined} */
  last;
  /** Why the last question failed, if it did. @type {Error | undefined} */
  error;

  #ask;
  #periodMs;
  #running = false;
  #timer = 0;
  /** When to ask next. It is Infinity while a question is open. */
  #due = 0;
  /** Counts the questions, so that only the latest is heard. */
  #turns = 0;

  /** @param {() => Promise<News>} ask @param {number} periodMs from an answer to the next question */
  constructor(ask, periodMs) {
    super();
    this.#ask = ask;
    this.#periodMs = periodMs;
  }

  /** Starts or stops. A new start does not shorten the period. @param {boolean} running */
  run(running) {
    this.#running = running;
    clearTimeout(this.#timer);
    if (running && this.#due < Infinity) this.#timer = setTimeout(() => this.askNow(), this.#due - performance.now());
  }

  /** Sends a "change" event once there is an answer or an error. @returns {Promise<void>} */
  async askNow() {
    const turn = ++this.#turns;
    clearTimeout(this.#timer);
    this.#due = Infinity;
    const news = await this.#ask().catch((/** @type {Error} */ error) => error);
    if (turn !== this.#turns) return;
    this.error = news instanceof Error ? news : undefined;
    if (!(news instanceof Error)) this.last = { news, at: new Date() };
    this.#due = performance.now() + this.#periodMs;
    this.run(this.#running);
    this.dispatchEvent(new Event("change"));
  }
}
