import { resourceId } from '../../api/resources.js';
import { TOKEN_AUDIENCE } from '../../control/pod.js';
import type { Authentication } from '../../control/server.js';
import { reviewPodToken, type PodClaims, type Review } from '../../kube/token-review.js';
import type { Context } from '../context.js';
import { PROXY_LABEL } from '../injection/names.js';
import type { Cluster } from '../state/cluster.js';
import { WorkQueue } from '../work-queue.js';
import type { TableCompiler } from './compiler.js';

/** Every proxy arrives at once after a change of leader, and each review in flight takes a connection. */
const CONCURRENT_REVIEWS = 16;
const MAX_WAITING_REVIEWS = 2000;

/** A proxy is the pod that its token is bound to. Nothing else that it says has a bearing on its table. */
export function createAuthenticator(
  { client, logger, metrics, signal }: Context,
  cluster: Cluster,
  compiler: TableCompiler,
): (token: string) => Promise<Authentication<PodClaims>> {
  const reviews = new WorkQueue<() => Promise<void>>({
    work: (job) => job(),
    onError: () => undefined,
    signal,
    concurrency: CONCURRENT_REVIEWS,
  });

  async function identify(token: string): Promise<Authentication<PodClaims>> {
    if (reviews.length >= MAX_WAITING_REVIEWS) throw new Error('too many tokens are waiting to be checked');
    const review = await new Promise<Review>((resolve, reject) => {
      reviews.add(() => reviewPodToken(client, token, TOKEN_AUDIENCE).then(resolve, reject));
    });
    if (review.kind === 'refused') return { refused: review.reason };
    const pod = cluster.pod(review.pod);
    if (pod?.metadata.uid === review.pod.uid && compiler.targetOf(pod)) return { identity: review.pod };
    // As with a copy that `kubectl debug` made.
    const hint = pod ? '' : `: has it lost the label ${PROXY_LABEL}?`;
    return { refused: `pod ${resourceId(review.pod)} is not known as a sidecar or a shared gateway${hint}` };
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
