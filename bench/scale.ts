/**
 * How the control plane scales, on a real API server with the real operator, webhook and stream.
 *
 *   npx tsx bench/scale.ts [--routes 500,5000] [--sidecars 100,1000] [--json]
 */
import { parseArgs } from 'node:util';
import { startApiServer } from '../test/support/apiserver.js';
import { publishedCa, startOperator } from '../test/support/operator.js';
import { measureRoutes } from './scale-routes.js';
import { measureSidecars } from './scale-sidecars.js';
import type { Rig } from './scale-support.js';

const { values } = parseArgs({
  options: {
    routes: { type: 'string', default: '500,5000' },
    sidecars: { type: 'string', default: '100,1000' },
    json: { type: 'boolean', default: false },
  },
});

function parseSizes(flag: 'routes' | 'sidecars'): number[] {
  if (!/^[1-9]\d*(,[1-9]\d*)*$/.test(values[flag])) throw new Error(`--${flag} takes numbers with commas between`);
  return values[flag]
    .split(',')
    .map(Number)
    .sort((a, b) => a - b);
}

/** Each part gets an API server and operator of its own, so that its memory is its own. */
async function withRig(measure: (rig: Rig) => Promise<object[]>): Promise<object[]> {
  const api = await startApiServer();
  try {
    const operator = await startOperator(api);
    try {
      const caBundle = await publishedCa(api);
      const webhook = {
        name: 'validate.sluice.dev',
        clientConfig: { url: `${operator.webhookUrl}/validate`, caBundle: Buffer.from(caBundle).toString('base64') },
        rules: [{ apiGroups: ['sluice.dev'], apiVersions: ['*'], resources: ['*'], operations: ['CREATE', 'UPDATE'] }],
        sideEffects: 'None',
        admissionReviewVersions: ['v1'],
      };
      const kind = { apiVersion: 'admissionregistration.k8s.io/v1', kind: 'ValidatingWebhookConfiguration' };
      await api.create({ ...kind, metadata: { name: 'sluice' }, webhooks: [webhook] });
      return await measure({ api, operator, caBundle });
    } finally {
      await operator.stop();
    }
  } finally {
    await api.stop();
  }
}

const [routeSizes, sidecarSizes] = [parseSizes('routes'), parseSizes('sidecars')];
const routes = await withRig((rig) => measureRoutes(rig, routeSizes));
const sidecars = await withRig((rig) => measureSidecars(rig, sidecarSizes));

if (values.json) {
  console.log(JSON.stringify({ routes, sidecars }, undefined, 2));
} else {
  console.log("From the start of a Route's write to the first response that shows it:");
  console.table(routes);
  console.log("From the start of a policy's edit until the last sidecar has it:");
  console.table(sidecars);
  console.log('settled: whether the status writes from setting up had ended before measuring.');
}
