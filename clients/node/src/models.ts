// What calls take and return. Names are those of the HTTP API, and times in results are RFC 3339.

export interface ClientOptions {
  /** The tenant to act on, for the operator key. */
  tenant?: string;
  /** How long a call retries. The default is 60. */
  retrySeconds?: number;
  /** How long each attempt waits. The default is 15. */
  timeoutSeconds?: number;
}

export interface FollowOptions {
  after?: number;
  topic?: string;
  /** Ends the iteration, even while it waits. */
  signal?: AbortSignal;
}

export interface EventOptions {
  id?: string;
  key?: string;
  timestamp?: Date | string;
  attributes?: Record<string, string>;
}

export interface NewEvent extends EventOptions {
  stream: string;
  type: string;
  data: unknown;
}

/** Where a published event is in the log. */
export interface Receipt {
  id: string;
  stream: string;
  sequence: number;
  position: number;
  duplicate: boolean;
}

/** An event from the log or from a delivery. */
export interface Event<Data = any> {
  id: string;
  type: string;
  timestamp: string;
  tenant: string;
  stream: string;
  sequence: number;
  position: number;
  data: Data;
  key?: string;
  attributes?: Record<string, string>;
  lane?: number;
  erased?: boolean;
}

export type State = "running" | "stopped" | "halted";

export interface SystemOptions {
  retry?: { schedule?: number[]; on?: "transient" | "any" };
  timeoutSeconds?: number;
  onFailure?: "halt" | "park";
  haltAfter?: number | null;
  autoRestartSeconds?: number | null;
  batch?: { maxEvents?: number; maxBytes?: number; maxWaitMs?: number } | null;
  maxRequestsPerSecond?: number | null;
  lanes?: number;
  laneBy?: "key" | "stream";
  scope?: { topic: string; match?: Record<string, string[]> | null } | null;
  alertEmails?: string[];
  warnAfterSeconds?: number | null;
}

export interface SystemChanges extends SystemOptions {
  name?: string;
  ownerEmail?: string;
}

export interface SystemFilter {
  state?: State;
  name?: string;
  search?: string;
}

/** A system's settings and status. */
export interface System extends Required<SystemChanges> {
  id: string;
  state: State;
  cursor: number;
  lag: number;
  head: number;
  suggestion: string | null;
  lastDelivery: { eventId: string; position: number; at: string } | null;
  failure: Failure | null;
  alert: { state: string; at: string; kind: string; error: string | null } | null;
  webhooks: Webhook[];
  haltedAt: string | null;
  createdAt: string;
}

export interface Failure {
  webhookId: string;
  eventId: string;
  position: number;
  attempts: number;
  status: number | null;
  error: string;
  since: string;
  nextAttemptAt: string | null;
  lane?: number | null;
  pausesAllLanes?: boolean;
}

export interface WebhookOptions {
  topic?: string;
  events?: string[];
  match?: Record<string, string[]> | null;
  description?: string | null;
  secret?: string;
  profile?: string;
  signing?: "hmac" | "ed25519";
  basicAuth?: { username: string; password: string } | null;
  headers?: Record<string, string> | null;
  tls?: { caCertificate?: string; clientCertificate?: string; clientKey?: string } | null;
  oauth?: { tokenUrl: string; clientId: string; clientSecret?: string; scope?: string } | null;
}

export interface NewWebhookOptions extends WebhookOptions {
  startFrom?: number | string | Date;
}

export interface WebhookChanges extends WebhookOptions {
  url?: string;
}

export interface Webhook {
  id: string;
  url: string;
  topic: string;
  match: Record<string, string[]> | null;
  description: string | null;
  profile: string;
  signing: "hmac" | "ed25519";
  publicKey: string | null;
  basicAuth: { username: string } | null;
  headerNames: string[];
  tls: { caCertificate: string | null; clientCertificate: string | null } | null;
  oauth: { tokenUrl: string; clientId: string; scope: string | null } | null;
  acceptedPosition: number;
  createdAt: string;
}

export interface ChangedWebhook extends Webhook {
  warnings: string[];
}

export interface CreatedWebhook extends ChangedWebhook {
  secret: string;
}

export interface Rotation {
  overlapSeconds?: number;
  secret?: string;
}

/** A webhook that signs with Ed25519 is verified with `publicKey`, and not with `secret`. */
export interface RotatedSecret {
  secret: string;
  publicKey: string | null;
  signsFrom: string;
  overlapEndsAt: string;
}

export interface LinkOptions {
  expiresInSeconds?: number;
}

/** A single-use link that signs in to the console as a system's owner. */
export interface OwnerLink {
  url: string;
  expiresAt: string;
}
