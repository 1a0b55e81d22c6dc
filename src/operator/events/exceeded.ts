import { API_VERSION } from '../../api/resources.js';
import type { ExceededReport } from '../../control/messages.js';
import type { TablePolicy } from '../../table/table.js';
import type { Warning } from './recorder.js';
import { Tally } from './tally.js';

/** Lets the other proxies that saw the same burst be heard before the first Event. */
const GATHER_MS = 300;
const INTERVAL_MS = 30_000;

type Subject = Pick<TablePolicy, 'namespace' | 'name' | 'uid'>;

/** Turns proxies' reports into Events: the first for a rule promptly, then one for each interval that had any. */
export class ExceededEvents {
  private readonly tallies = new Map<string, Tally>();

  constructor(private readonly record: (warning: Warning) => void) {}

  add(policy: Subject, report: ExceededReport): void {
    const key = JSON.stringify([report.policy, policy.uid, report.rule, report.shadow]);
    const tally = this.tallies.get(key) ?? this.open(key, policy, report, GATHER_MS);
    tally.add(report);
  }

  private open(key: string, policy: Subject, report: ExceededReport, forMs: number): Tally {
    const tally = new Tally();
    const { namespace, name, uid } = policy;
    const close = (): void => {
      this.tallies.delete(key);
      if (tally.count === 0) return;
      this.record({
        regarding: { apiVersion: API_VERSION, kind: 'RateLimitPolicy', namespace, name, uid },
        reason: report.shadow ? 'RateLimitWouldExceed' : 'RateLimitExceeded',
        action: 'Limit',
        note: tally.describe(report.rule, report.shadow),
      });
      this.open(key, policy, report, INTERVAL_MS);
    };
    setTimeout(close, forMs).unref();
    this.tallies.set(key, tally);
    return tally;
  }
}
