import { join } from 'node:path';
import type { Json } from '../../support/apiserver.js';
import { root } from '../../support/processes.js';
import { helm, kubectl, read, run, settled, TIMEOUT_FLAG } from './kubectl.js';

export const SYSTEM = 'sluice-system';
export const CHART = join(root, 'charts/sluice');
export const CRDS = ['routes.sluice.dev', 'ratelimitpolicies.sluice.dev'];
/** Marks the release, namespaces and CRDs that these tests made. Nothing else is ever deleted. */
export const MARK = { 'sluice.dev/e2e': 'true' };
const MARKED = 'sluice.dev/e2e=true';
const UNMARKED = '!sluice.dev/e2e';

const [, repository, tag] = /^(.+):([^:/]+)$/.exec(process.env.IMAGE ?? '') ?? [];
if (!repository) throw new Error('Set IMAGE to the NAME:TAG of a Sluice image that the cluster has or can pull.');
export const IMAGE = `${repository}:${tag}`;

/** A release of any name, or a part that one left behind, is somebody's. */
export async function refuseForeignInstallation() {
  const find = (...args: string[]) => kubectl('get', '-o', 'name', '--ignore-not-found', ...args);
  const found = await Promise.all([
    find('namespaces', '-l', `kubernetes.io/metadata.name=${SYSTEM},${UNMARKED}`),
    find('crds', '-l', UNMARKED).then((names) => names.match(/.*\.sluice\.dev\n/g)?.join('') ?? ''),
    find('secrets', '--all-namespaces', '-l', `owner=helm,name=sluice,${UNMARKED}`),
  ]);
  if (found.join('')) {
    throw new Error(
      `These tests install, break and remove Sluice, and did not make this installation:\n${found.join('')}`,
    );
  }
}

function deploy(command: string[], values: object) {
  const base = {
    image: { repository, tag },
    // Counts must be exact even while the node's CPUs are taken up by starting pods.
    store: { timeout: '5s' },
  };
  const flags = ['-n', SYSTEM, '--wait', TIMEOUT_FLAG, '--labels', MARKED, '--values', '-'];
  return run('helm', [...command, ...flags], JSON.stringify({ ...base, ...values }));
}

export async function install() {
  try {
    await deploy(['install', 'sluice', CHART, '--create-namespace'], {});
  } finally {
    const made = [`namespace/${SYSTEM}`, ...CRDS.map((name) => `crd/${name}`)];
    await Promise.allSettled(made.map((object) => kubectl('label', object, MARKED)));
  }
}

/** Values of an earlier upgrade are dropped. */
export async function upgrade(values: object, chart = CHART) {
  await deploy(['upgrade', 'sluice', chart], values);
  await settled(SYSTEM, 'sluice-operator');
}

export const uninstall = () => helm('uninstall', 'sluice', '-n', SYSTEM, '--ignore-not-found', '--wait', TIMEOUT_FLAG);

export async function removeEverything() {
  await uninstall();
  await kubectl('delete', 'namespaces,crds', '-l', MARKED, TIMEOUT_FLAG);
}

export async function leader(): Promise<Json> {
  const { spec } = await read(`/apis/coordination.k8s.io/v1/namespaces/${SYSTEM}/leases/sluice`);
  const operators = await settled(SYSTEM, 'sluice-operator');
  const found = operators.find(({ metadata }) => spec.holderIdentity?.startsWith(metadata.name));
  if (!found) throw new Error(`no operator pod is the Lease's holder, ${spec.holderIdentity}`);
  return found;
}

/** What someone would look at first after a failure. */
export async function diagnostics(namespaces: readonly string[]): Promise<string> {
  const commands = namespaces.flatMap((namespace) => [
    ['-n', namespace, 'get', 'pods,sluice', '-o', 'wide'],
    ['-n', namespace, 'get', 'events', '--field-selector=type=Warning'],
    ['-n', namespace, 'logs', '-l', 'sluice.dev/proxy', '-c', 'sluice', '--prefix', '--tail=15'],
  ]);
  commands.push(['-n', SYSTEM, 'logs', '-l', 'app.kubernetes.io/component=operator', '--prefix', '--tail=25']);
  return (await Promise.all(commands.map((args) => kubectl(...args).catch(String)))).join('');
}
