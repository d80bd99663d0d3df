// The errors of a call. The class says whether the call can have changed anything.

export interface Problem {
  detail: string;
  code: string;
  field?: string;
  status?: number;
  cause?: unknown;
}

/** `code`, `detail` and `field` come from the server's problem, if it sent one. */
export class InorderError extends Error {
  readonly detail: string;
  readonly code: string;
  readonly field?: string;
  readonly status?: number;

  constructor({ detail, code, field, status, cause }: Problem) {
    super(detail, cause ? { cause } : undefined);
    this.name = new.target.name;
    this.detail = detail;
    this.code = code;
    this.field = field;
    this.status = status;
  }
}

/** The server refused the request. Nothing changed, and the same request would fail again. */
export class RefusedError extends InorderError {}

/** The server was unreachable or busy. Nothing changed, and the call can be made again. */
export class UnavailableError extends InorderError {}

/** The request may have taken effect. It is safe to publish the events again with `ids`. */
export class OutcomeUnknownError extends InorderError {
  readonly ids: string[];

  constructor(problem: Problem, ids: string[]) {
    super({ ...problem, detail: `The request may have taken effect. ${problem.detail}` });
    this.ids = ids;
  }
}
