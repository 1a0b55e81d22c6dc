import type { RequestFacts } from '../table/request.js';
import type { RuleMatch } from '../table/rules.js';
import type { Holders, TablePolicy } from '../table/table.js';

/** Names and values, alternating, as `writeHead` takes them. */
export type FlatHeaders = readonly string[];

/** Text, or a whole number that is not negative. */
export type Piece = string | number;

/** As `FlatHeaders`, but a value may be in pieces. Joining them for each request would cost more than judging it. */
export type LimitHeaders = readonly (Piece | readonly Piece[])[];

/** How an admitted request ended. */
export interface Settlement {
  /** The status that the client got; undefined if it left before there was one. */
  readonly status: number | undefined;
  /** Time spent on backends, over all attempts; undefined if none was called. */
  readonly upstreamMs: number | undefined;
  /** A header of the backend's response, by lower-case name, before any filter edited it. */
  responseHeader(name: string): string | undefined;
}

export interface Admission {
  readonly kind: 'admit';
  readonly headers: LimitHeaders;
  /** A TokenBucket queued the request: hold it this long. */
  readonly delayMs: number;
  /** Set when slots, refunds or late charges are due. Call it exactly once, on abort too. It never throws. */
  readonly settle: ((settlement: Settlement) => void) | undefined;
}

export interface Rejection {
  readonly kind: 'reject';
  readonly cause: 'Limited' | 'Denied' | 'StoreFailure' | 'Overloaded';
  readonly policy: string;
  readonly rule: string;
  readonly limit: string | undefined;
  /** The counter's key for logs, with private values hashed, such as `clientIP=192.0.2.1`. */
  readonly client: string;
  /** The whole answer, but for `Content-Length` and the request id header. */
  readonly status: number;
  readonly headers: FlatHeaders;
  readonly body: string;
}

export type Decision = Admission | Rejection;

/** One request over a limit, as the operator's Events report it. */
export interface Exceeded {
  readonly policy: string;
  readonly rule: string;
  readonly shadow: boolean;
  readonly client: string;
}

/** The limiter as the proxy sees it. */
export interface RateLimiter {
  setPolicies(policies: readonly TablePolicy[]): void;
  setHolders(holders: Holders): void;
  /**
   * Judges a request by the rules that it matched, and calls `done` exactly once, perhaps before returning.
   * It takes a callback because a promise for each request is a measurable cost.
   */
  check(
    request: RequestFacts,
    matches: readonly RuleMatch[],
    requestId: string,
    done: (decision: Decision) => void,
  ): void;
}
