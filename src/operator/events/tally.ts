import type { ExceededReport } from '../../control/messages.js';

const MAX_CLIENTS = 200;
const TOP_CLIENTS = 5;
const MAX_CLIENT_BYTES = 140;

/** Cuts at a whole character, and makes one line of text that a terminal will not obey. */
export function fitText(text: string, maxBytes: number): string {
  const plain = text.replace(/[\p{Cc}\p{Cf}\p{Cs}\p{Zl}\p{Zp}]/gu, '?');
  if (Buffer.byteLength(plain) <= maxBytes) return plain;
  const { read } = new TextEncoder().encodeInto(plain, new Uint8Array(maxBytes - '...'.length));
  return `${plain.slice(0, read)}...`;
}

/** Requests over one rule's limits, from all proxies, in bounded memory. */
export class Tally {
  count = 0;
  private clients = new Map<string, number>();

  add({ count, clients }: Pick<ExceededReport, 'count' | 'clients'>): void {
    this.count += count;
    for (const { client, count: own } of clients) this.clients.set(client, (this.clients.get(client) ?? 0) + own);
    if (this.clients.size > MAX_CLIENTS) this.clients = new Map(this.top(MAX_CLIENTS / 2));
  }

  describe(rule: string, shadow: boolean): string {
    const requests = `${this.count} ${this.count === 1 ? 'request' : 'requests'}`;
    const summary = `Rule "${rule}" ${shadow ? 'would have limited' : 'limited'} ${requests}.`;
    // A rule with no `per` has one counter, whose client has no name.
    const top = this.top(TOP_CLIENTS).filter(([client]) => client !== '');
    if (top.length === 0) return summary;
    return `${summary} Top clients: ${top.map(([client, count]) => `${fitText(client, MAX_CLIENT_BYTES)} (${count})`).join(', ')}`;
  }

  private top(size: number): [string, number][] {
    return [...this.clients].sort(([, a], [, b]) => b - a).slice(0, size);
  }
}
