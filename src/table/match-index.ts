import type { Match } from '../api/match.js';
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

type Folders<T> = Map<string, T[]>;

/** Narrows many Matches to the few that could hold, by host and path, so lookups stay flat as tables grow. */
export class MatchIndex<T> {
  private readonly anyHost: Folders<T> = new Map();
  private readonly byHost = new Map<string, Folders<T>>();
  /** Lengths in use: looking these up first spares most slicing and hashing. */
  private readonly folderLengths = new Set<number>();
  private readonly wildcardLengths = new Set<number>();
  private longestFolder = 0;

  add(host: string, folder: string, item: T): void {
    let folders = host === ANY_HOST ? this.anyHost : this.byHost.get(host);
    if (!folders) this.byHost.set(host, (folders = new Map<string, T[]>()));
    const items = folders.get(folder);
    if (items) items.push(item);
    else folders.set(folder, [item]);
    if (host.startsWith('*.')) this.wildcardLengths.add(host.length - 1);
    this.folderLengths.add(folder.length);
    this.longestFolder = Math.max(this.longestFolder, folder.length);
  }

  /** Appends the items that might match to `found`. */
  collect(request: RequestFacts, path: string, found: T[]): void {
    const lowerPath = this.longestFolder === 0 ? '' : path.toLowerCase();
    this.collectFolders(this.anyHost, lowerPath, found);
    if (this.byHost.size === 0) return;
    const { host } = request;
    this.collectFolders(this.byHost.get(host), lowerPath, found);
    for (const length of this.wildcardLengths) {
      if (host.length > length) this.collectFolders(this.byHost.get(`*${host.slice(-length)}`), lowerPath, found);
    }
  }

  private collectFolders(folders: Folders<T> | undefined, path: string, found: T[]): void {
    if (!folders || folders.size === 0) return;
    for (let end = 0; end <= this.longestFolder;) {
      const items = this.folderLengths.has(end) ? folders.get(path.slice(0, end)) : undefined;
      if (items) for (const item of items) found.push(item);
      if (end >= path.length) return;
      end = path.indexOf('/', end + 1);
      if (end < 0) end = path.length;
    }
  }
}
