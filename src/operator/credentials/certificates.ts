import 'reflect-metadata';
import { createPrivateKey, KeyObject, webcrypto, X509Certificate } from 'node:crypto';
import { isIP } from 'node:net';
import * as x509 from '@peculiar/x509';

/** In PEM. */
export interface KeyPair {
  readonly cert: string;
  readonly key: string;
}

export interface Certificates {
  /** Signs `serving`. */
  readonly authority: KeyPair;
  /** Trusted long before it signs anything, so that every proxy has it by then. */
  readonly next?: KeyPair | undefined;
  /** Trusted until it expires, for a replica that still serves a certificate that it signed. */
  readonly previous?: string | undefined;
  readonly serving: KeyPair;
}

const DAY_MS = 86_400_000;
const AUTHORITY_LIFE_MS = 3650 * DAY_MS;
const SERVING_LIFE_MS = 90 * DAY_MS;
const CLOCK_SKEW_MS = DAY_MS;
const ALGORITHM = { name: 'ECDSA', namedCurve: 'P-256', hash: 'SHA-256' };

export function expiresAtMs(cert: string): number {
  return Date.parse(new X509Certificate(cert).validTo);
}

/** Every authority that a client should trust. */
export function trustBundle({ authority, next, previous }: Certificates): string {
  return [authority.cert, next?.cert, previous].filter((cert) => cert !== undefined).join('');
}

/**
 * Replaces whatever is missing, damaged, wrongly named or two thirds through its life, and keeps the rest.
 * A new authority takes over halfway between its creation and the old one's expiry.
 */
export async function renewCertificates(
  stored: Partial<Certificates>,
  hosts: readonly string[],
  nowMs: number,
): Promise<Certificates> {
  const usable = (pair?: KeyPair) => (pair && isUnexpired(pair.cert, nowMs) && keyFits(pair) ? pair : undefined);
  const isAging = (pair: KeyPair, lifeMs: number) => expiresAtMs(pair.cert) - nowMs < lifeMs / 3;

  let authority = usable(stored.authority);
  let next = usable(stored.next);
  let previous = stored.previous !== undefined && isUnexpired(stored.previous, nowMs) ? stored.previous : undefined;
  if (next && (!authority || nowMs >= (expiresAtMs(next.cert) - AUTHORITY_LIFE_MS + expiresAtMs(authority.cert)) / 2)) {
    [previous, authority, next] = [authority?.cert, next, undefined];
  }
  authority ??= await createAuthority(nowMs);
  if (isAging(authority, AUTHORITY_LIFE_MS)) next ??= await createAuthority(nowMs);

  let serving = usable(stored.serving);
  if (!serving || isAging(serving, SERVING_LIFE_MS) || !serves(serving, authority, hosts)) {
    serving = await createServing(authority, hosts, nowMs);
  }
  return { authority, next, previous, serving };
}

function isUnexpired(cert: string, nowMs: number): boolean {
  try {
    return expiresAtMs(cert) > nowMs;
  } catch {
    return false;
  }
}

function keyFits({ cert, key }: KeyPair): boolean {
  try {
    const privateKey = createPrivateKey(key);
    return (
      privateKey.asymmetricKeyDetails?.namedCurve === 'prime256v1' &&
      new X509Certificate(cert).checkPrivateKey(privateKey)
    );
  } catch {
    return false;
  }
}

function serves(serving: KeyPair, authority: KeyPair, hosts: readonly string[]): boolean {
  const cert = new X509Certificate(serving.cert);
  return (
    cert.verify(new X509Certificate(authority.cert).publicKey) &&
    hosts.every((host) => (isIP(host) ? cert.checkIP(host) : cert.checkHost(host)))
  );
}

const generateKeys = () => webcrypto.subtle.generateKey(ALGORITHM, true, ['sign', 'verify']);
const validity = (nowMs: number, lifeMs: number) => ({
  notBefore: new Date(nowMs - CLOCK_SKEW_MS),
  notAfter: new Date(nowMs + lifeMs),
});

function toPem(cert: x509.X509Certificate, key: webcrypto.CryptoKey): KeyPair {
  return {
    cert: `${cert.toString('pem')}\n`,
    key: KeyObject.from(key).export({ type: 'pkcs8', format: 'pem' }).toString(),
  };
}

async function createAuthority(nowMs: number): Promise<KeyPair> {
  const keys = await generateKeys();
  const cert = await x509.X509CertificateGenerator.createSelfSigned({
    name: `CN=Sluice CA ${Math.floor(nowMs / 1000)}`,
    ...validity(nowMs, AUTHORITY_LIFE_MS),
    signingAlgorithm: ALGORITHM,
    keys,
    extensions: [
      new x509.BasicConstraintsExtension(true, 0, true),
      new x509.KeyUsagesExtension(x509.KeyUsageFlags.keyCertSign, true),
      await x509.SubjectKeyIdentifierExtension.create(keys.publicKey),
    ],
  });
  return toPem(cert, keys.privateKey);
}

async function createServing(authority: KeyPair, hosts: readonly string[], nowMs: number): Promise<KeyPair> {
  const keys = await generateKeys();
  const issuer = new x509.X509Certificate(authority.cert);
  const issuerKey = createPrivateKey(authority.key).export({ type: 'pkcs8', format: 'der' });
  const cert = await x509.X509CertificateGenerator.create({
    subject: 'CN=Sluice operator',
    issuer: issuer.subjectName,
    ...validity(nowMs, SERVING_LIFE_MS),
    signingAlgorithm: ALGORITHM,
    publicKey: keys.publicKey,
    signingKey: await webcrypto.subtle.importKey('pkcs8', issuerKey, ALGORITHM, false, ['sign']),
    extensions: [
      new x509.BasicConstraintsExtension(false, undefined, true),
      new x509.KeyUsagesExtension(x509.KeyUsageFlags.digitalSignature, true),
      new x509.ExtendedKeyUsageExtension([x509.ExtendedKeyUsage.serverAuth]),
      new x509.SubjectAlternativeNameExtension(hosts.map((value) => ({ type: isIP(value) ? 'ip' : 'dns', value }))),
      await x509.AuthorityKeyIdentifierExtension.create(issuer.publicKey),
    ],
  });
  return toPem(cert, keys.privateKey);
}
