import { generateKeyPairSync, randomUUID } from 'node:crypto';
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { request as httpsRequest } from 'node:https';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import { parse } from 'yaml';
import { eventually, freePort, program, root, scratchFolder, startProcess, type Running } from './processes.js';

/* eslint-disable @typescript-eslint/no-explicit-any -- tests reach into whatever the server returns */
export type Json = any;

export interface Manifest {
  apiVersion: string;
  kind: string;
  metadata: { name: string; namespace?: string; [field: string]: unknown };
  [field: string]: unknown;
}

export function manifestPath({ apiVersion, kind, metadata }: Manifest, named = true): string {
  const plural = `${kind.toLowerCase().replace(/y$/, 'ie')}s`;
  const scope = metadata.namespace ? `/namespaces/${metadata.namespace}` : '';
  return `${apiVersion.includes('/') ? '/apis' : '/api'}/${apiVersion}${scope}/${plural}${named ? `/${metadata.name}` : ''}`;
}

export type ApiServer = Awaited<ReturnType<typeof startApiServer>>;

/**
 * A real etcd and kube-apiserver on loopback, with RBAC, service-account tokens and Sluice's CRDs.
 * There are no controllers and no nodes: nothing makes pods run or writes EndpointSlices.
 */
export async function startApiServer({ crds = true, flags = [] as string[] } = {}) {
  const folder = scratchFolder();
  const file = (name: string) => join(folder.path, name);
  const [port, etcdPort, peerPort] = [await freePort(), await freePort(), await freePort()];
  const [url, etcdUrl, peerUrl] = [
    `https://127.0.0.1:${port}`,
    `http://127.0.0.1:${etcdPort}`,
    `http://127.0.0.1:${peerPort}`,
  ];
  const adminToken = randomUUID();
  const caFile = file('certs/apiserver.crt');
  writeFileSync(file('tokens.csv'), `${adminToken},admin,admin,system:masters\n`);
  writeFileSync(
    file('sa.key'),
    generateKeyPairSync('ec', { namedCurve: 'P-256' }).privateKey.export({ type: 'sec1', format: 'pem' }),
  );

  const etcd = startProcess(program('etcd'), [
    `--data-dir=${file('etcd')}`,
    `--listen-client-urls=${etcdUrl}`,
    `--advertise-client-urls=${etcdUrl}`,
    `--listen-peer-urls=${peerUrl}`,
    `--initial-advertise-peer-urls=${peerUrl}`,
    `--initial-cluster=default=${peerUrl}`,
    '--unsafe-no-fsync',
    '--log-level=error',
  ]);
  let server: Running | undefined;

  /** Calls as the administrator. A refusal throws an Error with the server's message and `status`. */
  function request(method: string, path: string, body?: unknown, contentType?: string): Promise<Json> {
    const type = contentType ?? (method === 'PATCH' ? 'application/merge-patch+json' : 'application/json');
    const headers = { Authorization: `Bearer ${adminToken}`, 'Content-Type': type };
    return new Promise((resolve, reject) => {
      httpsRequest(url + path, { method, headers, ca: readFileSync(caFile) }, (response) => {
        text(response)
          .then((answer) => {
            const value = response.headers['content-type']?.includes('json') ? JSON.parse(answer) : answer;
            if (response.statusCode! < 300) return value;
            throw Object.assign(new Error(value.message ?? answer), { status: response.statusCode });
          })
          .then(resolve, reject);
      })
        .on('error', reject)
        .end(body === undefined ? undefined : JSON.stringify(body));
    });
  }

  async function start() {
    const running = startProcess(program('kube-apiserver'), [
      `--etcd-servers=${etcdUrl}`,
      `--cert-dir=${file('certs')}`,
      '--bind-address=127.0.0.1',
      '--advertise-address=127.0.0.1',
      '--endpoint-reconciler-type=none',
      `--secure-port=${port}`,
      `--token-auth-file=${file('tokens.csv')}`,
      '--authorization-mode=RBAC',
      '--service-account-issuer=https://kubernetes.default.svc',
      `--service-account-key-file=${file('sa.key')}`,
      `--service-account-signing-key-file=${file('sa.key')}`,
      '--service-cluster-ip-range=10.96.0.0/16',
      '--allow-privileged',
      '--enable-priority-and-fairness=false',
      ...flags,
    ]);
    server = running;
    const hasEnded = () => running.child.exitCode !== null;
    await eventually(async () => hasEnded() || (await request('GET', '/readyz')), 240_000, 250);
    if (hasEnded())
      throw new Error(`kube-apiserver did not start:\n${running.stderr().slice(-2000)}\n${etcd.stderr()}`);
  }

  async function stop() {
    await Promise.all([server?.stop(), etcd.stop()]);
    folder.remove();
  }

  /** Writes a kubeconfig that uses `token`, and returns its path. */
  function kubeconfigFor(token: string): string {
    const path = file(`kubeconfig-${randomUUID()}`);
    const config = {
      apiVersion: 'v1',
      kind: 'Config',
      'current-context': 'test',
      clusters: [{ name: 'test', cluster: { server: url, 'certificate-authority': caFile } }],
      users: [{ name: 'test', user: { token } }],
      contexts: [{ name: 'test', context: { cluster: 'test', user: 'test' } }],
    };
    writeFileSync(path, JSON.stringify(config));
    return path;
  }

  const create = (manifest: Manifest) =>
    request('POST', `${manifestPath(manifest, false)}?fieldValidation=Strict`, manifest);
  /** Creates or updates, as `kubectl apply --server-side` does. */
  const apply = (manifest: Manifest) =>
    request(
      'PATCH',
      `${manifestPath(manifest)}?fieldManager=test&force=true`,
      manifest,
      'application/apply-patch+yaml',
    );
  const get = (manifest: Manifest) => request('GET', manifestPath(manifest));
  const remove = (manifest: Manifest) => request('DELETE', `${manifestPath(manifest)}?gracePeriodSeconds=0`);
  const serviceAccount = (namespace: string, name: string) =>
    apply({ apiVersion: 'v1', kind: 'ServiceAccount', metadata: { namespace, name } });

  /** Creates a namespace with the `default` service account that pods need. */
  async function namespace(name: string, labels: Record<string, string> = {}) {
    await apply({ apiVersion: 'v1', kind: 'Namespace', metadata: { name, labels } });
    await serviceAccount(name, 'default');
    return name;
  }

  async function token(namespace: string, account: string, spec: object = {}): Promise<string> {
    return (await request('POST', `/api/v1/namespaces/${namespace}/serviceaccounts/${account}/token`, { spec })).status
      .token;
  }

  /** The token that the kubelet would project into a pod, given as the server returned it. */
  function podToken({ metadata, spec }: Json, audience = 'sluice.dev') {
    const boundObjectRef = { apiVersion: 'v1', kind: 'Pod', name: metadata.name, uid: metadata.uid };
    return token(metadata.namespace, spec.serviceAccountName, { audiences: [audience], boundObjectRef });
  }

  async function installCrds() {
    const names = readdirSync(join(root, 'crds')).filter((name) => name.endsWith('.yaml'));
    for (const crd of names.map((name) => parse(readFileSync(join(root, 'crds', name), 'utf8')))) {
      await create(crd);
      await eventually(
        () => request('GET', `/apis/${crd.spec.group}/${crd.spec.versions[0].name}/${crd.spec.names.plural}`),
        60_000,
      );
    }
  }

  try {
    await start();
    await eventually(() => serviceAccount('default', 'default'));
    if (crds) await installCrds();
  } catch (error) {
    await stop();
    throw error;
  }

  return {
    url,
    etcdUrl,
    /** The administrator's. */
    kubeconfig: kubeconfigFor(adminToken),
    kubeconfigFor,
    /** A path in a folder that `stop` removes. */
    file,
    request,
    create,
    apply,
    get,
    remove,
    namespace,
    serviceAccount,
    token,
    podToken,
    /** Kills the API server, runs `meanwhile`, and starts it again on the same port and data. */
    async restart(meanwhile?: () => unknown) {
      await server?.stop();
      await meanwhile?.();
      await start();
    },
    stop,
  };
}
