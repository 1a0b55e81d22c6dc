import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Redis } from 'ioredis';
import { eventually, freePort, program, scratchFolder } from './processes.js';
import { loopbackCertificate, startServer } from './server.js';

export interface RedisOptions {
  readonly flavour?: 'redis-server' | 'valkey-server';
  readonly password?: string;
  /** Serves TLS alone, with this certificate or one of its own. `url` names it as the CA. */
  readonly tls?: boolean | ReturnType<typeof loopbackCertificate>;
  /** More lines of redis.conf, such as `user app on >secret ~* +@all`. */
  readonly config?: readonly string[];
  readonly sentinel?: boolean;
}

export type RedisServer = Awaited<ReturnType<typeof startRedis>>;

/** A real Redis on loopback. It keeps nothing on disk, so `restart` brings it back empty. */
export async function startRedis(options: RedisOptions = {}) {
  const folder = scratchFolder();
  const port = await freePort();
  const certificate = options.tls === true ? loopbackCertificate(folder.path) : options.tls || undefined;
  const config = join(folder.path, 'redis.conf');
  const lines = [
    'bind 127.0.0.1',
    `dir ${folder.path}`,
    ...(options.sentinel ? [] : ['save ""', 'repl-diskless-sync-delay 0']),
    ...(certificate
      ? ['port 0', `tls-port ${port}`, `tls-cert-file ${certificate.cert}`, `tls-key-file ${certificate.key}`]
      : [`port ${port}`]),
    ...(certificate
      ? [`tls-ca-cert-file ${certificate.cert}`, 'tls-auth-clients optional', 'tls-replication yes']
      : []),
    ...(options.password ? [`requirepass ${JSON.stringify(options.password)}`] : []),
    ...(options.config ?? []),
  ];
  writeFileSync(config, lines.join('\n') + '\n');
  const args = [config, ...(options.sentinel ? ['--sentinel'] : [])];

  /** Runs one command on a connection of its own, so it works after a restart too. */
  async function command<Reply = unknown>(name: string, ...values: (string | number)[]): Promise<Reply> {
    const client = new Redis(port, '127.0.0.1', {
      password: options.password,
      tls: certificate && { ca: certificate.pem },
      protocol: 2,
      retryStrategy: null,
      enableReadyCheck: false,
    }).on('error', () => undefined);
    try {
      return (await client.call(name, ...values)) as Reply;
    } finally {
      client.disconnect();
    }
  }

  const server = await startServer(program(options.flavour ?? 'redis-server'), args, folder, () => command('PING'));
  const login = options.password ? `:${encodeURIComponent(options.password)}@` : '';
  const address = `${login}127.0.0.1:${port}`;
  const url = certificate ? `rediss://${address}?ca=${certificate.cert}` : `redis://${address}`;
  return { ...server, port, url, certificate, command };
}

/** A primary, its replica and one Sentinel that watches them as `main`. */
export async function startSentinel(options: { password?: string; sentinelPassword?: string; tls?: boolean } = {}) {
  const { password, sentinelPassword } = options;
  const shared = password ? [`masterauth ${password}`] : [];
  const primary = await startRedis({ password, tls: options.tls, config: shared });
  const tls = primary.certificate;
  const replica = await startRedis({ password, tls, config: [...shared, `replicaof 127.0.0.1 ${primary.port}`] });
  await eventually(async () => expectText(await primary.command('INFO', 'replication'), 'state=online'));
  const sentinel = await startRedis({
    sentinel: true,
    password: sentinelPassword,
    tls,
    config: [
      `sentinel monitor main 127.0.0.1 ${primary.port} 1`,
      'sentinel down-after-milliseconds main 2000',
      'sentinel failover-timeout main 5000',
      ...(password ? [`sentinel auth-pass main ${password}`] : []),
    ],
  });
  await eventually(async () => expectText(await sentinel.command('SENTINEL', 'REPLICAS', 'main'), 'link-status,ok'));
  const query = [sentinelPassword && `sentinelPassword=${sentinelPassword}`, tls && `tls=true&ca=${tls.cert}`]
    .filter(Boolean)
    .join('&');
  return {
    primary,
    replica,
    sentinel,
    url: `redis+sentinel://${password ? `:${password}@` : ''}127.0.0.1:${sentinel.port}/main${query && `?${query}`}`,
    stop: () => Promise.all([sentinel, replica, primary].map((server) => server.stop())),
  };
}

const SLOTS = 16_384;

/** Three primaries that share the slots evenly. */
export async function startCluster(options: { password?: string; tls?: boolean } = {}) {
  const folder = scratchFolder();
  const tls = options.tls ? loopbackCertificate(folder.path) : undefined;
  const settings = ['cluster-enabled yes', 'cluster-node-timeout 60000', `masterauth "${options.password ?? ''}"`];
  if (tls) settings.push('tls-cluster yes');
  const busPorts = [await freePort(), await freePort(), await freePort()];
  const startNode = (bus: number) => startRedis({ ...options, tls, config: [...settings, `cluster-port ${bus}`] });
  const nodes = await Promise.all(busPorts.map(startNode));
  const replicas: RedisServer[] = [];
  const firstSlot = (index: number) => Math.floor((SLOTS * index) / nodes.length);
  for (const [index, node] of nodes.entries()) {
    await node.command('CLUSTER', 'SET-CONFIG-EPOCH', index + 1);
    await node.command('CLUSTER', 'ADDSLOTSRANGE', firstSlot(index), firstSlot(index + 1) - 1);
  }
  for (const node of nodes) {
    for (const [index, other] of nodes.entries())
      await node.command('CLUSTER', 'MEET', '127.0.0.1', other.port, busPorts[index]!);
  }
  await untilAgreed(nodes);

  async function addReplicaOf(primary: RedisServer) {
    const replica = await startNode(await freePort());
    replicas.push(replica);
    for (const [index, node] of nodes.entries())
      await replica.command('CLUSTER', 'MEET', '127.0.0.1', node.port, busPorts[index]!);
    await eventually(async () =>
      replica.command('CLUSTER', 'REPLICATE', await primary.command<string>('CLUSTER', 'MYID')),
    );
    await untilAgreed([...nodes, ...replicas]);
    return replica;
  }

  async function ownerOf(key: string) {
    const slot = await nodes[0]!.command<number>('CLUSTER', 'KEYSLOT', key);
    const ranges = await nodes[0]!.command<[number, number, [string, number]][]>('CLUSTER', 'SLOTS');
    const port = ranges.find(([first, last]) => first <= slot && slot <= last)![2][1];
    return { slot, node: nodes.find((node) => node.port === port)! };
  }

  /** Moves a key's slot to the next node in the steps that `redis-cli --cluster reshard` takes, pausing between them. */
  async function moveSlotOf(key: string, between: () => Promise<unknown> = () => Promise.resolve()) {
    const { slot, node: from } = await ownerOf(key);
    const to = nodes[(nodes.indexOf(from) + 1) % nodes.length]!;
    const [fromId, toId] = [await from.command<string>('CLUSTER', 'MYID'), await to.command<string>('CLUSTER', 'MYID')];
    await to.command('CLUSTER', 'SETSLOT', slot, 'IMPORTING', fromId);
    await from.command('CLUSTER', 'SETSLOT', slot, 'MIGRATING', toId);
    await between();
    const login = options.password ? ['AUTH', options.password] : [];
    for (;;) {
      const keys = await from.command<string[]>('CLUSTER', 'GETKEYSINSLOT', slot, 1000);
      if (keys.length === 0) break;
      await from.command('MIGRATE', '127.0.0.1', to.port, '', 0, 30_000, ...login, 'KEYS', ...keys);
    }
    await between();
    for (const node of new Set([to, from, ...nodes])) await node.command('CLUSTER', 'SETSLOT', slot, 'NODE', toId);
    await untilAgreed([...nodes, ...replicas]);
  }

  const hosts = nodes.map((node) => `127.0.0.1:${node.port}`).join(',');
  return {
    nodes,
    url: `redis+cluster://${options.password ? `:${options.password}@` : ''}${hosts}${tls ? `?tls=true&ca=${tls.cert}` : ''}`,
    addReplicaOf,
    ownerOf,
    moveSlotOf,
    stop: () => Promise.all([...nodes, ...replicas].map((node) => node.stop())).then(folder.remove),
  };
}

/**
 * Gossip trails both commands and replication. A replica that is promoted before it has heard of its primary's slots
 * takes over none of them, and the cluster never recovers.
 */
async function untilAgreed(members: readonly RedisServer[]): Promise<void> {
  await eventually(async () => {
    const views = new Set<string>();
    for (const member of members) {
      expectText(await member.command('CLUSTER', 'INFO'), 'cluster_state:ok');
      const lines = (await member.command<string>('CLUSTER', 'NODES')).trim().split('\n');
      const roles = lines.map((line) => {
        const [id, , , primary, , , epoch, , ...slots] = line.split(' ');
        return [id, primary, epoch, ...slots].join(' ');
      });
      views.add(roles.sort().join('\n'));
    }
    if (views.size > 1) throw new Error(`the cluster's nodes disagree:\n${[...views].join('\n\n')}`);
  });
}

function expectText(reply: unknown, text: string): void {
  if (!String(reply).includes(text)) throw new Error(`no "${text}" in ${String(reply)}`);
}
