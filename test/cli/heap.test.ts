import { expect, test } from '@jest/globals';
import { youngGrowthFrom } from '../../src/cli/heap.js';
import { eventually } from '../support/processes.js';
import { startSluice } from '../support/sluice.js';

const MB = 1 << 20;

function settledMb(startMb: number): number {
  const factor = youngGrowthFrom(startMb * MB);
  return factor === 1 ? startMb : settledMb(startMb * factor);
}

// V8 keeps a little of each page for itself, so it reports a half as slightly smaller than it is.
test.each([0.5, 1, 2, 4])('a half of the young generation grows from %d MB to 12', (startMb) => {
  expect(settledMb(startMb)).toBe(12);
  expect(settledMb(startMb * 0.98)).toBeCloseTo(12 * 0.98);
});

test('from any size up to 16 MB it settles between 8 and 16', () => {
  for (let startMb = 0.25; startMb <= 16; startMb += 0.25) {
    expect(settledMb(startMb)).toBeGreaterThan(8);
    expect(settledMb(startMb)).toBeLessThanOrEqual(16);
  }
});

test.each([16, 32, 64])('one that is already %d MB grows no further', (startMb) => {
  expect(youngGrowthFrom(startMb * MB)).toBe(1);
});

test('a proxy loads its built-ins before it sets a flag, and grows its young generation only once it serves', async () => {
  const preload = `--import=${new URL('heap-probe.mjs', import.meta.url)}`;
  const proxy = await startSluice([], [], { NODE_OPTIONS: preload });
  async function probe() {
    const printed = proxy.stdout().length;
    proxy.child.kill('SIGUSR2');
    return eventually(() => JSON.parse(proxy.stdout().slice(printed)));
  }
  try {
    const idle = await probe();
    expect(idle.halfMb).toBeLessThan(12);
    // A few small ones load late. Without the early load it is over 60.
    expect(idle.lateBuiltIns).toBeLessThan(25);

    expect((await fetch(proxy.url)).status).toBe(404);
    expect((await probe()).halfMb).toBe(12);
    // V8 reports an unknown flag in plain text, and goes on.
    expect(proxy.stderr()).not.toMatch(/^[^{\n]/m);
  } finally {
    await proxy.stop();
  }
});
