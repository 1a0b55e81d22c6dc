import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { eventually, freePort, program, scratchFolder, startProcess } from './processes.js';

export interface Target {
  readonly url: string;
  readonly labels: Record<string, string>;
}

interface QueryAnswer {
  readonly error?: string;
  readonly data: { readonly result: { metric: Record<string, string>; value: [number, string] }[] };
}

export type Prometheus = Awaited<ReturnType<typeof startPrometheus>>;

/** A real Prometheus server on loopback. It resolves once every target has been scraped. */
export async function startPrometheus(targets: readonly Target[]) {
  const folder = scratchFolder();
  const config = join(folder.path, 'prometheus.json');
  const static_configs = targets.map(({ url, labels }) => {
    const { host, pathname } = new URL(url);
    return { targets: [host], labels: { ...labels, __metrics_path__: pathname } };
  });
  writeFileSync(
    config,
    JSON.stringify({ global: { scrape_interval: '1s' }, scrape_configs: [{ job_name: 'sluice', static_configs }] }),
  );
  const address = `127.0.0.1:${await freePort()}`;
  const running = startProcess(program('prometheus'), [
    `--config.file=${config}`,
    `--storage.tsdb.path=${join(folder.path, 'data')}`,
    `--web.listen-address=${address}`,
  ]);
  const stop = () => running.stop().finally(folder.remove);

  async function query(expression: string) {
    const response = await fetch(`http://${address}/api/v1/query`, {
      method: 'POST',
      body: new URLSearchParams({ query: expression }),
    });
    const { error, data } = (await response.json()) as QueryAnswer;
    if (error) throw new Error(`${expression}: ${error}`);
    return data.result.map(({ metric, value }) => ({ labels: metric, value: Number(value[1]) }));
  }

  try {
    await eventually(
      async () => {
        const { length } = await query('up == 1');
        if (length < targets.length) throw new Error(`Prometheus has scraped ${length} of ${targets.length} targets`);
      },
      90_000,
      250,
    );
  } catch (error) {
    await stop();
    throw error;
  }
  return { query, stop };
}
