export { Client } from "./client.js";
export { InorderError, OutcomeUnknownError, RefusedError, UnavailableError } from "./errors.js";
export type * from "./models.js";
export { Receiver, type ReceiverOptions, type Reply } from "./receiver.js";
export { PostgresStore, type Progress, type Store } from "./stores.js";
