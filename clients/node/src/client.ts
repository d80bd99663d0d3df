import { randomUUID } from "node:crypto";

import { OutcomeUnknownError } from "./errors.js";
import type * as models from "./models.js";
import type { Event, NewEvent, Receipt, System, Webhook } from "./models.js";
import { Transport, unexpected } from "./transport.js";

const LONG_POLL_SECONDS = 25;

interface Page<Item, Next> {
  data: Item[];
  next: Next;
}

/** Calls Inorder's API. */
export class Client {
  readonly #transport: Transport;

  constructor(url: string, key: string, options: models.ClientOptions = {}) {
    this.#transport = new Transport(url, key, options);
  }

  /** Publishes one event. When this resolves, the event is in the log exactly once. */
  async publish(
    stream: string,
    type: string,
    data: unknown,
    options: models.EventOptions = {},
  ): Promise<Receipt> {
    const [receipt] = await this.publishMany([{ ...options, stream, type, data }]);
    return receipt!;
  }

  /** Publishes the events in one request: all of them in order, or none. */
  async publishMany(events: Iterable<NewEvent>): Promise<Receipt[]> {
    // The ids make a retry safe. An Idempotency-Key would too, but its request commits alone.
    const body = Array.from(events, (event) => ({ ...event, id: event.id ?? newEventId() }));
    if (body.length === 0) return [];
    const eventIds = body.map((event) => String(event.id));
    const call = { method: "POST", path: "/api/events", body, eventIds };
    const receipts = (await this.#transport.send<{ data?: Receipt[] } | undefined>(call))?.data;
    if (!Array.isArray(receipts)) throw new OutcomeUnknownError(unexpected(200), eventIds);
    return receipts;
  }

  /** Yields the events after a position, or from the oldest, and then waits for new ones. */
  async *follow({ after, topic, signal }: models.FollowOptions = {}): AsyncGenerator<Event, void> {
    try {
      while (true) {
        const path = withQuery("/api/events", { after, topic, wait: LONG_POLL_SECONDS });
        const call = { method: "GET", path, waitSeconds: LONG_POLL_SECONDS, signal };
        const page = await this.#transport.send<Page<Event, number>>(call);
        for (const event of page.data) {
          if (signal?.aborted) return;
          yield event;
        }
        after = page.next;
      }
    } catch (error) {
      if (!signal?.aborted) throw error;
    }
  }

  /** Creates a system. It sends nothing until it is started. */
  async createSystem(
    name: string,
    ownerEmail: string,
    options: models.SystemOptions = {},
  ): Promise<System> {
    return this.request("POST", "/api/systems", { ...options, name, ownerEmail });
  }

  listSystems(filter: models.SystemFilter = {}): AsyncGenerator<System, void> {
    return this.#list("/api/systems", filter);
  }

  /** Returns the system's settings and its current status. */
  async getSystem(systemId: string): Promise<System> {
    return this.request("GET", systemPath(systemId));
  }

  async updateSystem(systemId: string, changes: models.SystemChanges): Promise<System> {
    return this.request("PATCH", systemPath(systemId), changes);
  }

  async deleteSystem(systemId: string): Promise<void> {
    await this.request("DELETE", systemPath(systemId));
  }

  async startSystem(systemId: string): Promise<System> {
    return this.request("POST", systemPath(systemId, "start"));
  }

  async stopSystem(systemId: string): Promise<System> {
    return this.request("POST", systemPath(systemId, "stop"));
  }

  async createOwnerLink(
    systemId: string,
    options: models.LinkOptions = {},
  ): Promise<models.OwnerLink> {
    return this.request("POST", systemPath(systemId, "links"), options);
  }

  /** Needs `topic` or `events`. The result holds the secret, which is never shown again. */
  async createWebhook(
    systemId: string,
    url: string,
    options: models.NewWebhookOptions,
  ): Promise<models.CreatedWebhook> {
    return this.request("POST", systemPath(systemId, "webhooks"), { ...options, url });
  }

  listWebhooks(systemId: string): AsyncGenerator<Webhook, void> {
    return this.#list(systemPath(systemId, "webhooks"), {});
  }

  async getWebhook(systemId: string, webhookId: string): Promise<Webhook> {
    return this.request("GET", systemPath(systemId, "webhooks", webhookId));
  }

  async updateWebhook(
    systemId: string,
    webhookId: string,
    changes: models.WebhookChanges,
  ): Promise<models.ChangedWebhook> {
    return this.request("PATCH", systemPath(systemId, "webhooks", webhookId), changes);
  }

  async deleteWebhook(systemId: string, webhookId: string): Promise<void> {
    await this.request("DELETE", systemPath(systemId, "webhooks", webhookId));
  }

  async rotateSecret(
    systemId: string,
    webhookId: string,
    options: models.Rotation = {},
  ): Promise<models.RotatedSecret> {
    const path = systemPath(systemId, "webhooks", webhookId, "rotate-secret");
    return this.request("POST", path, options);
  }

  /** Calls any other route with the same retries and errors. */
  async request<T = any>(method: string, path: string, body?: unknown): Promise<T> {
    if (!/^\/(?!\/)/.test(path)) {
      throw new TypeError("The path must begin with one `/`, as in /api/streams.");
    }
    method = method.toUpperCase();
    const headers = method === "POST" ? { "Idempotency-Key": randomUUID() } : undefined;
    return this.#transport.send({ method, path, body, headers });
  }

  async *#list<Item>(path: string, query: object): AsyncGenerator<Item, void> {
    let after: string | null = null;
    do {
      const page: Page<Item, string | null> = await this.request(
        "GET",
        withQuery(path, { ...query, after }),
      );
      yield* page.data;
      after = page.next;
    } while (after !== null);
  }
}

function newEventId(): string {
  return `evt_${randomUUID().replaceAll("-", "")}`;
}

function withQuery(path: string, query: object): string {
  const given = Object.entries(query).filter(([, value]) => value !== undefined && value !== null);
  return `${path}?${new URLSearchParams(given)}`;
}

function systemPath(...segments: string[]): string {
  for (const segment of segments) {
    // URLs drop or resolve these, which would turn the call into one on another resource.
    if (typeof segment !== "string" || ["", ".", ".."].includes(segment)) {
      throw new TypeError(`${JSON.stringify(segment)} is not an id.`);
    }
  }
  return `/api/systems/${segments.map(encodeURIComponent).join("/")}`;
}
