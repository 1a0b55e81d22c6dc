import { LEASE_MS } from './plan.js';
import type { Adjustment, Charge, Meter } from './stores/store.js';

/** Several renewals may be lost before a lease runs out. */
const RENEW_EVERY_MS = LEASE_MS / 5;

interface Holding {
  readonly meter: Meter;
  readonly lease: number;
  /** Never fewer than the store should have: charges that are still on their way are included. */
  slots: number;
  /** The store may have more, because a call failed. */
  inDoubt: boolean;
}

/** Keeps this proxy's concurrency slots alive in a store, and clears any that a failed call left behind. */
export class Leases {
  private readonly holdings = new Map<string, Holding>();
  private timer: NodeJS.Timeout | undefined;

  constructor(private readonly send: (adjustment: Adjustment) => void) {}

  hold({ key, meter, lease }: Charge): void {
    this.holding(key, meter, lease).slots++;
  }

  drop({ key }: Charge): void {
    const holding = this.holdings.get(key);
    if (holding && --holding.slots === 0 && !holding.inDoubt) this.holdings.delete(key);
  }

  doubt(key: string, meter: Meter, lease: number): void {
    this.holding(key, meter, lease).inDoubt = true;
  }

  close(): void {
    clearInterval(this.timer);
  }

  private holding(key: string, meter: Meter, lease: number): Holding {
    let holding = this.holdings.get(key);
    if (!holding) this.holdings.set(key, (holding = { meter, lease, slots: 0, inDoubt: false }));
    this.timer ??= setInterval(() => this.renew(), RENEW_EVERY_MS).unref();
    return holding;
  }

  private renew(): void {
    for (const [key, holding] of [...this.holdings]) {
      holding.inDoubt = false;
      if (holding.slots === 0) this.holdings.delete(key);
      this.send({ kind: 'renew', key, meter: holding.meter, units: holding.slots, mark: holding.lease });
    }
  }
}
