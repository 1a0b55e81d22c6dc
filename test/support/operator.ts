import { execFileSync } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { parseAllDocuments } from 'yaml';
import type { ApiServer, Manifest } from './apiserver.js';
import { eventually, freePort, program, root, startProcess } from './processes.js';
import { cliPath, metricValue } from './sluice.js';

export const SYSTEM = 'sluice-system';

const kubeconfigs = new WeakMap<ApiServer, Promise<string>>();

/** Applies the chart's own RBAC, so that tests fail if the operator needs more than it is given. */
async function installAccount(api: ApiServer): Promise<string> {
  const args = [
    'template',
    'sluice',
    join(root, 'charts/sluice'),
    '-n',
    SYSTEM,
    '--kube-version=1.34.0',
    '-s',
    'templates/rbac.yaml',
  ];
  const rendered = execFileSync(program('helm'), args, { encoding: 'utf8' });
  await api.namespace(SYSTEM);
  for (const document of parseAllDocuments(rendered)) await api.apply(document.toJS());
  return api.kubeconfigFor(await api.token(SYSTEM, 'sluice-operator'));
}

export type Operator = Awaited<ReturnType<typeof startOperator>>;

/** Starts `sluice operator` as release `sluice`, with `config` over the defaults, and waits until it is ready. */
export async function startOperator(api: ApiServer, config: object = {}, { wait = true } = {}) {
  if (!kubeconfigs.has(api)) kubeconfigs.set(api, installAccount(api));
  const name = `operator-${randomUUID().slice(0, 8)}`;
  const listen = { host: '127.0.0.1', webhooks: await freePort(), control: await freePort(), admin: await freePort() };
  const settings = { namespace: SYSTEM, name: 'sluice', sidecar: { image: 'sluice:test' }, listen, ...config };
  writeFileSync(api.file(name), JSON.stringify(settings));
  const running = startProcess(process.execPath, [cliPath, 'operator', '--config', api.file(name)], {
    env: { ...process.env, KUBECONFIG: await kubeconfigs.get(api), POD_NAME: name },
  });

  const admin = (path: string) =>
    fetch(`http://127.0.0.1:${settings.listen.admin}${path}`).then((response) => response.text());
  async function ready() {
    try {
      await eventually(async () => {
        const state = running.child.exitCode === null ? await admin('/readyz') : 'ok\n';
        if (state !== 'ok\n') throw new Error(state);
      }, 90_000);
      if (running.child.exitCode !== null) throw new Error('it exited');
    } catch (error) {
      await running.stop();
      throw new Error(`sluice operator did not start: ${error}\n${running.stderr()}`, { cause: error });
    }
  }
  if (wait) await ready();

  return {
    ...running,
    name,
    ports: settings.listen,
    controlUrl: `https://127.0.0.1:${settings.listen.control}`,
    webhookUrl: `https://127.0.0.1:${settings.listen.webhooks}`,
    admin,
    ready,
    metric: async (metric: string, labels?: Record<string, string>) =>
      metricValue(await admin('/metrics'), metric, labels),
  };
}

/** The CA bundle, as a proxy in that namespace would mount it. */
export async function publishedCa(api: ApiServer, namespace = SYSTEM): Promise<string> {
  return (await eventually(() => api.request('GET', `/api/v1/namespaces/${namespace}/configmaps/sluice-ca`))).data[
    'ca.crt'
  ];
}

/** A pod that the operator takes for a proxy, as if it had been injected. */
export function proxyPod(
  namespace: string,
  name: string,
  labels: Record<string, string> = {},
  serviceAccountName = 'default',
): Manifest {
  return {
    apiVersion: 'v1',
    kind: 'Pod',
    metadata: {
      namespace,
      name,
      labels: { 'sluice.dev/proxy': namespace === SYSTEM ? 'gateway' : 'sidecar', ...labels },
    },
    spec: { serviceAccountName, containers: [{ name: 'app', image: 'app' }] },
  };
}
