import { durationMs } from '../api/duration.js';
import { isSameObject } from '../table/combined.js';
import type { RouteMatch } from '../table/router.js';
import type { TableBackend, TableRoute } from '../table/table.js';
import { RouteMetrics, type ProxyMetrics } from './metrics.js';
import type { Timeouts } from './upstream/attempt.js';
import { Balancer, type Strategy } from './upstream/balancer.js';
import { Breaker } from './upstream/breaker.js';
import { RetryPolicy } from './upstream/retries.js';
import type { Group, Upstreams } from './upstream/upstreams.js';

/** In a larger table, a Route is prepared, and gets its time series, with its first request. */
const MOST_ROUTES_PREPARED_AT_ONCE = 200;

/** What is worked out once for a Route, or for the requests that no Route takes. */
export interface Plan {
  readonly route: TableRoute | undefined;
  readonly id: string;
  /** It has filters, or is broken. */
  readonly isFiltered: boolean;
  readonly sendsForwardedHeaders: boolean;
  readonly preserveHost: boolean | undefined;
  /** Undefined: the listener's application. */
  readonly balancer: Balancer | undefined;
  readonly mirrors: ReadonlyMap<TableBackend, Balancer> | undefined;
  /** `X-Forwarded-Prefix`, percent-encoded. */
  readonly prefix: string | undefined;
  readonly timeouts: Timeouts;
  readonly retries: RetryPolicy;
  readonly breaker: Breaker | undefined;
  readonly metrics: RouteMetrics;
}

function timeoutsOf({ connect = '5s', response = '5m', idle = '5m' }: TableRoute['timeouts'] = {}): Timeouts {
  return { connectMs: durationMs(connect), responseMs: durationMs(response), idleMs: durationMs(idle) };
}

const percentEncode = (text: string): string => Buffer.from(text).toString('hex').toUpperCase().replace(/../g, '%$&');

const DEFAULT_TIMEOUTS = timeoutsOf();
const DEFAULT_RETRIES = new RetryPolicy(undefined);

/** The plans of the current table. A breaker and the metrics follow a Route's id through edits. */
export class Plans {
  readonly unrouted: Plan;
  private byId = new Map<string, Plan>();
  /** The same plans. In a large table, finding one by its id reads several times as much memory. */
  private inOrder: (Plan | undefined)[] = [];
  /** One fixed backend leaves a strategy nothing to choose, so Routes share its Balancer, which stays in the processor's cache. */
  private readonly byBackend = new Map<string, Balancer>();
  private guarded = false;

  constructor(
    private readonly upstreams: Upstreams,
    private readonly metrics: ProxyMetrics,
  ) {
    this.unrouted = this.prepare(undefined, undefined, false);
    this.unrouted.metrics.startAtZero();
  }

  of({ route, order }: RouteMatch): Plan {
    let plan = this.inOrder[order];
    if (plan && isSameObject(plan.route, route)) return plan;
    plan = this.byId.get(route.id);
    if (plan?.route !== route) plan = this.prepare(route, plan, this.guarded);
    this.byId.set(route.id, plan);
    return (this.inOrder[order] = plan);
  }

  /** For a Route that has been prepared. */
  find(id: string): Plan | undefined {
    return this.byId.get(id);
  }

  /** If it throws, the plans and the guard are as before. */
  setRoutes(routes: readonly TableRoute[], guarded: boolean): void {
    const isSmall = routes.length <= MOST_ROUTES_PREPARED_AT_ONCE;
    const guardChanged = guarded !== this.guarded;
    const next = new Map<string, Plan>();
    for (const route of routes) {
      const old = this.byId.get(route.id);
      if (!old && !isSmall) continue;
      const plan = old?.route === route && !guardChanged ? old : this.prepare(route, old, guarded);
      if (isSmall && plan !== old) plan.metrics.startAtZero();
      next.set(route.id, plan);
    }
    this.guarded = guarded;
    this.byId = next;
    this.inOrder = routes.map(() => undefined);
  }

  /** All other groups are about to be closed, so no Balancer is handed out again that may lead to one. */
  groupsToKeep(): Group[] {
    this.byBackend.clear();
    return [...this.byId.values()]
      .flatMap(({ balancer, mirrors }) => [...(balancer ? [balancer] : []), ...(mirrors?.values() ?? [])])
      .flatMap(({ targets }) => targets.map(({ group }) => group));
  }

  refreshMetrics(): void {
    this.metrics.retainRoutes((id) => this.byId.has(id));
    this.metrics.breakerOpen.retain(() => false);
    for (const { id, breaker } of this.byId.values()) {
      if (breaker) this.metrics.breakerOpen.series(id).value = Number(breaker.isOpen);
    }
  }

  private prepare(route: TableRoute | undefined, old: Plan | undefined, guarded: boolean): Plan {
    const id = route?.id ?? '';
    const balance = (backends: readonly TableBackend[]): Balancer =>
      this.balancer(backends, route?.loadBalancer, guarded);
    const settings = route?.circuitBreaker;
    if (settings) old?.breaker?.configure(settings);
    return {
      route,
      id,
      isFiltered: Boolean(route?.filters?.length) || route?.broken !== undefined,
      sendsForwardedHeaders: route?.forwardedHeaders?.enabled !== false,
      preserveHost: route?.preserveHost,
      balancer: route?.backends.length ? balance(route.backends) : undefined,
      mirrors:
        route?.mirrors && new Map(route.mirrors.map((backend) => [backend, balance([{ ...backend, weight: 1 }])])),
      prefix: route?.forwardedHeaders?.prefix?.replace(/[^\x21-\x7e]+/g, percentEncode),
      timeouts: route?.timeouts ? timeoutsOf(route.timeouts) : DEFAULT_TIMEOUTS,
      retries: route?.retries ? new RetryPolicy(route.retries) : DEFAULT_RETRIES,
      breaker: settings && (old?.breaker ?? new Breaker(settings)),
      metrics: old?.metrics ?? new RouteMetrics(this.metrics, id),
    };
  }

  private balancer(backends: readonly TableBackend[], strategy: Strategy | undefined, guarded: boolean): Balancer {
    const isFixed = backends.length === 1 && backends[0]?.kind !== 'service';
    const key = isFixed ? JSON.stringify([backends, guarded]) : undefined;
    const known = key === undefined ? undefined : this.byBackend.get(key);
    if (known) return known;
    const targets = backends.map((backend) => this.upstreams.target(backend, guarded));
    const balancer = new Balancer(targets, strategy);
    if (key !== undefined) this.byBackend.set(key, balancer);
    return balancer;
  }
}
