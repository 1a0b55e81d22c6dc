import type { Match } from '../api/match.js';
import { ANY_HOST, folderOf, hostsOf, MatchIndex } from './match-index.js';
import { matchAny, matcherFor, onEveryReading, onlyFolder, type Matcher, type Repeats } from './match.js';
import { isExactPath, literalPrefix, matchFolder, type Params } from './path-pattern.js';
import { plainReading } from './path.js';
import type { RequestFacts } from './request.js';
import { covers } from './scope.js';
import type { Table, TableRoute } from './table.js';

export interface RouteMatch {
  readonly route: TableRoute;
  /** Its place among the table's Routes. */
  readonly order: number;
  readonly params: Params;
}

/** The request's readings lead to Routes with different guards, or to a Route and its `unless`. The answer is 400. */
export const AMBIGUOUS = 'ambiguous';

/** One host of one Match of a Route. It is kept from table to table. */
interface Way {
  readonly route: TableRoute;
  readonly match: Match;
  readonly host: string;
  readonly folder: string;
  /** Compared in order; higher wins. */
  readonly rank: readonly number[];
  readonly onlyFolder: string | undefined;
  /** Set on first use. */
  matcher: Matcher | undefined;
}

/** A Way into one table. It repeats all that the usual request reads: each further object is a miss in the processor's cache. */
interface Candidate {
  /** Set if a path in this folder is all that the Route asks for. */
  readonly onlyFolder: string | undefined;
  readonly route: TableRoute;
  readonly order: number;
  readonly way: Way;
}

interface Winner extends RouteMatch {
  readonly way: Way;
}

const EVERYTHING: readonly Match[] = [{}];
const waysByRoute = new WeakMap<TableRoute, readonly Way[]>();

export class Router {
  private readonly index = new MatchIndex<Candidate>();

  constructor(private readonly table: Pick<Table, 'routes' | 'policies'>) {
    table.routes.forEach((route, order) => {
      for (const way of waysOf(route))
        this.index.add(way.host, way.folder, { onlyFolder: way.onlyFolder, route, order, way });
    });
  }

  /** The caller then sets `request.route`. */
  find(request: RequestFacts): RouteMatch | typeof AMBIGUOUS | undefined {
    if (this.table.routes.length === 0) return undefined;
    const { readings } = request.target;
    if (readings.length === 1) {
      const plain = this.best(request, readings[0] as string, 'any');
      if (!request.hasRepeats) return plain;
    }

    const winners = onEveryReading(request, (path, repeats) => this.best(request, path, repeats) ?? [])
      .flat()
      .sort((a, b) => compare(a.way, b.way));
    if (winners.length === 0) return undefined;
    const chosen = this.safest(winners, request);
    if (!chosen) return AMBIGUOUS;
    const params = matcherFor(chosen.way.match).test(request, plainReading(request.target.path), request.client);
    return { route: chosen.route, order: chosen.order, params: params ?? chosen.params };
  }

  /** The best of the winners that has the guards of all, and whose backend cannot take the request for one that it excludes. */
  private safest(winners: readonly Winner[], request: RequestFacts): Winner | undefined {
    const isFit = ({ route: { backends, unless = [] } }: Winner): boolean =>
      backends.length === 0 || !request.target.readings.some((path) => matchAny(unless, request, path, request.client));
    if (winners.every(({ route }) => route === winners[0]?.route)) return winners.find(isFit);
    const guards = winners.map(({ route }) => this.guardsOf(route));
    const needed = guards.flatMap((set) => [...set]);
    return winners.find((winner, index) => isFit(winner) && needed.every((guard) => guards[index]?.has(guard)));
  }

  private best(request: RequestFacts, path: string, repeats: Repeats): Winner | undefined {
    let best: Winner | undefined;
    for (const { onlyFolder: folder, route, order, way } of this.index.candidates(request, path)) {
      if (best && compare(way, best.way) >= 0) continue;
      const params = folder === undefined ? testWay(way, request, path, repeats) : matchFolder(folder, path);
      if (params) best = { route, order, params, way };
    }
    return best;
  }

  /** All that a request would dodge by going to another Route. */
  private guardsOf(route: TableRoute): Set<string> {
    const filters = (route.filters ?? []).filter(
      (filter) => !(filter.rewrite ?? filter.responseHeaders ?? filter.cors ?? filter.mirror),
    );
    return new Set([
      ...filters.map((filter) => `${route.namespace} ${JSON.stringify(filter)}`),
      ...this.table.policies.filter((policy) => covers(policy, route)).map((policy) => policy.id),
      ...(route.broken === undefined ? [] : ['broken']),
    ]);
  }
}

function testWay(way: Way, request: RequestFacts, path: string, repeats: Repeats): Params | undefined {
  const { unless, within } = way.route;
  const params = (way.matcher ??= matcherFor(way.match)).test(request, path, request.client, repeats);
  if (!params || (unless && matchAny(unless, request, path, request.client, repeats))) return undefined;
  return within && !matchAny(within, request, path, request.client) ? undefined : params;
}

function waysOf(route: TableRoute): readonly Way[] {
  let ways = waysByRoute.get(route);
  if (!ways) {
    ways = (route.matches?.length ? route.matches : EVERYTHING).flatMap((match) => {
      const folder = folderOf(match);
      const only = route.unless || route.within ? undefined : onlyFolder(match);
      return hostsOf(match).map((host) => ({
        route,
        match,
        host,
        folder,
        rank: rankOf(route, match, host),
        onlyFolder: only === folder ? folder : only,
        matcher: undefined,
      }));
    });
    // `flatMap` leaves room for seventeen.
    waysByRoute.set(route, (ways = ways.slice()));
  }
  return ways;
}

/** Gateway API's order, after `priority`. */
function rankOf(route: TableRoute, match: Match, host: string): number[] {
  return [
    route.priority ?? 0,
    Number(host !== ANY_HOST && !host.startsWith('*.')),
    host.length,
    Number(isExactPath(match)),
    // A Match with no path is `/**`.
    Math.max(1, literalPrefix(match).length),
    Number(match.methods !== undefined),
    match.headers?.length ?? 0,
    match.query?.length ?? 0,
  ];
}

/** Negative when `a` wins. */
function compare(a: Way, b: Way): number {
  for (let index = 0; index < a.rank.length; index++) {
    const difference = (b.rank[index] as number) - (a.rank[index] as number);
    if (difference !== 0) return difference;
  }
  return compareText(a.route.createdAt ?? '', b.route.createdAt ?? '') || compareText(a.route.id, b.route.id);
}

function compareText(a: string, b: string): number {
  return a < b ? -1 : Number(a > b);
}
