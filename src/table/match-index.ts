import type { Match } from '../api/match.js';
import { appended, together } from './combined.js';
import { isExactPath, literalPrefix } from './path-pattern.js';
import type { RequestFacts } from './request.js';

export const ANY_HOST = '';

/** The whole segments, in lower case, that every path of the Match starts with: `/a/b`, or empty. */
export function folderOf(match: Match): string {
  // RE2 folds case differently from toLowerCase.
  if (match.pathRegex !== undefined && match.ignoreCase) return '';
  const prefix = literalPrefix(match).toLowerCase();
  return isExactPath(match) ? prefix : prefix.slice(0, Math.max(0, prefix.lastIndexOf('/')));
}

export function hostsOf(match: Match): readonly string[] {
  return match.hosts?.map((host) => host.toLowerCase()) ?? [ANY_HOST];
}

/**
 * By the hash of the folder: a number is found without reading other keys. Folders that share one only add candidates.
 * A lone item has no list around it, which would be two more misses in the processor's cache.
 */
type Folders<T> = Map<number, T | T[]>;

const listOf = <T>(held: T | T[] | undefined): T[] | undefined =>
  held === undefined || Array.isArray(held) ? (held as T[] | undefined) : [held];

const SLASH = 47;
const NONE: readonly never[] = [];

/** Like FNV-1a, but cut to the integers that V8 need not allocate. */
const hashWith = (hash: number, code: number): number => Math.imul(hash ^ code, 16777619) >> 1;

export function hashOf(folder: string): number {
  let hash = 0;
  for (let at = 0; at < folder.length; at++) hash = hashWith(hash, folder.charCodeAt(at));
  return hash;
}

/** Narrows many Matches to the few that could hold, by host and path, so lookups stay flat as tables grow. `T` is no array. */
export class MatchIndex<T extends object> {
  private readonly anyHost: Folders<T> = new Map();
  private readonly byHost = new Map<string, Folders<T>>();
  /** Lengths in use: looking these up first spares most searches of the large maps. */
  private readonly hasFolderOfLength: boolean[] = [];
  private readonly wildcardLengths = new Set<number>();

  add(host: string, folder: string, item: T): void {
    let folders = host === ANY_HOST ? this.anyHost : this.byHost.get(host);
    if (!folders) this.byHost.set(host, (folders = new Map<number, T | T[]>()));
    const hash = hashOf(folder);
    const others = listOf(folders.get(hash));
    folders.set(hash, others ? appended(others, item) : item);
    if (host.startsWith('*.')) this.wildcardLengths.add(host.length - 1);
    while (this.hasFolderOfLength.length < folder.length) this.hasFolderOfLength.push(false);
    this.hasFolderOfLength[folder.length] = true;
  }

  /** The items that might match. */
  candidates(request: RequestFacts, path: string): readonly T[] {
    const lowerPath = this.hasFolderOfLength.length <= 1 ? '' : path.toLowerCase();
    let found = this.along(lowerPath, this.anyHost);
    if (this.byHost.size === 0) return found;
    const { host } = request;
    found = together(found, this.along(lowerPath, this.byHost.get(host)));
    for (const length of this.wildcardLengths) {
      if (host.length > length)
        found = together(found, this.along(lowerPath, this.byHost.get(`*${host.slice(-length)}`)));
    }
    return found;
  }

  private along(path: string, folders: Folders<T> | undefined): readonly T[] {
    let found: readonly T[] = NONE;
    if (!folders || folders.size === 0) return found;
    const last = Math.min(path.length, this.hasFolderOfLength.length - 1);
    for (let end = 0, hash = 0; end <= last; end++) {
      const code = end < path.length ? path.charCodeAt(end) : SLASH;
      if ((end === 0 || code === SLASH) && this.hasFolderOfLength[end])
        found = together(found, listOf(folders.get(hash)));
      hash = hashWith(hash, code);
    }
    return found;
  }
}
