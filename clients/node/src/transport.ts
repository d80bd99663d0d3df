// Sends one call, and retries it for a bounded time.

import { setTimeout as sleep } from "node:timers/promises";

import { OutcomeUnknownError, type Problem, RefusedError, UnavailableError } from "./errors.js";
import type { ClientOptions } from "./models.js";

const RETRIED_STATUSES = [408, 429, 502, 503, 504];
const FIRST_PAUSE_MS = 100;
const LONGEST_PAUSE_MS = 2000;
const LONGEST_TIMER_MS = 2 ** 31 - 1;

export interface Call {
  method: string;
  path: string;
  body?: unknown;
  headers?: Record<string, string>;
  eventIds?: string[];
  waitSeconds?: number;
  signal?: AbortSignal;
}

interface Failure {
  problem: Problem;
  mayHaveTakenEffect: boolean;
  /** The shortest pause before the next attempt. Without it, the failure is final. */
  retryAfterMs?: number;
}

export class Transport {
  readonly #url: string;
  readonly #headers: Record<string, string>;
  readonly #retryMs: number;
  readonly #timeoutMs: number;

  constructor(url: string, key: string, options: ClientOptions) {
    if (!/^https?:\/\/[^/@]+(\/|$)/.test(url) || !URL.canParse(url)) {
      throw new TypeError("The URL must begin with http:// or https://, and name only a host.");
    }
    // Checked here because fetch would quote the key in its error.
    if (typeof key !== "string" || !/^[ -~]+$/.test(key.trim())) {
      throw new TypeError("The API key is empty, or has characters that a header cannot hold.");
    }
    this.#url = url.replace(/\/+$/, "");
    this.#headers = {
      Authorization: `Bearer ${key.trim()}`,
      "Content-Type": "application/json",
      ...(options.tenant && { "X-Tenant": options.tenant }),
    };
    this.#retryMs = (options.retrySeconds ?? 60) * 1000;
    this.#timeoutMs = (options.timeoutSeconds ?? 15) * 1000;
  }

  async send<T>(call: Call): Promise<T> {
    // Built once, so that every attempt sends the same bytes and a mistake is not retried.
    const request = new Request(this.#url + call.path, {
      method: call.method,
      headers: { ...this.#headers, ...call.headers },
    });
    const body = call.body === undefined ? undefined : JSON.stringify(call.body, refuseNonFinite);
    if (body && call.method === "GET") throw new TypeError("A GET request has no body.");
    const deadline = performance.now() + this.#retryMs;
    let inDoubt = false;
    for (let pause = FIRST_PAUSE_MS; ; pause = Math.min(pause * 2, LONGEST_PAUSE_MS)) {
      const outcome = await this.#attempt(call, request, body);
      if ("result" in outcome) return outcome.result as T;
      const { problem, retryAfterMs } = outcome;
      // An earlier attempt deleted it.
      if (inDoubt && call.method === "DELETE" && problem.status === 404) return undefined as T;
      inDoubt ||= outcome.mayHaveTakenEffect && call.method !== "GET";
      const left = deadline - performance.now();
      if (retryAfterMs === undefined || left <= retryAfterMs) {
        if (inDoubt) throw new OutcomeUnknownError(problem, call.eventIds ?? []);
        const status = problem.status ?? 0;
        const refused = retryAfterMs === undefined && status >= 300 && status < 500;
        throw refused ? new RefusedError(problem) : new UnavailableError(problem);
      }
      const ms = Math.min(retryAfterMs + (pause * (1 + Math.random())) / 2, left, LONGEST_TIMER_MS);
      await sleep(ms, undefined, { signal: call.signal });
    }
  }

  async #attempt(call: Call, request: Request, body?: string): Promise<{ result: unknown } | Failure> {
    call.signal?.throwIfAborted();
    const controller = new AbortController();
    const abort = () => controller.abort(new Error("timed out"));
    const timeoutMs = this.#timeoutMs + (call.waitSeconds ?? 0) * 1000;
    const timer = setTimeout(abort, Math.min(timeoutMs, LONGEST_TIMER_MS));
    call.signal?.addEventListener("abort", abort);
    try {
      const response = await fetch(request, { body, redirect: "manual", signal: controller.signal });
      const json = parse(await response.text());
      if (response.status === 204 || (response.ok && json)) return { result: json };
      return failureOf(response, json);
    } catch (error) {
      call.signal?.throwIfAborted();
      return noResponse(error);
    } finally {
      clearTimeout(timer);
      call.signal?.removeEventListener("abort", abort);
    }
  }
}

function failureOf(response: Response, json: any): Failure {
  const { status } = response;
  const isProblem = typeof json?.code === "string" && typeof json?.detail === "string";
  const problem = isProblem
    ? { detail: json.detail, code: json.code, field: json.field, status }
    : unexpected(status);
  return {
    problem,
    mayHaveTakenEffect: response.ok || (status >= 500 && problem.code !== "overloaded"),
    retryAfterMs: RETRIED_STATUSES.includes(status) ? retryAfterMs(response) : undefined,
  };
}

export function unexpected(status: number): Problem {
  const detail = `The response (HTTP ${status}) is not from Inorder's API. Check the URL and any proxy.`;
  return { detail, code: "unexpected_response", status };
}

function noResponse(error: any): Failure {
  // A host with several addresses fails with one error for each.
  const cause = error.cause?.errors?.[0] ?? error.cause ?? error;
  const tlsRefused = /CERT|UNABLE_TO_VERIFY|WRONG_VERSION_NUMBER/.test(cause.code ?? "");
  const neverConnected =
    ["connect", "getaddrinfo"].includes(cause.syscall) || cause.code === "UND_ERR_CONNECT_TIMEOUT";
  const detail = `Inorder did not respond (${cause.reason ?? cause.message}).`;
  return {
    problem: { detail, code: "no_response", cause },
    mayHaveTakenEffect: !tlsRefused && !neverConnected,
    retryAfterMs: tlsRefused ? undefined : 0,
  };
}

function retryAfterMs(response: Response): number {
  const text = response.headers.get("Retry-After") ?? "";
  return /^\d+$/.test(text) ? Number(text) * 1000 : Math.max(Date.parse(text) - Date.now() || 0, 0);
}

function parse(text: string): unknown {
  try {
    return JSON.parse(text);
  } catch {
    return undefined;
  }
}

/** JSON.stringify would turn these into null without a word. */
function refuseNonFinite(_key: string, value: unknown): unknown {
  if (typeof value === "number" && !Number.isFinite(value)) {
    throw new TypeError(`JSON cannot hold the number ${value}.`);
  }
  return value;
}
