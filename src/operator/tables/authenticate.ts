import { resourceId } from '../../api/resources.js';
import { TOKEN_AUDIENCE } from '../../control/pod.js';
import type { Authentication } from '../../control/server.js';
import { reviewPodToken, type PodClaims } from '../../kube/token-review.js';
import type { Context } from '../context.js';
import type { Cluster } from '../state/cluster.js';
import type { TableCompiler } from './compiler.js';

/** A proxy is the pod that its token is bound to. Nothing else that it says has a bearing on its table. */
export function createAuthenticator(
  { client, logger, metrics }: Context,
  cluster: Cluster,
  compiler: TableCompiler,
): (token: string) => Promise<Authentication<PodClaims>> {
  async function identify(token: string): Promise<Authentication<PodClaims>> {
    const review = await reviewPodToken(client, token, TOKEN_AUDIENCE);
    if (review.kind === 'refused') return { refused: review.reason };
    const pod = cluster.pod(review.pod);
    if (pod?.metadata.uid === review.pod.uid && compiler.targetOf(pod)) return { identity: review.pod };
    return { refused: `pod ${resourceId(review.pod)} is not known as a sidecar or a shared gateway` };
  }

  return async (token) => {
    try {
      const verdict = await identify(token);
      metrics.authentications['refused' in verdict ? 'refused' : 'accepted'].value++;
      if ('refused' in verdict) logger.warn({ reason: verdict.refused }, 'refused a proxy');
      return verdict;
    } catch (error) {
      metrics.authentications.error.value++;
      throw error;
    }
  };
}
