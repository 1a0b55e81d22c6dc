import type { Match } from '../api/match.js';
import { ANY_HOST, folderOf, hostsOf, MatchIndex } from './match-index.js';
import { matchAny, matcherFor, onEveryReading, type Matcher, type Repeats } from './match.js';
import { isExactPath, literalPrefix, type Params } from './path-pattern.js';
import { plainReading } from './path.js';
import type { RequestFacts } from './request.js';
import { covers } from './scope.js';
import type { Table, TableRoute } from './table.js';

export interface RouteMatch {
  readonly route: TableRoute;
  readonly params: Params;
}

/** The request's readings lead to Routes with different guards, or to a Route and its `unless`. The answer is 400. */
export const AMBIGUOUS = 'ambiguous';

/** One host of one Match of a Route. */
interface Candidate {
  readonly route: TableRoute;
  readonly match: Match;
  readonly host: string;
  readonly folder: string;
  /** Compared in order; higher wins. */
  readonly rank: readonly number[];
  /** Set on first use. */
  matcher: Matcher | undefined;
}

interface Winner extends RouteMatch {
  readonly candidate: Candidate;
}

const EVERYTHING: readonly Match[] = [{}];
const candidatesByRoute = new WeakMap<TableRoute, readonly Candidate[]>();

export class Router {
  private readonly index = new MatchIndex<Candidate>();

  constructor(private readonly table: Pick<Table, 'routes' | 'policies'>) {
    for (const route of table.routes) {
      for (const candidate of candidatesOf(route)) this.index.add(candidate.host, candidate.folder, candidate);
    }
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
      .sort((a, b) => compare(a.candidate, b.candidate));
    if (winners.length === 0) return undefined;
    const chosen = this.safest(winners, request);
    if (!chosen) return AMBIGUOUS;
    const params = matcherFor(chosen.candidate.match).test(request, plainReading(request.target.path), request.client);
    return { route: chosen.route, params: params ?? chosen.params };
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
    for (const candidate of this.index.candidates(request, path)) {
      if (best && compare(candidate, best.candidate) >= 0) continue;
      const { route } = candidate;
      const params = (candidate.matcher ??= matcherFor(candidate.match)).test(request, path, request.client, repeats);
      if (!params || (route.unless && matchAny(route.unless, request, path, request.client, repeats))) continue;
      if (route.within && !matchAny(route.within, request, path, request.client)) continue;
      best = { route, params, candidate };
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

function candidatesOf(route: TableRoute): readonly Candidate[] {
  let candidates = candidatesByRoute.get(route);
  if (!candidates) {
    candidates = (route.matches?.length ? route.matches : EVERYTHING).flatMap((match) => {
      const folder = folderOf(match);
      return hostsOf(match).map((host) => ({
        route,
        match,
        host,
        folder,
        rank: rankOf(route, match, host),
        matcher: undefined,
      }));
    });
    candidatesByRoute.set(route, candidates);
  }
  return candidates;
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
function compare(a: Candidate, b: Candidate): number {
  for (let index = 0; index < a.rank.length; index++) {
    const difference = (b.rank[index] as number) - (a.rank[index] as number);
    if (difference !== 0) return difference;
  }
  return compareText(a.route.createdAt ?? '', b.route.createdAt ?? '') || compareText(a.route.id, b.route.id);
}

function compareText(a: string, b: string): number {
  return a < b ? -1 : Number(a > b);
}
