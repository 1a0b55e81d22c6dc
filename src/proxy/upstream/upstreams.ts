import { guardLookup, reachProblem } from '../../table/reach.js';
import type { Endpoints, TableBackend } from '../../table/table.js';
import type { Series } from '../../telemetry/metrics.js';
import type { ProxyMetrics } from '../metrics.js';
import { Endpoint } from './endpoint.js';

/** The servers behind one Service or origin, shared by every Route that names it. */
export interface Group {
  /** The metrics' `backend` label. */
  readonly name: string;
  /** Replaced, never edited. */
  endpoints: readonly Endpoint[];
  readonly attempts: Readonly<Record<'answered' | 'timeout' | 'unreachable', Series>>;
}

/** One backend of one Route. */
export interface Target {
  readonly kind: TableBackend['kind'] | 'application';
  readonly group: Group;
  readonly weight: number;
  /** The `Host` to send when the client's is not kept. */
  readonly authority: string;
  /** Without a final slash. */
  readonly basePath: string;
  /** As written. */
  readonly ownPath: string;
  /** Without its `?`. */
  readonly baseQuery: string;
}

/** Every server that the proxy talks to. Pools and health are kept here, so they survive changes of table. */
export class Upstreams {
  private readonly services = new Map<string, Group>();
  private readonly origins = new Map<string, Group>();
  /** By address, since several Services may select the same pod. */
  private readonly pods = new Map<string, Endpoint>();
  private addresses: Endpoints = {};

  constructor(private readonly metrics: ProxyMetrics) {}

  /** `guarded` keeps a `url` or `dns` backend from loopback and link-local addresses. */
  target(backend: TableBackend, guarded: boolean): Target {
    const { kind, weight } = backend;
    if (kind === 'url') return this.atUrl(kind, backend.url, weight, guarded);
    if (kind === 'dns') return this.atUrl(kind, `http://${backend.authority}`, weight, guarded);
    let group = this.services.get(backend.key);
    if (!group) this.services.set(backend.key, (group = this.createGroup(backend.key, this.podsOf(backend.key))));
    return { kind, group, weight, authority: backend.authority, basePath: '', ownPath: '/', baseQuery: '' };
  }

  application(url: string): Target {
    return this.atUrl('application', url, 1, false);
  }

  addressesOf(key: string): readonly string[] {
    return this.addresses[key] ?? [];
  }

  setEndpoints(addresses: Endpoints): void {
    const previous = this.addresses;
    this.addresses = addresses;
    for (const [key, group] of this.services) {
      // A Service that the new table drops keeps its endpoints, for requests that began under the old one.
      if (addresses[key] === undefined || addresses[key] === previous[key]) continue;
      const next = this.podsOf(key);
      // An equal list must stay the same object, or the balancers would start their rotation again.
      if (next.length !== group.endpoints.length || next.some((pod, at) => pod !== group.endpoints[at]))
        group.endpoints = next;
    }
  }

  /** Closes and forgets whatever `used` does not lead to. Requests in flight finish on their connections. */
  retain(used: ReadonlySet<Group>): void {
    for (const [key, group] of this.services) if (!used.has(group)) this.services.delete(key);
    for (const [key, group] of this.origins) {
      if (used.has(group)) continue;
      this.origins.delete(key);
      for (const endpoint of group.endpoints) endpoint.retire();
    }
    const listed = new Set([...this.services.values()].flatMap((group) => group.endpoints));
    for (const [address, endpoint] of this.pods) {
      if (listed.has(endpoint)) continue;
      this.pods.delete(address);
      endpoint.retire();
    }
    const names = new Set([...used].map(({ name }) => name));
    for (const family of [this.metrics.attempts, this.metrics.endpoints])
      family.retain(({ backend = '' }) => names.has(backend));
  }

  dropClosedConnections(): void {
    for (const endpoint of this.pods.values()) endpoint.dropClosedConnections();
    for (const group of this.origins.values()) for (const endpoint of group.endpoints) endpoint.dropClosedConnections();
  }

  refreshMetrics(nowMs: number): void {
    for (const { name, endpoints } of [...this.services.values(), ...this.origins.values()]) {
      const setAside = endpoints.filter(({ setAsideUntilMs }) => setAsideUntilMs > nowMs).length;
      this.metrics.endpoints.series(name, 'available').value = endpoints.length - setAside;
      this.metrics.endpoints.series(name, 'set_aside').value = setAside;
    }
  }

  private atUrl(kind: Target['kind'], text: string, weight: number, guarded: boolean): Target {
    const { origin, host, hostname, pathname, search } = new URL(text);
    const key = `${guarded} ${origin}`;
    let group = this.origins.get(key);
    if (!group) {
      const endpoint = guarded ? new Endpoint(origin, guardLookup(), reachProblem(hostname)) : new Endpoint(origin);
      this.origins.set(key, (group = this.createGroup(origin, [endpoint])));
    }
    return {
      kind,
      group,
      weight,
      authority: host,
      basePath: pathname.replace(/\/+$/, ''),
      ownPath: pathname,
      baseQuery: search.slice(1),
    };
  }

  private podsOf(key: string): Endpoint[] {
    return this.addressesOf(key).flatMap((address) => {
      const origin = `http://${address}`;
      if (!this.pods.has(address) && URL.canParse(origin)) this.pods.set(address, new Endpoint(origin));
      return this.pods.get(address) ?? [];
    });
  }

  private createGroup(name: string, endpoints: readonly Endpoint[]): Group {
    const series = (result: string): Series => this.metrics.attempts.series(name, result);
    return {
      name,
      endpoints,
      attempts: { answered: series('answered'), timeout: series('timeout'), unreachable: series('unreachable') },
    };
  }
}
