import type { RequestFacts } from '../table/request.js';
import type { TableBackend } from '../table/table.js';
import { FlatHeaderList } from './header-list.js';
import type { Context, Identity, UpstreamRequest } from './plugin.js';

const PATH = /^\/[\x21\x22\x24-\x3e\x40-\xff]*$/;
const SEARCH = /^(\?[\x21-\xff]*)?$/;
const HOST = /^[\x21-\x7e]+$/;

function checked(field: string, value: string, pattern: RegExp, rule: string): string {
  if (typeof value !== 'string' || !pattern.test(value)) throw new TypeError(`upstream.${field} must ${rule}`);
  return value;
}

/** A bad value is refused as it is set, so that the fault is the filter's and never the transport's. */
export class Upstream implements UpstreamRequest {
  readonly headers: FlatHeaderList;
  #path: string;
  #search: string;
  #host: string | undefined = undefined;

  constructor(path: string, search: string, flatHeaders: string[]) {
    this.#path = path;
    this.#search = search;
    this.headers = new FlatHeaderList(flatHeaders);
  }

  get path(): string {
    return this.#path;
  }

  set path(path: string) {
    this.#path = checked('path', path, PATH, 'start with "/" and be percent-encoded');
  }

  get search(): string {
    return this.#search;
  }

  set search(search: string) {
    this.#search = checked('search', search, SEARCH, 'be empty, or start with "?" and be percent-encoded');
  }

  get host(): string | undefined {
    return this.#host;
  }

  set host(host: string | undefined) {
    this.#host = host === undefined ? host : checked('host', host, HOST, 'be a host, with or without a port');
  }
}

/** Plug-ins are plain JavaScript, and the matchers rely on this shape. */
function checkedIdentity({ user, roles = [], claims = {} }: Partial<Identity>): Identity {
  if (typeof user !== 'string' || user === '') throw new TypeError('identity.user must be a string that is not empty');
  if (!Array.isArray(roles) || roles.some((role) => typeof role !== 'string')) {
    throw new TypeError('identity.roles must be a list of strings');
  }
  if (typeof claims !== 'object' || claims === null) throw new TypeError('identity.claims must be an object');
  return { user, roles, claims };
}

export class RequestContext implements Context {
  readonly upstream: Upstream;
  /** The backends that `mirror` filters chose for this request. The proxy sends the copies. */
  mirrors: TableBackend[] | undefined = undefined;
  /** For the chain: the client's copies of identity headers are gone. */
  isScrubbed = false;
  /** For the chain: `response` hooks that replaced an answer, and so do not see its replacement. */
  spentHooks: Set<unknown> | undefined = undefined;
  #state: Map<string, unknown> | undefined = undefined;

  /**
   * @param flatHeaders What the backend will be sent. It is edited in place, so it must not be the array of `request`.
   * @param startedAtMs By `performance.now()`.
   */
  constructor(
    readonly request: RequestFacts,
    readonly requestId: string,
    readonly route: string,
    readonly params: Readonly<Record<string, string>>,
    flatHeaders: string[],
    readonly startedAtMs: number,
  ) {
    this.upstream = new Upstream(request.path, request.search, flatHeaders);
  }

  get identity(): Identity | undefined {
    return this.request.identity;
  }

  set identity(identity: Identity | undefined) {
    this.request.identity = identity ? checkedIdentity(identity) : undefined;
  }

  get state(): Map<string, unknown> {
    return (this.#state ??= new Map());
  }

  elapsedMs(): number {
    return performance.now() - this.startedAtMs;
  }
}
