import { Pool } from 'undici';
import { route, startSluice } from '../support/sluice.js';

export type Proxy = Awaited<ReturnType<typeof startProxy>>;

/** A `sluice proxy` process that answers 200 itself to whatever its policies admit. */
export async function startProxy(policies: object[], storeUrl: string, storeTimeout: string, connections = 16) {
  const answer = route('all', { filters: [{ respond: { status: 200 } }] });
  const sluice = await startSluice([answer, ...policies], ['--store', storeUrl, '--store-timeout', storeTimeout]);
  const pool = new Pool(sluice.url, { connections });
  return {
    ...sluice,
    async get(path: string, headers: Record<string, string> = {}) {
      const response = await pool.request({ method: 'GET', path, headers });
      await response.body.dump();
      return { status: response.statusCode, remaining: response.headers['x-ratelimit-remaining'] };
    },
    stop: () => pool.destroy().then(() => sluice.stop()),
  };
}
