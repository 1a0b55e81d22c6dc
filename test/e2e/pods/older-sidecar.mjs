// Preloaded into a sidecar, this makes it a release that has never heard of a policy's `rejection`.
import { policyBehaviour } from '/app/dist/api/policy.js';

delete policyBehaviour.rejection;
