// Receives a webhook's requests, so that each event is handled once and in order.

import { plan, readDelivery, Rejection, type RequestHeaders } from "./delivery.js";
import type { Event } from "./models.js";
import { Verifier } from "./signatures.js";
import type { Store } from "./stores.js";

/** The response to send. Inorder shows `text` to the system's owner. */
export interface Reply {
  status: number;
  text: string;
}

export interface ReceiverOptions {
  /** If false, a seek backwards does not run the handler again for events that it has handled. */
  followSeeks?: boolean;
  /** Gets the error behind each 500. The default is `console.error`. */
  onError?: (error: unknown) => void;
}

/**
 * Calls `handler(event, db)` for each new event, in the transaction that stores its position.
 *
 * `name` identifies the stored positions, so each webhook needs its own, which never changes.
 * `secret` is a `whsec_` secret or a `whpk_` public key, or several.
 */
export class Receiver<Db> {
  readonly #name: string;
  readonly #verifier: Verifier;
  readonly #store: Store<Db>;
  readonly #handler: (event: Event, db: Db) => unknown;
  readonly #options: ReceiverOptions;

  constructor(
    name: string,
    secret: string | readonly string[],
    store: Store<Db>,
    handler: (event: Event, db: Db) => unknown,
    options: ReceiverOptions = {},
  ) {
    this.#name = name;
    this.#verifier = new Verifier(secret);
    this.#store = store;
    this.#handler = handler;
    this.#options = options;
  }

  /** Takes a request's raw body and its headers. An error is reported and becomes a 500. */
  async receive(body: Uint8Array | ArrayBuffer, headers: RequestHeaders): Promise<Reply> {
    const { followSeeks = true, onError = console.error } = this.#options;
    try {
      const delivery = readDelivery(this.#verifier, body, headers);
      if (delivery.first === 0) return { status: 200, text: "The test was received." };
      let handled = 0;
      await this.#store.update(this.#name, delivery.lane, async (stored, db) => {
        const [events, progress] = plan(delivery, stored, followSeeks);
        for (const event of events) await this.#handler(event, db);
        handled = events.length;
        return progress;
      });
      return { status: 200, text: handled ? "OK" : "Already handled." };
    } catch (error) {
      if (error instanceof Rejection) return { status: error.status, text: error.message };
      onError(error);
      return { status: 500, text: "The receiver failed. Its log has the cause." };
    }
  }
}
