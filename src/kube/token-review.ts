import type { KubeClient } from './client.js';

/** What the API server vouches for. */
export interface PodClaims {
  readonly namespace: string;
  readonly name: string;
  readonly uid: string;
}

export type Review =
  { readonly kind: 'pod'; readonly pod: PodClaims } | { readonly kind: 'refused'; readonly reason: string };

interface TokenReview {
  readonly status?: {
    readonly authenticated?: boolean;
    readonly audiences?: readonly string[];
    readonly error?: string;
    readonly user?: { readonly username?: string; readonly extra?: Readonly<Record<string, readonly string[]>> };
  };
}

const refused = (reason: string): Review => ({ kind: 'refused', reason });

/** Finds the pod to which a service-account token for `audience` is bound. It throws if the API server gives no verdict. */
export async function reviewPodToken(client: KubeClient, token: string, audience: string): Promise<Review> {
  if (token === '') return refused('the token is empty');
  const body = { apiVersion: 'authentication.k8s.io/v1', kind: 'TokenReview', spec: { token, audiences: [audience] } };
  const { status = {} } = await client.call<TokenReview>('POST', '/apis/authentication.k8s.io/v1/tokenreviews', {
    body,
  });
  if (!status.authenticated)
    return refused(`the token is not valid: ${status.error ?? 'the API server gave no reason'}`);
  // An authenticator that knows nothing of audiences accepts the token all the same.
  if (!status.audiences?.includes(audience)) return refused(`the token is not for the audience ${audience}`);

  const namespace = /^system:serviceaccount:([^:]+):[^:]+$/.exec(status.user?.username ?? '')?.[1];
  const [name, uid] = ['pod-name', 'pod-uid'].map(
    (claim) => status.user?.extra?.[`authentication.kubernetes.io/${claim}`]?.[0],
  );
  if (!namespace || !name || !uid) return refused('the token is not bound to a pod');
  return { kind: 'pod', pod: { namespace, name, uid } };
}
