// One request from Inorder, and the rules that pick which of its events to handle.
// docs/guides/receivers.md explains the rules, and the Python client has the same ones.

import type { Event } from "./models.js";
import type { Verifier } from "./signatures.js";
import type { Progress } from "./stores.js";

const TOLERANCE_SECONDS = 300;
const NUMBER = /^\d{1,16}$/;

/** Node's plain object of headers, or the `Headers` of the Fetch API. */
export type RequestHeaders =
  | Record<string, string | string[] | undefined>
  | Iterable<[string, string]>;

export class Rejection extends Error {
  readonly status: number;

  constructor(status: number, text: string) {
    super(text);
    this.status = status;
  }
}

export interface Delivery {
  // These are signed.
  events: Event[];
  first: number;
  lane: number;
  signedAt: number;
  // These come from headers that are not.
  previous: number;
  isReplay: boolean;
}

/** Returns the events to handle, and the progress to store with their work. */
export function plan(
  delivery: Delivery,
  stored: Progress,
  followSeeks: boolean,
): [Event[], Progress] {
  const { first, previous, isReplay } = delivery;
  const afterSeek = previous >= first;
  // Once the position has moved back it is below `previous`, so a retry does not move it.
  const rewind = followSeeks && afterSeek && stored.position >= previous;
  if ((rewind || isReplay) && delivery.signedAt < stored.signedAt) {
    throw new Rejection(503, "This request asks to go back, but a newer one was handled.");
  }
  const signedAt = Math.max(delivery.signedAt, stored.signedAt);
  if (isReplay) return [delivery.events, { position: stored.position, signedAt }];
  if (previous > stored.position && !afterSeek) {
    throw new Rejection(
      409,
      `Events are missing in lane ${delivery.lane}: position ${previous} was accepted, but the ` +
        `receiver has stored ${stored.position}. Seek this webhook back to ${stored.position}.`,
    );
  }
  const position = rewind ? first - 1 : stored.position;
  const events = delivery.events.filter((event) => event.position > position);
  return [events, { position: events.at(-1)?.position ?? position, signedAt }];
}

export function readDelivery(
  verifier: Verifier,
  body: Uint8Array | ArrayBuffer,
  headers: RequestHeaders,
): Delivery {
  const bytes = body instanceof ArrayBuffer ? new Uint8Array(body) : (body ?? new Uint8Array());
  if (!ArrayBuffer.isView(bytes)) {
    throw new TypeError("Pass the request's raw bytes. A parsed body cannot be verified.");
  }
  const header = headerReader(headers);
  const timestamp = header("webhook-timestamp");
  const content = Buffer.concat([Buffer.from(`${header("webhook-id")}.${timestamp}.`), bytes]);
  if (!NUMBER.test(timestamp) || !verifier.verify(content, header("webhook-signature"))) {
    throw new Rejection(401, "The signature is missing or does not match the receiver's secret.");
  }
  if (Math.abs(Date.now() / 1000 - Number(timestamp)) > TOLERANCE_SECONDS) {
    throw new Rejection(401, "The timestamp is more than 5 minutes from the receiver's clock.");
  }
  const previous =
    header("inorder-lane-previous-position") || header("inorder-previous-position") || "0";
  if (!NUMBER.test(previous)) throw new Rejection(400, "The previous position is not a number.");
  const events = eventsOf(bytes);
  return {
    events,
    first: events[0].position,
    lane: events[0].lane ?? 0,
    signedAt: Number(timestamp),
    previous: Number(previous),
    isReplay: header("inorder-replay") === "true",
  };
}

function headerReader(headers: RequestHeaders): (name: string) => string {
  const entries = Symbol.iterator in headers ? [...headers] : Object.entries(headers);
  const values = new Map(entries.map(([name, value]) => [name.toLowerCase(), value]));
  return (name) => String(values.get(name) ?? "");
}

function eventsOf(body: Uint8Array): [Event, ...Event[]] {
  try {
    const message = JSON.parse(new TextDecoder().decode(body));
    const events = message.events ?? [message];
    const isEvent = (event: Event) => Number.isSafeInteger(event.position);
    if (events.length > 0 && events.every(isEvent)) return events;
  } catch {
    // Reported below, like any other body that is not an event.
  }
  throw new Rejection(400, "The body is not an Inorder event. Use the `standard` profile.");
}
