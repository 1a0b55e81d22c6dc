import { randomUUID } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { freePort, program, scratchFolder } from './processes.js';
import { loopbackCertificate, startServer } from './server.js';

export type ConsulServer = Awaited<ReturnType<typeof startConsul>>;

/** A real one-server Consul on loopback that denies by default and offers TLS. `url` has its management token. */
export async function startConsul() {
  const folder = scratchFolder();
  const [port, tlsPort, token] = [await freePort(), await freePort(), randomUUID()];
  const certificate = loopbackCertificate(folder.path);
  const config = join(folder.path, 'consul.json');
  const ports = {
    http: port,
    https: tlsPort,
    server: await freePort(),
    serf_lan: await freePort(),
    serf_wan: -1,
    dns: -1,
  };
  const settings = {
    server: true,
    bootstrap: true,
    node_name: 'sluice-test',
    data_dir: join(folder.path, 'data'),
    bind_addr: '127.0.0.1',
    client_addr: '127.0.0.1',
    ports,
    cert_file: certificate.cert,
    key_file: certificate.key,
    disable_update_check: true,
    log_level: 'warn',
    performance: { raft_multiplier: 1 },
    primary_datacenter: 'dc1',
    acl: { enabled: true, default_policy: 'deny', tokens: { master: token, agent: token } },
  };
  writeFileSync(config, JSON.stringify(settings));

  async function api<Reply = unknown>(method: string, path: string, body?: unknown): Promise<Reply | undefined> {
    const headers = { 'x-consul-token': token, connection: 'close' };
    const response = await fetch(`http://127.0.0.1:${port}/v1/${path}`, {
      method,
      headers,
      body: JSON.stringify(body),
    });
    if (response.status === 404) return undefined;
    if (!response.ok) throw new Error(`${response.status} ${await response.text()}`);
    return (await response.json()) as Reply;
  }

  /** A token that may do what the rules say, and no more. */
  async function createToken(rules: string): Promise<string> {
    const policy = await api<{ ID: string }>('PUT', 'acl/policy', { Name: randomUUID(), Rules: rules });
    return (await api<{ SecretID: string }>('PUT', 'acl/token', { Policies: [{ ID: policy!.ID }] }))!.SecretID;
  }

  const args = ['agent', `-config-file=${config}`];
  const server = await startServer(program('consul'), args, folder, () => api('PUT', 'kv/started', true));
  return {
    ...server,
    port,
    tlsPort,
    token,
    certificate,
    api,
    createToken,
    url: `consul://127.0.0.1:${port}?token=${token}`,
  };
}
