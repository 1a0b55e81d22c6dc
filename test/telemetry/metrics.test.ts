import { execFileSync } from 'node:child_process';
import { text } from 'node:stream/consumers';
import { expect, test } from '@jest/globals';
import { Counter, Histogram, Registry } from 'prom-client';
import { Metrics } from '../../src/telemetry/metrics.js';
import { program } from '../support/processes.js';

const samplesOf = (scrape) =>
  scrape
    .split('\n')
    .filter(Boolean)
    .map((line) => line.replace(/\{(le="[^"]*"),(.*)\}/, '{$2,$1}'));

test("the text is prom-client's for the same values, over many chunks and whatever the labels hold", async () => {
  const metrics = new Metrics();
  const registry = new Registry();
  const common = { help: 'Help.', labelNames: ['route'], registers: [registry] };
  const ours = [
    metrics.counter('a_total', 'Help.', ['route']),
    metrics.histogram('b_seconds', 'Help.', [0.5, 1], ['route']),
  ];
  const theirs = [
    new Counter({ name: 'a_total', ...common }),
    new Histogram({ name: 'b_seconds', buckets: [0.5, 1], ...common }),
  ];
  for (let index = 0; index < 1000; index++) {
    const route = `r"\\\né${index % 700}`;
    ours[0].series(route).value += index;
    theirs[0].inc({ route }, index);
    ours[1].series(route).observe((index % 4) / 2);
    theirs[1].observe({ route }, (index % 4) / 2);
  }
  expect(samplesOf(await text(metrics.scrape()))).toEqual(samplesOf(await registry.metrics()));
});

test('promtool accepts a scrape, from which forgotten series are gone', async () => {
  const metrics = new Metrics();
  metrics.includeProcess();
  metrics.histogram('wait_seconds', 'Waiting.', [1]);
  const family = metrics.gauge('open', 'Open.', ['route']);
  for (const route of ['kept', 'gone']) family.series(route);
  family.retain(({ route }) => route === 'kept');
  const input = await text(metrics.scrape());
  expect(input.match(/^open.*/gm)).toEqual(['open{route="kept"} 0']);
  expect(input).toContain('process_resident_memory_bytes');
  expect(execFileSync(program('promtool'), ['check', 'metrics'], { input, encoding: 'utf8' })).toBe('');
});
