import type { ExceededReport } from '../../control/messages.js';
import { fitText } from '../text.js';

const MAX_CLIENTS = 200;
const TOP_CLIENTS = 5;
const MAX_CLIENT_BYTES = 140;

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
