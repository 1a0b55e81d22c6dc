import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import type { Json } from '../../support/apiserver.js';
import { root } from '../../support/processes.js';
import { apply, read, until } from './kubectl.js';
import { IMAGE, MARK } from './release.js';

export const INJECT = { 'sluice.dev/inject': 'true' };
const SCRIPTS = join(root, 'test/e2e/pods');

/** A namespace that holds the scripts of pods/. */
export async function createNamespace(name: string, labels: object = {}) {
  const data = Object.fromEntries(
    readdirSync(SCRIPTS).map((file) => [file, readFileSync(join(SCRIPTS, file), 'utf8')]),
  );
  await apply(
    { apiVersion: 'v1', kind: 'Namespace', metadata: { name, labels: { ...MARK, ...labels } } },
    { apiVersion: 'v1', kind: 'ConfigMap', metadata: { name: 'scripts', namespace: name }, data },
  );
  await until(() => read(`/api/v1/namespaces/${name}/serviceaccounts/default`));
}

export interface AppOptions {
  readonly labels?: object;
  readonly annotations?: object;
  /** Replaces fields of the pod's spec. */
  readonly spec?: object;
  /** Replaces fields of the application's container. */
  readonly container?: object;
  readonly replicas?: number;
}

/** Sluice's image has Node, so it also runs the sample application and the cluster needs no other. */
export function podTemplate(name: string, { labels, annotations, spec, container }: AppOptions = {}): Json {
  return {
    metadata: { labels: { app: name, ...labels }, annotations },
    spec: {
      securityContext: { runAsNonRoot: true, seccompProfile: { type: 'RuntimeDefault' } },
      containers: [
        {
          name: 'app',
          image: IMAGE,
          imagePullPolicy: 'IfNotPresent',
          command: ['node', '/scripts/app.mjs', name],
          ports: [{ name: 'http', containerPort: 8080 }],
          readinessProbe: { httpGet: { path: '/healthz', port: 'http' }, periodSeconds: 1, timeoutSeconds: 10 },
          securityContext: { allowPrivilegeEscalation: false, capabilities: { drop: ['ALL'] } },
          volumeMounts: [{ name: 'scripts', mountPath: '/scripts' }],
          ...container,
        },
      ],
      volumes: [{ name: 'scripts', configMap: { name: 'scripts' } }],
      ...spec,
    },
  };
}

export function pod(namespace: string, name: string, options?: AppOptions): Json {
  const { metadata, spec } = podTemplate(name, options);
  return { apiVersion: 'v1', kind: 'Pod', metadata: { name, namespace, ...metadata }, spec };
}

export function deployment(namespace: string, name: string, options: AppOptions = {}) {
  return {
    apiVersion: 'apps/v1',
    kind: 'Deployment',
    metadata: { name, namespace },
    spec: {
      replicas: options.replicas ?? 1,
      selector: { matchLabels: { app: name } },
      template: podTemplate(name, options),
    },
  };
}

export function service(namespace: string, name: string, { app = name, targetPort = 8080 as number | string } = {}) {
  return {
    apiVersion: 'v1',
    kind: 'Service',
    metadata: { name, namespace },
    spec: { selector: { app }, ports: [{ name: 'http', port: 80, targetPort }] },
  };
}

export const serviceUrl = (namespace: string, name: string) => `http://${name}.${namespace}.svc`;

export function podAddress({ status: { podIP } }: Json, port = 8080): string {
  return `http://${podIP.includes(':') ? `[${podIP}]` : podIP}:${port}`;
}

/** Which pods these are, and how often each of their containers has restarted. */
export function lives(pods: Json[]) {
  return pods.map(({ metadata, status }) => ({
    uid: metadata.uid,
    restarts: [...(status.initContainerStatuses ?? []), ...status.containerStatuses].map((one) => one.restartCount),
  }));
}
