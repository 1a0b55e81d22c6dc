/** The limits on what a client may send or make the proxy hold. */

export const MAX_HEADER_BYTES = 64 * 1024;

/** The most of a request's body that is kept for a retry or a mirror. */
export const MAX_KEPT_BODY_BYTES = 1024 * 1024;
/** The most of all such bodies together. */
export const KEPT_BODIES_BUDGET_BYTES = 32 * 1024 * 1024;
/** This much of each does not count, so that a crowd of large bodies takes nothing from the usual kind. */
export const UNCOUNTED_BODY_BYTES = 64 * 1024;

/** Requests that one connection may send ahead of its answers. */
export const MAX_PIPELINED = 1000;
/** The memory of those requests at which their connection is read no further for now. */
export const MAX_READ_AHEAD_BYTES = 1024 * 1024;

export interface ClientTimeouts {
  /** For sending a request's headers. */
  readonly headersMs: number;
  /** For a client that neither sends what is due nor reads what was sent, and for an idle connection. */
  readonly stallMs: number;
  /** How long the rest of an upload is read and dropped after its answer, so that the client gets to read that. */
  readonly lingerMs: number;
}

export const CLIENT_TIMEOUTS: ClientTimeouts = { headersMs: 60_000, stallMs: 300_000, lingerMs: 30_000 };
