import type { Import } from './manifest.js';
import type { Settings } from './settings.js';

const REPOSITORIES = [
  'REDIS',
  'CONSUL',
  'JPA',
  'IN_MEMORY',
  'BUCKET4J_JCACHE',
  'BUCKET4J_HAZELCAST',
  'BUCKET4J_IGNITE',
  'BUCKET4J_INFINISPAN',
] as const;

export interface Repository {
  /** Bucket4j refills steadily, where the others count in fixed windows. */
  readonly refills: boolean;
  /** Whether requests passed while the store was down. */
  readonly failsOpen: boolean;
}

const BUNDLED = "the chart's bundled Redis (redis.enabled=true, the default), or --store redis://HOST:6379";

/** A secret is never read, so it cannot be printed. */
function hasSecret(setting: Settings): boolean {
  setting.accept();
  return setting.filled;
}

function login(user: string | undefined, password: boolean): string {
  return password ? `${encodeURIComponent(user ?? '')}:PASSWORD@` : '';
}

function redisUrl(settings: Settings): string {
  const redis = settings.at('spring.data.redis').present
    ? settings.at('spring.data.redis')
    : settings.at('spring.redis');
  const whole = redis.at('url').text();
  if (whole) return whole.replace(/\/\/(?:([^:@/]*):)?.*@/s, '//$1:PASSWORD@').replace(/\?.*/s, '');
  const credentials = login(redis.at('username').text(), hasSecret(redis.at('password')));
  const [sentinels, nodes] = [redis.at('sentinel.nodes').list(), redis.at('cluster.nodes').list()];
  if (sentinels?.length)
    return `redis+sentinel://${credentials}${sentinels.join(',')}/${redis.at('sentinel.master').text() ?? 'MASTER'}`;
  if (nodes?.length) return `redis+cluster://${credentials}${nodes.join(',')}`;
  const scheme = (redis.at('ssl').boolean() ?? redis.at('ssl.enabled').boolean()) ? 'rediss' : 'redis';
  const database = redis.at('database').text() ?? '0';
  return `${scheme}://${credentials}${redis.at('host').text() ?? 'HOST'}:${redis.at('port').text() ?? 6379}${database === '0' ? '' : `/${database}`}`;
}

function postgresUrl(settings: Settings): string {
  const source = settings.at('spring.datasource');
  if (!/^jdbc:postgresql:/.test(source.at('url').text() ?? '')) return 'postgres://USER:PASSWORD@HOST/DATABASE';
  const place = /\/\/(?:[^/]*@)?([^?;]*)/.exec(source.at('url').text() ?? '')?.[1] ?? 'HOST/DATABASE';
  source.at('password').accept();
  return `postgres://${login(source.at('username').text() ?? 'USER', true)}${place}`;
}

function consulUrl(settings: Settings): string {
  const consul = settings.at('spring.cloud.consul');
  const token = ['token', 'config.acl-token', 'discovery.acl-token']
    .map((key) => hasSecret(consul.at(key)))
    .includes(true);
  return `consul://${consul.at('host').text() ?? 'HOST'}:${consul.at('port').text() ?? 8500}${token ? '?token=TOKEN' : ''}`;
}

function useStore(url: string): string {
  const chart = /PASSWORD|TOKEN/.test(url)
    ? 'name a Secret that holds that URL in store.existingSecret'
    : 'set store.url to that URL';
  return `use --store '${url}'; in the chart, ${chart}, with redis.enabled=false`;
}

/** Says which store to use in place of Zuul's. */
export function adviseOnStore({ settings, notes }: Import): Repository {
  const setting = settings.at('zuul.ratelimit.repository');
  const repository = setting.choice(REPOSITORIES);
  const refills = repository?.startsWith('BUCKET4J') ?? false;
  if (repository === 'REDIS')
    setting.note('todo', `${useStore(redisUrl(settings))}. Or keep the chart's bundled Redis`);
  else if (repository === 'JPA')
    setting.note('todo', `Sluice's SQL store is PostgreSQL: ${useStore(postgresUrl(settings))}`);
  else if (repository === 'CONSUL') setting.note('todo', useStore(consulUrl(settings)));
  else if (refills)
    setting.note('todo', `Redis takes the place of the Bucket4j grid, and limits are token buckets: use ${BUNDLED}`);
  else if (repository)
    setting.note('todo', `--store memory:// (the default) counts in each proxy apart; to share counts, use ${BUNDLED}`);
  else
    notes.add(
      'todo',
      undefined,
      `zuul.ratelimit.repository is not set. One proxy can count in memory://; to share counts, use ${BUNDLED}`,
    );
  return { refills, failsOpen: repository === 'REDIS' || repository === 'JPA' || repository === 'CONSUL' };
}
