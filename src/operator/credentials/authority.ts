import { isDeepStrictEqual } from 'node:util';
import { ownedNames, type OperatorConfig } from '../config.js';
import type { Context } from '../context.js';
import { expiresAtMs, renewCertificates, trustBundle, type Certificates, type KeyPair } from './certificates.js';
import { keepSecret, type Entries } from './kept-secret.js';

export interface Trust {
  readonly serving: KeyPair;
  readonly caBundle: string;
}

/** The names by which the API server and proxies call the operator. Loopback is for `kubectl port-forward`. */
export function servingHosts({ name, namespace }: Pick<OperatorConfig, 'name' | 'namespace'>): string[] {
  return [`${name}.${namespace}.svc`, `${name}.${namespace}`, name, 'localhost', '127.0.0.1'];
}

export function toEntries({ authority, next, previous, serving }: Certificates): Entries {
  const pair = (stem: string, { cert, key }: KeyPair) => ({ [`${stem}.crt`]: cert, [`${stem}.key`]: key });
  return {
    ...pair('ca', authority),
    ...pair('tls', serving),
    ...(next && pair('next-ca', next)),
    ...(previous !== undefined && { 'previous-ca.crt': previous }),
  };
}

function fromEntries(entries: Entries): Certificates {
  const pair = (stem: string): KeyPair => ({ cert: entries[`${stem}.crt`] ?? '', key: entries[`${stem}.key`] ?? '' });
  const next = 'next-ca.crt' in entries ? pair('next-ca') : undefined;
  return { authority: pair('ca'), serving: pair('tls'), next, previous: entries['previous-ca.crt'] };
}

export interface Authority {
  readonly current: Trust;
  /** Calls `listener` at once, and after each renewal. */
  subscribe(listener: (trust: Trust) => void): void;
}

/** Keeps the CA and the serving certificate fresh. */
export async function keepAuthority(context: Context): Promise<Authority> {
  const { config, metrics } = context;
  const listeners: ((trust: Trust) => void)[] = [];
  const authority = {
    current: { serving: { cert: '', key: '' }, caBundle: '' },
    subscribe(listener: (trust: Trust) => void): void {
      listeners.push(listener);
      listener(authority.current);
    },
  };
  await keepSecret(context, {
    name: ownedNames(config).authority,
    complete: async (stored) =>
      toEntries(await renewCertificates(fromEntries(stored), servingHosts(config), Date.now())),
    use(entries) {
      const certificates = fromEntries(entries);
      const trust = { serving: certificates.serving, caBundle: trustBundle(certificates) };
      if (isDeepStrictEqual(trust, authority.current)) return;
      metrics.certificateExpiry.series('ca').value = expiresAtMs(certificates.authority.cert) / 1000;
      metrics.certificateExpiry.series('serving').value = expiresAtMs(certificates.serving.cert) / 1000;
      authority.current = trust;
      for (const listener of listeners) listener(trust);
    },
  });
  return authority;
}
