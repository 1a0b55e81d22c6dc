import type * as Jose from 'jose';
import type { FilterConfig } from '../../api/filters.js';
import { findClaim } from '../../table/request.js';
import type { Identity } from '../plugin.js';
import type { KeySource } from './jwks.js';
import type { SigningKeys } from './signing-keys.js';
import type { TokenCache } from './token-cache.js';

/** Its message is for the client. */
export class InvalidToken extends Error {}

type Expectations = Pick<FilterConfig<'jwt'>, 'issuer' | 'audiences' | 'userClaim' | 'rolesClaim'>;

/** An issuer whose clock is a little ahead must not have its new tokens refused. Expiry gets no such grace. */
const NOT_BEFORE_LEEWAY_S = 5;
const EXPIRED = 'The token has expired.';
const MALFORMED = 'The token is malformed.';
const CLAIM_FAULTS: Readonly<Record<string, string>> = {
  iss: 'The token is from another issuer.',
  aud: 'The token is for another audience.',
  nbf: 'The token is not valid yet.',
};

let loading: Promise<typeof Jose> | undefined;
let verifiers = 0;

/** Requests share a cached identity, so no plug-in may change it. */
function frozen<T>(value: T): T {
  if (typeof value === 'object' && value !== null) Object.values(Object.freeze(value)).forEach(frozen);
  return value;
}

export function rolesOf(claim: unknown): string[] {
  if (typeof claim === 'string') return claim.split(/[\s,]+/).filter(Boolean);
  return Array.isArray(claim) ? claim.filter((role) => typeof role === 'string') : [];
}

export class TokenVerifier {
  /** What one verifier accepts, another may not. */
  readonly #cachePrefix = `${verifiers++} `;

  constructor(
    private readonly expected: Expectations,
    private readonly source: KeySource,
    private readonly cache: TokenCache,
  ) {}

  cached(token: string): Identity | undefined {
    return this.cache.get(this.#cachePrefix + token, this.source.current(), Date.now());
  }

  /** Rejects with InvalidToken, or with another error if there are no keys to judge by. */
  async verify(token: string): Promise<Identity> {
    const jose = await (loading ??= import('jose'));
    const header = headerOf(jose, token);
    let keys = this.source.current();
    let claims = keys && (await this.#claimsBy(keys, jose, token, header));
    if (!keys || !claims) {
      // The issuer may have a new key.
      const newer = await this.source.refresh();
      if (newer !== keys) claims = await this.#claimsBy(newer, jose, token, header);
      keys = newer;
    }
    if (!claims) throw new InvalidToken('The token is not signed by a trusted key.');
    const expiresAtMs = (claims.exp ?? Infinity) * 1000;
    if (Date.now() >= expiresAtMs) throw new InvalidToken(EXPIRED);
    const identity = frozen(this.#identityOf(claims));
    this.cache.set(this.#cachePrefix + token, { identity, keys, expiresAtMs });
    return identity;
  }

  /** Undefined if none of the keys signed it. */
  async #claimsBy(
    keys: SigningKeys,
    { jwtVerify, errors }: typeof Jose,
    token: string,
    { alg = '', kid }: Jose.ProtectedHeaderParameters,
  ): Promise<Jose.JWTPayload | undefined> {
    const { issuer, audiences } = this.expected;
    const options = { algorithms: [alg], issuer, audience: audiences, clockTolerance: NOT_BEFORE_LEEWAY_S };
    for (const candidate of keys) {
      if (!candidate.algorithms.includes(alg)) continue;
      if (kid !== undefined && candidate.kid !== undefined && kid !== candidate.kid) continue;
      try {
        return (await jwtVerify(token, candidate.key, options)).payload;
      } catch (error) {
        if (error instanceof errors.JWSSignatureVerificationFailed) continue;
        if (error instanceof errors.JWTExpired) throw new InvalidToken(EXPIRED);
        throw new InvalidToken(
          (error instanceof errors.JWTClaimValidationFailed && CLAIM_FAULTS[error.claim]) || MALFORMED,
        );
      }
    }
    return undefined;
  }

  #identityOf(claims: Jose.JWTPayload): Identity {
    const { userClaim, rolesClaim } = this.expected;
    const claim = findClaim(claims, userClaim);
    const user = typeof claim === 'number' ? String(claim) : claim;
    if (typeof user !== 'string' || user === '')
      throw new InvalidToken(`The token names no user in its claim ${userClaim}.`);
    return { user, roles: rolesOf(findClaim(claims, rolesClaim)), claims };
  }
}

function headerOf(jose: typeof Jose, token: string): Jose.ProtectedHeaderParameters {
  try {
    return jose.decodeProtectedHeader(token);
  } catch {
    throw new InvalidToken(MALFORMED);
  }
}
