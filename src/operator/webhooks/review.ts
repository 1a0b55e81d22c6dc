import * as z from 'zod';
import type { PatchOperation } from '../injection/pod.js';

export const reviewSchema = z.object({
  request: z.object({
    uid: z.string(),
    operation: z.string(),
    namespace: z.string().default(''),
    object: z.unknown().optional(),
    oldObject: z.unknown().optional(),
  }),
});
export type AdmissionRequest = z.output<typeof reviewSchema>['request'];

export type Verdict =
  { readonly refusal: string } | { readonly patch?: readonly PatchOperation[]; readonly warnings?: readonly string[] };

/** The AdmissionReview that answers the request with this uid. */
export function answerReview(uid: string, verdict: Verdict): object {
  const review = (response: object): object => ({
    apiVersion: 'admission.k8s.io/v1',
    kind: 'AdmissionReview',
    response: { uid, ...response },
  });
  if ('refusal' in verdict) return review({ allowed: false, status: { code: 400, message: verdict.refusal } });
  const { patch = [], warnings = [] } = verdict;
  return review({
    allowed: true,
    warnings: warnings.map((warning) => `sluice: ${warning}`),
    ...(patch.length > 0 && { patchType: 'JSONPatch', patch: Buffer.from(JSON.stringify(patch)).toString('base64') }),
  });
}
