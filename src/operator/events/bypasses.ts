import { findBypasses } from '../injection/bypass.js';
import type { Cluster } from '../state/cluster.js';
import type { Warning } from './recorder.js';

/** Events expire after an hour, and the warning should be there for as long as it is true. */
const REPEAT_MS = 30 * 60_000;

/** Returns a check that warns on each Service that reaches a `port`-captured pod without passing its sidecar. */
export function createBypassCheck(cluster: Cluster, record: (warning: Warning) => void): () => void {
  let warnedAtMs = new Map<string, number>();

  return () => {
    const nowMs = performance.now();
    const standing = new Map<string, number>();
    for (const pod of cluster.pods.all()) {
      if (pod.finished || pod.terminating) continue;
      const { namespace } = pod.metadata;
      const services = cluster.services.of(namespace);
      for (const { service: name, port, message } of findBypasses(pod, services)) {
        const uid = services.find(({ metadata }) => metadata.name === name)?.metadata.uid;
        const key = `${uid}:${port}`;
        if (standing.has(key)) continue;
        const lastMs = warnedAtMs.get(key) ?? -Infinity;
        const due = nowMs - lastMs >= REPEAT_MS;
        standing.set(key, due ? nowMs : lastMs);
        const regarding = { apiVersion: 'v1', kind: 'Service', namespace, name, uid };
        if (due) record({ regarding, reason: 'SidecarBypassed', action: 'Capture', note: message });
      }
    }
    warnedAtMs = standing;
  };
}
